import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from labdsp.coding.loaded_qam import LoadedQam
from labdsp.errors import SettingsError


def alphabet(bits):
    labels = np.array([*itertools.product((0, 1), repeat=bits)])
    return labels, LoadedQam.evenly(np.array([bits])).map(labels)[:, 0].astype(complex)


@pytest.mark.parametrize("bits", range(1, 9))
def test_points_have_unit_energy_and_gray_neighbours(bits):
    labels, points = alphabet(bits)
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    distance = abs(points[:, None] - points) + 9 * np.eye(len(points))
    first, second = np.nonzero(distance < 1.01 * distance.min())
    assert ((labels[first] != labels[second]).sum(axis=1) == 1).all()
    moment = LoadedQam(np.array([bits]), np.array([2.0])).fourth_moments()
    assert moment == pytest.approx([4 * np.mean(points**4).real], rel=1e-5)


@given(st.lists(st.integers(0, 8), min_size=1, max_size=6).filter(any), st.integers(0, 999))
def test_ratios_equal_a_sum_over_all_points(bits, seed):
    rng = np.random.default_rng(seed)
    qam = LoadedQam(np.array(bits), rng.uniform(0.5, 2, len(bits)))
    channel, received = rng.normal(size=(2, 3, len(bits), 2)) @ [1, 1j]
    noise = rng.uniform(0.05, 1, len(bits))
    wanted = []
    for i in np.flatnonzero(bits):
        labels, points = alphabet(bits[i])
        seen = channel[:, i, None] * qam.power[i] ** 0.5 * points
        metric = -(abs(received[:, i, None] - seen) ** 2) / noise[i]
        for label in labels.T:
            one, zero = (special.logsumexp(metric[:, label == b], axis=1) for b in (1, 0))
            wanted.append(one - zero)
    got = qam.llr(received, channel, noise)
    np.testing.assert_allclose(got, np.transpose(wanted), rtol=1e-4, atol=1e-3)

    sent = rng.integers(2, size=(5, sum(bits)))
    assert ((qam.llr(qam.map(sent), np.ones(len(bits)), 1e-4) > 0) == sent).all()


def test_a_null_is_an_erasure():
    llr = LoadedQam.evenly(np.array([4, 2])).llr(np.ones((1, 2), complex), np.array([0, 1]), 0.1)
    assert (llr[0, :4] == 0).all()
    assert llr[0, 4] > 0


@pytest.mark.parametrize("bits", [[0, 0], [9], [-1, 2]])
def test_impossible_loadings_are_refused(bits):
    with pytest.raises(SettingsError):
        LoadedQam.evenly(np.array(bits))
