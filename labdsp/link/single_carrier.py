"""A dual-polarization IQ transmitter, fibre and noise loading, against a local oscillator."""

import math

import numpy as np
import scipy.fft
from pydantic import Field

from labdsp._settings import Settings
from labdsp._types import Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.resample import REAL_BAND
from labdsp.errors import SettingsError
from labdsp.link import jones
from labdsp.link.fibre import beta2_s2_per_km, disperse
from labdsp.link.laser import phase_noise
from labdsp.link.light import Light, OpticalSpectrum, noise_density
from labdsp.link.scope import ScopeModel
from labdsp.link.transmitter import TransmitterModel, modulated_period

_VOLTS_PER_FIELD = 0.1
_MOST_SAMPLES = 1 << 27


class SlowerScope(ScopeModel):
    """A scope whose defaults suit 6 GBd."""

    sample_rate_hz: float = Field(default=25e9, gt=0)
    samples: int = Field(default=1_000_000, ge=1)


class SingleCarrierLink(Settings):
    """What the links of the single-carrier systems share.

    Attributes:
        osnr_db: In 0.1 nm and over both polarizations.
        length_km: Of noiseless, linear fibre.
        dispersion_ps_nm_km: The fibre's coefficient.
        dgd_ps: A fixed DGD about random axes.
        polarization_deg: The angles theta and phi of `turn`; by default any state.
        linewidth_hz: That of the two lasers together.
    """

    osnr_db: float = Field(default=10.0, ge=-100, le=200)
    length_km: float = Field(default=100.0, ge=0, le=20_000)
    dispersion_ps_nm_km: float = Field(default=17.0, ge=-200, le=200)
    dgd_ps: float = Field(default=0.0, ge=0, le=500)
    polarization_deg: tuple[float, float] | None = None
    linewidth_hz: float = Field(default=200e3, ge=0)
    transmitter: TransmitterModel = TransmitterModel()
    scope: SlowerScope = SlowerScope()


def turn(theta_rad: float, phi_rad: float) -> Complex:
    """The unitary Jones matrix whose first row is (cos theta, sin theta exp(-j phi))."""
    cross = np.sin(theta_rad) * np.exp(-1j * phi_rad)
    return np.array([[np.cos(theta_rad), cross], [-cross.conjugate(), np.cos(theta_rad)]])


def beat_field(
    waveform: Real,
    awg_rate_hz: float,
    link: SingleCarrierLink,
    offset_hz: float,
    rng: np.random.Generator,
) -> tuple[Complex, float, OpticalSpectrum]:
    """One record's worth of light, from a random instant of the AWG's period.

    The signal lies `offset_hz` above the oscillator. The noise fills both sides of the oscillator,
    so a heterodyne receiver gets its image band too. Nothing lies beyond half the scope's rate.

    Returns:
        The field (2, samples) in volts, its sample rate, and the light at the OSA.
    """
    if len(waveform) != 4:
        raise SettingsError(f"this link takes four AWG outputs, got {len(waveform)}")
    edge_hz = abs(offset_hz) + awg_rate_hz / 2
    oversampling = math.ceil(edge_hz / awg_rate_hz / REAL_BAND)
    rate_hz = oversampling * awg_rate_hz
    # Filters wrap around the ends of the simulated stretch, so a guard is cut off each.
    beta2_s2 = beta2_s2_per_km(link.dispersion_ps_nm_km) * link.length_km
    guard = 256 + int(abs(beta2_s2) * np.pi * rate_hz**2)
    needed = int(link.scope.duration_s * rate_hz) + 2 * guard
    if max(needed, oversampling * waveform.shape[1]) > _MOST_SAMPLES:
        raise SettingsError(
            "this record is too long to simulate: lower scope.samples or raise scope.sample_rate_hz"
        )
    count = scipy.fft.next_fast_len(needed, real=True)

    period = modulated_period(waveform, link.transmitter, oversampling)
    field = period.take(rng.integers(period.shape[1]) + np.arange(count), axis=1, mode="wrap")
    field *= phasor(phase_noise(link.linewidth_hz / 2, rate_hz, count, rng))
    light = disperse(Light.of_field(field, rate_hz), link.length_km, link.dispersion_ps_nm_km)
    angles = link.polarization_deg
    state = turn(*np.radians(angles)) if angles else jones.random_unitary(rng)
    dgd = jones.dgd_element(link.dgd_ps * 1e-12, jones.random_unitary(rng), light.response_grid_hz)
    light = light.transformed(state @ dgd)
    optical = light.as_seen_by_osa(link.osnr_db)

    beat = 2 * np.pi * offset_hz / rate_hz * np.arange(count)
    beat -= phase_noise(link.linewidth_hz / 2, rate_hz, count, rng)
    light = Light.of_field(light.field() * phasor(beat), rate_hz)
    light += light.noise(noise_density(light.power or 1.0, link.osnr_db), rng)
    passed = np.abs(light.frequency_hz) < min(edge_hz, link.scope.sample_rate_hz / 2)
    return light.filtered(_VOLTS_PER_FIELD * passed).field()[:, guard:], rate_hz, optical
