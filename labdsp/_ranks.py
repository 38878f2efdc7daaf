"""Medians and quantiles, without the set-up that takes most of numpy's time on short arrays."""

import numpy as np

from labdsp._types import Array


def quantile(values: Array, share: float) -> np.float64:
    """As `numpy.quantile`, over all values.

    >>> float(quantile(np.array([4, 1, 2]), 0.75))
    3.0
    """
    ranked = np.sort(values, axis=None)
    if not len(ranked) or np.isnan(ranked[-1]):
        return np.float64(np.nan)
    rank, part = divmod(share * (len(ranked) - 1), 1)
    low = np.float64(ranked[int(rank)])
    return low * (1 - part) + np.float64(ranked[int(rank) + 1]) * part if part else low


def median(values: Array) -> np.float64:
    """As `numpy.median`, over all values."""
    return quantile(values, 0.5)
