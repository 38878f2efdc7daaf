"""Cutting a record into stretches over which the channel holds still."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Array
from labdsp.errors import DecodeError
from labdsp.records import Capture
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.lanes import RawLanes, select_lanes
from labdsp.systems.ofdm import front_end
from labdsp.systems.ofdm.acquire import NoFrameError
from labdsp.systems.ofdm.chain import Equalised, Synchronised, equalise, revise, synchronise
from labdsp.systems.ofdm.checks import DriftError
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.training import training_places

_PIECE_FRAMES = 32
"""A longer record is cut into pieces, each with its own carrier, clock and channel."""
_BURST_SAMPLES = 1 << 21
"""Where frames are sought one by one, a piece has this many samples, or at least four frames."""
_FEWEST_FRAMES = 2.2
_OVERLAP_SYMBOLS = 8
_REVISIONS = 3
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


def pieces(
    capture: Capture, names: tuple[str, ...], frame: Frame, options: ReceiverOptions
) -> Iterator[Piece]:
    """Demodulate these lanes of the record, in order. There is no payload to look at."""
    front_end.check_rate(capture.sample_rate_hz, frame)
    if frame.may_burst:
        fewest_s = (frame.training_places[-1] + 2) * frame.symbol_s
    else:
        fewest_s = _FEWEST_FRAMES * frame.duration_s + 4 * frame.symbol_s
    fewest = int(fewest_s * capture.sample_rate_hz)
    if capture.length < fewest:
        raise DecodeError(
            f"the record is too short: it has {capture.length} samples a lane, and this frame "
            f"needs {fewest} at {capture.sample_rate_hz / 1e9:g} GS/s"
        )
    if frame.may_burst:
        return _with_pauses(capture, names, frame, options)
    return _unbroken(capture, names, frame, options, fewest)


def _unbroken(
    capture: Capture, names: tuple[str, ...], frame: Frame, options: ReceiverOptions, fewest: int
) -> Iterator[Piece]:
    """Pieces get shorter wherever the channel drifts."""
    overlap = int(_OVERLAP_SYMBOLS * frame.symbol_s * capture.sample_rate_hz)
    longest, start = _PIECE_FRAMES * frame.duration_s * capture.sample_rate_hz, 0
    while start < capture.length:
        remaining = capture.length - start
        stop = start + round(remaining / np.ceil(remaining / longest))
        first = max(0, start - overlap)
        lanes = select_lanes(capture.cut(first, stop), names, options.skew_ps)
        try:
            yield from _either_sense(lanes, frame, options, first / capture.sample_rate_hz)
            start = stop
        except DriftError:
            longest = (stop - start + 1) / 2
            if longest < 1.5 * fewest:
                raise


def _with_pauses(
    capture: Capture, names: tuple[str, ...], frame: Frame, options: ReceiverOptions
) -> Iterator[Piece]:
    """Pieces overlap by a frame, so that each burst is whole in one of them; some hold none."""
    overlap = int((frame.duration_s + _OVERLAP_SYMBOLS * frame.symbol_s) * capture.sample_rate_hz)
    count = -(-capture.length // max(_BURST_SAMPLES, 4 * overlap))
    ends = np.linspace(0, capture.length, count + 1).astype(int).tolist()
    failures, held, lit = [], None, np.inf
    for start, stop in itertools.pairwise(ends):
        first = max(0, start - overlap)
        part = capture.cut(first, stop)
        power = _peak_power(part.samples[:, start - first :], overlap)
        try:
            if count > 1 and not power:
                raise NoFrameError("no signal found: every lane is constant")
            lanes = select_lanes(part, names, options.skew_ps)
            for piece in _either_sense(lanes, frame, options, first / capture.sample_rate_hz):
                yield from filter(None, [held])
                held, lit = piece, min(lit, _peak_power(part.samples, overlap))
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


def _either_sense(
    lanes: RawLanes, frame: Frame, options: ReceiverOptions, start_s: float
) -> list[Piece]:
    """Some receivers turn X and Y in opposite senses, so a failure is tried that way too."""
    try:
        return _demodulate(lanes, frame, options, start_s)
    except DecodeError as failure:
        if frame.polarizations == 1:
            raise
        note = "the spectra of X and Y are mirror images of each other, so lane YQ was inverted"
        other = replace(lanes, gains=lanes.gains * [1, 1, 1, -1], warnings=(*lanes.warnings, note))
        try:
            return _demodulate(other, frame, options, start_s)
        except DecodeError:
            raise failure from None


def _demodulate(
    lanes: RawLanes, frame: Frame, options: ReceiverOptions, start_s: float
) -> list[Piece]:
    record = synchronise(lanes, frame, options.length_km)
    parts = _steady_parts(record, frame, options.sidebands == "combined")
    return [Piece(start_s - record.lock.padding_s, *part, lanes.warnings) for part in parts]


def _steady_parts(
    record: Synchronised, frame: Frame, combine: bool
) -> Iterator[tuple[Synchronised, Equalised]]:
    """Frames that were sought one by one can be equalised apart where the channel drifts."""
    try:
        equalised = equalise(record, frame, combine)
    except DriftError:
        firsts = record.symbols[training_places(frame, record.symbols)[0]] // frame.frame_symbols
        if not frame.may_burst or len(firsts) < 2:
            raise
        later = record.symbols // frame.frame_symbols >= firsts[len(firsts) // 2]
        for half in (~later, later):
            if not frame.is_training(record.symbols[half]).all():
                windows = np.compress(half, record.windows, axis=2)
                part = replace(record, symbols=record.symbols[half], windows=windows)
                yield from _steady_parts(part, frame, combine)
        return
    for _ in range(_REVISIONS * frame.may_burst):
        record, before = revise(record, equalised, frame), record
        if record is before:
            break
        equalised = equalise(record, frame, combine)
    channel = equalised.channel
    is_poor = channel.signal_power < _POOR_SNR * channel.noise_power
    if is_poor and frame.may_burst and len(record.spectra.power) == 2:
        front_end.check_pairing(record.spectra, frame, record.acquisition.lock, record.errors)
    yield record, equalised
