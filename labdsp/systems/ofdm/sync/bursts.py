"""Frames that are sought one by one: alone in a quiet record, with gaps, or unbroken."""

from dataclasses import replace

import numpy as np

from labdsp._ranks import median
from labdsp._refusals import TooShortError
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.dsp import sync
from labdsp.dsp.downconvert import Baseband
from labdsp.frontend.lanes import RawLanes
from labdsp.systems.ofdm.channel.training import training_places
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync import search
from labdsp.systems.ofdm.sync.timing import (
    MOST_CLOCK_OFFSET,
    Lock,
    training_delays_s,
    training_responses,
)

_THRESHOLD = 0.6
"""A frame's metric rises at least this far from the usual level to the best frame's."""
_LIT = 0.7


def pad(lanes: RawLanes, frame: Frame) -> tuple[RawLanes, float]:
    """The lanes with silence at both ends, so that a frame may touch them; and its duration."""
    count = int((frame.training_end_s + 3 * frame.symbol_s) * lanes.sample_rate_hz)
    return replace(lanes, padding=count), count / lanes.sample_rate_hz


def find_frames(field: Baseband, frame: Frame, lock: Lock) -> Lock:
    """Time every frame whose training is whole, and measure the clock if they keep the AWG's."""
    starts_s = _rough_starts_s(field, frame, lock)
    for _ in range(2):
        lock = with_frames(lock, np.arange(len(starts_s)), starts_s)
        symbols = lock.symbols(field, frame)
        whole = symbols[training_places(frame, symbols)[0]] // frame.frame_symbols
        if not len(whole):
            raise TooShortError(
                "the record is too short: it cuts through the only frame's training"
            )
        delays_s = training_delays_s(training_responses(field, frame, lock), frame)
        starts_s = starts_s[whole] + delays_s

    # Each distance between frames is one that the transmit file holds, or else a pause.
    seamless = frame.frame_samples
    steps, apart = np.array(frame.steps or [seamless]), np.diff(starts_s) * frame.sample_rate_hz
    nominal = steps[np.abs(apart[:, None] - steps).argmin(axis=1)]
    slack = 0.1 * frame.sample_rate_hz / frame.edge_hz
    is_regular: Mask = np.abs(apart - nominal) < MOST_CLOCK_OFFSET * nominal + 2 * slack
    # The AWG's padding may be only a few samples, and would then pass for a slow clock.
    if len(apart) and is_regular.all() and not frame.has_gaps:
        samples = np.append(0, np.cumsum(nominal))
        sample_s, first_s = np.polyfit(samples, starts_s, 1)
        fitted_s = first_s + sample_s * samples
        if np.abs(fitted_s - starts_s).max() * frame.sample_rate_hz < 2 * slack:
            # A frame's start was measured at its training, which lies a little later.
            centre = frame.training_middle + frame.symbol_samples / 2
            starts_s = fitted_s - centre * (sample_s - 1 / frame.sample_rate_hz)
            lock = replace(lock, sample_rate_hz=float(1 / sample_s), has_clock=True)
    is_joined = is_regular & (nominal == seamless) & (not frame.has_own_gains)
    numbers = np.append(0, np.cumsum(np.where(is_joined, 1, 2)))
    lock = with_frames(lock, numbers, starts_s)
    for n in np.flatnonzero(~is_regular & is_regular.any()):
        if not is_dark(field, frame, starts_s[n], starts_s[n + 1]):
            lock = replace(lock, slip_s=float(abs(apart - nominal)[n] / frame.sample_rate_hz))
    if not frame.steps and not frame.has_own_gains and _is_lit_before(field, frame, lock):
        earlier = (-1, -frame.frame_samples / lock.sample_rate_hz)
        lock = replace(lock, frames=(earlier, *lock.frames))
    return lock


def with_frames(lock: Lock, numbers: Integer, starts_s: Real) -> Lock:
    """The lock for frames of these numbers that start at these times."""
    frames = zip(numbers.tolist(), (starts_s - starts_s[0]).tolist(), strict=True)
    return replace(lock, start_s=float(starts_s[0]), frames=tuple(frames))


def _rough_starts_s(field: Baseband, frame: Frame, lock: Lock) -> Real:
    rate_hz = field.sample_rate_hz
    shapes = search.templates(frame, rate_hz, lock.carrier_hz - field.centre_hz)
    spread_s = max(frame.cyclic_prefix / frame.sample_rate_hz / 2, 2 / frame.edge_hz)
    spread = round(spread_s * rate_hz)
    if (expected := _where_expected(field, frame, lock, shapes, spread)) is not None:
        return expected / rate_hz
    metric = sync.training_metric(field.samples, shapes, spread, apart=True)
    usual = search.usual_level(metric)
    threshold = usual + _THRESHOLD * (metric.max() - usual)
    peaks = sync.find_peaks(metric, threshold, int(0.97 * frame.duration_s * rate_hz))
    return np.array([search.peak_centre(metric, peak, spread, usual) for peak in peaks]) / rate_hz


def _where_expected(
    field: Baseband, frame: Frame, lock: Lock, shapes: Complex, spread: int
) -> Real | None:
    """The starts, in samples, if a short look finds a frame at every step of a steady period."""
    rate_hz, length = field.sample_rate_hz, len(field.samples.T)
    step = (frame.steps or [frame.frame_samples])[0]
    step *= rate_hz / frame.sample_rate_hz
    reach = int(MOST_CLOCK_OFFSET * length + frame.symbol_s * rate_hz) + spread
    width, first = shapes.shape[1] + 2 * reach, lock.start_s * rate_hz % step
    starts = np.arange(first, length - lock.padding_s * rate_hz - shapes.shape[1], step)
    starts = starts[starts > lock.padding_s * rate_hz - spread].astype(int) - reach
    if len(set(frame.steps)) > 1 or len(starts) < 4 or 3 * width > step:
        return None
    places = (starts[:, None] + np.arange(width)).ravel()
    excerpts = np.array([lane.take(places, mode="clip") for lane in field.samples])
    metric = sync.training_metric(excerpts, shapes, spread, apart=True)
    rows = np.resize(metric, (len(starts), width))[:, : 2 * reach - spread]
    usual = float(median(rows))
    if rows.max(axis=1).min() < max(3 * usual, usual + _THRESHOLD * (rows.max() - usual)):
        return None
    return starts + [search.peak_centre(row, int(row.argmax()), spread, usual) for row in rows]


def _is_lit_before(field: Baseband, frame: Frame, lock: Lock) -> bool:
    """Whether the record opens in the middle of a frame that runs into the first one found."""
    lead_s = lock.start_s - lock.padding_s
    if not frame.symbol_s < lead_s < frame.duration_s + frame.symbol_s:
        return False

    data_s = lock.start_s + frame.training_end_s
    lead = _power(field, lock.padding_s, min(lead_s, 4 * frame.symbol_s))
    return lead > _LIT * _power(field, data_s, 4 * frame.symbol_s)


def is_dark(field: Baseband, frame: Frame, start_s: float, next_s: float) -> bool:
    """Whether there is a gap without signal between the frames that start at these times."""
    end_s = start_s + frame.duration_s
    if next_s - end_s < frame.symbol_s:
        return False
    return _power(field, end_s, next_s - end_s) < _LIT * _power(field, start_s, frame.duration_s)


def _power(field: Baseband, start_s: float, duration_s: float) -> float:
    first, stop = (int(s * field.sample_rate_hz) for s in (start_s, start_s + duration_s))
    return float(np.square(np.abs(field.samples[:, max(first, 0) : stop])).mean())
