"""The live view's server, asked as a page asks it."""

import contextlib
import csv
import http.client
import io
import json
import threading
from dataclasses import replace
from urllib.parse import urlencode

import numpy as np
import pytest
from scipy import stats

import labdsp
from labdsp.errors import LabdspError
from labdsp.report.live import chart, view
from labdsp.report.live.choice import Criteria
from labdsp.report.live.server import Server
from labdsp.results.job import bare_row
from labdsp.results.status import published
from tests.browser import until
from tests.synthetic_results import BITS, make_rows, store_rows, with_merits

MARKUP = "=1+1 <b>é & $x^$"


@pytest.fixture
def serve(monkeypatch):
    """Starts a server on a folder, and gives a function that asks it."""
    monkeypatch.setattr(view.View, "_warm_up", lambda *_: None)
    with contextlib.ExitStack() as stack:

        def start(folder, criteria=None):
            server = stack.enter_context(Server(folder, 0, criteria))
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(server.shutdown)

            def ask(path, host="localhost:1", method="GET", **query):
                texts = {k: v if isinstance(v, str) else json.dumps(v) for k, v in query.items()}
                with contextlib.closing(http.client.HTTPConnection(*server.server_address)) as link:
                    link.request(method, f"{path}?{urlencode(texts)}", headers={"Host": host})
                    reply = link.getresponse()
                    content = reply.read()
                if reply.status != 200:
                    return reply.status
                return json.loads(content) if "json" in reply.headers["Content-Type"] else content

            ask.server = server
            return ask

        yield start


@pytest.fixture
def night(tmp_path, rng):
    """Q is 9 dB less a tenth of the PDL, but for one outlier."""
    pdl_db = rng.uniform(1, 8, 900)
    q_db = 9 - pdl_db / 10
    q_db[123] = 5
    rows = make_rows({"a": q_db, MARKUP: q_db - 1}, rng, pdl_db=pdl_db, soft=False)
    rows[7] |= {"warnings": ["3 % clipped"], "note": "Door open"}
    store_rows(tmp_path, [*rows, bare_row("captures/dark.h5", "no signal")])
    return rows


def charts(ask, **query):
    return {each["name"]: each for each in ask("/overview", **query)["charts"]}


def files(ask, pick=None, **wanted):
    return [row[0] for row in ask("/captures", filter=wanted, pick=pick or {})["rows"]]


def test_it_answers_only_here_and_only_reads(tmp_path, night, serve):
    def state():
        return {path: path.stat().st_mtime_ns for path in [tmp_path, *tmp_path.rglob("*")]}

    before, ask = state(), serve(tmp_path)
    assert ask.server.server_address[0] == "127.0.0.1"
    assert b"plotly.js v" in ask("/plotly.js", host="127.0.0.1")[:100]
    hosts = ["lab.example", "localhost.lab.example:80", "127.0.0.1.lab.example", ""]
    assert {ask("/status", host=host) for host in hosts} == {403}
    assert {ask(path) for path in ("/results.jsonl", "/../page.js", "/static/page.js")} == {404}
    assert ask("/status", method="POST") == 501
    assert {ask("/captures", filter=each) for each in ("{", "[]", {"start": -1})} == {400}
    assert ask("/facts", file=night[0]["file"])["schemes"][1][0] == "a"
    assert state() == before
    with pytest.raises(LabdspError, match="choose another --port"):
        Server(tmp_path, ask.server.server_address[1])


def test_no_capture_outside_the_folder_is_opened(tmp_path, capture, serve):
    labdsp.write_capture(tmp_path / "other.h5", replace(capture, metadata={"note": "private"}))
    (folder := tmp_path / "night").mkdir()
    try:
        (folder / "link.h5").symlink_to(tmp_path / "other.h5")
    except OSError:
        pytest.skip("this account may not make links")
    ask = serve(folder)
    assert {ask("/plots", file=n) for n in ("../other.h5", f"{tmp_path}/other.h5", "link.h5")} == {
        404
    }
    facts = ask("/facts", file="link.h5")
    assert (facts["note"], "outside the folder" in facts["problems"][0]) == (None, True)


def test_the_list_sorts_and_filters(tmp_path, night, serve):
    (tmp_path / "exclude.txt").write_text("000005.h5 bumped")
    ask = serve(tmp_path)
    by_pdl = sorted(night, key=lambda row: row["pdl_db"])
    assert files(ask, sort="PDL (dB)")[:5] == [row["file"] for row in by_pdl[:-6:-1]]
    assert files(ask, sort="Q a (dB)", descending=False)[0] == night[123]["file"]
    assert files(ask, column="Q a (dB)", high=6) == [night[123]["file"]]
    assert files(ask, text="door CLIPPED") == files(ask, state="warning") == [night[7]["file"]]
    assert files(ask, state="failed") == files(ask, start=5000) == ["captures/dark.h5"]
    assert files(ask, state="left out") == files(ask, text="bumped") == [night[5]["file"]]
    assert ask("/overview")["states"] == {"decoded": 898, "warning": 1, "failed": 1, "left out": 1}


def test_every_mark_leads_to_its_captures(tmp_path, night, serve):
    ask, rows = serve(tmp_path), {row["file"]: row for row in night}
    drawn = charts(ask)
    dots, other, trend, *_ = drawn["q-against-pdl"]["data"]
    assert trend["y"] == pytest.approx(9 - np.array(trend["x"]) / 10, abs=0.1)
    assert other["name"] == "=1+1 &lt;b&gt;é &amp; $x^$"
    shown = [each["file"] for each in dots["customdata"]]
    assert night[123]["file"] in shown
    assert len(shown) < len(night) / 2
    assert dots["x"] == [rows[name]["pdl_db"] for name in shown]
    assert dots["y"] == pytest.approx([rows[n]["schemes"]["a"]["q_db"] for n in shown], abs=0.01)
    for name in ("q-distribution", "pdl-distribution"):
        bars = drawn[name]["data"][0]
        assert sum(bars["y"]) == len(night)
        for count, target in list(zip(bars["y"], bars["customdata"], strict=True))[::4]:
            page = ask("/captures", filter=target["filter"])
            assert page["matching"] == count
            assert not count or page["rows"][0][0] == target["file"]


def test_a_sweep_is_picked_by_scheme_and_point(tmp_path, rng, serve):
    rows = []
    for step in ("in", "out"):
        for osnr_db in (7, 8, 30):
            q_db = {"a": [osnr_db, osnr_db - 1.0], "b": [6, 6]}
            point = {"osnr_db": osnr_db, "step": step}
            rows += make_rows(q_db, rng, first=len(rows), soft=False, point=point)
    store_rows(tmp_path, rows)
    ask, pick = serve(tmp_path), {"hidden_schemes": ["b"], "hidden_values": {"step": ["out"]}}
    assert ask("/overview")["values"] == {"osnr_db": ["7", "8", "30"], "step": ["in", "out"]}
    assert charts(ask)["q-distribution"]["title"].endswith("osnr_db = 30, step = out")
    curve, limit = charts(ask, pick=pick)["sweep-q_db_mean-1"]["data"]
    assert curve["y"] == [pytest.approx(6.5, abs=0.1), pytest.approx(7.5, abs=0.1), None]
    assert limit["name"] == "a, lower limit"
    target = curve["customdata"][1]
    assert files(ask, **target["filter"]) == [rows[2]["file"], target["file"]]
    assert len(files(ask, pick)) == 6
    best = ask("/captures", filter={"sort": "Q a (dB)"})["rows"][0]
    assert f"> {20 * np.log10(stats.norm.isf(-np.log(0.025) / BITS)):.2f}" in best
    assert ask("/figure", name="sweep-ber-1", format="png")[1:4] == b"PNG"


def test_a_figure_is_saved_with_all_its_data(tmp_path, night, serve):
    ask, query = serve(tmp_path), {"name": "q-against-pdl", "pick": {"hidden_schemes": ["a"]}}
    assert ask("/figure", format="pdf", **query)[:4] == b"%PDF"
    text = ask("/figure", format="csv", **query).decode("utf-8-sig")
    lines = list(csv.DictReader(io.StringIO(text)))
    assert [float(line["PDL (dB)"]) for line in lines] == [row["pdl_db"] for row in night]
    assert {(line["series"], line["simulated"]) for line in lines} == {(f"'{MARKUP}", "True")}
    assert lines[123]["file"] == night[123]["file"]


def test_it_follows_a_folder_from_empty_and_when_its_results_are_replaced(tmp_path, rng, serve):
    ask, rows = serve(tmp_path), make_rows({"a": [9] * 4}, rng, soft=False)
    assert (ask("/status")["captures"], charts(ask), files(ask)) == (0, {}, [])
    for count in (3, 4):
        store_rows(tmp_path, rows[:count])
        until(lambda n=count: ask("/status") and ask("/overview")["states"] == {"decoded": n})
    (tmp_path / "results.jsonl").unlink()
    until(lambda: ask("/status") and ask("/overview")["states"] == {"not decoded": 4})


@pytest.mark.parametrize("query", [{}, {"resting": True}])
def test_the_status_that_tells_of_a_runs_end_has_all_its_captures(tmp_path, rng, serve, query):
    ask, rows = serve(tmp_path), make_rows({"a": [9] * 5}, rng, soft=False)
    with published(tmp_path, planned=9, taken=0):
        assert ask("/status", **query)["run"]["state"] == "running"
        store_rows(tmp_path, rows)
    last = ask("/status", **query)
    assert (last["run"]["state"], last["captures"]) == ("finished", 5)
    assert ask("/overview")["states"] == {"decoded": 5}
    assert ask("/status")["version"] == last["version"]  # it is read once


def test_the_viewer_waits_for_an_open_page_to_draw_but_not_for_a_closed_one(
    tmp_path, serve, monkeypatch
):
    ask = serve(tmp_path)
    ask.server.view.wait_for_page()  # none has been opened
    monkeypatch.setattr(view, "_PAGE_CLOSED_S", 600)
    ask("/status")
    waiting = threading.Thread(target=ask.server.view.wait_for_page, daemon=True)
    waiting.start()
    ask("/status")
    waiting.join(0.3)
    assert waiting.is_alive()  # the page is drawing
    until(lambda: ask("/status") and not waiting.is_alive())
    monkeypatch.setattr(view, "_PAGE_CLOSED_S", 0.1)
    ask("/status")
    ask.server.view.wait_for_page()


def test_a_capture_is_plotted_as_it_was_decoded_and_a_dark_one_too(cli, tmp_path, capture, serve):
    labdsp.write_capture(tmp_path / "good.h5", capture)
    tone = 50 * np.cos(2 * np.pi * 0.125 * np.arange(capture.length)) * np.ones((4, 1))
    labdsp.write_capture(tmp_path / "tone.h5", replace(capture, samples=tone.astype(np.int8)))
    cli("process", tmp_path, "--jobs", 1, "--sidebands", "combined")
    ask = serve(tmp_path)
    titles = [each["title"] for each in ask("/plots", file="good.h5")["charts"]]
    assert {"silver, zero-forced", "Spectrum", "Channel", "Phase track"} <= set(titles)
    assert ask.server.view._plots("good.h5").figures["sidebands"] == "combined"
    assert ask("/figure", file="good.h5", name="plot-1", format="csv").count(b"\n") > 1000
    dark = ask("/plots", file="tone.h5")
    lane = dark["charts"][0]["data"][0]
    assert "gave no plots" in dark["remarks"][0]
    assert lane["x"][np.argmax(lane["y"])] == pytest.approx(0.125 * capture.sample_rate_hz / 1e9)


def test_any_figure_of_merit_is_summed_up_drawn_and_listed(tmp_path, rng, serve):
    rows = with_merits(make_rows({"a": rng.normal(9, 0.5, 30)}, rng, pdl_db=rng.random(30)))
    store_rows(tmp_path, [*rows, bare_row("captures/dark.h5", "no signal")])
    ask, pick = serve(tmp_path, Criteria(3.8e-3, {"evm_percent": 36})), {"figure": "evm_percent"}
    q_db, ber, evm = ([r["schemes"]["a"][k] for r in rows] for k in ("q_db", "ber", "evm_percent"))
    counted, merit = (
        dict(zip(*t["rows"], strict=True)) for t in ask("/overview", pick=pick)["tables"]
    )
    assert float(counted["mean Q"]) == pytest.approx(np.mean(q_db), abs=0.01)
    assert float(counted["BER"]) == pytest.approx(np.mean(ber), rel=0.01)
    out = sum(each > 3.8e-3 for each in ber)
    assert [counted[k] for k in ("outage", "with failures")] == [
        f"{100 * each:.3g} %" for each in (out / 30, (out + 1) / 31)
    ]
    assert merit["outage"] == f"{100 * np.mean(np.array(evm) > 36):.3g} %"
    assert charts(ask, pick=pick)["evm-against-pdl"]["data"][0]["y"] == pytest.approx(evm)
    assert files(ask, pick, sort="EVM a (%)")[0] == rows[np.argmax(evm)]["file"]
    assert ask("/overview", pick={"figure": "luck"}) == 400


def test_a_capture_has_one_q_in_the_list_the_plots_and_its_own_table(tmp_path, rng, serve):
    store_rows(tmp_path, make_rows({"a": [11.9, 20]}, rng, pdl_db=[1, 2], soft=False))
    ask = serve(tmp_path)
    (dots,) = charts(ask)["q-against-pdl"]["data"]
    listed = ask("/captures", filter={"sort": "file", "descending": False})["rows"]
    few, free = (dict(zip(*ask("/facts", file=row[0])["schemes"], strict=True)) for row in listed)
    assert few["Q (dB)"] == listed[0][3] == f"{dots['y'][0]:.2f}" != few["Q of this BER (dB)"]
    assert free["Q (dB)"] == f"{listed[1][3]}, plotted at {dots['y'][1]:.2f}"
    assert dots["marker"]["symbol"] == ["circle", "triangle-up-open"]
    assert ask("/figure", name="q-against-pdl", format="pdf")[:4] == b"%PDF"


def test_it_waits_for_its_folder_and_tells_of_captures_that_are_not_decoded(
    tmp_path, capture, serve
):
    ask = serve(folder := tmp_path / "night")
    assert (ask("/status")["exists"], folder.exists()) == (False, False)
    facts = {"metadata": {"note": "Door open"}, "time": "2026-01-01T10:00:00.5+00:00"}
    labdsp.write_capture(folder / "a.h5", replace(capture.cut(0, 100), **facts))
    (folder / "exclude.txt").write_text("a.h5 bumped")
    expected = [["a.h5", "2026-01-01 10:00:00", "left out", "bumped | Door open"]]
    until(lambda: ask("/status") and ask("/captures")["rows"] == expected)
    assert ask("/overview")["remarks"] == []


def test_a_thinned_line_keeps_its_peaks(rng):
    y = rng.normal(size=100_001)
    y[[5, 77_777, -1]] = 9, -9, 9
    shown = chart._envelope(y)
    assert len(shown) <= 2000
    assert {5, 77_777, 100_000} <= set(shown)
