"""Soft equalisers for a binary channel with memory, and their iteration with an outer code."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from labdsp._types import Real
from labdsp.coding import trellis
from labdsp.coding.convolutional import RecursiveCode
from labdsp.coding.fec.interleaver import Interleaver
from labdsp.errors import SettingsError

Detector = Literal["threshold", "sove", "bcjr"]
LIMIT = 50.0
"""The ratios that equaliser and decoder exchange are clipped here."""


@dataclass(frozen=True, eq=False)
class Equaliser:
    """A detector for one block of samples.

    Attributes:
        metrics: (samples, branches). Sample n ends with bit n, so a block of bits is seen in full
            if M more samples follow it.
        detector: Which one.
        max_star: How BCJR adds probabilities.
        precoded: Whether the bits of interest are the input of the precoder 1/(1 + D).
        cursor: The age of the bit that the threshold detector decides; None is the middle one.
    """

    metrics: Real
    detector: Detector = "bcjr"
    max_star: trellis.MaxStar = "exact"
    precoded: bool = False
    cursor: int | None = None

    def __post_init__(self) -> None:
        if self.detector == "threshold" and self.precoded:
            raise SettingsError("the threshold detector cannot undo the precoder")

    @property
    def memory(self) -> int:
        """That of the trellis."""
        return self.metrics.shape[1].bit_length() - 2

    def with_precoder(self, doping_period: int) -> Self:
        """For line bits from `convolutional.precode`, the first of which ends sample 0.

        The register then holds the precoder's output. With doping, most line bits are sums of two
        of its bits, so it needs one place more and its branches change with time.
        """
        metrics = self.metrics
        if doping_period > 1:
            memory, branches = self.memory, np.arange(4 << self.memory)
            sums, own = branches >> 1 ^ branches % (2 << memory), branches >> 1
            is_own = (np.arange(len(metrics)) % doping_period == 0).astype(np.uint8)
            padded = np.concatenate([np.zeros(memory, np.uint8), is_own])
            where = trellis.branches_of(padded, memory)[memory:, None]
            metrics = np.take_along_axis(metrics, own & where | sums & ~where, axis=1)
        return type(self)(metrics, self.detector, self.max_star, precoded=True)

    def extrinsic(self, prior: Real) -> Real:
        """float32 (bits,): what the samples add to `prior`, the ratios of the first bits."""
        known = np.pad(prior.astype(np.float32), (0, len(self.metrics) - len(prior)))
        mask = (0b11 if self.precoded else 0b10) << self.memory - 1
        if self.detector == "threshold":
            return self._by_threshold(known)[: len(prior)]
        if self.detector == "sove":
            posterior = trellis.sove(self.memory, mask, known, self.metrics)
        else:
            (posterior,) = trellis.bcjr(
                self.memory, [mask], known[None], self.metrics, self.max_star
            )
        return (posterior - known)[: len(prior)]

    def detect(self, bits: int) -> Real:
        """float32 (bits,): the ratios of the first bits, with nothing known beforehand."""
        return self.extrinsic(np.zeros(bits, np.float32))

    def _by_threshold(self, prior: Real) -> Real:
        age = self.memory // 2 if self.cursor is None else self.cursor
        newest = np.arange(2 << self.memory) >> self.memory
        metrics = self.metrics + np.outer(prior, newest) if age else self.metrics
        return np.pad(trellis.best_branches(metrics, 1 << self.memory - age)[age:], (0, age))


@dataclass(frozen=True, eq=False)
class Iteration:
    """The ratios after one pass through the equaliser and the decoder.

    Attributes:
        from_equaliser: Extrinsic, of the code bits in the order of sending.
        from_decoder: Likewise.
        data: A posteriori, of the data bits.
    """

    from_equaliser: Real
    from_decoder: Real
    data: Real


def iterate(
    equaliser: Equaliser, code: RecursiveCode, interleaver: Interleaver, most: int
) -> Iterator[Iteration]:
    """Up to `most` iterations, or until two in a row have changed no decision."""
    from_decoder = np.zeros(interleaver.size, np.float32)
    decisions, unchanged = np.zeros(0, bool), 0
    for _ in range(most):
        from_equaliser = equaliser.extrinsic(from_decoder).clip(-LIMIT, LIMIT)
        prior = interleaver.deinterleave(from_equaliser)
        posterior = code.posteriors(prior, equaliser.max_star)
        from_decoder = interleaver.interleave(posterior - prior).clip(-LIMIT, LIMIT)
        data = code.data_of(posterior)
        yield Iteration(from_equaliser, from_decoder, data)
        unchanged = unchanged + 1 if np.array_equal(data > 0, decisions) else 0
        if unchanged == 2:
            return
        decisions = data > 0
