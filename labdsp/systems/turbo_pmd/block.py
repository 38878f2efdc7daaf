"""One block, from data to line bits and from samples back to data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from labdsp._types import Integer, Mask, Real
from labdsp.analysis.exit_chart import histogram_information, information
from labdsp.coding.convolutional import precode
from labdsp.coding.fec.interleaver import Interleaver
from labdsp.dsp import turbo
from labdsp.systems.turbo_pmd.settings import TurboPmdSettings


@dataclass(frozen=True, eq=False)
class BlockFormat:
    """What both ends know. It holds no payload."""

    settings: TurboPmdSettings
    interleaver: Interleaver

    @classmethod
    def draw(cls, settings: TurboPmdSettings, rng: np.random.Generator) -> Self:
        """With a random interleaver."""
        size = settings.line_bits
        order = rng.permutation(size) if settings.coded else np.arange(size)
        return cls(settings, Interleaver(order))

    def code_bits(self, data: Integer) -> Integer:
        """What enters the precoder."""
        code = self.settings.code
        return self.interleaver.interleave(code.encode(data)) if code else data

    def line_bits(self, code_bits: Integer) -> Integer:
        """What is sent."""
        return precode(code_bits, self.settings.doping_period) if self._precoded else code_bits

    def equaliser(self, metrics: Real) -> turbo.Equaliser:
        """That of the code bits, for the channel's `metrics` (line bits + M, branches)."""
        receiver = self.settings.receiver
        plain = turbo.Equaliser(metrics, receiver.detector, receiver.max_star)
        return plain.with_precoder(self.settings.doping_period) if self._precoded else plain

    def iterate(self, metrics: Real) -> Iterator[turbo.Iteration]:
        """The turbo loop. Without a code it is one pass of the equaliser."""
        equaliser, code = self.equaliser(metrics), self.settings.code
        if code:
            return turbo.iterate(
                equaliser, code, self.interleaver, self.settings.receiver.iterations
            )
        llr = equaliser.detect(self.interleaver.size)
        return iter([turbo.Iteration(llr, np.zeros_like(llr), llr)])

    def information(self, llr: Real, bits: Integer) -> float:
        """By histograms where this receiver's LLRs are only approximate."""
        receiver = self.settings.receiver
        is_true = receiver.detector == "bcjr" and receiver.max_star != "max-log"
        return information(llr, bits) if is_true else histogram_information(llr, bits)

    @property
    def _precoded(self) -> bool:
        return self.settings.coded and self.settings.precoder


@dataclass(frozen=True, eq=False)
class History:
    """The iterations of one block, held against what was sent.

    Attributes:
        errors: (iterations,): wrong data bits.
        from_equaliser: (iterations,): the information in its extrinsic LLRs.
        from_decoder: Likewise.
        data: The data bits' LLRs after the last iteration.
    """

    errors: Integer
    from_equaliser: Real
    from_decoder: Real
    data: Real

    @classmethod
    def watch(
        cls, block: BlockFormat, iterations: Iterator[turbo.Iteration], sent: Integer
    ) -> Self:
        """Run `iterations`; nothing of the data `sent` flows back into them."""
        code_bits, errors, exchanged = block.code_bits(sent), [], []
        for each in iterations:
            errors.append(np.count_nonzero((each.data > 0) != sent))
            outputs = (each.from_equaliser, each.from_decoder)
            exchanged.append([block.information(llr, code_bits) for llr in outputs])
        from_equaliser, from_decoder = np.array(exchanged).T
        return cls(np.array(errors), from_equaliser, from_decoder, each.data)

    def errors_after(self, iterations: int) -> Integer:
        """(iterations,): `errors`, which stay as they are once the loop has stopped."""
        return self.errors.take(np.arange(iterations), mode="clip")


def byte_errors(wrong: Mask, word_bytes: int) -> Integer:
    """The wrong bytes in each whole word, from whether each bit is wrong."""
    words = len(wrong) // (8 * word_bytes)
    return wrong[: words * 8 * word_bytes].reshape(words, word_bytes, 8).any(axis=2).sum(axis=1)
