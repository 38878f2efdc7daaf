"""Another package's system, and a lab's own receiver."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import labdsp

PACKAGE = """
import numpy as np
import labdsp

class Tone(labdsp.Settings):
    samples: int = 4800

def transmit(settings, rng):
    wave = np.cos(2 * np.pi * np.arange(settings.samples) / 8, dtype=np.float32)
    reference = labdsp.Reference("tone", settings.model_dump(), {})
    markers = np.zeros((2, settings.samples), np.uint8)
    return labdsp.Transmission(np.stack([wave, wave]), 12e9, ("X", "Y"), markers, reference)

def receive(capture, reference, options):
    count = labdsp.ErrorCount(capture.length, ERRORS, ERRORS)
    return labdsp.Result({"tone": labdsp.SchemeResult(count)}, {})

ERRORS = 7
SYSTEM = labdsp.System(name="tone", settings=Tone, transmit=transmit, receive=receive)
"""
MINE = """
from pathlib import Path
import my_constants

Path("loaded").touch()

def decode(capture, reference):
    print("chatter")
    bits = {"bits": capture.length, "errors": my_constants.ERRORS}
    return {"schemes": {reference.system: bits}, "rms_volts": capture.volts().std()}

def level(capture):
    return {"rms_volts": capture.volts().std()}

def broken(capture):
    return 1 / 0
"""


def test_an_installed_system_goes_from_tx_generate_to_report(tmp_path):
    site, info = tmp_path / "site", tmp_path / "site/tone-1.dist-info"
    for path, text in {
        site / "tone/__init__.py": PACKAGE,
        info / "METADATA": "Metadata-Version: 2.1\nName: tone\nVersion: 1\n",
        info / "entry_points.txt": "[labdsp.systems]\ntone = tone:SYSTEM\n",
        tmp_path / "link.toml": "[scope]\nsamples = 10000",
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8")

    def run(line):
        paths = os.pathsep.join([str(site), str(Path(labdsp.__file__).parents[1]), *sys.path])
        command = [sys.executable, "-m", "labdsp", *line.split()]
        return subprocess.check_output(
            command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}
        )

    run("tx-generate --system tone")
    run("simulate link.toml -o night --count 2")
    assert run("process night --jobs 2 --json").count(b'"errors": 7') == 2
    (site / "tone/__init__.py").write_text(PACKAGE.replace("= 7", "= 11"), "utf-8")
    tone = json.loads(run("report night --jobs 1 --json"))["schemes"]["tone"]
    assert (tone["bits"], tone["errors"]) == (20_000, 22)
    with pytest.raises(labdsp.SettingsError, match="unknown system 'tone'"):
        labdsp.process(tmp_path / "night/capture-00001.h5")


@pytest.fixture
def mine(cli, put, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "my_constants", raising=False)
    Path("mine.py").write_text(f"{MINE}# {Path.cwd().name}", "utf-8")
    Path("my_constants.py").write_text("ERRORS = 16", "utf-8")
    for seed in range(2):
        put(f"night/{seed}.h5", seed)
    return lambda name, *more: cli("process", "night", "--receiver", name, "--jobs", 1, *more)


def test_own_counts_and_figures_reach_the_report_and_follow_edits(mine, summary):
    rows = mine("mine.py:decode", "--json", "--jobs", 2).lines
    assert rows[0]["schemes"]["pt-ofdm"]["q_db"] == pytest.approx(
        20 * np.log10(stats.norm.isf(1e-3))
    )
    Path("my_constants.py").write_text("ERRORS = 160", "utf-8")
    figures = summary("night", "--receiver", "mine.py:decode")
    assert figures["schemes"]["pt-ofdm"]["errors"] == 320
    levels = [labdsp.read_capture(f"night/{n}.h5").volts().std() for n in range(2)]
    assert figures["figures"]["rms_volts"]["mean"] == pytest.approx(np.mean(levels))
    assert "rms_volts" in Path("night/report.html").read_text("utf-8")


def test_figures_alone_are_enough(mine, cli):
    assert "rms volts" in mine("mine.py:level").out
    run = cli("report", "night")
    assert (run.status, "rms_volts" in run.out) == (0, True)


def test_a_stored_result_never_loads_code(mine, put, summary, monkeypatch):
    mine("mine.py:decode")
    Path("loaded").unlink()
    Path("mine.py").write_text(MINE + "# edited", "utf-8")
    put("night/new.h5", 5)
    monkeypatch.setattr("labdsp.systems._CODE", "newer")
    assert [point["decoded"] for point in summary("night")["points"]] == [2, 1]
    assert not Path("loaded").exists()


@pytest.mark.parametrize(
    ("name", "status", "cause"),
    [
        ("mine.py", 2, "FILE.py:FUNCTION"),
        ("yours.py:decode", 2, "does not exist"),
        ("mine.py:decoder", 2, "no function 'decoder'"),
        ("no_such_package.rx:decode", 2, "No module named"),
        ("mine.py:broken", 1, "ZeroDivisionError: division by zero (mine.py, line 16)"),
    ],
)
def test_a_slip_is_named(mine, name, status, cause):
    run = mine(name)
    assert (run.status, cause in run.err) == (status, True)


@pytest.mark.parametrize(
    "returned", [None, 3, {}, {"bits": 0, "errors": 0}, {"bits": 5, "errors": 6}, {"errors": 1}]
)
def test_what_is_no_count_is_refused(mine, returned):
    with pytest.raises(labdsp.DecodeError, match="the receiver"):
        labdsp.process("night/0.h5", receiver=lambda capture: returned)
