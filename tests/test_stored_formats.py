"""Files as released versions wrote them. They must open for ever, so never regenerate one.

A new format version, or a new system, adds its own files beside these. All are simulated.
"""

import hashlib
import json
import shutil
from pathlib import Path

import h5py
import pytest

import labdsp

FOLDER = Path(__file__).parent / "fixtures" / "format-1"
CONTENTS = json.loads((FOLDER / "contents.json").read_text(encoding="utf-8"))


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
