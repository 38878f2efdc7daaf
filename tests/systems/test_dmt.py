"""Probe, load and measure, through a link that shares no code with labdsp."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import labdsp


def band_limited(sent, seed, samples=600_000):
    """A Bessel filter, an echo, a clock offset and white noise, all drawn at random."""
    link = np.random.default_rng([seed, 0])
    order, cutoff, noise_db = link.integers(2, 6), link.uniform(0.1, 0.3), link.uniform(18, 28)
    drive = np.resize(np.roll(sent.waveform[0], link.integers(10_000)), samples)
    cycles = np.fft.rfftfreq(samples)
    _, response = scipy.signal.freqs(
        *scipy.signal.bessel(order, cutoff, analog=True, norm="mag"), cycles
    )
    response *= 1 + link.uniform(0, 0.4) * np.exp(-2j * np.pi * cycles * link.uniform(1, 4))
    count = 2 * samples + 2 * link.integers(-10, 10)
    volts = 2 * np.fft.irfft(np.fft.rfft(drive) * response, count)
    noise = np.random.default_rng([seed, int(abs(drive[7]) * 1e6)]).normal(size=count)
    volts += noise * 0.25 * 2**0.5 * 10 ** (-noise_db / 20)
    capture = labdsp.Capture(volts[None].astype("f4"), 2 * sent.sample_rate_hz, ("PD",), (1,), (0,))
    return replace(capture, reference=sent.reference, simulated=True)


def test_the_waveform_is_the_dmt_that_the_settings_describe():
    settings = {"fft_size": 64, "cyclic_prefix": 4, "last_subcarrier": 8, "clipping_db": 20}
    sent = labdsp.transmit(settings | {"bits": [4, 4, 3, 2, 0, 1, 2, 2]}, system="dmt")
    symbols = sent.waveform.reshape(-1, 68)
    assert symbols[:, :4] == pytest.approx(symbols[:, -4:])
    assert sent.waveform.std() == pytest.approx(0.1, rel=0.02)
    cells = np.fft.rfft(symbols[4:100, 4:]).round(3) + 0
    assert [len(set(row)) for row in cells.T[:11]] == [1, 16, 16, 8, 4, 1, 2, 4, 4, 1, 1]


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 8))]
)
def test_a_loaded_signal_meets_its_target(seed):
    target = (1e-3, 3.8e-3, 2e-4, 2e-2)[seed % 4]
    probe = labdsp.process(band_limited(labdsp.transmit(system="dmt"), seed))
    loading = {"snr_db": probe.figures["subcarrier_snr_db"], "target_ber": target}
    sent = labdsp.transmit({"loading": loading}, system="dmt", seed=1)
    result = labdsp.process(band_limited(sent, seed))
    assert target / 2 < result.schemes["data"].count.ber < 2 * target
    again = np.subtract(result.figures["subcarrier_snr_db"], loading["snr_db"])
    assert np.abs(again[np.array(loading["snr_db"]) > 0]).max() < 1


def test_from_a_probe_to_a_loaded_file_on_the_command_line(cli):
    Path("dmt.toml").write_text('system = "dmt"\nfft_size = 128', encoding="utf-8")
    Path("link.toml").write_text("scope.samples = 500000", encoding="utf-8")
    assert cli("tx-generate", "dmt.toml").status == 0
    assert cli("simulate", "link.toml").status == 0
    command = ["tx-generate", "--load-from", "capture.h5", "-o", "loaded.h5", "--json"]
    run = cli(*command, "--target-ber", 2e-3)
    assert "simulated" in run.err
    assert (run.lines[0]["fft_size"], len(run.lines[0]["subcarrier_bits"])) == (128, 56)
    assert 1e-3 < run.lines[0]["expected_ber"] <= 2e-3
    Path("other.toml").write_text("fft_size = 256", encoding="utf-8")
    assert "probe again" in cli(*command, "other.toml").err
    assert "--load-from" in cli("tx-generate", "dmt.toml", "--target-ber", 1e-3).err


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"last_subcarrier": 128}, "below half"),
        ({"first_subcarrier": 110}, "needs 6"),
        ({"bits": [2, 2]}, "2 values for 112"),
        ({"bits": 0}, "no subcarrier"),
        ({"bits": 4, "loading": {"snr_db": [20] * 112}}, "contradicts"),
        ({"loading": {"snr_db": [-20] * 112}}, "can carry a bit"),
    ],
)
def test_settings_that_make_no_waveform_are_refused(settings, cause):
    with pytest.raises(labdsp.SettingsError, match=cause):
        labdsp.transmit(settings, system="dmt")
