import numpy as np
import pytest

from labdsp.analysis import exit_chart
from labdsp.analysis.exit_chart import ExitCurve

BITS = np.random.default_rng(0).integers(2, size=200_000)


@pytest.mark.parametrize("wanted", [0.0, 0.1, 0.5, 0.97])
def test_priors_carry_the_wanted_information(wanted):
    (llr,) = exit_chart.gaussian_priors(BITS, [wanted], np.random.default_rng(1))
    naive = 1 - np.log2(1 + np.exp(-(2 * BITS - 1) * llr)).mean()
    assert naive == pytest.approx(wanted, abs=0.006)
    assert exit_chart.information(llr, BITS) == pytest.approx(naive, abs=1e-4)
    assert exit_chart.histogram_information(7 * llr, BITS) == pytest.approx(naive, abs=0.004)


def test_a_repetition_code_gives_back_what_it_gets():
    bits = np.repeat(BITS[:50_000], 2)
    priors = exit_chart.gaussian_priors(bits, [0.8, 0.2], np.random.default_rng(2))
    curve = ExitCurve.measure(lambda llr: llr.reshape(-1, 2)[:, ::-1].ravel(), bits, priors)
    assert curve.extrinsic == pytest.approx([0.2, 0.8], abs=0.01)


def test_gap_between_straight_lines():
    ends = np.array([0.0, 1.0])
    outer = ExitCurve(ends, ends)
    assert exit_chart.tunnel_gap(ExitCurve(ends, np.array([0.5, 1])), outer) == pytest.approx(0.015)
    assert exit_chart.tunnel_gap(ExitCurve(ends, np.full(2, 0.9)), outer) == pytest.approx(-0.07)
