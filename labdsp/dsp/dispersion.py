"""Chromatic dispersion as a receiver sees it: a group delay that grows with frequency.

Dispersion is carried as beta2 * L in s^2. Standard fibre's is negative, and its response is
exp(-j beta2 L omega^2 / 2) for fields written as exp(+j omega t).
"""

import numpy as np

from labdsp._types import Complex, Real
from labdsp.dsp.sync import peak_offset
from labdsp.dsp.wide_fft import fft

SPEED_OF_LIGHT_M_S = 299_792_458.0
WAVELENGTH_M = 1550e-9
STANDARD_FIBRE_S2_PER_KM = -21.7e-24
"""beta2 of standard fibre at 1550 nm (17 ps/nm/km)."""


def beta2_s2_per_km(dispersion_ps_nm_km: float) -> float:
    """The group-velocity dispersion at 1550 nm.

    >>> round(beta2_s2_per_km(17.0) * 1e24, 1)
    -21.7
    """
    return -dispersion_ps_nm_km * 1e-3 * WAVELENGTH_M**2 / (2 * np.pi * SPEED_OF_LIGHT_M_S)


def dispersion_response(dispersion_s2: float, frequency_hz: Real) -> Complex:
    """The transfer function of an accumulated dispersion."""
    return np.exp(1j * dispersion_rad(dispersion_s2, frequency_hz))


def dispersion_rad(dispersion_s2: float, frequency_hz: Real) -> Real:
    """The phase of `dispersion_response`."""
    return -2 * np.pi**2 * dispersion_s2 * frequency_hz**2


def delay_spread_s(dispersion_s2: float, bandwidth_hz: float) -> float:
    """The difference in arrival time between the two edges of a band."""
    return abs(dispersion_s2) * 2 * np.pi * bandwidth_hz


def estimate_delay_and_dispersion(response: Complex, spacing_hz: float) -> tuple[float, float]:
    """Fit a delay (s) and a dispersion (s^2) to measured responses.

    Args:
        response: (frequencies, ...) on an even ascending grid with zero at `frequencies // 2`,
            and zero where nothing was measured. Trailing axes are separate observations, each
            of any gain and phase.
        spacing_hz: The grid's step. The delay must be within half its inverse.
    """
    count = len(response)
    response = response.reshape(count, -1)
    frequency_hz = (np.arange(count) - count // 2) * spacing_hz
    span = int(np.ptp(np.flatnonzero(response.any(axis=1))))
    delay_s = dispersion_s2 = 0.0
    # Each lag resolves the ambiguity of the next, longer and more precise one.
    for lag in sorted({1, max(1, span // 24), max(1, span // 4)}):
        step_hz = lag * spacing_hz
        omega = np.pi * (frequency_hz[lag:] + frequency_hz[:-lag])
        turn = np.vecdot(response[:-lag], response[lag:])
        turn = turn * np.exp(2j * np.pi * step_hz * (delay_s + dispersion_s2 * omega))
        slope = _tone_frequency(turn) / (2 * np.pi * spacing_hz)
        dispersion_s2 -= slope / (2 * np.pi * step_hz)
        delay_s -= float(np.angle(turn @ np.exp(-1j * slope * omega))) / (2 * np.pi * step_hz)
    return delay_s, dispersion_s2


def _tone_frequency(tone: Complex) -> float:
    """Radians a sample, from the interpolated peak of the periodogram."""
    size = 1 << (8 * len(tone)).bit_length()
    scaled = (tone / (np.abs(tone).max() or 1)).astype(np.complex64)
    magnitude = np.abs(fft(scaled, size)).astype(float)
    peak = int(magnitude.argmax())
    place = peak + peak_offset(*magnitude[[peak - 1, peak, (peak + 1) % size]])
    return float(2 * np.pi * ((place / size + 0.5) % 1 - 0.5))
