import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from labdsp.analysis import code_design
from labdsp.analysis import code_theory as theory
from labdsp.analysis.monte_carlo import count_errors
from labdsp.coding.constellation import Constellation
from labdsp.coding.pt_codes import CODE_NAMES, Code, named_code
from labdsp.errors import SettingsError
from labdsp.studies.symbol_link import lumped_channels, lumped_trial

DISTANCES = {
    ("uncoded", "real"): [2, 1.335, 0.803, 0.364],
    ("silver", "real"): [2, 2, 1.977, 1.234],
    ("silver", "any"): [2, 2, 1.784, 0.970],
    ("golden", "any"): [2, 1.703, 1.465, 1.073],
    ("alamouti", "any"): [0.8] * 4,
}


def all_codewords(code):
    return np.einsum("wa,apt->wpt", code.coordinates(np.arange(1 << code.bits)), code.basis)


@pytest.mark.parametrize(("name", "rotations"), DISTANCES)
def test_known_distances(name, rotations):
    found = [theory.minimum_distance(named_code(name), pdl, rotations) for pdl in (0, 3, 6, 10)]
    assert found == pytest.approx(DISTANCES[name, rotations], abs=1e-3)


@given(st.integers(0, 2**32), st.floats(0, 20))
def test_the_distance_of_any_generator_follows_from_singular_values(seed, pdl_db):
    generator = np.random.default_rng(seed).standard_normal((8, 4))
    code = Code(generator, Constellation.qam(4))
    pairs = np.array([a - b for a, b in itertools.combinations(all_codewords(code), 2)])
    ratio = 10 ** (pdl_db / 10)
    worst = np.linalg.svd(pairs, compute_uv=False) ** 2 @ [2, 2 * ratio] / (1 + ratio)
    assert theory.minimum_distance(code, pdl_db) == pytest.approx(worst.min())


def test_only_alamoutis_code_is_immune():
    assert [name for name in CODE_NAMES if theory.is_pdl_immune(named_code(name))] == ["alamouti"]


def test_determinants():
    found = [theory.minimum_determinant(named_code(name)) for name in CODE_NAMES]
    assert found == pytest.approx([0, 1 / 7, 1 / 5, 1], abs=1e-9)


@pytest.mark.parametrize("rotations", ["real", "any"])
def test_the_pairwise_bound_is_the_mean_over_drawn_states(rotations):
    rng = np.random.default_rng(0)
    difference = rng.standard_normal(8) / 2
    seen = lumped_channels(8, rotations, 100_000, rng) @ difference.view(complex).reshape(2, 2)
    mean = np.exp(-(np.abs(seen) ** 2).sum(axis=(1, 2)) * 10**0.9 / 4).mean()
    assert theory.pairwise_bound(difference, 8, 9, rotations) == pytest.approx(mean, rel=0.01)


def test_the_union_bound_is_the_sum_over_all_pairs_of_words():
    code = Code(named_code("alamouti").generator, Constellation((-1.1, -0.4, 0.4, 1.1)))
    words, codewords = np.arange(256), all_codewords(code)
    squared = (np.abs(codewords[:, None] - codewords) ** 2).sum(axis=(2, 3))
    wrong = np.bitwise_count(words[:, None] ^ words) / 8
    exact = (wrong * special.ndtr(-np.sqrt(squared * 10 / 2))).sum() / 256
    chernoff = (wrong * np.exp(-squared * 10 / 4)).sum() / 256
    assert theory.union_bound(code, 6, 10.0) == pytest.approx(exact, rel=1e-5)
    assert theory.union_bound(code, 6, 10.0, pairwise="chernoff") == pytest.approx(chernoff)


@pytest.mark.parametrize(("name", "rotations"), [("uncoded", "real"), ("golden", "any")])
@pytest.mark.slow
def test_the_union_bound_lies_just_above_a_count(name, rotations):
    code = named_code(name)
    snr_db = theory.snr_for_bound_db(code, 6, 2e-4, rotations)
    trial = lumped_trial(code, 6, rotations, np.random.default_rng(1))
    low, high = count_errors(trial, snr_db, 2000, 1e8).interval()
    assert low < 2e-4 < 1.25 * high


def test_the_asymptotic_gain_compares_equal_rates():
    assert theory.asymptotic_gain_db(named_code("alamouti"), 0) == pytest.approx(-3.98, abs=0.01)
    assert theory.asymptotic_gain_db(named_code("alamouti", 4), 0) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.minimum_distance(named_code("silver"), -1), "PDL"),
        (lambda: theory.minimum_distance(named_code("silver"), 1, "all"), "rotations"),
        (lambda: theory.minimum_distance(named_code("silver", 64), 1), "too many differences"),
        (lambda: theory.block_code_gain_db(2, 7, soft=True), "rate"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(SettingsError, match=message):
        call()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("pdl_db", "wanted"), [(6, 1.99), (10, 1.22)])
def test_designed_codes_beat_silvers_distance_from_any_seed(seed, pdl_db, wanted):
    code = code_design.design_for_distance(pdl_db, 12, np.random.default_rng(seed))
    assert theory.minimum_distance(code, pdl_db) >= wanted
    assert np.mean(np.abs(all_codewords(code)) ** 2, axis=0) == pytest.approx(np.ones((2, 2)))


def test_each_objective_wins_on_its_own_measure():
    rng = np.random.default_rng(3)
    far = code_design.design_for_distance(10, 12, rng)
    low = code_design.design_for_ber(10, 11.5, 12, rng)
    bounds = [theory.union_bound(code, 10, 11.5) for code in (low, far, named_code("silver"))]
    assert bounds == sorted(bounds)
    assert theory.minimum_distance(far, 10) > theory.minimum_distance(low, 10)
