import numpy as np

from labdsp._ranks import median, quantile


def test_a_nan_or_no_value_has_no_median():
    assert np.isnan([median(np.array([1, np.nan, 2, 3])), median(np.zeros(0))]).all()
    assert np.isnan(quantile(np.zeros(0), 0.1))
