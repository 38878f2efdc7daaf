"""The modelled bench, from the AWG's samples to the scope's inputs."""

import math
from typing import Literal

import numpy as np
import scipy.fft
from pydantic import Field

from labdsp._settings import Settings
from labdsp._types import Complex, Real
from labdsp.channel import jones
from labdsp.channel.fibre import beta2_s2_per_km, disperse
from labdsp.channel.laser import phase_noise
from labdsp.channel.light import Light, noise_density
from labdsp.channel.receiver import ReceiverModel, detect
from labdsp.channel.scope import Lanes, ScopeModel
from labdsp.channel.transmitter import TransmitterModel, convert, modulate
from labdsp.dsp.phase import phasor
from labdsp.dsp.resample import REAL_BAND
from labdsp.records import COHERENT_LANES

_FILTER_OPEN, _FILTER_CLOSED = 0.6, 0.75
"""The channel filter's skirt, in units of the AWG's rate either side of the carrier."""
_VOLTS_PER_FIELD = 0.1


class PtOfdmLink(Settings):
    """A coherent link with one lumped PDL element, and noise loaded at the receiver.

    Attributes:
        osnr_db: In 0.1 nm, over both polarizations.
        length_km: Of fibre.
        dispersion_ps_nm_km: The fibre's coefficient.
        pmd_ps_sqrt_km: Gives the mean DGD of 20 random sections.
        dgd_ps: A further, fixed DGD about random axes.
        pdl_db: The lumped element's PDL.
        pdl_axes: Any polarization state, a real rotation, or the transmitter's own axes.
        linewidth_hz: That of the two lasers together.
        cfo_hz: The signal's frequency above the local oscillator's.
    """

    osnr_db: float = Field(default=12.0, ge=-100, le=200)
    length_km: float = Field(default=1000.0, ge=0, le=20_000)
    dispersion_ps_nm_km: float = Field(default=17.0, ge=-200, le=200)
    pmd_ps_sqrt_km: float = Field(default=0.05, ge=0, le=5)
    dgd_ps: float = Field(default=0.0, ge=0, le=500)
    pdl_db: float = Field(default=3.0, ge=0, le=60)
    pdl_axes: Literal["random", "real", "aligned"] = "random"
    linewidth_hz: float = Field(default=200e3, ge=0)
    cfo_hz: float = Field(default=400e6, ge=-20e9, le=20e9)
    transmitter: TransmitterModel = TransmitterModel()
    receiver: ReceiverModel = ReceiverModel()
    scope: ScopeModel = ScopeModel()


def propagate(
    waveform: Real, sample_rate_hz: float, link: PtOfdmLink, rng: np.random.Generator
) -> Lanes:
    """One record's worth of light, from a random instant of the AWG's period."""
    oversampling = math.ceil((_FILTER_CLOSED + abs(link.cfo_hz) / sample_rate_hz) / REAL_BAND)
    rate_hz = oversampling * sample_rate_hz
    # Filters wrap around the ends of the simulated stretch, so a guard is cut off each.
    beta2_s2 = beta2_s2_per_km(link.dispersion_ps_nm_km) * link.length_km
    guard = 256 + int(abs(beta2_s2) * np.pi * rate_hz**2)
    count = scipy.fft.next_fast_len(int(link.scope.duration_s * rate_hz) + 2 * guard, real=True)

    period = modulate(convert(waveform, link.transmitter, oversampling), link.transmitter)
    field = period.take(rng.integers(period.shape[1]) + np.arange(count), axis=1, mode="wrap")
    field *= phasor(phase_noise(link.linewidth_hz / 2, rate_hz, count, rng))
    light = Light.of_field(field, rate_hz)

    light = disperse(light, link.length_km, link.dispersion_ps_nm_km)
    light = light.transformed(_polarization_response(link, light.response_grid_hz, rng))
    optical = light.as_seen_by_osa(link.osnr_db)
    light += light.noise(noise_density(light.power or 1.0, link.osnr_db), rng)

    distance = np.abs(light.frequency_hz) / sample_rate_hz
    skirt = np.clip((_FILTER_CLOSED - distance) / (_FILTER_CLOSED - _FILTER_OPEN), 0, 1)
    field = light.filtered(_VOLTS_PER_FIELD * skirt).field()[:, guard:]
    beat = 2 * np.pi * link.cfo_hz / rate_hz * np.arange(count - guard)
    field *= phasor(beat - phase_noise(link.linewidth_hz / 2, rate_hz, count - guard, rng))
    return Lanes(detect(field, link.receiver), rate_hz, COHERENT_LANES, optical)


def _polarization_response(
    link: PtOfdmLink, frequency_hz: Real, rng: np.random.Generator
) -> Complex:
    """The PDL element, then the fibre's PMD, then a random state at the receiver."""
    axes = {
        "random": jones.random_unitary(rng),
        "real": jones.rotation(rng.uniform(0, 2 * np.pi)),
        "aligned": jones.rotation(0.0),
    }[link.pdl_axes]
    mean_dgd_s = link.pmd_ps_sqrt_km * 1e-12 * math.sqrt(link.length_km)
    return np.asarray(
        jones.random_unitary(rng)
        @ jones.dgd_element(link.dgd_ps * 1e-12, jones.random_unitary(rng), frequency_hz)
        @ jones.pmd_sections(mean_dgd_s, 20, frequency_hz, rng)
        @ jones.pdl_element(link.pdl_db, axes)
    )
