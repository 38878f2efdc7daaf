"""The command and its framework, on a study that takes no time."""

import csv
import math
import sys
import types

import numpy as np
import pytest

from labdsp.analysis.monte_carlo import Curve, Estimate
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.q_factor import ErrorCount
from labdsp.studies import STUDIES
from labdsp.studies.rows import Row


def tiny(plan):
    noise = plan.begin("drawing").standard_normal(plan.size(quick=100, full=10_000))
    yield Row("Mean", Estimate.of_mean(noise), "V", published=0.0).near(0.0, 0.1)
    yield Row("Biased", Estimate(1.15, 0.02), note="The paper is wrong.").near(1.0, 0.1)
    yield Row("Lost", math.nan, published="plot only")
    curve = Curve((1.0, 2.0), (ErrorCount(1000, 50, 50), ErrorCount(1000, 0, 0)))
    series = [Series.of_curve("$a", curve), Series.of_samples("b", noise)]
    yield Panel("Title", "x", "y", series, name="curve", log_y=True, levels={"limit": 0.1})
    yield Panel(
        "Title",
        "x",
        "y",
        [Series("z", [0, 1, 2], [5, 6])],
        name="map",
        colours=np.arange(6.0).reshape(2, 3),
    )


@pytest.fixture
def studies(monkeypatch):
    monkeypatch.setitem(sys.modules, "tiny_study", types.SimpleNamespace(run=tiny))
    for name in STUDIES:
        monkeypatch.setitem(STUDIES, name, "tiny_study")


@pytest.mark.parametrize(
    ("row", "ok", "tolerance"),
    [
        (Row("", 1.09).near(1, 0.1), True, 0.1),
        (Row("", 0.89).near(1, 0.1), False, 0.1),
        (Row("", 6).exactly(6), True, 0),
        (Row("", False).exactly(True), False, 0),
        (Row("", 0.7).within(low=0.8), False, "at least 0.8"),
        (Row("", 0.7).within(high=0.8), True, "at most 0.8"),
        (Row("", 0.9).within(0.3, 0.8), False, "0.3 to 0.8"),
        (Row("", Estimate(math.nan, math.inf)).within(low=0).widened(), False, "at least 0"),
        (Row("", None).within(low=0), False, "at least 0"),
        (Row("", Estimate(0.7, 0.1)).within(low=0.8).widened(), True, "at least 0.5"),
        (Row("", 0.7).within(low=0.8).widened(), False, "at least 0.8"),
        (Row("", 3.0, expected=1.0), None, None),
    ],
)
def test_verdicts(row, ok, tolerance):
    assert (row.ok, row.tolerance) == (ok, tolerance)


def test_a_row_out_of_tolerance_fails_the_command_and_is_named(cli, studies):
    run = cli("reproduce", "pt-ofdm")
    assert run.status == 1
    assert "FAILED" in run.out
    assert "[1] The paper is wrong." in run.out
    assert "(simulated)" in run.out
    assert "pt-ofdm: drawing" in run.err
    assert "out of tolerance: Biased" in run.err


def test_a_known_miss_shows_as_one_and_does_not_fail_the_command(cli, studies, monkeypatch):
    rows = [Row(f"Spread {x}", x, is_known_miss=True).within(high=0.5) for x in (0.7, 0.2)]
    monkeypatch.setattr(sys.modules["tiny_study"], "run", lambda plan: iter(rows))
    run = cli("reproduce", "pt-ofdm")
    assert (run.status, run.out.count("KNOWN MISS")) == (0, 1)
    (printed,) = cli("reproduce", "pt-ofdm", "--json").lines
    assert [(row["ok"], row["known_miss"]) for row in printed] == [(False, True), (True, False)]


def test_a_quick_run_of_all_studies_is_one_list_with_wider_tolerances(cli, studies):
    run = cli("reproduce", "--quick", "--json")
    (rows,) = run.lines
    assert run.status == 0
    assert [row["study"] for row in rows[::3]] == list(STUDIES)
    assert [row["ok"] for row in rows[:3]] == [True, True, None]
    assert rows[1]["tolerance"] == pytest.approx(0.1 + 3 * 0.02)
    assert rows[2]["measured"] is None


def test_the_seed_alone_decides_the_figures(cli, studies):
    means = [
        cli("reproduce", "pt-ofdm", "--json", "--seed", seed).lines[0][0]["measured"]
        for seed in (1, 2, 1)
    ]
    assert means[0] == means[2] != means[1]


def test_figures_are_saved_with_their_points(cli, studies, tmp_path):
    cli("reproduce", "dd-ofdm", "--quick", "-o", "out")
    plots = {f"dd-ofdm-{name}.{end}" for name in ("curve", "map") for end in ("pdf", "png", "csv")}
    assert {path.name for path in (tmp_path / "out").iterdir()} == plots | {"dd-ofdm.csv"}
    with (tmp_path / "out/dd-ofdm-map.csv").open(encoding="utf-8") as file:
        last = list(csv.DictReader(file))[-1]
    assert last == {"x": "2", "y": "6", "z": "5.0", "simulated": "True"}


def test_an_unknown_study_gets_a_suggestion(cli):
    run = cli("reproduce", "pt-odfm")
    assert run.status == 2
    assert "did you mean 'pt-ofdm'?" in run.err
