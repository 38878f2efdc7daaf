"""Least-squares cubic splines for a vector that is seen only in part at each instant.

The basis takes two lines. Importing `scipy.interpolate` for it takes 0.2 s, or twice as long as a
decoding.
"""

import numpy as np

from labdsp._types import Complex, Real

_STIFFNESS = 1e-6
"""A slight pull between neighbouring knots carries the curve across stretches with no data."""


class SplineFit:
    """Minimises the sum of v' G v - 2 Re(v' b) over the instants, for a smooth v.

    Args:
        times: (instants,), ascending.
        gram: (instants, n, n), G.
        spacing: The largest distance between two knots.

    >>> times = np.arange(20.0)
    >>> fit = SplineFit(times, np.ones((20, 1, 1)), 10)
    >>> fit.solve(times[:, None] ** 2)[[3, 12], 0].real.round(1).tolist()
    [9.0, 144.0]
    """

    def __init__(self, times: Real, gram: Complex, spacing: float) -> None:
        from scipy import linalg, sparse  # slow to import, and a still channel needs neither

        spans, n = max(1, int(np.ceil(np.ptp(times) / spacing))), gram.shape[1]
        places, u = np.divmod((times - times[0]) / (np.ptp(times) * (1 + 1e-9)) * spans, 1)
        values = np.array([(1 - u) ** 3, 4 - 3 * u**2 * (2 - u), u, u**3]).T / 6
        values[:, 2] = 1 - values[:, [0, 1, 3]].sum(axis=1)
        knots, columns = spans + 3, places.astype(np.int32)[:, None] + np.arange(4, dtype=np.int32)

        def spread(entries: Real) -> sparse.csc_array:
            width = entries.shape[1]
            pointers = np.arange(len(times) + 1, dtype=np.int32) * width
            parts = (entries.ravel(), columns[:, :width].ravel(), pointers)
            return sparse.csc_array(parts, (knots, len(times)))

        flat = np.ascontiguousarray(gram, np.complex128).reshape(len(times), -1).view(np.float64)
        pull = _STIFFNESS * np.einsum("snn->", gram).real / (n * knots) * np.eye(n)
        bands, (i, j) = np.zeros((5 * n, knots, n), np.complex128), np.mgrid[:n, :n]
        for step in range(4):
            blocks = spread(values[:, : 4 - step] * values[:, step:]) @ flat
            blocks = blocks.view(np.complex128).reshape(knots, n, n) + pull * (2, -1, 0, 0)[step]
            bands[(step + 1) * n + i - j, :, j] = blocks.transpose(1, 2, 0)
        self.unknowns = knots * n
        self._basis = spread(values)
        self._factor = linalg.cholesky_banded(bands[n:].reshape(4 * n, -1), lower=True)

    def solve(self, matched: Complex) -> Complex:
        """(instants, n): v, for b (instants, n)."""
        from scipy import linalg

        sums = self._basis @ matched.astype(np.complex128)
        solution = linalg.cho_solve_banded((self._factor, True), sums.ravel())
        return np.asarray(self._basis.T @ solution.reshape(sums.shape))
