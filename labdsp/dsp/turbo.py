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
"""The LLRs that equaliser and decoder exchange are clipped here."""


@dataclass(frozen=True, eq=False)
class Equaliser:
    """A soft-input, soft-output trellis equaliser for one block of samples.

    Attributes:
        metrics: (samples, 2**(M + 1)), from `ChiSquareChannel.metrics`. Bit n is the newest bit in
            sample n, so a block of bits is seen in full if M more samples follow it.
        detector: "bcjr" (maximum a posteriori), "sove" (the soft-output Viterbi equaliser), or
            "threshold", which decides each bit from one sample.
        max_star: How BCJR adds probabilities: "exact", by a "table", or by "max-log".
        precoded: Whether the wanted bits are the input of the precoder 1/(1 + D).
        cursor: How many samples after a bit's first one the threshold detector decides it. None
            takes M // 2.

    Examples:
        >>> from labdsp import turbo
        >>> channel = turbo.ChiSquareChannel(np.array([[0, 0.5], [0.5, 1]]), 1e-3, degrees=12)
        >>> equaliser = turbo.Equaliser(channel.metrics(np.array([1.0, 0.5, 0.0, 0.5, 1.0])))
        >>> (equaliser.detect(4) > 0).astype(int).tolist()
        [1, 0, 0, 1]

    References:
        - L. R. Bahl, J. Cocke, F. Jelinek and J. Raviv, IEEE Trans. Inf. Theory 20(2), 284 (1974).
        - Jäger, Rankl, Speidel, Bülow and Buchali, J. Lightwave Technol. 24, 1226 (2006).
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
        """M: how many earlier bits a state of the trellis holds."""
        return self.metrics.shape[1].bit_length() - 2

    def with_precoder(self, doping_period: int) -> Self:
        """The equaliser for the input of the precoder 1/(1 + D), whose first output is in sample 0.

        The trellis then holds the precoder's output. With doping, most line bits are sums of two
        of its bits, so it needs twice as many states, and its branches change with time.

        Args:
            doping_period: One line bit in this many is the precoder's output, and the others are
                its input. The value 1 is the plain precoder.

        Returns:
            A new equaliser on the same samples.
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
        """What the samples add to the a priori LLRs of the bits.

        Args:
            prior: (bits,): the a priori LLRs, ln(P(1)/P(0)), of the first bits of the block.

        Returns:
            float32 (bits,), the extrinsic LLRs, which are the a posteriori LLRs minus `prior`.
        """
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
        """Detect bits with no a priori information.

        Args:
            bits: How many bits to return, from the start of the block.

        Returns:
            float32 (bits,), their LLRs, ln(P(1)/P(0)).
        """
        return self.extrinsic(np.zeros(bits, np.float32))

    def _by_threshold(self, prior: Real) -> Real:
        age = self.memory // 2 if self.cursor is None else self.cursor
        newest = np.arange(2 << self.memory) >> self.memory
        metrics = self.metrics + np.outer(prior, newest) if age else self.metrics
        return np.pad(trellis.best_branches(metrics, 1 << self.memory - age)[age:], (0, age))


@dataclass(frozen=True, eq=False)
class Iteration:
    """The LLRs after one pass through the equaliser and the decoder.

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
