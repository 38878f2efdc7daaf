"""Finding the first frame when carrier, dispersion and start are all unknown."""

import dataclasses
import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import NoSignalError
from labdsp._types import Real
from labdsp.dsp import dispersion, ofdm, sync
from labdsp.dsp.block_spectra import BlockSpectra
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM
from labdsp.dsp.downconvert import Baseband, downconvert
from labdsp.dsp.iq import LaneErrors
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.delays import Delays, pair_response, relative_delays, worth_removing
from labdsp.systems.ofdm.sync.search import (
    Match,
    best_nearby,
    clearest,
    locate,
    matches,
    outwards,
    spread_s,
)
from labdsp.systems.ofdm.sync.timing import (
    Lock,
    fit_response,
    training_delays_s,
    training_responses,
)
from labdsp.systems.ofdm.sync.tuning import MAX_CFO_HZ, band_hz, check_lanes, longest_km

_FRAMES = 3
"""How many frames the first estimates use."""
_GUESSES = 3


@dataclass(frozen=True, eq=False)
class Acquisition:
    """The first estimates.

    Attributes:
        lock: Good to a fraction of a sample, with the AWG's clock still taken as nominal.
        inverted: Whether the record must be conjugated; `lock` describes it after that. A
            Hermitian signal is its own conjugate, so there inversion only flips the dispersion.
        time_s: (points,), the times of `metric`.
        metric: The training metric over its median, across the first frame.
        delays: How late Y is. The lanes' delay is still in the record.
    """

    lock: Lock
    inverted: bool
    time_s: Real
    metric: Real
    delays: Delays = dataclasses.field(default_factory=Delays)


def _guess_carriers(spectra: BlockSpectra, frame: Frame) -> Real:
    """Carrier offsets that the edges of the spectrum suggest, the likeliest first."""
    if frame.is_real:
        return np.zeros(1)
    middle_hz, half_hz = band_hz(frame)
    reach_hz = MAX_CFO_HZ + abs(frame.carrier_hz)
    power, limit_hz = spectra.power.sum(axis=0), reach_hz + abs(middle_hz)
    centres = sync.band_centres(power, spectra.frequency_hz, half_hz, limit_hz)
    centres = (centres[centres > 0] if frame.has_one_lane else centres)[:_GUESSES]
    # An inverted spectrum has its middle on the other side of the carrier.
    guesses = (centres[:, None] + ([-middle_hz, middle_hz] if middle_hz else [0])).ravel()
    guesses = guesses[np.abs(guesses) <= reach_hz]
    # A photodiode leaves a digital carrier where it was, and a mixer or a laser moves it.
    return np.insert(guesses, 0 if frame.has_one_lane else len(guesses), frame.carrier_hz)


def acquire(
    spectra: BlockSpectra,
    frame: Frame,
    errors: LaneErrors,
    length_km: float | None = None,
    carrier_hz: float | None = None,
    likely_km: float = 0.0,
) -> Acquisition:
    """Search for the training, then measure the carrier, the dispersion and the frame's start.

    A given `length_km` fixes how much dispersion is removed. Its sign still comes from the
    record, because that depends on how the bench's Q lanes are wired. A given `carrier_hz` is
    where the search for the carrier starts.

    Args:
        spectra: The record, from `transform`.
        frame: The frame that was sent, from `frame_and_payload`.
        errors: The lane errors that are known so far.
        length_km: The length of standard fibre to undo. By default it is estimated.
        carrier_hz: The expected CFO, where one is known.
        likely_km: The length that is tried first, where none is given.

    Returns:
        The first estimates. Their `lock` has `carrier_hz`, `dispersion_s2` and `start_s`. If they
        say `inverted`, go on with `spectra.conjugated()`.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> round(float(stages.acquire(x.spectra, x.frame, x.errors).lock.carrier_hz) / 1e6)
        400
    """
    skipped_s, reach_km = 0.0, longest_km(frame, spectra.length / spectra.sample_rate_hz)
    if frame.methods.seeks_each_frame:
        spectra, skipped_s = spectra.loudest(frame.duration_s, 1.2 * frame.duration_s)
    guesses_hz = _guess_carriers(spectra, frame)
    if carrier_hz is not None:
        guesses_hz = np.append(carrier_hz, guesses_hz)
    if not frame.has_one_lane:
        check_lanes(spectra, frame, guesses_hz[0])
    best = find_training(spectra, frame, errors, guesses_hz, reach_km, length_km or likely_km)
    if best is None:
        raise NoSignalError(_why_not_found(spectra, frame, guesses_hz[0]))

    lock, field = _first_lock(best, frame), best.field
    if best.inverted:
        spectra, errors, field = spectra.conjugated(), errors.conjugated(), field.conjugated()
    # The first round measures through the dispersion, the second with nearly all of it removed.
    lock, _ = _measure_response(field, frame, lock, reach_km, 1)
    field = _first_frames(spectra, frame, errors, lock.carrier_hz, lock.dispersion_s2)
    lock, delays = _measure_response(field, frame, lock, reach_km, _FRAMES)
    if frame.cyclic_prefix and not frame.is_real:
        lock = replace(lock, carrier_hz=_fine_carrier(field, frame, lock))
    if length_km is not None and not frame.has_one_lane:
        given_s2 = math.copysign(length_km * STANDARD_FIBRE_S2_PER_KM, lock.dispersion_s2)
        lock = replace(lock, dispersion_s2=given_s2, left_s2=lock.dispersion_s2 - given_s2)
    lock = replace(lock, start_s=lock.start_s + skipped_s)
    return Acquisition(lock, best.inverted, skipped_s + best.time_s, best.metric, delays)


def find_training(
    spectra: BlockSpectra,
    frame: Frame,
    errors: LaneErrors,
    guesses_hz: Real,
    reach_km: float,
    length_km: float | None,
) -> Match | None:
    """The clearest match around these carriers, through up to `reach_km` of fibre."""
    trials = itertools.product(guesses_hz, _dispersions(frame, reach_km, length_km))
    fields = ((_first_frames(spectra, frame, errors, hz, s2), s2) for hz, s2 in trials)
    blur_hz = spectra.spacing_hz
    best = clearest((m for field, s2 in fields for m in matches(field, frame, s2, blur_hz)), frame)
    if best is None:
        return None
    if frame.methods.seeks_each_frame and not frame.is_real:
        carrier_hz = best.field.centre_hz + best.offset_hz
        field = _first_frames(spectra, frame, errors, carrier_hz, best.dispersion_s2)
        best = replace(best, field=field, offset_hz=carrier_hz - field.centre_hz)
        best = best_nearby(best, frame, blur_hz)
    return best


def _first_lock(match: Match, frame: Frame) -> Lock:
    start_s, offset_hz = locate(match, frame)
    sign = -1 if match.inverted else 1
    return Lock(
        carrier_hz=sign * float(match.field.centre_hz + offset_hz),
        dispersion_s2=sign * match.dispersion_s2,
        start_s=start_s,
        sample_rate_hz=frame.sample_rate_hz,
        frames=((0, 0.0),) * frame.methods.seeks_each_frame,
    )


def _measure_response(
    field: Baseband, frame: Frame, lock: Lock, reach_km: float, frames: int
) -> tuple[Lock, Delays]:
    """One training gives the start, since a clock offset would smear the delay over several."""
    responses = training_responses(field, frame, replace(lock, xy_delay_s=0.0), frames)
    delays, responses = relative_delays(responses, frame), responses[..., :1]
    lock = replace(lock, xy_delay_s=worth_removing(delays.arms_s, frame))
    if lock.xy_delay_s:
        responses = responses * pair_response(-lock.xy_delay_s, frame)[:, None, :, None]
    if lanes_s := worth_removing(delays.lanes_s, frame):
        responses = responses * pair_response(-lanes_s, frame)[:, :, None, None]
    delay_s, left_s2 = fit_response(responses, frame)
    found_km = (lock.dispersion_s2 + left_s2) / STANDARD_FIBRE_S2_PER_KM
    if frame.methods.seeks_each_frame and abs(found_km) >= 1.5 * reach_km:
        # No fibre does that, so it is the response of a filter or of echoes.
        delay_s, left_s2 = float(training_delays_s(responses, frame)[0]), 0.0
    start_s, dispersion_s2 = lock.start_s + delay_s, lock.dispersion_s2 + left_s2
    return replace(lock, start_s=start_s, dispersion_s2=dispersion_s2), delays


def _first_frames(
    spectra: BlockSpectra, frame: Frame, errors: LaneErrors, carrier_hz: float, dispersion_s2: float
) -> Baseband:
    duration_s = np.inf if frame.methods.seeks_each_frame else _FRAMES * frame.duration_s
    band = (carrier_hz, frame.edge_hz, dispersion_s2)
    return downconvert(spectra, errors, *band, duration_s, notch_tones=True)


def _dispersions(frame: Frame, reach_km: float, length_km: float | None) -> list[float]:
    """Trial dispersions, so close that the nearest leaves no more spread than a trial collects."""
    step_km = 2 * spread_s(frame)
    step_km /= dispersion.delay_spread_s(STANDARD_FIBRE_S2_PER_KM, 2 * frame.edge_hz)
    trials_km = [step_km * n for n in outwards(round(reach_km / step_km))]
    if length_km and not frame.has_one_lane and abs(length_km) > step_km / 2:
        trials_km = [length_km, -length_km, *trials_km]
    return [STANDARD_FIBRE_S2_PER_KM * trial for trial in trials_km]


def _fine_carrier(field: Baseband, frame: Frame, lock: Lock) -> float:
    """The carrier to a small fraction of a subcarrier, from each prefix and its copy."""
    starts_s = lock.starts_s(frame, lock.symbols(field, frame))
    starts_s = starts_s[starts_s > frame.symbol_s * frame.methods.seeks_each_frame]
    lag_s, size = 1 / frame.spacing_hz, frame.cyclic_prefix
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
            "and that the carrier offset leaves the band within the scope's"
        )
    return (
        "no signal found: the record looks like noise only, with no training and no band "
        f"{2e-9 * frame.edge_hz:.3g} GHz wide. Check the light and its OSNR, the AWG, the trigger "
        "delay, the transmit file, and that the carrier offset leaves the band within the scope's"
    )
