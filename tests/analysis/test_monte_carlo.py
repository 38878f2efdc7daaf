import math

import numpy as np
import pytest
from scipy import special

from labdsp.analysis.monte_carlo import (
    Estimate,
    ber_curve,
    count_errors,
    find_threshold,
)
from labdsp.analysis.q_factor import ErrorCount, ber_from_q_db, q_db_from_ber
from labdsp.errors import SettingsError


def gaussian_channel(rng, burst=1, blocks=20_000):
    def trial(q_db):
        wrong = int(rng.binomial(blocks, ber_from_q_db(q_db)))
        return ErrorCount(blocks * burst, wrong * burst, wrong * burst**2)

    return trial


def test_counting_stops_on_errors_or_on_bits():
    def trial(errors):
        return ErrorCount(1000, errors, errors)

    assert count_errors(trial, 30, 100, 1e6) == ErrorCount(4000, 120, 120)
    assert count_errors(trial, 0, 100, 5000).bits == 5000
    with pytest.raises(SettingsError, match="max_bits"):
        count_errors(trial, 0, 100, math.inf)


@pytest.mark.parametrize("burst", [1, 8])
def test_a_curves_intervals_cover_the_truth(burst):
    trial = gaussian_channel(np.random.default_rng(0), burst)
    curves = [ber_curve(trial, [9, 10, 11], 50 * burst, 1e8) for _ in range(200)]
    truth = ber_from_q_db(np.array([9, 10, 11]))
    covered = [(curve.interval[0] < truth) & (truth < curve.interval[1]) for curve in curves]
    assert 0.93 < np.mean(covered) < 0.985


def test_a_curve_ends_where_the_bits_run_out():
    curve = ber_curve(gaussian_channel(np.random.default_rng(0)), range(6, 20, 2), 100, 1e6)
    assert curve.settings == (6, 8, 10, 12)


@pytest.mark.parametrize(("start", "burst"), [(3.0, 1), (9.7, 1), (14.2, 4)])
def test_a_threshold_scatters_as_its_standard_error_says(start, burst):
    trial = gaussian_channel(np.random.default_rng(1), burst)
    found = [find_threshold(trial, 1e-3, start, 1.0, 400) for _ in range(200)]
    scores = np.array([(x.value - q_db_from_ber(1e-3)) / x.standard_error for x in found])
    assert abs(scores.mean()) < 0.35
    assert 0.8 < scores.std() < 1.2


def test_a_waterfall_much_narrower_than_the_step_is_resolved():
    rng = np.random.default_rng(2)

    def trial(snr_db):
        return ErrorCount.of_blocks(rng.random(8) < special.ndtr((2.37 - snr_db) / 0.05), 1)

    found = [find_threshold(trial, 0.5, 0.0, 0.5, 20) for _ in range(100)]
    assert max(abs(x.value - 2.37) for x in found) < 0.04


def test_an_error_floor_gives_no_threshold():
    assert math.isnan(find_threshold(lambda _: ErrorCount(100, 5, 5), 1e-3, 0, 1, 10).value)


def test_the_error_of_a_deviation_is_the_textbook_one_for_gaussian_samples():
    estimate = Estimate.of_deviation(2 * np.random.default_rng(3).standard_normal(20_000))
    assert estimate.standard_error == pytest.approx(2 / math.sqrt(2 * 20_000), rel=0.05)


def test_long_blocks_of_unequal_quality_scatter_as_their_count_says():
    rng = np.random.default_rng(4)
    batches = rng.binomial(1000, rng.uniform(0.01, 0.03, (400, 100)))
    ratios = [
        Estimate.of_ratio(ErrorCount.of_long_blocks(errors, 1000 * errors.size))
        for errors in batches
    ]
    stated = np.mean([ratio.standard_error for ratio in ratios])
    assert np.std([ratio.value for ratio in ratios]) == pytest.approx(stated, rel=0.1)
