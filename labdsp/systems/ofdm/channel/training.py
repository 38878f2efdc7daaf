"""The channel as training of any design shows it, by least squares."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.dsp.grids import apply_matrices
from labdsp.errors import DecodeError
from labdsp.systems.ofdm.frame import Frame

_BESIDE_DATA = 0.03
"""The weight of a training symbol during which the other polarization sends data."""
_MOST_UNEVEN = 30.0
"""Training that leaves this many times the usual noise on a subcarrier does not cover it."""
_WIDTHS = (1.2, 2.0, 3.5, 6.0, 12.0)
_ALIGNMENTS = 3


def training_places(frame: Frame, symbols: Integer) -> Integer:
    """(training symbols, frames): where in `symbols` each whole training stands."""
    places = np.flatnonzero(frame.is_training(symbols))
    frames, size = symbols[places] // frame.frame_symbols, len(frame.training_places)
    counts = np.searchsorted(frames, frames, "right") - np.searchsorted(frames, frames)
    return places[counts == size].reshape(-1, size).T


def training_looks(grid: Complex, frame: Frame, symbols: Integer) -> Complex:
    """(used, outputs, training symbols, frames): the training as it was received."""
    return np.asarray(grid.take(training_places(frame, symbols), axis=2)[frame.subcarriers])


def align_phases(looks: Complex) -> Complex:
    """(columns, frames): the phasors that bring (used, outputs, columns, frames) into line.

    The lasers drift between any two symbols, so each column is aligned alone. On average the
    columns are all turned alike.
    """
    columns = np.ascontiguousarray(looks.reshape(-1, *looks.shape[2:]).swapaxes(0, 1))
    products = columns.conj().swapaxes(1, 2) @ columns
    # Start from the symbol that agrees best with the others, then align with the mean.
    phasors = products[np.arange(len(products)), :, np.abs(products).sum(axis=1).argmax(1), None]
    for _ in range(2):
        phasors = products @ np.exp(1j * np.angle(phasors))
    phasors = np.exp(1j * np.angle(phasors[..., 0]))
    phasors *= np.exp(-1j * np.angle(phasors @ phasors[0].conj()))[:, None]
    return phasors.astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Training:
    """A frame's training, ready to be solved for the channel.

    Where it does not settle each subcarrier alone, as with a comb or with X and Y sent at once in
    one symbol, a straight line is fitted through the neighbours.

    Attributes:
        sent: (used, polarizations, training symbols), without the windows' early start.
        weights: (training symbols,), below 1 where data is sent as well.
        inverse: (used, terms, polarizations), the solution of the normal equations.
        kernels: Sparse (used, used) sums over neighbours, for the line's two terms; or none.
        noise_gain: (used,), the variance of an entry of H from one frame, for unit noise.
    """

    sent: Complex
    weights: Real
    inverse: Complex
    kernels: tuple[Any, ...]
    noise_gain: Real

    @property
    def is_redundant(self) -> bool:
        """Whether it has more equations than unknowns."""
        return bool(self.kernels) or self.sent.shape[2] > self.sent.shape[1]

    def solve(self, looks: Complex) -> Complex:
        """(used, outputs, polarizations, frames): H from each frame's `training_looks`.

        Neighbours can be joined only if little delay is left in `looks`.
        """
        responses = self.fit(looks)
        for _ in range(_ALIGNMENTS * self.is_redundant):
            responses = self.fit(self.aligned(looks, responses))
        return responses

    def expected(self, responses: Complex) -> Complex:
        """The looks that `responses` would give without noise."""
        return np.asarray(self.sent.swapaxes(1, 2)[:, None] @ responses)

    def aligned(self, looks: Complex, responses: Complex) -> Complex:
        """`looks` with each symbol turned to agree with `responses`."""
        match = (looks * self.expected(responses).conj()).sum(axis=(0, 1))
        return np.asarray(looks * np.exp(-1j * np.angle(match)).astype(np.complex64))

    @functools.cached_property
    def _matching(self) -> Complex:
        return (self.sent.conj() * self.weights).astype(np.complex64)

    @functools.cached_property
    def _solver(self) -> Complex:
        return (self.inverse.swapaxes(1, 2) @ self._matching).astype(np.complex64)

    def fit(self, looks: Complex) -> Complex:
        """As `solve`, for looks whose symbols are in phase already."""
        if not self.kernels:
            solver = self._solver.repeat(looks.shape[1], axis=0)
            responses = apply_matrices(solver, looks.reshape(-1, *looks.shape[2:]))
            return responses.reshape(*looks.shape[:2], *responses.shape[1:])
        matched = self._matching[:, None] @ looks
        flat = matched.reshape(len(matched), -1)
        matched = np.concatenate([(k @ flat).reshape(matched.shape) for k in self.kernels], 2)
        return np.asarray(self.inverse.swapaxes(1, 2)[:, None] @ matched, np.complex64)


@functools.lru_cache(maxsize=2)
def training_of(frame: Frame) -> Training:
    """Raises `DecodeError` where the training cannot tell the channel."""
    sent, count = frame.known[:, :, frame.training_places], frame.polarizations
    is_clean = frame.is_known[:, :, frame.training_places].mean(axis=(0, 1)) > 0.9
    weights = np.where(is_clean | ~is_clean.any(), 1.0, _BESIDE_DATA)
    adjoint = sent.conj().swapaxes(1, 2).astype(np.complex128)
    gram, noisy = ((sent * weights**power) @ adjoint for power in (1, 2))
    # Pre-emphasis and power loading are no gaps, so each subcarrier is judged by its own level.
    level = np.square(np.abs(sent)).max(axis=(1, 2))
    if frame.cells:
        level = np.maximum(level, frame.cells.power.max(axis=1))
    floor = 1e-9 * level.mean()

    inverse = np.linalg.inv(gram + floor * np.eye(count))
    if (_diagonal(np.linalg.inv(sent @ adjoint + floor * np.eye(count))) * level).max() < (
        _MOST_UNEVEN * max(1, np.median(level) / np.square(np.abs(sent)).max(axis=(1, 2)).mean())
    ):
        return Training(sent, weights, inverse, (), _diagonal(inverse @ noisy @ inverse))

    for width in _WIDTHS:
        kernels = _kernels(frame.subcarriers // frame.stride, width)
        inverse = np.linalg.inv(_moments(kernels[:3], gram) + floor * np.eye(2 * count))
        gain = _diagonal((inverse @ _moments(kernels[3:], noisy) @ inverse)[:, :count, :count])
        is_settled = _diagonal(inverse[:, :count, :count]) * floor < 1e-4
        if is_settled.all() and gain.max() < _MOST_UNEVEN * np.median(gain):
            return Training(sent, weights, inverse[:, :, :count], tuple(kernels[:2]), gain)
    raise DecodeError(
        "the training does not tell the channel: it leaves part of the band dark, or is the same "
        "on X and Y. Give more training_symbols if the frame has them, and check y_delay_s"
    )


def _diagonal(matrices: Complex) -> Real:
    return np.asarray(np.einsum("kpp->k", matrices).real / matrices.shape[1])


def _kernels(places: Integer, width: float) -> list[Any]:
    """Gaussian weights times the offset to the power 0, 1 and 2; then their squares likewise."""
    from scipy import sparse  # slow to import, and labdsp's own frames need none

    reach = int(4 * width)
    rows, steps = np.mgrid[: len(places), -reach : reach + 1].reshape(2, -1)
    inside = (rows + steps >= 0) & (rows + steps < len(places))
    rows, columns = rows[inside], (rows + steps)[inside]
    offset = (places[columns] - places[rows]) / width
    return [
        sparse.csr_array((np.exp(-0.5 * times * offset**2) * offset**power, (rows, columns)))
        for times in (1, 2)
        for power in range(3)
    ]


def _moments(kernels: list[Any], gram: Complex) -> Complex:
    flat, tilted, curved = ((k @ gram.reshape(len(gram), -1)).reshape(gram.shape) for k in kernels)
    return np.block([[flat, tilted], [tilted, curved]])
