"""From raw lanes to spectra, and what the lanes' own faults are."""

import numpy as np

from labdsp._types import Complex, Mask, Real
from labdsp.dsp import iq
from labdsp.dsp.block_spectra import BlockSpectra, block_spectra
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM, delay_spread_s
from labdsp.dsp.downconvert import SKIRT, downconvert
from labdsp.dsp.iq import LaneErrors
from labdsp.dsp.smoothing import local_mean
from labdsp.errors import DecodeError
from labdsp.records import COHERENT_LANES
from labdsp.systems.lanes import RawLanes
from labdsp.systems.pt_ofdm.frame import Frame
from labdsp.systems.pt_ofdm.timing import Lock, align_phases, track_clock, training_responses

MAX_CFO_HZ = 3.5e9
MAX_LENGTH_KM = 3200.0

_TURNING_CFO_HZ = 15e6
"""Above this offset even a real signal is circular over a record, and its spectrum asymmetric."""
_DARK_RATIO = 4.0
_WORST_PHASE_RAD = np.radians(35)
_REFINEMENTS = 4
_OPTICAL_NOISE = 0.01
"""Noise weaker than this share of the signal may be the scope's, or the signal's own sidelobes."""


def check_rate(sample_rate_hz: float, frame: Frame) -> None:
    """Refuse a rate that cannot hold the band, such as one given in GS/s."""
    if sample_rate_hz < 2 * frame.edge_hz:
        raise DecodeError(
            f"the scope's rate of {sample_rate_hz:.4g} S/s is too low for a signal "
            f"{2 * frame.edge_hz:.4g} Hz wide: check the capture's sample_rate_hz"
        )


def transform(lanes: RawLanes, frame: Frame, length_km: float | None = None) -> BlockSpectra:
    """Remove DC and transform the record, in blocks long enough for the dispersion."""
    check_rate(lanes.sample_rate_hz, frame)
    reach_hz = SKIRT * frame.edge_hz
    dispersion_s2 = STANDARD_FIBRE_S2_PER_KM * max(MAX_LENGTH_KM, abs(length_km or 0))
    memory_s = delay_spread_s(dispersion_s2, reach_hz) + 10 / frame.edge_hz
    memory_s += float(np.abs(lanes.delay_s).max())
    if memory_s * lanes.sample_rate_hz > len(lanes.counts[0]) / 8:
        raise DecodeError("the record is too short for this much dispersion and skew")
    return block_spectra(
        lanes.counts, lanes.gains, lanes.sample_rate_hz, MAX_CFO_HZ + reach_hz, memory_s
    )


def is_circular(frame: Frame, carrier_hz: float) -> bool:
    """Whether I and Q of the received signal are of equal power and uncorrelated."""
    return frame.settings.iq or abs(carrier_hz) > _TURNING_CFO_HZ


def least_offset_hz(frame: Frame) -> float:
    """The carrier offset above which every fault of the lanes can be told from the channel."""
    return 0.0 if frame.settings.iq else max(_TURNING_CFO_HZ, frame.spacing_hz / 2)


def check_lanes(spectra: BlockSpectra, frame: Frame, carrier_hz: float) -> None:
    """Refuse a record in which one lane of a pair carries no light."""
    power = np.stack(iq.lane_powers(spectra), axis=1).reshape(4, -1)
    level = power[:, _band(spectra, frame, carrier_hz)].mean(axis=1)
    partner = level[[1, 0, 3, 2]]
    dark = level * _DARK_RATIO < partner
    if not is_circular(frame, carrier_hz):
        # A real signal may lie wholly in one lane, but the optical noise beside it cannot.
        beside = np.abs(np.abs(spectra.frequency_hz) / frame.edge_hz - 1.2) < 0.05
        floor = power[:, beside].mean(axis=1)[[1, 0, 3, 2]] if beside.any() else 0 * level
        dark &= (level * _DARK_RATIO < floor) & (floor > _OPTICAL_NOISE * partner)
    if dark.any():
        lane = int(dark.argmax())
        raise DecodeError(
            f"lane {COHERENT_LANES[lane]} is dark, far weaker than {COHERENT_LANES[lane ^ 1]}: "
            "check its cable, its photodiode and its volts_per_count"
        )


def estimate_lane_errors(
    spectra: BlockSpectra, frame: Frame, lock: Lock, known: LaneErrors
) -> LaneErrors:
    """IQ gain, phase and skew: blind where the signal allows it, else from the training."""
    errors = known
    if is_circular(frame, lock.carrier_hz):
        errors = iq.estimate_blind(spectra, _band(spectra, frame, lock.carrier_hz), known)
    if abs(lock.carrier_hz) <= _TURNING_CFO_HZ:
        errors = _refine(spectra, frame, lock, errors)
    faulty = (np.abs(errors.phase_rad) > _WORST_PHASE_RAD) | (
        np.abs(np.log(errors.gain)) > np.log(_DARK_RATIO) / 2
    )
    if faulty.any():
        name = "XY"[faulty.argmax()]
        raise DecodeError(
            f"lanes {name}I and {name}Q are not an I and a Q: one is dark, or both carry the same "
            "signal. Check the cables and the order of the lanes"
        )
    return errors


def check_pairing(spectra: BlockSpectra, frame: Frame, lock: Lock, errors: LaneErrors) -> None:
    """Refuse lanes in the wrong pairs, whose conjugate holds the training as well as they do."""
    if not frame.settings.iq and abs(lock.carrier_hz) < frame.spacing_hz / 2:
        return  # a real signal is its own image
    tuning = (lock.carrier_hz, frame.edge_hz, lock.dispersion_s2)
    until_s = abs(lock.start_s) + 1.2 * frame.duration_s
    strengths = []
    for sense in (errors, errors.mirroring()):
        field = downconvert(spectra, sense, *tuning, until_s, notch_tones=True)
        seen = training_responses(field, frame, lock)
        strengths.append(np.abs((seen[1:] * seen[:-1].conj()).sum()))  # noise adds nothing to it
    by_chance = 0.1 + 2.5 / np.sqrt(len(frame.subcarriers))
    if strengths[1] > by_chance * strengths[0]:
        raise DecodeError(
            "the record holds the signal's mirror image as well: check the order of the lanes "
            "(XI, XQ, YI, YQ) and their skew"
        )


def _band(spectra: BlockSpectra, frame: Frame, carrier_hz: float) -> Mask:
    """The frequencies at which a real lane holds signal."""
    return np.abs(np.abs(spectra.frequency_hz) - abs(carrier_hz)) < frame.edge_hz


def _refine(spectra: BlockSpectra, frame: Frame, lock: Lock, errors: LaneErrors) -> LaneErrors:
    tuning = (lock.carrier_hz, frame.edge_hz, lock.dispersion_s2)
    frequency_hz: Real = lock.carrier_hz + frame.subcarriers * frame.spacing_hz
    for _ in range(_REFINEMENTS):
        field = downconvert(spectra, errors, *tuning)
        lock = track_clock(field, frame, lock)
        direct = training_responses(field, frame, lock)
        image = training_responses(downconvert(spectra, errors.mirroring(), *tuning), frame, lock)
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
    if frame.settings.iq:
        # The image of independent sidebands is rough across subcarriers; a channel is smooth.
        steady = local_mean(steady, frame.subcarriers, 2.0)
    return (responses - steady).reshape(len(responses), 2, -1)
