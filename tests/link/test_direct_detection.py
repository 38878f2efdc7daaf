import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.errors import SettingsError
from labdsp.link.direct_detection import first_order_pmd, photocurrent, two_ray_response


@given(st.integers(0, 20), st.floats(0, 1), st.integers(0, 1000))
def test_current_is_the_sum_of_two_shifted_powers_whatever_the_phase(half_dgd, split, seed):
    rng = np.random.default_rng(seed)
    amplitude = rng.normal(size=256)
    field = amplitude * np.exp(1j * rng.normal(size=256).cumsum())
    current = photocurrent(first_order_pmd(field, 1.0, 2 * half_dgd, split).field(), 0.8)
    power = 0.8 * amplitude**2
    wanted = split * np.roll(power, half_dgd) + (1 - split) * np.roll(power, -half_dgd)
    np.testing.assert_allclose(current, wanted, atol=1e-4)


def test_two_ray_response_is_that_of_a_tone_beating_with_the_carrier():
    tone = np.exp(2j * np.pi * 9 * np.arange(128) / 128)
    current = photocurrent(first_order_pmd(1 + tone, 128e9, 37e-12, 0.3).field())
    wanted = two_ray_response(np.array([9e9]), 37e-12, 0.3)
    np.testing.assert_allclose((current * tone.conj()).mean(), wanted, atol=1e-5)


def test_a_split_beyond_one_is_refused():
    with pytest.raises(SettingsError, match="power split"):
        first_order_pmd(np.ones(8), 1.0, 1.0, 1.5)
