"""A study's plots, as data. `drawing` turns them into files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from labdsp._types import Real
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
    style: Literal["line", "dashed", "points", "marked", "steps"] = "line"
    interval: Real | None = None

    @classmethod
    def of_curve(cls, label: str, curve: Curve) -> "Series":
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
class Chart:
    """Traces on one pair of axes.

    Attributes:
        name: That of its files, after the study's.
        levels: Horizontal lines, such as an FEC limit, by their labels.
    """

    name: str
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    log_y: bool = False
    y_range: tuple[float, float] | None = None
    levels: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Map:
    """A quantity over a grid, in colour.

    Attributes:
        name: That of its files, after the study's.
        values: (len(y), len(x)).
    """

    name: str
    title: str
    x_label: str
    y_label: str
    value_label: str
    x: Numbers
    y: Numbers
    values: Real
