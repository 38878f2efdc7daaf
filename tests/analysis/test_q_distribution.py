import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.analysis.q_distribution import Counts
from labdsp.analysis.q_factor import q_db_from_ber
from tests.synthetic_results import BITS, ber_of, draw_counts, draw_soft_ber

SINGLE, BURSTS = (1.0,), (0.6, 0.3, 0.1)


def counts_of(q_db, rng, sizes=SINGLE):
    errors, squares = draw_counts(q_db, rng, sizes)
    bursts = np.where(errors > 0, squares / errors.clip(1), 1.0)
    return Counts(np.full(len(q_db), float(BITS)), errors * 1.0, bursts)


def true_q_db(count, mean, deviation, rng, *, skewed=False):
    unit = (2 - rng.gamma(2, size=count)) / np.sqrt(2) if skewed else rng.normal(size=count)
    return mean + deviation * unit


@pytest.mark.parametrize("sizes", [SINGLE, BURSTS])
@pytest.mark.parametrize("expected_bursts", [3, 5, 10, 100])
def test_the_mean_q_of_few_errors_is_nearly_unbiased(expected_bursts, sizes):
    truth = q_db_from_ber(expected_bursts * (np.arange(1, len(sizes) + 1) @ sizes) / BITS)
    counts = counts_of(np.full(20_000, truth), np.random.default_rng(0), sizes)
    assert not counts.unresolved
    assert counts.q_db.mean() == pytest.approx(truth, abs=0.03)
    noise_db = np.sqrt(np.mean(counts.noise_db**2))
    assert noise_db == pytest.approx(counts.q_db.std(), rel=0.1)


def test_dropping_error_free_captures_would_be_worse():
    truth = q_db_from_ber(1.5 / BITS)
    counts = counts_of(np.full(20_000, truth), np.random.default_rng(0))
    dropped = np.nanmean(q_db_from_ber(counts.errors / BITS))
    assert abs(counts.q_db.mean() - truth) < 0.05
    assert abs(dropped - truth) > 0.05


def test_mostly_error_free_captures_give_a_lower_limit():
    counts = counts_of(np.full(500, 13.5), np.random.default_rng(0))
    assert counts.unresolved
    assert 13 < counts.q_db.mean() < 13.5


@pytest.mark.parametrize(
    ("mean", "deviation", "sizes", "skewed"),
    [
        (11.0, 0.65, SINGLE, True),
        (11.7, 0.17, SINGLE, True),
        (11.7, 0.17, BURSTS, True),
        (12.2, 0.25, BURSTS, False),
        (13.0, 0.5, SINGLE, False),  # half of these are error-free
        (8.2, 0.1, SINGLE, False),
    ],
)
def test_the_links_own_spread_is_recovered(mean, deviation, sizes, skewed):
    rng = np.random.default_rng(0)
    truths = [true_q_db(2000, mean, deviation, rng, skewed=skewed) for _ in range(20)]
    means, spreads = zip(*(counts_of(truth, rng, sizes).link() for truth in truths), strict=True)
    assert np.mean(means) == pytest.approx(mean, abs=0.02)
    assert np.mean([spread.value for spread in spreads]) == pytest.approx(deviation, rel=0.07)
    assert np.mean([low < deviation < high for _, low, high in spreads]) >= 0.7


@pytest.mark.parametrize("sizes", [SINGLE, BURSTS])
def test_counting_noise_alone_is_not_taken_for_spread(sizes):
    rng = np.random.default_rng(0)
    trials = [counts_of(np.full(2000, 12.2), rng, sizes) for _ in range(20)]
    spreads = [counts.link()[1] for counts in trials]
    assert min(counts.q_db.std() for counts in trials) > 0.24
    assert np.mean([spread.value for spread in spreads]) < 0.04
    assert np.mean([spread.low == 0 for spread in spreads]) >= 0.9


def test_the_soft_estimates_own_noise():
    rng = np.random.default_rng(0)
    soft = q_db_from_ber(np.array([draw_soft_ber(11.8, rng) for _ in range(1500)]))
    counts = counts_of(np.full(len(soft), 11.8), rng)
    noise_db = counts.soft_noise_db(soft, np.ones(len(soft), bool))
    assert np.sqrt(np.mean(noise_db**2)) == pytest.approx(soft.std(), rel=0.08)
    assert not counts.soft_noise_db(soft, np.zeros(len(soft), bool)).any()


def test_the_interval_of_the_ber_covers_the_links_changes():
    rng = np.random.default_rng(0)
    truth = ber_of(true_q_db(200_000, 11, 0.4, rng)).mean()
    intervals = [counts_of(true_q_db(100, 11, 0.4, rng), rng).ber() for _ in range(400)]
    assert 0.91 < np.mean([low < truth < high for _, low, high in intervals]) < 0.99


@given(
    st.lists(st.sampled_from([0, 1, 2, 30, 499, 1000]), min_size=1, max_size=30),
    st.sampled_from([1000, 10**9]),
    st.sampled_from([1.0, 4.0]),
)
def test_any_counts_give_finite_and_ordered_figures(errors, bits, burst):
    counts = Counts(
        np.full(len(errors), bits * 1.0), np.array(errors, float), np.full(len(errors), burst)
    )
    assert np.isfinite(counts.q_db).all()
    assert (np.diff(counts.q_db[np.argsort(errors)]) <= 0).all()
    assert counts.ber().low <= counts.ber().value <= counts.ber().high
    spread = counts.link()[1]
    assert np.count_nonzero(errors) < 10 or 0 <= spread.low <= spread.value <= spread.high
