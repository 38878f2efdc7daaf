import numpy as np
import pytest

from labdsp.link import jones
from labdsp.link.fibre import disperse
from labdsp.link.laser import phase_noise
from labdsp.link.light import Light, noise_density
from labdsp.link.modulators import convert, modulate
from labdsp.link.scope import MARGIN_S, Lanes, ScopeModel, sample
from labdsp.link.settings import TransmitterModel


def test_higher_frequencies_arrive_first_by_17_ps_per_nm_and_km():
    time_s = np.arange(-2048, 2048) / 100e9
    pulse = np.exp(-((time_s / 1e-9) ** 2) + 2j * np.pi * 12.48e9 * time_s)  # 0.1 nm up
    power = np.abs(disperse(Light.of_field(np.stack([pulse, pulse]), 100e9), 1000, 17).field()) ** 2
    assert np.average(time_s, weights=power[0]) == pytest.approx(-1.7e-9, rel=0.002)


def test_pmd_sections_have_the_mean_dgd_asked_for():
    rng, step_hz = np.random.default_rng(0), 1e6
    pairs = np.array(
        [jones.pmd_sections(5e-12, 20, np.array([0, step_hz]), rng) for _ in range(900)]
    )
    phases = np.angle(np.linalg.eigvals(pairs[:, 1] @ jones.adjoint(pairs[:, 0])))
    assert np.ptp(phases, axis=1).mean() / (2 * np.pi * step_hz) == pytest.approx(5e-12, rel=0.04)


def test_a_pdl_element_has_its_ratio_and_unit_mean_gain():
    gains = (
        np.linalg.svd(jones.pdl_element(6, jones.random_unitary(np.random.default_rng(1))))[1] ** 2
    )
    assert (gains[0] / gains[1], gains.mean()) == pytest.approx((10**0.6, 1))


def test_jones_matrices_act_at_each_frequency():
    rng = np.random.default_rng(2)
    light = Light(rng.normal(size=(2, 1998)).view(complex).astype(np.complex64), 36e9)
    axes = jones.random_unitary(rng)
    result = light.transformed(jones.dgd_element(30e-12, axes, light.response_grid_hz))
    exact = jones.dgd_element(30e-12, axes, light.frequency_hz)
    np.testing.assert_allclose(
        result.spectrum, np.einsum("fpq,qf->pf", exact, light.spectrum), atol=1e-4
    )


def test_noise_gives_the_osnr_in_a_tenth_of_a_nanometre():
    light = Light(np.zeros((2, 100_000), np.complex64), 50e9)
    noise = light.noise(noise_density(2.0, 10), np.random.default_rng(3))
    assert noise.power * 12.5e9 / 50e9 == pytest.approx(0.2, rel=0.01)


def test_phase_noise_diffuses_at_two_pi_times_the_linewidth():
    phase = phase_noise(1e5, 1e9, 1_000_000, np.random.default_rng(4))
    assert np.var(np.diff(phase[::100])) == pytest.approx(2 * np.pi * 1e5 * 1e-7, rel=0.05)


def test_a_held_dac_droops_by_sinc_and_the_modulator_leaks_its_carrier():
    tone = np.tile(np.cos(2 * np.pi * 0.3 * np.arange(1000)), (2, 1))
    model = TransmitterModel(dac_bits=16, dac_hold=True, carrier_db=-20)
    drive = convert(tone, model, 4)
    lines = np.abs(np.fft.rfft(drive[0]))[[300, 700]] / 2000
    np.testing.assert_allclose(lines, np.sinc([0.3, 0.7]), rtol=1e-3)
    field = modulate(drive, model)
    assert abs(field.mean()) ** 2 / field.var() == pytest.approx(0.01, rel=1e-3)


def test_a_fast_awg_clock_raises_frequencies_and_skew_delays_a_lane():
    scope = ScopeModel(samples=5000, sfo_ppm=100, skew_ps=(0, 20))
    tone = np.cos(2 * np.pi * 3e9 * (np.arange(5000) / 36e9 - MARGIN_S))
    volts = sample(Lanes(np.stack([tone, tone]), 36e9, ("a", "b")), scope)
    time_s = np.arange(5000) / 50e9 * 1.0001 - np.array([[0], [20e-12]])
    np.testing.assert_allclose(volts, np.cos(2 * np.pi * 3e9 * time_s), atol=3e-3)
