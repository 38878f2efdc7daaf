"""Saving a study's plots."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from labdsp.io.table import write_csv
from labdsp.report import style
from labdsp.studies.charts import Chart, Map, Series

_LINES: dict[str, dict[str, Any]] = {
    "line": {"marker": "none"},
    "dashed": {"marker": "none", "linestyle": "--", "linewidth": 0.8},
    "points": {"linestyle": "none"},
    "marked": {},
    "steps": {"marker": "none", "drawstyle": "steps-mid"},
}


def save_plot(stem: Path, plot: Chart | Map) -> None:
    """Write `stem`.pdf and `stem`.png, marked as simulated, and the points as `stem`.csv."""
    with style.paper_style():
        figure = style.new_figure(height_inches=3.0)
        axes = figure.subplots()
        axes.set(title=plot.title, xlabel=plot.x_label, ylabel=plot.y_label)
        points = _draw_chart(axes, plot) if isinstance(plot, Chart) else _draw_map(axes, plot)
        style.save_figure(figure, stem, simulated=True)
    write_csv(stem.with_name(f"{stem.name}.csv"), [row | {"simulated": True} for row in points])


def _draw_chart(axes: Axes, chart: Chart) -> list[dict[str, Any]]:
    looks = style.scheme_styles(series.label for series in chart.series)
    handles: dict[str, Any] = {}
    for series in chart.series:
        look = looks[series.label] | _LINES[series.style]
        handles.setdefault(series.label, axes.plot(series.x, series.y, **look)[0])
        if series.interval is not None:
            axes.vlines(series.x, *series.interval, color=look["color"], linewidth=0.7)
    axes.set(xscale="log" if chart.log_x else "linear", yscale="log" if chart.log_y else "linear")
    axes.set_ylim(chart.y_range)
    for label, level in chart.levels.items():
        axes.axhline(level, color="0.3", linestyle=":", linewidth=0.8)
        axes.text(0.02, level, label, transform=axes.get_yaxis_transform(), va="bottom", size=7)
    if len(handles) > 1:
        axes.legend(handles.values(), handles.keys())
    return [point for series in chart.series for point in _points(chart, series)]


def _points(chart: Chart, series: Series) -> list[dict[str, Any]]:
    columns = {chart.x_label: series.x, chart.y_label: series.y}
    if series.interval is not None:
        columns |= {"low": series.interval[0], "high": series.interval[1]}
    return [
        {"series": series.label, "style": series.style, **dict(zip(columns, values, strict=True))}
        for values in zip(*columns.values(), strict=True)
    ]


def _draw_map(axes: Axes, plot: Map) -> list[dict[str, Any]]:
    axes.grid(visible=False)
    mesh = axes.pcolormesh(plot.x, plot.y, plot.values, shading="nearest")
    axes.figure.colorbar(mesh, ax=axes, label=plot.value_label)
    return [
        {plot.x_label: plot.x[column], plot.y_label: plot.y[row], plot.value_label: value}
        for (row, column), value in np.ndenumerate(plot.values)
    ]
