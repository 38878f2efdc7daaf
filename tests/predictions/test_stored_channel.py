import json
from pathlib import Path

import numpy as np
import pytest

import labdsp
from tests.outside_link import HARD_LINK, outside_link
from tests.outside_single_carrier import RATES, coherent, square


def true_snr(outcome, frequency_hz, bandwidth_hz):
    jones = outcome.jones(frequency_hz)
    return (
        10 ** (outcome.osnr_db / 10) * 12.5e9 / bandwidth_hz * jones.conj().swapaxes(1, 2) @ jones
    )


def capacity_of(snr):
    return np.log2(np.linalg.det(np.eye(2) + snr).real).mean()


def test_the_channel_is_the_true_one_and_outlives_its_capture(transmission, cli):
    outcome = outside_link(transmission, np.random.default_rng(0), samples=1_000_000, **HARD_LINK)
    labdsp.write_capture("night/a.h5", outcome.capture)
    (row,) = cli("process", "night", "--json").lines
    assert cli("archive", "night", "vault").status == 0
    assert not Path("night/a.h5").exists()
    channels = labdsp.read_channels("night")
    truth = true_snr(outcome, channels.frequency_hz, 204 * 12e9 / 256)
    assert row["capacity"] == pytest.approx(capacity_of(truth), abs=0.1)
    assert channels.capacity[0] == pytest.approx(row["capacity"], abs=0.002)
    assert np.abs(channels.snr[0] - truth).mean() < 0.04 * np.abs(truth).max()

    stored = json.loads(Path("night/results.jsonl").read_text().splitlines()[-1])["row"]
    assert len(json.dumps(stored["measured_channel"])) < 3000
    assert "measured_channel" not in json.dumps(row) + Path("night/results.csv").read_text()
    (replayed,) = cli("replay", "night", "--json").lines
    assert replayed["check"].keys() == row["schemes"].keys()
    assert replayed["check"]["alamouti"]["error_db"] == pytest.approx(0, abs=0.2)


def test_combined_sidebands_add_their_snrs(capture):
    apart, combined = (labdsp.process(capture, sidebands=x) for x in ("separate", "combined"))
    means = [each.measured_channel.as_symbols_see_it.mean(axis=0) for each in (apart, combined)]
    assert means[1] == pytest.approx(2 * means[0], abs=0.02 * means[1][0])


def test_a_single_carrier_has_the_capacity_of_its_channel():
    rng = np.random.default_rng(0)
    field = coherent(sent := square(rng), rng, 14, pdl_db=5, dgd_s=2e-11)
    result = labdsp.process_single_carrier(field, sent, **RATES)
    truth = np.log2(1 + 10 ** (np.array([16.5, 11.5]) / 10)).sum()
    assert result.figures["capacity"] == pytest.approx(truth, abs=0.1)


def test_a_single_carrier_is_replayed(tmp_path):
    sent = labdsp.transmit({"order": 16, "period_symbols": 32768}, system="sc-coherent")
    link = {"osnr_db": 13, "pdl_db": 5, "dgd_ps": 20, "scope": {"samples": 300_000}}
    labdsp.write_capture(tmp_path / "a.h5", labdsp.simulate(sent, link, rng=0))
    found = labdsp.replay(tmp_path)
    assert (found["schemes"]["silver"]["qam"], found["warnings"]) == (16, [])
    assert [found["check"][x]["error_db"] for x in "xy"] == pytest.approx([0, 0], abs=0.15)


def test_an_imported_frame_has_the_capacity_of_the_same_channel(tmp_path):
    own = labdsp.transmit({"iq": True, "schemes": ["uncoded"]})
    np.save(tmp_path / "awg.npy", own.waveform[0::2] + 1j * own.waveform[1::2])
    foreign = labdsp.import_transmission(tmp_path / "awg.npy", system="ofdm", sample_rate_hz=12e9)
    outcome = outside_link(own, np.random.default_rng(1), samples=600_000, pdl_db=6, cfo_hz=5e8)
    truth = capacity_of(true_snr(outcome, np.zeros(1), 204 * 12e9 / 256))
    assert labdsp.process(outcome.capture, foreign).figures["capacity"] == pytest.approx(
        truth, abs=0.1
    )
