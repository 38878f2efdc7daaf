import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from labdsp.dsp import ofdm
from labdsp.dsp.block_spectra import block_spectra
from labdsp.dsp.dispersion import dispersion_response, estimate_delay_and_dispersion
from labdsp.dsp.downconvert import Baseband, downconvert
from labdsp.dsp.iq import LaneErrors, corrected_anew
from labdsp.dsp.phase import diffusion_rate, phasor, smooth_random_walk
from labdsp.dsp.resample import REAL_BAND, resample
from labdsp.dsp.smoothing import smooth_response
from labdsp.dsp.whitening import whitening_matrices
from labdsp.errors import SettingsError


@given(st.floats(0, REAL_BAND), st.floats(8, 9), st.floats(0.3, 2.0))
def test_resampling_a_tone_gives_the_tone(cycles, first, step):
    result = resample(np.cos(2 * np.pi * cycles * np.arange(300)), first, step, 100)
    wanted = np.cos(2 * np.pi * cycles * (first + step * np.arange(100)))
    assert np.sqrt(np.mean((result - wanted) ** 2)) < 10 ** (-50 / 20)


def test_resampling_outside_the_signal_is_refused():
    with pytest.raises(SettingsError, match="cannot resample"):
        resample(np.zeros(50), 10, 1, 40)


@given(st.sampled_from([20e9, 33.3e9, 50e9, 256e9]), st.floats(-3e9, 3e9), st.floats(-4e9, 4e9))
def test_the_front_end_returns_a_tone_through_faulty_lanes(rate_hz, carrier_hz, tone_hz):
    if abs(carrier_hz + tone_hz) < 1e9:  # DC removal takes a little of a slow tone
        tone_hz = 2e9 - carrier_hz / 2
    gain, phase, delay, skew, dispersion_s2 = 1.1, 0.1, 3e-12, -8e-12, -2e-20

    def tone(time_s):
        return np.exp(2j * np.pi * (carrier_hz + tone_hz) * time_s)

    time_s = np.arange(int(4e-7 * rate_hz)) / rate_hz
    lanes = [
        tone(time_s - delay).real + 5,
        gain * (tone(time_s - delay - skew) * np.exp(1j * phase)).imag,
    ]
    spectra = block_spectra(lanes, np.ones(2), rate_hz, 10e9, 4e-9)
    errors = LaneErrors(*(np.array([x]) for x in (delay, skew, gain, phase)))
    field = downconvert(spectra, errors, carrier_hz, 4.8e9, dispersion_s2)
    starts_s = np.array([50e-9, 200.123e-9])
    windows = ofdm.cut_windows(field, starts_s, 12e9, 64, carrier_hz)[:, 0]

    instants_s = starts_s + np.arange(64)[:, None] / 12e9
    wanted = np.exp(2j * np.pi * tone_hz * instants_s) * np.sqrt((1 + gain**2) / 2)
    wanted *= dispersion_response(-dispersion_s2, carrier_hz + tone_hz - field.centre_hz)
    np.testing.assert_allclose(windows, wanted, atol=0.012)


@pytest.mark.parametrize("skew_s", [0, 10e-12])
def test_correcting_subcarriers_anew_equals_filtering_the_record_again(skew_s):
    """Noise has no prefix, so a skew moves its own share of one lane out of each window."""
    rng, carrier_hz, subcarriers = np.random.default_rng(3), 5e6, np.arange(-90, 91)
    spectra = block_spectra(list(rng.standard_normal((4, 20_000))), np.ones(4), 50e9, 10e9, 4e-9)
    before = LaneErrors.from_delays(np.array([0, 2e-12, 1e-9, 1e-9]))
    skews_s = before.skew_s + np.array([skew_s, -skew_s])
    after = LaneErrors(before.delay_s, skews_s, np.array([1.1, 0.8]), np.array([0.1, -0.2]))

    def grids(errors):
        for sense in (errors, errors.mirroring()):
            field = downconvert(spectra, sense, carrier_hz, 4.8e9)
            windows = ofdm.cut_windows(field, np.arange(2, 12) * 25e-9, 12e9, 256, carrier_hz)
            yield ofdm.to_grid(windows)[subcarriers]

    frequency_hz = carrier_hz + subcarriers * 12e9 / 256
    results = corrected_anew(*grids(before), before, after, frequency_hz)
    for result, wanted in zip(results, grids(after), strict=True):
        share = (np.linalg.norm(result - wanted) / np.linalg.norm(wanted)) ** 2
        assert share < skew_s * 12e9 / 256 + 1e-10


@given(st.floats(-4e-9, 4e-9), st.floats(-7e-20, 7e-20))
def test_delay_and_dispersion_are_recovered(delay_s, dispersion_s2):
    frequency_hz = np.arange(-128, 128) * 46.875e6
    phase = -2 * np.pi * frequency_hz * delay_s - dispersion_s2 * 2 * (np.pi * frequency_hz) ** 2
    response = np.outer(np.exp(1j * phase) * (np.abs(frequency_hz) < 4.8e9), [1, 0.3j])
    found = estimate_delay_and_dispersion(response, 46.875e6)
    assert found[0] == pytest.approx(delay_s, abs=1e-13)
    assert found[1] == pytest.approx(dispersion_s2, abs=1e-23)


@given(st.floats(1e-3, 1e7))
def test_phasors_stay_accurate_at_any_angle(reach):
    phase_rad = np.random.default_rng(0).uniform(-reach, reach, (3, 37))
    np.testing.assert_allclose(phasor(phase_rad), np.exp(1j * phase_rad), atol=2e-7)


@given(st.integers(1, 150), st.floats(-0.25, 0.25))
def test_windows_cut_from_a_tone_are_that_tone(count, cycles):
    tone = np.exp(2j * np.pi * cycles * np.arange(4000)).astype(np.complex64)
    starts_s = 10.3 + 21.7 * np.arange(count)
    windows = ofdm.cut_windows(
        Baseband(np.array([tone, 2 * tone]), 1.0, 0.0), starts_s, 0.8, 12, 0.01
    )
    wanted = np.exp(2j * np.pi * (cycles - 0.01) * (starts_s + np.arange(12)[:, None] / 0.8))
    np.testing.assert_allclose(windows / [[1], [2]], np.stack([wanted] * 2, axis=1), atol=0.01)


@pytest.mark.parametrize("padding", [1, 300, 2000])
def test_padding_is_silence_at_the_lanes_mean(padding):
    lanes = np.random.default_rng(0).integers(-50, 100, (2, 3001), np.int8)
    padded = np.pad(lanes - lanes.mean(axis=1, keepdims=True), [(0, 0), (padding, padding)])
    found = block_spectra(list(lanes), np.ones(2), 1.0, 0.3, 10.0, padding)
    wanted = block_spectra(list(padded), np.ones(2), 1.0, 0.3, 10.0)
    assert found.length == wanted.length
    np.testing.assert_allclose(found.bins, wanted.bins, atol=1e-3)


def test_the_smoother_solves_its_least_squares_problem():
    rng = np.random.default_rng(1)
    measured, precision, steps = rng.normal(size=40), rng.uniform(1, 9, 40), rng.uniform(0.1, 1, 39)
    difference = np.diff(np.eye(40), axis=0)
    normal = np.diag(precision) + difference.T @ (difference / steps[:, None])
    wanted = np.linalg.solve(normal, precision * measured)
    np.testing.assert_allclose(smooth_random_walk(measured, precision, steps), wanted)


def test_the_diffusion_rate_ignores_noise_and_frequency():
    rng = np.random.default_rng(2)
    phase = np.cumsum(rng.normal(0.3, 0.1, 50_000)) + rng.normal(0, 0.1, 50_000)
    assert diffusion_rate(phase, 2.0) == pytest.approx(0.1**2 / 2, rel=0.05)


@pytest.mark.parametrize(("ripple", "most_left"), [(0.0, 0.05), (0.2, 0.6)])
def test_smoothing_removes_noise_but_keeps_ripple(ripple, most_left):
    rng, subcarriers = np.random.default_rng(3), np.arange(-100, 101)
    truth = np.outer(1 + 0.002 * subcarriers + ripple * np.exp(0.7j * subcarriers), [1, 1j, 2, 0])
    noise = rng.normal(0, 0.05, (201, 8)).view(complex)
    smoothed, _ = smooth_response(truth + noise, subcarriers, 0.005)
    assert np.mean(np.abs(smoothed - truth) ** 2) < most_left * 0.005


def test_smoothing_removes_distortion_that_the_stated_noise_leaves_out():
    distortion = np.random.default_rng(5).normal(0, 0.05, (201, 8)).view(complex)
    smoothed, _ = smooth_response(1 + distortion, np.arange(-100, 101), 1e-5)
    assert np.mean(np.abs(smoothed - 1) ** 2) < 0.05 * 0.005


def test_whitening_is_the_inverse_square_root():
    root = np.random.default_rng(4).normal(size=(5, 2, 4)).view(complex)
    covariance = root @ root.conj().swapaxes(1, 2)
    wanted = [np.linalg.inv(scipy.linalg.sqrtm(matrix)) for matrix in covariance]
    np.testing.assert_allclose(whitening_matrices(covariance), wanted)
