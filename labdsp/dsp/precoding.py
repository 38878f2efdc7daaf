"""What a transmitter may do to its symbols between the mapper and the inverse FFT."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.fft

from labdsp._types import Array, Complex, Integer, Real


@dataclass(frozen=True, eq=False)
class Precoding:
    """A turn of each symbol, as in π/4-QPSK, and DFT spreading. Both keep the energy.

    Attributes:
        turns_rad: (symbols of a frame,), or empty for none.
        blocks: The subcarriers that each DFT spreads over.
        hermitian: Whether a lower sideband, where there is one, mirrors the upper one.
    """

    turns_rad: Real = field(default_factory=lambda: np.zeros(0))
    blocks: tuple[Integer, ...] = ()
    hermitian: bool = False

    def __bool__(self) -> bool:
        return bool(len(self.turns_rad) or self.blocks)

    def apply(self, values: Complex, subcarriers: Integer, symbols: Integer) -> Complex:
        """The cells for values (subcarriers, ..., symbols); symbols count from a frame's start."""
        return self._transform(values, subcarriers, symbols, 1)

    def undo(self, cells: Complex, subcarriers: Integer, symbols: Integer) -> Complex:
        """The inverse of `apply`.

        >>> spread, at = Precoding(blocks=(np.arange(4),)), (np.arange(4), np.arange(1))
        >>> spread.undo(np.ones((4, 1), np.complex64), *at).real.ravel().tolist()
        [2.0, 0.0, 0.0, 0.0]
        """
        return self._transform(cells, subcarriers, symbols, -1)

    def block_means(self, values: Array, subcarriers: Integer) -> Array:
        """Values (subcarriers, ...), such as noise powers, as spreading shares them out."""
        values = values.copy()
        for rows, _ in self._block_rows(subcarriers):
            values[rows] = values[rows].mean(axis=0)
        return values

    def _block_rows(self, subcarriers: Integer) -> Iterator[tuple[Integer, int]]:
        """Where each block stands among `subcarriers`, with -1 for a mirror image and else 1."""
        for sense in (1, -1) if self.hermitian and subcarriers[0] < 0 else (1,):
            for block in self.blocks:
                yield np.searchsorted(subcarriers, sense * block), sense

    def _transform(
        self, values: Complex, subcarriers: Integer, symbols: Integer, direction: int
    ) -> Complex:
        if not self:
            return values
        values = values.astype(np.complex64)
        if len(self.turns_rad):
            turn = np.exp(1j * direction * self.turns_rad.take(symbols, mode="wrap"))
            lower = np.count_nonzero(subcarriers < 0) * self.hermitian
            values[:lower] *= turn.conj().astype(np.complex64)
            values[lower:] *= turn.astype(np.complex64)
        for rows, sense in self._block_rows(subcarriers):
            transform = scipy.fft.fft if sense == direction else scipy.fft.ifft
            values[rows] = transform(values[rows], axis=0, norm="ortho")
        return values
