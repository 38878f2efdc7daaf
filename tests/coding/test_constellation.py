import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from labdsp import SettingsError
from labdsp.coding.constellation import Constellation
from labdsp.coding.detection import detect_soft
from labdsp.coding.pt_codes import Code, named_code


@given(st.floats(1, 10))
def test_sixteen_points_have_unit_energy_and_gray_labels(a):
    levels = Constellation.non_uniform(a).by_label
    np.testing.assert_allclose(levels, np.array([-a, -1, a, 1]) / np.sqrt(1 + a**2))


def test_equal_steps_give_square_qam():
    levels = Constellation.non_uniform(3, 5, 7).levels
    np.testing.assert_allclose(levels, Constellation.qam(64).levels)


@pytest.mark.parametrize("ratios", [(0.9,), (-3,), (np.nan,), (np.inf,), (3, 2, 4), (2, 3)])
def test_ratios_that_break_the_order_or_the_count_are_refused(ratios):
    with pytest.raises(SettingsError, match="ratios"):
        Constellation.non_uniform(*ratios)


@pytest.mark.parametrize("a", [1, 2.2])
@pytest.mark.parametrize("name", ["uncoded", "silver", "golden"])
def test_soft_demapping_equals_the_sum_over_every_word(name, a):
    code, rng = (
        Code(named_code(name).generator, Constellation.non_uniform(a)),
        np.random.default_rng(0),
    )
    channel, received = rng.normal(size=(2, 1, 2, 4)).view(complex)
    words = np.arange(1 << 16)
    images = (channel[0] @ code.encode(words[None])[0]).reshape(2, -1, 2)
    likelihood = -np.square(np.abs(received[0][:, None] - images)).sum(axis=(0, 2))
    ones = (words >> np.arange(15, -1, -1)[:, None] & 1).astype(bool)
    expected = [logsumexp(likelihood[one]) - logsumexp(likelihood[~one]) for one in ones]
    llr = detect_soft(code, received, channel).llr[0, :, 0]
    np.testing.assert_allclose(llr, expected, atol=1e-3)
    assert (np.abs(llr[1::2]).max() < 1e-4) == (a == 1)
