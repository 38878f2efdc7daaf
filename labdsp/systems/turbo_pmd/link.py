"""The modelled bench, from the AWG's samples to the scope's input."""

import math
from typing import Literal

import numpy as np
import scipy.fft
from pydantic import Field

from labdsp._settings import Settings
from labdsp._types import Real
from labdsp.dsp.resample import REAL_BAND
from labdsp.link.direct_detection import first_order_pmd, photocurrent
from labdsp.link.light import noise_density
from labdsp.link.on_off import on_off_powers
from labdsp.link.scope import Lanes, ScopeModel
from labdsp.systems.turbo_pmd.frame import LANE
from labdsp.systems.turbo_pmd.model import EXTINCTION_DB, WORST_SPLIT

_LEAST_OVERSAMPLING = 8
_SKIRT = 0.1
"""The electrical filter closes within this share of its bandwidth either side of it."""
_VOLTS_PER_POWER = 0.2


class PhotodiodeScope(ScopeModel):
    """A scope whose range allows for the long upper tail of a noisy photocurrent."""

    samples: int = Field(default=1_000_000, ge=1)
    full_scale_rms: float = Field(default=6.0, gt=0)


class TurboPmdLink(Settings):
    """On-off keying through first-order PMD, noise loading, a filter and a photodiode.

    Attributes:
        osnr_db: In 0.1 nm and over both polarizations, as an OSA reads it.
        dgd_ps: The differential group delay.
        power_split: The share of the power in the slow principal state.
        extinction_db: The power of a one over that of a zero.
        pulse: The power within a bit. Integrated over a bit, a half sine gives the published
            response cos^2(pi t / 2T), and flat NRZ gives a triangle.
        filter_bandwidth_hz: The full width of the rectangular optical filter. Noise passes it in
            both polarizations, so a sample has about 4 B T degrees of freedom.
        electrical_bandwidth_hz: Of the AC-coupled photodiode and the scope, whose own filter
            keeps it under half its rate.
    """

    osnr_db: float = Field(default=15.0, ge=-100, le=200)
    dgd_ps: float = Field(default=108.0, ge=0, le=1000)
    power_split: float = Field(default=WORST_SPLIT, ge=0, le=1)
    extinction_db: float = Field(default=EXTINCTION_DB, gt=0, le=100)
    pulse: Literal["half-sine", "nrz"] = "half-sine"
    filter_bandwidth_hz: float = Field(default=45e9, ge=1e6, le=200e9)
    electrical_bandwidth_hz: float = Field(default=20e9, ge=1e6, le=100e9)
    scope: PhotodiodeScope = PhotodiodeScope()


def propagate(
    waveform: Real, sample_rate_hz: float, link: TurboPmdLink, rng: np.random.Generator
) -> Lanes:
    """One record's worth of photocurrent, from a random instant. Each AWG sample is a bit."""
    cutoff_hz = min(link.electrical_bandwidth_hz, link.scope.sample_rate_hz / 2 / (1 + _SKIRT))
    edge_hz = cutoff_hz * (1 + _SKIRT)
    # The square law then aliases only to where the electrical filter is closed.
    needed_hz = max(link.filter_bandwidth_hz + edge_hz, edge_hz / REAL_BAND)
    oversampling = max(_LEAST_OVERSAMPLING, math.ceil(needed_hz / sample_rate_hz))
    rate_hz = oversampling * sample_rate_hz
    # Filters wrap around the ends of the simulated stretch, so a guard is cut off each.
    guard = 256 + int(link.dgd_ps * 1e-12 * rate_hz)
    count = scipy.fft.next_fast_len(int(link.scope.duration_s * rate_hz) + 2 * guard, real=True)

    field = _modulated(waveform[0], oversampling, count, link, rng)
    light = first_order_pmd(field, rate_hz, link.dgd_ps * 1e-12, link.power_split)
    optical = light.as_seen_by_osa(link.osnr_db)
    light += light.noise(noise_density(light.power, link.osnr_db), rng)
    passed = np.abs(light.frequency_hz) <= link.filter_bandwidth_hz / 2
    light = light.filtered(passed.astype(np.float32))

    response = np.clip(
        (edge_hz - np.fft.rfftfreq(count, 1 / rate_hz)) / (edge_hz - cutoff_hz), 0, 2
    )
    response[0] = 0
    current = scipy.fft.rfft(photocurrent(light.field(), _VOLTS_PER_POWER))
    volts = scipy.fft.irfft(current * (response / 2).astype(np.float32), count)
    return Lanes(volts[None, guard:], rate_hz, (LANE,), optical)


def _modulated(
    drive: Real, oversampling: int, count: int, link: TurboPmdLink, rng: np.random.Generator
) -> Real:
    """`count` samples of the field, whose power follows the drive from -1 to 1."""
    shape = np.ones(oversampling)
    if link.pulse == "half-sine":
        shape = np.sin(np.pi * (np.arange(oversampling) + 0.5) / oversampling)
    bits = rng.integers(len(drive)) + np.arange(count // oversampling + 2)
    power = np.interp(drive.take(bits, mode="wrap"), (-1, 1), on_off_powers(link.extinction_db))
    field = np.outer(*(np.sqrt(x, dtype=np.float32) for x in (power, shape / shape.mean())))
    return field.ravel()[rng.integers(oversampling) :][:count]
