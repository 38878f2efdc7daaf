"""The sheet of diagnostic plots for one capture."""

from pathlib import Path

from labdsp.report.style import draw_panel, new_figure, paper_style, save_figure
from labdsp.systems.result import Panel

_COLUMNS = 4


@paper_style()
def save_diagnostics(path: Path, panels: list[Panel], title: str, *, simulated: bool) -> None:
    """Draw `panels` on one PNG: the curves first, then the constellations in rows of their own."""
    clouds = [panel for panel in panels if panel.kind == "constellation"]
    curves = [panel for panel in panels if panel.kind != "constellation"]
    rows = [curves[i : i + _COLUMNS - 1] for i in range(0, len(curves), _COLUMNS - 1)]
    rows += [clouds[i : i + _COLUMNS] for i in range(0, len(clouds), _COLUMNS)]
    figure = new_figure(columns=3, height_inches=0.3 + 2.5 * len(rows))
    figure.suptitle(title)
    for row, strip in zip(rows, figure.subfigures(len(rows), 1, squeeze=False)[:, 0], strict=True):
        for panel, axes in zip(row, strip.subplots(1, len(row), squeeze=False)[0], strict=True):
            draw_panel(axes, panel)
    save_figure(figure, path.with_suffix(""), simulated=simulated, formats=("png",), dpi=150)
