"""The matched filter that finds a frame's training, at an unknown carrier."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from labdsp._ranks import median
from labdsp._types import Complex, Integer, Real
from labdsp.dsp import ofdm, sync
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM, delay_spread_s
from labdsp.dsp.downconvert import Baseband
from labdsp.dsp.phase import phasor
from labdsp.dsp.wide_fft import fast_size, fft
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.tuning import longest_km

_SEARCH_SUBCARRIERS = 6
"""How far from a guess of the band's centre the carrier is sought, at least."""
_NATS = (16.0, 45.0)
"""How unlikely by chance a match must be to be tried, and to end the search."""
_MOST_DISPERSIONS = 20
_RIVAL = 0.45
"""A match this near to the best may be the right one, if the band's edges speak for it."""
_EDGE_NATS = 3.0
"""What the best match counts for beside the edges."""
_SPECTRUM_SYMBOLS = 40


@dataclass(frozen=True, eq=False)
class Match:
    """The training metric over its median, for one trial of dispersion, carrier and sense.

    `metric[0]` is for a frame that starts at the sample `first` of `field`.
    """

    field: Baseband
    dispersion_s2: float
    templates: Complex
    offset_hz: float
    inverted: bool
    first: int
    spread: int
    metric: Real

    @property
    def time_s(self) -> Real:
        """The times of `metric`."""
        places = self.first + self.spread / 2 + np.arange(len(self.metric))
        return places / self.field.sample_rate_hz


def outwards(reach: int) -> list[int]:
    """0, 1, -1, 2, -2 and so on."""
    return sorted(range(reach, -reach - 1, -1), key=abs)


def spread_s(frame: Frame) -> float:
    """The span of delays that one trial collects. A short one makes scant training stand out."""
    quarter_s = 0.25 / frame.spacing_hz
    if not frame.methods.seeks_each_frame:
        return quarter_s
    fibre_s2 = STANDARD_FIBRE_S2_PER_KM * longest_km(frame, np.inf)
    dispersed_s = delay_spread_s(fibre_s2, frame.edge_hz) / _MOST_DISPERSIONS
    return max(quarter_s / 4, 1 / frame.edge_hz, min(quarter_s, dispersed_s))


@functools.lru_cache(maxsize=2)
def _matched_symbols(frame: Frame) -> tuple[Integer, Integer]:
    """Polarizations and places: both ends of each one's training, which then matches only once."""
    pairs = []
    for p in range(frame.polarizations):
        lit = frame.training_places[frame.known[:, p, frame.training_places].any(axis=0)]
        lit = lit[frame.is_known[:, p, lit].mean(axis=0) > 0.9]
        pairs += [(p, place) for place in np.unique(np.concatenate([lit[:2], lit[-2:]]))]
    polarizations, places = np.transpose(pairs)
    return polarizations, places


def templates(frame: Frame, sample_rate_hz: float, offset_hz: float = 0.0) -> Complex:
    """(templates, samples): a training symbol of one polarization each, and silence around it."""
    polarizations, places = _matched_symbols(frame)
    cells = frame.known[:, polarizations, places]
    firsts, length = frame.first_samples(places), frame.fft_size + frame.cyclic_prefix
    count = int((firsts.max() + length) * sample_rate_hz / frame.sample_rate_hz)
    time_s = np.arange(count) / sample_rate_hz
    within = time_s * frame.sample_rate_hz - firsts[:, None]
    cycles = (within - frame.cyclic_prefix) / frame.fft_size
    values = ofdm.sample_symbols(cells, frame.subcarriers, frame.fft_size, cycles)
    values *= phasor(2 * np.pi * offset_hz * time_s) if offset_hz else 1
    return np.asarray(values * ((within >= 0) & (within < length)), np.complex64)


def polarization_templates(frame: Frame, sample_rate_hz: float) -> Complex:
    """(polarizations, samples): all the `templates` of each polarization together."""
    shapes, (polarizations, _) = templates(frame, sample_rate_hz), _matched_symbols(frame)
    return np.array([shapes[polarizations == p].sum(axis=0) for p in range(frame.polarizations)])


def _shifted(shapes: Complex, offset_hz: float, field: Baseband) -> Complex:
    return shapes * phasor(2 * np.pi * offset_hz / field.sample_rate_hz * np.arange(len(shapes.T)))


def _trials(frame: Frame, blur_hz: float) -> Iterator[tuple[int, bool]]:
    """Carriers in half subcarriers, the nearest first, and whether the spectrum is inverted."""
    reach = max(_SEARCH_SUBCARRIERS, int(3 * blur_hz / frame.spacing_hz))
    senses = (False,) if frame.hermitian or frame.is_real else (False, True)
    return itertools.product(outwards(2 * reach * (not frame.is_real)), senses)


def matches(field: Baseband, frame: Frame, dispersion_s2: float, blur_hz: float) -> Iterator[Match]:
    """Match the training at each carrier around a guess that is good to about `blur_hz`."""
    upright = templates(frame, field.sample_rate_hz)
    spread, length = round(field.sample_rate_hz * spread_s(frame)), upright.shape[1]
    first, stop = length, int(frame.duration_s * field.sample_rate_hz) + 2 * length + 2 * spread
    if frame.methods.seeks_each_frame:  # anywhere that leaves the whole training inside the field
        beyond_s = frame.training_end_s + frame.symbol_s / 2
        first = spread
        stop = len(field.samples.T) - max(0, int(beyond_s * field.sample_rate_hz) - length)
    signal = field.samples[:, first:stop]
    for step, inverted in _trials(frame, blur_hz):
        shapes, offset_hz = upright.conj() if inverted else upright, step * frame.spacing_hz / 2
        metric = sync.training_metric(
            signal, _shifted(shapes, offset_hz, field), spread, frame.methods.seeks_each_frame
        )
        metric /= usual_level(metric)
        yield Match(field, dispersion_s2, shapes, offset_hz, inverted, first, spread, metric)


def usual_level(metric: Real) -> float:
    """The metric's median, where there is any signal or noise."""
    some = metric[::8]
    return max(float(median(some[some >= 1e-2 * some.mean()])), 1e-30)


def thresholds(frame: Frame) -> Real:
    """Away from the training the metric is chi-square, with a term for each delay and template."""
    if not frame.methods.seeks_each_frame:
        return 1 + np.array([9, 15]) / np.sqrt(len(frame.subcarriers))
    delays = len(frame.subcarriers) * frame.spacing_hz * spread_s(frame)
    terms = delays * len(set(_matched_symbols(frame)[1])) * frame.polarizations
    levels = np.full(2, 10.0)
    for _ in range(20):
        levels = 1 + np.log(levels) + np.array(_NATS) / terms / (1 + frame.is_real)
    return levels * [1, _repetition_gain(frame)]


def _repetition_gain(frame: Frame) -> float:
    """By how much the metric of other symbols rises where they repeat as the templates do.

    A prefix and its copy add up in amplitude, and so do the periods of a symbol that is a comb.
    """
    polarizations, places = _matched_symbols(frame)
    combs = len(frame.subcarriers) / np.count_nonzero(frame.known[:, polarizations, places], axis=0)
    size, prefix = frame.fft_size, frame.cyclic_prefix
    return float(combs.mean()) * (size + 3 * prefix) / (size + prefix)


def clearest(found: Iterable[Match], frame: Frame) -> Match | None:
    """The first match that is beyond doubt, or else the best that chance hardly explains."""
    best, (highest, enough) = None, thresholds(frame)
    for match in found:
        if match.metric.max() > highest:
            best, highest = match, match.metric.max()
        if highest > enough:
            break
    return best


@functools.lru_cache(maxsize=2)
def _is_ambiguous(frame: Frame) -> bool:
    """Whether the training resembles itself a few subcarriers away, or its own mirror image."""
    polarizations, places = _matched_symbols(frame)
    cells = np.zeros((len(places), frame.fft_size), np.complex64)
    cells[:, frame.subcarriers] = frame.known[:, polarizations, places].T
    shifts = np.arange(-2 * _SEARCH_SUBCARRIERS, 2 * _SEARCH_SUBCARRIERS + 1)
    bins = np.arange(frame.fft_size) + shifts[:, None]
    others = [cells.take(bins[shifts != 0], axis=1, mode="wrap")]
    others += [] if frame.hermitian else [cells.take(-bins, axis=1, mode="wrap").conj()]
    products = cells[:, None].conj() * np.concatenate(others, axis=1)
    likeness = np.abs(fft(products)).max(axis=(1, 2))
    return bool((likeness > 0.4 * np.square(np.abs(cells)).sum(axis=1)).any())


def best_nearby(match: Match, frame: Frame, blur_hz: float) -> Match:
    """The best carrier and sense for a match that may be only partly right.

    A comb matches at many carriers, and a chirp at every one, each at another time. The prefixes
    then give the fraction of a subcarrier, and the band's edges the whole number.
    """
    field, length = match.field, match.templates.shape[1]
    peak = int(match.metric.argmax())
    first, stop = max(0, peak - length), min(len(match.metric), peak + length)
    near = field.samples[:, match.first + first : match.first + stop + length + match.spread - 2]
    reach = int(_SPECTRUM_SYMBOLS * frame.symbol_s * field.sample_rate_hz)
    stretch = field.samples[:, max(0, peak - reach) : peak + reach]
    size = fast_size(2 * stretch.shape[1])
    power = np.square(np.abs(fft(stretch, size))).sum(axis=0)
    cycles = np.fft.fftfreq(size, frame.spacing_hz / field.sample_rate_hz)
    fraction = np.angle(power @ phasor(2 * np.pi * cycles)) / (2 * np.pi)
    bins = np.rint(cycles - fraction).astype(int) % (4 * frame.fft_size)
    level = np.log(np.bincount(bins, power, 4 * frame.fft_size) + 1e-4 * power.sum() / len(bins))

    upright, trials = templates(frame, field.sample_rate_hz), []
    nearest = [(step, match.inverted) for step in outwards(2)]
    for step, inverted in _trials(frame, blur_hz) if _is_ambiguous(frame) else nearest:
        step += 2 * round(match.offset_hz / frame.spacing_hz / 2)
        shapes = upright.conj() if inverted else upright
        offset_hz = (fraction + step / 2) * frame.spacing_hz
        metric = sync.training_metric(near, _shifted(shapes, offset_hz, field), match.spread, True)
        filled = level[(-1 if inverted else 1) * frame.subcarriers + step // 2].sum()
        changes = {"templates": shapes, "offset_hz": offset_hz, "inverted": inverted}
        trials.append((metric.max(), filled - 2 * _EDGE_NATS * (step % 2), changes, metric))
    highest = max(trial[0] for trial in trials)
    rivals = [trial for trial in trials if trial[0] > _RIVAL * highest]
    *_, changes, metric = max(
        rivals, key=lambda trial: (trial[1] + _EDGE_NATS * trial[0] / highest, trial[0])
    )
    # Only the chosen peak is left, on the scale of the first match.
    whole = np.minimum(match.metric, 1)
    whole[first : first + len(metric)] = metric * (match.metric.max() / metric.max())
    return replace(match, **changes, metric=whole)


def peak_centre(metric: Real, peak: int, spread: int, floor: float) -> float:
    """The metric's top is flat while its window holds the whole match, so take its centre."""
    first = max(0, peak - spread)
    top = np.maximum(metric[first : first + 2 * spread] - (floor + metric[peak]) / 2, 0)
    return float(first + np.average(np.arange(len(top)), weights=top) + (spread - 1) / 2)


def locate(match: Match, frame: Frame) -> tuple[float, float]:
    """The frame's start (s) to a few samples, and the offset (Hz) to a fifth of a subcarrier."""
    field, spread, length = match.field, match.spread, match.templates.shape[1]
    start = match.first + peak_centre(match.metric, int(match.metric.argmax()), spread, 1)
    near = field.samples[:, int(start) - spread : int(start) + length + spread]
    shapes, steps = match.templates, [0.0] if frame.methods.seeks_each_frame else [-0.4, 0, 0.4]
    if not frame.cyclic_prefix and not frame.is_real:
        # No prefix will refine the carrier, so the whole training is matched in phase.
        shapes = polarization_templates(frame, field.sample_rate_hz)
        shapes = shapes.conj() if match.inverted else shapes
        steps = np.linspace(-0.5, 0.5, 32 + 8 * len(frame.training_places)).tolist()
    offset_hz = max(
        match.offset_hz + np.array(steps) * frame.spacing_hz,
        key=lambda hz: sync.training_metric(near, _shifted(shapes, hz, field), spread).max(),
    )
    return start / field.sample_rate_hz, float(offset_hz)
