import numpy as np
import pytest

import labdsp
from labdsp.errors import SettingsError
from labdsp.systems.dd_ofdm import SYSTEM


def transmit(**settings):
    return labdsp.transmit({"period_s": 1e-6, **settings}, system="dd-ofdm")


def field(sent):
    return sent.waveform[0] + 1j * sent.waveform[1].astype(float)


def band_share(sent, low_hz, high_hz):
    power = abs(np.fft.fft(field(sent))) ** 2
    frequency_hz = np.fft.fftfreq(len(power), 1 / sent.sample_rate_hz)
    return power[(frequency_hz > low_hz) & (frequency_hz < high_hz)].sum() / power.sum()


def rf_signal(sent):
    """The unclipped field's real part is the paper's s(t), on the bias."""
    signal = field(sent).real
    return (signal - signal.mean()) / signal.std()


@pytest.mark.parametrize("transmitter", ["unclipped", "clipped", "biased", "rz-ook"])
def test_an_awg_can_play_it(transmitter):
    sent = transmit(transmitter=transmitter, packet_symbols=17, training_symbols=2)
    assert abs(sent.waveform).max() == 1
    assert sent.waveform.shape == sent.markers.shape
    assert sent.waveform.shape[1] % 64 == 0
    assert sent.markers[1].sum() == 8 * sent.markers[0].sum()


def test_the_first_symbol_is_the_papers_sum_of_subcarriers():
    sent = transmit()
    time_s = np.arange(100, 1540) / 25e9
    tones = np.exp(2j * np.pi * np.outer(time_s - 7.2e-9, np.arange(-32, 32)) / 51.2e-9)
    wanted = (
        tones @ sent.reference.arrays["training"][0] * np.exp(2j * np.pi * 7.5e9 * time_s)
    ).real
    assert np.corrcoef(wanted, rf_signal(sent)[100:1540])[0, 1] > 0.99999


@pytest.mark.parametrize("bias", [None, 0.2, 3.0])
def test_the_unclipped_field_is_a_carrier_and_one_sideband(bias):
    sent = transmit(bias=bias)
    share = bias**2 / (bias**2 + 0.5) if bias else 0.5
    assert SYSTEM.summarise(sent)["carrier_share"] == pytest.approx(share, rel=1e-4)
    assert band_share(sent, 6.7e9, 8.3e9) == pytest.approx(1 - share, rel=0.01)
    assert band_share(sent, -13e9, -2.5e9) < 1e-10


def test_the_biased_intensity_follows_the_signal():
    intensity = abs(field(transmit(transmitter="biased"))) ** 2
    assert np.corrcoef(intensity, rf_signal(transmit()))[0, 1] > 0.995


def test_the_clipped_field_is_the_upper_sideband_of_the_clipped_intensity():
    rate = {"sample_rate_hz": 200e9, "packet_symbols": 16}
    root = np.sqrt(np.maximum(rf_signal(transmit(**rate)) + 1, 0))
    frequency_hz = np.fft.fftfreq(len(root), 1 / 200e9)
    wanted = np.fft.ifft(np.fft.fft(root) * (abs(frequency_hz - 7.5e9) < 10e9))
    got = field(transmit(transmitter="clipped", **rate))
    assert abs(np.vdot(wanted, got)) > 0.9999 * np.linalg.norm(wanted) * np.linalg.norm(got)


def test_rates_are_the_true_ones():
    assert SYSTEM.summarise(transmit())["raw_rate_bps"] == pytest.approx(128 / 65.6e-9)
    wide = SYSTEM.summarise(transmit(ofdm_rate_hz=5e9, ramp_samples=0, bits=4))
    assert wide["raw_rate_bps"] == pytest.approx(8e9)
    coded = SYSTEM.summarise(transmit(pilots=[3], fec={"family": "difference-system", "t": 14}))
    assert coded["net_rate_bps"] == pytest.approx(126 / 65.6e-9 * 60 / 64 * 3653 / 3934)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"transmitter": "biased", "bias": 1}, "intensity negative"),
        ({"transmitter": "rz-ook", "bits": 4}, "does not apply"),
        ({"transmitter": "rz-ook", "ook_rate_bps": 20e9}, "twice"),
        ({"sample_rate_hz": 12e9}, "whole multiple"),
        ({"rf_hz": 12e9}, "below half"),
        ({"rf_hz": 1e9}, "signal's width"),
        ({"sideband_filter_hz": 5e9}, "cuts the signal"),
        ({"bits": 9}, "from 0 to 8"),
        ({"bits": 0}, "no subcarrier"),
        ({"bits": [2, 2]}, "2 values for 64"),
        ({"pilots": [32]}, "from -32 to 31"),
        ({"loading": {"snr_db": [20] * 63}}, "63 values"),
        ({"loading": {"snr_db": [20] * 64}, "bits": 4}, "contradicts"),
        ({"loading": {"snr_db": [-5] * 64}}, "no subcarrier can"),
        ({"period_s": 0.1}, "at most"),
        ({"fec": {"family": "girth-8"}}, "period_s"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(SettingsError, match=cause):
        transmit(**settings)
