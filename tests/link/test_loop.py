import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.analysis.pdl import pdl_db
from labdsp.link import jones
from labdsp.link.light import Light
from labdsp.link.loop import LoopModel, draw_state

CARRIER = np.zeros(1)


def states(loop, count, power_dbm=-3.0, frequency_hz=CARRIER, seed=0):
    rng = np.random.default_rng(seed)
    return [draw_state(loop, np.eye(2), power_dbm, 0.05, frequency_hz, rng) for _ in range(count)]


def test_the_osnr_is_the_textbook_58_plus_power_less_figure_loss_and_spans():
    loop = LoopModel(circulations=2, spans=3, span_km=80, noise_figure_db=5, switch_loss_db=16)
    assert loop.osnr_db(6) == pytest.approx(57.95 + 6 - 5 - 16 - 10 * np.log10(8), abs=0.03)


@given(power_dbm=st.floats(-25, 10), circulations=st.integers(1, 8))
def test_a_state_without_pdl_has_the_stated_osnr_and_white_noise(power_dbm, circulations):
    loop = LoopModel(circulations=circulations, pdl_db=0)
    (state,) = states(loop, 1, power_dbm)
    density = jones.mean_gain(state.jones) / (25e9 * 10 ** (loop.osnr_db(power_dbm) / 10))
    np.testing.assert_allclose(state.noise[0] / density, np.eye(2), atol=1e-9)


def test_noise_sent_through_the_stages_has_the_covariance_and_keeps_the_power_constant():
    loop, rng = LoopModel(pdl_db=4, span_pdl_db=1), np.random.default_rng(1)
    (state,) = states(loop, 1, -15)

    def white(variance):
        return rng.normal(scale=(variance / 2) ** 0.5, size=(2, 40_000)).view(complex)

    signal, noise = white(0.5), white(0)
    # A 5.5 dB noise figure after 20 dB of loss gives -26.4 dBm in 50 GHz.
    added = 10 ** ((-57.95 + 5.5 + 20 + 15) / 10) * 4 / 2
    for stage in state.stages:
        # The amplifier's gain is what the stage's matrix has beyond its PDL element.
        gamma = np.tanh((1 if stage.fibre_km else 4) * np.log(10) / 20)
        gain = abs(np.linalg.det(stage.jones[0])) / np.sqrt(1 - gamma**2)
        signal = stage.jones[0] @ signal
        noise = stage.jones[0] @ noise + white(gain * added / (1 if stage.fibre_km else 100))
        assert 2 * np.mean(np.abs(signal + noise) ** 2) == pytest.approx(1, abs=0.025)
    np.testing.assert_allclose(np.cov(noise), state.noise[0] * 50e9, atol=0.008)
    assert np.linalg.cond(state.noise[0]) > 2


def test_five_circulations_have_the_pdl_of_an_independent_calculation():
    values = pdl_db(np.array([state.jones[0] for state in states(LoopModel(), 1500)]))
    assert (values.mean(), values.std()) == pytest.approx((4.22, 1.65), abs=0.13)
    assert values.max() < 10


def test_many_weak_elements_are_maxwellian_and_whitening_leaves_less():
    loop = LoopModel(circulations=1, spans=25, span_km=40, span_pdl_db=0.3, pdl_db=0)
    drawn = states(loop, 250)
    response = np.array([state.jones[0] for state in drawn])
    values = pdl_db(response)
    assert values.mean() == pytest.approx(0.3 * np.sqrt(25 * 8 / (3 * np.pi)), rel=0.08)
    assert values.std() / values.mean() == pytest.approx(np.sqrt(3 * np.pi / 8 - 1), rel=0.14)
    root = np.linalg.cholesky(np.array([state.noise[0] for state in drawn]))
    # Against the noise, PDL a share x of the way along counts by 1 - x, of mean square 1/3.
    left = pdl_db(np.linalg.solve(root, response))
    assert left.mean() / values.mean() == pytest.approx(3**-0.5, rel=0.1)


def test_each_circulation_has_the_same_fibre_and_a_fresh_scrambler():
    (state,) = states(LoopModel(pdl_db=0), 1, frequency_hz=np.array([100e9]))
    first, second = ([stage.jones for stage in state.stages[n : n + 3]] for n in (0, 3))
    np.testing.assert_allclose(first[:2], second[:2])
    assert not np.allclose(first[2], second[2], atol=0.05)


@pytest.mark.parametrize("count", [45, 64, 250])
def test_a_resized_period_is_the_same_light(count):
    def tones(samples):
        return np.exp(2j * np.pi * np.outer([7, -20], np.arange(samples) / samples))

    light = Light.of_field(tones(100), 100e9).resized(count)
    assert light.sample_rate_hz == count * 1e9
    np.testing.assert_allclose(light.field(), tones(count), atol=1e-5)
