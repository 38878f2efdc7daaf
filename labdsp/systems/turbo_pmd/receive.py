"""From a raw record of any length to figures."""

import functools
from dataclasses import replace

import numpy as np

from labdsp._types import Integer
from labdsp.records import Capture, Reference
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.long_record import distinct
from labdsp.systems.result import Result, Signals
from labdsp.systems.turbo_pmd import count
from labdsp.systems.turbo_pmd.block import BlockFormat, History
from labdsp.systems.turbo_pmd.frame import restore
from labdsp.systems.turbo_pmd.panels import panels
from labdsp.systems.turbo_pmd.pieces import Piece, pieces


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Each detector's figures on the line bits, and the turbo loop's on the data bits."""
    frame, data = restore(reference)
    block, settings = frame.block, frame.block.settings
    line_bits = block.line_bits(block.code_bits(data))
    line = count.LineCounter(line_bits, is_exact=settings.receiver.max_star != "max-log")
    turbo = count.DataCounter(data)
    fec = count.OutermostCounter(settings.fec, reference, data) if settings.fec else None
    last = "turbo" if settings.coded else settings.receiver.detector

    first = None
    sfo_ppm, warnings = [], list[str]()
    for piece in pieces(capture, frame, options):
        line.add(piece.detected, piece.channel)
        histories = _iterate(piece, block, data)
        turbo.add(histories)
        if fec:
            fec.add(np.stack([x.data for x in histories]) if histories else piece.detected[last])
        first = first or (piece, histories)
        sfo_ppm.append(piece.sfo_ppm)
        warnings += piece.warnings

    assert first is not None
    schemes = line.results() | ({last: turbo.result()} if settings.coded else {})
    figures = {
        "sfo_ppm": float(np.mean(sfo_ppm)),
        "channel_levels": first[0].channel.levels,
        "noise_variance": first[0].channel.variance,
        "pieces": len(sfo_ppm),
    }
    if fec:
        schemes[last] = replace(schemes[last], extra={**schemes[last].extra, **fec.figures()})
        figures["fec"] = fec.name
    warnings += [*settings.warnings(), *count.mismatch_warnings(schemes["bcjr"])]

    def signals() -> Signals:
        again = ((each, _iterate(each, block, data)) for each in pieces(capture, frame, options))
        return Signals.joined(
            [_signals(*x, line_bits, data) for x in (again if sfo_ppm[1:] else [first])]
        )

    shown = functools.partial(panels, *first, line_bits)
    return Result(schemes, figures, distinct(warnings), shown, signals)


def _iterate(piece: Piece, block: BlockFormat, data: Integer) -> list[History]:
    """The turbo loop on each block, if there is a code."""
    blocks = map(piece.channel.metrics, piece.samples) if block.settings.coded else ()
    return [History.watch(block, block.iterate(metrics), data) for metrics in blocks]


def _signals(piece: Piece, histories: list[History], line_bits: Integer, data: Integer) -> Signals:
    llr = {name: each.ravel() for name, each in piece.detected.items()}
    if histories:
        llr["turbo"] = np.concatenate([each.data for each in histories])
    sent = {x: np.tile(data if x == "turbo" else line_bits, len(piece.samples)) for x in llr}
    taps = piece.channel.taps
    seen = piece.samples[:, np.abs(taps).argmax() :][:, : len(line_bits)].ravel()
    return Signals(llr, sent, dict.fromkeys(llr, seen), taps)
