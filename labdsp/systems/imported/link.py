"""The link of `pt-ofdm`, behind whichever modulator an imported waveform drives."""

import math
from typing import Any, Literal

import numpy as np
import scipy.fft
from pydantic import Field

from labdsp._types import Real
from labdsp.errors import SettingsError
from labdsp.link.direct_detection import photocurrent
from labdsp.link.fibre import disperse
from labdsp.link.light import Light, noise_density
from labdsp.link.scope import Lanes
from labdsp.link.transmitter import convert
from labdsp.records import Transmission
from labdsp.systems.pt_ofdm import link as coherent

_OVERSAMPLING = 4
_MODULATION_DEPTH = 0.9
_GUARD = 4096
_OPTICAL_RATES_HZ = (1e9, 30e9)
"""The usual scope and lasers suit AWG rates between these."""


class ImportedLink(coherent.PtOfdmLink):
    """As `PtOfdmLink`.

    Attributes:
        modulator: One field modulator a row, one IQ modulator for two rows, or an intensity
            modulator before one photodiode. That link has only dispersion and optical noise.
        y_delay_s: Y is a copy of X, this much later.
    """

    modulator: Literal["field", "iq", "intensity"] = "field"
    y_delay_s: float | None = Field(default=None, gt=0)


def link_defaults(transmission: Transmission) -> dict[str, Any]:
    """The modulator that the outputs call for, and a scope and lasers that suit the rate."""
    rate_hz, delay_s = transmission.sample_rate_hz, transmission.reference.settings.get("y_delay_s")
    values: dict[str, Any] = {"modulator": "iq" if "XI" in transmission.outputs else "field"}
    if delay_s:
        values["y_delay_s"] = delay_s
    elif len(transmission.outputs) == 1:
        values = {"modulator": "intensity", "length_km": 0, "osnr_db": 40}
    if not _OPTICAL_RATES_HZ[0] <= rate_hz <= _OPTICAL_RATES_HZ[1]:
        values["scope"] = {"sample_rate_hz": 2.5 * rate_hz}
    if rate_hz < _OPTICAL_RATES_HZ[0]:
        values |= {"cfo_hz": rate_hz / 100, "linewidth_hz": 0}
        values["osnr_db"] = values.get("osnr_db", 25) + round(10 * math.log10(rate_hz / 12.5e9))
    return values


def propagate(
    waveform: Real, sample_rate_hz: float, link: ImportedLink, rng: np.random.Generator
) -> Lanes:
    """One record's worth of light, from a random instant of the AWG's period."""
    arms = 2 if link.modulator == "iq" else 1
    most = 1 if link.modulator == "intensity" else 2
    if len(waveform) not in (arms, most * arms):
        raise SettingsError(
            f"modulator {link.modulator!r} does not take {len(waveform)} AWG outputs"
        )
    if link.modulator == "intensity":
        return _directly_detected(waveform, sample_rate_hz, link, rng)
    if len(waveform) == arms:
        cycles = np.fft.rfftfreq(waveform.shape[1], 1 / sample_rate_hz) * (link.y_delay_s or 0)
        late = scipy.fft.rfft(waveform) * np.exp(-2j * np.pi * cycles) * bool(link.y_delay_s)
        waveform = np.concatenate([waveform, scipy.fft.irfft(late, waveform.shape[1])])
    return coherent.propagate(waveform, sample_rate_hz, link, rng)


def _directly_detected(
    waveform: Real, sample_rate_hz: float, link: ImportedLink, rng: np.random.Generator
) -> Lanes:
    rate_hz, drive = (
        _OVERSAMPLING * sample_rate_hz,
        convert(waveform, link.transmitter, _OVERSAMPLING),
    )
    count = scipy.fft.next_fast_len(int(link.scope.duration_s * rate_hz) + 2 * _GUARD)
    drive = drive[0].take(rng.integers(drive.shape[1]) + np.arange(count), mode="wrap")
    field = np.zeros((2, count), np.complex64)
    field[0] = np.sqrt(np.maximum(1 + _MODULATION_DEPTH * drive, 0))
    light = disperse(Light.of_field(field, rate_hz), link.fibre_km, link.dispersion_ps_nm_km)
    optical = light.as_seen_by_osa(link.osnr_db)
    light += light.noise(noise_density(light.power, link.osnr_db), rng)
    current = photocurrent(light.field(), 0.3)
    spectrum = scipy.fft.rfft(current - current.mean())
    spectrum[np.fft.rfftfreq(count, 1 / _OVERSAMPLING) > 0.75] = 0
    volts = scipy.fft.irfft(spectrum, count)[None, _GUARD:]
    return Lanes(volts.astype(np.float32), rate_hz, ("PD",), optical)
