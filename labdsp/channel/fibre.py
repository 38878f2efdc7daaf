"""Linear propagation in fibre."""

import numpy as np

from labdsp.channel.light import Light
from labdsp.dsp.phase import phasor

SPEED_OF_LIGHT_M_S = 299_792_458.0
WAVELENGTH_M = 1550e-9


def beta2_s2_per_km(dispersion_ps_nm_km: float) -> float:
    """The group-velocity dispersion at 1550 nm.

    >>> round(beta2_s2_per_km(17.0) * 1e24, 1)
    -21.7
    """
    return -dispersion_ps_nm_km * 1e-3 * WAVELENGTH_M**2 / (2 * np.pi * SPEED_OF_LIGHT_M_S)


def disperse(light: Light, length_km: float, dispersion_ps_nm_km: float) -> Light:
    """Chromatic dispersion alone: with a positive coefficient, higher frequencies come first."""
    omega = 2 * np.pi * light.frequency_hz
    return light.filtered(
        phasor(-0.5 * beta2_s2_per_km(dispersion_ps_nm_km) * length_km * omega**2)
    )
