import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from labdsp.analysis.bit_loading import MOST_BOOST, load_bits, mean_ber, needed_snr, qam_ber
from labdsp.coding.loaded_qam import LoadedQam
from labdsp.errors import SettingsError


def test_ber_equals_the_textbook_forms():
    snr = np.array([0.0, 1, 10, 100])
    np.testing.assert_allclose(qam_ber(1, snr), ndtr(-np.sqrt(2 * snr)))
    np.testing.assert_allclose(qam_ber(2, snr), ndtr(-np.sqrt(snr)))
    x = np.sqrt(snr / 5)
    np.testing.assert_allclose(
        qam_ber(4, snr), (3 * ndtr(-x) + 2 * ndtr(-3 * x) - ndtr(-5 * x)) / 4
    )


@pytest.mark.parametrize(("bits", "gain"), [(3, 1), (4, 0.6), (5, 1.2), (2, -0.2)])
def test_ber_equals_a_count_with_the_wrong_gain_too(bits, gain):
    rng, qam = np.random.default_rng(bits), LoadedQam.evenly(np.array([bits]))
    sent = rng.integers(2, size=(100_000, bits))
    received = gain * qam.map(sent) + rng.normal(0, 0.05**0.5, (len(sent), 1, 2)) @ [1, 1j]
    counted = np.mean((qam.llr(received, np.ones(1), 1e-4) > 0) != sent)
    assert counted == pytest.approx(qam_ber(bits, np.array(10.0), gain), rel=0.03)


@given(st.lists(st.floats(-30, 45), max_size=40), st.sampled_from([1e-2, 1e-4, 1e-12]))
def test_a_loading_meets_its_target_within_the_power(snr_db, ber):
    snr = 10 ** (np.array([20, *snr_db]) / 10)
    qam = load_bits(snr, ber)
    assert qam.power.sum() <= len(snr) * (1 + 1e-9)
    assert qam.power.max() <= MOST_BOOST
    assert not qam.power[qam.bits == 0].any()
    for bits, each in zip(qam.bits.tolist(), snr * qam.power, strict=True):
        assert not bits or qam_ber(bits, each) < 1.001 * ber
    assert mean_ber(qam, snr) < 1.001 * ber


@given(st.lists(st.floats(10, 30), min_size=4, max_size=4))
def test_a_loading_is_within_a_bit_of_an_exhaustive_search(snr_db):
    snr = 10 ** (np.array(snr_db) / 10)
    needs = np.array([0, *(needed_snr(bits, 1e-3) for bits in range(1, 9))])
    every = np.array([*itertools.product(range(9), repeat=4)])
    power = needs[every] / snr
    best = every[(power.sum(axis=1) <= 4) & (power.max(axis=1) <= MOST_BOOST)].sum(axis=1).max()
    assert best - 1 <= load_bits(snr, 1e-3).symbol_bits <= best


def test_a_dead_channel_is_refused():
    with pytest.raises(SettingsError, match="no subcarrier"):
        load_bits(np.zeros(8), 1e-3)
