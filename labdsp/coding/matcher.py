"""A constant-composition distribution matcher (CCDM), and Maxwell-Boltzmann compositions for it."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from labdsp._jit import kernel
from labdsp._types import Integer, Real
from labdsp.errors import SettingsError

_WINDOW_BYTES = 7
_FULL, _LEAST = 1 << 8 * _WINDOW_BYTES, 1 << 8 * (_WINDOW_BYTES - 1)
"""The coder keeps the width of its interval between these."""


@dataclass(frozen=True)
class Matcher:
    """Turns uniform bits into words in which each amplitude occurs a fixed number of times.

    The bits are read as a number, and an arithmetic coder that draws amplitudes without replacement
    finds the word whose interval holds it. Each interval is rounded up, so every number has a word,
    and the last is narrower than the step between two numbers, so no two share one.

    Attributes:
        composition: How often each amplitude, from the smallest up, occurs in a word.

    Examples:
        >>> matcher = Matcher((40, 30, 20, 10))
        >>> bits = np.random.default_rng(0).integers(2, size=(3, matcher.k))
        >>> words = matcher.encode(bits)
        >>> matcher.k, np.bincount(words[0]).tolist(), bool((matcher.decode(words) == bits).all())
        (175, [40, 30, 20, 10], True)

    References:
        P. Schulte and G. Böcherer, IEEE Trans. Inf. Theory 62(1), 430 (2016).
    """

    composition: tuple[int, ...]

    def __post_init__(self) -> None:
        counts = np.array(self.composition)
        if counts.dtype.kind not in "iu" or counts.min() < 0 or len(counts) > 256 or not self.n:
            raise SettingsError(
                f"a composition is up to 256 counts, none negative, got {self.composition}"
            )

    @classmethod
    def of_entropy(cls, amplitudes: int, entropy: float, length: int) -> "Matcher":
        """The matcher that comes nearest to P(x) ~ exp(-nu x^2) on the odd integers.

        Args:
            amplitudes: How many there are: 2 for 16-QAM, 4 for 64-QAM.
            entropy: In bits an amplitude, without its sign.
            length: The amplitudes in a word.

        Returns:
            The matcher, whose entropy is as near to `entropy` as whole counts allow.

        Examples:
            >>> Matcher.of_entropy(4, 1.5, 1000).composition
            (538, 322, 115, 25)
        """
        if not 0 < entropy <= math.log2(amplitudes):
            raise SettingsError(
                f"{amplitudes} amplitudes hold up to {math.log2(amplitudes):g} bits, "
                f"got {entropy:g}"
            )
        excess = np.square(2.0 * np.arange(amplitudes) + 1) - 1

        def shares(nu: float) -> Real:
            return np.asarray(special.softmax(-nu * excess))

        nu = optimize.brentq(lambda x: _entropy(shares(x)) - entropy + 1e-12, 0, 80)
        trials = [_rounded(shares(nu * each), length) for each in np.linspace(0.98, 1.02, 41)]
        return cls(tuple(min(trials, key=lambda x: abs(_entropy(x / length) - entropy)).tolist()))

    @property
    def n(self) -> int:
        """Amplitudes in a word."""
        return sum(self.composition)

    @functools.cached_property
    def k(self) -> int:
        """Bits in a word: floor(log2) of the number of words, or one less if that is exact."""
        words = math.lgamma(self.n + 1) - sum(math.lgamma(x + 1) for x in self.composition)
        rounding = self.n**2 / _LEAST + 1e-13 * math.lgamma(self.n + 2)
        return max(math.floor((words - rounding) / math.log(2)), 0)

    @property
    def entropy(self) -> float:
        """That of the composition, in bits an amplitude."""
        return _entropy(np.array(self.composition) / self.n)

    def encode(self, bits: Integer) -> Integer:
        """Match messages.

        Args:
            bits: (words, k), each 0 or 1.

        Returns:
            uint8 (words, n), the number of each amplitude.
        """
        if bits.ndim != 2 or bits.shape[1] != self.k or ((bits != 0) & (bits != 1)).any():
            raise SettingsError(f"messages must be (words, {self.k}) bits, got {bits.shape}")
        words = np.empty((len(bits), self.n), np.uint8)
        _match(np.packbits(bits.astype(np.uint8, copy=False), 1), np.array(self.composition), words)
        return words

    def decode(self, words: Integer) -> Integer:
        """The inverse matcher. One wrong amplitude spoils about half of the bits that follow it.

        Args:
            words: (words, n), the number of each amplitude.

        Returns:
            uint8 (words, k), the bits.
        """
        if words.ndim != 2 or words.shape[1] != self.n:
            raise SettingsError(f"words must be (words, {self.n}), got {words.shape}")
        if words.size and not 0 <= words.min() <= words.max() < len(self.composition):
            raise SettingsError(f"amplitudes are numbered from 0 to {len(self.composition) - 1}")
        packed = np.empty((len(words), -(-self.k // 8)), np.uint8)
        _unmatch(np.ascontiguousarray(words, np.uint8), np.array(self.composition), self.k, packed)
        return np.unpackbits(packed, 1, self.k)


def _entropy(shares: Real) -> float:
    return float(special.entr(shares).sum() / math.log(2))


def _rounded(shares: Real, length: int) -> Integer:
    """Counts that add up to `length`, by the largest remainders."""
    counts = np.floor(shares * length).astype(int)
    counts[np.argsort(counts - shares * length)[: length - counts.sum()]] += 1
    return counts


@kernel
def _match(packed: Integer, composition: Integer, words: Integer) -> None:
    for row in range(len(words)):
        source, ends = packed[row], composition.cumsum()
        width, value, read = np.int64(1), np.int64(0), 0
        for n in range(words.shape[1]):
            while width < (_LEAST if n else _FULL):
                byte = np.int64(source[read] if read < len(source) else 0)
                width, value, read = width << 8, value << 8 | byte, read + 1
            unit = np.int64(np.uint64(width - 1) // np.uint64(words.shape[1] - n)) + 1
            chosen, start = 0, 0
            for a in range(len(ends)):  # without a branch, which would be taken at random
                is_past = value >= unit * ends[a]
                chosen, start = chosen + is_past, max(start, ends[a] * is_past)
                ends[a] -= not is_past
            words[row, n] = chosen
            width, value = unit * (ends[chosen] + 1 - start), value - unit * start


@kernel
def _unmatch(words: Integer, composition: Integer, bits: int, packed: Integer) -> None:
    """Add up the intervals' starts, a byte at a time, and round the sum up to a whole message."""
    digits = np.empty(packed.shape[1] + 3 * _WINDOW_BYTES, np.int64)
    for row in range(len(words)):
        left, width, last = composition.copy(), _FULL, _WINDOW_BYTES - 1
        digits[:] = 0
        for n in range(words.shape[1]):
            while width < _LEAST:
                width, last = width << 8, last + 1
            chosen = np.int64(words[row, n])
            if not left[chosen]:  # the word has another composition
                chosen = left.argmax()
            unit = np.int64(np.uint64(width - 1) // np.uint64(words.shape[1] - n)) + 1
            for a in range(len(left)):
                digits[last] += unit * left[a] * (a < chosen)
            width = unit * left[chosen]
            left[chosen] -= 1
        digits[packed.shape[1] - 1] += 1 << (-bits % 8)
        carry = -1
        for at in range(len(digits) - 1, -1, -1):
            carry += digits[at]
            if at < packed.shape[1]:
                packed[row, at] = carry & 255
            carry >>= 8
