"""From raw lanes to spectra, and what the lanes' own faults are."""

from collections.abc import Callable

import numpy as np

from labdsp._refusals import UnusableError
from labdsp._types import Complex, Mask, Real
from labdsp.dsp import iq
from labdsp.dsp.block_spectra import BlockSpectra, block_spectra
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM, delay_spread_s
from labdsp.dsp.downconvert import FLAT, SKIRT, Baseband, downconvert
from labdsp.dsp.iq import LaneErrors
from labdsp.dsp.smoothing import local_mean
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes
from labdsp.frontend.wiring import DARK_RATIO, dark_lanes_error
from labdsp.records import COHERENT_LANES
from labdsp.systems.ofdm.channel.training import align_phases
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.timing import MOST_CLOCK_OFFSET, Lock, track_clock, training_responses

MAX_CFO_HZ = 3.5e9
"""The carrier is sought further out only if it is not found within this offset."""
MAX_LENGTH_KM = 3200.0

_TURNING_CFO_HZ = 15e6
"""Above this offset even a real signal is circular over a record, and its spectrum asymmetric."""
_WORST_PHASE_RAD = np.radians(35)
_REFINEMENTS = 4
_BLIND_SAMPLES = 20_000
"""With fewer independent samples, a blind estimate of the lanes adds more error than it removes."""
_OPTICAL_NOISE = 0.01
"""Noise weaker than this share of the signal may be the scope's, or the signal's own sidelobes."""


def check_rate(sample_rate_hz: float, frame: Frame) -> None:
    """Refuse a rate that cannot hold the band, such as one given in GS/s."""
    if sample_rate_hz < 2 * frame.edge_hz * (1 - 1e-9):
        raise UnusableError(
            f"the scope's rate of {sample_rate_hz:.4g} S/s is too low for a signal "
            f"{2 * frame.edge_hz:.4g} Hz wide: check the capture's sample_rate_hz"
        )


def longest_km(frame: Frame, duration_s: float) -> float:
    """How much fibre to allow for: none on a real lane, or where it would not show."""
    if not frame.methods.seeks_each_frame:
        return MAX_LENGTH_KM
    spread_s = delay_spread_s(STANDARD_FIBRE_S2_PER_KM, SKIRT * frame.edge_hz)
    if frame.has_one_lane or spread_s * MAX_LENGTH_KM * frame.edge_hz < 0.1:
        return 0.0
    return min(MAX_LENGTH_KM, duration_s / 16 / spread_s)


def band_hz(frame: Frame) -> tuple[float, float]:
    """The middle of the band, from the carrier, and half its width."""
    first, last = frame.subcarriers[[0, -1]] * frame.spacing_hz
    return float(first + last) / 2, float(last - first + frame.spacing_hz) / 2


def useful_bins(frame: Frame) -> int:
    """How many FFT bins around the carrier hold the strays, and the band as far as it is flat."""
    reach = max(FLAT * frame.edge_hz / frame.spacing_hz, np.abs(frame.strays).max(initial=0))
    return min(2 * int(reach) + 2, frame.fft_size)


def transform(
    lanes: RawLanes, frame: Frame, length_km: float | None = None, carrier_hz: float | None = None
) -> BlockSpectra:
    """Remove DC and transform the record, in blocks long enough for the dispersion.

    Enough of the spectrum is kept for a carrier within ±3.5 GHz, or out to `carrier_hz`.

    Args:
        lanes: The record's lanes, from `select_lanes`.
        frame: The frame that was sent, from `frame_and_payload`.
        length_km: The length of standard fibre to undo. By default it is estimated.
        carrier_hz: The expected CFO, where one is known.

    Returns:
        The spectra of the record's overlapping blocks, for each polarization.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> spectra = stages.transform(x.lanes, x.frame)
        >>> round(float(stages.acquire(spectra, x.frame, x.errors).lock.carrier_hz) / 1e6)
        400
    """
    check_rate(lanes.sample_rate_hz, frame)
    reach_hz, duration_s = SKIRT * frame.edge_hz, lanes.length / lanes.sample_rate_hz
    length_km = max(longest_km(frame, duration_s), abs(length_km or 0))
    memory_s = delay_spread_s(STANDARD_FIBRE_S2_PER_KM * length_km, reach_hz) + 10 / frame.edge_hz
    memory_s += float(np.abs(lanes.delay_s).max())
    if memory_s > duration_s / 8:
        raise DecodeError("the record is too short for this much dispersion and skew")
    counts, gains = lanes.counts, lanes.gains
    if frame.has_one_lane:
        counts, gains = counts * 2, np.append(gains, 0.0)
    furthest_hz = max(MAX_CFO_HZ + abs(frame.carrier_hz), 1.1 * abs(carrier_hz or 0))
    furthest_hz *= not frame.is_real
    highest_hz = furthest_hz + reach_hz * (1.5 if frame.methods.gentle_filter else 1)
    return block_spectra(counts, gains, lanes.sample_rate_hz, highest_hz, memory_s, lanes.padding)


def tune(
    spectra: BlockSpectra, frame: Frame, lock: Lock, errors: LaneErrors, until_s: float = np.inf
) -> Baseband:
    """The field around the lock's carrier, without its dispersion."""
    band = (lock.carrier_hz, frame.edge_hz, lock.dispersion_s2)
    gentle, sideband = frame.methods.gentle_filter, _sideband_filter(frame, lock)
    return downconvert(spectra, errors, *band, until_s, gentle=gentle, pulse=sideband)


def _sideband_filter(frame: Frame, lock: Lock) -> Callable[[Real], Real] | None:
    """Between a band on a digital carrier and its mirror image, it closes as slowly as it can."""
    if not frame.has_image:
        return None
    mirror_hz = -lock.carrier_hz if frame.has_one_lane else -frame.carrier_hz
    middle_hz, half_hz = band_hz(frame)
    side = np.sign(middle_hz - mirror_hz)
    guard_hz = max(abs(middle_hz - mirror_hz) - half_hz, frame.spacing_hz)
    return lambda hz: (
        (1 + np.sin(np.pi / 2 * np.clip(side * (hz - mirror_hz) / guard_hz, -1, 1))) / 2
    )


def is_circular(frame: Frame, carrier_hz: float) -> bool:
    """Whether I and Q of the received signal are of equal power and uncorrelated."""
    if frame.has_one_lane:
        return False
    if frame.has_image:  # with its image, the band is a real signal
        return abs(abs(carrier_hz) - frame.carrier_hz) > _TURNING_CFO_HZ
    return not frame.hermitian or abs(carrier_hz) > _TURNING_CFO_HZ


def least_offset_hz(frame: Frame) -> float:
    """The carrier offset above which every fault of the lanes can be told from the channel."""
    return max(_TURNING_CFO_HZ, frame.spacing_hz / 2) if frame.hermitian else 0.0


def check_lanes(spectra: BlockSpectra, frame: Frame, carrier_hz: float) -> None:
    """Refuse a record in which one lane of a pair carries no light."""
    power = np.stack(iq.lane_powers(spectra), axis=1).reshape(2 * len(spectra.power), -1)
    level = power[:, _band(spectra, frame, carrier_hz)].mean(axis=1)
    others = np.arange(len(level)) ^ 1
    partner = level[others]
    dark = level * DARK_RATIO < partner
    if not is_circular(frame, carrier_hz):
        # A real signal may lie wholly in one lane, but the optical noise beside it cannot.
        beside = np.abs(np.abs(spectra.frequency_hz) / frame.edge_hz - 1.2) < 0.05
        floor = power[:, beside].mean(axis=1)[others] if beside.any() else 0 * level
        dark &= (level * DARK_RATIO < floor) & (floor > _OPTICAL_NOISE * partner)
    if dark.any():
        raise dark_lanes_error([COHERENT_LANES[int(dark.argmax())]])


def estimate_lane_errors(
    spectra: BlockSpectra, frame: Frame, lock: Lock, known: LaneErrors
) -> LaneErrors:
    """IQ gain, phase and skew: blind where the signal allows it, else from the training.

    Args:
        spectra: The record, from `transform`.
        frame: The frame that was sent, from `frame_and_payload`.
        lock: The carrier, the dispersion and the timing, from `acquire` or `track_clock`.
        known: The lane errors that are known so far.

    Returns:
        The known errors, with the estimated ones added.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> known = stages.LaneErrors.from_delays(x.lanes.delay_s)
        >>> errors = stages.estimate_lane_errors(x.spectra, x.frame, x.lock, known)
        >>> isinstance(errors, stages.LaneErrors)
        True
    """
    errors, is_turning = known, abs(lock.carrier_hz) > _TURNING_CFO_HZ
    if frame.methods.revises_with_decisions:
        # Any frame may be far from circular; its decisions refine the rest.
        samples = 2 * frame.edge_hz * spectra.length / spectra.sample_rate_hz
        is_blind = is_turning and samples > _BLIND_SAMPLES and is_circular(frame, lock.carrier_hz)
    else:
        is_blind = is_circular(frame, lock.carrier_hz)
    if is_blind:
        errors = iq.estimate_blind(spectra, _band(spectra, frame, lock.carrier_hz), known)
    if not is_turning and not frame.methods.revises_with_decisions:
        errors = _refine(spectra, frame, lock, errors)
    check_errors(errors)
    return errors


def check_errors(errors: LaneErrors) -> None:
    """Refuse lane errors that no working receiver has."""
    faulty = (np.abs(errors.phase_rad) > _WORST_PHASE_RAD) | (
        np.abs(np.log(errors.gain)) > np.log(DARK_RATIO) / 2
    )
    if faulty.any():
        name = "XY"[faulty.argmax()]
        raise DecodeError(
            f"lanes {name}I and {name}Q are not an I and a Q: one is dark, or both carry the same "
            "signal. Check the cables and the order of the lanes"
        )


def _band(spectra: BlockSpectra, frame: Frame, carrier_hz: float) -> Mask:
    """The frequencies at which a real lane holds signal."""
    return np.abs(np.abs(spectra.frequency_hz) - abs(carrier_hz)) < frame.edge_hz


def _refine(spectra: BlockSpectra, frame: Frame, lock: Lock, errors: LaneErrors) -> LaneErrors:
    band = (lock.carrier_hz, frame.edge_hz, lock.dispersion_s2)
    frequency_hz: Real = lock.carrier_hz + frame.subcarriers * frame.spacing_hz
    # Only the training is looked at, so the rest of the record is not downconverted.
    duration_s = spectra.length / spectra.sample_rate_hz
    slack_s = MOST_CLOCK_OFFSET * duration_s + frame.symbol_s / 2
    ends_s = np.array([-slack_s, len(frame.training_places) * frame.symbol_s + slack_s])
    starts_s = np.arange(
        lock.start_s % frame.duration_s - frame.duration_s, duration_s, frame.duration_s
    )
    spans_s = None if lock.frames else starts_s[:, None] + ends_s
    field = downconvert(spectra, errors, *band, spans_s=spans_s)
    lock = track_clock(field, frame, lock)
    mirror = downconvert(spectra, errors.mirroring(), *band, spans_s=spans_s)
    first, seen = errors, [training_responses(each, frame, lock) for each in (field, mirror)]
    for _ in range(_REFINEMENTS):
        direct, image = iq.corrected_anew(seen[0], seen[1], first, errors, frequency_hz)
        turns = align_phases(direct)
        residual, image = (_unexplained(frame, x * turns) for x in (direct, image))
        signal, noise, mirrored = (np.square(np.abs(x)).mean() for x in (direct, residual, image))
        if max(noise, mirrored / 2) < _OPTICAL_NOISE * signal:
            break  # a still phase hides the signal's image, and the noise may not be circular
        before, errors = errors, iq.refine_from_residuals(errors, residual, image, frequency_hz)
        if errors is before:
            break
    return errors


def _unexplained(frame: Frame, responses: Complex) -> Complex:
    """(used, 2, observations): what no steady channel explains of training responses."""
    steady = responses.mean(axis=3, keepdims=True)
    if not frame.hermitian:
        # The image of independent sidebands is rough across subcarriers; a channel is smooth.
        steady = local_mean(steady, frame.subcarriers, 2.0)
    return (responses - steady).reshape(len(responses), 2, -1)
