"""Cutting a record into stretches over which the channel holds still."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Array, Mask
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes
from labdsp.systems.ofdm.budget import noise_shares
from labdsp.systems.ofdm.chain import Synchronised, equalise, synchronise
from labdsp.systems.ofdm.channel.refine import Equalised
from labdsp.systems.ofdm.channel.steadiness import LostSymbolsError
from labdsp.systems.ofdm.channel.training import training_places
from labdsp.systems.ofdm.checks import DriftError
from labdsp.systems.ofdm.plan import NEXT_CIRCULATION, Plan
from labdsp.systems.ofdm.revise import revise
from labdsp.systems.ofdm.sync import tuning
from labdsp.systems.ofdm.sync.acquire import NoFrameError

_PIECE_FRAMES = 32
"""A longer record is cut into pieces, each with its own carrier, clock and channel."""
_BURST_SAMPLES = 1 << 21
"""Where frames are sought one by one, a piece has this many samples, or at least four frames."""
_OVERLAP_SYMBOLS = 8
_REVISIONS = 3
_PAUSE_SYMBOLS = 5
_POOR_SNR = 4.0
_QUIET = 0.7
"""A stretch without frames is a pause if it has less than this share of a frame's power."""


@dataclass(frozen=True, eq=False)
class Piece:
    """A demodulated stretch, whose times count from `start_s` in the record."""

    start_s: float
    record: Synchronised
    equalised: Equalised
    warnings: tuple[str, ...]
    noise_shares: Mapping[str, float]


def pieces(plan: Plan) -> Iterator[Piece]:
    """Demodulate the planned part of the record, in order. There is no payload to look at."""
    length, fewest = plan.stop - plan.first, plan.fewest
    if length < fewest:
        what = "it has" if length == plan.capture.length else "its lit and steady part has"
        raise DecodeError(
            f"the record is too short: {what} {length} samples a lane, and this frame "
            f"needs {fewest} at {plan.capture.sample_rate_hz / 1e9:g} GS/s"
        )
    return _with_pauses(plan) if plan.frame.may_burst else _unbroken(plan)


def _unbroken(plan: Plan) -> Iterator[Piece]:
    """Pieces get shorter wherever the channel drifts in a way that cannot be followed."""
    overlap = plan.samples(_OVERLAP_SYMBOLS * plan.frame.symbol_s)
    longest, start = _PIECE_FRAMES * plan.frame.duration_s * plan.capture.sample_rate_hz, plan.first
    while start < plan.stop:
        remaining = plan.stop - start
        stop = start + round(remaining / np.ceil(remaining / longest))
        try:
            yield from _either_sense(plan, max(plan.first, start - overlap), stop)
            start = stop
        except DriftError:
            longest = (stop - start + 1) / 2
            if longest < 1.5 * plan.fewest or not plan.is_final:
                raise


def _with_pauses(plan: Plan) -> Iterator[Piece]:
    """Pieces overlap by a frame, so that each burst is whole in one of them; some hold none."""
    overlap = plan.samples(plan.frame.duration_s + _OVERLAP_SYMBOLS * plan.frame.symbol_s)
    count = -(-(plan.stop - plan.first) // max(_BURST_SAMPLES, 4 * overlap))
    if count == 1:
        yield from _either_sense(plan, plan.first, plan.stop)
        return
    ends = np.linspace(plan.first, plan.stop, count + 1).astype(int).tolist()
    failures, held, lit = [], None, np.inf
    for start, stop in itertools.pairwise(ends):
        first = max(plan.first, start - overlap)
        samples = plan.capture.cut(first, stop).samples
        power = _peak_power(samples[:, start - first :], overlap)
        try:
            if not power:
                raise NoFrameError("no signal found: every lane is constant")
            for piece in _either_sense(plan, first, stop):
                yield from filter(None, [held])
                held, lit = piece, min(lit, _peak_power(samples, overlap))
        except NoFrameError as failure:
            failures.append((power, failure))
    if held is None:
        raise max(failures, key=lambda each: each[0])[1]
    if missed := sum(power > _QUIET * lit for power, _ in failures):
        note = f"no frame was found in a stretch that is not quiet ({missed} of {count} stretches)"
        held = replace(held, warnings=(*held.warnings, note))
    yield held


def _peak_power(samples: Array, span: int) -> float:
    """The variance of the loudest stretch of about `span` samples."""
    parts = np.array_split(samples[:, ::7], max(1, samples.shape[1] // max(span, 4096)), axis=1)
    return max(float(part.var(axis=1, dtype=np.float32).sum()) for part in parts)


def _either_sense(plan: Plan, first: int, stop: int) -> list[Piece]:
    """Some receivers turn X and Y in opposite senses, which a survey misses at a small offset."""
    lanes = plan.lanes(first, stop)
    try:
        return _demodulate(plan, lanes, first, stop)
    except DecodeError as failure:
        if plan.frame.polarizations == 1 or not plan.is_final:
            raise
        note = "the spectra of X and Y are mirror images of each other, so lane YQ was inverted"
        other = replace(lanes, gains=lanes.gains * [1, 1, 1, -1], warnings=(*lanes.warnings, note))
        try:
            return _demodulate(plan, other, first, stop)
        except DecodeError:
            raise failure from None


def _demodulate(plan: Plan, lanes: RawLanes, first: int, stop: int) -> list[Piece]:
    record = synchronise(lanes, plan.frame, plan.options.length_km, plan.carrier_hz)
    record = replace(record, bins=tuning.useful_bins(plan.frame))
    plan.check_plain(record, lanes)
    start_s = first / lanes.sample_rate_hz - record.lock.padding_s
    is_whole = (first, stop) == (plan.first, plan.stop)
    return [
        Piece(
            start_s,
            part,
            found,
            lanes.warnings + notes,
            noise_shares(lanes, part, found, plan.frame),
        )
        for part, found, notes in _steady_parts(record, plan, is_whole)
    ]


def _steady_parts(
    record: Synchronised, plan: Plan, is_whole: bool, notes: tuple[str, ...] = ()
) -> Iterator[tuple[Synchronised, Equalised, tuple[str, ...]]]:
    """Lost symbols are left out, and bursts are equalised apart if their channels differ."""
    frame, combine = plan.frame, plan.options.sidebands == "combined"
    try:
        equalised = equalise(record, frame, combine)
    except LostSymbolsError as loss:
        kept, more = _what_is_left(loss, record, plan, is_whole)
        yield from _steady_parts(_only(record, kept), plan, is_whole, notes + more)
        return
    except DriftError:
        firsts = record.symbols[training_places(frame, record.symbols)[0]] // frame.frame_symbols
        if not frame.may_burst or len(firsts) < 2 or not plan.is_final:
            raise
        later = record.symbols // frame.frame_symbols >= firsts[len(firsts) // 2]
        for half in (~later, later):
            if not frame.is_training(record.symbols[half]).all():
                yield from _steady_parts(_only(record, half), plan, is_whole, notes)
        return
    for _ in range(_REVISIONS * frame.may_burst):
        record, before = revise(record, equalised, frame), record
        if record is before:
            break
        equalised = equalise(record, frame, combine)
    channel = equalised.channel
    is_poor = channel.signal_power < _POOR_SNR * channel.noise_power
    if is_poor and frame.may_burst and len(record.spectra.power) == 2:
        tuning.check_pairing(record.spectra, frame, record.acquisition.lock, record.errors)
    yield record, equalised, notes


def _what_is_left(
    loss: LostSymbolsError, record: Synchronised, plan: Plan, is_whole: bool
) -> tuple[Mask, tuple[str, ...]]:
    """The symbols to keep, and a warning unless the others were dark or lie beyond a pause."""
    frame, symbols = plan.frame, record.symbols
    kept = frame.whole_words(~loss.lost)
    changes = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2)
    if not loss.is_dark and not frame.may_burst and len(changes):
        first, stop = changes[np.diff(changes).argmax()]
        kept[:first] = kept[stop:] = False
    trained = training_places(frame, symbols[kept]).shape[1]
    is_slight = is_whole and trained == training_places(frame, symbols).shape[1]
    if not (is_slight or plan.is_final) or not trained or frame.is_training(symbols[kept]).all():
        raise loss
    if not loss.is_dark and frame.may_burst and kept.mean() < 0.5:
        raise loss
    # The AWG's padding puts the symbols out of step exactly where a frame ends.
    edges = symbols[np.flatnonzero(np.diff(kept))] + _PAUSE_SYMBOLS
    is_pause = (edges % frame.frame_symbols <= 2 * _PAUSE_SYMBOLS).all()
    return kept, () if loss.is_dark or is_pause else (NEXT_CIRCULATION,)


def _only(record: Synchronised, kept: Mask) -> Synchronised:
    windows = np.compress(kept, record.windows, axis=2)
    return replace(record, symbols=record.symbols[kept], windows=windows)
