"""Finding the first frame when carrier, dispersion and start are all unknown."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Real
from labdsp.dsp import dispersion, ofdm, sync
from labdsp.dsp.block_spectra import BlockSpectra
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM
from labdsp.dsp.downconvert import Baseband, downconvert
from labdsp.dsp.iq import LaneErrors
from labdsp.errors import DecodeError
from labdsp.systems.pt_ofdm.frame import Frame
from labdsp.systems.pt_ofdm.front_end import MAX_CFO_HZ, MAX_LENGTH_KM, check_lanes
from labdsp.systems.pt_ofdm.timing import Lock, fit_response, training_responses

_FRAMES = 3
"""How many frames the first estimates use."""
_GUESSES = 3
_TEMPLATE_OVERSAMPLING = 16
_SEARCH_SUBCARRIERS = 6
"""How far from a guess of the band's centre the carrier is sought."""


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The first estimates.

    Attributes:
        lock: Good to a fraction of a sample, with the AWG's clock still taken as nominal.
        inverted: Whether the record must be conjugated; `lock` describes it after that. A
            Hermitian signal is its own conjugate, so there inversion only flips the dispersion.
        time_s: (points,), the times of `metric`.
        metric: The training metric over its median, across the first frame.
    """

    lock: Lock
    inverted: bool
    time_s: Real
    metric: Real


def _guess_carriers(spectra: BlockSpectra, frame: Frame) -> Real:
    """Carrier offsets that the edges of the spectrum suggest, the likeliest first."""
    middle_hz = (frame.subcarriers[-1] + frame.subcarriers[0]) / 2 * frame.spacing_hz
    half_hz = (np.ptp(frame.subcarriers) + 1) / 2 * frame.spacing_hz
    power, limit_hz = spectra.power.sum(axis=0), MAX_CFO_HZ + abs(middle_hz)
    centres = sync.band_centres(power, spectra.frequency_hz, half_hz, limit_hz)[:_GUESSES]
    # An inverted spectrum has its middle on the other side of the carrier.
    guesses = (centres[:, None] + ([-middle_hz, middle_hz] if middle_hz else [0])).ravel()
    return np.append(guesses[np.abs(guesses) <= MAX_CFO_HZ], 0.0)


def acquire(
    spectra: BlockSpectra, frame: Frame, errors: LaneErrors, length_km: float | None = None
) -> Acquisition:
    """Search for the training, then measure the carrier, the dispersion and the frame's start.

    A given `length_km` fixes how much dispersion is removed. Its sign still comes from the
    record, because that depends on how the bench's Q lanes are wired.
    """
    guesses_hz = _guess_carriers(spectra, frame)
    check_lanes(spectra, frame, guesses_hz[0])
    trials = itertools.product(guesses_hz, _dispersions(frame, length_km))
    matches = (
        match
        for guess_hz, trial_s2 in trials
        for match in _matches(
            _first_frames(spectra, frame, errors, guess_hz, trial_s2), frame, trial_s2
        )
    )
    best = _clearest(matches, frame)
    if best is None:
        raise DecodeError(_why_not_found(spectra, frame, guesses_hz[0]))

    found = _locate(best, frame)
    lock, field = found.lock, best.field
    if found.inverted:
        spectra, errors, field = spectra.conjugated(), errors.conjugated(), field.conjugated()
    # The first round measures through the dispersion, the second with nearly all of it removed.
    lock = _measure_response(field, frame, lock)
    field = _first_frames(spectra, frame, errors, lock.carrier_hz, lock.dispersion_s2)
    lock = _measure_response(field, frame, lock)
    lock = replace(lock, carrier_hz=_fine_carrier(field, frame, lock))
    if length_km is not None:
        given_s2 = math.copysign(length_km * STANDARD_FIBRE_S2_PER_KM, lock.dispersion_s2)
        lock = replace(lock, dispersion_s2=given_s2, left_s2=lock.dispersion_s2 - given_s2)
    return replace(found, lock=lock)


def _measure_response(field: Baseband, frame: Frame, lock: Lock) -> Lock:
    """One training pair serves, since a clock offset would smear the delay over several."""
    delay_s, left_s2 = fit_response(training_responses(field, frame, lock, pairs=1), frame)
    return replace(lock, start_s=lock.start_s + delay_s, dispersion_s2=lock.dispersion_s2 + left_s2)


def _first_frames(
    spectra: BlockSpectra, frame: Frame, errors: LaneErrors, carrier_hz: float, dispersion_s2: float
) -> Baseband:
    duration_s = _FRAMES * frame.duration_s
    tuning = (carrier_hz, frame.edge_hz, dispersion_s2)
    return downconvert(spectra, errors, *tuning, duration_s, notch_tones=True)


def _dispersions(frame: Frame, length_km: float | None) -> list[float]:
    """Trial dispersions, so close that the nearest leaves a quarter of a symbol of spread."""
    step_km = 0.5 / frame.spacing_hz
    step_km /= dispersion.delay_spread_s(STANDARD_FIBRE_S2_PER_KM, 2 * frame.edge_hz)
    trials_km = [step_km * n for n in _outwards(round(MAX_LENGTH_KM / step_km))]
    if length_km and abs(length_km) > step_km / 2:
        trials_km = [length_km, -length_km, *trials_km]
    return [STANDARD_FIBRE_S2_PER_KM * trial for trial in trials_km]


def _outwards(reach: int) -> list[int]:
    """0, 1, -1, 2, -2 and so on."""
    return sorted(range(reach, -reach - 1, -1), key=abs)


def _templates(frame: Frame, sample_rate_hz: float) -> Complex:
    """(2, samples): the first training symbol, then the second, each with silence for the other."""
    spectrum = np.zeros((2, _TEMPLATE_OVERSAMPLING * frame.settings.fft_size), np.complex64)
    spectrum[:, frame.subcarriers] = frame.training[:, :2].T
    fine = np.fft.ifft(spectrum)
    time_s = np.arange(int(2 * frame.symbol_s * sample_rate_hz)) / sample_rate_hz
    symbol, within_s = np.divmod(time_s, frame.symbol_s)
    cycles = within_s * frame.spacing_hz - frame.settings.cyclic_prefix / frame.settings.fft_size
    values = fine.take(np.rint(cycles * fine.shape[1]).astype(int), axis=1, mode="wrap")
    return np.asarray(values * (symbol == [[0], [1]]), np.complex64)


@dataclass(frozen=True, eq=False)
class _Match:
    """The training metric over one frame, for one trial of dispersion, carrier and sense."""

    field: Baseband
    dispersion_s2: float
    templates: Complex
    offset_hz: float
    inverted: bool
    metric: Real


def _spread(field: Baseband, frame: Frame) -> int:
    return round(field.sample_rate_hz / frame.spacing_hz / 4)


def _shifted(templates: Complex, offset_hz: float, field: Baseband) -> Complex:
    turn = 2j * np.pi * offset_hz / field.sample_rate_hz
    return np.asarray(templates * np.exp(turn * np.arange(templates.shape[1])))


def _matches(field: Baseband, frame: Frame, dispersion_s2: float) -> Iterator[_Match]:
    """Match the training at carriers half a subcarrier apart, the nearest first."""
    upright, spread = _templates(frame, field.sample_rate_hz), _spread(field, frame)
    length, span = upright.shape[1], int(frame.duration_s * field.sample_rate_hz)
    signal = field.samples[:, length : span + 2 * length + 2 * spread]
    senses = (False, True) if frame.settings.iq else (False,)
    for step, inverted in itertools.product(_outwards(2 * _SEARCH_SUBCARRIERS), senses):
        templates, offset_hz = upright.conj() if inverted else upright, step * frame.spacing_hz / 2
        metric = sync.training_metric(signal, _shifted(templates, offset_hz, field), spread)
        metric /= max(float(np.median(metric[::8])), 1e-30)
        yield _Match(field, dispersion_s2, templates, offset_hz, inverted, metric)


def _clearest(matches: Iterable[_Match], frame: Frame) -> _Match | None:
    """The first match that is beyond doubt, or else the best that chance hardly explains."""
    # Away from the training the metric is chi-square, with about one term a used subcarrier.
    deviation = 1 / np.sqrt(len(frame.subcarriers))
    best, highest = None, 1 + 9 * deviation
    for match in matches:
        if match.metric.max() > highest:
            best, highest = match, match.metric.max()
        if highest > 1 + 15 * deviation:
            break
    return best


def _locate(match: _Match, frame: Frame) -> Acquisition:
    """The frame's start to a few samples, and the carrier to a fifth of a subcarrier."""
    field, metric = match.field, match.metric
    length, spread = match.templates.shape[1], _spread(field, frame)
    # The metric's top is flat while its window holds the whole match, so take its centre.
    first = max(0, int(metric.argmax()) - spread)
    top = np.maximum(metric[first : first + 2 * spread] - (1 + metric.max()) / 2, 0)
    start = length + first + np.average(np.arange(len(top)), weights=top) + (spread - 1) / 2
    near = field.samples[:, int(start) - spread : int(start) + length + spread]
    offset_hz = max(
        match.offset_hz + np.array([-0.4, 0, 0.4]) * frame.spacing_hz,
        key=lambda hz: sync.training_metric(
            near, _shifted(match.templates, hz, field), spread
        ).max(),
    )
    sign = -1 if match.inverted else 1
    lock = Lock(
        carrier_hz=sign * float(field.centre_hz + offset_hz),
        dispersion_s2=sign * match.dispersion_s2,
        start_s=float(start / field.sample_rate_hz),
        sample_rate_hz=frame.settings.sample_rate_hz,
    )
    time_s = (length + spread / 2 + np.arange(len(metric))) / field.sample_rate_hz
    return Acquisition(lock, match.inverted, time_s, metric)


def _fine_carrier(field: Baseband, frame: Frame, lock: Lock) -> float:
    """The carrier to a small fraction of a subcarrier, from each prefix and its copy."""
    starts_s = lock.start_s + lock.symbols(field, frame) * lock.symbol_s(frame)
    lag_s, size = 1 / frame.spacing_hz, frame.settings.cyclic_prefix
    prefix, copy = (
        ofdm.cut_windows(field, starts_s + delay_s, lock.sample_rate_hz, size, lock.carrier_hz)
        for delay_s in (0.0, lag_s)
    )
    return lock.carrier_hz + sync.repetition_offset(prefix, copy, lag_s)


def _why_not_found(spectra: BlockSpectra, frame: Frame, carrier_hz: float) -> str:
    distance = np.abs(spectra.frequency_hz - carrier_hz) / frame.edge_hz
    power = spectra.power.sum(axis=0)
    inside, beside = power[distance < 0.9], power[np.abs(distance - 1.1) < 0.05]
    if len(beside) and np.median(inside) > 1.5 * np.median(beside):
        return (
            "no frame sync: the record holds a signal, but not this transmit file's training. "
            "Check that it is the right transmit file, the AWG's and the scope's sample rates, "
            f"and that the carrier offset is within ±{MAX_CFO_HZ / 1e9:g} GHz"
        )
    return (
        "no signal found: the record looks like noise only, with no training and no band "
        f"{2e-9 * frame.edge_hz:.3g} GHz wide. Check the light and its OSNR, the AWG, the trigger "
        f"delay, the transmit file, and that the carrier is within ±{MAX_CFO_HZ / 1e9:g} GHz"
    )
