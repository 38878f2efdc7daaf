"""Figures that can be submitted as they are."""

import itertools

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from labdsp.analysis.panels import Panel
from labdsp.report import style
from labdsp.report.page import write_report
from labdsp.report.paths import shortener
from tests.report.test_readings import sweep
from tests.synthetic_curves import gn_q_db
from tests.synthetic_results import loop_rows, with_merits

LOOP = {"circulations": 5}


def launch_power(rng, schemes=("uncoded", "silver")):
    rows = []
    for pdl_db in (0, 3, 6):

        def q_of(dbm, loss=pdl_db / 3):
            return {k: gn_q_db(dbm + 3) - loss / n for n, k in enumerate(schemes, 1)}

        conditions = LOOP | {"tx_pdl_db": pdl_db}
        rows += sweep("launch_power_dbm", range(-9, 4, 2), q_of, rng, 2, conditions=conditions)
    return rows


def boxes(figure):
    """Each label that is drawn, with its extent."""
    texts, renderer = list(figure.texts), FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    for legend in figure.legends:
        texts += [legend.get_title(), *legend.get_texts()]
    for axes in (each for parent in figure.axes for each in (parent, *parent.child_axes)):
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
        texts += [tick.label1 for axis in (axes.xaxis, axes.yaxis) for tick in axis._update_ticks()]
    return [
        (t.get_text(), t.get_window_extent(renderer))
        for t in texts
        if t.get_visible() and t.get_text()
    ]


def check_labels(figure):
    with style.paper_style():
        list(style.rendered(figure, [], simulated=True))
        found = boxes(figure)
    page = figure.bbox.padded(0.5)
    assert [text for text, box in found if page.count_contains(box.corners()) < 4] == []
    pairs = itertools.combinations(found, 2)
    assert [(a, b) for (a, one), (b, two) in pairs if one.padded(-1).overlaps(two.padded(-1))] == []
    assert min(min(axes.bbox.size) for axes in figure.axes) > 0.3 * figure.dpi


def test_the_papers_two_figures_come_with_a_loops_campaign(tmp_path, rng, undrawn):
    write_report(tmp_path, launch_power(rng))
    (axes,) = undrawn["sweep-ber"].axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Launch power (dBm)", "BER")
    assert len(axes.figure.legends[0].texts) == 7
    write_report(tmp_path, loop_rows(200, rng, conditions=LOOP))
    (axes,) = undrawn["q-with-pdl"].axes
    (inset,) = axes.child_axes
    for name in ("sweep-ber", "q-with-pdl"):
        check_labels(undrawn[name])
    (left, bottom), (right, _) = axes.transData.inverted().transform(inset.get_tightbbox())
    for heights, edges, _ in (each.get_data() for each in axes.patches):
        assert heights[(edges[1:] > left) & (edges[:-1] < right)].max() < bottom


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["", "panels = false", "title = 'A long title ' "])
def test_at_a_columns_width_every_label_is_inside_and_none_overlaps(
    tmp_path, rng, undrawn, settings
):
    labels = "labels = {silver = 'The Silver code, decoded by ML'}" * ("title" in settings)
    (tmp_path / "figures.toml").write_text(f"size_inches = [3.5, 2.6]\n{settings}\n{labels}")
    write_report(tmp_path, launch_power(rng, ("uncoded", "silver", "golden", "alamouti")))
    write_report(tmp_path, with_merits(loop_rows(80, rng, conditions=LOOP, osnr_db=12.0)))
    assert len(undrawn) == 11
    for name, figure in undrawn.items():
        check_labels(figure)
        assert "panels" not in settings or len(figure.axes) == 1 + (name == "sweep")


def test_a_limit_outside_the_axes_leaves_no_label(tmp_path, rng, undrawn):
    (tmp_path / "figures.toml").write_text("[sweep]\ny = 'q'\ny_range = [9, 12]")
    write_report(tmp_path, launch_power(rng))
    listed = {k: [text.get_text() for text in each.legends[0].texts] for k, each in undrawn.items()}
    assert ("FEC limit" in listed["sweep"], "FEC limit" in listed["sweep-ber"]) == (False, True)
    levels = {"FEC limit": 8.5, "inside": 11.9}
    panel = Panel("", "x", "y", {"a": ([0, 1], [10, 11])}, y_range=(10, 12), levels=levels)
    style.draw_panel(axes := style.new_figure().subplots(), panel)
    assert [text.get_text() for text in axes.texts] == ["inside"]


@pytest.mark.parametrize("schemes", [["uncoded"], ["uncoded", "silver"]])
def test_each_theory_line_has_the_colour_and_the_name_of_its_curve(tmp_path, rng, undrawn, schemes):
    rows = []
    for dbm in (-6, -4, -2):

        def q_of(n, dbm=dbm):
            return dict.fromkeys(schemes, 16 + dbm - 10 * np.log10(n))

        rows += sweep(
            "circulations", (2, 3, 4, 6), q_of, rng, 1, conditions={"launch_power_dbm": dbm}
        )
    for row in rows:
        row["osnr_db"] = (
            17 + row["point"]["launch_power_dbm"] - 10 * np.log10(row["point"]["circulations"])
        )
    write_report(tmp_path, rows)
    colours = {line.get_label(): line.get_color() for line in undrawn["sweep"].axes[1].lines}
    theories = [colours[f"theory, {dbm} dBm"] for dbm in (-6, -4, -2)]
    assert theories == [colours[f"{schemes[-1]}, {dbm} dBm"] for dbm in (-6, -4, -2)]
    assert len(set(theories)) == 3


@pytest.mark.parametrize(
    ("text", "short"),
    [
        (r"cannot read C:\Users\Jane Doe\tx.h5: gone", "cannot read tx.h5: gone"),
        (r"'\\server\share\a.h5' and /home/jane/b.h5", "'a.h5' and b.h5"),
        ("--set code=/home/jane/code.h5", "--set code=code.h5"),
        ("X / Y at 3 dB/km, 1/2/3, captures/a.h5, https://example.org/a/b", None),
    ],
)
def test_a_path_is_shortened_and_other_slashes_stay(text, short):
    assert shortener([])(text) == (short or text)
