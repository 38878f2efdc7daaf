"""Several folders, and several receivers on the same captures."""

import shutil

import numpy as np
import pytest
from scipy import stats

import labdsp
from labdsp.report import comparison, page, tables
from labdsp.results.inventory import Identity
from labdsp.results.job import Job
from labdsp.results.manifest import write_manifest
from labdsp.results.stamp import stamp
from labdsp.results.store import ResultStore
from labdsp.systems.interface import ReceiverOptions
from tests.report.test_page import Page
from tests.synthetic_results import make_rows, store_rows


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(page, "_save_figures", lambda *_: [])


def campaign(folder, q_db, rng, planned=None, **facts):
    store_rows(folder, rows := make_rows({"a": q_db}, rng, soft=False, **facts))
    write_manifest(
        folder, "night", True, {"procedure": {}, "planned_captures": planned or len(rows)}
    )
    return rows


def decode_again(folder, rows, options=None):
    store = ResultStore(folder)
    for row in rows:
        path, name = folder / row["file"], row["file"]
        job = Job(path, options=ReceiverOptions(**options or {}))
        store.add(job, row, Identity(name, name, row["time"], stamp=stamp(path)))


def q_entry(summary):
    (entry,) = [each for each in summary["comparison"] if each["figure"] == "q_db"]
    return entry


@pytest.mark.parametrize("facts", [{"receiver": "mine.py:rx"}, {"options": "--length-km 90.0"}, {}])
@pytest.mark.parametrize("is_copied", [True, False])
def test_another_decoding_is_compared_capture_by_capture(tmp_path, rng, facts, is_copied):
    q_db, a, b = rng.normal(8, 0.8, 16), tmp_path / "a", tmp_path / "b"
    first, second = campaign(a, q_db, rng), make_rows({"a": q_db + 0.2}, rng, soft=False, **facts)
    if is_copied:
        store_rows(b, second)
        shutil.copy(a / "campaign.json", b)
    else:
        decode_again(a, second, {"length_km": 90} if "options" in facts else None)
    summary = labdsp.write_report([a, b] if is_copied else a, tmp_path)
    assert (summary["captures"], summary["planned"], summary["schemes"]["a"]["captures"]) == (
        16,
        16,
        16,
    )
    if not (facts or is_copied):  # the same receiver again only replaces its results
        assert summary["comparison"] == []
        return
    entry = q_entry(summary)
    after, before = ([row["schemes"]["a"]["q_db"] for row in rows] for rows in (second, first))
    test = stats.ttest_rel(after, before)
    assert (entry["difference_low"], entry["difference_high"]) == pytest.approx(
        test.confidence_interval(), abs=0.002
    )
    assert (entry["mean"], entry["baseline_mean"]) == pytest.approx(
        np.mean([after, before], 1), abs=0.01
    )
    assert (entry["paired"], entry["captures"]) == (True, 16)
    assert len(summary["points"]) == (2 if is_copied or "receiver" in facts else 1)
    assert "not complete" not in Page(tmp_path).text


def test_each_receiver_has_its_own_failures(tmp_path, rng):
    campaign(tmp_path, [10] * 6, rng)
    rows = make_rows({"a": [10] * 6}, rng, soft=False, receiver="mine.py:rx")
    decode_again(tmp_path, [*rows[:3], *(row | {"ok": False, "error": "lost"} for row in rows[3:])])
    summary = labdsp.write_report(tmp_path)
    outages = {
        p["point"]["receiver"]: p["schemes"]["a"]["outage_with_failures"] for p in summary["points"]
    }
    assert (outages, summary["captures"]) == ({"labdsp": 0, "mine.py:rx": 0.5}, 6)


def test_two_nights_stand_beside_their_mean(tmp_path, rng):
    nights = [tmp_path / "may/night", tmp_path / "june/night"]
    campaign(nights[0], rng.normal(10.8, 0.2, 12), rng)
    campaign(nights[1], rng.normal(8.7, 0.2, 4), rng, first=100, note="Laser warm")
    summary = labdsp.write_report(nights, tmp_path)
    means = [float(row[4]) for row in tables.overview(summary).without_intervals()]
    assert means == pytest.approx([10.3, 10.8, 8.7], abs=0.25)
    assert (q_entry(summary)["difference"], q_entry(summary)["paired"]) == (
        pytest.approx(-2.1, abs=0.3),
        False,
    )
    text = Page(tmp_path).text
    assert "The folders differ" in text
    assert "Laser warmjune/night/captures/000100.h5, june/night/captures/000101.h5" in text
    assert tmp_path.name not in text


def test_alike_nights_are_seldom_said_to_differ(rng):
    def entry():
        p_value = stats.ttest_ind(*(nights := rng.normal(10, 0.3, (2, 5))), equal_var=False).pvalue
        assert comparison._p_value(*nights, is_paired=False) == pytest.approx(p_value)
        sides = {"point": {}, "baseline_point": {}, "folders": ["b"], "baseline_folders": ["a"]}
        figures = {"mean": 0, "baseline_mean": 0, "difference": 0, "p_value": p_value}
        return sides | figures | {"figure": "q_db", "scheme": "a", "baseline_scheme": "a"}

    assert sum(any(comparison.caveats([entry() for _ in range(6)])) for _ in range(60)) <= 7


def test_shared_captures_count_once_and_only_a_short_folder_is_incomplete(tmp_path, rng):
    rows = campaign(a := tmp_path / "a", [9] * 16, rng)
    for name, count in (("b", 16), ("c", 10)):
        store_rows(tmp_path / name, rows[:count])
        shutil.copy(a / "campaign.json", tmp_path / name)
    summary = labdsp.write_report([a, tmp_path / "b"], tmp_path)
    assert (summary["captures"], summary["caveats"]) == (
        16,
        ["16 captures are in both, and count once."],
    )
    (tmp_path / "c/exclude.txt").write_text("000003.h5 bumped")
    summary = labdsp.write_report([a, tmp_path / "c"], tmp_path)
    assert (summary["captures"], len(summary["excluded"])) == (15, 1)
    assert "The campaign in c is not complete: 10 of 16" in Page(tmp_path).text
