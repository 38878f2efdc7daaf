"""Bit error ratios, Q-factors and their intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from labdsp._types import Integer, Real

_FEWEST_STRETCHES = 16


def q_db_from_ber(ber: Real | float) -> Any:
    """20 log10 Q, where BER = erfc(Q / sqrt 2) / 2; NaN outside 0 < BER < 0.5.

    >>> round(float(q_db_from_ber(1e-3)), 2)
    9.8
    """
    valid = (np.asarray(ber) > 0) & (np.asarray(ber) < 0.5)
    return 20 * np.log10(-special.ndtri(np.where(valid, ber, np.nan)))


def ber_from_q_db(q_db: Real | float) -> Any:
    """The inverse of `q_db_from_ber`."""
    return special.ndtr(-(10 ** (np.asarray(q_db) / 20)))


@dataclass(frozen=True)
class ErrorCount:
    """Counted bit errors. Counts add up.

    Attributes:
        bits: Bits compared.
        errors: Of those, the wrong ones.
        squares: The sum over independent blocks (codewords) of each one's errors, squared.
            It equals `errors` when errors come one at a time.

    Example:
        >>> (ErrorCount(1000, 3, 3) + ErrorCount(1000, 1, 1)).ber
        0.002
    """

    bits: int = 0
    errors: int = 0
    squares: int = 0

    @classmethod
    def of_blocks(cls, errors: Integer, bits_per_block: int) -> "ErrorCount":
        """From the number of errors in each independent block.

        Args:
            errors: (blocks,), the wrong bits in each block.
            bits_per_block: The bits that were compared in each block.
        """
        wrong = errors[errors > 0].astype(np.int64)
        return cls(errors.size * bits_per_block, int(wrong.sum()), int(np.square(wrong).sum()))

    @classmethod
    def of_long_blocks(cls, errors: Integer, bits: int) -> "ErrorCount":
        """As `of_blocks`, for blocks so long that most hold errors, with `bits` in all.

        Only the scatter about their mean then widens the interval, not the mean itself.

        Args:
            errors: (blocks,), the wrong bits in each block.
            bits: The bits that were compared in all blocks together.
        """
        total = int(errors.sum())
        scatter = round(errors.size * float(errors.var(ddof=1))) if errors.size > 1 else total**2
        return cls(bits, total, max(scatter, total))

    @classmethod
    def of_stream(cls, errors: Integer, bits_each: int, stretch: int) -> "ErrorCount":
        """From the errors in successive symbols, in bursts far shorter than `stretch`.

        Args:
            errors: (symbols,), the wrong bits in each symbol.
            bits_each: The bits of one symbol.
            stretch: How many symbols are taken as one independent block.
        """
        parts = max(len(errors) // stretch, min(len(errors), _FEWEST_STRETCHES))
        sums = np.add.reduceat(errors, np.arange(parts) * len(errors) // parts, dtype=np.int64)
        return cls.of_long_blocks(sums, bits_each * len(errors))

    def __add__(self, other: "ErrorCount") -> "ErrorCount":
        return ErrorCount(
            self.bits + other.bits, self.errors + other.errors, self.squares + other.squares
        )

    @property
    def ber(self) -> float:
        """Errors over bits; NaN without bits."""
        return self.errors / self.bits if self.bits else float("nan")

    @property
    def burst(self) -> float:
        """The count's variance over that of as many independent errors."""
        return self.squares / self.errors if self.errors else 1.0

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Clopper and Pearson's interval of the BER, with both counts divided by `burst`.

        Args:
            confidence: The probability that the interval holds the true BER.

        Returns:
            The lowest and the highest BER.

        Example:
            >>> [float(f"{end:.3g}") for end in ErrorCount(1_000_000, 0, 0).interval()]
            [0.0, 3.69e-06]
        """
        wrong, right = self.errors / self.burst, (self.bits - self.errors) / self.burst
        tail = (1 - confidence) / 2
        low = special.betaincinv(wrong, right + 1, tail) if wrong else 0.0
        high = special.betaincinv(wrong + 1, right, 1 - tail) if right else 1.0
        return float(low), float(high)
