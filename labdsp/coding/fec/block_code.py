"""What all error-correcting codes share."""

import abc

import numpy as np

from labdsp._types import Integer, Real
from labdsp.errors import SettingsError

_CERTAIN = 1e6
"""Ratios are clipped here, so that infinite ones can be added up."""


class BlockCode(abc.ABC):
    """A systematic binary code, together with its decoder."""

    @property
    @abc.abstractmethod
    def n(self) -> int:
        """Bits in a frame."""

    @property
    @abc.abstractmethod
    def message_positions(self) -> Integer:
        """(k,), ascending: where a frame holds its message."""

    @property
    def k(self) -> int:
        """Message bits in a frame."""
        return len(self.message_positions)

    @property
    def rate(self) -> float:
        """The share of a frame that is message."""
        return self.k / self.n

    def encode(self, bits: Integer) -> Integer:
        """Messages (frames, k) of 0 and 1 to codewords, uint8 (frames, n)."""
        if bits.ndim != 2 or bits.shape[1] != self.k:
            raise SettingsError(f"messages must be (frames, {self.k}), got {bits.shape}")
        if not ((bits == 0) | (bits == 1)).all():
            raise SettingsError("messages must hold only 0 and 1")
        return self._encode(np.ascontiguousarray(bits, np.uint8))

    def decode(self, llr: Real) -> Integer:
        """Ratios ln(P(1)/P(0)), (frames, n), to messages, uint8 (frames, k)."""
        return self.correct(llr).take(self.message_positions, axis=1)

    def correct(self, llr: Real) -> Integer:
        """As `decode`, but whole frames, uint8 (frames, n). A failed one is no codeword."""
        return self._correct(self._checked(llr))

    def _checked(self, llr: Real) -> Real:
        if llr.ndim != 2 or llr.shape[1] != self.n:
            raise SettingsError(f"ratios must be (frames, {self.n}), got {llr.shape}")
        if np.isnan(llr).any():
            raise SettingsError("the ratios hold NaN")
        return np.ascontiguousarray(np.clip(llr, -_CERTAIN, _CERTAIN), np.float32)

    @abc.abstractmethod
    def _encode(self, bits: Integer) -> Integer:
        """`encode`, for contiguous uint8."""

    @abc.abstractmethod
    def _correct(self, llr: Real) -> Integer:
        """`correct`, for contiguous and finite float32."""
