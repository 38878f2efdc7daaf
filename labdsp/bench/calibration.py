"""A coherent receiver's lane delays and gains, from back-to-back records."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Real
from labdsp.errors import DecodeError
from labdsp.records import COHERENT_LANES, Capture, Reference
from labdsp.systems.lanes import RawLanes, select_lanes
from labdsp.systems.ofdm import chain, front_end
from labdsp.systems.pt_ofdm.frame import NAME, restore

BACK_TO_BACK = {"length_km": 0.0, "pdl_db": 0.0, "osnr_db": 25.0}
"""The link on which the simulated bench is calibrated."""

_MOST_SAMPLES = 2_000_000
_MOST_PDL_DB = 0.3
_MOST_SCATTER_PS = 1.0


@dataclass(frozen=True)
class Calibration:
    """The bench file's `skew_ps` and `lane_gains`, both against lane XI."""

    skew_ps: dict[str, float]
    lane_gains: dict[str, float]
    simulated: bool
    warnings: tuple[str, ...]


def measure_lanes(captures: Iterable[Capture], reference: Reference | None = None) -> Calibration:
    """Average over records of the PT-OFDM frame. Any calibration that they hold is ignored.

    The link must have no PDL, for then both polarizations leave it with the same power whatever
    their state, and any difference is the receiver's.
    """
    measured, warnings, simulated = [], list[str](), False
    for capture in captures:
        lanes = select_lanes(replace(capture.cut(0, _MOST_SAMPLES), skew_ps=None, lane_gains=None))
        measured.append(_measure(lanes, reference or capture.reference))
        warnings += lanes.warnings
        simulated |= capture.simulated
    delays_ps, gains, pdl_db = (np.array(column) for column in zip(*measured, strict=True))
    return Calibration(
        dict(zip(COHERENT_LANES, (delays_ps.mean(axis=0).round(2) + 0).tolist(), strict=True)),
        dict(zip(COHERENT_LANES, gains.mean(axis=0).round(4).tolist(), strict=True)),
        simulated,
        (*_doubts(delays_ps, pdl_db), *warnings),
    )


def _measure(lanes: RawLanes, reference: Reference | None) -> tuple[Real, Real, float]:
    """Each lane's delay in ps and gain, and the PDL that the gains do not explain."""
    if reference is None or reference.system != NAME:
        raise DecodeError(f"calibration needs captures of a {NAME} waveform, and its transmit file")
    frame, _ = restore(reference)
    record = chain.synchronise(lanes, frame)
    if not front_end.is_circular(frame, record.lock.carrier_hz):
        raise DecodeError(
            "to calibrate, tune the local oscillator at least 100 MHz off the carrier"
        )
    channel, errors = chain.equalise(record, frame).channel, record.errors

    # The receiver has aligned each Q lane with its I lane. A delay of Y behind X is left, and it
    # turns the second row of H against the first, at a steady rate over frequency.
    rows = channel.matrices
    frequency_hz = frame.subcarriers * frame.spacing_hz
    late_s = 0.0
    for lag in (1, len(rows) // 2):
        apart_hz = frequency_hz[lag:] - frequency_hz[:-lag]
        turns = (rows[lag:] * rows[:-lag].conj()).sum(axis=2)
        left = turns[:, 1] * turns[:, 0].conj() * np.exp(2j * np.pi * apart_hz * late_s)
        late_s -= np.angle(left.sum()) / (2 * np.pi * apart_hz.mean())
    delays_s = np.array([0, errors.skew_s[0], late_s, late_s + errors.skew_s[1]])

    # The receiver's correction keeps each pair's power, which is that of I times (1 + gain²).
    power = np.square(np.abs(rows)).mean(axis=(0, 2))
    in_phase = np.sqrt(power / (1 + errors.gain**2))
    gains = np.stack([in_phase, in_phase * errors.gain], axis=1).ravel()
    levelled = replace(channel, matrices=rows * np.sqrt(power.mean() / power)[:, None])
    return delays_s * 1e12, gains / gains[0], float(levelled.pdl_db.mean())


def _doubts(delays_ps: Real, pdl_db: Real) -> Iterator[str]:
    if pdl_db.mean() > _MOST_PDL_DB:
        yield (
            f"{pdl_db.mean():.1f} dB of PDL is left that is not the receiver's, so the Y gains are "
            "in doubt: balance the transmitter's two arms, and bypass the link"
        )
    if (scatter_ps := np.ptp(delays_ps, axis=0).max()) > _MOST_SCATTER_PS:
        yield f"the records' delays differ by up to {scatter_ps:.1f} ps: bypass the fibre"
