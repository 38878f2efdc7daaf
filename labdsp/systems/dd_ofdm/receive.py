"""From one photodiode's record to its figures."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labdsp._types import Complex, Real
from labdsp.analysis.bit_loading import mean_ber
from labdsp.analysis.counting import energy
from labdsp.dsp.passband import extract_band
from labdsp.errors import DecodeError
from labdsp.records import Capture, Reference
from labdsp.systems.dd_ofdm.count import align, count
from labdsp.systems.dd_ofdm.estimate import (
    Demodulated,
    estimate,
    flattened,
    follow_pilots,
    slipped_cycles,
)
from labdsp.systems.dd_ofdm.frame import LANES, Frame, stored_settings
from labdsp.systems.dd_ofdm.ook import LEAST_SAMPLES_PER_BIT, receive_ook
from labdsp.systems.dd_ofdm.panels import ofdm_panels
from labdsp.systems.dd_ofdm.settings import DdOfdmSettings, ReceiverSettings
from labdsp.systems.dd_ofdm.timing import Lock, synchronise
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.lanes import RawLanes, select_lanes
from labdsp.systems.payload import after_fec, stored
from labdsp.systems.result import Result, Signals

_LEAST_SNR = 1e-6
_EXCESS = 2.0
"""Scatter this many times above the noise of the training earns a warning."""


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record and count its errors."""
    settings = stored_settings(reference)
    _check_record(capture, settings)
    lanes = select_lanes(capture.cut(), LANES, options.skew_ps)
    if settings.is_ook:
        return receive_ook(lanes, settings, reference)
    frame = Frame.restore(settings, reference)
    qam = frame.qam

    lock, data = demodulate(lanes, frame)
    llr = qam.ratios(data.received, data.channel, data.noise)
    # Matching comes first, because a receiver without estimation may rightly get half wrong.
    place = data.symbols[0] % settings.packet_symbols - settings.training_symbols
    payload = stored(reference, "payload")
    start, sent = align(llr.ravel(), place * qam.symbol_bits, payload)
    sent = sent.reshape(llr.shape)
    values = frame.with_pilots(qam.map(sent))
    error = _error(data, values)
    snr_db = 10 * np.log10(_snr(data, error))
    warnings = (*lanes.warnings, *_warnings(data, error, frame))
    name = "ofdm"
    if settings.receiver.estimation == "none":
        name, data = "ofdm-no-estimation", flattened(data, frame)
        llr, error = qam.ratios(data.received, data.channel, data.noise), _error(data, values)

    loaded = qam.bits > 0
    snr = _snr(data, error)
    mean_snr = float((snr * qam.power)[loaded].mean())
    tally = count(llr, sent, qam.first_bits[loaded], mean_snr, mean_ber(qam, snr))
    symbols, values = data.received[:, loaded] / data.channel[:, loaded], values[:, loaded]
    tally = replace(tally, error_energy=energy(symbols - values), sent_energy=energy(values))
    figures = {
        "sfo_ppm": (1 / lock.stretch - 1) * 1e6,
        "transmitter": settings.transmitter,
        "raw_rate_bps": qam.symbol_bits / settings.symbol_s,
        "subcarriers": settings.indices.tolist(),
        "subcarrier_snr_db": snr_db.round(2),
    }
    panels = functools.partial(ofdm_panels, lanes, lock, data, snr_db, frame)

    def signals() -> Signals:
        points = (symbols / np.sqrt(qam.power[loaded])).astype(np.complex64)
        soft = {name: llr.ravel()}, {name: sent.ravel()}
        channel = data.channel[len(data.channel) // 2, :, None, None]
        return Signals(*soft, {name: points.ravel()}, channel, data.phase_rad)

    result = Result({name: tally.result("gaussian")}, figures, warnings, panels, signals)
    return after_fec(result, settings.fec, reference, llr, payload, start)


def demodulate(lanes: RawLanes, frame: Frame) -> tuple[Lock, Demodulated]:
    """Everything up to the bit ratios, from the training and the pilots alone."""
    settings = frame.settings
    field = extract_band(
        lanes.counts[0], lanes.sample_rate_hz, settings.carrier_hz, settings.edge_hz
    )
    lock = synchronise(field, frame)
    symbols = lock.symbols_in(field)
    grid = lock.demodulate(field, symbols)
    if cycles := slipped_cycles(estimate(grid, symbols, frame, ReceiverSettings(packets=1)), frame):
        lock = lock.slipped(cycles)
        symbols = lock.symbols_in(field)
        grid = lock.demodulate(field, symbols)
    return lock, follow_pilots(estimate(grid, symbols, frame, settings.receiver), frame)


def _check_record(capture: Capture, settings: DdOfdmSettings) -> None:
    least_hz = 2 * (settings.carrier_hz + settings.edge_hz)
    if settings.is_ook:
        least_hz = LEAST_SAMPLES_PER_BIT * settings.ook_rate_bps
    if capture.sample_rate_hz < least_hz:
        raise DecodeError(
            f"the scope's rate is too low: this signal needs {least_hz / 1e9:.3g} GS/s, and the "
            f"record has {capture.sample_rate_hz / 1e9:.3g}"
        )
    symbols = 2 * settings.packet_symbols + settings.training_symbols + 6
    fewest = int(symbols * settings.symbol_s * capture.sample_rate_hz)
    if capture.length < fewest:
        raise DecodeError(
            f"the record is too short: it has {capture.length} samples, and two packets need "
            f"{fewest} at {capture.sample_rate_hz / 1e9:g} GS/s"
        )


def _error(data: Demodulated, values: Complex) -> Real:
    """(subcarriers,), the mean square distance from what the receiver expects of `values`."""
    return np.square(np.abs(data.received - data.channel * values)).mean(axis=0, dtype=float)


def _snr(data: Demodulated, error: Real) -> Real:
    """(subcarriers,), at the training's power, so that empty subcarriers are measured too."""
    return np.maximum(np.square(np.abs(data.channel)).mean(axis=0) / error, _LEAST_SNR)


def _warnings(data: Demodulated, error: Real, frame: Frame) -> Iterator[str]:
    if data.change > _EXCESS and frame.settings.receiver.packets > 1:
        yield (
            "the channel changes from packet to packet, which averaging blurs: try a transmit "
            "file with the same seed and receiver.packets = 1"
        )
    elif (excess := np.mean(error / data.noise)) > _EXCESS:
        yield (
            f"the data is {10 * np.log10(excess):.1f} dB noisier than the training: the phase or "
            "the channel moves within a packet, so try pilots or fewer packet_symbols"
        )
