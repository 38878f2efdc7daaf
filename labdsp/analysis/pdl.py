"""Polarization-dependent loss of Jones matrices."""

import numpy as np

from labdsp._types import Complex, Real
from labdsp.errors import SettingsError


def pdl_db(channel: Complex, noise_variance: Real | float = 0.0) -> Real:
    """The ratio of the eigenvalues of H H^H for each matrix of (..., 2, 2).

    PDL is the length of a Stokes vector, so noise in an estimated H lengthens it on average.
    Given the variance of one entry of H, that bias is removed to first order.

    >>> round(float(pdl_db(np.diag([1.0, 0.5j]))), 2)
    6.02
    """
    if np.shape(channel)[-2:] != (2, 2):
        raise SettingsError(f"PDL is that of Jones matrices (..., 2, 2), got {np.shape(channel)}")
    power = (np.abs(channel) ** 2).sum(axis=(-2, -1))
    determinant = channel[..., 0, 0] * channel[..., 1, 1] - channel[..., 0, 1] * channel[..., 1, 0]
    squared = 1 - (2 * np.abs(determinant) / power) ** 2
    # Noise across the vector has a variance of 2 v (1 - gamma^2) / power in each of two directions.
    gamma = np.sqrt(np.clip(squared - 4 * noise_variance / power * (1 - squared), 0, 1 - 1e-12))
    return np.asarray(10 * np.log10((1 + gamma) / (1 - gamma)))
