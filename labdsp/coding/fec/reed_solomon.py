"""Reed-Solomon codes over bytes."""

from dataclasses import dataclass

import numpy as np

from labdsp._types import Integer, Real
from labdsp.coding.fec import _cyclic
from labdsp.coding.fec.block_code import BlockCode
from labdsp.errors import SettingsError


@dataclass(frozen=True)
class ReedSolomon(BlockCode):
    """By default the (255, 239) code of optical transport, decoded from hard decisions.

    The field is that of x^8 + x^4 + x^3 + x^2 + 1 and the generator's roots start at 1. Bytes are
    sent most significant bit first; `n` and `k` count bits, as for every code.

    >>> code = ReedSolomon()
    >>> code.n, code.k, code.t
    (2040, 1912, 8)
    """

    frame_bytes: int = 255
    message_bytes: int = 239

    def __post_init__(self) -> None:
        if not 0 < self.message_bytes <= self.frame_bytes - 2 <= 253:
            raise SettingsError(
                "a Reed-Solomon code needs n of at most 255 bytes and k from 1 to n - 2, "
                f"got n = {self.frame_bytes} and k = {self.message_bytes}"
            )

    @property
    def n(self) -> int:
        """Bits in a frame."""
        return 8 * self.frame_bytes

    @property
    def message_positions(self) -> Integer:
        """The message comes first."""
        return np.arange(8 * self.message_bytes)

    @property
    def t(self) -> int:
        """Wrong bytes that a frame survives."""
        return self._roots // 2

    @property
    def _roots(self) -> int:
        return self.frame_bytes - self.message_bytes

    def _encode(self, bits: Integer) -> Integer:
        field = _cyclic.field(8)
        generator = _cyclic.polynomial_with_roots(range(self._roots), field)
        return np.unpackbits(_cyclic.encode(np.packbits(bits, axis=1), generator, *field), axis=1)

    def _correct(self, llr: Real) -> Integer:
        words = np.packbits(llr > 0, axis=1)
        _cyclic.correct(words, 0, self._roots, *_cyclic.field(8))
        return np.unpackbits(words, axis=1)
