"""Only captures that are alike are pooled, within a folder and across several."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import labdsp
from labdsp.analysis import estimates


def sizes(figures, name):
    return {point["point"][name]: point["decoded"] for point in figures["points"]}


def test_another_waveform_is_another_point_and_another_payload_is_not(cli, put, short, summary):
    for seed, sent in enumerate(short):
        put(f"a/{seed}.h5", seed, sent, {"osnr_db": 16})
    assert summary("a")["pooled_over"] == []
    dense = labdsp.transmit({**short[0].reference.settings, "qam": 16})
    put("a/dense.h5", 5, dense, {"osnr_db": 16})
    figures = summary("a")
    assert figures["pooled_over"] == ["transmitter.qam"]
    assert sizes(figures, "transmitter.qam") == {4: 2, 16: 1}


def test_other_conditions_are_another_point(cli, put, summary):
    for seed, laps in enumerate((1, 5, 5)):
        conditions = {"circulations": laps, "samples": 16_000 + seed}
        put(f"a/{seed}.h5", seed, metadata={"conditions": conditions})
        put(f"b/{seed}.h5", seed, link={"pdl_db": laps})
    assert sizes(summary("a"), "circulations") == {1: 1, 5: 2}
    assert sizes(summary("b"), "simulation.pdl_db") == {1: 1, 5: 2}


def test_an_interrupted_change_of_options_gives_two_points(cli, put, summary):
    for seed in range(3):
        put(f"a/{seed}.h5", seed)
    cli("process", "a", "--jobs", 1)
    cli("process", "a", "--jobs", 1, "--length-km", 100)
    journal = Path("a/results.jsonl")
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:4]))
    assert sizes(summary("a"), "options") == {"--length-km 100.0": 1, "none": 2}


def test_folders_are_merged_where_alike_and_compared_where_not(cli, put, summary):
    for seed in range(4):
        put(f"night1/{seed}.h5", seed)
        put(f"night2/{seed}.h5", 10 + seed)
        put(f"<night3>/{seed}.h5", 20 + seed, link={"osnr_db": 6})
    shutil.copy("night1/0.h5", "night2/again.h5")
    merged = summary("night1", "night2", "night1", "-o", "out")
    assert (merged["captures"], merged["pooled_over"], merged["shared"]) == (8, [], 1)
    assert {(*e["folders"], *e["baseline_folders"]) for e in merged["comparison"]} == {
        ("night2", "night1")
    }
    assert merged["folders"] == {"night1": 4, "night2": 4}

    compared = summary("night1", "<night3>")
    (entry,) = [
        e for e in compared["comparison"] if (e["scheme"], e["figure"]) == ("silver", "snr_db")
    ]
    snr_db = [labdsp.read_results(each)["schemes.silver.snr_db"] for each in ("<night3>", "night1")]
    interval = stats.ttest_ind(*snr_db, equal_var=False).confidence_interval()
    assert (entry["difference_low"], entry["difference_high"]) == pytest.approx(interval)
    assert entry["difference"] == pytest.approx(-2, abs=0.4)
    page = Path("comparison/report.html").read_text("utf-8")
    assert "&lt;night3&gt;: simulation.osnr_db = 6" in page
    assert "<night3>" not in page
    assert "B - A" in cli("report", "night1", "<night3>").out


def test_a_difference_of_single_values_has_no_interval():
    value, low, high = estimates.difference(np.array([3.0]), np.array([1.0, 2.0]))
    assert value == 1.5
    assert np.isnan([low, high]).all()
