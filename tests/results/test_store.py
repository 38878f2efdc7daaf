"""No result is lost, none counts twice, and none outlives the code that made it."""

import contextlib
import json
import os
import random
import shutil
from pathlib import Path

import pytest

import labdsp
from labdsp.results import queue, store
from tests.results.conftest import STORED

FOLDER = Path("night")


@pytest.fixture
def night(cli, put, short):
    for seed in range(3):
        put(FOLDER / f"capture-{seed}.h5", seed)
    labdsp.write_transmission("right.h5", short[0])
    labdsp.write_transmission("wrong.h5", short[1])
    return lambda *options: cli("process", FOLDER, "--jobs", 1, "--json", *options)


def test_a_wrong_transmit_file_hides_no_success(night, summary):
    assert night().status == 0
    before = summary(FOLDER)
    assert night("--tx", "wrong.h5").status == 1
    assert summary(FOLDER) == before
    shutil.copytree(FOLDER, "fresh", ignore=shutil.ignore_patterns("*.jsonl", "*.csv"))
    shutil.rmtree(FOLDER)
    Path("fresh").rename(FOLDER)
    assert night("--tx", "wrong.h5").status == 1
    assert summary(FOLDER) == before


def test_a_folder_remembers_its_transmit_file(night, put, summary, monkeypatch):
    for seed in range(3):
        put(FOLDER / f"capture-{seed}.h5", seed, reference=None)
    assert (night().status, night("--tx", "right.h5").status) == (1, 0)
    assert night("--tx", "wrong.h5").status == 1
    Path("right.h5").unlink()
    shutil.copytree(FOLDER, "copy", copy_function=shutil.copy)
    put("copy/new.h5", 9, reference=None)
    monkeypatch.setattr("labdsp.systems._CODE", "newer")
    figures = summary("copy")
    assert (figures["captures"], figures["failed"]) == (4, 0)
    assert store.STALE not in [warning["text"] for warning in figures["warnings"]]
    assert night().status == 0


def test_copies_count_once_and_a_subfolder_hides_nothing(night, put, summary):
    shutil.copy(FOLDER / "capture-1.h5", FOLDER / "capture-1 - Copy.h5")
    put(FOLDER / "captures/inner.h5", 7)
    run = night()
    assert len(labdsp.read_results(FOLDER)["file"]) == summary(FOLDER)["captures"] == 4
    assert [Path(row["copy_of"]).name for row in run.lines if "copy_of" in row] == ["capture-1.h5"]
    assert "capture-1 - Copy.h5 is a copy of capture-1.h5" in run.err


def test_other_samples_under_the_same_name_size_and_date_are_decoded(night, put):
    before, path = night().lines, FOLDER / "capture-0.h5"
    status = path.stat()
    put(path, 50)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.stat().st_size == status.st_size
    after = night().lines
    assert after[1:] == before[1:]
    assert after[0]["schemes"] == labdsp.process(path).to_json()["schemes"] != before[0]["schemes"]


@pytest.mark.parametrize("is_released", [True, False])
def test_an_edited_table_is_kept(night, put, is_released):
    folder = Path(shutil.copytree(STORED / "campaign", "old")) if is_released else FOLDER
    night()
    header, *lines = (folder / "results.csv").read_text("utf-8").splitlines()
    theirs = "\n".join([f"{header},fibre", *(f"{line},spool 3" for line in lines)])
    (folder / "results.csv").write_text(theirs, "utf-8")
    for seed in (8, 9):
        put(folder / f"{seed}.h5", seed)
        count = len(labdsp.read_results(folder)["file"])
        assert (folder / "results.csv").read_text("utf-8") == theirs
        assert len((folder / "results-2.csv").read_bytes().splitlines()) == count + 1
    assert not (folder / "results-3.csv").exists()


def test_results_of_the_release_are_renewed_or_else_marked(cli):
    folder = Path(shutil.copytree(STORED / "campaign", "old"))
    assert all(
        store.STALE in each for each in labdsp.read_results(folder, decode=False)["warnings"]
    )
    assert list(labdsp.read_results(folder)["warnings"]) == ["", ""]
    assert [path.name for path in folder.glob("*.csv")] == ["results.csv"]
    shutil.rmtree(folder / "captures")
    assert list(labdsp.read_results(folder)["warnings"]) == ["", ""]


def test_a_released_result_whose_transmit_file_is_unknown_survives(night, put, summary):
    put(FOLDER / "capture-0.h5", 0, reference=None)
    night("--tx", "right.h5")
    entries = list(map(json.loads, (FOLDER / "results.jsonl").read_bytes().splitlines()))
    for made in (entry["made_with"] for entry in entries):
        del made["code"], made["receiver"], made["capture"]["content"], made["capture"]["samples"]
    (FOLDER / "results.jsonl").write_text("\n".join(map(json.dumps, entries)), "utf-8")
    shutil.rmtree(FOLDER / store.SENT)
    for _ in range(2):
        figures = summary(FOLDER)
        assert (figures["captures"], figures["failed"]) == (3, 0)
        assert [w["captures"] for w in figures["warnings"] if w["text"] == store.STALE] == [1]


def test_what_newer_code_refuses_is_no_longer_reported(night, summary, monkeypatch):
    def refuse(*_, **__):
        raise labdsp.DecodeError("this cannot be trusted")

    night()
    monkeypatch.setattr("labdsp.systems._CODE", "newer")
    monkeypatch.setattr("labdsp.results.job.process", refuse)
    assert summary(FOLDER)["failed"] == 3


def numbers(figures):
    return {key: value for key, value in figures.items() if type(value) in (int, float)}


class KilledError(BaseException):
    pass


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_whatever_happens_to_a_folder_its_report_is_that_of_a_fresh_decode(
    night, put, summary, monkeypatch, seed
):
    rng, held = random.Random(seed), {FOLDER / f"capture-{n}.h5": n for n in range(3)}
    is_bare = seed % 2
    for path, number in held.items():
        put(path, number, **({"reference": None} if is_bare else {}))
    night(*["--tx", "right.h5"] * is_bare)

    def new_name():
        path = FOLDER / rng.choice(["", "captures"]) / f"{rng.randrange(12)}.h5"
        path.parent.mkdir(exist_ok=True)
        return path

    def add():
        held[path := new_name()] = number = rng.randrange(8)
        put(path, number, **({"reference": None} if is_bare else {}))

    def copy(move=shutil.copy):
        if (source := rng.choice(sorted(held))) != (target := new_name()):
            move(source, target)
            held[target] = held[source] if source.exists() else held.pop(source)

    def remove():
        if len(held) > 1:
            (path := rng.choice(sorted(held))).unlink()
            del held[path]

    def kill():
        left, work = iter(range(rng.randrange(3))), queue._work

        def doomed(*arguments):
            if next(left, None) is None:
                raise KilledError
            return work(*arguments)

        with monkeypatch.context() as patch, contextlib.suppress(KilledError):
            patch.setattr(queue, "_work", doomed)
            night(*rng.choice([(), ("--tx", "wrong.h5")]))
        with (FOLDER / rng.choice(["results.jsonl", "captures.jsonl"])).open("ab") as journal:
            journal.write(b'{"made_with": {"labdsp_ver')

    def copy_folder():
        shutil.copytree(FOLDER, "copy", copy_function=shutil.copy)
        shutil.rmtree(FOLDER)
        Path("copy").rename(FOLDER)

    steps = [add, add, copy, lambda: copy(os.replace), remove, kill, copy_folder, night]
    steps += [lambda: night("--tx", "wrong.h5"), lambda: night("--skew-ps", "1,2")]
    steps += [lambda: night("--tx", "right.h5"), lambda: (night("--length-km", 100), night())]
    for turn in range(5):
        for _ in range(6):
            rng.choice(steps)()
        for number in set(held.values()):
            put(f"fresh-{turn}/{number}.h5", number)
        ours, fresh = summary(FOLDER), summary(f"fresh-{turn}")
        assert (ours["captures"], ours["failed"]) == (len(set(held.values())), 0)
        assert ours["pooled_over"] == []
        assert ours["pdl_db"]["mean"] == pytest.approx(fresh["pdl_db"]["mean"], rel=1e-12)
        for name, figures in fresh["schemes"].items():
            assert numbers(ours["schemes"][name]) == pytest.approx(numbers(figures), 1e-9, 1e-9)
