import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from labdsp.coding.pair_detection import detect_pairs
from labdsp.coding.points import POINTS_NAMES, named_points


@pytest.mark.parametrize("name", POINTS_NAMES)
def test_neighbours_differ_in_about_one_bit(name):
    points = named_points(name)
    assert np.mean(abs(points.values) ** 2) == pytest.approx(1)
    distance = abs(points.values[:, None] - points.values)
    first, second = np.nonzero(np.isclose(distance, points.spacing))
    is_gray = name not in ("32qam", "128qam", "512qam", "8qam-star")
    assert np.bitwise_count(first ^ second).mean() <= (1 if is_gray else 1.35)


@pytest.mark.parametrize("names", [("4qam", "16qam"), ("8psk", "bpsk"), ("64qam", "32qam")])
@pytest.mark.parametrize("gain", [1, 2.5])
def test_pairs_agree_with_trying_every_one(names, gain):
    rng, sets = np.random.default_rng(0), tuple(map(named_points, names))
    pairs = np.array(list(itertools.product(*(range(len(each.values)) for each in sets))))
    words = np.array([each.values[pairs[:, p]] for p, each in enumerate(sets)])
    channel = np.array([[1, 0.4j], [-0.3, 0.8]]) * len(pairs) ** 0.3 * gain
    seen = channel @ words[:, rng.integers(len(pairs), size=300)]
    seen += rng.normal(0, 0.5**0.5, (2, 600)).view(complex)
    cost = np.square(abs(seen[:, :, None] - (channel @ words)[:, None])).sum(axis=0)

    kinds = np.broadcast_to(np.arange(2)[:, None], (1, 2, 300))
    adjoint = channel.conj().T[None]
    found = detect_pairs(adjoint @ seen, adjoint @ channel, kinds, sets, np.ones(300, bool), True)
    assert found.labels[0].T.tolist() == pairs[cost.argmin(axis=1)].tolist()
    is_one = pairs[:, 0] & 1 == 1
    llr = logsumexp(-cost[:, is_one], axis=1) - logsumexp(-cost[:, ~is_one], axis=1)
    assert found.llr[0, 0, 0].clip(-10, 10) == pytest.approx(llr.clip(-10, 10), abs=0.05)
    weights = np.exp(-cost - logsumexp(-cost, axis=1, keepdims=True))
    means = words @ weights.T
    assert found.means[0] == pytest.approx(means, abs=1e-3)
    spread = (words * weights.sum(axis=0)) @ words.conj().T - means @ means.conj().T
    assert found.spread[0] == pytest.approx(spread, abs=0.01)
