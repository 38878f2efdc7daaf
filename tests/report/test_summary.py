import json
from dataclasses import replace

import numpy as np
import pytest

import labdsp
from labdsp.report import tables
from labdsp.report.sample import Campaign
from labdsp.report.summary import summarise
from labdsp.results.job import Job, bare_row, run_job
from tests.synthetic_results import ber_of, loop_pdl_db, loop_rows, make_rows


@pytest.fixture
def summary_of(tmp_path):
    def make(rows, fec_limit_ber=3.8e-3):
        summary = summarise(Campaign.of_rows(rows), tmp_path, fec_limit_ber)
        return json.loads(json.dumps(summary, allow_nan=False))

    return make


def test_figures_match_a_known_link(summary_of, rng):
    uncoded = rng.normal(11.3, 0.6, 1000)
    truth = {"uncoded": uncoded, "silver": uncoded + 0.5, "steady": np.full(1000, 12.2)}
    rows = make_rows(truth, rng, pdl_db=loop_pdl_db(1000, rng))
    summary = summary_of(rows, fec_limit_ber=float(ber_of(10.5)))
    plain, silver, steady = summary["schemes"].values()

    assert (summary["captures"], summary["failed"], summary["caveats"]) == (1000, 0, [])
    assert plain["q_db_mean"] == pytest.approx(uncoded.mean(), abs=0.02)
    assert plain["link_std_db"] == pytest.approx(uncoded.std(), abs=0.02)
    assert plain["soft_link_std_db"] == pytest.approx(uncoded.std(), abs=0.02)
    assert plain["q_db_p5"] == pytest.approx(np.percentile(uncoded, 5), abs=0.05)
    for key in ("outage", "soft_outage"):
        assert plain[key] == pytest.approx(np.mean(uncoded < 10.5), abs=0.01)
    assert "gain_db" not in plain
    assert silver["gain_db"] == pytest.approx(0.5, abs=0.04)
    unpaired_width = 2 * 1.96 * np.sqrt(2 / 1000) * 0.6
    assert silver["gain_db_high"] - silver["gain_db_low"] < 0.4 * unpaired_width
    clean = sum(row["schemes"]["steady"]["q_db"] is None for row in rows)
    assert steady["error_free_captures"] == clean > 0
    assert steady["q_db_std"] == pytest.approx(steady["counting_std_db"], rel=0.1)
    assert steady["soft_link_std_db"] < 0.4 * steady["q_soft_db_std"]
    pdl = summary["pdl_db"]
    assert (pdl["mean"], pdl["std"]) == pytest.approx((4.22, 1.65), abs=0.15)
    assert pdl["maxwellian"]["tail_captures"] < pdl["maxwellian"]["tail_captures_expected"]


def test_error_free_captures_give_marked_limits(summary_of, rng):
    summary = summary_of(loop_rows(12, rng, offset_db=9))
    silver = summary["schemes"]["silver"]
    assert (silver["error_free_captures"], silver["unresolved"], silver["outage"]) == (12, True, 0)
    assert ber_of(silver["q_db_mean"]) * silver["bits"] / 12 == pytest.approx(3.689, rel=1e-3)
    assert silver["q_db_std"] == pytest.approx(0)
    assert silver["link_std_db"] is None
    assert "lower limit" in summary["caveats"][0]
    assert {"> 12.23", "~ 0.00"} <= set(tables.overview(summary).rows[1])
    assert tables.percentiles(summary).rows[0][1] == "> 12.23"


def test_a_drift_is_measured_and_makes_the_intervals_doubtful(summary_of, rng):
    hours = np.arange(360) / 360
    summary = summary_of(make_rows({"a": 10 - 0.5 * hours}, rng, soft=False)[::-1])
    assert summary["drift"]["a.q_db"]["db_per_hour"] == pytest.approx(-0.5, abs=0.04)
    assert "correlated in a.q_db" in summary["caveats"][0]


def test_a_sweep_is_told_point_by_point_and_is_no_drift(summary_of, rng):
    rows = [bare_row("lost.h5", "no signal") | {"point": {"osnr_db": 9, "fibre": "a"}}]
    for osnr_db in (10, 8, 9):
        point = {"osnr_db": osnr_db, "fibre": "a"}
        rows += make_rows({"uncoded": np.full(20, osnr_db)}, rng, first=len(rows), point=point)
    summary = summary_of(rows)
    assert summary["pooled_over"] == ["osnr_db"]
    assert [point["failed"] for point in summary["points"]] == [0, 1, 0]
    for osnr_db, point in zip((8, 9, 10), summary["points"], strict=True):
        figures = point["schemes"]["uncoded"]
        assert point["point"] == {"osnr_db": osnr_db}
        assert figures["q_db_mean"] == pytest.approx(osnr_db, abs=0.05)
        assert figures["theory_q_db"] == pytest.approx(osnr_db + 1.16, abs=0.005)
        assert "assumed" in figures["theory_frame"]
    drift = summary["drift"]["uncoded.q_db"]
    assert abs(drift["db_per_hour"]) < 1.5  # a line through all points would fall by 6 dB an hour
    assert "theory_q_db" not in summary["schemes"]["uncoded"]


@pytest.mark.parametrize(
    "other", [{"sidebands": "combined"}, {"system": "other"}, {"simulated": False}]
)
def test_unlike_results_are_kept_apart(summary_of, rng, other):
    summary = summary_of(loop_rows(3, rng) + loop_rows(2, rng, **other))
    assert summary["pooled_over"] == list(other)
    assert [point["decoded"] for point in summary["points"]] == [3, 2]
    assert "keep them apart" in summary["caveats"][0]


@pytest.mark.parametrize(
    ("settings", "sidebands", "osnr_db"),
    [
        ({}, "combined", 4),
        ({"sample_rate_hz": 8e9, "qam": 16, "non_uniform": 2.4, "iq": True}, "separate", 12),
    ],
)
def test_theory_follows_the_frame_and_lies_just_above_the_receiver(
    summary_of, tmp_path, rng, settings, sidebands, osnr_db
):
    link = {"osnr_db": osnr_db, "pdl_db": 0, "linewidth_hz": 0, "scope": {"samples": 600_000}}
    capture = labdsp.simulate(labdsp.transmit(settings), link, rng=rng)
    job = Job(tmp_path / "capture.h5")
    labdsp.write_capture(job.path, replace(capture, metadata={"osnr_db": osnr_db}))
    row = run_job(replace(job, options=job.options.model_copy(update={"sidebands": sidebands})))
    for figures in summary_of([row])["schemes"].values():
        assert "assumed" not in figures["theory_frame"]
        assert -0.3 < figures["theory_q_db"] - figures["q_db_mean"] < 0.8


def test_another_system_gets_its_fec_figures_and_no_theory(summary_of, rng):
    rows = []
    for frames, wrong, ber in ((10, 2, 4e-3), (30, 0, 0.0)):
        extra = {"frames": frames, "frame_errors": wrong, "post_fec_ber": ber, "ngmi": 0.9}
        facts = {"system": "other", "sidebands": None, "osnr_db": 12}
        rows += make_rows({"silver": [6.0]}, rng, soft=False, extra=extra, **facts)
    summary = summary_of(rows)
    figures = summary["schemes"]["silver"]
    assert (figures["frames"], figures["frame_errors"]) == (40, 2)
    assert (figures["post_fec_ber"], figures["ngmi_mean"]) == pytest.approx((1e-3, 0.9))
    assert not {"theory_q_db", "gain_db"} & set(figures)
    assert summary["pdl_db"]["mean"] is figures["q_soft_db_mean"] is None
    assert tables.after_fec(summary).rows
    assert tables.soft(summary).header == ["scheme", "NGMI"]


def test_odd_metadata_does_no_harm(summary_of, rng):
    rows = loop_rows(4, rng)
    rows[0] |= {"point": "first", "time": "Tuesday", "osnr_db": "high", "note": ["a"]}
    rows[1] |= {"point": {"taps": [1, 2], "x": float("nan")}, "time": "2026-01-01 10:00"}
    rows[2] |= {"point": None, "time": None, "warnings": ["3.5 % clipped"]}
    rows[3] |= {"warnings": ["12 % clipped", "other"]}
    summary = summary_of(rows)
    assert sorted(point["decoded"] for point in summary["points"]) == [1, 1, 2]
    assert [warning["captures"] for warning in summary["warnings"]] == [2, 1]
