import base64
import csv
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from labdsp.report.page import write_report
from labdsp.results.job import bare_row
from tests.synthetic_results import loop_rows, make_rows

MARKUP = '=1+1 <script>alert("é")</script> $x^$'


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [found[attribute] for _, found in self.tags if attribute in found]


def sheet(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def saved(monkeypatch):
    """The figures that get saved, at a low resolution for speed."""
    figures, save = [], Figure.savefig

    def record(figure, *arguments, **options):
        save(figure, *arguments, **options | {"dpi": 30})
        if options["format"] == "pdf":
            figures.append(figure)

    monkeypatch.setattr(Figure, "savefig", record)
    return figures


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def test_a_campaigns_page_figures_and_sheets(tmp_path, rng, saved):
    rows = loop_rows(70, rng, offset_db=0.8, note=MARKUP)
    rows[0]["file"], rows[1]["warnings"] = MARKUP, [MARKUP]
    summary = write_report(tmp_path, [*rows, bare_row(MARKUP, f"cannot read {MARKUP}")])

    page = Page(tmp_path)
    assert "script" not in dict(page.tags)
    among_worst = sum(entry["file"] == MARKUP for entry in summary["worst"])
    assert page.text.count(MARKUP) == 5 + among_worst
    assert "sidebands separate" in page.text
    assert f"{summary['schemes']['silver']['q_db_mean']:.2f}" in page.text
    assert [source[:22] for source in page.values("src")] == ["data:image/png;base64,"] * 4
    for name, link in zip(page.values("download"), page.values("href"), strict=True):
        pdf = base64.b64decode(link.removeprefix("data:application/pdf;base64,"))
        assert pdf == (tmp_path / "report" / name).read_bytes()  # no link needs another file
    assert all("SIMULATED" in texts(figure) for figure in saved)
    assert b"/Type3" not in (tmp_path / "report/q-distribution.pdf").read_bytes()

    captures, schemes = sheet(tmp_path / "report/q.csv"), sheet(tmp_path / "report/schemes.csv")
    assert captures[0]["file"] == sheet(tmp_path / "report/failures.csv")[0]["file"] == f"'{MARKUP}"
    mean = np.mean([float(row["silver.q_counted_db"]) for row in captures])
    assert (schemes[1]["scheme"], float(schemes[1]["q_db_mean"])) == ("silver", pytest.approx(mean))


def test_a_sweep_has_a_curve_for_each_scheme_and_remaining_value(tmp_path, rng, saved):
    rows = []
    for power in (0, -9, -3):
        for name in ("uncoded", "silver"):
            for setting, loss_db in (("a", 0), (MARKUP, 7)):
                point = {"launch_power_dbm": power, "waveform": name, "step": setting}
                q_db = {name: [16 - abs(power + 3) - loss_db]}
                facts = {"point": point, "osnr_db": power + 18, "simulated": False}
                rows += make_rows(q_db, rng, soft=False, **facts)
    write_report(tmp_path, rows)

    (figure,) = saved
    assert "SIMULATED" not in texts(figure)
    assert "Simulated" not in Page(tmp_path).text
    lines = {line.get_label(): line.get_xydata() for line in figure.axes[1].lines}
    assert sum("step" in label for label in lines) == 4
    expected = [[-9, 3], [-3, 9], [0, 6]]
    assert lines[f"silver, step = {MARKUP}"] == pytest.approx(np.array(expected), abs=0.2)
    assert np.isnan(lines["silver, step = a"][1, 1])  # error-free: a limit, not a value
    power, theory = lines["theory, no PDL"].T
    assert (len(power) > 20, theory) == (True, pytest.approx(power + 19.16, abs=0.01))


def test_a_sweep_with_fec_and_no_errors(tmp_path, rng, saved):
    extra = {"frames": 5, "frame_errors": 0, "post_fec_ber": 0.0}
    rows = []
    for step in (1, 2):
        facts = {"system": "other", "point": {"step": step}}
        rows += make_rows({MARKUP: [20.0]}, rng, soft=False, extra=extra, **facts)
    files = write_report(tmp_path, rows)["files"]
    assert [name for name in files if name.endswith(".pdf")] == ["sweep.pdf", "sweep-frames.pdf"]
    assert "After FEC" in Page(tmp_path).text
    assert "Theory" not in Page(tmp_path).text


def test_a_new_report_removes_the_last_ones_figures_and_nothing_else(tmp_path, rng, saved):
    write_report(tmp_path, make_rows({"only": [9.0]}, rng, soft=False))
    assert (tmp_path / "report/q-distribution.pdf").exists()
    (tmp_path / "report/mine.pdf").touch()
    summary = write_report(tmp_path, [bare_row("a.h5", "lane XI is dead")])
    left = {path.name for path in (tmp_path / "report").iterdir()}
    assert left == {"mine.pdf", "failures.csv", "summary.json"}
    assert (summary["schemes"], summary["pdl_db"]["mean"]) == ({}, None)
    assert "lane XI is dead" in Page(tmp_path).text
