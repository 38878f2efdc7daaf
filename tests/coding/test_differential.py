import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from labdsp.coding.differential import QPSK, decode, encode, soft_decode

LABEL_OF_TURNS = [0b00, 0b01, 0b11, 0b10]


@given(st.integers(0, 1000), st.integers(0, 3))
def test_labels_survive_any_quarter_turn_and_known_symbols_stand(seed, turns):
    rng = np.random.default_rng(seed)
    is_known = np.r_[True, rng.random(50) < 0.2]
    labels, quadrants = (rng.integers(4, size=(2, each.sum())) for each in (~is_known, is_known))
    sent = encode(labels, quadrants, is_known)
    np.testing.assert_array_equal(sent[:, is_known], QPSK[quadrants])
    np.testing.assert_array_equal(decode(sent * 1j**turns)[:, ~is_known[1:]], labels)


def test_soft_bits_are_the_sum_over_all_pairs_of_points():
    received = np.random.default_rng(0).normal(size=(40, 2)).view(complex)[:, 0]
    likelihood = np.exp(-(np.abs(received[:, None] - QPSK) ** 2) / 0.1)
    sums = np.zeros((2, 2, 39))
    for before, after, bit in itertools.product(range(4), range(4), range(2)):
        value = LABEL_OF_TURNS[(after - before) % 4] >> (1 - bit) & 1
        sums[value, bit] += likelihood[:-1, before] * likelihood[1:, after]
    np.testing.assert_allclose(soft_decode(received, 0.1), np.log(sums[1] / sums[0]), atol=1e-3)
