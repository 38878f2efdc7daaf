"""Medians and quantiles as float64, which are NaN without a warning where there are no values."""

import numpy as np

from labdsp._types import Array


def quantile(values: Array, share: float) -> np.float64:
    """As `numpy.quantile`, over all values.

    >>> float(quantile(np.array([4, 1, 2]), 0.75))
    3.0
    """
    return np.float64(np.quantile(values, share) if np.size(values) else np.nan)


def median(values: Array) -> np.float64:
    """As `numpy.median`, over all values."""
    return np.float64(np.median(values) if np.size(values) else np.nan)
