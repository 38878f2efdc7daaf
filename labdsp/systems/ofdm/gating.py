"""The part of a record that can be counted: lit, and all of one circulation."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Mask, Real
from labdsp.dsp import sync
from labdsp.dsp.downconvert import Baseband
from labdsp.records import Capture
from labdsp.systems.ofdm.channel.steadiness import abrupt, channel_steps
from labdsp.systems.ofdm.channel.training import training_places
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync import search
from labdsp.systems.ofdm.sync.bursts import is_dark, with_frames
from labdsp.systems.ofdm.sync.delays import peak_delay
from labdsp.systems.ofdm.sync.timing import MOST_CLOCK_OFFSET, SYNC_LOST, Lock, training_responses
from labdsp.systems.ofdm.wiring import NamedFaultError

_PROBES = 8
_DARK = 0.45
"""An end of the record with less than this share of its highest power is dark."""
_SLIP = 0.15
"""Trainings this many periods of the band's edge out of step belong to different runs."""


def lit_span(capture: Capture, frame: Frame) -> tuple[int, int]:
    """The samples between a dark start and a dark end. A lit record is only probed."""
    size = int(4 * frame.symbol_s * capture.sample_rate_hz)
    if frame.may_burst or capture.length < 2 * _PROBES * size:
        return 0, capture.length

    def power(first: int) -> float:
        part = capture.samples[:, first : first + size][:, ::5].astype(np.float32)
        return float(part.var(axis=1) @ np.square(capture.volts_per_count))

    probes = np.linspace(0, capture.length - size, _PROBES).astype(int).tolist()
    powers = np.array([power(first) for first in probes])
    limit = _DARK * np.sort(powers)[-2]

    def edge(dark: int, lit: int) -> int:
        while abs(lit - dark) > size // 8:
            middle = (dark + lit) // 2
            dark, lit = (middle, lit) if power(middle) < limit else (dark, middle)
        return lit

    first, *_, last = np.flatnonzero(~(powers < limit))
    return (
        edge(probes[first - 1], probes[first]) + size if first else 0,
        edge(probes[last + 1], probes[last]) if last < _PROBES - 1 else capture.length,
    )


@dataclass(frozen=True, eq=False)
class Sighting:
    """One training in a record.

    Attributes:
        start_s: When its frame starts, roughly.
        response: (used, outputs, polarizations), the channel from then.
        follows_dark: Whether it is dark between the frame before and this one.
    """

    start_s: float
    response: Complex
    follows_dark: bool


def sightings(field: Baseband, frame: Frame, lock: Lock, offset_s: float) -> list[Sighting]:
    """Every whole training in a field that begins at `offset_s`, at the lock's carrier."""
    rate_hz = field.sample_rate_hz
    shapes = search.templates(frame, rate_hz, lock.carrier_hz - field.centre_hz)
    spread = round(search.spread_s(frame) * rate_hz)
    metric = sync.training_metric(field.samples, shapes, spread, frame.may_burst)
    metric /= search.usual_level(metric)
    threshold = max(search.thresholds(frame)[0], 1 + 0.45 * (metric.max() - 1))
    apart = int((frame.training_places[-1] + 3) * frame.symbol_s * rate_hz)
    peaks = sync.find_peaks(metric, threshold, apart)
    if not len(peaks):
        return []
    starts_s = np.array([search.peak_centre(metric, peak, spread, 1) for peak in peaks]) / rate_hz
    lock = with_frames(lock, np.arange(len(peaks)), starts_s)
    symbols = lock.symbols(field, frame)
    whole = symbols[training_places(frame, symbols)[0]] // frame.frame_symbols
    if not len(whole):
        return []
    responses, starts_s = training_responses(field, frame, lock), starts_s[whole]
    dark = [True, *(is_dark(field, frame, *pair) for pair in itertools.pairwise(starts_s))]
    return [
        Sighting(offset_s + start_s, responses[..., n], dark[n])
        for n, start_s in enumerate(starts_s)
    ]


def join(parts: Iterable[list[Sighting]], frame: Frame) -> list[Sighting]:
    """The sightings of overlapping stretches, each once."""
    joined: list[Sighting] = []
    for each in itertools.chain.from_iterable(parts):
        if not joined or each.start_s > joined[-1].start_s + frame.symbol_s:
            joined.append(each)
    return joined


@dataclass(frozen=True)
class SteadyPart:
    """The longest run of frames that share a channel.

    Attributes:
        first_s: Its start, generously: the symbols at its ends are judged one by one later.
        stop_s: Its end, likewise.
        has_gaps: Whether the AWG pauses between some of its frames.
        has_rival: Whether the record holds frames of another run.
    """

    first_s: float = -np.inf
    stop_s: float = np.inf
    has_gaps: bool = False
    has_rival: bool = False


def steady_part(found: list[Sighting], frame: Frame) -> SteadyPart:
    """Tell the AWG's pauses from changes of circulation, and choose the longest run."""
    if not found:
        return SteadyPart()
    starts_s = np.array([each.start_s for each in found])
    is_regular, is_break = _links(found, frame)
    if frame.may_burst and not is_regular.any():  # lone bursts, with other traffic between them
        return SteadyPart()
    if len(is_break) > 1 and is_break.all():
        raise NamedFaultError(SYNC_LOST)
    ends = [0, *(np.flatnonzero(is_break) + 1), len(found)]
    first, stop = max(itertools.pairwise(ends), key=lambda run: run[1] - run[0])
    part = SteadyPart(has_gaps=not is_regular[first : stop - 1].all(), has_rival=len(ends) > 2)

    training_s, margin_s = (frame.training_places[-1] + 1) * frame.symbol_s, frame.symbol_s / 2
    first_s = starts_s[first] - frame.duration_s + training_s
    stop_s = starts_s[stop - 1] + frame.duration_s + margin_s
    can_judge = len(frame.pilot_subcarriers) > 0
    if first:
        first_s = max(first_s, starts_s[first - 1] + training_s)
        first_s = min(first_s if can_judge else np.inf, starts_s[first] - margin_s)
    if stop < len(found):
        stop_s = min(stop_s, starts_s[stop])
        stop_s = stop_s if can_judge or stop - first < 2 else starts_s[stop - 1] + margin_s
    if frame.may_burst:
        first_s, stop_s = first_s if first else -np.inf, stop_s if stop < len(found) else np.inf
    return replace(part, first_s=float(first_s), stop_s=float(stop_s))


def _links(found: list[Sighting], frame: Frame) -> tuple[Mask, Mask]:
    """For each frame and the next: whether they are in step, and whether the run breaks."""
    if len(found) < 2:
        return np.zeros(0, bool), np.zeros(0, bool)
    responses = np.stack([each.response for each in found], axis=3)
    before, after = responses[..., :-1], responses[..., 1:].copy()
    apart_s: Real = np.diff([each.start_s for each in found])
    for n in range(len(apart_s)):  # dispersion cancels in the products
        products = after[:, :, None, :, n] * before[:, None, :, :, n].conj()
        late_s, _ = peak_delay(
            products.reshape(len(after), -1), frame.subcarriers, frame.spacing_hz
        )
        turn = np.exp(2j * np.pi * frame.subcarriers * frame.spacing_hz * late_s)
        after[..., n] *= turn[:, None, None]
        apart_s[n] += late_s

    steps_s = np.array(frame.steps or [frame.frame_symbols * frame.symbol_samples])
    steps_s = steps_s / frame.sample_rate_hz
    nominal_s = steps_s[np.abs(apart_s[:, None] - steps_s).argmin(axis=1)]
    stretch, slack_s = apart_s / nominal_s - 1, _SLIP / frame.edge_hz
    clocks = np.sort(stretch[np.abs(stretch) < MOST_CLOCK_OFFSET + slack_s / nominal_s])
    slip_s = (stretch - (clocks[(len(clocks) - 1) // 2] if len(clocks) else 0)) * nominal_s
    is_regular = np.abs(slip_s) < slack_s

    # A scrambler turns further during a pause.
    jumps = abrupt(channel_steps(before, after) / np.maximum(1 + stretch, 1) ** 2)
    after_dark = np.array([each.follows_dark for each in found[1:]])
    is_pause = after_dark | ((slip_s > -4 * slack_s) & (slip_s < 2 * frame.symbol_s))
    is_break = jumps | ~(is_regular | is_pause)
    return is_regular, is_break & ~(after_dark & frame.may_burst)
