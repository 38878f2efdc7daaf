"""The sheet of diagnostic plots for one capture."""

import io
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labdsp.io.atomic import write_atomically
from labdsp.systems.result import Panel

_COLUMNS = 4


def save_diagnostics(path: Path, panels: list[Panel], title: str, *, simulated: bool) -> None:
    """Draw `panels` on one PNG: the curves first, then the constellations in rows of their own."""
    clouds = [panel for panel in panels if panel.kind == "constellation"]
    curves = [panel for panel in panels if panel.kind != "constellation"]
    rows = [curves[i : i + _COLUMNS - 1] for i in range(0, len(curves), _COLUMNS - 1)]
    rows += [clouds[i : i + _COLUMNS] for i in range(0, len(clouds), _COLUMNS)]
    figure = Figure(figsize=(14, 0.4 + 3.3 * len(rows)), layout="constrained")
    figure.suptitle(f"{title} (simulated)" if simulated else title, parse_math=False)
    for row, strip in zip(rows, figure.subfigures(len(rows), 1, squeeze=False)[:, 0], strict=True):
        for panel, axes in zip(row, strip.subplots(1, len(row), squeeze=False)[0], strict=True):
            _draw(axes, panel)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    write_atomically(path, image.getbuffer(), overwrite=True)


def _draw(axes: Axes, panel: Panel) -> None:
    for label, (x, y) in panel.series.items():
        if panel.kind == "constellation":
            axes.plot(x, y, ".", markersize=1.5, alpha=0.3, markeredgewidth=0)
            axes.set_aspect("equal")
        else:
            axes.plot(x, y, "-" if panel.kind == "line" else ".", linewidth=1, label=label)
    axes.set_title(panel.title, parse_math=False)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    axes.grid(alpha=0.3)
    if len(panel.series) > 1:
        axes.legend(fontsize="small")
