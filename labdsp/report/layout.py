"""Fitting a figure's legend and labels to its size, so that none is cut and none overlaps."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text

LEVEL = "level"
"""The `gid` of a line that marks a limit."""
_LEGEND_POINTS = (7, 6, 5)
_LEGEND_SHARE = 0.3
"""A legend that takes more of the figure's height than this gets a smaller font."""
_ENTRY_EMS, _COLUMN_EMS = 2.3, 1.0
_MARGIN = 0.96
"""A PDF's text is a little wider than the same text in pixels."""
_OVERHANG_INCHES = 0.1
_SMALLEST_POINTS = 5


def legend_above(figure: Figure, title: str = "") -> None:
    """One legend for all of a figure's axes, above them, where it hides no data.

    It replaces any earlier one. A limit that lies outside its axes is taken out first.
    """
    for axes in figure.axes:
        for line in [line for line in axes.lines if line.get_gid() == LEVEL]:
            x, y = np.transpose(line.get_xydata())
            level, ends = (x[0], axes.get_xlim()) if x[0] == x[1] else (y[0], axes.get_ylim())
            if not min(ends) < level < max(ends):
                line.remove()
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries or title:
        _legend(figure, list(entries.values()), list(entries), title, 1, _LEGEND_POINTS[0])


def _legend(
    figure: Figure,
    handles: Sequence[Any],
    labels: Sequence[str],
    title: str,
    columns: int,
    size: float,
) -> Legend:
    figure.legends.clear()
    legend = figure.legend(
        handles,
        labels,
        title=title,
        loc="outside upper center",
        ncols=columns,
        fontsize=size,
        title_fontsize=size + 1,
        handletextpad=_ENTRY_EMS - 1.8,
        columnspacing=_COLUMN_EMS,
        labelspacing=0.3,
        borderpad=0.1,
        borderaxespad=0.3,
    )
    for text in (legend.get_title(), *legend.get_texts()):
        text.set_parse_math(False)
    legend.get_title().set_multialignment("center")
    return legend


def fit(figure: Figure) -> None:
    """Arrange the legend in columns, lay the axes out, and break labels that are too long."""
    renderer = FigureCanvasAgg(figure).get_renderer()  # type: ignore[no-untyped-call]

    def inches(text: str, size: float) -> float:
        probe = Text(text=text, size=size, parse_math=False)
        probe.set_figure(figure)
        return probe.get_window_extent(renderer).width / figure.dpi

    if figure.legends:
        _fit_legend(figure, inches)
    if not (engine := figure.get_layout_engine()):
        return
    for _ in range(3):
        engine.execute(figure)
        has_changed = False
        for axes in figure.axes:
            width, height = np.divide(axes.bbox.size, figure.dpi) + _OVERHANG_INCHES
            for text, room in (
                (axes.title, width),
                (axes.xaxis.label, width),
                (axes.yaxis.label, height),
            ):
                has_changed |= _fit_text(text, room, inches)
        if not has_changed:
            break
    else:
        engine.execute(figure)
    freeze(figure)


def freeze(figure: Figure) -> None:
    """Keep the layout as it is. With the engine "none", each `savefig` would still draw twice."""
    with rc_context({"figure.constrained_layout.use": False, "figure.autolayout": False}):
        figure.set_layout_engine(None)


def _fit_legend(figure: Figure, inches: Callable[[str, float], float]) -> None:
    old, width = figure.legends[0], _MARGIN * figure.get_figwidth()
    for size in _LEGEND_POINTS:
        entry, gap = _ENTRY_EMS * size / 72, _COLUMN_EMS * size / 72
        labels = [_wrapped(t.get_text(), size, width - entry, inches) for t in old.get_texts()]
        title = _wrapped(old.get_title().get_text(), size + 1, width, inches)
        widths = np.array([entry + inches(label, size) + gap for label in labels])
        fitting = [
            count
            for count in range(1, len(labels) + 1)
            if sum(map(max, np.array_split(widths, count))) - gap <= width
        ]
        rows = -(-len(labels) // max(fitting, default=1))
        columns = next((count for count in fitting if count * rows >= len(labels)), 1)
        legend = _legend(figure, old.legend_handles, labels, title, columns, size)
        if legend.get_window_extent().height <= _LEGEND_SHARE * figure.bbox.height:
            return


def _fit_text(text: Text, room: float, inches: Callable[[str, float], float]) -> bool:
    """Break it into lines, and make it smaller if one word is still too long. True if changed."""
    words, size = text.get_text(), float(text.get_fontsize())
    if not words or inches(words, size) <= _MARGIN * room:
        return False
    words = " ".join(words.split())
    longest = max(inches(word, size) for word in words.split())
    size = max(min(size, size * _MARGIN * room / longest - 0.1), _SMALLEST_POINTS)
    text.set(text=_wrapped(words, size, _MARGIN * room, inches), fontsize=size)
    return True


def _wrapped(text: str, size: float, room: float, inches: Callable[[str, float], float]) -> str:
    lines, letters = text, max(map(len, text.split("\n")))
    while letters > 1 and (width := inches(lines, size)) > room:
        letters = max(min(letters - 1, int(1.2 * letters * room / width)), 1)
        parts = (textwrap.fill(line, letters, break_on_hyphens=False) for line in text.split("\n"))
        lines = "\n".join(parts)
    return lines
