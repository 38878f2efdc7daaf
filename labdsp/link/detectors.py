"""From the light at the line's end to the voltages at the scope's inputs."""

import math

import numpy as np
import scipy.fft
from numpy.random import Generator

from labdsp._types import Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.resample import REAL_BAND
from labdsp.link.direct_detection import photocurrent
from labdsp.link.laser import phase_noise
from labdsp.link.light import Light
from labdsp.link.settings import LinkSettings, ReceiverModel
from labdsp.records import COHERENT_LANES

_FILTER_OPEN, _FILTER_CLOSED = 0.6, 0.75
"""The channel filter's skirt, in units of the AWG's rate either side of the carrier."""
_SKIRT = 0.1
"""A photodiode's electrical filter closes within this share of its bandwidth either side of it."""
_VOLTS = 0.1
"""For a field or a power of 1."""
_TRANSIMPEDANCE_OHM = 5e3


class Oscillator:
    """A coherent or a heterodyne receiver.

    Attributes:
        names: Those of its lanes.
        oversampling: How many times the AWG's rate the light must be simulated at.
    """

    def __init__(self, link: LinkSettings, awg_rate_hz: float) -> None:
        self._link, self._awg_rate_hz = link, awg_rate_hz
        self._is_heterodyne = link.detector == "heterodyne"
        self._offset_hz = link.if_hz if self._is_heterodyne else link.cfo_hz
        reach = _FILTER_CLOSED if link.channel_filter else 0.5
        self.names = ("IF",) if self._is_heterodyne else COHERENT_LANES
        self.oversampling = math.ceil((reach + abs(self._offset_hz) / awg_rate_hz) / REAL_BAND)

    def arriving(self, signal: Light, noise: Complex, guard: int, rng: Generator) -> Complex:
        """The field (2, samples) against the oscillator, but for its first `guard` samples.

        `noise` is the covariance a Hz at each of the signal's `response_grid_hz`.
        """
        if self._link.channel_filter:
            distance = np.abs(signal.frequency_hz) / self._awg_rate_hz
            passed = np.clip((_FILTER_CLOSED - distance) / (_FILTER_CLOSED - _FILTER_OPEN), 0, 1)
            field = (signal + _drawn(signal, noise, rng)).filtered(_VOLTS * passed).field()
            field[:, guard:] *= self._beat(field.shape[1] - guard, rng)
            return field
        rate_hz = signal.sample_rate_hz
        light = Light.of_field(signal.field() * self._beat(signal.spectrum.shape[1], rng), rate_hz)
        light += _drawn(
            light, np.roll(noise, round(self._offset_hz / rate_hz * len(noise)), 0), rng
        )
        edge_hz = abs(self._offset_hz) + self._awg_rate_hz / 2
        edge_hz = min(edge_hz, self._link.scope.sample_rate_hz / 2)
        return light.filtered(_VOLTS * (np.abs(light.frequency_hz) < edge_hz)).field()

    def _beat(self, count: int, rng: Generator) -> Complex:
        rate_hz = self.oversampling * self._awg_rate_hz
        beat = 2 * np.pi * self._offset_hz / rate_hz * np.arange(count)
        return phasor(beat - phase_noise(self._link.linewidth_hz / 2, rate_hz, count, rng))

    def detect(self, field: Complex, guard: int, rng: Generator) -> Real:
        """float32 (lanes, samples) from the field (2, guard + samples)."""
        field = field[:, guard:]
        if self._is_heterodyne:
            return field[:1].real + np.float32(self._link.dc_offset * field[0].real.std())
        return _hybrids(field, self._link.receiver)


class Photodiode:
    """One photodiode, with or without an amplifier. It has the members of `Oscillator`."""

    def __init__(self, link: LinkSettings, awg_rate_hz: float) -> None:
        self._link, self._awg_rate_hz = link, awg_rate_hz
        self._is_amplified = link.detector == "amplified-photodiode"
        self._filter_hz = link.filter_bandwidth_hz or 2.5 * awg_rate_hz
        nyquist_hz = link.scope.sample_rate_hz / 2
        if self._is_amplified:
            self._edge_hz = min(link.bandwidth_hz, nyquist_hz, awg_rate_hz)
            needed_hz = 2 * awg_rate_hz
        else:
            bandwidth_hz = link.electrical_bandwidth_hz or 0.68 * awg_rate_hz
            self._edge_hz = min(bandwidth_hz * (1 + _SKIRT), nyquist_hz)
            # The square law then aliases only to where the electrical filter is closed.
            needed_hz = self._filter_hz + self._edge_hz
        self.names = ("PD",)
        self.oversampling = math.ceil(max(needed_hz, self._edge_hz / REAL_BAND) / awg_rate_hz)
        if link.modulator == "on-off":
            self.oversampling = max(self.oversampling, 8)

    def arriving(self, signal: Light, noise: Complex, guard: int, rng: Generator) -> Complex:
        """The field (2, samples) on the photodiode."""
        width_hz, drawn = 2 * np.abs(signal.frequency_hz), _drawn(signal, noise, rng)
        if self._is_amplified:
            return (signal + drawn.filtered(np.float32(1) * (width_hz < self._awg_rate_hz))).field()
        return (signal + drawn).filtered(np.float32(1) * (width_hz <= self._filter_hz)).field()

    def detect(self, field: Complex, guard: int, rng: Generator) -> Real:
        """float32 (1, samples) from the field (2, guard + samples)."""
        link, count, rate_hz = self._link, field.shape[1], self.oversampling * self._awg_rate_hz
        below = 1 - np.fft.rfftfreq(count, 1 / rate_hz) / self._edge_hz
        if self._is_amplified:
            received_w = 1e-3 * 10 ** ((link.launch_power_dbm - link.loss_db) / 10)
            current = photocurrent(field, link.responsivity_a_w * received_w)
            deviation = link.thermal_noise_pa_sqrt_hz * 1e-12 * math.sqrt(rate_hz / 2)
            current += deviation * rng.standard_normal(count, np.float32)
            response = _TRANSIMPEDANCE_OHM * (below > 0)
        else:
            current = photocurrent(field, _VOLTS)
            response = np.clip(below * (1 + _SKIRT) / (2 * _SKIRT), 0, 1) * (below < 1)
        spectrum = scipy.fft.rfft(current) * response.astype(np.float32)
        return np.asarray(scipy.fft.irfft(spectrum, count)[None, guard:])


def _drawn(light: Light, covariance: Complex, rng: Generator) -> Light:
    return light.noise(1.0, rng).transformed(np.linalg.cholesky(covariance))


def _hybrids(field: Complex, model: ReceiverModel) -> Real:
    """float32 (4, samples): XI, XQ, YI, YQ from the field (2, samples) against the oscillator."""
    phase = np.radians(model.iq_phase_deg)
    from_q, from_i = (model.iq_gain * np.array([np.cos(phase), np.sin(phase)])).tolist()
    lanes = np.empty((4, field.shape[1]), np.float32)
    lanes[0::2] = field.real
    lanes[1::2] = (-from_q if model.inverted else from_q) * field.imag + from_i * field.real
    lanes[2:] *= 10 ** (model.y_gain_db / 20)
    lanes += model.dc_offset * float(np.sqrt(np.square(lanes).mean()))
    return lanes
