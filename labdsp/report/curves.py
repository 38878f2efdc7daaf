"""A sweep as curves, one for each scheme and each set of the remaining values, in panels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.report.sample import is_number, point_label, show
from labdsp.report.style import LINE_STYLES, MARKERS, Styles, nth_style

AXES = {
    "launch_power_dbm": "Launch power (dBm)",
    "osnr_db": "OSNR (dB in 0.1 nm)",
    "circulations": "Circulations",
    "tx_pdl_db": "PDL at the transmitter (dB)",
}
_LEGENDS = {
    "launch_power_dbm": "{} dBm",
    "osnr_db": "OSNR {} dB",
    "circulations": "{} circulations",
    "tx_pdl_db": "PDL {} dB",
}
_MOST_TOGETHER, _A_PANEL = 6, 4

Points = Sequence[Mapping[str, Any]]
"""Entries of a summary's `points`."""


@dataclass(frozen=True)
class Curve:
    """One scheme's `figures` at ascending `x`, where the other swept values are `rest`."""

    scheme: str
    rest: str
    x: Real
    figures: Sequence[Mapping[str, Any]]

    @property
    def label(self) -> str:
        """Its name in a legend."""
        return f"{self.scheme}, {self.rest}" if self.rest else self.scheme

    def column(self, key: str) -> Real:
        """(points,), NaN where the figure is missing."""
        return np.array([figures.get(key) for figures in self.figures], np.float64)

    def limits(self, key: str) -> Real:
        """(points,): the limit that stands for a figure with too few errors, and NaN elsewhere.

        A ratio of zero has no place on a logarithmic axis, so the top of its interval stands in.
        """
        if key == "q_db_mean":
            return np.where(self.column("unresolved"), self.column(key), np.nan)
        return np.where(self.column(key) == 0, self.column(f"{key}_high"), np.nan)

    def values(self, key: str) -> Real:
        """(points,): the figure, and NaN where it is zero or only a limit."""
        values = self.column(key)
        return np.where(np.isnan(self.limits(key)) & (values != 0), values, np.nan)


@dataclass(frozen=True)
class Group:
    """The curves of one panel, each with its style, by their labels."""

    title: str
    drawn: Mapping[str, tuple[Curve, Mapping[str, Any]]]


def main_axis(points: Points) -> str | None:
    """The swept number with the most values; among equals, the most usual."""
    swept = list(points[0]["point"]) if points else []
    sizes = {
        name: len(set(filter(is_number, (point["point"][name] for point in points))))
        for name in [*AXES, *swept]
        if name in swept
    }
    return max((name for name in sizes if sizes[name] > 1), key=sizes.__getitem__, default=None)


def groups(points: Points, axis: str, styles: Styles, panels: bool | None = None) -> list[Group]:
    """The curves of the schemes in `styles`: a few in one panel, and many in several.

    A panel then holds the schemes at one set of the remaining values.
    """
    found = [curve for curve in _curves(points, axis) if curve.scheme in styles]
    rests = list(dict.fromkeys(curve.rest for curve in found))
    is_one_scheme = len({curve.scheme for curve in found}) == 1
    if panels is None:
        panels = len(found) > _MOST_TOGETHER
    if panels and len(rests) > 1 and not is_one_scheme:
        return [
            Group(rest, {c.scheme: (c, styles[c.scheme]) for c in found if c.rest == rest})
            for rest in rests
        ]

    def style(curve: Curve) -> Mapping[str, Any]:
        if len(rests) == 1:
            return styles[curve.scheme]
        n = rests.index(curve.rest)
        line = {"linestyle": LINE_STYLES[n % len(LINE_STYLES)], "marker": MARKERS[n % len(MARKERS)]}
        return nth_style(n) if is_one_scheme else {**styles[curve.scheme], **line}

    size = _A_PANEL if panels else max(len(found), 1)
    return [
        Group("", {curve.label: (curve, style(curve)) for curve in found[start : start + size]})
        for start in range(0, len(found), size)
    ]


def _curves(points: Points, axis: str) -> Iterator[Curve]:
    points = [point for point in points if is_number(point["point"][axis])]
    for scheme in dict.fromkeys(name for point in points for name in point["schemes"]):
        held = [point for point in points if scheme in point["schemes"]]
        # What the scheme's name implies, such as the waveform that carries it, is not repeated.
        varying = [
            name
            for name in held[0]["point"]
            if name != axis and len({point["point"][name] for point in held}) > 1
        ]
        members: dict[str, list[tuple[float, Mapping[str, Any]]]] = {}
        for point in held:
            measured = point["osnr_db"]["mean"] if axis == "osnr_db" else None
            x = point["point"][axis] if measured is None else measured
            rest = _legend({name: point["point"][name] for name in varying})
            members.setdefault(rest, []).append((x, point["schemes"][scheme]))
        for rest, pairs in members.items():
            places, figures = zip(*sorted(pairs, key=lambda pair: pair[0]), strict=True)
            yield Curve(scheme, rest, np.array(places, np.float64), figures)


def _legend(values: Mapping[str, Any]) -> str:
    return ", ".join(
        _LEGENDS[name].format(show(value)) if name in _LEGENDS else point_label({name: value})
        for name, value in values.items()
        if value is not None
    )
