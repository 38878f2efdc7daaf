"""From a capture of any length to its figures."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Integer, Mask
from labdsp.analysis.counting import Tally
from labdsp.errors import DecodeError
from labdsp.records import COHERENT_LANES, Capture
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.long_record import PIECE_SAMPLES
from labdsp.systems.ofdm.budget import budget_figures, budget_warnings
from labdsp.systems.ofdm.detect.cells import decide_cells
from labdsp.systems.ofdm.detect.codewords import Decoded, decode_seen, observe
from labdsp.systems.ofdm.detect.count_cells import cell_signals, count_cells
from labdsp.systems.ofdm.detect.count_codewords import codeword_signals, count_codewords, runs
from labdsp.systems.ofdm.figures import link_figures, link_warnings
from labdsp.systems.ofdm.frame import DATA, Frame, Payload
from labdsp.systems.ofdm.panels import panels
from labdsp.systems.ofdm.pieces import Piece, pieces
from labdsp.systems.ofdm.plan import Plan, first_plan, look_further
from labdsp.systems.result import Result, Signals

Listener = Callable[[Decoded, Integer, Mask], None]
"""Takes a piece's codewords, its symbols, and an unbroken run of pairs of them that count."""


def receive_frame(
    capture: Capture,
    frame: Frame,
    payload: Payload,
    options: ReceiverOptions,
    listen: Callable[[], Listener] | None = None,
    lanes: tuple[str, ...] = COHERENT_LANES,
) -> Result:
    """Decode a record on these lanes, and count its errors.

    The record is first taken as sound. Only if that fails are its faults sought, and then the
    count starts afresh, with a new listener from `listen`.
    """
    if capture.length <= PIECE_SAMPLES:  # one read is faster than several probes and a read
        capture = capture.cut()
    plan = first_plan(capture, lanes, frame, options)
    try:
        return _receive(plan, payload, listen() if listen else None)
    except DecodeError as failure:
        plan = look_further(plan, failure)
    return _receive(plan, payload, listen() if listen else None)


def _receive(plan: Plan, payload: Payload, listener: Listener | None) -> Result:
    frame, combine = plan.frame, plan.options.sidebands == "combined"
    tallies: dict[str, Tally] = {}
    warnings: dict[str, str] = {}
    figures, shares, weights = [], [], []
    record, first = _FreshPieces(plan), None
    for piece, fresh in record:
        first = first or (piece, fresh)
        for name, tally in _count(piece, frame, payload, fresh, combine, listener).items():
            tallies[name] = tallies[name] + tally if name in tallies else tally
        figures.append(link_figures(piece, frame))
        shares.append(piece.noise_shares)
        weights.append(int(fresh.sum()) * len(piece.record.symbols) // len(fresh))
        of_link = link_warnings(piece, frame, figures[-1])
        for warning in (*plan.warnings, *piece.warnings, *piece.equalised.warnings, *of_link):
            warnings.setdefault(warning.partition("(")[0], warning)  # once, whatever its figure

    assert first is not None
    mean, budget = _mean(figures, weights), _mean(shares, weights)
    snr = float(np.mean(mean["subcarrier_snr_db"]))
    mean["subcarrier_snr_db"] = (10 * np.log10(mean["subcarrier_snr_db"])).round(2).tolist()
    facts = {
        "used_fraction": min(
            1.0, plan.samples(sum(weights) * frame.symbol_s) / plan.capture.length
        ),
        "subcarriers": frame.subcarriers.tolist(),
        "sidebands": plan.options.sidebands if frame.hermitian else "independent",
        "spectrum_inverted": piece.record.acquisition.inverted,
        "pieces": len(figures),
    }
    if frame.hermitian or frame.is_real:
        facts["spectrum_inverted"] = None
    if frame.is_real:
        facts["sidebands"] = None
    losses = budget_figures(budget, snr)
    return Result(
        {name: tally.result() for name, tally in tallies.items()},
        {**mean, **losses, **facts},
        (*warnings.values(), *budget_warnings(budget, snr), *_count_warnings(tallies)),
        functools.partial(panels, first[0].record, first[0].equalised, frame, losses),
        functools.partial(_signals, record if weights[1:] else [first], frame, payload, combine),
    )


def _mean(pieces: Sequence[Mapping[str, Any]], weights: list[int]) -> dict[str, Any]:
    """Of the figures that every piece has."""
    if len(pieces) == 1:
        return {key: np.asarray(value).tolist() for key, value in pieces[0].items()}
    shared = [key for key in pieces[0] if all(key in each for each in pieces)]
    return {key: np.average([each[key] for each in pieces], 0, weights).tolist() for key in shared}


@dataclass(frozen=True)
class _FreshPieces:
    """A record's pieces, each with the symbols (or pairs) that follow its predecessor's last."""

    plan: Plan

    def __iter__(self) -> Iterator[tuple[Piece, Mask]]:
        frame, counted_until_s = self.plan.frame, -np.inf
        for piece in pieces(self.plan):
            step, lock = 1 if frame.cells else 2, piece.record.lock
            times_s = piece.start_s + lock.starts_s(frame, piece.record.symbols[::step])
            fresh = times_s > counted_until_s
            counted_until_s = max(counted_until_s, times_s[-1] + frame.symbol_s * step / 2)
            if (fresh & ~frame.is_training(piece.record.symbols[::step])).any():
                yield piece, fresh


def _signals(
    record: Iterable[tuple[Piece, Mask]], frame: Frame, payload: Payload, combine: bool
) -> Signals:
    """The arrays of what `_count` counts."""
    parts = []
    for piece, fresh in record:
        found, symbols = piece.equalised, piece.record.symbols
        if frame.cells:
            cells = decide_cells(found.grid, frame, symbols, found.channel, combine, True)
            arrays = {DATA: cell_signals(cells, frame, payload[DATA], symbols, fresh, combine)}
        else:
            seen = observe(found.grid, frame, found.channel, combine)
            decoded = decode_seen(seen, frame, found.channel)
            arrays = codeword_signals(decoded, seen, frame, payload, symbols, fresh)
        llr, sent, points = ({name: each[n] for name, each in arrays.items()} for n in range(3))
        phase_rad = found.phase_rad.mean(axis=0)[fresh.repeat(len(symbols) // len(fresh))]
        parts.append(Signals(llr, sent, points, found.matrices, phase_rad))
    return Signals.joined(parts)


def _count(
    piece: Piece,
    frame: Frame,
    payload: Payload,
    fresh: Mask,
    combine: bool,
    listener: Listener | None,
) -> dict[str, Tally]:
    """The last decisions, and the only use of the payload."""
    equalised, symbols = piece.equalised, piece.record.symbols
    if frame.cells:
        cells = decide_cells(equalised.grid, frame, symbols, equalised.channel, combine, True)
        tally = count_cells(cells, frame, payload[DATA], symbols, fresh, equalised.fitted, combine)
        return {DATA: tally}
    seen = observe(equalised.grid, frame, equalised.channel, combine)
    decoded = decode_seen(seen, frame, equalised.channel)
    tallies = count_codewords(decoded, frame, payload, symbols, fresh, seen, equalised.fitted)
    for run in runs(frame, symbols, fresh) if listener else ():
        assert listener is not None
        listener(decoded, symbols, run)
    return tallies


def _count_warnings(tallies: dict[str, Tally]) -> Iterator[str]:
    for name, tally in tallies.items():
        if tally.count.errors > 3 * tally.expected + 30:
            yield (
                f"{name} has {tally.count.errors} errors where its decoder expects "
                f"{tally.expected:.0f}: the noise is not Gaussian, so trust q_db, not q_soft_db"
            )
