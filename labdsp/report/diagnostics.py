"""The sheet of diagnostic plots for one capture."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from labdsp.analysis.panels import Panel
from labdsp.errors import SettingsError
from labdsp.report.style import COLUMN_INCHES, draw_panel, paper_style, save_figure

_COLUMNS = 4


class _Sheet(Figure):
    """A figure that Jupyter shows, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png")
        return content.getvalue()


@paper_style()
def diagnostic_sheet(panels: list[Panel], title: str) -> Figure:
    """Draw `panels`: the curves first, then the constellations in rows of their own."""
    if not panels:
        raise SettingsError("the receiver gave nothing to plot")
    clouds = [panel for panel in panels if panel.kind == "constellation"]
    curves = [panel for panel in panels if panel.kind != "constellation"]
    rows = [curves[i : i + _COLUMNS - 1] for i in range(0, len(curves), _COLUMNS - 1)]
    rows += [clouds[i : i + _COLUMNS] for i in range(0, len(clouds), _COLUMNS)]
    figure = _Sheet(figsize=(3 * COLUMN_INCHES, 0.3 + 2.5 * len(rows)), layout="constrained")
    figure.suptitle(title, parse_math=False)
    for row, strip in zip(rows, figure.subfigures(len(rows), 1, squeeze=False)[:, 0], strict=True):
        for panel, axes in zip(row, strip.subplots(1, len(row), squeeze=False)[0], strict=True):
            draw_panel(axes, panel)
    return figure


@paper_style()
def save_diagnostics(path: Path, panels: list[Panel], title: str, *, simulated: bool) -> None:
    """Write the `diagnostic_sheet` as a PNG."""
    figure = diagnostic_sheet(panels, title)
    save_figure(figure, path.with_suffix(""), simulated=simulated, formats=("png",), dpi=150)
