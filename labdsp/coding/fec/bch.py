"""Binary BCH codes."""

import functools
import math
from typing import Literal

import numpy as np

from labdsp._types import Integer, Real
from labdsp.coding.fec import _cyclic, _ordered_statistics, gf2
from labdsp.coding.fec.block_code import BlockCode
from labdsp.errors import SettingsError

_LONGEST = (1 << max(_cyclic.PRIMITIVE_POLYNOMIALS)) - 1
_MOST_PATTERNS = 50_000


class Bch(BlockCode):
    """A narrow-sense primitive BCH code, which is shortened where `n` is not 2^m - 1.

    Args:
        n: Bits in a frame, from 3 to 65535.
        k: Message bits in a frame. If no such code exists, the error names the nearest values.
        decoder: "hard" corrects up to `t` bits, and otherwise leaves the frame as it came. "soft"
            adds ordered-statistics decoding of the order `search_order`, which is close to
            maximum likelihood if that order is at least t/2.

    Attributes:
        t: The number of wrong bits in a frame that the hard decoder always corrects.

    Examples:
        >>> from labdsp import fec
        >>> code = fec.Bch(63, 45)
        >>> code.t, code.search_order
        (3, 3)
        >>> llr = 2.0 * code.encode(np.ones((1, 45), int)) - 1
        >>> llr[0, :3] *= -1
        >>> int(code.decode(llr).sum())
        45

    References:
        - R. C. Bose and D. K. Ray-Chaudhuri, Information and Control 3(1), 68 (1960).
        - M. P. C. Fossorier and S. Lin, IEEE Trans. Inf. Theory 41(5), 1379 (1995), for
          ordered-statistics decoding.
    """

    def __init__(self, n: int, k: int, decoder: Literal["hard", "soft"] = "hard") -> None:
        if decoder not in ("hard", "soft"):
            raise SettingsError(f"a BCH decoder is 'hard' or 'soft', got {decoder!r}")
        if not 3 <= n <= _LONGEST:
            raise SettingsError(f"a BCH code's n must be from 3 to {_LONGEST}, got {n}")
        self._n, self._k, self.decoder = n, k, decoder
        self.t, self._roots = _design(n, k)
        self._field = _cyclic.field(n.bit_length())

    @property
    def n(self) -> int:
        """Bits in a frame."""
        return self._n

    @property
    def message_positions(self) -> Integer:
        """(k,): the places of the message bits, which come first in a frame."""
        return np.arange(self._k)

    @functools.cached_property
    def generator(self) -> Integer:
        """(n - k + 1,): the generator polynomial, highest power first."""
        return _cyclic.polynomial_with_roots(self._roots, self._field)

    @property
    def search_order(self) -> int:
        """The most bits that the soft decoder flips among the k most reliable."""
        order = 1
        while order < self.k and math.comb(self.k, order + 1) <= _MOST_PATTERNS:
            order += 1
        return order

    @functools.cached_property
    def _check_columns(self) -> Integer:
        """The packed columns of a parity-check matrix: each power of x, modulo the generator."""
        columns = np.zeros((self.n, self.n - self.k), np.uint8)
        columns[-1, -1] = 1
        for place in range(self.n - 1, 0, -1):
            carry, rest = columns[place, 0], columns[place, 1:]
            columns[place - 1] = np.append(rest, 0) ^ carry * self.generator[1:]
        return gf2.pack(columns)

    def _encode(self, bits: Integer) -> Integer:
        return _cyclic.encode(bits, self.generator, *self._field)

    def _correct(self, llr: Real) -> Integer:
        words = (llr > 0).view(np.uint8)
        mended = _cyclic.correct(words, 1, 2 * self.t, *self._field)
        if self.decoder == "soft":
            _ordered_statistics.improve(
                words, mended, llr, self._check_columns, 2 * self.t + 1, self.search_order
            )
        return words


def _design(n: int, k: int) -> tuple[int, list[int]]:
    """The errors that the (n, k) code mends, and its generator's roots as powers."""
    bits = n.bit_length()
    order = (1 << bits) - 1
    roots: set[int] = set()
    valid = []
    for t in range(1, order // 2 + 1):
        roots.update(((2 * t - 1) << doubling) % order for doubling in range(bits))
        if len(roots) >= n:
            break
        if 2 * t + 1 in roots:
            continue  # the same generator mends one more
        if n - len(roots) == k:
            return t, sorted(roots)
        valid.append(n - len(roots))
    nearest = sorted(sorted(valid, key=lambda other: abs(other - k))[:4])
    raise SettingsError(
        f"there is no BCH code with n = {n} and k = {k}; "
        f"the nearest have k = {', '.join(map(str, nearest))}"
    )
