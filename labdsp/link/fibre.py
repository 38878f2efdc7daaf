"""Linear propagation in fibre."""

import numpy as np

from labdsp._types import Complex, Real
from labdsp.dsp.dispersion import beta2_s2_per_km
from labdsp.dsp.phase import phasor
from labdsp.link import jones
from labdsp.link.light import Light

_PMD_SECTIONS = 20


def disperse(light: Light, length_km: float, dispersion_ps_nm_km: float) -> Light:
    """Chromatic dispersion alone: with a positive coefficient, higher frequencies come first."""
    omega = 2 * np.pi * light.frequency_hz
    return light.filtered(
        phasor(-0.5 * beta2_s2_per_km(dispersion_ps_nm_km) * length_km * omega**2)
    )


def fibre_pmd(
    length_km: float, pmd_ps_sqrt_km: float, frequency_hz: Real, rng: np.random.Generator
) -> Complex:
    """(frequencies, 2, 2): one random state of a fibre's PMD."""
    mean_dgd_s = pmd_ps_sqrt_km * 1e-12 * length_km**0.5
    return jones.pmd_sections(mean_dgd_s, _PMD_SECTIONS, frequency_hz, rng)
