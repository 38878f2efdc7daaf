import komm
import numpy as np
import pytest

from labdsp.coding.convolutional import RecursiveCode
from labdsp.errors import SettingsError

BITS = 360


def in_komm(code):
    """The unpunctured code. komm's polynomials have D^0 as their least significant bit."""
    back, forward = (int(f"{each:b}"[::-1], 2) for each in (code.feedback, code.feed_forward))
    mother = komm.ConvolutionalCode([[back, forward]], [back])
    return komm.TerminatedConvolutionalCode(mother, BITS, "direct-truncation")


def kept(code):
    mask = np.ones((BITS, 2), bool)
    mask[:, 1] = np.arange(1, BITS + 1) % code.group_bits == 0
    return mask.ravel()


@pytest.mark.parametrize("code", [(0o13, 0o15, 9), (0o15, 0o17, 2), (0o23, 0o35, 30), (7, 5, 1)])
def test_encodes_as_komm(code):
    code, data = RecursiveCode(*code), np.random.default_rng(0).integers(2, size=BITS)
    assert np.array_equal(code.encode(data), in_komm(code).encode(data)[kept(code)])


def test_decodes_as_komm_once_the_first_state_is_forgotten():
    rng, code = np.random.default_rng(1), RecursiveCode(0o13, 0o15, 2)
    word = code.encode(rng.integers(2, size=BITS))
    llr = 2 * (2.0 * word - 1 + rng.normal(size=len(word)))
    full = np.zeros(2 * BITS)
    full[kept(code)] = llr
    theirs = -komm.BCJRDecoder(in_komm(code)).decode(-full)
    np.testing.assert_allclose(code.data_of(code.posteriors(llr))[100:], theirs[100:], atol=1e-4)


@pytest.mark.parametrize(("feedback", "period"), [(3, 1), (7, 3), (0o13, 7), (0o17, 4), (0o23, 15)])
def test_feedback_period(feedback, period):
    assert RecursiveCode(feedback, feedback ^ 1, 9).feedback_period == period


@pytest.mark.parametrize("polynomials", [(7, 5), (0o13, 0o15), (0o23, 0o35)])
@pytest.mark.parametrize("group", [2, 7, 9, 10, 30])
def test_hidden_errors_are_those_that_leave_the_parity_at_zero(polynomials, group):
    code = RecursiveCode(*polynomials, group)
    parities = [
        code.encode(one)[group :: group + 1] for one in np.eye(group, 40 * group, dtype=int)
    ]
    assert code.hides_single_errors == any(not each[5:].any() for each in parities)


@pytest.mark.parametrize("code", [(0o13, 7, 9), (0o13, 0o13, 9), (0o10, 0o13, 9), (7, 5, 0)])
def test_impossible_codes(code):
    with pytest.raises(SettingsError):
        RecursiveCode(*code)
