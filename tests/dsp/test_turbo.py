import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from labdsp.coding.convolutional import precode
from labdsp.dsp.turbo import Equaliser


@given(st.integers(0, 2**32), st.sampled_from([1, 2, 3, 5]))
def test_joint_trellis_equals_the_sum_over_all_precoded_blocks(seed, doping_period):
    """Three certain zeros at the start put the precoder and the channel in their zero states."""
    rng, bits, lead = np.random.default_rng(seed), 8, 3
    prior = np.append(np.full(lead, -40.0), rng.normal(size=bits))
    metrics = rng.normal(size=(lead + bits, 8))
    metrics[:lead, 1:] = -40
    blocks = np.pad([*itertools.product((0, 1), repeat=bits)], ((0, 0), (lead, 0)))
    line = np.pad([precode(each, doping_period) for each in blocks], ((0, 0), (2, 0)))
    branches = 4 * line[:, 2:] + 2 * line[:, 1:-1] + line[:, :-2]
    scores = metrics[np.arange(lead + bits), branches].sum(axis=1) + blocks @ prior
    wanted = [logsumexp(scores[x == 1]) - logsumexp(scores[x == 0]) for x in blocks.T[lead:]]
    found = Equaliser(metrics).with_precoder(doping_period).extrinsic(prior) + prior
    np.testing.assert_allclose(found[lead:], wanted, atol=1e-4)


def test_threshold_detector_compares_the_best_branches_of_the_middle_bit():
    metrics = np.random.default_rng(0).normal(size=(12, 8))
    wanted = metrics[1:11, [2, 3, 6, 7]].max(axis=1) - metrics[1:11, [0, 1, 4, 5]].max(axis=1)
    assert Equaliser(metrics, "threshold").detect(10) == pytest.approx(wanted, abs=1e-6)
