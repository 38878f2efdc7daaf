import csv
import hashlib
import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import labdsp
from labdsp.results import queue, store
from labdsp.results.store import ResultStore


@pytest.fixture
def folder(cli, transmission):
    link = {"osnr_db": 8, "scope": {"samples": 200_000}}
    for index in range(3):
        capture = labdsp.simulate(transmission, link, rng=np.random.default_rng(index))
        labdsp.write_capture(f"a run/{index}.h5", replace(capture, metadata={"note": "=1+1 é"}))
    return Path("a run")


@pytest.fixture
def decoded(monkeypatch):
    """The names of the files that were really decoded."""
    names, run_job = [], queue.run_job
    monkeypatch.setattr(
        queue, "run_job", lambda job, *more: names.append(job.path.name) or run_job(job, *more)
    )
    return names


def test_a_rerun_does_only_what_changed(cli, folder, decoded, monkeypatch):
    def run(*options):
        decoded.clear()
        return cli("process", folder, "--json", "--jobs", 1, *options).lines, list(decoded)

    before = [hashlib.sha256(path.read_bytes()).digest() for path in sorted(folder.glob("*.h5"))]
    rows, names = run()
    assert len(names) == 3
    assert run() == (rows, [])
    os.utime(folder / "1.h5", ns=(0, 0))
    assert run() == (rows, [])
    assert len(run("--length-km", 1000)[1]) == 3
    assert run() == (rows, [])
    assert "--length-km" not in (folder / "results.csv").read_text("utf-8-sig")
    monkeypatch.setattr(store, "code_digest", lambda system: "newer")
    assert len(run("--length-km", 1000)[1]) == 3
    assert before == [hashlib.sha256(p.read_bytes()).digest() for p in sorted(folder.glob("*.h5"))]


def test_a_torn_journal_costs_one_capture(cli, folder, decoded):
    cli("process", folder, "--jobs", 1)
    os.truncate(folder / "results.jsonl", (folder / "results.jsonl").stat().st_size - 40)
    cli("process", folder, "--jobs", 1)
    assert decoded == ["0.h5", "1.h5", "2.h5", "2.h5"]
    assert len(ResultStore(folder).rows()) == 3


def test_the_table_lists_failures_and_keeps_text_as_text(cli, folder):
    (folder / "=cmd.h5").write_bytes(b"")
    assert cli("process", folder, "--jobs", 1).status == 1
    with (folder / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["file"] for row in rows] == ["0.h5", "1.h5", "2.h5", "'=cmd.h5"]
    assert [row["ok"] for row in rows] == ["True"] * 3 + ["False"]
    assert rows[0]["note"] == "'=1+1 é"
    assert float(rows[0]["schemes.silver.ber"]) > 0


def test_an_empty_folder_is_named(cli):
    Path("empty").mkdir()
    run = cli("process", "empty")
    assert (run.status, "holds no capture" in run.err) == (1, True)


def busy_midway(scheduler, jobs):
    """Wait until some jobs are done, and give the number of a worker that still holds others."""
    deadline, most = time.monotonic() + 120, 0
    while time.monotonic() < deadline:
        left = sum(task.state != "memory" for task in list(scheduler.tasks.values()))
        most = max(most, left)
        busy = [worker.name for worker in list(scheduler.workers.values()) if worker.processing]
        if busy and left < most - jobs // 10:
            return int(busy[0][1:])
        time.sleep(0.005)
    raise AssertionError("the run was never seen midway")


@pytest.mark.slow
def test_dask_gives_the_local_numbers_though_a_worker_is_killed(cli, folder):
    distributed = pytest.importorskip("distributed")
    files = sorted(folder.glob("*.h5")) * 40
    local = cli("process", *files[:3], "--json", "--jobs", 1).lines * 40
    cluster = distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
    command += ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
    workers = [
        subprocess.Popen([*command, "--name", f"w{n}"], stderr=subprocess.DEVNULL) for n in (0, 1)
    ]
    try:
        cluster.wait_for_workers(2, timeout=120)
        command = [sys.executable, "-m", "labdsp", "process", *files, "--json"]
        command += ["--scheduler", cluster.scheduler_address]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as run:
            workers[busy_midway(cluster.scheduler, len(files))].kill()
            lines = run.stdout.readlines()
        assert run.returncode == 0
        assert [json.loads(line) for line in lines] == local
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
        cluster.close()


def test_other_peoples_tables_and_pages_are_not_replaced(cli, folder):
    for name in ("results.csv", "report.html"):
        (folder / name).write_bytes(b"my,notes")
    assert "results.csv is not labdsp's" in cli("process", folder, "--jobs", 1).err
    assert cli("report", folder).status == 1
    assert {(folder / name).read_bytes() for name in ("results.csv", "report.html")} == {
        b"my,notes"
    }


def test_a_report_tells_of_options_and_of_missing_captures(cli, folder):
    cli("process", folder, "--jobs", 1, "--length-km", 900)
    (folder / "0.h5").unlink()
    run = cli("report", folder)
    assert "Decoded with --length-km 900" in run.err
    assert "1 results in" in run.err
    assert cli("report", folder).status == 0


def test_an_option_that_a_system_ignores_is_named():
    path = Path(__file__).parents[1] / "fixtures/format-1/captures/dd-ofdm.h5"
    warnings = labdsp.process(path, sidebands="combined").warnings
    assert warnings == ("--sidebands combined has no effect on dd-ofdm",)
