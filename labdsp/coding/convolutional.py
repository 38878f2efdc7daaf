"""A punctured recursive systematic convolutional code, and the precoder 1/(1 + D)."""

import math
from dataclasses import dataclass

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Array, Integer, Real
from labdsp.coding.trellis import MaxStar, bcjr, branches_of, masked_bit
from labdsp.errors import SettingsError

MOST_MEMORY = 6


@dataclass(frozen=True)
class RecursiveCode:
    """Sends every data bit and, after each group of them, the parity bit of that step.

    It starts in the zero state and is not terminated.

    >>> code = RecursiveCode(0o13, 0o15, group_bits=2)
    >>> code.encode(np.array([1, 0, 0, 0, 0, 0])).tolist()
    [1, 0, 1, 0, 0, 1, 0, 0, 0]

    Attributes:
        feedback: The polynomial, with D^0 as its most significant bit.
        feed_forward: Likewise, with as many bits.
        group_bits: K, for the rate K / (K + 1).
    """

    feedback: int
    feed_forward: int
    group_bits: int

    def __post_init__(self) -> None:
        same_length = self.feedback.bit_length() == self.feed_forward.bit_length()
        differ = self.feedback != self.feed_forward
        recursive = self.feedback.bit_count() > 1
        if not (same_length and differ and recursive and self.memory <= MOST_MEMORY):
            raise SettingsError(
                f"the polynomials must differ and have the same length, of 2 to {MOST_MEMORY + 1} "
                f"bits, and the feedback needs two terms; got {self.feedback:o} and "
                f"{self.feed_forward:o} (octal)"
            )
        if self.group_bits < 1:
            raise SettingsError(f"group_bits must be 1 or more, got {self.group_bits}")

    @property
    def memory(self) -> int:
        """The trellis has 2**memory states."""
        return self.feedback.bit_length() - 1

    @property
    def rate(self) -> float:
        """Data bits over code bits."""
        return self.group_bits / (self.group_bits + 1)

    @property
    def feedback_period(self) -> int:
        """The distance at which two data errors cancel in the register."""
        register = self._register(np.arange(3 << self.memory) == 0)
        states = branches_of(register, self.memory - 1)[self.memory :]
        return int(np.flatnonzero(states == states[0])[1])

    @property
    def hides_single_errors(self) -> bool:
        """Whether the puncturing drops all of some data bit's endless effect on the parity.

        That happens where `feedback_period` divides `group_bits`, and for some common factors.
        """
        period = self.feedback_period
        response = self._parity(np.arange(self.memory + 1 + period) == 0)[-period:]
        return not response.reshape(-1, math.gcd(period, self.group_bits)).any(axis=0).all()

    def encode(self, data: Integer) -> Integer:
        """Whole groups of data bits to uint8 code bits."""
        groups = self._groups(data, self.group_bits).astype(np.uint8)
        return self._punctured(groups, self._parity(data))

    def posteriors(self, llr: Real, max_star: MaxStar = "exact") -> Real:
        """The LLRs of all code bits after decoding, as float32, from those before."""
        groups = self._groups(llr, self.group_bits + 1)
        priors = np.zeros((2, len(groups), self.group_bits), np.float32)
        priors[0], priors[1, :, -1] = groups[:, :-1], groups[:, -1]
        masks = (self.feedback, self.feed_forward)
        return self._punctured(*bcjr(self.memory, masks, priors.reshape(2, -1), None, max_star))

    def data_of(self, values: Real) -> Real:
        """Of one value a code bit, those of the data bits."""
        return self._groups(values, self.group_bits + 1)[:, :-1].ravel()

    def _parity(self, data: Array) -> Integer:
        register = np.pad(self._register(data), (0, self.memory))
        return masked_bit(branches_of(register, self.memory)[: len(data)], self.feed_forward)

    def _register(self, data: Array) -> Integer:
        return _divide(np.ascontiguousarray(data, np.uint8), self.feedback, self.memory)

    def _punctured(self, data: Array, parity: Array) -> Array:
        size = self.group_bits
        return np.column_stack([data.reshape(-1, size), parity[size - 1 :: size]]).ravel()

    @staticmethod
    def _groups(values: Array, size: int) -> Array:
        if values.ndim != 1 or not values.size or values.size % size:
            raise SettingsError(f"wanted whole groups of {size} bits, got {values.shape}")
        return values.reshape(-1, size)


def precode(bits: Integer, doping_period: int = 1) -> Integer:
    """The running modulo-2 sum of `bits` at every `doping_period`-th place, and `bits` elsewhere.

    >>> precode(np.array([1, 1, 0, 1, 0])).tolist(), precode(np.array([1, 1, 0, 1, 0]), 4).tolist()
    ([1, 0, 0, 1, 1], [1, 1, 0, 1, 1])
    """
    line = bits.astype(np.uint8)
    line[::doping_period] = np.bitwise_xor.accumulate(line)[::doping_period]
    return line


@kernel
def _divide(data: Integer, feedback: int, memory: int) -> Integer:
    """What enters the register at each step."""
    register, state = np.empty_like(data), 0
    for n in range(len(data)):
        bit = 1 if data[n] else 0
        for place in range(memory):
            bit ^= (state & feedback) >> place & 1
        register[n] = bit
        state = (bit << memory | state) >> 1
    return register
