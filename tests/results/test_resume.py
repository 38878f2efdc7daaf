"""Resuming after captures were moved, archived or set aside, or the procedure has grown."""

import contextlib
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import labdsp
from labdsp.bench import session
from labdsp.bench.simulated_bench import Emulator
from tests.results.conftest import STORED

OUT = Path("campaign")
SWEEP = '[[sweep]]\nname = "pdl"\nvalues = {}\nprompt = "{}"\nsimulates = "pdl_db"\n'


@pytest.fixture
def run(cli, summary, monkeypatch):
    @contextlib.contextmanager
    def emulator_here(plan):
        with contextlib.closing(Emulator(plan)) as emulator:
            yield emulator.settings, emulator.link.direct

    monkeypatch.setattr(session, "emulator_process", emulator_here)
    shutil.copy(STORED / "tx.h5", ".")

    def run(*options, more=""):
        Path("p.toml").write_text((STORED / "procedure.toml").read_text("utf-8") + more, "utf-8")
        return cli("run", "p.toml", "--bench", "simulated", "-o", OUT, "--jobs", 0, *options)

    return run


def names(folder=OUT / "captures"):
    return [path.stem.partition("-")[2] for path in sorted(folder.glob("*.h5"))]


@pytest.mark.parametrize("options", [(), ("--record-only",)])
def test_removed_captures_are_taken_again_under_new_names(run, summary, options):
    run(*options)
    (OUT / "captures").rename("disk")
    assert "2 earlier captures are gone" in run(*options).err
    assert names() == ["00003", "00004"]
    shutil.copy("disk/capture-00001.h5", OUT / "captures")
    assert summary(OUT)["captures"] == 3


def test_a_renamed_capture_stays_measured(run):
    run()
    (OUT / "captures/capture-00001.h5").rename(OUT / "best.h5")
    assert run().status == 0
    assert names() == ["00002"]


@pytest.mark.parametrize("by_hand", [True, False])
def test_archived_captures_stay_measured(run, cli, summary, by_hand):
    shutil.copytree(STORED / "campaign", OUT)
    if by_hand:
        Path("disk").mkdir()
        (OUT / "captures").rename("disk/captures")
    assert cli("archive", OUT, "--moved" if by_hand else "disk").out.startswith("2 captures")
    for stored in (STORED / "campaign/captures").iterdir():
        assert Path("disk/captures", stored.name).read_bytes() == stored.read_bytes()
    assert run("--count", 3).status == 0
    assert (names(), summary(OUT)["captures"]) == (["00003"], 3)
    shutil.copy("disk/captures/capture-00001.h5", OUT / "captures")
    assert summary(OUT)["captures"] == 3


def test_an_archive_never_replaces_another_capture(run, cli, put):
    run()
    put("disk/captures/capture-00001.h5", 0)
    theirs = Path("disk/captures/capture-00001.h5").read_bytes()
    assert (cli("archive", OUT, "disk").status, cli("archive", OUT, OUT / "x").status) == (1, 2)
    assert Path("disk/captures/capture-00001.h5").read_bytes() == theirs
    assert names() == ["00001", "00002"]


def test_a_sweep_may_grow_and_one_point_be_retaken(run, cli):
    run("--count", 1, more=SWEEP.format([2, 6], "Set {value}"))
    grown = SWEEP.format([0, 2, 4.0, 6.0], "Please set {value}")
    assert run("--count", 1, more=grown).status == 0
    table = labdsp.read_results(OUT)
    assert table["point.pdl"].tolist() == [2, 6, 0, 4]
    assert table["pdl_db"] == pytest.approx(table["point.pdl"], abs=1)
    assert "1 pdl=2; 2 pdl=6" in cli("retake", OUT, "pdl=5").err
    assert cli("retake", OUT, "pdl=6").status == 0
    assert (names(OUT / "retaken"), len(labdsp.read_results(OUT)["file"])) == (["0002-00001"], 3)
    assert "gone" not in run("--count", 1, more=grown).err
    assert names() == ["0001-00001", "0002-00002", "0003-00001", "0004-00001"]
    assert "differs in sweep" in run(more=grown.replace("pdl_db", "dgd_ps")).err


@pytest.mark.parametrize("is_released", [True, False])
def test_another_processors_rounding_does_not_block_a_resume(run, is_released):
    shutil.copytree(STORED / "campaign", OUT) if is_released else run()
    sent = labdsp.read_transmission("tx.h5")
    other = labdsp.transmit(sent.reference.settings, seed=99)
    labdsp.write_transmission("tx.h5", other, overwrite=True)
    assert "differs in the waveform" in run("--count", 3).err
    rounded = replace(sent, waveform=np.nextafter(sent.waveform, np.float32(0)))
    labdsp.write_transmission("tx.h5", rounded, overwrite=True)
    assert run("--count", 3).status == 0
    assert len(names()) == json.loads((OUT / "campaign.json").read_bytes())["planned_captures"] == 3


def test_a_campaign_and_its_report_from_python(run):
    procedure = {"conditions": {"sample_rate_hz": 25e9, "samples": 16_000}, "count": 2}
    taken = labdsp.run_campaign(procedure, "simulated", "night", tx="tx.h5", note="a", jobs=0)
    assert (taken["captures"], taken["failed"]) == (2, 0)
    assert labdsp.write_report("night", "out")["schemes"] == taken["schemes"]
    assert Path("out/report.html").exists()


def test_a_procedure_may_name_a_receiver(run):
    Path("mine.py").write_text("def decode(capture):\n    return {'bits': 9, 'errors': 1}", "utf-8")
    procedure = {"transmitter": {"tx": "tx.h5"}, "conditions": {"samples": 16_000}}
    procedure["receiver"] = "mine.py:decode"
    assert labdsp.run_campaign(procedure, "simulated", "a", jobs=0)["schemes"]["data"]["bits"] == 9
    assert run("--receiver", "mine.py:decode", "--json").lines[0]["schemes"]["data"]["bits"] == 18
