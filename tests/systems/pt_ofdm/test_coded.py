"""FEC, non-uniform constellations and code files, from the settings to the figures."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import labdsp
from labdsp import fec, stages
from labdsp._api import transmit
from labdsp.coding.detection import detect_soft
from labdsp.coding.pt_codes import named_code
from labdsp.io.code_file import write_code
from labdsp.systems.ofdm import receive as cutting
from labdsp.systems.pt_ofdm.transmit import summarise

BCH = {"family": "bch", "n": 63, "k": 45}
LOW_RATE = {
    "qam": 16,
    "non_uniform": 1,
    "schemes": ["uncoded"],
    "fec": {"family": "repeat-accumulate", "k": 3240},
}
POST_FEC = ("post_fec_bits", "post_fec_errors", "post_fec_ber", "frames", "frame_errors")


def record(transmission, osnr_db, samples=400_000):
    link = {"osnr_db": osnr_db, "pdl_db": 0, "scope": {"samples": samples}}
    return labdsp.simulate(transmission, link, rng=np.random.default_rng(0))


def figures(capture, scheme, *arguments, **options):
    return labdsp.process(capture, *arguments, **options).to_json()["schemes"][scheme]


@pytest.fixture(scope="module")
def bch_capture():
    return record(transmit({"schemes": ["uncoded"], "fec": BCH}), 4.5)


def test_frames_fail_as_often_as_the_raw_ber_predicts(bch_capture):
    found = figures(bch_capture, "uncoded")
    expected = stats.binom.sf(3, 63, found["ber"]) * found["frames"]
    assert expected > 200
    assert abs(found["frame_errors"] - expected) < 4 * np.sqrt(expected)
    assert found["post_fec_bits"] == 45 * found["frames"]
    assert found["post_fec_ber"] == found["post_fec_errors"] / found["post_fec_bits"]
    assert 0 <= found["bits"] - 63 * found["frames"] < 2 * 3 * 4095  # two ends and the padding
    assert found["ngmi"] == pytest.approx(found["gmi"] / 8)


def test_combined_sidebands_are_one_stream(bch_capture):
    apart = figures(bch_capture, "uncoded")
    combined = figures(bch_capture, "uncoded", sidebands="combined")
    assert 2 * combined["frames"] == apart["frames"]
    assert combined["post_fec_ber"] < apart["post_fec_ber"] / 20


def test_another_decoder_can_be_tried_on_the_same_capture(bch_capture):
    soft = transmit({"schemes": ["uncoded"], "fec": {**BCH, "decoder": "soft"}}).reference
    hard_ber = figures(bch_capture, "uncoded")["post_fec_ber"]
    assert 0 < figures(bch_capture, "uncoded", soft)["post_fec_ber"] < hard_ber / 4


def test_pieces_lose_no_frame(monkeypatch):
    capture = record(transmit({"iq": True, "fec": {"family": "girth-8"}}), 14, 800_000)
    whole = labdsp.process(capture).to_json()
    monkeypatch.setattr(cutting, "_SEGMENT_FRAMES", 4)
    pieces = labdsp.process(capture).to_json()
    assert (whole["pieces"], pieces["pieces"]) == (1, 3)
    for name, found in pieces["schemes"].items():
        assert found["frames"] == whole["schemes"][name]["frames"] > 10
        assert found["post_fec_errors"] == 0


def test_a_record_without_a_whole_block_gives_nulls_and_says_why(cli):
    sent = transmit({"fec": {**BCH, "interleaver_frames": 1200}})
    labdsp.write_capture("short.h5", record(sent, 12, 250_000))
    run = cli("process", "short.h5", "--json")
    assert [run.lines[0]["schemes"]["silver"][key] for key in POST_FEC] == [None] * 5
    assert "no whole FEC frame of silver" in run.err
    assert cli("process", "short.h5").out.splitlines()[-1].split() == ["alamouti", *"-----"]


def test_a_low_rate_link_with_erased_bits_decodes_at_0_db():
    capture = record(transmit(LOW_RATE), -0.5)
    found = figures(capture, "uncoded")
    assert found["snr_db"] < 0.7
    assert found["ber"] > 0.3
    assert found["frames"] > 20
    assert found["frame_errors"] == 0
    with pytest.raises(labdsp.DecodeError, match="wrong transmit file"):
        labdsp.process(capture, transmit(LOW_RATE, seed=1).reference)


def test_a_ber_near_one_half_is_not_taken_for_the_wrong_payload():
    frame, payload = stages.frame_and_payload(transmit(LOW_RATE).reference)
    code, words = frame.schemes["uncoded"].code, payload["uncoded"]
    symbols = np.flatnonzero(~frame.is_training(np.arange(14 * 64)))
    channel = np.tile(10 ** (-13 / 20) * np.eye(2), (len(words), 1, 1))
    noise = np.random.default_rng(0).normal(0, 0.5**0.5, (len(words), 2, 2 * len(symbols)))
    received = channel @ code.encode(words) + noise.view(complex)
    decoded = {"uncoded": (detect_soft(code, received, channel), channel)}
    assert stages.count_errors(decoded, frame, payload, symbols)["uncoded"].count.ber > 0.45
    with pytest.raises(labdsp.DecodeError, match="wrong transmit file"):
        stages.count_errors(decoded, frame, {"uncoded": np.roll(words, 1, axis=0)}, symbols)


def test_named_files_are_not_needed_after_transmission(tmp_path, cli):
    folder = tmp_path / "codes"
    write_code(folder / "mine.json", named_code("golden").generator, {})
    fec.write_alist(folder / "h.alist", fec.product_of_designs([fec.affine_plane(5)] * 2))
    settings = {"schemes": ["golden", "mine.json"], "fec": {"family": "alist", "file": "h.alist"}}
    labdsp.write_capture("capture.h5", record(transmit(settings, folder=folder), 7.5))
    for file in folder.iterdir():
        file.unlink()

    golden, mine = map(
        cli("process", "capture.h5", "--json").lines[0]["schemes"].get, ["golden", "mine"]
    )
    assert mine["q_db"] == pytest.approx(golden["q_db"], abs=0.3)
    assert mine["post_fec_errors"] < mine["errors"] / 20
    table = cli("process", "capture.h5").out.splitlines()
    assert "after FEC: alist (625, 480), sum-product" in table[-4]
    assert table[-1].split()[:2] == ["mine", str(mine["post_fec_bits"])]


def test_an_address_table_gives_its_code(tmp_path):
    lines = [" ".join(map(str, line)) for line in fec.substitute_addresses(3240)]
    (tmp_path / "table.txt").write_text("\n".join(lines), encoding="utf-8")
    loaded = {**LOW_RATE, "fec": {"family": "address-table", "file": "table.txt"}}
    sent = transmit(loaded, folder=tmp_path)
    np.testing.assert_array_equal(sent.waveform, transmit(LOW_RATE).waveform)
    assert summarise(sent)["net_rate_bps"] == pytest.approx(97 * 8 * 12e9 / 274 * 62 / 64 / 5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"schemes": ["gone.json"]}, r"cannot read .*gone\.json"),
        ({"schemes": ["loud.json"]}, "2 times the power .* by 0.707107"),
        ({"schemes": ["dense.json"], "qam": 64}, r"dense\.json: .* too little structure"),
        ({"schemes": ["silver", "a/silver.json"]}, "twice"),
        ({"non_uniform": 2.2}, "16 points, but qam is 4"),
        ({"qam": 16, "non_uniform": 0.8}, "at least 1 .* got 0.8"),
        ({"fec": {**BCH, "decodr": "soft"}}, "'fec.decodr', did you mean 'decoder'"),
    ],
)
def test_bad_settings_are_named(tmp_path, settings, message):
    write_code(tmp_path / "loud.json", 2**0.5 * named_code("silver").generator, {})
    write_code(tmp_path / "dense.json", stats.ortho_group.rvs(8, random_state=0), {})
    with pytest.raises(labdsp.LabdspError, match=message):
        transmit(settings, folder=tmp_path)


def test_a_capture_without_fec_does_not_import_it():
    script = (
        "import sys, labdsp, labdsp.results.batch\n"
        "result = labdsp.process(labdsp.read_capture('captures/simulated.h5'))\n"
        "assert 0.9 < result.to_json()['schemes']['silver']['ngmi'] <= 1\n"
        "assert not {'labdsp.coding.fec', 'labdsp.systems.fec'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[3])
