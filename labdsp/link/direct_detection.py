"""First-order PMD, and the photodiode that detects a field's power."""

import numpy as np
import scipy.fft

from labdsp._types import Complex, Real
from labdsp.errors import SettingsError
from labdsp.link.light import Light


def first_order_pmd(
    field: Complex | Real, sample_rate_hz: float, dgd_s: float, power_split: float
) -> Light:
    """Launch a polarized field (samples,), taken as periodic, on two principal states.

    Row 0 has the share `power_split` of the power and is late by half the DGD; row 1 has the
    rest and is as much early.
    """
    frequency_hz = np.fft.fftfreq(len(field), 1 / sample_rate_hz)
    late = np.exp(-1j * np.pi * dgd_s * frequency_hz).astype(np.complex64)
    slow, fast = (share**0.5 for share in _shares(power_split))
    spectrum = scipy.fft.fft(field.astype(np.complex64, copy=False), norm="ortho")
    return Light(np.stack([slow * late * spectrum, fast * late.conj() * spectrum]), sample_rate_hz)


def photocurrent(field: Complex, responsivity: float = 1.0) -> Real:
    """(samples,): the square law on a field (polarizations, samples).

    The current is twice as wide in frequency as the field, so the field needs room for that.
    """
    power = (np.square(field.real) + np.square(field.imag)).sum(axis=0)
    return np.asarray(responsivity * power)


def two_ray_response(frequency_hz: Real, dgd_s: float, power_split: float) -> Complex:
    """What `first_order_pmd` does to the photocurrent, at its own frequencies.

    >>> abs(two_ray_response(np.array([0, 2.5e9, 5e9]), 100e-12, 0.5)).round(3).tolist()
    [1.0, 0.707, 0.0]
    """
    slow, fast = _shares(power_split)
    late = np.exp(-1j * np.pi * dgd_s * frequency_hz)
    return np.asarray(slow * late + fast * late.conj())


def _shares(power_split: float) -> tuple[float, float]:
    if not 0 <= power_split <= 1:
        raise SettingsError(f"the power split must be from 0 to 1, got {power_split}")
    return float(power_split), float(1 - power_split)
