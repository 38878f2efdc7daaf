"""Crossings and optima against closed forms, and how often their intervals hold the truth."""

import numpy as np
import pytest

from labdsp.analysis.crossings import find_crossings
from labdsp.analysis.measured_curve import MeasuredCurve, Point
from labdsp.analysis.optimum import find_optimum
from tests import synthetic_curves as curves


def exact(x, y, variance=1e-8):
    return MeasuredCurve(
        [Point(np.array([a]), np.array([b]), b, variance) for a, b in zip(x, y, strict=True)]
    )


@pytest.mark.parametrize("ber_of", [curves.qpsk_ber, curves.qam16_ber, curves.floored_ber])
def test_without_noise_the_crossing_is_that_of_the_closed_form(ber_of):
    rng, truth = np.random.default_rng(0), curves.true_crossing(ber_of, 0)
    for _ in range(10):
        x = truth + np.cumsum(rng.uniform(0.5, 2, 6))
        x -= rng.uniform(x[0], x[-1]) - truth
        (found,) = find_crossings(exact(x, curves.q_db_of(ber_of(x))), curves.LIMIT_DB)
        assert (found.x.value, found.is_rising) == (pytest.approx(truth, abs=0.02), True)


def test_nothing_is_extrapolated():
    x = np.arange(5.0)
    assert find_crossings(exact(x, x), 4.01) == find_crossings(exact(x, x), -0.01) == []
    (found,) = find_crossings(exact(x, x, 0.01), 3.9)
    assert found.x.low < found.x.value == pytest.approx(3.9)
    assert np.isnan(found.x.high)
    assert find_optimum(exact(x - 5, curves.gn_q_db(x - 5)), is_power_dbm=True) is None


def test_a_peak_crosses_twice_and_a_cliff_is_not_overshot():
    x = np.arange(-4.0, 5)
    rising, falling = find_crossings(exact(x, -(x**2)), -6.25)
    assert (rising.x.value, falling.x.value) == pytest.approx((-2.5, 2.5), abs=1e-3)
    assert (rising.is_rising, falling.is_rising) == (True, False)
    (found,) = find_crossings(exact(range(4), [0, 0.1, 0.2, 30]), 0.15)
    assert 1 < found.x.value < 2


@pytest.mark.parametrize(
    ("shape", "model"), [("GN model", "gaussian-noise"), ("parabola", "parabola")]
)
def test_without_noise_the_peak_is_that_of_the_closed_form(shape, model):
    x = np.arange(-9.0, 4, 1.5)
    for truth in np.random.default_rng(0).uniform(-5, 0, 4):
        best = find_optimum(exact(x, curves.PEAKS[shape](x - truth)), is_power_dbm=True)
        assert (best.x.value, best.y.value) == pytest.approx(
            (truth, curves.PEAKS[shape](0)), abs=0.01
        )
        assert best.model == model


def test_noise_alone_seldom_has_a_peak():
    rng, found = np.random.default_rng(0), 0
    for _ in range(100):
        points = [
            Point(np.full(3, x), y, y.mean()) for x, y in enumerate(rng.normal(10, 0.2, (7, 3)))
        ]
        found += find_optimum(MeasuredCurve(points), is_power_dbm=True) is not None
    assert found <= 10


# With 400 trials, a true 95 % lies between 91.5 and 98.5 % in 998 of 1000 runs.
@pytest.mark.slow
@pytest.mark.parametrize(
    "coverage",
    [
        lambda *trials: curves.crossing_coverage(curves.qpsk_ber, 1, 1, 0, 0, *trials),
        lambda *trials: curves.crossing_coverage(curves.qam16_ber, 2, 5, 0.2, 0.05, *trials),
        lambda *trials: curves.gain_coverage(5, 0.2, *trials),
        lambda *trials: curves.optimum_coverage(curves.gn_q_db, 2, 5, 0.15, *trials),
    ],
)
def test_the_intervals_hold_the_truth_95_times_in_100(coverage):
    assert 0.915 <= coverage(400, np.random.default_rng(0)) <= 0.985
