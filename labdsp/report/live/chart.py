"""A plot of the live view: for the browser, as a PDF or a PNG, and as CSV."""

import html
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from labdsp._types import Array, Integer, Real
from labdsp.analysis.panels import Panel, Series
from labdsp.io.table import csv_line
from labdsp.report import style
from labdsp.report.distributions import binned_means

_MOST_DOTS, _DOT_CELLS = 400, (30, 40)
_MOST_VERTICES = 2000
_DENSITY_BINS = 96
_MARKERS = {"o": "circle", "s": "square", "^": "triangle-up", "D": "diamond", "P": "cross"}
_MARKERS |= {"v": "triangle-down", "<": "triangle-left", ">": "triangle-right"}
_DASHES = {"--": "dash", "-.": "dashdot", ":": "dot"}
_matplotlib = threading.Lock()


@dataclass(frozen=True)
class Targets:
    """Where a click on each mark of a trace leads.

    Attributes:
        files: (marks,), the capture to open.
        filters: For a mark that stands for several captures, the `Filter` that lists them.
        limits: (marks,), the least Q of a capture that has no errors, and NaN for the others.
    """

    files: Array | Sequence[str | None]
    filters: Sequence[Mapping[str, Any]] | None = None
    limits: Real | None = None


@dataclass(frozen=True)
class Chart:
    """A panel, and what the page needs beside it.

    Attributes:
        panel: The plot. Its `name` identifies the chart, and is that of its saved files.
        simulated: Whether it shows simulated data.
        caption: How to read it.
        looks: Each trace's style by its label.
        targets: One for each trace, or none if a click leads nowhere.
        unlisted: The labels that the page's small legend does without.
    """

    panel: Panel
    simulated: bool
    caption: str = ""
    looks: style.Styles = field(default_factory=dict)
    targets: Sequence[Targets] = ()
    unlisted: Collection[str] = ()

    def for_browser(self) -> dict[str, Any]:
        """The `data` and the `layout` for Plotly, with no more marks than a screen can show."""
        panel = self.panel
        looks = self.looks or style.scheme_styles(series.label for series in panel.traces)
        heights = np.concatenate([np.zeros(0), *(series.y for series in panel.traces)])
        height = float(np.ptp(finite)) if len(finite := heights[np.isfinite(heights)]) else 0.0
        data = [
            _trace(series, looks[series.label], targets, height)
            | {"showlegend": series.label not in ("", *self.unlisted)}
            for series, targets in zip(panel.traces, self._targets(), strict=True)
        ]
        for series in panel.traces if self.targets else ():
            if series.style == "points" and len(series.x) > _MOST_DOTS:
                data += _trend(series, looks[series.label])
        if panel.colours is not None:
            (grid,) = panel.traces
            data = [{"type": "heatmap", "x": grid.x, "y": grid.y, "z": panel.colours}]
        y_axis = _axis(panel.y_label, panel.log_y)
        if panel.y_range:
            y_axis["range"] = np.log10(panel.y_range) if panel.log_y else panel.y_range
        if panel.kind == "constellation":
            y_axis["scaleanchor"] = "x"
        layout = {"xaxis": _axis(panel.x_label, panel.log_x), "yaxis": y_axis}
        words = {"name": panel.name, "title": panel.title, "caption": self.caption}
        levels = {_plain(label): level for label, level in panel.levels.items()}
        return words | {"data": data, "layout": layout, "levels": levels}

    def picture(self, extension: str) -> bytes:
        """A PDF or a PNG of every point, in the style of the report."""
        with _matplotlib, style.paper_style():
            figure = style.new_figure(height_inches=3.0)
            style.draw_panel(axes := figure.subplots(), self.panel, self.looks)
            axes.title.set_wrap(True)
            for line in axes.lines:
                if self.targets and np.size(line.get_xdata()) > _MOST_DOTS:
                    line.set(markersize=1.5, markeredgewidth=0, rasterized=True)
            self._open_error_free(axes)
            if legend := axes.get_legend():
                legend.remove()
            style.legend_above(figure)
            return dict(style.rendered(figure, [extension], simulated=self.simulated))[extension]

    def _open_error_free(self, axes: Axes) -> None:
        """Their dots become open triangles."""
        for line, targets in zip(list(axes.lines), self.targets, strict=False):
            if targets.limits is not None and (is_free := ~np.isnan(targets.limits)).any():
                x, y = np.transpose(line.get_xydata())
                line.set_data(x[~is_free], y[~is_free])
                style.mark_error_free(axes, x[is_free], y[is_free], line.get_color())

    def csv(self) -> bytes:
        """A line for each point of the plot."""
        text = "".join(map(csv_line, self._lines()))
        return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")

    def _lines(self) -> Iterator[list[Any]]:
        panel = self.panel
        if panel.colours is not None:
            (grid,) = panel.traces
            yield [panel.x_label, panel.y_label, grid.label, "simulated"]
            for (row, column), value in np.ndenumerate(panel.colours):
                yield [grid.x[column], grid.y[row], value, self.simulated]
            return
        yield ["series", panel.x_label, panel.y_label, "low", "high", "file", "simulated"]
        for series, targets in zip(panel.traces, self._targets(), strict=True):
            nothing: list[Any] = [None] * len(series.x)
            low, high = (nothing, nothing) if series.interval is None else series.interval
            low = targets.limits if targets and targets.limits is not None else low
            files = targets.files if targets and not targets.filters else nothing
            for *numbers, file in zip(series.x, series.y, low, high, files, strict=True):
                if np.isfinite(float(numbers[1])):
                    cells = [None if each is None or np.isnan(each) else each for each in numbers]
                    yield [series.label, *cells, file, self.simulated]

    def _targets(self) -> Sequence[Targets | None]:
        return self.targets or [None] * len(self.panel.traces)


def _plain(text: str) -> str:
    """Plotly reads some HTML tags in its labels."""
    return html.escape(text, quote=False)


def _axis(label: str, is_log: bool) -> dict[str, Any]:
    return {"title": {"text": _plain(label)}, "type": "log" if is_log else "linear"}


def _trace(
    series: Series, look: Mapping[str, Any], targets: Targets | None, height: float
) -> dict[str, Any]:
    x, y = np.asarray(series.x, np.float64), np.asarray(series.y, np.float64)
    if series.style == "constellation" and len(x) > _MOST_VERTICES:
        return _density(x, y)
    is_dots = series.style in ("points", "constellation")
    shown = _distinct_dots(x, y, height) if is_dots else _envelope(y)
    colour, dash = look["color"], "--" if series.style == "dashed" else look.get("linestyle")
    trace: dict[str, Any] = {"name": _plain(series.label), "x": x[shown], "y": y[shown]}
    if series.style == "steps":
        trace |= {"type": "bar", "marker": {"color": colour}, "opacity": 0.6}
    else:
        mode = "markers" if is_dots else "lines+markers" if series.style == "marked" else "lines"
        size = 4 if len(shown) > _MOST_DOTS / 4 else 7
        symbol = _MARKERS[look["marker"]] + "-open" * (look.get("fillstyle") == "none")
        marker = {"color": colour, "size": size, "symbol": symbol}
        line = {"color": colour, "width": 1.5, "dash": _DASHES.get(str(dash), "solid")}
        marker["opacity"] = 0.55 if len(x) > _MOST_DOTS else 1
        trace |= {"type": "scatter", "mode": mode, "marker": marker, "line": line}
    if series.interval is not None:
        low, high = series.interval[:, shown]
        ends = {"array": high - y[shown], "arrayminus": y[shown] - low}
        trace["error_y"] = ends | {"color": colour, "thickness": 1, "width": 0}
    if targets:
        files, filters = targets.files, targets.filters
        trace["customdata"] = [{"file": files[n], "filter": filters and filters[n]} for n in shown]
        if not filters:
            trace["hovertext"] = [_plain(str(files[n])) for n in shown]
        if targets.limits is not None and not np.isnan(limits := targets.limits[shown]).all():
            plain = trace["marker"]["symbol"]
            trace["marker"]["symbol"] = np.where(np.isnan(limits), plain, "triangle-up-open")
            for n in np.flatnonzero(~np.isnan(limits)):
                trace["hovertext"][n] += f"<br>no errors: Q is above {limits[n]:.2f} dB"
    return trace


def _distinct_dots(x: Real, y: Real, height: float) -> Integer:
    """Of many dots, one for each cell of a grid over a plot this high, so that outliers stay."""
    known = np.flatnonzero(np.isfinite(x + y))
    if len(known) <= _MOST_DOTS:
        return known
    known = known[np.argsort(y[known], kind="stable")]  # a cell keeps its lowest
    x, y, (columns, rows) = x[known], y[known], _DOT_CELLS
    column = ((x - x.min()) / (np.ptp(x) or 1) * (columns - 1)).astype(np.int64)
    row = ((y - y.min()) / (height or 1) * (rows - 1)).astype(np.int64)
    return np.sort(known[np.unique(column * rows + row, return_index=True)[1]])


def _trend(series: Series, look: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The means of all dots, because those that are drawn no longer show where most of them lie."""
    x, y = binned_means(np.asarray(series.x), np.asarray(series.y))
    line = {"type": "scatter", "mode": "lines", "x": x, "y": y, "hoverinfo": "skip"}
    strokes = [{"color": "white", "width": 5}, {"color": look["color"], "width": 2.5}]
    return [line | {"line": stroke, "showlegend": False} for stroke in strokes]


def _envelope(y: Real) -> Integer:
    """Of a long line, the lowest and the highest point of each stretch, so that peaks stay."""
    if len(y) <= _MOST_VERTICES:
        return np.arange(len(y))
    size = -(-2 * len(y) // _MOST_VERTICES)
    blocks = np.pad(y, (0, -len(y) % size), "edge").reshape(-1, size)
    starts = size * np.arange(len(blocks))
    return np.union1d(starts + blocks.argmin(axis=1), starts + blocks.argmax(axis=1))


def _density(x: Real, y: Real) -> dict[str, Any]:
    """A constellation as a map of its density, which a browser draws quickly without WebGL."""
    sizes = np.maximum(np.abs(x), np.abs(y))
    reach = 1.1 * np.percentile(sizes[np.isfinite(sizes)], 99.9) or 1.0
    counts, edges, _ = np.histogram2d(y, x, _DENSITY_BINS, [(-reach, reach)] * 2)
    centres = (edges[1:] + edges[:-1]) / 2
    scale = [[0, "white"], [1e-6, "#d5e7f3"], [0.4, style.COLOURS[1]], [1, "#001f33"]]
    look = {"colorscale": scale, "showscale": False, "hoverinfo": "skip"}
    return {"type": "heatmap", "x": centres, "y": centres, "z": counts.astype(np.int64)} | look
