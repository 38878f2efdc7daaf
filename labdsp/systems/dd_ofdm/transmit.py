"""The AWG's waveform: the two quadratures of the optical field, for an IQ modulator at null.

The bias, the clipping and the sideband filter are all in the waveform, so one bench and one link
serve every transmitter.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.fft

from labdsp._types import Array, Complex, Integer, Real
from labdsp.analysis.bit_loading import load_bits, mean_ber
from labdsp.coding.loaded_qam import LoadedQam
from labdsp.dsp.passband import windowed_ofdm
from labdsp.dsp.phase import phasor
from labdsp.errors import SettingsError
from labdsp.records import Reference, Transmission
from labdsp.systems.dd_ofdm.frame import NAME, Frame, stored_settings
from labdsp.systems.dd_ofdm.settings import FILTER_BELOW_CARRIER, DdOfdmSettings
from labdsp.systems.payload import draw_bits, stored
from labdsp.systems.result import Signals

_TRAINING_SEED = 2007
"""Training does not follow the payload's seed, so a wrong payload can be named as such."""
_USUAL_BIAS = {"unclipped": 0.5**0.5, "clipped": 1.0}
"""Half of the light is then carrier, and half of the clipped transmitter's drive is bias."""
_FINE = 4
"""Clipping and the square root act at this many times the AWG's rate, against aliasing."""


def transmit(settings: DdOfdmSettings, rng: np.random.Generator) -> Transmission:
    """One period with a random payload."""
    if settings.is_ook:
        known = np.random.default_rng(_TRAINING_SEED)
        training = known.integers(2, size=settings.ook_training_bits, dtype=np.uint8)
        settings, arrays = _payload(settings, settings.ook_packet_bits - len(training), rng)
        arrays["training"] = training
    else:
        frame = design_frame(settings)
        data_symbols = settings.packet_symbols - settings.training_symbols
        settings, arrays = _payload(settings, data_symbols * frame.qam.symbol_bits, rng)
        arrays |= frame.arrays()
    field = sent_field(settings, arrays)
    drive = np.stack([field.real, field.imag])
    return Transmission(
        (drive / np.abs(drive).max()).astype(np.float32),
        settings.sample_rate_hz,
        ("I", "Q"),
        _markers(settings),
        Reference(NAME, settings.model_dump(mode="json"), arrays),
    )


def sent_field(settings: DdOfdmSettings, arrays: Mapping[str, Array]) -> Complex:
    """(samples,): one period of the optical field, from the arrays that a reference keeps."""
    if settings.is_ook:
        bits = np.hstack([np.tile(arrays["training"], (settings.packets, 1)), arrays["payload"]])
        return _rz_field(bits.ravel(), settings.period_samples)
    qam = LoadedQam(arrays["bits"], arrays["power"])
    return _ofdm_field(Frame(settings, arrays["training"], qam), arrays["payload"])


def design_frame(settings: DdOfdmSettings) -> Frame:
    """Draw the training, and give each subcarrier its bits and power."""
    rng = np.random.default_rng(_TRAINING_SEED)
    quarters = rng.integers(4, size=(settings.training_symbols, settings.subcarriers))
    training = np.exp(0.5j * np.pi * (quarters + 0.5)).astype(np.complex64)
    is_data = ~settings.is_pilot
    if not (loading := settings.loading):
        return Frame(settings, training, LoadedQam.evenly(np.array(settings.bits) * is_data))
    snr = 10 ** ((np.array(loading.snr_db)[is_data] - loading.margin_db) / 10)
    loaded = load_bits(snr, loading.target_ber, loading.most_bits)
    bits, power = np.zeros(len(is_data), np.int64), np.zeros(len(is_data))
    bits[is_data], power[is_data] = loaded.bits, loaded.power
    return Frame(settings, training, LoadedQam(bits, power))


def data_rate_hz(reference: Reference) -> float:
    """Data symbols a second, on all subcarriers."""
    settings = stored_settings(reference)
    bits = np.ones(1) if settings.is_ook else stored(reference, "bits")
    return float(stored(reference, "payload").shape[1] / bits[bits > 0].mean() / settings.packet_s)


def sent(reference: Reference) -> Signals:
    """The data, before any power loading: up the subcarriers, and then on in time."""
    settings, bits = stored_settings(reference), stored(reference, "payload").ravel()
    if settings.is_ook:
        return Signals(sent_bits={"rz-ook": bits}, symbols={"rz-ook": bits.astype(float)})
    qam = LoadedQam.evenly(stored(reference, "bits"))
    symbols = qam.map(bits.reshape(-1, qam.symbol_bits))[:, qam.bits > 0]
    return Signals(sent_bits={"ofdm": bits}, symbols={"ofdm": symbols.ravel()})


def summarise(transmission: Transmission) -> dict[str, Any]:
    """The true rates: raw during the data symbols, and net after training and the code."""
    reference, settings = transmission.reference, stored_settings(transmission.reference)
    payload = stored(reference, "payload")
    field = transmission.waveform.astype(float)
    facts: dict[str, Any] = {
        "transmitter": settings.transmitter,
        "carrier_share": float(np.square(field.mean(axis=1)).sum() / (2 * np.square(field).mean())),
    }
    if settings.is_ook:
        facts["raw_rate_bps"] = settings.ook_packet_bits / settings.packet_s
    else:
        qam = Frame.restore(settings, reference).qam
        facts |= {
            "rf_hz": settings.carrier_hz,
            "bandwidth_hz": settings.subcarriers * settings.spacing_hz,
            "symbol_s": settings.symbol_s,
            "bits_per_symbol": qam.symbol_bits,
            "raw_rate_bps": qam.symbol_bits / settings.symbol_s,
        }
        if settings.loading:
            facts["subcarrier_bits"] = qam.bits.tolist()
            facts["expected_ber"] = mean_ber(qam, 10 ** (np.array(settings.loading.snr_db) / 10))
    facts["net_rate_bps"] = payload.shape[1] / settings.packet_s
    if settings.fec:
        from labdsp.systems import fec

        code = fec.restore(settings.fec, reference.arrays)
        facts["net_rate_bps"] *= code.rate
        facts |= {"fec": str(code), "fec_rate": code.rate}
        facts["fec_frames"] = code.frames_in(payload.size)
    return facts


def _payload(
    settings: DdOfdmSettings, packet_bits: int, rng: np.random.Generator
) -> tuple[DdOfdmSettings, dict[str, Array]]:
    """The settings with the code's defaults filled in, and the arrays to store."""
    settings, bits, arrays = draw_bits(settings, settings.fec, settings.packets * packet_bits, rng)
    return settings, {"payload": bits.reshape(settings.packets, -1), **arrays}


def _ofdm_field(frame: Frame, payload: Integer) -> Complex:
    settings = frame.settings
    data = frame.with_pilots(frame.qam.map(payload.reshape(-1, frame.qam.symbol_bits)))
    training = np.tile(frame.training, (settings.packets, 1, 1))
    values = np.hstack([training, data.reshape(settings.packets, -1, settings.subcarriers)])

    fine = settings.oversampling * (1 if settings.transmitter == "unclipped" else _FINE)
    lengths = (fine * n for n in (settings.fft_size, settings.guard_samples, settings.ramp_samples))
    envelope = windowed_ofdm(values.reshape(-1, settings.subcarriers), settings.indices, *lengths)
    turn = 2 * np.pi * settings.carrier_hz / (fine * settings.ofdm_rate_hz)
    signal = (envelope * phasor(turn * np.arange(len(envelope)))).real
    signal /= signal.std()

    drive = signal + _bias(settings, signal)
    field = drive if settings.transmitter == "unclipped" else np.sqrt(np.maximum(drive, 0))
    if settings.transmitter == "biased":
        return _band_limited(field, settings.period_samples)
    low = -FILTER_BELOW_CARRIER * settings.rf_hz / settings.sample_rate_hz
    high = low + settings.sideband_filter_hz / settings.sample_rate_hz
    return _band_limited(field, settings.period_samples, low, high)


def _bias(settings: DdOfdmSettings, signal: Real) -> float:
    if settings.transmitter != "biased":
        return settings.bias or _USUAL_BIAS[settings.transmitter]
    least = float(-signal.min())
    if settings.bias and settings.bias < least:
        raise SettingsError(
            f"a bias of {settings.bias:g} would make the intensity negative: this signal needs "
            f'{least + 0.005:.2f}, or transmitter = "clipped"'
        )
    return settings.bias or least


def _rz_field(bits: Integer, samples: int) -> Complex:
    """Pulses of 50 % duty, as a carver driven at the bit rate makes them."""
    fine = _FINE * -(-samples // len(bits))
    pulse = np.sin(np.pi / 2 * np.sin(np.pi * np.arange(fine, dtype=np.float32) / fine) ** 2)
    return _band_limited(np.outer(bits, pulse).ravel(), samples)


def _band_limited(field: Real, samples: int, low: float = -0.5, high: float = 0.5) -> Complex:
    """The same period in `samples`, with only the band from `low` to `high` of their rate."""
    bins = np.fft.ifftshift(np.arange(samples) - samples // 2)
    passed = (bins > low * samples) & (bins < high * samples)
    return np.asarray(scipy.fft.ifft(scipy.fft.fft(field)[bins] * passed))


def _markers(settings: DdOfdmSettings) -> Integer:
    """High for the first symbol of the period (row 0) and of every packet (row 1)."""
    symbols = np.arange(settings.packets * settings.packet_symbols)
    high = np.stack([symbols == 0, symbols % settings.packet_symbols == 0]).astype(np.uint8)
    return np.repeat(high, settings.symbol_samples * settings.oversampling, axis=1)
