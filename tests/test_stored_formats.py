"""Files as released versions wrote them. They must open for ever, so never regenerate one.

A new format version, or a new system, adds its own files beside these. All are simulated.
"""

import hashlib
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import labdsp

FOLDER = Path(__file__).parent / "fixtures" / "format-1"
CONTENTS = json.loads((FOLDER / "contents.json").read_text(encoding="utf-8"))
ADDITIONS = FOLDER.with_name("format-1-additions")
ADDED = json.loads((ADDITIONS / "contents.json").read_text(encoding="utf-8"))


@pytest.fixture
def copy(tmp_path):
    return Path(shutil.copytree(FOLDER, tmp_path / "stored"))


@pytest.mark.parametrize("name", [name for name in CONTENTS if "captures/" in name])
def test_a_stored_capture_opens_whole_and_decodes(name):
    capture, stored = labdsp.read_capture(FOLDER / name), CONTENTS[name]
    assert hashlib.sha256(capture.samples).hexdigest() == stored["samples"]
    assert capture.reference.digest == stored["reference"]
    assert capture.simulated
    assert capture.time
    assert capture.metadata
    schemes = labdsp.process(capture).schemes
    for scheme, ber in stored["ber"].items():  # a later receiver may differ a little
        assert schemes[scheme].count.ber <= 1.2 * ber + 1e-3


def test_a_stored_transmit_file_and_code_file_open():
    transmission = labdsp.read_transmission(FOLDER / "tx.h5")
    assert hashlib.sha256(transmission.waveform).hexdigest() == CONTENTS["tx.h5"]["waveform"]
    assert transmission.reference.digest == CONTENTS["tx.h5"]["reference"]
    arrays = labdsp.transmit({"schemes": ["code.json"]}, folder=FOLDER).reference.arrays
    stored = json.loads((FOLDER / "code.json").read_text(encoding="utf-8"))
    assert arrays["schemes/code/generator"].tolist() == stored["generator"]


def test_a_stored_campaign_resumes(cli, copy):
    arguments = ["--bench", "simulated", "-o", copy / "campaign", "--count", 3, "--jobs", 0]
    (summary,) = cli("run", copy / "procedure.toml", *arguments, "--json").lines
    assert (summary["captures"], summary["failed"]) == (3, 0)
    for stored in (FOLDER / "campaign/captures").iterdir():
        assert (copy / "campaign/captures" / stored.name).read_bytes() == stored.read_bytes()


def test_stored_results_give_a_report_without_their_captures(cli, copy):
    shutil.rmtree(copy / "campaign/captures")
    (summary,) = cli("report", copy / "campaign", "--json").lines
    assert summary["captures"] == 2
    assert summary["pdl_db"]["mean"] == pytest.approx(3, abs=0.3)


def test_newer_formats_are_refused(cli, copy):
    for name in ("tx.h5", "captures/pt-ofdm.h5"):
        with h5py.File(copy / name, "r+") as file:
            file.attrs["format_version"] = 2
    manifest = copy / "campaign/campaign.json"
    manifest.write_bytes(
        manifest.read_bytes().replace(b'"format_version": 1', b'"format_version": 2')
    )
    for arguments in (
        ["simulate", "--tx", copy / "tx.h5"],
        ["process", copy / "captures/pt-ofdm.h5"],
        ["run", FOLDER / "procedure.toml", "--bench", "simulated", "-o", copy / "campaign"],
        ["report", copy / "campaign"],
        ["process", copy / "campaign"],
    ):
        run = cli(*arguments)
        assert run.status == 1
        assert "newer labdsp" in run.err


def test_a_stored_imported_frame_decodes():
    figures = labdsp.process(FOLDER.with_name("imported-1") / "capture.h5").to_json()
    assert figures["schemes"]["data"]["ber"] < 1e-3
    assert figures["pdl_db"] == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("name", ADDED)
def test_imported_and_single_carrier_files_open_whole(name):
    stored = ADDED[name]
    if "waveform" in stored:
        opened = labdsp.read_transmission(ADDITIONS / name)
        assert hashlib.sha256(opened.waveform).hexdigest() == stored["waveform"]
    else:
        opened = labdsp.read_capture(ADDITIONS / name)
        assert hashlib.sha256(opened.samples).hexdigest() == stored["samples"]
        snr_db = {key: each.snr_db for key, each in labdsp.process(opened).schemes.items()}
        assert snr_db == pytest.approx(stored["snr_db"], abs=0.2)
    assert opened.reference.digest == stored["reference"]


@pytest.mark.parametrize("name", ["campaign", "archived"])
def test_a_campaign_with_a_journal_reports_and_resumes(cli, tmp_path, name):
    folder = shutil.copytree(ADDITIONS / name, tmp_path / name)
    (summary,) = cli("report", folder, "--json").lines
    assert summary["captures"] == 2
    arguments = ["--bench", "simulated", "-o", folder, "--count", 3, "--jobs", 0, "--json"]
    (summary,) = cli("run", FOLDER / "procedure.toml", *arguments).lines
    assert (summary["captures"], summary["failed"]) == (3, 0)
    assert len(list((folder / "captures").iterdir())) == (1 if name == "archived" else 3)


def test_a_stored_calibration_corrects_a_waveform(cli):
    calibration = ADDITIONS / "calibration.toml"
    assert cli("tx-generate", "-o", "plain.h5").status == 0
    assert cli("tx-generate", "--calibration", calibration, "-o", "early.h5").status == 0
    plain, early = (labdsp.read_transmission(x).waveform for x in ("plain.h5", "early.h5"))
    match = np.fft.irfft(np.fft.rfft(plain) * np.fft.rfft(early).conj())
    lags = match.argmax(axis=1)
    assert (lags[1] - lags[0]) % plain.shape[1] == 36  # Y leaves 3 ns late, at 12 GS/s
