import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from labdsp.dsp.chi_square import ChiSquareChannel, learn_channel
from labdsp.errors import DecodeError, SettingsError
from labdsp.link.on_off import draw_samples, level_table, pmd_taps

LEVELS = level_table(pmd_taps(1.25, 0.3), 13)


@given(st.floats(-5, 0), st.sampled_from([2, 5.5, 12, 100]))
def test_density_is_scipys(log_variance, degrees):
    variance = 10**log_variance
    levels = np.array([[0, 0.05], [0.5, 1.0]])
    for branch, level in enumerate(levels.ravel()):
        law = stats.ncx2(degrees, level / variance, scale=variance)
        samples = law.ppf([1e-9, 0.1, 0.5, 0.9, 1 - 1e-9])
        found = ChiSquareChannel(levels, variance, degrees).log_density(samples)[:, branch]
        np.testing.assert_allclose(found, law.logpdf(samples), atol=5e-4)


def test_metrics_stay_finite_for_any_reading():
    metrics = ChiSquareChannel(LEVELS, 1e-9, 12).metrics(np.array([-1, 0, 1e9]))
    assert np.isfinite(metrics).all()
    assert metrics.argmax(axis=1).tolist() == [0, 0, 7]


def test_drawn_samples_follow_the_law():
    channel = ChiSquareChannel(LEVELS, 0.01, 12)
    samples = draw_samples(channel, np.tile([1, 0, 0], 5000), np.random.default_rng(0))
    for place, level in enumerate([LEVELS[1, 0], LEVELS[0, 0b10], LEVELS[0, 0b01]]):
        law = stats.ncx2(12, level / 0.01, scale=0.01)
        assert stats.kstest(samples[place:-2:3], law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("dgd", [0, 0.5, 1.25, 2])
def test_taps_in_closed_form(dgd):
    side = np.sin(np.pi * dgd / 4) ** 2 / 2
    channel = ChiSquareChannel(level_table(pmd_taps(dgd, 0.5), 100), 1, 12)
    np.testing.assert_allclose(channel.taps, [side, 1 - 2 * side, side], atol=1e-9)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (-300, 40)])
@pytest.mark.parametrize("taps", [[0.4, 0.6], [0.2, 0.5, 0.3], [0.1, 0.5, 0.3, 0.1]])
def test_learns_any_table_from_readings_of_any_scale(gain, offset, taps):
    rng, levels = np.random.default_rng(1), level_table(np.array(taps), 10)
    channel, bits = ChiSquareChannel(levels, 0.004, 12), rng.integers(2, size=200_000)
    readings = gain * draw_samples(channel, bits, rng)[None, : len(bits)] + offset
    learnt, span = learn_channel(readings, bits, channel.memory, 12), np.ptp(levels)
    np.testing.assert_allclose(learnt.channel.levels * span, levels, atol=0.015)
    assert learnt.channel.variance * span == pytest.approx(0.004, rel=0.03)
    assert learnt.gain * span == pytest.approx(1 / gain, rel=0.01)


def test_thermal_noise_gives_the_gaussian_ratios():
    rng = np.random.default_rng(2)
    bits = rng.integers(2, size=200_000)
    learnt = learn_channel(bits + 0.2 * rng.normal(size=(1, len(bits))), bits, 1, 12)
    readings = np.linspace(0, 1, 5)
    metrics = learnt.channel.metrics(learnt.samples(readings))
    np.testing.assert_allclose(metrics[:, 3] - metrics[:, 0], (readings - 0.5) / 0.04, atol=0.3)


def test_refusals():
    with pytest.raises(DecodeError, match="too short"):
        learn_channel(np.ones((1, 100)), np.arange(100) % 2, 2, 12)
    for levels, variance in ((np.ones((2, 3)), 1), (-LEVELS, 1), (LEVELS, 0)):
        with pytest.raises(SettingsError):
            ChiSquareChannel(levels, variance, 12)
