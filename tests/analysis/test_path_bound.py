import numpy as np
import pytest
from scipy import special

from labdsp.analysis.path_bound import threshold_ber, union_bound
from labdsp.dsp.chi_square import ChiSquareChannel
from labdsp.dsp.turbo import Equaliser
from labdsp.link.on_off import draw_samples, level_table


@pytest.mark.parametrize("distance", [8, 14])
def test_without_interference_it_is_the_gaussian_tail_of_strong_fields(distance):
    """Amplitudes far above the noise are Gaussian, of the field's own variance."""
    levels = np.array([[100, 100, 100 + distance, 100 + distance]] * 2) ** 2.0
    channel, wanted = ChiSquareChannel(levels, 1.0, 2), special.ndtr(-distance / 2)
    assert threshold_ber(channel) == pytest.approx(wanted, rel=0.01)
    assert union_bound(channel, "bcjr") == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize(("detector", "slack"), [("bcjr", 1.3), ("sove", 2)])
def test_bound_meets_counted_errors_on_a_longer_channel(detector, slack):
    """A weak first tap gives SOVE rivals that win together, which a union counts apart."""
    rng = np.random.default_rng(0)
    channel = ChiSquareChannel(level_table(np.array([0.15, 0.5, 0.25, 0.1]), 13), 0.002, 12)
    bits = rng.integers(2, size=500_000)
    llr = Equaliser(channel.metrics(draw_samples(channel, bits, rng)), detector, "max-log")
    errors = np.count_nonzero((llr.detect(len(bits)) > 0) != bits)
    assert 100 < errors < 1e-3 * len(bits)
    assert 0.7 < union_bound(channel, detector) * len(bits) / errors < slack
