"""Calibration against known faults, and what it does for Q."""

import dataclasses
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import labdsp
from labdsp._settings import merged
from labdsp.bench.calibration import BACK_TO_BACK, measure_lanes
from labdsp.bench.calibration_file import Calibration
from labdsp.errors import DecodeError, SettingsError

FRAME = {"period_s": 6e-6, "schemes": ["uncoded"]}
FAULTS = {"transmitter": {"bandwidth_hz": 3.5e9, "xy_delay_ps": 3000}}
FAULTS |= {"scope": {"skew_ps": [0, 150, 0, 150]}}


def record(sent, faults, seed=1):
    link = merged(BACK_TO_BACK | {"scope": {"samples": 200_000, "full_scale_rms": 6}}, faults)
    return labdsp.simulate(sent, link, rng=seed)


def mixed(faults):
    return faults | {"polarization_deg": [35, 50]}


@pytest.fixture(scope="module")
def sent():
    return labdsp.transmit(FRAME)


@pytest.fixture(scope="module")
def found(sent):
    return measure_lanes([record(sent, mixed(FAULTS))])


def test_the_response_is_the_filters_and_each_delay_goes_to_its_end(found):
    _, true = scipy.signal.freqs(*scipy.signal.butter(3, 3.5e9, analog=True), found.frequency_hz)
    for output in found.outputs.values():
        assert np.std(output.response_db - 20 * np.log10(abs(true))) < 0.25
    assert found.transmitter_facts()["xy_delay_ps"] == pytest.approx(3000, abs=0.5)
    assert list(found.skew_ps.values()) == pytest.approx([0, 150, 0, 150], abs=0.5)
    assert not found.warnings
    assert "cannot be told from that of the photodiodes" in found.notes[0]


def test_iq_errors_are_measured_and_the_corrected_light_has_none():
    sent = labdsp.transmit(FRAME | {"iq": True})
    arms = {"iq_skew_ps": 40, "iq_gain": 1.15, "iq_phase_deg": -8, "xy_delay_ps": -25_000}
    faults = mixed({"transmitter": arms, "scope": {"skew_ps": [0, 0, 9e3, 9e3], "sfo_ppm": -150}})
    found = measure_lanes([record(sent, faults)])
    corrected = record(found.applied_to(sent), faults, seed=2)
    left = measure_lanes([dataclasses.replace(corrected, reference=None)], sent)
    again = measure_lanes([corrected])
    truths = {"Y.iq_skew_ps": (40, 0, 0.5), "X.iq_gain": (1.15, 1, 0.011)}
    truths |= {"Y.iq_phase_deg": (-8, 0, 0.3), "xy_delay_ps": (-25_000, 0, 0.5)}
    for key, (fault, none, tolerance) in truths.items():
        facts = [each.transmitter_facts()[key] for each in (found, again, left)]
        assert facts == pytest.approx([fault, fault, none], abs=tolerance)


def test_records_of_plain_numpy_with_unequal_arms_and_lanes(sent):
    """Four times the AWG's rate, in one FFT: nothing here comes from the simulator."""
    rng, count = np.random.default_rng(0), 4 * sent.waveform.shape[1]
    frequency_hz = np.fft.fftfreq(count, 1 / 48e9)
    drive = np.fft.fft(scipy.signal.resample(sent.waveform, count, axis=1))
    drive[1] *= 0.8 * np.exp(-2j * np.pi * frequency_hz * 700e-12)
    field = np.array([[0.8, 0.6j], [0.6j, 0.8]]) @ np.fft.ifft(drive)
    field *= np.exp(1j * (-0.11 * np.arange(count) + rng.normal(0, 5e-3, count).cumsum()))
    lanes = np.stack([field.real, field.imag], 1).reshape(4, -1) * [[1], [1.1], [1.3], [1.2]]
    lanes[2:] = np.roll(lanes[2:], 48, axis=1)
    lanes += rng.normal(0, 0.03, lanes.shape)
    capture = labdsp.Capture(lanes, 48e9, ("XI", "XQ", "YI", "YQ"), (1,) * 4, (0,) * 4)
    found = measure_lanes([capture], sent)
    assert list(found.lane_gains.values()) == pytest.approx([1, 1.1, 1.3, 1.2], rel=0.01)
    assert list(found.skew_ps.values()) == pytest.approx([0, 0, 1000, 1000], abs=0.5)
    assert found.transmitter_facts()["xy_delay_ps"] == pytest.approx(700, abs=0.5)
    assert found.transmitter_facts()["xy_gain_db"] == pytest.approx(-1.94, abs=0.1)


def test_without_mixing_it_says_what_it_cannot_tell(sent):
    found = measure_lanes(
        [record(sent, {"polarization_deg": [1, 0], "scope.skew_ps": [0, 0, 90, 90]})]
    )
    assert found.skew_ps["YI"] == pytest.approx(90, abs=0.5)
    assert "cannot be told from the receiver's skew" in found.warnings[0]
    assert "X-Y gain cannot be told" in found.notes[1]


def test_records_over_fibre_still_give_the_lanes(sent):
    capture = record(sent, mixed({"length_km": 1000, "scope.skew_ps": [0, 5, 12, 12]}))
    assert list(measure_lanes([capture]).skew_ps.values()) == pytest.approx([0, 5, 12, 12], abs=2)


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"cfo_hz": 5e6}, "tune the local oscillator"),
        ({"scope.wiring": ["XI", "YI", "XQ", "YQ"]}, "another order"),
        ({"scope.samples": 20_000}, "too short"),
        ({"transmitter.sample_rate_hz": 10e9}, "does not match the waveform"),
    ],
)
def test_records_that_cannot_calibrate_are_refused(sent, faults, message):
    with pytest.raises(DecodeError, match=message):
        measure_lanes([record(sent, mixed(faults))])


def test_a_file_is_applied_once_and_only_to_its_outputs(cli, sent, found):
    Path("c.toml").write_text(found.to_toml())
    assert Calibration.read(Path("c.toml")) == found
    np.save("mine.npy", sent.waveform)
    flags = ("--calibration", "c.toml", "--sample-rate", 12e9)
    assert cli("tx-import", "mine.npy", *flags).status == 0
    imported = labdsp.read_transmission("tx.h5")
    np.testing.assert_allclose(imported.waveform, found.applied_to(sent).waveform, atol=1e-5)
    assert found.applied_to(imported) is imported
    refused = cli("tx-generate", "--iq", "--calibration", "c.toml", "-o", "iq.h5")
    assert (refused.status, Path("iq.h5").exists()) == (2, False)
    with pytest.raises(SettingsError, match="a response at each"):
        found.replace(frequency_hz=(1e9, 2e9))


@pytest.mark.slow
def test_one_calibration_makes_the_simulated_bench_as_good_as_a_perfect_one(cli, sent):
    labdsp.write_transmission("tx.h5", sent)
    faults = "transmitter = { bandwidth_hz = 3.5e9, xy_delay_ps = 3000 }\n"
    faults += "scope = { skew_ps = [0, 150, 0, 150], samples = 300_000 }\n"
    Path("faults.toml").write_text(faults + "polarization_deg = [35, 50]\n")
    Path("calibration.toml").write_text("# earlier")
    lines = cli("bench", "calibrate", "--bench", "simulated", "--link", "faults.toml", "--count", 1)
    assert tomllib.loads(lines.out).keys() == {"skew_ps", "lane_gains"}
    assert Path("calibration-1.toml").read_text() == "# earlier"

    procedure = 'count = 2\ntransmitter.tx = "tx.h5"\n[simulation]\nosnr_db = 10\npdl_db = 0\n'
    Path("p.toml").write_text(f'{procedure}calibration = "calibration.toml"\n{faults}')
    assert cli("run", "p.toml", "--bench", "simulated", "-o", "out", "--record-only").status == 0
    link = {"osnr_db": 10, "pdl_db": 0, "scope.samples": 300_000}
    perfect = [labdsp.simulate(sent, link, rng=seed) for seed in range(2)]
    q_db = [
        np.mean([labdsp.process(c).to_json()["schemes"]["uncoded"]["q_soft_db"] for c in captures])
        for captures in (perfect, sorted(Path("out").rglob("capture-*.h5")))
    ]
    assert q_db[1] == pytest.approx(q_db[0], abs=0.3)
