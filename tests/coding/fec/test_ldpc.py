"""LDPC matrices against published figures, and their decoders against the ldpc package."""

import itertools

import ldpc
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path

from labdsp import SettingsError, fec
from labdsp.coding.fec.ldpc_families import difference_sets
from labdsp.fec import Ldpc, ParityCheck

METHODS = {"sum-product": "product_sum", "min-sum": "minimum_sum"}
EXAMPLE = np.array([[1, 4], [2, 5], [3, 6], [1, 5], [2, 6], [3, 4], [1, 6], [2, 4], [3, 5]]) - 1


def sparse(matrix):
    ones = np.ones(len(matrix.columns), np.uint8)
    return scipy.sparse.csr_matrix((ones, matrix.columns, matrix.starts), (matrix.checks, matrix.n))


def planes(*orders, classes=None):
    return fec.product_of_designs([fec.affine_plane(order) for order in orders], classes)


def substitute(k):
    return fec.repeat_accumulate(fec.substitute_addresses(k))


def gaussian_ratios(words, snr_db, rng):
    """For Gray-labelled QPSK at this Es/N0."""
    snr = 10 ** (snr_db / 10)
    return 2 * snr * (2.0 * words - 1 + rng.normal(size=words.shape) / np.sqrt(snr))


@pytest.mark.parametrize(
    ("build", "n", "checks", "k", "girth", "threshold_db"),
    [
        (lambda: fec.difference_system(14), 3934, 281, 3653, 6, 6.9),
        (lambda: fec.difference_system(21), 8841, 421, 8420, 6, 7.5),
        (lambda: planes(5, 17), 7225, 510, 6720, 6, 7.1),
        (lambda: planes(5, 17, classes=5), 7225, 425, 6804, 6, 7.2),
        (fec.girth_8, 8547, 1628, 6922, 8, 4.9),
    ],
)
def test_the_published_codes(build, n, checks, k, girth, threshold_db):
    code, rng = Ldpc(build(), iterations=25), np.random.default_rng(0)
    assert (code.n, code.matrix.checks, code.k, code.matrix.girth) == (n, checks, k, girth)
    messages = rng.integers(2, size=(64, k))
    words = code.encode(messages)
    assert not (sparse(code.matrix) @ words.T % 2).any()
    below, above = (
        (code.decode(gaussian_ratios(words, threshold_db + step, rng)) != messages).any(1).mean()
        for step in (-0.2, 0.2)
    )
    assert below > 0.5 > above


def test_the_published_sets_and_product():
    assert set(difference_sets(21)[0]) == {1, 279, 377, 354, 252}
    matrix = fec.product_of_designs([EXAMPLE, EXAMPLE])
    assert (matrix.columns + 1).reshape(4, 16).tolist() == [
        [1, 4, 19, 22, 2, 5, 20, 23, 7, 10, 25, 28, 8, 11, 26, 29],
        [15, 18, 33, 36, 13, 17, 31, 35, 3, 6, 27, 30, 1, 5, 25, 29],
        [8, 12, 32, 36, 9, 10, 33, 34, 14, 18, 20, 24, 15, 16, 21, 22],
        [1, 6, 31, 36, 2, 4, 32, 34, 7, 12, 19, 24, 8, 10, 20, 22],
    ]
    assert (matrix.checks, matrix.rank, matrix.girth) == (16, 16, 8)


def test_shorter_difference_systems_and_longer_products():
    shorter = fec.difference_system(14, circulants=10)
    np.testing.assert_array_equal(
        shorter.to_dense(), fec.difference_system(14).to_dense()[:, :2810]
    )
    triple = planes(2, 3, 5)
    assert (triple.n, triple.checks) == (900, 90)
    assert triple.girth >= 6


def test_only_some_t_give_a_difference_system():
    def works(t):
        try:
            return len(difference_sets(t)) == t
        except SettingsError:
            return False

    assert list(filter(works, range(-1, 61))) == [2, 3, 12, 14, 21, 30, 32, 33, 35, 41, 44, 59, 60]


@pytest.mark.parametrize(("k", "heavy"), [(3240, 4), (4320, 4), (5400, 5), (11880, 4), (14040, 2)])
def test_the_substitute_codes(k, heavy):
    table, checks = fec.substitute_addresses(k), 16200 - k
    assert [len(line) for line in table] == [12] * heavy + [3] * (k // 360 - heavy)
    assert np.ptp(np.bincount(np.concatenate(table) % (checks // 360))) <= 1
    code = Ldpc(fec.repeat_accumulate(table))
    assert code.matrix.girth >= 6

    message, sums = np.random.default_rng(0).integers(2, size=k), np.zeros(checks, int)
    for bit in np.flatnonzero(message):
        sums[(np.array(table[bit // 360]) + bit % 360 * (checks // 360)) % checks] += 1
    np.testing.assert_array_equal(code.encode(message[None])[0], [*message, *sums.cumsum() % 2])


@given(st.integers(2, 7), st.integers(3, 10), st.floats(0.1, 0.6), st.integers(0, 10_000))
def test_rank_girth_and_encoder_of_any_small_matrix(checks, n, density, seed):
    dense = np.random.default_rng(seed).random((checks, n)) < density
    dense[0, 0] = True
    matrix = ParityCheck.of_ones(*np.nonzero(dense), dense.shape)
    every = np.array(list(itertools.product((0, 1), repeat=n)))
    book = every[~(every @ dense.T % 2).any(axis=1)]
    assert len(book) == 2 ** (n - matrix.rank)
    np.testing.assert_array_equal(matrix.complete(book[:, matrix.message_positions]), book)

    cycles = []
    for row, column in zip(*np.nonzero(dense), strict=True):
        graph = np.zeros((checks + n, checks + n))
        graph[:checks, checks:] = dense
        graph[row, checks + column] = 0
        cycles.append(1 + shortest_path(graph, directed=False, indices=row)[checks + column])
    assert (matrix.girth or np.inf) == min(cycles)


def their_beliefs(checks, llr, decoder, iterations):
    """By flooding. The package decodes an error pattern from its syndrome."""
    theirs = ldpc.BpDecoder(
        checks,
        error_channel=(1 / (1 + np.exp(np.abs(llr)))).tolist(),
        max_iter=iterations,
        bp_method=METHODS[decoder],
        ms_scaling_factor=0.75,
    )
    theirs.decode((checks @ (llr > 0) % 2).astype(np.uint8))
    return np.sign(llr) * theirs.log_prob_ratios, theirs.converge


@pytest.mark.parametrize("decoder", METHODS)
def test_beliefs_are_those_of_the_ldpc_package_run_layer_by_layer(decoder):
    code, rng = Ldpc(fec.girth_8(), decoder, iterations=3), np.random.default_rng(0)
    llr = gaussian_ratios(code.encode(rng.integers(2, size=(1, code.k))), 5, rng)
    expected, messages = llr[0], np.zeros((4, code.n))
    for band in [0, 1, 2, 3] * 3:  # a band's checks share no bit, so flooding them is one layer
        prior = expected - messages[band]
        checks = sparse(code.matrix)[407 * band : 407 * (band + 1)]
        expected, _ = their_beliefs(checks, prior, decoder, 1)
        messages[band] = expected - prior
    np.testing.assert_allclose(code.beliefs(llr).llr[0], expected, atol=1e-3)


@pytest.mark.parametrize("decoder", METHODS)
def test_the_same_frames_decode_as_with_the_ldpc_package(decoder):
    code, rng = Ldpc(fec.difference_system(12), decoder), np.random.default_rng(0)
    words = code.encode(rng.integers(2, size=(24, code.k)))
    llr = gaussian_ratios(words, 6.75, rng)
    theirs = [their_beliefs(sparse(code.matrix), frame, decoder, 80) for frame in llr]
    ours, converged = code.beliefs(llr), np.array([done for _, done in theirs])
    assert 4 < converged.sum() < 20
    assert (ours.converged != converged).sum() <= 2  # schedules differ on frames at the very edge
    both = ours.converged & converged
    np.testing.assert_array_equal(ours.llr[both] > 0, np.array([x > 0 for x, _ in theirs])[both])
    assert ours.iterations[both].mean() < 20
    assert (ours.iterations[~ours.converged] == 40).all()


@pytest.mark.parametrize("gain", [1, 1e-12, 1e4])
def test_min_sum_decides_in_integers_as_in_floats_at_any_scale(gain):
    code, rng = Ldpc(fec.difference_system(12), "min-sum"), np.random.default_rng(1)
    words = code.encode(rng.integers(2, size=(150, code.k)))
    llr = gain * gaussian_ratios(words, 6.6, rng)
    llr[:, :200], llr[:, -8:] = np.where(words[:, :200], np.inf, -np.inf), 0  # known, and erased
    exact = code.beliefs(llr / gain)
    is_right = (code.correct(llr) == words).all(axis=1)
    assert 30 < exact.converged.sum() < 120
    assert is_right[exact.iterations <= 5].all()
    # At the threshold, a change of 0.1 % in the input tips one frame in twenty, but either way.
    lost, won = (exact.converged & ~is_right).sum(), (is_right & ~exact.converged).sum()
    assert abs(lost - won) <= 3 * np.sqrt(lost + won)


@given(st.integers(2, 7), st.integers(8, 300), st.integers(1, 70), st.integers(0, 10_000))
def test_one_iteration_in_integers_has_the_signs_of_the_floats(checks, n, frames, seed):
    rng = np.random.default_rng(seed)
    rows = [rng.choice(n, rng.integers(2, n), replace=False) for _ in range(checks)]
    code = Ldpc(ParityCheck.of_rows(rows, n), "min-sum", 1, rng.choice([0.5, 0.75, 1]))
    llr = rng.normal(size=(frames, n))
    exact = code.beliefs(llr).llr
    is_clear = np.abs(exact) > 0.05
    np.testing.assert_array_equal(code.correct(llr)[is_clear], (exact > 0)[is_clear])


def test_sum_product_stays_exact_for_strong_and_erased_bits():
    code = Ldpc(ParityCheck.of_rows([[0, 1, 2]], n=3))
    beliefs = code.beliefs(np.array([[30.0, 30.0, 0.0], [0.0, 0.0, 5.0]]))
    np.testing.assert_allclose(beliefs.llr, [[30, 30, np.log(2) - 30], [0, 0, 5]], atol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fec.difference_system(5), "t = 5 .* repeat"),
        (lambda: fec.difference_system(6), "121 is not prime"),
        (lambda: fec.difference_system(14, 15), "circulants"),
        (lambda: planes(4, 5), "prime, got 4"),
        (lambda: planes(5), "two designs"),
        (lambda: planes(5, 17, classes=7), "classes must be from 1 to 6"),
        (lambda: fec.product_of_designs([EXAMPLE, EXAMPLE[[0, 3]]]), "class 1 of design 2"),
        (lambda: fec.product_of_designs([EXAMPLE, EXAMPLE[[0, 1, 0, 2]]]), "pair of points twice"),
        (lambda: substitute(7000), "got 7000"),
        (lambda: fec.repeat_accumulate([[1, 15840]]), "address 15840 in line 1"),
        (lambda: fec.repeat_accumulate([[1, 2]], 1000), "multiple of 360"),
        (lambda: ParityCheck.of_rows([[0, 7]], 7), "bit 7"),
        (lambda: ParityCheck.of_rows([[0], [1, 1]], 7), "check 1 lists bit 1 twice"),
        (lambda: Ldpc(ParityCheck.of_rows([[0], [1]], 2)), "no message bits"),
        (lambda: Ldpc(planes(2, 3), "hard"), "'hard'"),
        (lambda: Ldpc(planes(2, 3), iterations=0), "iterations"),
        (lambda: Ldpc(planes(2, 3), min_sum_scale=0), "min_sum_scale"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(SettingsError, match=message):
        build()
