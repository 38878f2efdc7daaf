"""Reed-Solomon codes over bytes."""

from dataclasses import dataclass

import numpy as np

from labdsp._types import Integer, Real
from labdsp.coding.fec import _cyclic
from labdsp.coding.fec.block_code import BlockCode
from labdsp.errors import SettingsError


@dataclass(frozen=True)
class ReedSolomon(BlockCode):
    """A Reed-Solomon code over bytes, decoded from hard decisions.

    The default is the (255, 239) code of optical transport. The field is that of
    x^8 + x^4 + x^3 + x^2 + 1, and the generator's roots start at 1. Each byte is sent with its most
    significant bit first. `n` and `k` count bits, as they do for every code.

    Attributes:
        frame_bytes: Bytes in a frame, at most 255.
        message_bytes: Message bytes in a frame, at most `frame_bytes` - 2.

    Examples:
        >>> from labdsp import fec
        >>> code = fec.ReedSolomon()
        >>> code.n, code.k, code.t
        (2040, 1912, 8)

    References:
        - I. S. Reed and G. Solomon, J. Soc. Ind. Appl. Math. 8(2), 300 (1960).
        - ITU-T Recommendation G.975, for the default code.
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
        """(k,): the places of the message bits, which come first in a frame."""
        return np.arange(8 * self.message_bytes)

    @property
    def t(self) -> int:
        """The number of wrong bytes in a frame that the decoder always corrects."""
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
