"""What a piece says of the link, and what the operator should be told of it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM, delay_spread_s
from labdsp.frontend.fibre import Optics
from labdsp.frontend.wiring import late_lanes_warning
from labdsp.systems.ofdm.channel.phase import phase_rate
from labdsp.systems.ofdm.demodulate import Demodulated
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.delays import PREFIX_SHARE
from labdsp.systems.ofdm.sync.tuning import band_hz, least_offset_hz, longest_km

_LATE_LANES = 0.25
"""Lanes that are late by more than this share of the prefix are worth mending."""
_DISPERSION_ERROR = 0.25
"""As a delay spread across the band, in units of the inverse of its width."""


def link_figures(piece: Demodulated, frame: Frame) -> dict[str, Any]:
    """Those that this frame and these lanes can tell. The SNR is not yet in decibels."""
    record, equalised = piece.record, piece.equalised
    lock, sign = record.lock, -1 if record.acquisition.inverted else 1
    rate_rad = phase_rate(equalised.phase_rad.mean(axis=0), record.symbols)
    dispersion_s2 = lock.dispersion_s2 + equalised.channel.dispersion_s2
    carrier_hz = sign * (lock.carrier_hz + rate_rad / (2 * np.pi * frame.symbol_s))
    figures = {
        "pdl_db": equalised.pdl_db.mean() if frame.polarizations == 2 else None,
        "cfo_hz": _offset_hz(carrier_hz, sign, frame),
        "sfo_ppm": None,
        "length_km": sign * dispersion_s2 / STANDARD_FIBRE_S2_PER_KM,
        "iq_gain": record.errors.gain,
        "iq_phase_deg": sign * np.degrees(record.errors.phase_rad),
        "iq_skew_ps": record.errors.skew_s * 1e12,
        "sop_rad_s": equalised.sop_rad_s,
        **_delay_figures(piece),
    }
    if frame.has_one_lane:
        figures = {"cfo_hz": figures["cfo_hz"]}
    if (modulator := equalised.modulator) and not frame.q_delay_s:
        figures["tx_iq_gain"] = modulator.gain
        figures["tx_iq_phase_deg"] = np.degrees(modulator.phase_rad)
        figures["tx_iq_skew_ps"] = modulator.skew_s * 1e12
    if not longest_km(frame, np.inf):
        figures["length_km"] = None
    if frame.is_real:
        figures = {}
    if lock.has_clock:
        figures["sfo_ppm"] = (lock.sample_rate_hz / frame.sample_rate_hz - 1) * 1e6
    figures["subcarrier_snr_db"] = subcarrier_snr(piece, frame)
    return {key: value for key, value in figures.items() if value is not None}


def optics(piece: Demodulated, frame: Frame) -> Optics | None:
    """None for one real lane."""
    if frame.has_one_lane:
        return None
    record, sign = piece.record, -1 if piece.record.acquisition.inverted else 1
    dispersion_s2 = record.lock.dispersion_s2 + piece.equalised.channel.dispersion_s2
    return Optics(
        record.errors if sign > 0 else record.errors.conjugated(),
        sign * record.lock.carrier_hz,
        frame.edge_hz,
        sign * dispersion_s2,
        _DISPERSION_ERROR / (2 * np.pi * (2 * band_hz(frame)[1]) ** 2),
    )


def _offset_hz(carrier_hz: float, sign: int, frame: Frame) -> float:
    """That of the band's carrier, which may be inverted, from where the AWG put it."""
    if frame.has_one_lane:
        return abs(carrier_hz) - frame.carrier_hz
    return carrier_hz - sign * frame.carrier_hz


def _delay_figures(piece: Demodulated) -> dict[str, float]:
    """Where the fibre does not mix X and Y, the one delay that shows is given to the arms."""
    delays = piece.record.acquisition.delays
    lanes_ps = (piece.record.lane_delay_s + delays.lanes_s) * 1e12
    if delays.unmixed:
        return {"xy_delay_ps": delays.unmixed * lanes_ps}
    if delays.arms_s is None:
        return {"y_lanes_delay_ps": lanes_ps} if lanes_ps else {}
    return {"xy_delay_ps": delays.arms_s * 1e12, "y_lanes_delay_ps": lanes_ps}


def subcarrier_snr(piece: Demodulated, frame: Frame) -> Real:
    """(used,): after whitening, for a cell of the power that the subcarrier is sent with."""
    channel = piece.equalised.channel
    snr = (channel.matrices.conj() * (channel.precision @ channel.matrices)).sum(1).real
    if frame.cells:
        known, trained = np.square(np.abs(frame.known)), frame.training_places
        pilots = np.delete(known, trained, axis=2).mean(axis=2)
        # A subcarrier that the loading has left empty is still trained.
        power = np.where(pilots > 0, pilots, known[..., trained].mean(axis=2))
        snr = snr * np.where(frame.cells.gains, frame.cells.power, power)
    return np.maximum(snr.mean(axis=1), 1e-6)


def _stands_still(piece: Demodulated, frame: Frame) -> bool:
    """Whether the carrier's phase moves so little that the two ends' images stay in step."""
    lock = piece.record.lock
    phase_rad = 2 * np.pi * lock.carrier_hz * lock.starts_s(frame, piece.record.symbols)
    return bool(abs(np.exp(2j * (phase_rad + piece.equalised.phase_rad.mean(axis=0))).mean()) > 0.7)


def link_warnings(piece: Demodulated, frame: Frame, figures: Mapping[str, Any]) -> Iterator[str]:
    """For a piece and its `link_figures`."""
    least_hz, carrier_hz = least_offset_hz(frame), abs(piece.record.lock.carrier_hz)
    if carrier_hz < least_hz and frame.polarizations == 2:
        yield (
            "with little or no carrier offset, IQ imbalance, skew and dark or crossed lanes can "
            "pass for channel, so the PDL may include them; an offset above "
            f"{np.ceil(least_hz / 1e6):.0f} MHz settles it"
        )
    modulator = piece.equalised.modulator
    if modulator and modulator.matters and not frame.has_one_lane and _stands_still(piece, frame):
        yield (
            "with no carrier offset, the receiver's IQ errors can pass for the transmitter's; an "
            "offset that turns the phase many times in a record settles it"
        )
    left_s2 = piece.equalised.channel.dispersion_s2 * bool(longest_km(frame, np.inf))
    prefix_s = frame.cyclic_prefix / frame.sample_rate_hz
    if delay_spread_s(left_s2, 2 * frame.edge_hz) > max(prefix_s / 2, 2 / frame.edge_hz):
        yield (
            f"dispersion is left uncorrected ({abs(left_s2 / STANDARD_FIBRE_S2_PER_KM):.0f} km of "
            "it), which can lower Q: correct --length-km or leave it out"
        )

    arms_s, lanes_s = (figures.get(key, 0) * 1e-12 for key in ("xy_delay_ps", "y_lanes_delay_ps"))
    late_s = max(_LATE_LANES * prefix_s, 1 / frame.edge_hz)
    if piece.record.acquisition.delays.unmixed:
        if abs(arms_s) > late_s:
            yield (
                f"the delay of Y against X ({arms_s * 1e9:.2f} ns) was removed, but the fibre does "
                "not mix them, so it may lie in the transmitter's arms or in the scope's lanes: "
                "turn the polarization to tell which"
            )
    elif abs(arms_s) > max(PREFIX_SHARE * prefix_s + 0.1 / frame.edge_hz, late_s):
        yield (
            f"the transmitter's X-Y delay ({arms_s * 1e9:.2f} ns) is over two thirds of the "
            "prefix, so symbols interfere and Q is lower: match the two arms, or run `labdsp "
            "bench calibrate`"
        )
    if abs(lanes_s) > late_s:
        yield late_lanes_warning(lanes_s)
