"""What keeps a campaign from wasting the bench."""

import json
import os
import sys
import threading
from pathlib import Path

import pytest

from labdsp.cli import prompt
from tests.cli.test_run import OUT, emulator, files, run  # noqa: F401

TOO_SHORT = "count = 30\n[conditions]\nsamples = 20_000\n"
TELL = "import os, sys; open('told', 'w').write(os.environ['LABDSP_STATE'] + sys.stdin.read())"


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
def test_an_earlier_enter_does_not_pass_a_prompt(monkeypatch):
    keyboard, terminal = os.openpty()
    answers = []
    with os.fdopen(terminal) as stdin, os.fdopen(keyboard, "wb", 0) as keys:
        monkeypatch.setattr(sys, "stdin", stdin)
        monkeypatch.setattr("builtins.input", lambda: answers.append(stdin.readline()))
        monkeypatch.setattr(prompt.output, "note", lambda text: keys.write(b"seen\n"))
        keys.write(b"\n")
        late = threading.Timer(0.05, keys.write, [b"\n"])
        late.start()
        prompt.wait_for_enter("Set 6 dB")
        late.join()
    assert answers == ["seen\n"]


def test_a_dry_run_refuses_what_cannot_work(run):  # noqa: F811
    assert run("--dry-run").status == 0
    Path("p.toml").write_text(TOO_SHORT)
    assert "too short to decode" in run("--dry-run").err
    assert run("--dry-run", "--record-only").status == 0
    Path("p.toml").write_text("# to do\n")
    assert "is empty" in run("--dry-run").err


def test_the_waveform_is_named(run, cli):  # noqa: F811
    def said(*more):
        return run("--dry-run", "--record-only", *more).err

    assert "Sending the default pt-ofdm waveform" in said()
    assert cli("tx-generate", "--seed", 0).status == 0
    assert "another waveform" not in said()
    assert cli("tx-generate", "--seed", 5, "--force").status == 0
    assert "tx.h5 holds another waveform" in said()
    assert said("--tx", "tx.h5") == "Sending tx.h5 (pt-ofdm)\n"


def test_failing_captures_stop_the_run_and_someone_is_told(run, emulator):  # noqa: F811
    bench = Path("bench.toml")
    bench.write_text(f"notify = {json.dumps([sys.executable, '-c', TELL])}\n{bench.read_text()}")
    Path("p.toml").write_text(TOO_SHORT)
    result = run("--note", "$(touch hit); `touch hit`", bench=bench)
    assert (result.status, len(files())) == (1, 10)
    told = Path("told").read_text()
    assert told.startswith("stopped")
    assert all(part in told for part in (str(OUT), "10 of 30", "too short"))
    assert not Path("hit").exists()
    assert run("--record-only", bench=bench).status == 0
    assert len(files()) == 30
    assert Path("told").read_text().startswith("finished")
