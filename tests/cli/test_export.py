"""What a colleague with MATLAB gets, read back without labdsp."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import labdsp
from labdsp.io import exporting
from labdsp.systems import get_system

FIXTURES = Path(__file__).parents[1] / "fixtures"
NOISE = {
    "format-1/captures/pt-ofdm.h5": 0.8,
    "format-1/captures/sc-coherent.h5": 0.6,
    "format-1/captures/sc-alamouti.h5": 0.8,
    "format-1/captures/dd-ofdm.h5": 1.0,
    "format-1/captures/turbo-pmd.h5": 0.5,
    "format-1-additions/imported.h5": 0.8,
}
"""Stored captures, each with the noise that gives it errors, as a share of its own level."""


def load(path):
    return scipy.io.loadmat(path, squeeze_me=True)


@pytest.mark.parametrize("name", NOISE)
def test_the_same_errors_are_counted_from_the_file_alone(cli, name):
    stored = labdsp.read_capture(FIXTURES / name)
    noise = np.random.default_rng(0).normal(size=stored.samples.shape) * stored.samples.std()
    noisy = stored.samples + (NOISE[name] * noise).astype(np.float32)
    labdsp.write_capture("c.h5", replace(stored, samples=noisy))
    (row,) = cli("process", "c.h5", "--json").lines
    assert cli("export", "c.h5", "--decoded", "-o", "c.mat").out == "c.mat (simulated)\n"
    saved = load("c.mat")
    assert json.loads(saved["results_json"])["schemes"] == row["schemes"]
    assert max(figures["errors"] for figures in row["schemes"].values()) > 20
    for scheme, figures in row["schemes"].items():
        llr, decided, sent = (saved[f"{x}_{scheme}"] for x in ("llr", "decided_bits", "sent_bits"))
        assert (len(sent), np.sum(decided != sent)) == (figures["bits"], figures["errors"])
        assert np.abs(llr[(llr > 0) != decided]).max(initial=0) < 1.5
        assert np.isfinite(saved[f"symbols_{scheme}"]).all()
    assert np.isfinite(saved["channel"]).all()

    nothing = np.zeros((1, 8), np.float32)
    sent = labdsp.Transmission(nothing, 1e9, ("X",), np.zeros((2, 8), bool), stored.reference)
    labdsp.write_transmission("tx.h5", sent)
    assert cli("export", "tx.h5", "-o", "tx.mat").err == ""
    period = load("tx.mat")
    for scheme in row["schemes"]:
        own = {"turbo": "data"}.get(scheme, "line") if "turbo" in name else scheme
        bits, first = period[f"sent_bits_{own}"], saved[f"sent_bits_{scheme}"][:24]
        assert first.tobytes() in np.tile(bits, 2).tobytes()


def test_sent_symbols_carry_the_sent_bits_and_are_in_the_waveform(cli):
    settings = {"period_symbols": 4096, "order": 16}
    labdsp.write_transmission("tx.h5", sent := labdsp.transmit(settings, system="sc-coherent"))
    assert cli("export", "tx.h5", "-o", "tx.mat").status == 0
    saved = load("tx.mat")
    np.testing.assert_array_equal(saved["waveform"].T, sent.waveform)
    symbols, words = saved["sent_symbols_x"], saved["sent_bits_x"].reshape(-1, 4) @ [8, 4, 2, 1]
    assert len(set(zip(words, symbols, strict=True))) == len(set(symbols)) == 16
    field = np.fft.fft(saved["waveform"][:, :2] @ [1, 1j])
    repeats = round(
        len(field) / saved["sample_rate_hz"] * sent.reference.settings["symbol_rate_hz"]
    )
    low = np.arange(-1000, 1000)  # within the pulse's flat band
    found, expected = field[low * (repeats // 4096)], np.fft.fft(symbols)[low]
    assert abs(np.vdot(found, expected)) > 0.99 * np.linalg.norm(found) * np.linalg.norm(expected)


def test_a_real_waveform_gives_its_data_once(cli):
    labdsp.write_transmission("tx.h5", sent := labdsp.transmit(system="dmt"))
    cli("export", "tx.h5", "-o", "tx.mat")
    seconds = sent.waveform.shape[1] / sent.sample_rate_hz
    rate_bps = get_system("dmt").summarise(sent)["net_rate_bps"]
    assert len(load("tx.mat")["sent_bits_data"]) == pytest.approx(rate_bps * seconds)


def test_the_receivers_options_apply_and_a_large_file_holds_the_same(cli, monkeypatch):
    source = FIXTURES / "format-1/captures/pt-ofdm.h5"
    command = ("export", source, "--decoded", "--sidebands", "combined", "-o")
    cli(*command, "small.mat")
    small = scipy.io.loadmat("small.mat")
    combined = labdsp.process(source, sidebands="combined")
    np.testing.assert_array_equal(small["llr_silver"][:, 0], combined.llr("silver"))
    monkeypatch.setattr(exporting, "_LARGEST_V5_BYTES", 0)
    cli(*command, "large.mat")
    with h5py.File("large.mat") as large:
        for name in ("channel", "symbols_silver"):
            parts = large[name][()].T
            np.testing.assert_array_equal(parts["real"] + 1j * parts["imag"], small[name])
        np.testing.assert_array_equal(large["sent_bits_silver"][()].T, small["sent_bits_silver"])


def test_lists_arrive_as_numbers(cli, capture):
    labdsp.write_capture("run/a.h5", capture)
    labdsp.write_capture("run/b.h5", replace(capture.cut(0, 1000), reference=None))
    cli("export", "run", "-o", "r.mat")
    saved, figures = load("r.mat"), labdsp.process(capture).figures
    for key in ("subcarriers", "subcarrier_snr_db"):
        np.testing.assert_array_equal(saved[key], [figures[key], np.nan * np.array(figures[key])])
        assert labdsp.read_results("run", decode=False)[key][0].tolist() == figures[key]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["tx.h5", "--decoded", "-o", "a.mat"], "give one capture"),
        (["campaign", "--decoded", "-o", "a.mat"], "give one capture"),
        (["tx.h5", "-o", "a.csv"], "need a .mat file"),
        (["captures/pt-ofdm.h5", "--set", "taps=3", "-o", "a.mat"], "with --decoded or --results"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(cli, arguments, cause):
    run = cli("export", FIXTURES / "format-1" / arguments[0], *arguments[1:])
    assert (run.status, cause in run.err, list(Path().iterdir())) == (2, True, [])
