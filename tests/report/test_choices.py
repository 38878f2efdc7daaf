"""What a report says of the campaign, what it refuses to say, and what a folder may choose."""

import json
from dataclasses import replace

import numpy as np
import pytest

import labdsp
from labdsp.errors import SettingsError
from labdsp.report import tables
from labdsp.report.exclusions import read_list, select
from labdsp.report.page import write_report
from labdsp.report.statistics import is_scrambled
from labdsp.results.manifest import write_manifest
from tests.report.test_page import MARKUP, Page
from tests.synthetic_results import loop_pdl_db, loop_rows, make_rows


@pytest.fixture
def sweep(rng):
    rows = []
    for pdl_db in (0, 6):
        for osnr_db in (8, 9, 10):
            q_db = {name: [osnr_db - pdl_db / n] for n, name in enumerate("abcd", 2)}
            point = {"tx_pdl_db": pdl_db, "osnr_db": osnr_db}
            rows += make_rows(q_db, rng, first=len(rows), soft=False, point=point, system="other")
    return rows


def test_it_states_what_was_measured_and_names_the_worst(tmp_path, rng, undrawn, capture):
    q_db = np.full(26, 9.0)
    q_db[17] = 7
    conditions = {"launch_power_dbm": -3.0, "circulations": 5, "osnr_db": 12.0}
    rows = make_rows({"a": q_db}, rng, conditions=conditions, transmitter={"qam": 16})
    write_manifest(tmp_path, "night", True, {"procedure": {}, "planned_captures": 36})
    metadata = {"instruments": {"scope": {"identity": MARKUP}}}
    labdsp.write_capture(tmp_path / rows[0]["file"], replace(capture, metadata=metadata))
    summary = write_report(tmp_path, rows)
    text = Page(tmp_path).text
    stated = ["26 of 36 planned", "Launch power-3 dBm", "Circulations5", "as set12 dB", "50 GS/s"]
    assert [each for each in [*stated, "qam = 16", f"scope: {MARKUP}"] if each not in text] == []
    worst = summary["worst"][0]
    assert (worst["file"], worst["q_db"]) == (rows[17]["file"], pytest.approx(7, abs=0.1))
    assert rows[17]["file"] in text


def test_a_list_leaves_captures_out_and_the_report_says_why(tmp_path, rng, undrawn):
    rows = make_rows({"a": [9, 9, 3, 9, 2]}, rng)
    listed = f"# remark\r\ncaptures\\000002.h5\t{MARKUP}\r\n000004.h5\r\n000009.h5, typo\r\n"
    (tmp_path / "exclude.txt").write_text(listed, encoding="utf-16")
    summary = write_report(tmp_path, rows)
    assert summary["schemes"]["a"]["q_db_mean"] == pytest.approx(9, abs=0.1)
    assert [each["reason"] for each in summary["excluded"]] == [MARKUP, "no reason given"]
    text = Page(tmp_path).text
    assert all(each in text for each in ("leaves out 2 of 5", MARKUP, "names 000009.h5"))
    assert write_report(tmp_path, rows[4:])["captures"] == 0
    assert "leaves out 1 of 1" in Page(tmp_path).text


@pytest.mark.parametrize(
    "line", ["a 1.h5 bumped", '"a 1.h5";"bumped";', "a 1.h5: bumped", "a 1.h5 # bumped"]
)
def test_ways_to_write_a_line_of_the_list(tmp_path, line):
    (tmp_path / "list").write_text(line)
    assert read_list(tmp_path / "list") == {"a 1.h5": "bumped"}


def test_each_folder_of_a_comparison_has_its_own_list(tmp_path):
    (tmp_path / "exclude.txt").write_text("a.h5 dark")
    rows = [{"file": f"{each}/a.h5", "folder": str(each)} for each in (tmp_path, tmp_path / "b")]
    assert select(tmp_path, rows).kept == rows[1:]


def test_seconds_give_no_drift_and_a_fixed_pdl_no_maxwellian(tmp_path, rng, undrawn):
    rows = []
    for pdl_db in (0.05, 3, 6):
        measured = abs(rng.normal(pdl_db, 0.03, 12))
        rows += make_rows({"a": [9] * 12}, rng, pdl_db=measured, point={"step": pdl_db})
    for n, row in enumerate(rows):
        row["time"] = f"2026-01-01T00:00:{n / 18:06.3f}"
    summary = write_report(tmp_path, rows)
    assert {each["db_per_hour"] for each in summary["drift"].values()} == {None}
    assert {each["pdl_db"]["maxwellian"] for each in (summary, *summary["points"])} == {None}
    assert "an hour" not in Page(tmp_path).text
    assert not any(name.startswith("pdl-distribution") for name in undrawn)


def test_few_captures_give_possible_values_in_plain_words(tmp_path, rng, undrawn):
    two = make_rows({"a": [9, 9]}, rng, pdl_db=[1.0, 5.0])
    assert write_report(tmp_path, two)["pdl_db"]["mean_low"] == 0
    summary = write_report(tmp_path, loop_rows(24, rng))
    text = Page(tmp_path).text
    assert [each for each in ("?", "link's own", " of 0.", "nan") if each in text] == []
    assert "[at most " in text
    assert "1 %" not in tables.percentiles(summary).header
    assert "at most" not in json.dumps(tables.percentiles(summary).without_intervals())


def test_a_scrambled_pdl_is_hardly_ever_taken_for_a_fixed_one(rng):
    assert sum(map(is_scrambled, loop_pdl_db(6000, rng).reshape(-1, 20))) >= 297


def test_eight_curves_become_panels(tmp_path, sweep, undrawn):
    write_report(tmp_path, sweep)
    grid = undrawn["sweep"].axes
    assert [axes.get_title() for axes in grid] == ["PDL 0 dB", "PDL 6 dB", "", ""]
    lines = {line.get_label(): line for line in grid[3].lines}
    assert lines["a"].get_ydata() == pytest.approx([5, 6, 7], abs=0.1)
    assert len({lines[name].get_marker() for name in "abcd"}) == 4


def test_a_settings_file_picks_what_a_figure_shows(tmp_path, sweep, undrawn):
    (tmp_path / "figures.toml").write_text(
        """
        labels = {a = "Plain"}
        [sweep]
        schemes = ["a", "c", "e"]
        points = {osnr_db = 9}
        x = "tx_pdl_db"
        y = "q"
        x_label = "Loss"
        y_range = [5, 10]
        size_inches = [3, 2]
        """
    )
    summary = write_report(tmp_path, sweep)
    (axes,) = undrawn["sweep"].axes
    assert axes.lines[0].get_xydata() == pytest.approx(np.array([[0, 9], [6, 6]]), abs=0.1)
    assert [text.get_text() for text in axes.figure.legends[0].texts][:2] == ["Plain", "c"]
    assert (axes.get_xlabel(), axes.get_ylim()) == ("Loss", (5, 10))
    assert axes.figure.get_size_inches().tolist() == [3, 2]
    assert "lack: scheme e." in summary["caveats"][-1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[swep]", "did you mean 'sweep'"),
        ("[drift]\nscheme = ['a']", "did you mean 'schemes'"),
        ("size_inches = [89, 60]", "size_inches"),
        ("[sweep]\ny = 'ber'\ny_range = [0, 1]", "above zero"),
    ],
)
def test_a_wrong_settings_file_is_refused(tmp_path, sweep, undrawn, text, cause):
    (tmp_path / "figures.toml").write_text(text)
    with pytest.raises(SettingsError, match=cause):
        write_report(tmp_path, sweep)
