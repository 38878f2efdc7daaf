"""From a sweep to the numbers that a paper quotes, and every figure of merit."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import labdsp
from labdsp.analysis.gmi import gmi
from labdsp.coding.constellation import Constellation
from labdsp.errors import SettingsError
from labdsp.report import reading_tables, tables
from labdsp.report.merits import MERITS
from labdsp.report.page import write_report
from labdsp.results.job import Job, bare_row, run_job
from labdsp.results.manifest import write_manifest
from tests.report.test_page import Page
from tests.synthetic_curves import LIMIT_DB, gn_q_db
from tests.synthetic_results import loop_rows, make_rows, with_merits

IDEAL_DB = 10 * np.log10(12.5 / 9.5625)
"""The default frame's Q, less its OSNR."""


def qpsk_ngmi(snr_db):
    mean = 2 * 10 ** (snr_db / 10)

    def loss(llr):
        return stats.norm.pdf(llr, mean, (2 * mean) ** 0.5) * np.logaddexp2(0, -llr / np.log(2))

    return 1 - integrate.quad(loss, -40, 80)[0]


def sweep(name, values, q_of, rng, captures=3, **facts):
    """`q_of` gives each scheme's true Q at a value."""
    rows = []
    for value in values:
        q_db = {scheme: np.full(captures, q) for scheme, q in q_of(value).items()}
        point = {**facts.get("conditions", {}), name: value}
        options = {"soft": False, **facts, "point": point, "conditions": point}
        rows += make_rows(q_db, rng, first=len(rows), **options)
    return rows


def test_required_osnr_penalty_and_gain_at_both_limits(tmp_path, rng, undrawn):
    penalties = {"uncoded": 1.5, "silver": 0.4}
    rows = sweep(
        "osnr_db", range(5, 12), lambda x: {k: x + IDEAL_DB - p for k, p in penalties.items()}, rng
    )
    for row in rows:
        for name, figures in row["schemes"].items():
            snr_db = row["point"]["osnr_db"] + IDEAL_DB - penalties[name]
            figures["ngmi"] = qpsk_ngmi(snr_db) + rng.normal(0, 1e-4)
    summary = write_report(tmp_path, rows, limits={"ngmi": 0.96})
    ideal = {"ber": LIMIT_DB, "ngmi": optimize.brentq(lambda x: qpsk_ngmi(x) - 0.96, 0, 10)}
    assert len(summary["crossings"]) == 4
    for each in summary["crossings"]:
        penalty_db = penalties[each["scheme"]]
        assert each["value"] == pytest.approx(
            ideal[each["figure"]] - IDEAL_DB + penalty_db, abs=0.06
        )
        assert each["value"] - each["penalty_db"] == pytest.approx(
            ideal[each["figure"]] - IDEAL_DB, abs=0.005
        )
        assert each["value_low"] < each["value"] < each["value_high"] < each["value_low"] + 0.2
    gains = [(each["scheme"], each["baseline"], each["gain_db"]) for each in summary["gains"]]
    assert gains == [("silver", "uncoded", pytest.approx(1.1, abs=0.08))] * 2
    assert "Required OSNR" in Page(tmp_path).text


def test_reach_is_in_kilometres_where_the_loop_is_known(tmp_path, rng, undrawn):
    rows = sweep("circulations", (2, 4, 8, 16), lambda n: {"a": 17 - 10 * np.log10(n)}, rng)
    (plain,) = write_report(tmp_path, rows)["crossings"]
    assert plain["value"] == pytest.approx(10 ** ((17 - LIMIT_DB) / 10), rel=0.02)
    assert "distance_km" not in plain
    procedure = {"simulation": {"base": "loop-1000km", "loop": {"span_km": 80}}}
    write_manifest(tmp_path, "loop", True, {"procedure": procedure})
    assert write_report(tmp_path, rows)["crossings"][0]["distance_km"] == pytest.approx(
        160 * plain["value"]
    )
    (tmp_path / "figures.toml").write_text("circulation_km = 50")
    summary = write_report(tmp_path, rows)
    assert "Reach (km)" in reading_tables.crossings(summary).rows[0]
    axes = undrawn["sweep"].axes[0]
    assert (axes.get_xlabel(), *axes.lines[0].get_xdata()) == ("Distance (km)", 100, 200, 400, 800)


def test_a_sensitivity_and_a_limit_that_is_passed_unseen(tmp_path, rng, undrawn):
    def q_of(dbm):
        return {"a": dbm + 30, "b": 7 if dbm < -21 else 20, "c": 5}

    summary = write_report(tmp_path, sweep("received_power_dbm", (-24, -22, -20), q_of, rng))
    (found,) = summary["crossings"]
    assert (found["scheme"], found["value"]) == ("a", pytest.approx(LIMIT_DB - 30, abs=0.08))
    assert "penalty_db" not in found
    assert "Sensitivity (dBm)" in reading_tables.crossings(summary).rows[0]
    assert "for b between received_power_dbm = -22 and -20" in summary["caveats"][-1]


def test_the_best_launch_power_is_drawn_with_its_curve(tmp_path, rng, undrawn):
    def q_of(dbm):
        return {"a": gn_q_db(dbm + 2.6), "b": gn_q_db(dbm - 6)}

    (best,) = write_report(tmp_path, sweep("launch_power_dbm", range(-8, 3), q_of, rng))["optima"]
    assert (best["scheme"], best["x"]) == ("a", "launch_power_dbm")
    assert (best["value"], best["q_db"]) == pytest.approx((-2.6, gn_q_db(0)), abs=0.15)
    assert best["fit"]["q_db"] == pytest.approx(gn_q_db(np.array(best["fit"]["x"]) + 2.6), abs=0.15)
    assert best["fit"]["q_db"] in [
        list(line.get_ydata()) for line in undrawn["sweep"].axes[1].lines
    ]


def test_failures_count_in_the_outage_of_their_own_point_and_scheme(tmp_path, rng, undrawn):
    rows = make_rows({"a": [7] + [10] * 7}, rng, point={"waveform": "a"})
    rows += [bare_row(f"{n}.h5", "lock was lost") | {"point": {"waveform": "a"}} for n in range(6)]
    figures = write_report(tmp_path, rows)["schemes"]["a"]
    assert (figures["outage"], figures["outage_with_failures"]) == (0.125, 0.5)
    assert "50 %" in Page(tmp_path).text
    rows += make_rows({"b": [10] * 4}, rng, first=8, point={"waveform": "b"})
    summary = write_report(tmp_path, [*rows, bare_row("unread.h5", "damaged")])
    assert [f["outage_with_failures"] for f in summary["schemes"].values()] == [8 / 15, 1 / 5]
    assert summary["points"][1]["schemes"]["b"]["outage_with_failures"] == 0


def test_every_figure_of_merit_has_its_statistics_and_figures(tmp_path, rng, undrawn):
    rows = with_merits(loop_rows(120, rng))
    values = {k: np.array([row["schemes"]["uncoded"][k] for row in rows]) for k in list(MERITS)[:4]}
    limits = {key: float(np.percentile(each, 25)) for key, each in values.items()}
    summary = write_report(tmp_path, rows, limits=limits)
    figures = summary["schemes"]["uncoded"]
    for key, each in values.items():
        found = [figures[f"{key}_{name}"] for name in ("mean", "std", "p1", "p50", "outage")]
        outage = 0.75 if key == "evm_percent" else 0.25
        assert found == pytest.approx(
            [each.mean(), each.std(ddof=1), *np.percentile(each, [1, 50]), outage]
        )
        tail = undrawn[f"{MERITS[key].slug}-distribution"].axes[1].lines[0]
        assert tail.get_xdata()[0] == (each.max() if key == "evm_percent" else each.min())
    assert tables.of_merit(MERITS["gmi"], summary).title == "GMI (bit/codeword)"
    assert write_report(tmp_path, rows)["schemes"]["uncoded"]["ngmi_outage"] is None


def test_a_single_carrier_has_both_polarizations_together(tmp_path, undrawn):
    sent = labdsp.transmit({"period_symbols": 4096, "order": 16}, system="sc-coherent")
    link = {"osnr_db": 15, "pdl_db": 3, "pdl_axes": "aligned", "scope": {"samples": 60_000}}
    labdsp.write_capture(tmp_path / "a.h5", capture := labdsp.simulate(sent, link, rng=0))
    row, result = run_job(Job(tmp_path / "a.h5")) | {"osnr_db": 15}, labdsp.process(capture)
    summary = write_report(tmp_path, [row])
    x, y, both = (summary["schemes"][name] for name in ("x", "y", "x+y"))
    llr, bits = (np.concatenate([each("x"), each("y")]) for each in (result.llr, result.sent_bits))
    assert both["ber"] == pytest.approx(row["total_ber"])
    assert both["ngmi_mean"] == pytest.approx(
        1 - np.logaddexp(0, (1 - 2.0 * bits) * llr).mean() / np.log(2), abs=1e-3
    )
    assert both["gmi_mean"] == pytest.approx(x["gmi_mean"] + y["gmi_mean"])
    assert both["snr_db_mean"] == pytest.approx(-20 * np.log10(both["evm_percent_mean"] / 100))
    snr_db = 15 + 10 * np.log10(12.5e9 / sent.reference.settings["symbol_rate_hz"])
    assert both["theory_ngmi"] == pytest.approx(gmi(Constellation.qam(16), snr_db) / 4, abs=1e-3)
    assert summary["gmi_unit"] == "bit/symbol"
    rate_hz = sent.reference.settings["symbol_rate_hz"]
    assert both["net_rate_bps_mean"] == pytest.approx(both["gmi_mean"] * rate_hz)


def test_a_blind_receiver_has_an_snr_but_no_q(tmp_path, rng, undrawn):
    rows = sweep("step", (1, 2), lambda n: {"x": 9, "y": 9}, rng, system="sc-coherent")
    for row in rows:
        for figures in row["schemes"].values():
            figures |= {"bits": 0, "errors": None, "snr_db": 10.0 + row["point"]["step"]}
    write_report(tmp_path, rows)
    assert list(undrawn) == ["sweep-snr"]
    assert undrawn["sweep-snr"].axes[0].lines[0].get_ydata().tolist() == [11, 12]


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"ngmi": 85}, "between 0 and 1"),
        ({"snr": 9}, "did you mean 'snr_db'"),
        ({"gmi": np.nan}, "above 0"),
    ],
)
def test_an_impossible_limit_is_refused(tmp_path, limits, cause):
    with pytest.raises(SettingsError, match=cause):
        labdsp.write_report(tmp_path, limits=limits)


def test_what_a_receiver_says_of_its_method_is_a_caveat(tmp_path, rng, undrawn):
    rows = sweep("step", (1, 2), lambda n: {"x": 9}, rng)
    rows[0]["notes"] = ["data-aided: it learnt from the <sent> symbols"]
    summary = write_report(tmp_path, rows)
    assert summary["receiver_notes"] == {rows[0]["notes"][0]: 1}
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"for 1 of {len(rows)} results: data-aided: it learnt from the &lt;sent&gt;" in page
