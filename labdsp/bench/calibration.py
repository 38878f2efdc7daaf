"""The faults of a transmitter and a coherent receiver, from back-to-back records."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from labdsp._types import Complex, Real
from labdsp.bench.calibration_file import APPLIED, Calibration, OutputResponse, filtered
from labdsp.bench.sounding import Sounding, sound
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import select_lanes
from labdsp.records import COHERENT_LANES, Capture, Reference, Transmission
from labdsp.systems.pt_ofdm.frame import NAME, restore
from labdsp.systems.pt_ofdm.transmit import waveform_of

BACK_TO_BACK = {"length_km": 0.0, "pdl_db": 0.0, "osnr_db": 25.0}
"""The link on which the simulated bench is calibrated."""

_OUTPUTS = {2: ("X", "Y"), 4: COHERENT_LANES}
_MOST_SAMPLES = 4_000_000
_MOST_PDL_DB = 0.3
_MOST_SCATTER_PS = 1.0
_WEAK_PATH = 0.001
"""A path with less than this share of its lane's power gives no delay."""
_MIXED_FOR_DELAY, _MIXED_FOR_GAIN = 0.003, 0.1
"""The share of the power that must cross between X and Y to tell transmitter from receiver."""


def measure_lanes(
    captures: Iterable[Capture], sent: Transmission | Reference | None = None
) -> Calibration:
    """Measure the path from each AWG output to each lane, and split it into its two ends.

    The link between them must have no PDL. It then only mixes the polarizations, so a delay or a
    gain that follows an output is the transmitter's, and one that follows a lane the receiver's.
    Any calibration that the records hold is allowed for.

    Args:
        captures: Back-to-back records, with the local oscillator off the carrier.
        sent: What the AWG played. Records of `pt-ofdm` hold enough without it.
    """
    soundings, warnings, simulated = [], list[str](), False
    for capture in captures:
        lanes = select_lanes(replace(capture.cut(0, _MOST_SAMPLES), skew_ps=None, lane_gains=None))
        soundings.append(sound(lanes, *_played(capture, sent)))
        warnings += lanes.warnings
        simulated |= capture.simulated
    if len({(each.gains.shape, each.frequency_hz.tobytes()) for each in soundings}) > 1:
        raise DecodeError("to calibrate, give captures of one waveform")

    paths = np.array([each.gains for each in soundings])
    _check_pairs(paths)
    mixing, levels, iq_phase_deg = _transmitter_gains(paths)
    power = np.square(np.abs(paths / levels)).sum(axis=2)
    lane_gains = np.sqrt(power / power[:, :1]).mean(axis=0)
    in_phase = (paths / levels / lane_gains[:, None])[:, ::2, :: len(levels) // 2]
    pdl_db = float(20 * np.log10(np.linalg.cond(in_phase)).mean())

    is_mixed = mixing > _MIXED_FOR_DELAY
    delays_ps = np.array([_delays_ps(*pair) for pair in zip(soundings, is_mixed, strict=True)])
    delays_ps = delays_ps[is_mixed == is_mixed.any()]
    skew_ps, late_ps = np.split(delays_ps.mean(axis=0).round(2) + 0, [len(COHERENT_LANES)])
    frequency_hz, shapes = _output_shapes(soundings)
    outputs = {
        name: OutputResponse(
            delay_ps=late_ps[row],
            gain_db=round(20 * np.log10(levels[row]), 3),
            iq_phase_deg=round(iq_phase_deg[row], 2),
            response_db=tuple((20 * np.log10(np.abs(shapes[row]))).round(3)),
            response_deg=tuple(np.degrees(np.unwrap(np.angle(shapes[row]))).round(2)),
        )
        for row, name in enumerate(_OUTPUTS[len(levels)])
    }
    doubts = _doubts(delays_ps, pdl_db, 20 * np.log10(levels[len(levels) // 2]), any(is_mixed))
    return Calibration(
        skew_ps=dict(zip(COHERENT_LANES, skew_ps.tolist(), strict=True)),
        lane_gains=dict(zip(COHERENT_LANES, lane_gains.round(4).tolist(), strict=True)),
        frequency_hz=tuple(frequency_hz.round()),
        outputs=outputs,
        simulated=simulated,
        warnings=tuple(dict.fromkeys((*doubts, *warnings))),
        notes=tuple(_notes(mixing.max())),
    )


def _played(capture: Capture, sent: Transmission | Reference | None) -> tuple[Real, float]:
    """The AWG's samples during this record, and their rate."""
    reference = sent.reference if isinstance(sent, Transmission) else sent or capture.reference
    if isinstance(sent, Transmission):
        waveform, rate_hz = sent.waveform, sent.sample_rate_hz
        if sent.outputs not in _OUTPUTS.values():
            raise DecodeError(
                "calibration needs a waveform with the outputs X and Y, or XI, XQ, YI and YQ; "
                f"this one has {', '.join(sent.outputs)}"
            )
        if APPLIED in sent.reference.arrays:
            return waveform, rate_hz
    elif reference and reference.system == NAME:
        frame, payload = restore(reference)
        waveform, rate_hz = waveform_of(frame, payload), frame.sample_rate_hz
    else:
        raise DecodeError(f"calibration needs the transmit file (--tx), or captures of {NAME}")
    for each in (capture.reference, reference):
        if each and APPLIED in each.arrays:
            return filtered(waveform, rate_hz, each.arrays), rate_hz
    return waveform, rate_hz


def _check_pairs(paths: Complex) -> None:
    """I and Q of one polarization see the same mixture of the outputs."""
    unit = paths / np.linalg.norm(paths, axis=2, keepdims=True)
    if np.abs((unit[:, 0::2] * unit[:, 1::2].conj()).sum(axis=2)).min() < 0.9:
        raise DecodeError(
            "the lanes are not I and Q of X, then of Y: one is dark, or they are in another order. "
            "Check the cables and the bench file's scope.lanes"
        )


def _transmitter_gains(paths: Complex) -> tuple[Real, Real, Real]:
    """Each record's share of crossed power, and each output's level and turn towards I."""
    arms = paths.reshape(*paths.shape[:2], 2, -1)
    ratios = (arms * arms[..., :1].conj()).sum(axis=1)
    ratios = ratios / ratios[..., :1]
    # The sign of the imaginary part is that of the beat, which one real lane does not show.
    levels = np.abs(ratios).mean(axis=0)
    phase_deg = np.degrees(np.arcsin((ratios.real / np.abs(ratios)).mean(axis=0).clip(-1, 1)))
    phase_deg[:, 0] = 0

    power = np.square(np.abs(arms / levels)).sum(axis=3).reshape(-1, 2, 2, 2).sum(axis=2)
    (xx, xy), (yx, yy) = np.moveaxis(power, 0, -1)
    mixing = 1 / (1 + np.exp(np.abs(np.log(xx * yy / (xy * yx))) / 2))
    if (weights := mixing * (mixing > _MIXED_FOR_GAIN)).any():
        levels[1] *= np.exp(np.average(np.log(xy * yy / (xx * yx)) / 4, weights=weights))
    return mixing, levels.ravel(), phase_deg.ravel()


def _delays_ps(sounding: Sounding, is_mixed: bool) -> Real:
    """Each lane's delay against the first lane, then each output's against the first output."""
    lanes, outputs = sounding.gains.shape
    shares = np.square(np.abs(sounding.gains))
    shares /= shares.sum(axis=1, keepdims=True)
    is_used = shares > (_WEAK_PATH if is_mixed else _MIXED_FOR_GAIN)
    weights = np.sqrt(shares * is_used).ravel()
    terms = np.hstack([np.eye(lanes).repeat(outputs, 0), np.tile(np.eye(outputs), (lanes, 1))])
    terms[:, [lanes] if is_mixed else [lanes, lanes + outputs // 2]] = 0
    measured_ps = 1e12 * sounding.delays_s.ravel()
    delays = np.linalg.lstsq(terms * weights[:, None], measured_ps * weights)[0]
    delays[:lanes] -= delays[0]
    return np.asarray(delays)


def _output_shapes(soundings: list[Sounding]) -> tuple[Real, Complex]:
    """The positive frequencies, and (outputs, frequencies): what a real filter can have done."""
    weights = np.square(np.abs([each.gains for each in soundings]))[..., None]
    shapes = (weights * [each.shapes for each in soundings]).sum(axis=1) / weights.sum(axis=1)
    lower, upper = np.split(shapes, 2, axis=2)
    lower = lower[..., ::-1]
    phase_rad = np.unwrap(np.angle(upper * lower.conj())) / 2
    real = np.sqrt(np.abs(upper * lower)) * np.exp(1j * phase_rad)
    return np.split(soundings[0].frequency_hz, 2)[1], real.mean(axis=0)


def _doubts(delays_ps: Real, pdl_db: float, y_gain_db: float, is_mixed: bool) -> Iterator[str]:
    if pdl_db > _MOST_PDL_DB:
        yield (
            f"{pdl_db:.1f} dB of PDL is left that is neither the transmitter's nor the receiver's, "
            "so the Y gains are in doubt: bypass the link"
        )
    if abs(y_gain_db) > _MOST_PDL_DB:
        yield (
            f"the transmitter's Y arm is {y_gain_db:+.1f} dB against X, and will be levelled. "
            "If that is PDL of the link, bypass it and calibrate again"
        )
    if not is_mixed:
        yield (
            "each arm reaches only one pair of lanes, so the X-Y delay cannot be told from the "
            "receiver's skew and was given to the receiver: turn the polarization, and repeat"
        )
    if (scatter_ps := np.ptp(delays_ps, axis=0).max()) > _MOST_SCATTER_PS:
        yield f"the records' delays differ by up to {scatter_ps:.1f} ps: bypass the fibre"


def _notes(mixing: float) -> Iterator[str]:
    yield (
        "The response that all outputs share cannot be told from that of the photodiodes and the "
        "scope, and is corrected as the transmitter's."
    )
    if mixing <= _MIXED_FOR_GAIN:
        yield (
            "In this polarization state the transmitter's X-Y gain cannot be told from the "
            "receiver's, and was given to the receiver."
        )
