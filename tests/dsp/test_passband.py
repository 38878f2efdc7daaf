import numpy as np
import pytest
from scipy.signal import windows

from labdsp.dsp.passband import extract_band, windowed_ofdm


def test_symbols_are_windowed_sums_of_tones():
    values = np.random.default_rng(0).normal(size=(3, 4, 2)) @ [1, 1j]
    subcarriers, places = np.array([-2, -1, 0, 5]), np.arange(-10, 42)
    ramps = windows.blackmanharris(25)[1::2]
    window = np.concatenate([ramps[:6], np.ones(40), ramps[6:]])
    wanted = values @ np.exp(2j * np.pi * np.outer(subcarriers, places) / 32) * window
    np.testing.assert_allclose(
        windowed_ofdm(values, subcarriers, 32, 4, 6), wanted.ravel(), atol=1e-5
    )


@pytest.mark.parametrize("rate_hz", [17e9, 50e9])
def test_a_tone_in_the_band_keeps_its_phase_across_blocks(rate_hz):
    time_s = np.arange(600_001) / rate_hz
    lane = 3 + np.cos(2 * np.pi * 7.91e9 * time_s + 1) + np.cos(2 * np.pi * 6.3e9 * time_s)
    band = extract_band(lane, rate_hz, 7.5e9, 0.6e9)
    assert band.duration_s == pytest.approx(time_s[-1], abs=1e-9)
    own_s = np.arange(band.samples.shape[1]) / band.sample_rate_hz
    wanted = np.exp(2j * np.pi * (7.91e9 - band.centre_hz) * own_s + 1j)
    np.testing.assert_allclose(band.samples[0, 200:-200], wanted[200:-200], atol=1e-3)
