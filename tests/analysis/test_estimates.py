import numpy as np
import pytest
from scipy import stats

from labdsp.analysis import estimates, maxwell
from tests.synthetic_results import loop_pdl_db


def test_intervals_agree_with_scipy():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 500))
    assert estimates.mean(y)[1:] == pytest.approx(stats.ttest_1samp(y, 0).confidence_interval())
    assert estimates.proportion(3, 40)[1:] == pytest.approx(stats.binomtest(3, 40).proportion_ci())
    for percent in (1, 5, 50, 95):
        theirs = stats.quantile_test(y, p=percent / 100).confidence_interval()
        assert estimates.percentile(y, percent)[1:] == pytest.approx(theirs)
    line = stats.linregress(x, y)
    reach = line.stderr * stats.t.ppf(0.975, 498)
    ours = estimates.slope(x, y, np.zeros(500, int))
    assert ours == pytest.approx([line.slope, line.slope - reach, line.slope + reach])


def test_too_few_values_leave_a_percentile_open():
    assert np.isnan(estimates.percentile(np.arange(367.0), 1).low)
    assert estimates.percentile(np.arange(368.0), 1).low == 0


@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(2)])
def test_a_deviations_interval_holds_also_for_heavy_tails(law):
    samples = law.rvs((600, 500), random_state=np.random.default_rng(0))
    held = [low < law.std() < high for _, low, high in map(estimates.deviation, samples)]
    assert 0.92 < np.mean(held) < 0.98


def test_steps_between_groups_are_not_a_slope():
    x, groups = np.arange(30.0), np.arange(30) // 10
    assert estimates.slope(x, 0.1 * x + 5 * groups, groups).value == pytest.approx(0.1)


def test_maxwellian_agrees_with_scipy():
    values = stats.maxwell(scale=2.6).rvs(300, random_state=np.random.default_rng(0))
    fit = maxwell.Maxwellian.fit(values)
    theirs = stats.maxwell(scale=fit.scale)
    assert fit.scale == pytest.approx(stats.maxwell.fit(values, floc=0)[1], rel=1e-3)
    assert fit.mean == pytest.approx(theirs.mean())
    assert fit.density(values) == pytest.approx(theirs.pdf(values))
    assert fit.survival(values) == pytest.approx(theirs.sf(values))
    assert maxwell.goodness(values)[0] == pytest.approx(stats.kstest(values, theirs.cdf).statistic)


@pytest.mark.parametrize("count", [10, 1000])
def test_true_maxwellians_are_rejected_one_time_in_twenty(count):
    samples = np.linalg.norm(np.random.default_rng(0).normal(size=(1000, count, 3)), axis=2)
    assert 0.03 < np.mean([maxwell.goodness(sample)[1] < 0.05 for sample in samples]) < 0.07


def test_five_elements_are_not_maxwellian_but_many_are():
    rng = np.random.default_rng(0)
    assert maxwell.goodness(loop_pdl_db(5000, rng))[1] < 0.01
    assert maxwell.goodness(loop_pdl_db(2000, rng, elements=60, element_db=0.3))[1] > 0.01
