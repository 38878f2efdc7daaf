"""The exact distribution of the PDL of several elements that are coupled at random.

With a = p ln10 / 20 for an element of p dB, the total r in the same unit has the density
-2 sinh(r) g'(r) times the product of all a / sinh(a), where g is the density of a sum of variables
that are uniform on [-a, a].
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.errors import SettingsError

NEPERS_PER_DB = math.log(10) / 20
_CELLS = 1 << 16
_MOST_ELEMENTS, _MOST_DB = 2000, 4000.0
_ANGLES = 128


@dataclass(frozen=True, eq=False)
class PdlDistribution:
    """A distribution of the PDL in dB, with the methods of scipy's frozen distributions.

    Attributes:
        edges_db: (cells + 1,), evenly spaced from zero to the greatest PDL that is possible.
        masses: (cells,), the probability between each two edges.
    """

    edges_db: Real
    masses: Real

    def mean(self) -> float:
        """The mean PDL."""
        return float(self._centres_db @ self.masses)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(np.square(self._centres_db - self.mean()) @ self.masses)

    def pdf(self, pdl_db: Real | float) -> Any:
        """The density, in 1/dB."""
        step_db = self.edges_db[1] - self.edges_db[0]
        is_possible = (self.edges_db[0] < pdl_db) & (pdl_db <= self.edges_db[-1])
        with np.errstate(divide="ignore", invalid="ignore"):  # one element has no spread
            density = np.interp(pdl_db, self._centres_db, self.masses / step_db)
        return np.where(np.isnan(pdl_db), np.nan, np.where(is_possible, density, 0.0))[()]

    def sf(self, pdl_db: Real | float) -> Any:
        """The probability that the PDL exceeds `pdl_db`."""
        return np.interp(pdl_db, self.edges_db, self._survival)

    def cdf(self, pdl_db: Real | float) -> Any:
        """The probability that it does not."""
        return 1 - self.sf(pdl_db)

    def isf(self, probability: Real | float) -> Any:
        """The PDL that is exceeded with this probability; NaN outside 0 to 1."""
        used = slice(np.flatnonzero(self.masses)[0], None)
        survival, edges_db = self._survival[used][::-1], self.edges_db[used][::-1]
        return np.interp(probability, survival, edges_db, left=np.nan, right=np.nan)

    def ppf(self, probability: Real | float) -> Any:
        """The PDL that is not exceeded with this probability."""
        return self.isf(1 - np.asarray(probability))

    @property
    def _centres_db(self) -> Real:
        return (self.edges_db[1:] + self.edges_db[:-1]) / 2

    @property
    def _survival(self) -> Real:
        """Summed from the far end, so that the smallest probabilities keep their digits."""
        tails = np.append(np.cumsum(self.masses[::-1])[::-1], 0)
        return np.asarray(tails / tails[0])


def pdl_distribution(elements_db: Sequence[float] | Real) -> PdlDistribution:
    """The exact distribution of the PDL of elements with uniformly random coupling between them.

    It ends at the sum of the elements, whereas a Maxwellian of the same mean has no end.

    Args:
        elements_db: The PDL of each element, in dB. They may differ, and their order is of no
            importance. A loop has one element for each circulation.

    Returns:
        An object with `mean()`, `std()`, `pdf`, `cdf`, `sf`, `ppf` and `isf`, all in dB, as
            scipy's frozen distributions have them.

    Examples:
        >>> from labdsp import codes
        >>> loop = codes.pdl_distribution([2.0] * 5)
        >>> round(loop.mean(), 3), float(loop.isf(1e-5).round(3)), float(loop.sf(10.0))
        (4.214, 9.678, 0.0)
    """
    try:
        values_db = np.asarray(elements_db, float)
    except (TypeError, ValueError):
        values_db = np.array(math.nan)
    if values_db.ndim != 1 or not len(values_db) or not (values_db >= 0).all():
        raise SettingsError(
            f"elements_db must be a list of PDLs of 0 dB or more, got {elements_db!r}"
        )
    if len(values_db) > _MOST_ELEMENTS or values_db.sum() > _MOST_DB:
        raise SettingsError(
            f"at most {_MOST_ELEMENTS} elements with {_MOST_DB:g} dB in all are possible, "
            f"got {len(values_db)} with {values_db.sum():g} dB"
        )
    return scrambled_law(values_db, _CELLS)


def scrambled_law(elements_db: Real, cells: int) -> PdlDistribution:
    """`pdl_distribution` on a grid of this many cells, with no check of its input."""
    sizes = np.sort(elements_db[elements_db > 0]) * NEPERS_PER_DB
    total_db = float(elements_db.sum())
    if len(sizes) < 2:
        return PdlDistribution(np.full(2, total_db), np.ones(1))
    # The sum of uniforms is built up from its lower end, where tiny values keep their digits.
    depth = np.linspace(0, sizes.sum(), cells + 1)
    below = np.minimum(depth / (2 * sizes[0]), 1)
    for size in sizes[1:]:
        density = below - np.interp(depth - 2 * size, depth, below, left=0)
        below = np.append(0, np.cumsum(density[1:] + density[:-1]))
        below /= below[-1]
    totals = (depth[1:] + depth[:-1]) / 2
    with np.errstate(divide="ignore"):
        logs = np.log(np.diff(density).clip(0))[::-1] + totals + np.log(-np.expm1(-2 * totals))
    masses = np.exp(logs - logs.max())
    return PdlDistribution(np.linspace(0, total_db, cells + 1), masses / masses.sum())


def repeating_law(element_db: float, circulations: int, cells: int) -> PdlDistribution:
    """The PDL of a loop whose scrambler gives the same random rotation in every circulation.

    One round is a matrix A of unit determinant, whose powers follow from its trace by Chebyshev's
    recursion. The mean over the rotations is taken by the midpoint rule.
    """
    size, steps = element_db * NEPERS_PER_DB, (np.arange(_ANGLES) + 0.5) / _ANGLES
    entry = np.sqrt(steps)[:, None] * np.exp(0.5j * np.pi * steps)
    trace = math.exp(size / 2) * entry + math.exp(-size / 2) * entry.conj()
    now, before = np.ones_like(trace), np.zeros_like(trace)
    for _ in range(circulations - 1):
        now, before = trace * now - before, now
    # Half of the squared norm of A^N = now A - before I.
    cosh = abs(now) ** 2 * math.cosh(size) + abs(before) ** 2 - (now * before.conj() * trace).real
    total_db = element_db * circulations
    values_db = np.minimum(np.arccosh(cosh.clip(1)) / NEPERS_PER_DB, total_db)
    counts, edges_db = np.histogram(values_db, cells, (0, total_db))
    return PdlDistribution(edges_db, counts / counts.sum())
