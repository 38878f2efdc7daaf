"""Saving a study's plots."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from labdsp.analysis.panels import Panel
from labdsp.io.table import write_csv
from labdsp.report import style


def save_plot(stem: Path, panel: Panel) -> None:
    """Write `stem`.pdf and `stem`.png, marked as simulated, and the points as `stem`.csv."""
    with style.paper_style():
        figure = style.new_figure(height_inches=3.0)
        style.draw_panel(figure.subplots(), panel)
        style.save_figure(figure, stem, simulated=True)
    rows = [row | {"simulated": True} for row in _points(panel)]
    write_csv(stem.with_name(f"{stem.name}.csv"), rows)


def _points(panel: Panel) -> Iterator[dict[str, Any]]:
    for each in panel.traces:
        if panel.colours is not None:
            for (row, column), value in np.ndenumerate(panel.colours):
                yield {panel.x_label: each.x[column], panel.y_label: each.y[row], each.label: value}
            continue
        columns = {panel.x_label: each.x, panel.y_label: each.y}
        if each.interval is not None:
            columns |= {"low": each.interval[0], "high": each.interval[1]}
        for values in zip(*columns.values(), strict=True):
            yield {"series": each.label, "style": each.style} | dict(
                zip(columns, values, strict=True)
            )
