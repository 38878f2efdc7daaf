import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from labdsp.coding.trellis import bcjr, sove
from labdsp.errors import SettingsError

STEPS = 7
seeds = st.integers(0, 2**32)


def every_path(memory, masks, priors, metrics):
    """(paths, steps): the running score of every register sequence; and (masks, paths, steps)."""
    paths = np.array([*itertools.product((0, 1), repeat=memory + STEPS)])
    windows = np.lib.stride_tricks.sliding_window_view(paths, memory + 1, axis=1)
    taps = np.array(masks)[:, None] >> np.arange(memory + 1) & 1
    bits = np.einsum("psw,mw->mps", windows, taps) % 2
    scores = metrics[np.arange(STEPS), windows @ 2 ** np.arange(memory + 1)]
    return (scores + (bits * priors[:, None]).sum(axis=0)).cumsum(axis=1), bits


def ratio(add, scores, bits):
    return add(scores[bits == 1]) - add(scores[bits == 0])


@pytest.mark.parametrize(
    ("max_star", "add", "tolerance"),
    [("exact", logsumexp, 1e-5), ("table", logsumexp, 0.15), ("max-log", np.max, 1e-5)],
)
@given(seeds, st.sampled_from([(2, [4]), (2, [6]), (3, [12])]), st.sampled_from([1, 30, 80, 1000]))
def test_bcjr_equals_the_sum_over_all_paths(max_star, add, tolerance, seed, trellis, scale):
    rng, (memory, masks) = np.random.default_rng(seed), trellis
    priors = min(scale, 100) * rng.normal(size=(len(masks), STEPS))
    metrics = scale * rng.normal(size=(STEPS, 2 << memory))
    scores, bits = every_path(memory, masks, priors, metrics)
    wanted = [[ratio(add, scores[:, -1], each) for each in label.T] for label in bits]
    found = bcjr(memory, masks, priors, metrics, max_star)
    np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=tolerance)


@given(seeds, st.sampled_from([(1, 2, 1), (2, 4, 2), (2, 6, 1), (4, 16, 4)]))
def test_sove_sees_only_as_far_as_its_delay(seed, case):
    rng, (memory, mask, delay) = np.random.default_rng(seed), case
    prior, metrics = rng.normal(size=STEPS), 3 * rng.normal(size=(STEPS, 2 << memory))
    scores, (bits,) = every_path(memory, [mask], prior[None], metrics)
    wanted = [ratio(np.max, scores[:, min(n + delay, STEPS - 1)], bits[:, n]) for n in range(STEPS)]
    np.testing.assert_allclose(sove(memory, mask, prior, metrics), wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("masks", "priors", "metrics", "message"),
    [
        ([8], np.zeros((1, 5)), None, "do not suit"),
        ([4], np.zeros((2, 5)), None, "priors must be"),
        ([4], np.zeros((1, 5)), np.zeros((5, 4)), "metrics must be"),
        ([4], np.full((1, 5), np.nan), None, "finite"),
        ([4], np.zeros((1, 5)), np.full((5, 8), -np.inf), "finite"),
    ],
)
def test_refusals(masks, priors, metrics, message):
    with pytest.raises(SettingsError, match=message):
        bcjr(2, masks, priors, metrics)
