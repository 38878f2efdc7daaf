"""From a raw record of any length to figures."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Integer, Real
from labdsp.frontend.template import Template
from labdsp.records import Capture, Reference
from labdsp.systems.driver import run_receiver
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.payload import AfterFec
from labdsp.systems.receiver import Piece, Receiver, Segment, Sizes, Totals
from labdsp.systems.result import Result, Signals
from labdsp.systems.segments import SEGMENT_SAMPLES
from labdsp.systems.turbo_pmd import acquire, count
from labdsp.systems.turbo_pmd.block import BlockFormat, History
from labdsp.systems.turbo_pmd.detect import Detected, detect
from labdsp.systems.turbo_pmd.frame import LANE, Frame, restore
from labdsp.systems.turbo_pmd.panels import panels

_PROBE_BITS = 1024


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Each detector's figures on the line bits, and the turbo loop's on the data bits."""
    frame, data = restore(reference)
    chain = _Chain(frame, reference, data, frame.block.line_bits(frame.block.code_bits(data)))
    fec, period = frame.block.settings.fec, acquire.samples_for(1, capture.sample_rate_hz, frame)
    # The FFTs of clock recovery slow down in long segments, so these have half the usual length.
    longest = max(SEGMENT_SAMPLES // 2, 4 * period)
    sizes = Sizes(longest, int(period / 1.002), 0, period * _PROBE_BITS // frame.period_bits)
    receiver = Receiver(
        lanes=(LANE,),
        sizes=lambda _: sizes,
        decode=chain.decode,
        summarise=chain.summarise,
        template=chain.template,
        after_fec=lambda: AfterFec.of_table(fec, reference, {chain.last: data}) if fec else None,
    )
    return run_receiver(receiver, capture, options)


@dataclass(frozen=True, eq=False)
class _Chain:
    frame: Frame
    reference: Reference
    data: Integer
    line_bits: Integer

    @property
    def last(self) -> str:
        """The scheme whose bits go on to `[fec]`."""
        settings = self.frame.block.settings
        return "turbo" if settings.coded else settings.receiver.detector

    @property
    def _is_exact(self) -> bool:
        return self.frame.block.settings.receiver.max_star != "max-log"

    def decode(self, segment: Segment) -> list[Piece]:
        """Whole periods. The next segment starts where this one's clock says that they ended."""
        found = detect(segment.lanes, self.frame)
        tallies = count.count_line(found.detected, self.line_bits, found.channel, self._is_exact)
        if histories := _iterate(found, self.frame.block, self.data):
            tallies["turbo"] = count.count_data(histories, self.data)
        llr = np.stack([x.data for x in histories]) if histories else found.detected[self.last]
        piece = Piece(
            tallies=tallies,
            figures={"sfo_ppm": found.sfo_ppm},
            stop=found.length,
            used=found.length,
            panels=functools.partial(panels, found, histories, self.line_bits),
            signals=functools.partial(_signals, found, histories, self.line_bits, self.data),
            streams=[(self.last, llr.reshape(1, -1), 0)] * segment.has_fec,
            detail=(
                found.channel,
                [replace(each, data=np.empty(0)) for each in histories],
                self._wrong_bytes(llr),
            ),
        )
        return [piece]

    def _wrong_bytes(self, llr: Real) -> Integer:
        table = self.frame.block.settings.fec
        if not table or table.family != "reed-solomon":
            return np.zeros(0, int)
        from labdsp.systems import fec

        return count.wrong_bytes(llr, self.data, fec.restore(table, self.reference.arrays))

    def summarise(self, totals: Totals) -> Result:
        """The channel's table is that of the first piece."""
        channels, histories, wrong_bytes = zip(*totals.details, strict=True)
        schemes = {
            name: count.data_result(tally.count, [x for each in histories for x in each])
            if name == "turbo"
            else count.line_result(tally, name == "bcjr" and self._is_exact)
            for name, tally in totals.tallies.items()
        }
        if len(words := np.concatenate(wrong_bytes)):
            extra = {"words_by_byte_errors": np.bincount(words), "most_byte_errors": words.max()}
            scheme = schemes[self.last]
            schemes[self.last] = replace(scheme, extra={**scheme.extra, **extra})
        table = {"channel_levels": channels[0].levels, "noise_variance": channels[0].variance}
        warnings = (
            *self.frame.block.settings.warnings(),
            *count.mismatch_warnings(schemes["bcjr"]),
        )
        return Result(schemes, {**totals.figures, **table}, warnings)

    def template(self) -> Template:
        """Rectangular bits, at two samples a bit."""
        bits = np.concatenate([self.frame.training, self.line_bits]).repeat(2).astype(np.float32)
        rate_hz = self.frame.block.settings.line_rate_bps
        return Template.of(bits[None], 2 * rate_hz, rate_hz, has_carrier=False)


def _iterate(piece: Detected, block: BlockFormat, data: Integer) -> list[History]:
    """The turbo loop on each block, if there is a code."""
    blocks = map(piece.channel.metrics, piece.samples) if block.settings.coded else ()
    return [History.watch(block, block.iterate(metrics), data) for metrics in blocks]


def _signals(
    piece: Detected, histories: list[History], line_bits: Integer, data: Integer
) -> Signals:
    llr = {name: each.ravel() for name, each in piece.detected.items()}
    if histories:
        llr["turbo"] = np.concatenate([each.data for each in histories])
    sent = {x: np.tile(data if x == "turbo" else line_bits, len(piece.samples)) for x in llr}
    taps = piece.channel.taps
    seen = piece.samples[:, np.abs(taps).argmax() :][:, : len(line_bits)].ravel()
    decided = {name: (each > 0).view(np.uint8) for name, each in llr.items()}
    return Signals(llr, sent, dict.fromkeys(llr, seen), taps, decided_bits=decided)
