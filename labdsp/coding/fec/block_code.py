"""What all error-correcting codes share."""

import abc

import numpy as np

from labdsp._types import Integer, Real
from labdsp.errors import SettingsError

_CERTAIN = 1e6
"""LLRs are clipped here, so that infinite ones can be added up."""


class BlockCode(abc.ABC):
    """A systematic binary code, together with its decoder."""

    @property
    @abc.abstractmethod
    def n(self) -> int:
        """Bits in a frame."""

    @property
    @abc.abstractmethod
    def message_positions(self) -> Integer:
        """(k,), ascending: the places in a frame that hold the message bits."""

    @property
    def k(self) -> int:
        """Message bits in a frame."""
        return len(self.message_positions)

    @property
    def rate(self) -> float:
        """The code rate, k / n."""
        return self.k / self.n

    def encode(self, bits: Integer) -> Integer:
        """Add the parity bits to messages.

        Args:
            bits: (frames, k), each 0 or 1.

        Returns:
            uint8 (frames, n), the codewords, which hold the messages at `message_positions`.
        """
        if bits.ndim != 2 or bits.shape[1] != self.k:
            raise SettingsError(f"messages must be (frames, {self.k}), got {bits.shape}")
        if not ((bits == 0) | (bits == 1)).all():
            raise SettingsError("messages must hold only 0 and 1")
        return self._encode(np.ascontiguousarray(bits, np.uint8))

    def decode(self, llr: Real) -> Integer:
        """Decode frames to their messages.

        Args:
            llr: (frames, n): each received bit's LLR, ln(P(1)/P(0)). It may be infinite.

        Returns:
            uint8 (frames, k), the decided message bits.
        """
        return self.correct(llr).take(self.message_positions, axis=1)

    def correct(self, llr: Real) -> Integer:
        """Decode frames, and keep their parity bits too.

        Args:
            llr: (frames, n): each received bit's LLR, ln(P(1)/P(0)). It may be infinite.

        Returns:
            uint8 (frames, n), the decided bits. Where the decoder gave up, they are no codeword.
        """
        return self._correct(self._checked(llr))

    def _checked(self, llr: Real) -> Real:
        if llr.ndim != 2 or llr.shape[1] != self.n:
            raise SettingsError(f"LLRs must be (frames, {self.n}), got {llr.shape}")
        if np.isnan(llr).any():
            raise SettingsError("the LLRs hold NaN")
        return np.ascontiguousarray(np.clip(llr, -_CERTAIN, _CERTAIN), np.float32)

    @abc.abstractmethod
    def _encode(self, bits: Integer) -> Integer:
        """`encode`, for contiguous uint8."""

    @abc.abstractmethod
    def _correct(self, llr: Real) -> Integer:
        """`correct`, for contiguous and finite float32."""
