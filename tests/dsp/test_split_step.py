import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.dsp.split_step import Span, manakov, step_edges
from labdsp.link import jones

FIBRE = Span(length_km=100, loss_db_km=0.2, dispersion_ps_nm_km=17, gamma_per_w_km=1.3)


def solve(fields, rate_hz, span, edges_km, carriers_hz=(0,)):
    """Fields (channels, 2, samples), or (2, samples) for one."""
    spectra = np.fft.fft(fields, norm="ortho").reshape(len(carriers_hz), 2, -1)
    frequency_hz = np.add.outer(carriers_hz, np.fft.fftfreq(fields.shape[-1], 1 / rate_hz))
    result = manakov(spectra, frequency_hz, span, edges_km)
    return np.fft.ifft(result, norm="ortho").reshape(fields.shape)


def channel(power_w, samples, share, rng):
    """Gaussian light (2, samples) that fills a share of the simulated band."""
    lit = np.abs(np.fft.fftfreq(samples)) < share / 2
    field = np.fft.ifft(rng.normal(size=(2, 2 * samples)).view(complex) * lit)
    return field * np.sqrt(power_w / (2 * np.mean(np.abs(field) ** 2)))


def error_db(field, truth):
    return 20 * np.log10(np.linalg.norm(field - truth) / np.linalg.norm(truth))


def test_a_soliton_keeps_its_shape_and_gains_its_phase():
    width_s, beta2 = 20e-12, 21.683e-24
    peak_w, dispersion_km = beta2 / (8 / 9 * 1.3 * width_s**2), width_s**2 / beta2
    pulse = peak_w**0.5 / np.cosh(np.arange(-512, 512) / 1e12 / width_s)
    field = np.outer([0.6, 0.8j], pulse)
    result = solve(field, 1e12, Span(200, 0, 17, 1.3), np.linspace(0, 200, 401))
    assert error_db(result, field * np.exp(-0.5j * 200 / dispersion_km)) < -55


@given(steps=st.integers(1, 20), power_w=st.floats(1e-4, 0.5), loss=st.sampled_from([0, 0.2]))
def test_without_dispersion_any_steps_give_exact_self_phase_modulation(steps, power_w, loss):
    field = channel(power_w, 100, 0.5, np.random.default_rng(steps))
    effective_km = (1 - 10 ** (-loss * 5)) / (loss * np.log(10) / 10) if loss else 50
    phase = 8 / 9 * 1.3 * effective_km * (np.abs(field) ** 2).sum(axis=0)
    result = solve(field, 1e10, Span(50, loss, 0, 1.3), np.linspace(0, 50, steps + 1))
    assert error_db(result, field * np.exp(-1j * phase)) < -70


@pytest.mark.parametrize(("state", "factor"), [([1, 0], 2), ([0, 1], 1)])
def test_a_neighbour_turns_the_phase_twice_as_much_when_it_is_parallel(state, factor):
    axes = jones.random_unitary(np.random.default_rng(0))
    fields = np.stack([1e-5 * axes[:, 0], 0.1 * axes @ state])[..., None] * np.ones(8)
    result = solve(fields, 1e9, Span(10, 0, 0, 1.3), np.array([0, 10.0]), (0, 50e9))
    expected = fields[0] * np.exp(-1j * factor * 8 / 9 * 1.3 * 0.01 * 10)
    np.testing.assert_allclose(result[0], expected, rtol=1e-5)


def test_halving_the_steps_quarters_the_error():
    field = channel(10e-3, 2048, 0.25, np.random.default_rng(1))
    coarse, half, quarter = (
        solve(field, 100e9, FIBRE, np.linspace(0, 100, n)) for n in (26, 51, 101)
    )
    assert error_db(coarse, half) - error_db(half, quarter) == pytest.approx(12, abs=0.5)


def test_it_agrees_with_opticommpy_without_noise():
    pytest.importorskip("optic")
    from benchmarks.split_step import RATE_HZ, SPAN, theirs

    field = channel(20e-3, 2048, 0.1, np.random.default_rng(2))
    truth = theirs(field, 0, nlprMethod=False, hz=0.25)
    linear = solve(field, RATE_HZ, Span(100, 0.2, 17, 0), np.array([0, 100.0]))
    assert error_db(linear, truth) > -10
    assert error_db(solve(field, RATE_HZ, SPAN, step_edges(SPAN, 20e-3, 0.002, 1)), truth) < -65


def test_a_field_for_each_channel_agrees_with_one_field_for_the_whole_comb():
    rng, samples, carriers = np.random.default_rng(3), 256, np.arange(-3, 4)
    fields = np.stack([channel(1e-3, samples, 0.4, rng) for _ in carriers])
    bins = 2 * samples * carriers[:, None] + np.fft.fftfreq(samples, 1 / samples).astype(int)
    wide = np.zeros((2, 32 * samples), complex)
    wide[:, bins] = np.fft.fft(fields, norm="forward").swapaxes(0, 1)
    wide = solve(
        np.fft.ifft(wide, norm="forward"), 800e9, FIBRE, step_edges(FIBRE, 7e-3, 2e-4, 0.5)
    )
    truth = np.fft.ifft(np.fft.fft(wide, norm="forward")[:, bins[3]], norm="forward")

    edges_km = step_edges(FIBRE, 7e-3, 0.005, 2.5)
    alone = solve(fields[3], 25e9, FIBRE, edges_km)
    alone = alone * np.exp(1j * np.angle(np.vdot(alone, truth)))
    together = solve(fields, 25e9, FIBRE, edges_km, 50e9 * carriers)[3]
    assert error_db(together, truth) < error_db(alone, truth) - 15


@given(power_w=st.floats(0, 0.1), step_rad=st.floats(0.005, 0.5), step_km=st.floats(1, 200))
def test_steps_cover_the_span_within_both_limits(power_w, step_rad, step_km):
    edges = step_edges(FIBRE, power_w, step_rad, step_km)
    phase = 8 / 9 * 1.3 * power_w * -np.diff(10 ** (-0.02 * edges)) / (0.02 * np.log(10))
    assert (edges[0], edges[-1]) == (0, 100)
    assert 0 < np.diff(edges).min() <= np.diff(edges).max() <= step_km * (1 + 1e-6)
    assert phase.max() <= step_rad
