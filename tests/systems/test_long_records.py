"""The direct-detection receivers count the same bits, whether a record is cut or not."""

from dataclasses import replace

import numpy as np
import pytest

import labdsp
from labdsp.systems.dd_ofdm import receive as dd_ofdm
from labdsp.systems.turbo_pmd import receive as turbo_pmd

BCH = {"family": "bch", "n": 255, "k": 223}
CASES = {
    "ofdm": ("dd-ofdm", {"packet_symbols": 16, "period_s": 4e-6, "fec": BCH}, {"loss_db": 26}),
    "ook": (
        "dd-ofdm",
        {"transmitter": "rz-ook", "packet_symbols": 16, "period_s": 4e-6, "fec": BCH},
        {"dgd_ps": 0, "loss_db": 27},
    ),
    "turbo": ("turbo-pmd", {"block_bits": 10_000, "fec": {"family": "reed-solomon"}}, {}),
    "uncoded": ("turbo-pmd", {"block_bits": 10_000, "coded": False, "fec": BCH}, {"osnr_db": 17}),
}
TOTALS = ("post_fec_bits", "frames", "blocks")


def record(case):
    system, settings, link = CASES[case]
    scope = {"samples": 600_000, "sample_rate_hz": 25e9, "sfo_ppm": 80}
    return labdsp.simulate(labdsp.transmit(settings, system=system), link | {"scope": scope}, rng=0)


def shorten_pieces(monkeypatch):
    monkeypatch.setattr(dd_ofdm, "SEGMENT_SAMPLES", 25_000)
    monkeypatch.setattr(turbo_pmd, "SEGMENT_SAMPLES", 100_000)


@pytest.mark.parametrize("case", CASES)
def test_pieces_count_every_bit_and_frame_once(case, monkeypatch, tmp_path):
    capture = record(case)
    labdsp.write_capture(tmp_path / "long.h5", capture)
    whole = labdsp.process(capture)
    shorten_pieces(monkeypatch)
    cut = labdsp.process(tmp_path / "long.h5")

    assert whole.figures["pieces"] == 1
    assert cut.figures["pieces"] >= 4
    assert cut.figures["sfo_ppm"] == pytest.approx(whole.figures["sfo_ppm"], abs=1)
    assert cut.warnings == whole.warnings
    assert max(scheme.count.errors for scheme in whole.schemes.values()) > 100
    for name, wanted in whole.to_json()["schemes"].items():
        found = cut.to_json()["schemes"][name]
        assert [found.get(key) for key in TOTALS] == [wanted.get(key) for key in TOTALS]
        assert found["errors"] == pytest.approx(wanted["errors"], rel=0.1, abs=5)
        assert np.count_nonzero((cut.llr(name) > 0) != cut.sent_bits(name)) == found["errors"]
        # OOK stops a fixed number of samples before the record's end, which rounds either way.
        assert abs(found["bits"] - wanted["bits"]) <= (case == "ook")
        shared = slice(min(found["bits"], wanted["bits"]))
        assert np.array_equal(cut.sent_bits(name)[shared], whole.sent_bits(name)[shared])
        # The noise differs from bit to bit, so a stretch from another period would not agree.
        certainty = [np.abs(each.llr(name)[shared]) for each in (cut, whole)]
        assert np.corrcoef(certainty)[0, 1] > 0.9
        assert len(cut.symbols(name)) == pytest.approx(len(whole.symbols(name)), abs=1)


@pytest.mark.parametrize("case", ["ofdm", "ook", "turbo"])
def test_a_dark_end_is_left_out_with_a_warning(case, monkeypatch):
    capture = record(case)
    samples = capture.samples.copy()
    samples[:, 450_000:] = np.random.default_rng(0).integers(-20, 20, 150_000)
    shorten_pieces(monkeypatch)
    check_part(capture, samples, "start or end is dark", 0.75)


def test_a_jump_of_one_packet_at_a_cut_ends_the_count(monkeypatch):
    capture = record("ofdm")
    packet = round(16 * 65.6e-9 * 25e9)
    samples = np.delete(capture.samples, np.s_[283_000 : 283_000 + packet], axis=1)
    shorten_pieces(monkeypatch)
    check_part(capture, samples, "longest steady part", 0.5)


def check_part(capture, samples, warning, share):
    whole, part = (labdsp.process(each) for each in (capture, replace(capture, samples=samples)))
    (text,) = part.warnings
    assert warning in text
    assert part.figures["used_fraction"] == pytest.approx(share, abs=0.02)
    name = next(iter(whole.schemes))
    found, due = (each.to_json()["schemes"][name]["q_db"] for each in (part, whole))
    assert found == pytest.approx(due, abs=0.3)
