"""Figures of a sweep: one curve for each scheme and each set of the remaining values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from labdsp._types import Real
from labdsp.analysis.q_factor import ber_from_q_db
from labdsp.report.distributions import Plot, Styles
from labdsp.report.sample import is_number, point_label, show
from labdsp.report.style import legend_above, new_figure
from labdsp.report.tables import explain_theory

_AXES = {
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
_LINES = (("-", "o"), ("--", "s"), ("-.", "^"), ((0, (1, 1)), "D"))
_SAME_THEORY_DB = 0.15


@dataclass(frozen=True)
class _Curve:
    """One scheme's `figures` at ascending `x`, where the other swept values are `rest`."""

    scheme: str
    rest: str
    x: Real
    figures: Sequence[Mapping[str, Any]]

    def column(self, key: str) -> Real:
        return np.array([figures.get(key) for figures in self.figures], np.float64)


def curves(summary: Mapping[str, Any], styles: Styles) -> Iterator[Plot]:
    """BER and Q against the main swept number, if there is one."""
    axis = _axis(summary)
    if axis is None:
        return
    found = list(_curves(summary["points"], axis))
    rests = list(dict.fromkeys(curve.rest for curve in found))
    for start in range(0, len(rests), len(_LINES)):
        lines = dict(zip(rests[start:], _LINES, strict=False))
        drawn = {}
        for curve in found:
            if curve.rest in lines:
                line, marker = lines[curve.rest]
                style = {**styles[curve.scheme], "linestyle": line}
                label = f"{curve.scheme}, {curve.rest}" if curve.rest else curve.scheme
                drawn[label] = curve, style | ({"marker": marker} if len(rests) > 1 else {})
        suffix = f"-{start // len(_LINES) + 1}" if start else ""
        for plot in _plots(drawn, _AXES.get(axis, axis), summary):
            legend_above(plot.figure)
            yield plot._replace(name=plot.name + suffix)


def _axis(summary: Mapping[str, Any]) -> str | None:
    """The swept number with the most values; among equals, the most usual."""
    sizes = {
        name: len(set(filter(is_number, (point["point"][name] for point in summary["points"]))))
        for name in [*_AXES, *summary["pooled_over"]]
        if name in summary["pooled_over"]
    }
    return max((name for name in sizes if sizes[name] > 1), key=sizes.__getitem__, default=None)


def _curves(points: Sequence[Mapping[str, Any]], axis: str) -> Iterator[_Curve]:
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
            yield _Curve(scheme, rest, np.array(places, np.float64), figures)


def _legend(values: Mapping[str, Any]) -> str:
    return ", ".join(
        _LEGENDS[name].format(show(value)) if name in _LEGENDS else point_label({name: value})
        for name, value in values.items()
        if value is not None
    )


def _plots(
    drawn: Mapping[str, tuple[_Curve, Mapping[str, Any]]], x_label: str, summary: Mapping[str, Any]
) -> Iterator[Plot]:
    def panels(*labels: str) -> Any:
        row = new_figure(len(labels), 3.2).subplots(1, len(labels), sharex=True, squeeze=False)[0]
        for axes, label in zip(row, labels, strict=True):
            axes.set(xlabel=x_label, ylabel=label, yscale="linear" if "dB" in label else "log")
            axes.locator_params("x", nbins=6, steps=[1, 2, 5, 10])
        return row

    every = [curve for curve, _ in drawn.values()]
    ber, q = panels("BER", "Mean counted Q (dB)")
    for label, (curve, style) in drawn.items():
        _ratios(ber, curve, "ber", label, style)
        limits = np.where(curve.column("unresolved"), curve.column("q_db_mean"), np.nan)
        _errorbars(q, curve, "q_db_mean", limits, r"$\uparrow$", label, style)
    _references(ber, q, every, summary)
    caption = (
        "All errors over all bits at each point, and the mean of the captures' Q, with 95 % "
        "intervals. Arrows are limits, where there were too few errors."
    ) + explain_theory(figures for curve in every for figures in curve.figures)
    yield Plot("sweep", ber.figure, caption)

    others = {
        "q_soft_db_mean": ("sweep-soft", "Mean soft Q (dB)", "The decoder's own estimate of Q."),
        "frame_error_ratio": ("sweep-frames", "Frame error ratio", "Arrows are upper limits."),
        "post_fec_ber": ("sweep-fec", "BER after FEC", "Error-free points lie below the axis."),
    }
    for key, (name, y_label, caption) in others.items():
        if any((c.column(key) > 0).any() or (c.column(f"{key}_high") > 0).any() for c in every):
            (axes,) = panels(y_label)
            for label, (curve, style) in drawn.items():
                _ratios(axes, curve, key, label, style)
            yield Plot(name, axes.figure, f"{y_label} at each point. {caption}")


def _ratios(axes: Axes, curve: _Curve, key: str, label: str, style: Mapping[str, Any]) -> None:
    """A zero has no place on a logarithmic axis, so its interval's upper end stands for it."""
    limits = np.where(curve.column(key) == 0, curve.column(f"{key}_high"), np.nan)
    _errorbars(axes, curve, key, limits, r"$\downarrow$", label, style)


def _errorbars(
    axes: Axes,
    curve: _Curve,
    key: str,
    limits: Real,
    arrow: str,
    label: str,
    style: Mapping[str, Any],
) -> None:
    values, low, high = (curve.column(key + end) for end in ("", "_low", "_high"))
    values[~np.isnan(limits) | (values == 0)] = np.nan
    axes.plot(curve.x, values, label=label, **style)
    axes.plot(curve.x, limits, linestyle="none", marker=arrow, ms=6, mew=0.3, color=style["color"])
    # Two or three captures give intervals so wide that they would set the axis's range.
    segments = [
        [(x, a), (x, b)]
        for x, a, b, y in zip(curve.x, low, high, values, strict=True)
        if a <= y <= b
    ]
    axes.add_collection(
        LineCollection(segments, colors=style["color"], linewidths=0.7), autolim=False
    )


def _references(ber: Axes, q: Axes, every: list[_Curve], summary: Mapping[str, Any]) -> None:
    """Theory and the FEC limit, which may leave the plot rather than stretch it."""
    low, high = q.get_ylim()
    q.set_ylim(low, high + 0.2 * (high - low))
    ber.set_ylim(ber.get_ylim()[0] / 3, min(ber.get_ylim()[1], 0.5))
    done: list[tuple[Real, Real]] = []
    for curve in every:
        theory = curve.column("theory_q_db")
        repeated = any(
            len(x) == len(curve.x)
            and np.allclose((x, y), (curve.x, theory), 0, _SAME_THEORY_DB, True)
            for x, y in done
        )
        if not repeated and not np.isnan(theory).all():
            done.append((curve.x, theory))
            for axes, values in ((ber, ber_from_q_db(theory)), (q, theory)):
                axes.plot(curve.x, values, "k-", linewidth=0.6, zorder=1.9, label="theory, no PDL")
    for axes, key in ((ber, "fec_limit_ber"), (q, "fec_limit_q_db")):
        if axes.get_ylim()[0] < summary[key] < axes.get_ylim()[1]:
            axes.axhline(summary[key], color="0.3", linestyle=":", linewidth=0.8, label="FEC limit")
