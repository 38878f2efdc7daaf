import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.dsp.sync import band_centres, find_peaks, repetition_offset, training_metric

# The signs of the 802.11 long training symbol on subcarriers -26 to 26.
LONG_TRAINING = "++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++"
RATE_HZ = 20e6


def repeats(part, lag):
    early, late = part[:-lag], part[lag:]
    return abs(np.vdot(early, late)) > 0.8 * np.linalg.norm(early) * np.linalg.norm(late)


@pytest.mark.parametrize(
    "name",
    [
        "conducted_dot11a_6mbps",
        "conducted_dot11a_24mbps",
        "radiated_dot11n_19.5mbps",
        "radiated_dot11n_65mbps",
    ],
)
def test_measured_packets_and_their_offsets_are_found(name, samples, expected):
    signal = np.fromfile(samples / f"ofdm_rf/{name}.dat", "<i2").astype(np.float32).view("c8")
    spectrum = np.zeros(64)
    spectrum[np.arange(-26, 27)] = ["-0+".index(sign) - 1 for sign in LONG_TRAINING]
    field = np.tile(np.fft.ifft(spectrum), 3)[32:]  # a prefix of 32, then the symbol twice
    # A packet that arrives between two samples spreads its match, as dispersion does.
    sharp, collected = (training_metric(signal[None], field[None], spread) for spread in (1, 3))
    starts = [32 + n + sharp[n : n + 3].argmax() for n in find_peaks(collected, 0.5, 160)]

    # The reference lists some packets twice: once 64 samples early, where only the prefix matches.
    listed = {p["long_training_start"]: p for p in expected[f"ofdm_rf/{name}.dat"]["packets"]}
    packets = [packet for start, packet in listed.items() if start + 64 not in listed]
    # It leaves out packets whose short training field (period 16) the recording has cut off.
    assert all(repeats(signal[start : start + 128], 64) for start in starts)
    starts = [start for start in starts if repeats(signal[start - 160 : start - 32], 16)]
    np.testing.assert_allclose(starts, [p["long_training_start"] for p in packets], atol=1)
    for start, packet in zip(starts, packets, strict=True):
        first, second = signal[start : start + 128].reshape(2, 64)
        offset_hz = repetition_offset(first, second, 64 / RATE_HZ)
        assert offset_hz == pytest.approx(packet["cfo_long_hz"], abs=100)


@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(60, 700))
def test_the_metric_equals_its_definition(seed, spread, length):
    rng = np.random.default_rng(seed)
    signal, templates = (rng.standard_normal((2, 2 * n)).view(complex) for n in (length, 24))
    windows = np.lib.stride_tricks.sliding_window_view(signal, 24, axis=1)
    explained = (np.abs(windows @ templates.conj().T) ** 2).sum(axis=(0, 2))
    share = explained / (np.abs(windows) ** 2).sum(axis=(0, 2)) / np.linalg.norm(templates) ** 2
    wanted = np.convolve(share, np.ones(spread), "valid")
    np.testing.assert_allclose(training_metric(signal, templates, spread), wanted, atol=1e-5)


@given(st.floats(-3e9, 3e9))
def test_a_band_is_found_under_a_tilt_and_a_strong_tone(centre_hz):
    frequency_hz = np.arange(-1600, 1600) * 6e6
    power = (1 + 3 * (np.abs(frequency_hz - centre_hz) < 4.8e9)) * 10 ** (frequency_hz / 20e9)
    power[1234] *= 1e4
    assert band_centres(power, frequency_hz, 4.8e9, 3.5e9)[0] == pytest.approx(centre_hz, abs=12e6)
