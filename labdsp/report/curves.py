"""A sweep as curves, one for each scheme and each set of the remaining values, in panels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.report.quantities import Quantities
from labdsp.report.sample import is_number
from labdsp.report.style import LINE_STYLES, MARKERS, Styles, nth_style

_USUAL_AXES = ("launch_power_dbm", "osnr_db", "received_power_dbm", "circulations", "tx_pdl_db")
_RATIOS = ("ber", "frame_error_ratio", "post_fec_ber")
_MOST_TOGETHER, _A_PANEL = 6, 4
_SAME_THEORY_DB = 0.15

Points = Sequence[Mapping[str, Any]]
"""Entries of a summary's `points`."""


@dataclass(frozen=True, eq=False)
class Curve:
    """One scheme along one swept name.

    Attributes:
        scheme: Its name.
        rest: The other swept values, in words.
        rest_values: The same by their names.
        x: (points,), ascending, as they are drawn: the measured OSNR, or a distance in km.
        settings: (points,), the swept values.
        points: Where it was measured.
    """

    scheme: str
    rest: str
    rest_values: Mapping[str, Any]
    x: Real
    settings: Sequence[float]
    points: Points

    @property
    def label(self) -> str:
        """Its name in a legend."""
        return f"{self.scheme}, {self.rest}" if self.rest else self.scheme

    @property
    def figures(self) -> list[Mapping[str, Any]]:
        """The scheme's at each point."""
        return [point["schemes"][self.scheme] for point in self.points]

    def column(self, key: str) -> Real:
        """(points,), NaN where the figure is missing."""
        return np.array([figures.get(key) for figures in self.figures], np.float64)

    def limits(self, key: str) -> Real:
        """(points,): the limit that stands for a figure with too few errors, and NaN elsewhere.

        A ratio of zero has no place on a logarithmic axis, so the top of its interval stands in.
        """
        if key == "q_db_mean":
            return np.where(self.column("unresolved"), self.column(key), np.nan)
        is_zero = (self.column(key) == 0) & is_ratio(key)
        return np.where(is_zero, self.column(f"{key}_high"), np.nan)

    def values(self, key: str) -> Real:
        """(points,): the figure, and NaN where it is a ratio of zero or only a limit."""
        values = self.column(key)
        is_shown = np.isnan(self.limits(key)) & ((values != 0) | (not is_ratio(key)))
        return np.where(is_shown, values, np.nan)

    def shares_theory(self, other: "Curve") -> bool:
        """Whether one line can stand for the theory of both."""
        ours, theirs = self.column("theory_q_db"), other.column("theory_q_db")
        if list(self.settings) != list(other.settings):
            return False
        # An ideal Q rises by a dB for each dB of OSNR, which is the only x that is measured.
        return bool(np.allclose(ours - self.x, theirs - other.x, 0, _SAME_THEORY_DB, True))


@dataclass(frozen=True)
class Group:
    """The curves of one panel, each with its style, by their labels."""

    title: str
    drawn: Mapping[str, tuple[Curve, Mapping[str, Any]]]


def is_ratio(key: str) -> bool:
    """Whether it is a ratio of errors, which takes a logarithmic axis."""
    return key in _RATIOS


def swept_numbers(points: Points) -> list[str]:
    """The names that take several numbers: first that with the most; among equals, the usual."""
    swept = list(points[0]["point"]) if points else []
    sizes = {
        name: len(set(filter(is_number, (point["point"][name] for point in points))))
        for name in [*_USUAL_AXES, *swept]
        if name in swept
    }
    return sorted((name for name in sizes if sizes[name] > 1), key=lambda name: -sizes[name])


def main_axis(points: Points) -> str | None:
    """The swept name that curves are drawn against."""
    return next(iter(swept_numbers(points)), None)


def groups(curves: Sequence[Curve], styles: Styles, panels: bool | None = None) -> list[Group]:
    """The curves of the schemes in `styles`: a few in one panel, and many in several.

    A panel then holds the schemes at one set of the remaining values.
    """
    found = [curve for curve in curves if curve.scheme in styles]
    rests = list(dict.fromkeys(curve.rest for curve in found))
    is_one_scheme = len({curve.scheme for curve in found}) == 1
    if panels is None:
        panels = len(found) > _MOST_TOGETHER
    if panels and len(rests) > 1 and not is_one_scheme:
        return [
            Group(rest, {c.scheme: (c, styles[c.scheme]) for c in found if c.rest == rest})
            for rest in rests
        ]
    # A theory line takes its curve's colour, so the colour goes to whatever the theory depends on.
    first = {curve.scheme: curve for curve in reversed(found)}
    is_by_rest = any(
        not np.isnan(curve.column("theory_q_db")).all()
        and not curve.shares_theory(first[curve.scheme])
        for curve in found
    )

    def style(curve: Curve) -> Mapping[str, Any]:
        if len(rests) == 1:
            return styles[curve.scheme]
        n = rests.index(curve.rest)
        if is_one_scheme:
            return nth_style(n)
        if is_by_rest:
            line = LINE_STYLES[list(styles).index(curve.scheme) % len(LINE_STYLES)]
            return {**styles[curve.scheme], "color": nth_style(n)["color"], "linestyle": line}
        line_style, marker = LINE_STYLES[n % len(LINE_STYLES)], MARKERS[n % len(MARKERS)]
        return {**styles[curve.scheme], "linestyle": line_style, "marker": marker}

    size = _A_PANEL if panels else max(len(found), 1)
    return [
        Group("", {curve.label: (curve, style(curve)) for curve in found[start : start + size]})
        for start in range(0, len(found), size)
    ]


def along(points: Points, axis: str, quantities: Quantities) -> Iterator[Curve]:
    """Each scheme's curves against one swept name."""
    points = [point for point in points if is_number(point["point"][axis])]

    def x_of(point: Mapping[str, Any]) -> float:
        measured: Any = point["osnr_db"]["mean"] if axis == "osnr_db" else None
        return float(
            measured if is_number(measured) else point["point"][axis] * quantities.scale(axis)
        )

    for scheme in dict.fromkeys(name for point in points for name in point["schemes"]):
        held = [point for point in points if scheme in point["schemes"]]
        # What the scheme's name implies, such as the waveform that carries it, is not repeated.
        varying = [
            name
            for name in held[0]["point"]
            if name != axis and len({point["point"][name] for point in held}) > 1
        ]
        members: dict[tuple[Any, ...], list[Mapping[str, Any]]] = {}
        for point in held:
            members.setdefault(tuple(point["point"][name] for name in varying), []).append(point)
        for values, each in members.items():
            each.sort(key=x_of)
            rest, x = dict(zip(varying, values, strict=True)), np.array([*map(x_of, each)])
            settings = [point["point"][axis] for point in each]
            yield Curve(scheme, quantities.legend(rest), rest, x, settings, each)
