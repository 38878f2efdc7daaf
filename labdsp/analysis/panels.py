"""Plots as data, for receivers and studies alike. `report.style.draw_panel` draws them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from labdsp._types import Real

if TYPE_CHECKING:
    from labdsp.analysis.monte_carlo import Curve

Numbers = Real | Sequence[float]


@dataclass(frozen=True, eq=False)
class Series:
    """One trace. Traces with the same label share a colour and an entry in the legend.

    Attributes:
        label: Its name in the legend.
        x: (points,)
        y: (points,)
        style: "marked" is a line through markers; "steps" is a histogram over bin centres.
        interval: (2, points), the ends of each point's error bar.
    """

    label: str
    x: Numbers
    y: Numbers
    style: Literal["line", "dashed", "points", "marked", "steps", "constellation"] = "line"
    interval: Real | None = None

    @classmethod
    def of_curve(cls, label: str, curve: "Curve") -> "Series":
        """The points of a Monte Carlo curve that have errors, with their 95 % intervals."""
        seen = curve.ber > 0
        settings = np.array(curve.settings)[seen]
        return cls(label, settings, curve.ber[seen], "marked", curve.interval[:, seen])

    @classmethod
    def of_samples(cls, label: str, samples: Real, bins: int | Real = 30) -> "Series":
        """The probability density of `samples`, as a histogram."""
        density, edges = np.histogram(samples, bins, density=True)
        return cls(label, (edges[:-1] + edges[1:]) / 2, density, "steps")


@dataclass(frozen=True, eq=False)
class Panel:
    """One pair of axes.

    Attributes:
        title: What it shows.
        x_label: The horizontal quantity and its unit.
        y_label: The vertical quantity and its unit.
        data: The traces, or for plain ones their (x, y) by the label in the legend.
        kind: How plain traces are drawn: lines, markers, or a cloud of points on equal axes.
        name: That of its files, where it is saved alone.
        levels: Horizontal lines, such as an FEC limit, by their labels.
        colours: (len(y), len(x)), a quantity to show in colour over the one trace's x and y.
    """

    title: str
    x_label: str
    y_label: str
    data: Sequence[Series] | Mapping[str, tuple[Real, Real]] = field(repr=False)
    kind: Literal["line", "points", "constellation"] = "line"
    _: KW_ONLY
    name: str = ""
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None
    levels: Mapping[str, float] = field(default_factory=dict)
    colours: Real | None = field(default=None, repr=False)

    @property
    def traces(self) -> Sequence[Series]:
        """`data` as `Series`."""
        if not isinstance(self.data, Mapping):
            return self.data
        return [Series(label, x, y, self.kind) for label, (x, y) in self.data.items()]

    @property
    def series(self) -> dict[str, tuple[Real, Real]]:
        """`data` as (x, y) by label."""
        return {each.label: (np.asarray(each.x), np.asarray(each.y)) for each in self.traces}
