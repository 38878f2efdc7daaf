import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp._ranks import median, quantile


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=30), st.floats(0, 1))
def test_quantiles_equal_numpys(values, share):
    assert quantile(np.array(values), share) == pytest.approx(np.quantile(values, share), abs=1e-6)


def test_a_nan_or_no_value_has_no_median():
    assert np.isnan([median(np.array([1, np.nan, 2, 3])), median(np.zeros(0))]).all()
