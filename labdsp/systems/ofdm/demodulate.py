"""Equalising a synchronised segment in parts that each have one channel, and checking each part."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import UnsteadyError
from labdsp._types import Mask
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes
from labdsp.frontend.power import may_hide_nearer_channel
from labdsp.frontend.residual import Doubt, mirror_doubts
from labdsp.systems.driver import NEXT_CIRCULATION
from labdsp.systems.ofdm.chain import Outcome, Synchronised, try_to_equalise
from labdsp.systems.ofdm.channel.interference import baseline_wander, missing_prefix
from labdsp.systems.ofdm.channel.refine import Equalised
from labdsp.systems.ofdm.channel.steadiness import LOST, Lost
from labdsp.systems.ofdm.channel.training import training_places
from labdsp.systems.ofdm.checks import Unsteady
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.revise import residual_and_mirror, revise
from labdsp.systems.ofdm.sync.delays import PREFIX_SHARE
from labdsp.systems.ofdm.sync.tuning import is_circular

_REVISIONS = 3
_PAUSE_SYMBOLS = 5
_CHECKED_SYMBOLS = 64
_BLIND_SKEW_S = 38e-12
"""The blind estimate of the skew ends at 40 ps."""


@dataclass(frozen=True, eq=False)
class Demodulated:
    """Symbols that share a channel, and what came of leaving others out."""

    record: Synchronised
    equalised: Equalised
    warnings: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()


def steady_parts(record: Synchronised, frame: Frame, combine: bool) -> Iterator[Demodulated]:
    """Lost symbols are left out, and bursts are equalised apart if their channels differ."""
    record, outcome = _revised(record, frame, combine)
    if isinstance(outcome, Equalised) and _may_blame_the_wrong_end(record, outcome, frame):
        lanes, _ = _revised(replace(record, blames_modulator=False), frame, combine)
        other, rival = _revised(replace(lanes, blames_modulator=True), frame, combine)
        if isinstance(rival, Equalised) and rival.channel.noise_power < outcome.channel.noise_power:
            record, outcome = other, rival
    if frame.cells:
        record, outcome = _without_interference(record, outcome, frame, combine)

    if isinstance(outcome, Equalised):
        yield Demodulated(record, outcome)
    elif isinstance(outcome, Lost):
        kept, warnings, doubts = _what_is_left(outcome, record, frame)
        for part in steady_parts(_only(record, kept), frame, combine):
            yield replace(part, warnings=part.warnings + warnings, doubts=part.doubts + doubts)
    else:
        for half in _halves(outcome, record, frame):
            for part in steady_parts(_only(record, half), frame, combine):
                yield replace(part, doubts=(*part.doubts, Doubt(outcome.reason)))


def _revised(record: Synchronised, frame: Frame, combine: bool) -> tuple[Synchronised, Outcome]:
    outcome = try_to_equalise(record, frame, combine)
    for _ in range(_REVISIONS * frame.methods.revises_with_decisions):
        if not isinstance(outcome, Equalised):
            break
        record, before = revise(record, outcome, frame), record
        if record is before:
            break
        outcome = try_to_equalise(record, frame, combine)
    return record, outcome


def _may_blame_the_wrong_end(record: Synchronised, equalised: Equalised, frame: Frame) -> bool:
    """With no carrier offset, the lanes' image falls on the same subcarriers as the modulator's."""
    is_blamed = equalised.modulator is not None and equalised.modulator.matters
    can_revise = frame.methods.revises_with_decisions and not frame.has_one_lane
    return is_blamed and can_revise and abs(record.lock.carrier_hz) < frame.spacing_hz / 2


def _without_interference(
    record: Synchronised, outcome: Outcome, frame: Frame, combine: bool
) -> tuple[Synchronised, Outcome]:
    """Cancel each kind that shows, and equalise again."""
    for estimate in (missing_prefix, baseline_wander):
        if not isinstance(outcome, Equalised) or outcome.motion is not None:
            break
        if (spill := estimate(outcome, frame, record.symbols, record.lock)) is not None:
            cleaned = replace(record, windows=record.windows - spill)
            if isinstance(again := try_to_equalise(cleaned, frame, combine), Equalised):
                record, outcome = cleaned, again
    return record, outcome


def _halves(outcome: Unsteady, record: Synchronised, frame: Frame) -> list[Mask]:
    """The earlier frames and the later ones, where they can be decoded apart."""
    numbers = record.symbols // frame.frame_symbols
    trained = numbers[training_places(frame, record.symbols)[0]]
    if not frame.methods.seeks_each_frame or len(trained) < 2:
        raise UnsteadyError(outcome.reason)
    later = numbers >= trained[len(trained) // 2]
    return [half for half in (~later, later) if not frame.is_training(record.symbols[half]).all()]


def _what_is_left(
    lost: Lost, record: Synchronised, frame: Frame
) -> tuple[Mask, tuple[str, ...], tuple[Doubt, ...]]:
    """The symbols to keep, with a warning unless the others were dark or lie beyond a pause."""
    symbols, in_bursts = record.symbols, frame.methods.seeks_each_frame
    kept = frame.whole_words(~lost.symbols)
    changes = np.flatnonzero(np.diff(kept, prepend=False, append=False)).reshape(-1, 2)
    if not lost.is_dark and not in_bursts and len(changes):
        first, stop = changes[np.diff(changes).argmax()]
        kept[:first] = kept[stop:] = False
    trained = training_places(frame, symbols[kept]).shape[1]
    is_mostly_foreign = not lost.is_dark and in_bursts and kept.mean() < 0.5
    if not trained or frame.is_training(symbols[kept]).all() or is_mostly_foreign:
        raise DecodeError(LOST)
    # The AWG's padding puts the symbols out of step exactly where a frame ends.
    edges = symbols[np.flatnonzero(np.diff(kept))] + _PAUSE_SYMBOLS
    is_pause = (edges % frame.frame_symbols <= 2 * _PAUSE_SYMBOLS).all()
    has_lost_training = trained < training_places(frame, symbols).shape[1]
    warnings = () if lost.is_dark or is_pause else (NEXT_CIRCULATION,)
    return kept, warnings, (Doubt(LOST),) * has_lost_training


def _only(record: Synchronised, kept: Mask) -> Synchronised:
    windows = np.compress(kept, record.windows, axis=2)
    return replace(record, symbols=record.symbols[kept], windows=windows)


def sync_doubts(record: Synchronised, lanes: RawLanes, frame: Frame) -> Iterator[Doubt]:
    """Where the quick estimates are at the ends of their ranges, or may have met a neighbour."""
    lock, delays, spectra = record.lock, record.acquisition.delays, record.spectra
    longest_s = max(abs(record.lane_delay_s), abs(lock.xy_delay_s))
    if lock.slip_s:
        yield Doubt("a frame is out of step with the others")
    if longest_s > PREFIX_SHARE * frame.cyclic_prefix / frame.sample_rate_hz or (
        frame.polarizations == 2 and delays.arms_s is None and not delays.unmixed
    ):
        yield Doubt("the delay between X and Y may be longer than the training can tell")
    known_s = np.diff(np.resize(lanes.delay_s, 4))[::2][: len(lanes.gains)]
    if np.abs(record.errors.skew_s - known_s).max() > _BLIND_SKEW_S:
        yield Doubt("the IQ skew may be longer than the blind estimate can tell")
    density = spectra.power.sum(axis=0)
    if may_hide_nearer_channel(spectra.frequency_hz, density, lock.carrier_hz, frame.edge_hz):
        yield Doubt("another channel may lie nearer to the local oscillator")


def residual_doubts(part: Demodulated, frame: Frame) -> list[Doubt]:
    """Whether what the first decisions leave over holds the record's mirror image."""
    if not is_circular(frame, part.record.lock.carrier_hz):
        return []
    residual, mirror = residual_and_mirror(part.record, part.equalised, frame, _CHECKED_SYMBOLS)
    noise = np.square(np.abs(residual)).mean(dtype=float)
    expected = part.equalised.expected
    assert expected is not None
    signal = np.square(np.abs(expected[frame.subcarriers, :, :_CHECKED_SYMBOLS])).mean(dtype=float)
    return mirror_doubts(residual, mirror, signal / (noise + 1e-12 * signal))
