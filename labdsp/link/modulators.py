"""The AWG's converters and the modulators that they drive."""

import functools

import numpy as np
import scipy.fft

from labdsp._types import Complex, Real
from labdsp.errors import SettingsError
from labdsp.link.on_off import on_off_powers
from labdsp.link.settings import LinkSettings, TransmitterModel

_MODULATION_DEPTH = 0.9
_OWN_KEYS = {"y_delay_s", "extinction_db", "pulse", "transmitter", "detector"}


def modulated_period(
    waveform: Real, rate_hz: float, link: LinkSettings, oversampling: int
) -> Complex:
    """One period of the field, of unit power: (2, samples), or X alone for a photodiode.

    A campaign plays one waveform, so the last result is kept.
    """
    modulator = link.modulator or ("iq" if len(waveform) == 4 else "field")
    arms, most = 1 + (modulator == "iq"), 1 if link.is_direct or link.sets_power else 2
    if len(waveform) not in (arms, most * arms):
        raise SettingsError(
            f"modulator {modulator!r} before detector {link.detector_kind!r} takes "
            f"{' or '.join(map(str, sorted({arms, most * arms})))} AWG outputs, got {len(waveform)}"
        )
    samples = np.asarray(waveform, np.float32).tobytes()
    part = LinkSettings.parse(link.model_dump(include=_OWN_KEYS) | {"modulator": modulator})
    return _modulated(samples, len(waveform), rate_hz, part, oversampling)


@functools.lru_cache(maxsize=1)
def _modulated(
    samples: bytes, rows: int, rate_hz: float, link: LinkSettings, oversampling: int
) -> Complex:
    model, arms = link.transmitter, 1 + (link.modulator == "iq")
    waveform = np.frombuffer(samples, np.float32).reshape(rows, -1)
    waveform = np.pad(waveform, ((0, 0), (0, model.padding_samples)))
    if link.modulator == "on-off":
        drive = _pulses(waveform, link, oversampling)
    else:
        drive = convert(waveform, model, oversampling)
    drive = _cabled(drive, oversampling * rate_hz, model, arms)
    if link.sets_power:
        power = drive if link.modulator == "on-off" else 1 + _MODULATION_DEPTH * drive
        field = np.sqrt(np.maximum(power, 0)).astype(np.complex64)
    else:
        field = modulate(drive, model, arms)
    turns = np.fft.fftfreq(field.shape[1], 1 / oversampling / rate_hz)
    if len(field) == 1 and not link.is_direct:
        field = np.concatenate([field, field * bool(link.y_delay_s)])
        field /= 2**0.5 if link.y_delay_s else 1
    if late_s := (link.y_delay_s or 0) * (rows == arms) + model.xy_delay_ps * 1e-12:
        field[1:] = scipy.fft.ifft(scipy.fft.fft(field[1:]) * np.exp(-2j * np.pi * turns * late_s))
    field.flags.writeable = False
    return field


def convert(waveform: Real, model: TransmitterModel, oversampling: int) -> Real:
    """One period (outputs, samples) as the AWG puts it out, at `oversampling` times its rate."""
    full_scale = 2 ** (model.dac_bits - 1) - 1
    count = waveform.shape[1]
    spectrum = scipy.fft.fft(np.rint(waveform * full_scale).astype(np.float32) / full_scale)
    bins = np.arange(count * oversampling // 2 + 1)
    cycles = bins / count
    response = np.sinc(cycles) * (cycles < 1) if model.dac_hold else (cycles < 0.5)
    analogue = spectrum[:, bins % count] * (oversampling * response).astype(np.float32)
    return np.asarray(scipy.fft.irfft(analogue, count * oversampling))


def modulate(drive: Real, model: TransmitterModel, arms: int = 1) -> Complex:
    """The field (polarizations, samples), of unit power, from Mach-Zehnder modulators at null.

    Each polarization takes `arms` rows of `drive`: one, or I and Q.
    """
    field = np.sin(np.float32(np.pi / 2 * model.drive_vpi) * drive).astype(np.complex64)
    if arms == 2:
        quadrature = complex(1j * model.iq_gain * np.exp(-1j * np.radians(model.iq_phase_deg)))
        field = field[0::2] + quadrature * field[1::2]
    power = len(field) * float(np.square(np.abs(field)).mean())
    if not power:
        return field
    carrier = 10 ** (model.carrier_db / 10)
    return np.asarray((field / power**0.5 + (carrier / len(field)) ** 0.5) / (1 + carrier) ** 0.5)


def _pulses(bits: Real, link: LinkSettings, oversampling: int) -> Real:
    """The power, of mean 1, for a drive from -1 to 1 at one sample a bit."""
    shape = np.ones(oversampling)
    if link.pulse == "half-sine":
        shape = np.sin(np.pi * (np.arange(oversampling) + 0.5) / oversampling)
    power = 2 * np.interp(bits, (-1, 1), on_off_powers(link.extinction_db))
    return np.outer(power.astype(np.float32), np.float32(shape / shape.mean())).reshape(1, -1)


def _cabled(drive: Real, rate_hz: float, model: TransmitterModel, arms: int) -> Real:
    """The drive after the outputs' bandwidth and the skew of each Q arm."""
    if arms == 1 and (model.iq_skew_ps or model.iq_phase_deg or model.iq_gain != 1):
        raise SettingsError("the transmitter's IQ errors need a waveform with I and Q outputs")
    if model.bandwidth_hz is None and not model.iq_skew_ps:
        return drive
    frequency_hz = np.fft.rfftfreq(drive.shape[1], 1 / rate_hz)
    spectrum = scipy.fft.rfft(drive)
    spectrum[1::2] *= np.exp(-2j * np.pi * frequency_hz * model.iq_skew_ps * 1e-12)
    if model.bandwidth_hz is not None:
        corners_hz, order = np.reshape(model.bandwidth_hz, (-1, 1)), model.bandwidth_order
        if len(corners_hz) not in (1, len(drive)):
            raise SettingsError(f"transmitter.bandwidth_hz takes 1 or {len(drive)} values")
        for pole in 1j * np.exp(1j * np.pi * (np.arange(order) + 0.5) / order):
            spectrum /= 1 - 1j * frequency_hz / corners_hz / pole
    return np.asarray(scipy.fft.irfft(spectrum, drive.shape[1]))
