"""Most records come from a link written here from the paper's equation, not from labdsp's."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from scipy.special import ndtr

import labdsp
from labdsp.errors import DecodeError
from labdsp.records import Capture

FREQUENCY_HZ = 7.5e9 + np.arange(-32, 32) / 51.2e-9
FINE = 12


def transmit(seed=0, **settings):
    return labdsp.transmit({"period_s": 8e-6, **settings}, system="dd-ofdm", seed=seed)


@functools.lru_cache(maxsize=2)
def intensity(sent):
    field = sent.waveform[0] + 1j * sent.waveform[1]
    power = abs(scipy.signal.resample(field, FINE * len(field))) ** 2
    return power / power.mean()


def record(sent, snr_db, dgd_s=0.0, split=0.5, *, ppm=0, rate_hz=20e9, length_s=25e-6, lag=None):
    """Inverted, on an offset, from anywhere. `split` and `lag` may be functions of time."""
    rng, power = np.random.default_rng(1), intensity(sent)
    own_s = np.arange(int(length_s * rate_hz)) / rate_hz
    time_s = 3.21e-6 + own_s * (1 + ppm * 1e-6) + (lag(own_s) if lag else 0)

    def at(instants_s):
        whole, part = np.divmod(instants_s * FINE * sent.sample_rate_hz, 1)
        low, high = (power.take((whole.astype(int) + n) % len(power)) for n in (0, 1))
        return low + part * (high - low)

    share = split(own_s) if callable(split) else split
    current = share * at(time_s - dgd_s / 2) + (1 - share) * at(time_s + dgd_s / 2)
    # With half the light in the carrier, the RF current's mean square is 1/2.
    density = 0.5 / 1.25e9 / 10 ** (snr_db / 10)
    current += rng.normal(0, np.sqrt(density * rate_hz / 2), len(current))
    samples = (0.4 - 0.02 * current).astype(np.float32)[None]
    return Capture(samples, rate_hz, ("PD",), (1.0,), (0.0,), reference=sent.reference)


def scheme(capture, reference=None):
    (figures,) = labdsp.process(capture, reference).to_json()["schemes"].values()
    return figures


def gains(dgd_s, split=0.5):
    return abs(split + (1 - split) * np.exp(2j * np.pi * FREQUENCY_HZ * dgd_s))


def qpsk_ber(snr_db, gain):
    return ndtr(-gain * 10 ** (snr_db / 20)).mean()


@pytest.fixture(scope="module")
def sent():
    return transmit()


@pytest.mark.parametrize(
    ("snr_db", "dgd_s", "split", "ppm", "rate_hz"),
    [
        (1, 0, 0.5, 0, 20e9),
        (8, 0.4e-9, 0.5, 100, 17e9),
        (12, 1.6e-9, 0.5, -100, 25e9),
        (10, 9e-9, 0.3, 63, 40e9),
    ],
)
def test_a_raw_record_is_within_half_a_db_of_the_model(sent, snr_db, dgd_s, split, ppm, rate_hz):
    result = labdsp.process(record(sent, snr_db, dgd_s, split, ppm=ppm, rate_hz=rate_hz))
    figures, gain = result.schemes["ofdm"], gains(dgd_s, split)
    assert qpsk_ber(snr_db + 0.5, gain) < figures.count.ber < qpsk_ber(snr_db - 0.5, gain)
    assert figures.soft_ber == pytest.approx(figures.count.ber, rel=0.15)
    assert figures.snr_db == pytest.approx(snr_db + 10 * np.log10(np.mean(gain**2)), abs=0.5)
    assert result.figures["sfo_ppm"] == pytest.approx(ppm, abs=0.5)
    assert not result.warnings


def test_a_clock_offset_of_over_half_a_spacing_is_found():
    long = transmit(fft_size=2048, subcarriers=1024, packet_symbols=16, training_symbols=2)
    assert scheme(record(long, 15, ppm=100, length_s=42e-6))["snr_db"] > 14.5


def test_one_training_symbol_used_once_costs_3_db():
    once = transmit(training_symbols=1, receiver={"packets": 1, "smoothing": False})
    assert scheme(record(once, 25))["snr_db"] == pytest.approx(22, abs=0.5)


def test_without_estimation_16_qam_has_a_floor():
    capture = record(transmit(bits=4), 35, 0.8e-9, 0.3)
    blind = transmit(bits=4, receiver={"estimation": "none"})
    assert scheme(capture)["errors"] == 0
    assert labdsp.process(capture, blind.reference).schemes["ofdm-no-estimation"].count.ber > 0.03


def test_the_code_mends_the_nulls():
    coded = transmit(fec={"family": "girth-8", "iterations": 25})
    figures = scheme(record(coded, 14.5, 1.6e-9))
    assert figures["ber"] > 0.04
    assert figures["frames"] >= 2
    assert figures["post_fec_errors"] == 0
    figures = scheme(record(coded, 12.5, 1.6e-9))
    assert figures["frame_errors"] == figures["frames"]


def test_pilots_follow_a_wandering_clock(sent):
    def lag(time_s):
        return 10e-12 * np.sin(2 * np.pi * time_s / 3e-6)

    plain = labdsp.process(record(sent, 20, lag=lag))
    assert plain.schemes["ofdm"].snr_db < 12
    assert "pilots" in plain.warnings[0]
    assert scheme(record(transmit(pilots=[-24, -8, 8, 24]), 20, lag=lag))["snr_db"] > 19


def test_training_in_each_packet_follows_changing_pmd(sent):
    """The rays' middle moves by most of an RF cycle a packet, which must not pass for the clock."""
    capture = record(sent, 25, 0.4e-9, lambda time_s: 1 - time_s / 17e-6, length_s=17e-6)
    averaged = labdsp.process(capture)
    assert "receiver.packets" in averaged.warnings[0]
    each = labdsp.process(capture, transmit(receiver={"packets": 1}).reference)
    assert each.schemes["ofdm"].count.errors == 0
    assert each.figures["sfo_ppm"] == pytest.approx(0, abs=1)


def test_a_spur_counts_as_noise_on_its_own_subcarrier(sent):
    capture = record(sent, 20)
    spur = 0.004 * np.cos(2 * np.pi * FREQUENCY_HZ[40] / 20e9 * np.arange(capture.length))
    result = labdsp.process(replace(capture, samples=capture.samples + spur.astype(np.float32)))
    snr_db = result.figures["subcarrier_snr_db"]
    assert snr_db[40] < 0 < 18 < np.delete(snr_db, 40).min()
    assert result.schemes["ofdm"].extra["ngmi"] > 62 / 64


def test_rz_ook_works_until_pmd_splits_its_pulses():
    ook = transmit(transmitter="rz-ook")
    result = labdsp.process(record(ook, 10, ppm=-100, rate_hz=40e9, length_s=10e-6))
    figures = result.schemes["rz-ook"]
    assert 100 < figures.count.errors < 0.01 * figures.count.bits
    assert figures.count.ber == pytest.approx(ndtr(-(10 ** (figures.snr_db / 20))), rel=0.35)
    assert result.figures["sfo_ppm"] == pytest.approx(-100, abs=0.5)
    assert len(result.panels()) == 2
    split = record(ook, 20, 0.4e-9, rate_hz=40e9, length_s=10e-6)
    assert scheme(split)["ber"] == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("transmitter", ["unclipped", "rz-ook"])
def test_what_cannot_be_trusted_is_refused(transmitter):
    good = record(transmit(transmitter=transmitter), 25, rate_hz=25e9, length_s=18e-6)
    lane = good.samples
    noise = np.random.default_rng(0).normal(0.38, 0.01, lane.shape).astype(np.float32)
    dropout = np.hstack([lane[:, :200_000], noise[:, :30_000], lane[:, 230_000:]])
    for capture, cause in [
        (replace(good, samples=noise), "only noise"),
        (replace(good, sample_rate_hz=25.2e9), "sample rate"),
        (replace(good, sample_rate_hz=12.5e9), "too low"),
        (good.cut(0, 100_000), "too short"),
        (replace(good, reference=transmit(1, transmitter=transmitter).reference), "wrong transmit"),
        (replace(good, samples=dropout), "lost"),
    ]:
        with pytest.raises(DecodeError, match=cause):
            labdsp.process(capture)
    jumped = labdsp.process(replace(good, samples=np.delete(lane, np.s_[200_000:201_003], axis=1)))
    assert "longest steady part" in jumped.warnings[0]
    assert [x.count.errors for x in jumped.schemes.values()] == [0]


@pytest.mark.parametrize(
    ("settings", "link", "snr_db"),
    [
        ({}, {"linewidth_hz": 1e9}, 16),
        ({"bias": 1.5}, {}, 16 + 10 * np.log10(4 * 2.25 * 0.5 / 2.75**2)),
        ({}, {"length_km": 1000, "pmd_ps_sqrt_km": 0, "linewidth_hz": 0}, 16),
        ({}, {"loss_db": 0, "osnr_db": 10}, 10 * np.log10(0.25 / (1.25e9 * 4e-12 * 1.64))),
        ({"sample_rate_hz": 12e9, "ofdm_rate_hz": 2.4e9, "rf_hz": 3.7e9}, {}, 16.2),
    ],
)
def test_the_modelled_link_gives_the_snr_of_a_closed_form(settings, link, snr_db):
    """-22 dBm on 20 pA/sqrt(Hz) in 1.25 GHz is 16 dB.

    An OSNR of 10 dB is 4e-12 of the power a Hz. It beats with the carrier from both sides (1), with
    the sideband from one (0.5), and with itself over 17.5 GHz in two polarizations (0.14).
    """
    link = {"dgd_ps": 0, "scope": {"samples": 600_000}, **link}
    capture = labdsp.simulate(transmit(**settings), link, rng=np.random.default_rng(0))
    assert scheme(capture)["snr_db"] == pytest.approx(snr_db, abs=0.4)


def test_an_operator_loads_bits_from_a_capture(cli, tmp_path):
    (tmp_path / "link.toml").write_text("dgd_ps = 1600\nloss_db = 19\nscope.samples = 1_000_000")
    cli("tx-generate", "--system", "dd-ofdm")
    cli("simulate", "link.toml", "-o", "probe.h5")
    (probe,) = cli("process", "probe.h5", "--json").lines
    assert probe["schemes"]["ofdm"]["ber"] > 1 / 64

    settings = f'system = "dd-ofdm"\nloading.snr_db = {json.dumps(probe["subcarrier_snr_db"])}'
    (tmp_path / "loaded.toml").write_text(settings)
    (facts,) = cli("tx-generate", "loaded.toml", "-o", "loaded.h5", "--json").lines
    assert facts["subcarrier_bits"][16] == facts["subcarrier_bits"][48] == 0
    cli("simulate", "link.toml", "--tx", "loaded.h5", "-o", "next.h5", "--seed", "1")
    (loaded,) = cli("process", "next.h5", "--json", "--plot", "plots").lines
    assert loaded["schemes"]["ofdm"]["ber"] < 1e-3
    assert loaded["raw_rate_bps"] > 1.8 * probe["raw_rate_bps"]
    # The empty subcarriers are still measured, so the loading can be repeated.
    again, before = (np.maximum(each["subcarrier_snr_db"], 0) for each in (loaded, probe))
    np.testing.assert_allclose(again, before, atol=2)
    assert (tmp_path / "plots/next.png").exists()
