"""Files that other programs hold, shares that go away, and clusters of another system."""

import os
import pickle
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future
from pathlib import Path, PureWindowsPath
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

import labdsp
from labdsp.campaign.archive import archive
from labdsp.campaign.folder import CampaignFolder
from labdsp.campaign.procedure import Plan
from labdsp.errors import FileError
from labdsp.io import held_files
from labdsp.results import queue, stamp
from labdsp.results.inventory import Inventory, Journal
from labdsp.results.job import Job
from labdsp.results.store import ResultStore
from labdsp.results.workers import open_executor


def record(seed=0):
    samples = np.random.default_rng(seed).integers(-99, 99, (1, 50_000), np.int8)
    return labdsp.Capture(samples, 50e9, ("PD",), (0.01,), (0.0,))


@pytest.fixture
def refuse(monkeypatch):
    """Makes a function fail so many times, as it does on a file that a scanner holds."""
    monkeypatch.setattr(held_files, "PATIENCE_S", 0.05)

    def refuse(owner, name, times):
        real, left = getattr(owner, name), [times]

        def held(*arguments, **options):
            left[0] -= 1
            if left[0] >= 0:
                raise PermissionError(13, "The file is being used by another process")
            return real(*arguments, **options)

        monkeypatch.setattr(owner, name, held)
        return left

    return refuse


@pytest.fixture
def campaign(tmp_path):
    folder = CampaignFolder(tmp_path / "night", Plan.read({"count": 2}))
    folder.begin(simulated=True)
    return folder


@pytest.mark.parametrize(
    ("step", "overwrite"), [("rename", False), ("replace", True), ("unlink", False)]
)
def test_a_capture_that_is_held_for_a_moment_is_saved(tmp_path, refuse, step, overwrite):
    refuse(os, "link", 99 * (step == "rename"))
    refuse(Path, step, 3)
    labdsp.write_capture(tmp_path / "a.h5", record(), overwrite=overwrite)
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]
    refuse(h5py, "File", 3)
    assert np.array_equal(labdsp.read_capture(tmp_path / "a.h5").samples, record().samples)


def test_a_capture_that_cannot_get_its_name_outlives_the_next_run(campaign, refuse, caplog):
    refuse(os, "link", 9999)
    left = refuse(Path, "rename", 9999)
    with pytest.raises(FileError, match="is complete, and is kept as"):
        labdsp.write_capture(campaign.captures / "capture-00001.h5", record())
    left[0] = 0
    (whole,) = campaign.captures.iterdir()
    (campaign.captures / ".capture-00002.h5.0.partial").write_bytes(whole.read_bytes()[:9000])
    campaign.begin(simulated=True)
    assert list(campaign.captures.iterdir()) == []
    (kept,) = (campaign.path / "recovered").iterdir()
    assert np.array_equal(labdsp.read_capture(kept).samples, record().samples)
    assert str(kept) in caplog.text


@pytest.mark.parametrize("refusals", [2, 9999])
def test_a_journal_loses_no_line_that_was_refused(tmp_path, refuse, caplog, refusals):
    journal, left = Journal(tmp_path / "a.jsonl"), refuse(Path, "open", refusals)
    assert [journal.append({"n": n}) for n in (0, 1)] == [refusals == 2] * 2
    left[0] = 0
    assert journal.append({"n": 2})
    left[0] = 2
    assert [entry["n"] for entry in journal] == [0, 1, 2]
    assert caplog.text.count("is not being stored") == (refusals != 2)


def test_a_journal_gives_back_text_of_any_length_and_script(tmp_path):
    journal = Journal(tmp_path / "a.jsonl")
    notes = [f"{'a' * n}{text}{'b' * n}" for n in range(20) for text in ("é", "Δν ≈ 1", "光", "🙂")]
    for note in notes:
        journal.append({"note": note})
    assert [entry["note"] for entry in journal] == notes


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, True, False, "best-effort"])
def test_a_capture_that_a_notebook_has_open_is_read(tmp_path, mode, locking):
    labdsp.write_capture(path := tmp_path / "a.h5", record())
    with h5py.File(path, mode, locking=locking) as theirs:
        assert np.array_equal(labdsp.read_capture(path).samples, theirs["samples"])


def test_a_capture_that_another_program_is_writing_is_not_called_damaged(tmp_path):
    path = tmp_path / "a.h5"
    program = (
        "import h5py, sys; f = h5py.File(sys.argv[1], 'w', libver='latest'); f.flush(); "
        "print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(FileError, match="Another program may have it open"):
            labdsp.read_capture(path)


@pytest.mark.parametrize("has_change_time", [True, False])
def test_an_overwritten_capture_is_noticed(tmp_path, monkeypatch, has_change_time):
    def without_change_time(path):
        status = os.stat(path)  # noqa: PTH116
        return SimpleNamespace(st_size=status.st_size, st_mtime_ns=10**18, st_ctime_ns=10**17)

    if not has_change_time:
        monkeypatch.setattr(stamp, "os", SimpleNamespace(stat=without_change_time, fspath=str))
    old, new = tmp_path / "a.h5", tmp_path / "new.bin"
    for seed, path in enumerate((old, new)):
        labdsp.write_capture(path, record(seed))
        os.utime(path, ns=(10**18, 10**18))
    before = Inventory(tmp_path).identity("a.h5")
    assert Inventory(tmp_path).identity("a.h5", read=None) == before
    time.sleep(0.02)  # the file system's clock has steps
    shutil.copy2(new, old)
    after = Inventory(tmp_path).identity("a.h5")
    assert (after.stamp[:2], after.content != before.content) == (before.stamp[:2], True)


def test_a_share_that_goes_away_is_named(campaign, monkeypatch):
    assert campaign.free_bytes() > 0
    shutil.rmtree(campaign.path)
    with pytest.raises(FileError, match="share is gone"):
        campaign.free_bytes()
    fresh = CampaignFolder(campaign.path, Plan.read({}))
    monkeypatch.setattr(Path, "exists", lambda path: False)  # as for a drive letter on Windows
    with pytest.raises(FileError, match="share is gone"):
        fresh.free_bytes()


def test_archiving_clears_what_a_killed_command_left(tmp_path, refuse):
    labdsp.write_capture(tmp_path / "night/captures/a.h5", record())
    (place := tmp_path / "archive/captures").mkdir(parents=True)
    for name in (".a.h5.1f2e3d4c.partial", ".theirs.h5.1f2e3d4c.partial"):
        (place / name).write_bytes(b"half")
    refuse(Path, "unlink", 2)
    assert archive(ResultStore(tmp_path / "night"), place.parent) == 1
    assert sorted(path.name for path in place.iterdir()) == [".theirs.h5.1f2e3d4c.partial", "a.h5"]


@pytest.mark.skipif(os.name == "nt", reason="the worker must be of another system")
def test_a_job_from_windows_reaches_a_linux_worker(tmp_path):
    class Remote(Executor):
        def submit(self, *call):
            sent = pickle.dumps(call)
            assert b"ClientPath" not in sent
            work, *arguments = pickle.loads(sent)
            (future := Future()).set_result(work(*arguments))
            return future

    class ClientPath(PureWindowsPath):
        def absolute(self):
            return self

    labdsp.write_capture(tmp_path / "a.h5", record())
    jobs = queue.Queue(Remote())
    for name in (f"/{tmp_path}/a.h5".replace("/", "\\"), r"Z:\night\a.h5"):
        jobs.put(Job(ClientPath(name)), None)
    share, drive = jobs.take()
    assert share["simulated"] is False  # which only the file could tell
    assert "another operating system" in drive["error"]


@pytest.mark.slow
def test_a_lost_scheduler_is_named(tmp_path):
    distributed = pytest.importorskip("distributed")
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, **places) as cluster,
        open_executor(0, cluster.scheduler_address) as executor,
    ):
        jobs = queue.Queue(executor)
        jobs.put(Job(tmp_path / "a.h5"), None)
        threading.Timer(0.2, cluster.close).start()
        rows = list(jobs.take(leaving=0))
        jobs.put(Job(tmp_path / "b.h5"), None)
        rows += jobs.take(leaving=0)
    assert ["scheduler was lost" in row["error"] for row in rows] == [True, True]
    assert jobs.is_broken
