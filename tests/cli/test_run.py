"""Campaigns, and what they survive."""

import contextlib
import errno
import hashlib
import io
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import labdsp
from labdsp.bench import session
from labdsp.bench.simulated_bench import Emulator
from labdsp.campaign import folder, runner
from labdsp.campaign.procedure import Plan
from labdsp.results.job import Job
from labdsp.results.store import ResultStore

PROCEDURE = "count = 2\n[conditions]\nsamples = 170_000\n"
SWEEP = """
[[sweep]]
name = "tx_pdl_db"
values = [0, 6]
prompt = "Set {value} dB {of PDL}"
simulates = "pdl_db"
[[sweep]]
name = "osnr_db"
values = [10, 14]
"""
OUT = Path("night 1")


@pytest.fixture
def run(cli, monkeypatch):
    """`labdsp run` within this process, and with a report of the failures alone."""

    @contextlib.contextmanager
    def emulator_here(plan):
        with contextlib.closing(Emulator(plan)) as emulator:
            yield emulator.settings, emulator.link.direct

    def brief_report(path, rows):
        return {"captures": len(rows), "failed": sum(not row["ok"] for row in rows)}

    monkeypatch.setattr(session, "emulator_process", emulator_here)
    monkeypatch.setattr("labdsp.report.page.write_report", brief_report)
    Path("p.toml").write_text(PROCEDURE)

    def run(*more, bench="simulated"):
        return cli("run", "p.toml", "--bench", bench, "-o", OUT, "--jobs", 0, "--json", *more)

    return run


@pytest.fixture
def emulator(run):
    """Instruments that outlive a run, as real ones do."""
    with contextlib.closing(Emulator(Plan.read("p.toml"), with_noise_source=True)) as emulator:
        Path("bench.toml").write_text(emulator.settings.to_toml())
        yield emulator


def files():
    return sorted((OUT / "captures").glob("*.h5"))


def digests():
    return {path.name: hashlib.sha256(path.read_bytes()).digest() for path in files()}


def records():
    return [labdsp.read_capture(path).samples.tobytes() for path in files()]


def heed_signals():
    """The tests may run under nohup or in the background, where these are ignored."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


def start_run(count):
    command = [sys.executable, "-m", "labdsp", "run", "p.toml", "--bench", "bench.toml"]
    command += ["-o", str(OUT), "--count", str(count), "--jobs", "1"]
    heeds_signals = None if os.name == "nt" else heed_signals
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heeds_signals)
    deadline, before = time.monotonic() + 120, len(files())
    while len(files()) == before:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return process


def assert_safe(rack):
    assert rack.awg.outputs() == [None, None]
    assert not rack.awg.get("output", 1)
    for attenuator in (rack.launch_attenuator, rack.noise_attenuator):
        assert (attenuator.get("open"), attenuator.get("loss")) == (0, 60)


def test_the_whole_job_in_its_own_processes(cli):
    arguments = ("run", "loop-1000km", "--bench", "simulated", "--count", 2, "--note", "=new ü")
    result = cli(*arguments)
    assert (result.status, "2 captures (simulated), 0 failed" in result.out) == (0, True)
    out = Path("loop-1000km")
    assert len((out / "results.csv").read_bytes().splitlines()) == 3
    assert (out / "report.html").exists()
    store, path = ResultStore(out), out / "captures/capture-00001.h5"
    assert store.reuse(Job(path))["note"] == "=new ü"
    capture = labdsp.read_capture(path)
    assert (capture.simulated, capture.length, capture.spectrum is None) == (True, 10**6, False)
    assert capture.metadata["osnr_db"] == pytest.approx(12, abs=0.4)
    instruments = capture.metadata["instruments"]
    assert instruments["launch_attenuator"]["settings"]["loss_db"] == 23
    assert instruments["scope"]["settings"]["HORizontal:MAIn:DELay:TIMe"] == 5.1e-3
    assert all("EMULATED" in each["identity"] and each["settings"] for each in instruments.values())


def test_a_resumed_campaign_equals_an_unbroken_one(run):
    assert run("--count", 3).status == 0
    unbroken = records()
    assert len(set(unbroken)) == 3
    shutil.rmtree(OUT)
    assert run("--count", 1).status == 0
    assert run("--count", 3).lines == [{"captures": 3, "failed": 0}]
    assert records() == unbroken


def test_killed_at_random_moments_and_resumed(run, emulator):
    rng, kept = random.Random(0), {}
    for _ in range(3):
        with start_run(10_000) as process:
            assert "another labdsp run" in run(bench="bench.toml").err
            time.sleep(rng.uniform(0, 0.1))
            process.kill()
        assert kept.items() <= digests().items()
        kept = digests()
    (OUT / "captures/.capture-00099.h5.0.partial").write_bytes(b"half")
    count = len(kept) + 2
    assert run("--count", count, bench="bench.toml").lines == [{"captures": count, "failed": 0}]
    assert kept.items() <= digests().items()
    names = sorted(path.name for path in (OUT / "captures").iterdir())
    assert names == [f"capture-{n:05d}.h5" for n in range(1, count + 1)]
    assert len(set(records())) == count == len((OUT / "results.csv").read_bytes().splitlines()) - 1
    assert all(labdsp.read_capture(path).simulated for path in files())


@pytest.mark.skipif(os.name == "nt", reason="a console's Ctrl-C cannot be sent to one process")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_ctrl_c_leaves_the_bench_safe(emulator, name):
    with start_run(10_000) as process:
        assert emulator.rack.awg.outputs()[0] is not None
        process.send_signal(getattr(signal, name))
        assert process.wait(120) == 130
        assert "same command resumes" in process.stderr.read()
    assert_safe(emulator.rack)
    assert records()


@pytest.mark.parametrize("is_foreseen", [True, False])
def test_a_full_disk(run, emulator, monkeypatch, is_foreseen):
    def fsync(descriptor):
        if files():
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        if is_foreseen:
            patch.setattr(folder.CampaignFolder, "free_bytes", lambda _: 0 if files() else 10**9)
        else:
            patch.setattr(os, "fsync", fsync)
        result = run(bench="bench.toml")
    assert result.status == 1
    assert ("is full" if is_foreseen else "No space left") in result.err.splitlines()[-1]
    assert [path.name for path in (OUT / "captures").iterdir()] == ["capture-00001.h5"]
    assert not list(OUT.glob(".*.partial"))
    assert_safe(emulator.rack)
    assert run(bench="bench.toml").lines == [{"captures": 2, "failed": 0}]


def test_another_campaign_in_the_folder_is_refused(run, cli):
    cli("tx-generate")
    Path("p.toml").write_text(procedure := f'{PROCEDURE}[transmitter]\ntx = "tx.h5"')
    assert run("--count", 1).status == 0
    before = digests()
    Path("p.toml").write_text(procedure.replace("170", "180"))
    assert "differs in conditions" in run().err
    Path("p.toml").write_text(f"# only a remark\n{procedure}")
    assert run("--count", 1).status == 0
    manifest = OUT / "campaign.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"simulated": False}))
    assert "holds measured captures" in run().err
    cli("tx-generate", "--seed", 1, "--force")
    assert "differs in the waveform" in run().err
    manifest.write_text('{"format_version": 2}')
    assert "newer labdsp" in run().err
    manifest.unlink()
    assert "holds captures but no campaign.json" in run().err
    assert digests() == before


def test_a_capture_that_fails_to_decode_is_kept_and_listed(run):
    Path("p.toml").write_text(PROCEDURE.replace("170_000", "20_000"))
    result = run()
    assert (result.status, len(files())) == (1, 2)
    assert "capture-00002.h5 is kept" in result.err
    assert (OUT / "results.csv").read_text().count("too short") == 2


def test_steps_by_hand_are_automatic_on_the_simulated_bench(run):
    Path("p.toml").write_text(PROCEDURE + SWEEP)
    assert run("--count", 1).status == 0
    rows = ResultStore(OUT).rows()
    points = [(0, 10), (0, 14), (6, 10), (6, 14)]
    assert [row["point"] for row in rows] == [{"tx_pdl_db": a, "osnr_db": b} for a, b in points]
    for row, (pdl_db, osnr_db) in zip(rows, points, strict=True):
        assert row["pdl_db"] == pytest.approx(pdl_db, abs=1)
        assert row["osnr_db"] == pytest.approx(osnr_db, abs=0.2)
    progress = runner.Progress(4, 4)
    for row in rows:
        progress.add(row)
    assert f"PDL {rows[-1]['pdl_db']:.1f} dB" in str(progress)
    assert f"alamouti {rows[-1]['schemes']['alamouti']['q_db']:.1f}" in str(progress)


def test_steps_by_hand_wait_for_the_operator_on_any_other(run, emulator, monkeypatch):
    Path("p.toml").write_text(PROCEDURE + SWEEP)
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n"))
    first = run("--count", 1, bench="bench.toml")
    assert (first.status, len(files())) == (1, 2)
    assert (first.err.count("Set 0 dB {of PDL}"), "needs an operator" in first.err) == (1, True)
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n"))
    second = run("--count", 1, bench="bench.toml")
    assert (second.status, len(files()), "Set 0 dB" in second.err) == (0, 4, False)


def test_a_sweep_over_waveforms(run):
    tables = '[waveforms.a]\n[waveforms.b]\nschemes = ["golden"]\n'
    Path("p.toml").write_text(f'{PROCEDURE}{tables}[[sweep]]\nname="waveform"\nvalues=["a", "b"]')
    assert run("--count", 1).status == 0
    assert [len(row["schemes"]) for row in ResultStore(OUT).rows()] == [4, 1]


def test_a_dry_run_estimates_and_touches_nothing(run, emulator):
    costs = run("--dry-run", bench="bench.toml").lines[0]
    assert (costs["left"], OUT.exists(), len(emulator.rack.scope.log)) == (2, False, 0)
    assert run("--dry-run").lines[0]["time_s"] > 0
    run()
    assert costs["bytes"] == pytest.approx(sum(path.stat().st_size for path in files()), rel=0.1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("launch_power_dbm = 30", "beyond this bench's limits"),
        ("osnr = 3", "did you mean 'osnr_db'"),
        ('[[sweep]]\nname = "osnr"\nvalues = [1]', "did you mean 'osnr_db'"),
        ('[[sweep]]\nname = "circulations"\nvalues = [1, 2.5]', "circulations"),
        ('[[sweep]]\nname = "waveform"\nvalues = ["a"]', "must name"),
        ("[simulation]\npdl = 1", "did you mean 'pdl_db'"),
        ('[simulation]\nbase = "loop"', "simulation.base"),
        ("[simulation]\nbase = []", "simulation.base"),
    ],
)
def test_a_wrong_procedure_is_refused_before_anything_is_measured(run, text, cause):
    Path("p.toml").write_text(PROCEDURE + text)
    result = run()
    assert (result.status, cause in result.err, files()) == (2, True, [])


@pytest.mark.parametrize("name", ["loop-1000km", "launch-power", "back-to-back"])
def test_the_template_serves_the_shipped_procedures_once_filled_in(cli, name):
    template = Path(__file__).parents[2] / "instruments/benches/template.toml"
    assert "give a VISA resource name" in cli("run", name, "--bench", template, "--dry-run").err
    Path("b.toml").write_text(template.read_text().replace('address = ""', 'address = "unused"'))
    assert "still to take" in cli("run", name, "--bench", "b.toml", "--dry-run").out
