"""The modelled bench, from the AWG's samples to the photodiode's amplifier."""

import math

import numpy as np
import scipy.fft
from pydantic import Field

from labdsp._settings import Settings
from labdsp._types import Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.resample import REAL_BAND
from labdsp.errors import SettingsError
from labdsp.link.direct_detection import first_order_pmd, photocurrent
from labdsp.link.fibre import beta2_s2_per_km, disperse, fibre_pmd
from labdsp.link.laser import phase_noise
from labdsp.link.light import Light, noise_density
from labdsp.link.scope import Lanes, ScopeModel
from labdsp.link.transmitter import TransmitterModel, convert
from labdsp.systems.dd_ofdm.frame import LANES

_TRANSIMPEDANCE_OHM = 5e3


class PeakyScope(ScopeModel):
    """A photocurrent peaks higher over its r.m.s. value than a field does."""

    full_scale_rms: float = Field(default=7.0, gt=0)


class DdOfdmLink(Settings):
    """A link with first-order PMD, one photodiode and thermal noise.

    Attributes:
        launch_power_dbm: Carrier and sideband together, whatever the bias.
        loss_db: From there to the photodiode.
        dgd_ps: Between the two principal states.
        power_split: The slow state's share of the power; 0.5 is the worst.
        rotation_rad_s: How fast the launched polarization turns from one state to the other.
        length_km: Of linear fibre after that, which adds dispersion and random PMD but no loss.
        dispersion_ps_nm_km: The fibre's coefficient.
        pmd_ps_sqrt_km: Gives the mean DGD of its 20 random sections.
        linewidth_hz: The laser's.
        osnr_db: In 0.1 nm. The noise reaches the photodiode over a band as wide as the AWG's rate.
        responsivity_a_w: The photodiode's.
        thermal_noise_pa_sqrt_hz: The amplifier's, as a current at its input.
        bandwidth_hz: The amplifier's; the scope passes at most half its own rate.
        dac_bits: The AWG's resolution.
        drive_vpi: The drive at full scale, over the modulator's V-pi.
    """

    launch_power_dbm: float = Field(default=0.0, ge=-60, le=25)
    loss_db: float = Field(default=22.0, ge=0, le=100)
    dgd_ps: float = Field(default=400.0, ge=0, le=50_000)
    power_split: float = Field(default=0.5, ge=0, le=1)
    rotation_rad_s: float = Field(default=0.0, ge=-1e7, le=1e7)
    length_km: float = Field(default=0.0, ge=0, le=20_000)
    dispersion_ps_nm_km: float = Field(default=17.0, ge=-200, le=200)
    pmd_ps_sqrt_km: float = Field(default=0.05, ge=0, le=5)
    linewidth_hz: float = Field(default=10e6, ge=0)
    osnr_db: float = Field(default=40.0, ge=-100, le=200)
    responsivity_a_w: float = Field(default=1.0, gt=0, le=100)
    thermal_noise_pa_sqrt_hz: float = Field(default=20.0, ge=0, le=1e6)
    bandwidth_hz: float = Field(default=16e9, gt=0)
    dac_bits: int = Field(default=8, ge=2, le=24)
    drive_vpi: float = Field(default=0.25, gt=0, le=2)
    scope: PeakyScope = PeakyScope()

    @property
    def received_w(self) -> float:
        """The signal's power at the photodiode."""
        return float(1e-3 * 10 ** ((self.launch_power_dbm - self.loss_db) / 10))


def propagate(
    waveform: Real, sample_rate_hz: float, link: DdOfdmLink, rng: np.random.Generator
) -> Lanes:
    """One record's worth of photocurrent, from a random instant of the AWG's period."""
    bandwidth_hz = min(link.bandwidth_hz, link.scope.sample_rate_hz / 2, sample_rate_hz)
    # The square law doubles the bandwidth.
    oversampling = max(2, math.ceil(bandwidth_hz / REAL_BAND / sample_rate_hz))
    rate_hz = oversampling * sample_rate_hz
    # Filters wrap around the ends of the simulated stretch, so a guard is cut off each.
    beta2_s2 = beta2_s2_per_km(link.dispersion_ps_nm_km) * link.length_km
    guard = 256 + int((abs(beta2_s2) * np.pi * rate_hz + link.dgd_ps * 1e-12) * rate_hz)
    count = scipy.fft.next_fast_len(int(link.scope.duration_s * rate_hz) + 2 * guard, real=True)

    period = _modulate(waveform, link, oversampling)
    field = period.take(rng.integers(len(period)) + np.arange(count), mode="wrap")
    field *= phasor(phase_noise(link.linewidth_hz, rate_hz, count, rng))
    light = _fibre(field, rate_hz, link, rng)
    optical = light.as_seen_by_osa(link.osnr_db)
    noise = light.noise(noise_density(1.0, link.osnr_db), rng)
    light += noise.filtered((np.abs(light.frequency_hz) < sample_rate_hz / 2).astype(np.float32))

    current = photocurrent(light.field(), link.responsivity_a_w * link.received_w)
    deviation = link.thermal_noise_pa_sqrt_hz * 1e-12 * math.sqrt(rate_hz / 2)
    current += deviation * rng.standard_normal(count, np.float32)
    spectrum = scipy.fft.rfft(_TRANSIMPEDANCE_OHM * current)
    spectrum[math.ceil(bandwidth_hz / rate_hz * count) :] = 0
    return Lanes(scipy.fft.irfft(spectrum, count)[None, guard:], rate_hz, LANES, optical)


def _modulate(waveform: Real, link: DdOfdmLink, oversampling: int) -> Complex:
    """One period of the field, of unit power, from an IQ modulator at null."""
    if len(waveform) != 2:
        raise SettingsError(f"this link takes two AWG outputs, I and Q, got {len(waveform)}")
    drive = convert(waveform, TransmitterModel(dac_bits=link.dac_bits), oversampling)
    arms = np.sin(np.float32(np.pi / 2 * link.drive_vpi) * drive)
    arms /= math.sqrt(2 * np.square(arms).mean()) or 1.0
    return np.asarray(arms[0] + 1j * arms[1], np.complex64)


def _fibre(field: Complex, rate_hz: float, link: DdOfdmLink, rng: np.random.Generator) -> Light:
    if link.rotation_rad_s:
        turned = link.rotation_rad_s / rate_hz * np.arange(len(field))
        state = phasor(math.acos(link.power_split**0.5) + turned)
        even = first_order_pmd(field, rate_hz, link.dgd_ps * 1e-12, 0.5).field()
        light = Light.of_field(2**0.5 * np.stack([state.real, state.imag]) * even, rate_hz)
    else:
        light = first_order_pmd(field, rate_hz, link.dgd_ps * 1e-12, link.power_split)
    if not link.length_km:
        return light
    sections = fibre_pmd(link.length_km, link.pmd_ps_sqrt_km, light.response_grid_hz, rng)
    return disperse(light.transformed(sections), link.length_km, link.dispersion_ps_nm_km)
