"""Laser phase noise."""

import numpy as np

from labdsp._types import Real


def phase_noise(
    linewidth_hz: float, sample_rate_hz: float, count: int, rng: np.random.Generator
) -> Real:
    """A Wiener process from a random start, whose variance grows by 2 pi linewidth a second."""
    steps = rng.standard_normal(count, np.float32)
    walk = np.cumsum(steps, dtype=np.float64) * np.sqrt(2 * np.pi * linewidth_hz / sample_rate_hz)
    return np.asarray(walk + rng.uniform(0, 2 * np.pi))
