"""How every figure looks, and how it is saved.

Build and save a figure inside `with paper_style():`. Titles, labels and legends are never read as
mathtext, because they may hold users' text: write symbols in Unicode.
"""

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogFormatterSciNotation

from labdsp._types import Real
from labdsp.analysis.panels import Panel
from labdsp.io.atomic import write_atomically
from labdsp.report.layout import fit, freeze
from labdsp.report.layout import legend_above as legend_above

COLUMN_INCHES = 3.5
"""The width of one column of a two-column journal."""
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#000000", "#56B4E9", "#E69F00")
"""Okabe and Ito's palette, which colour-blind readers can tell apart. Its two oranges come first
and last."""
MARKERS = "os^Dv<>P"
LINE_STYLES = ("-", "--", "-.", ":")
LIMIT_LINE: dict[str, Any] = {"color": "0.3", "linestyle": ":", "linewidth": 0.8}
Styles = Mapping[str, Mapping[str, Any]]
"""Arguments of matplotlib's `plot`, by the name of a scheme."""
_FAMILIAR = ("uncoded", "silver", "golden", "alamouti")
_LINES: dict[str, dict[str, Any]] = {
    "line": {"marker": "none"},
    "dashed": {"marker": "none", "linestyle": "--", "linewidth": 0.8},
    "points": {"linestyle": "none"},
    "marked": {},
    "steps": {"marker": "none", "drawstyle": "steps-mid"},
    "constellation": {"linestyle": "none", "marker": ".", "color": COLOURS[1]}
    | {"markersize": 1.5, "alpha": 0.3, "markeredgewidth": 0},
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PRINT_DPI = 300
_MOST_VECTOR_MARKS = 200
_MARK_INCHES = 0.08
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 7,
    "legend.edgecolor": "none",
    "legend.handlelength": 1.8,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "axes.formatter.useoffset": False,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
}


@contextlib.contextmanager
def paper_style() -> Iterator[None]:
    """The style, whatever the user's own matplotlib settings. It also serves as a decorator."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def new_figure(columns: int = 1, height_inches: float = 2.6) -> Figure:
    """An empty figure as wide as this many of a journal's columns."""
    return Figure(figsize=(columns * COLUMN_INCHES, height_inches), layout="constrained")


def scheme_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Each scheme's `color` and `marker`. The published codes have the same ones everywhere."""
    names = list(names)
    order = [*_FAMILIAR, *names] if set(names) & set(_FAMILIAR) else names
    places = {name: place for place, name in enumerate(dict.fromkeys(order))}
    return {name: nth_style(places[name]) for name in names}


def nth_style(place: int) -> dict[str, Any]:
    """A `color` and a `marker`, which differ from those of the other places."""
    return {"color": COLOURS[place % len(COLOURS)], "marker": MARKERS[place % len(MARKERS)]}


def mark_error_free(axes: Axes, x: Real, y: Real, colour: Any) -> None:
    """Draw captures without errors as open triangles, with one entry in the legend."""
    mark: dict[str, Any] = {
        "marker": "^",
        "fillstyle": "none",
        "linestyle": "none",
        "ms": 3.5,
        "mew": 0.6,
    }
    axes.plot(x, y, color=colour, rasterized=len(x) > _MOST_VECTOR_MARKS, **mark)
    axes.plot([], [], color="0.3", label="no errors", **mark)


def draw_panel(axes: Axes, panel: Panel, looks: Styles | None = None) -> None:
    """Plot a panel. `looks` gives each label's style, in place of `scheme_styles`."""
    axes.set(title=panel.title, xlabel=panel.x_label, ylabel=panel.y_label)
    if panel.colours is not None:
        (grid,) = panel.traces
        axes.grid(visible=False)
        mesh = axes.pcolormesh(grid.x, grid.y, panel.colours, shading="nearest")
        axes.figure.colorbar(mesh, ax=axes, label=grid.label)
        return
    looks = looks or scheme_styles(series.label for series in panel.traces)
    handles: dict[str, Any] = {}
    for series in panel.traces:
        look = {**looks[series.label], **_LINES[series.style]}
        look |= {"marker": "."} if panel.kind == "points" else {}
        handles.setdefault(
            series.label, axes.plot(series.x, series.y, label=series.label, **look)[0]
        )
        if series.interval is not None:
            axes.vlines(series.x, *series.interval, color=look["color"], linewidth=0.7)
    axes.set(xscale="log" if panel.log_x else "linear", yscale="log" if panel.log_y else "linear")
    axes.set(ylim=panel.y_range, aspect="equal" if panel.kind == "constellation" else "auto")
    for label, level in panel.levels.items():
        axes.axhline(level, **LIMIT_LINE)
        if min(axes.get_ylim()) < level < max(axes.get_ylim()):
            height = (axes.transScale + axes.transLimits).transform((axes.get_xlim()[1], level))[1]
            side = "top" if height > 0.9 else "bottom"
            axes.text(0.02, level, label, transform=axes.get_yaxis_transform(), va=side, size=7)
    if len(handles) > 1:
        axes.legend(handles.values(), handles.keys())


def save_figure(
    figure: Figure,
    stem: Path,
    *,
    simulated: bool,
    formats: tuple[str, ...] = ("pdf", "png"),
    dpi: int = _PRINT_DPI,
) -> bytes:
    """Write `stem`.pdf and `stem`.png, with a mark on simulated data. Returns the last file."""
    for extension, content in rendered(figure, formats, simulated=simulated, dpi=dpi):
        write_atomically(stem.with_name(f"{stem.name}.{extension}"), content, overwrite=True)
    return content


def rendered(
    figure: Figure, formats: Iterable[str], *, simulated: bool, dpi: int = _PRINT_DPI
) -> Iterator[tuple[str, bytes]]:
    """Each format with the content of its file, with a mark on simulated data."""
    if simulated:
        figure.text(0.995, 0.008, "SIMULATED", ha="right", va="bottom", size=6.5, color="#B00020")
        if isinstance(layout := figure.get_layout_engine(), ConstrainedLayoutEngine):
            strip = _MARK_INCHES / figure.get_figheight()
            layout.set(rect=(0, strip, 1, 1 - strip))
    _keep_literal(figure)
    if figure.legends:
        fit(figure)
    for extension in formats:
        content = io.BytesIO()
        undated = {"CreationDate": None} if extension == "pdf" else None
        figure.savefig(content, format=extension, dpi=dpi, metadata=undated)
        freeze(figure)  # so that every format has the same layout
        yield extension, content.getvalue()


class _Powers(LogFormatterSciNotation):
    """Powers of ten in Unicode. Mathtext would embed a second font, which doubles a PDF's time."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if not super().__call__(x, pos):
            return ""
        factor, exponent = f"{x:.1e}".split("e")
        power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
        return power if factor == "1.0" else f"{float(factor):g}\u00d7{power}"


def _keep_literal(figure: Figure) -> None:
    """Turn mathtext off."""
    texts, legends = list(figure.texts), list(figure.legends)
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if type(axis.get_major_formatter()) is LogFormatterSciNotation:
                axis.set(major_formatter=_Powers(), minor_formatter=_Powers(labelOnlyBase=False))
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
        legends += filter(None, [axes.get_legend()])
    for legend in legends:
        texts += [legend.get_title(), *legend.get_texts()]
    for text in texts:
        text.set_parse_math(False)
