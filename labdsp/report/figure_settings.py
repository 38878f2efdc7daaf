"""A folder's own choices for its figures: schemes, points, axes, labels and size."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from matplotlib.figure import Figure
from pydantic import Field, field_validator

from labdsp._settings import Settings, suggest
from labdsp.errors import SettingsError
from labdsp.io.toml_file import read_toml
from labdsp.report.layout import legend_above
from labdsp.report.merits import MERITS

FIGURE_SETTINGS = "figures.toml"
FIGURES = (
    "sweep",
    "sweep-ber",
    "sweep-soft",
    "sweep-frames",
    "sweep-fec",
    *(f"sweep-{merit.slug}" for merit in MERITS.values()),
    "q-distribution",
    "q-with-pdl",
    "pdl-distribution",
    "q-against-pdl",
    *(f"{merit.slug}-distribution" for merit in MERITS.values()),
    "drift",
)
MAIN = "main"
"""The `gid` of the axes that `y_label` and `y_range` apply to."""
_Inches = Annotated[float, Field(ge=1.5, le=20)]


class FigureSettings(Settings):
    """One figure's table in `figures.toml`.

    Attributes:
        schemes: Those to draw; by default all.
        points: For a swept name, the values to draw; by default all.
        x: The swept name along a sweep's horizontal axis.
        y: For `sweep`, draw only "ber" or only "q".
        panels: Whether to divide a sweep's curves among panels; by default where they are many.
            False leaves any other figure with its main panel alone.
        theory: Whether a sweep shows the theory.
        x_label: The horizontal axis's label.
        y_label: The main vertical axis's label.
        x_range: The horizontal axis's ends.
        y_range: The main vertical axis's ends.
        title: A line above the figure.
        labels: New texts for entries of the legend, titles of panels and labels of axes.
        size_inches: The width and the height.
    """

    schemes: tuple[str, ...] | None = Field(default=None, min_length=1)
    points: dict[str, list[float | str]] = Field(default_factory=dict)
    x: str | None = None
    y: Literal["ber", "q"] | None = None
    panels: bool | None = None
    theory: bool | None = None
    x_label: str | None = None
    y_label: str | None = None
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    title: str | None = None
    labels: dict[str, str] = Field(default_factory=dict)
    size_inches: tuple[_Inches, _Inches] | None = None

    @field_validator("points", mode="before")
    @classmethod
    def _as_lists(cls, points: Any) -> Any:
        if not isinstance(points, dict):
            return points
        return {name: each if isinstance(each, list) else [each] for name, each in points.items()}

    @field_validator("x_range", "y_range")
    @classmethod
    def _has_width(cls, ends: tuple[float, float] | None) -> tuple[float, float] | None:
        if ends and ends[0] == ends[1]:
            raise ValueError("the two ends must differ")
        return ends

    def shows(self, point: Mapping[str, Any]) -> bool:
        """Whether the figure is to show this point. A name that it lacks rules nothing out."""
        return all(point[name] in values for name, values in self.points.items() if name in point)

    def apply(self, figure: Figure, heading: str, shorten: Callable[[str], str]) -> None:
        """Give a finished figure its ranges, a legend under `heading`, its labels and its size."""
        texts = []
        for axes in figure.axes:
            for each in (axes, *axes.child_axes):
                texts += [each.title, each.xaxis.label, each.yaxis.label]
            if self.x_label is not None and axes.get_xlabel():
                axes.set_xlabel(self.x_label)
            if self.x_range:
                axes.set_xlim(self.x_range)
            if axes.get_gid() == MAIN and self.y_label is not None and axes.get_ylabel():
                axes.set_ylabel(self.y_label)
            if axes.get_gid() == MAIN and self.y_range:
                if axes.get_yscale() == "log" and min(self.y_range) <= 0:
                    raise SettingsError(f"{FIGURE_SETTINGS}: a BER's y_range must be above zero")
                axes.set_ylim(self.y_range)
        legend_above(figure, heading)
        texts += [text for each in figure.legends for text in (each.get_title(), *each.get_texts())]
        for text in texts:
            parts = [old] if (old := shorten(text.get_text())) in self.labels else old.split(", ")
            text.set_text(", ".join(self.labels.get(part, part) for part in parts))
        if self.title and figure.legends:  # a title of the figure itself would run into the legend
            below = figure.legends[0].get_title().get_text()
            figure.legends[0].set_title(f"{self.title}\n{below}".strip())
        if self.size_inches:
            figure.set_size_inches(self.size_inches)

    def absent(self, summary: Mapping[str, Any]) -> list[str]:
        """What it asks for that these results do not have."""
        conditions = summary["measured"]["conditions"]
        taken = {
            name: [point["point"][name] for point in summary["points"]]
            for name in summary["pooled_over"]
        }
        taken = conditions | taken
        absent = [f"scheme {name}" for name in self.schemes or () if name not in summary["schemes"]]
        absent += [f"sweep over {self.x}"] * (self.x not in (None, *summary["pooled_over"]))
        for name, values in self.points.items():
            absent += [f"{name} = {value}" for value in values if value not in taken.get(name, ())]
        return absent


class _Loop(Settings):
    circulation_km: float | None = Field(default=None, gt=0)


class Choices(NamedTuple):
    """All of `figures.toml`.

    Attributes:
        figures: Each figure's settings, by its name.
        named: The figures that have a table, which also asks for those not drawn by default.
        circulation_km: The length of the loop.
    """

    figures: dict[str, FigureSettings]
    named: set[str]
    circulation_km: float | None


def read_figure_settings(*folders: Path) -> Choices:
    """From the first of these folders that has the file.

    Keys before the first table hold for every figure.
    """
    paths = (folder / FIGURE_SETTINGS for folder in folders)
    path = next((each for each in paths if each.exists()), None)
    values = read_toml(path) if path else {}
    loop = _Loop.parse(
        {key: values.pop(key) for key in _Loop.model_fields if key in values}, str(path)
    )
    shared = {key: value for key, value in values.items() if key not in FIGURES}
    for key, value in values.items():
        is_table = isinstance(value, dict) and key not in FigureSettings.model_fields
        if is_table and key not in FIGURES:
            raise SettingsError(f"{path}: unknown figure {key!r}, {suggest(key, FIGURES)}")
        if key in FIGURES and not is_table:
            raise SettingsError(f"{path}: write [{key}] on a line of its own, and its keys below")
    figures = {
        name: FigureSettings.parse(shared | values.get(name, {}), str(path)) for name in FIGURES
    }
    return Choices(figures, values.keys() & FIGURES, loop.circulation_km)
