"""Figures of a sweep: BER, Q and the figures after FEC against a swept number."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from labdsp._types import Real
from labdsp.analysis.q_factor import ber_from_q_db
from labdsp.report.curves import AXES, Curve, Group, groups, main_axis
from labdsp.report.distributions import Plot
from labdsp.report.figure_settings import MAIN, FigureSettings
from labdsp.report.style import Styles, legend_above, new_figure
from labdsp.report.tables import explain_theory

QUANTITIES = {
    "ber": "BER",
    "q_db_mean": "Mean counted Q (dB)",
    "q_soft_db_mean": "Mean soft Q (dB)",
    "frame_error_ratio": "Frame error ratio",
    "post_fec_ber": "BER after FEC",
}
_CAPTIONS = {
    "ber": "The BER is all errors over all bits at each point.",
    "q_db_mean": "Q is the mean over the captures of each point.",
    "q_soft_db_mean": "The soft Q at each point, which is the decoder's own estimate.",
    "frame_error_ratio": "The frame error ratio at each point.",
    "post_fec_ber": "The BER after FEC at each point. Error-free points lie below the axis.",
}
SWEEP_FIGURES = {
    "sweep": ["ber", "q_db_mean"],
    "sweep-soft": ["q_soft_db_mean"],
    "sweep-frames": ["frame_error_ratio"],
    "sweep-fec": ["post_fec_ber"],
}
_PANELS_A_FIGURE = 4
_SAME_THEORY_DB = 0.15


def plots(
    name: str, summary: Mapping[str, Any], styles: Styles, settings: FigureSettings
) -> Iterator[Plot]:
    """One of `SWEEP_FIGURES`, if a number was swept. Many panels take several figures."""
    points = [point for point in summary["points"] if settings.shows(point["point"])]
    axis = settings.x if settings.x in summary["pooled_over"] else main_axis(points)
    keys = SWEEP_FIGURES[name]
    if name == "sweep" and settings.y:
        keys = [key for key in keys if key.startswith(settings.y)]
    panels = groups(points, axis, styles, settings.panels) if axis else []
    for number, start in enumerate(range(0, len(panels), _PANELS_A_FIGURE), 1):
        held = panels[start : start + _PANELS_A_FIGURE]
        every = [curve for group in held for curve, _ in group.drawn.values()]
        if name == "sweep" or has_values(every, keys[0]):
            figure = _figure(held, keys, AXES.get(str(axis), str(axis)), summary)
            caption = " ".join(_CAPTIONS[key] for key in keys)
            caption += " Bars are 95 % intervals. An arrow is a limit, for lack of errors."
            if name == "sweep":
                caption += explain_theory(figures for curve in every for figures in curve.figures)
            yield Plot(name + f"-{number}" * (number > 1), figure, caption)


def has_values(curves: Sequence[Curve], key: str) -> bool:
    """Whether there is anything to draw of this figure."""
    return any(not np.isnan([curve.values(key), curve.limits(key)]).all() for curve in curves)


def _figure(
    panels: Sequence[Group], keys: Sequence[str], x_label: str, summary: Mapping[str, Any]
) -> Figure:
    """One panel's quantities stand side by side; several panels make a row for each quantity."""
    if len(panels) == 1:
        figure = new_figure(len(keys), 3.2)
        grid = figure.subplots(1, len(keys), sharex=True, squeeze=False).T
    else:
        figure = new_figure(2, 0.8 + 2.0 * len(keys))
        grid = figure.subplots(len(keys), len(panels), sharex=True, sharey="row", squeeze=False)
    for key, row in zip(keys, grid, strict=True):
        row[0].set(ylabel=QUANTITIES[key], yscale="linear" if "_db" in key else "log")
        for group, axes in zip(panels, row, strict=True):
            axes.set(gid=MAIN if key == keys[-1] else None)
            axes.set(xlabel=x_label if key == keys[-1] or len(panels) == 1 else "")
            axes.set(title=group.title if key == keys[0] else "")
            axes.locator_params("x", nbins=6, steps=[1, 2, 5, 10])
            for label, (curve, style) in group.drawn.items():
                _errorbars(axes, curve, key, label, style)
        if key in SWEEP_FIGURES["sweep"]:
            low, high = row[0].get_ylim()
            room = (low / 3, min(high, 0.5)) if key == "ber" else (low, high + 0.2 * (high - low))
            row[0].set_ylim(room)
            for group, axes in zip(panels, row, strict=True):
                _references(axes, key, [curve for curve, _ in group.drawn.values()], summary)
    legend_above(figure)
    return figure


def _errorbars(axes: Axes, curve: Curve, key: str, label: str, style: Mapping[str, Any]) -> None:
    values, low, high = curve.values(key), curve.column(f"{key}_low"), curve.column(f"{key}_high")
    axes.plot(curve.x, values, label=label, **style)
    arrow, limits = r"$\uparrow$" if "_db" in key else r"$\downarrow$", curve.limits(key)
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


def _references(axes: Axes, key: str, curves: list[Curve], summary: Mapping[str, Any]) -> None:
    """Theory and the FEC limit, which may leave the plot rather than stretch it."""
    done: list[tuple[Real, Real]] = []
    for curve in curves:
        theory = curve.column("theory_q_db")
        repeated = any(
            len(x) == len(curve.x)
            and np.allclose((x, y), (curve.x, theory), 0, _SAME_THEORY_DB, True)
            for x, y in done
        )
        if not repeated and not np.isnan(theory).all():
            done.append((curve.x, theory))
            values = ber_from_q_db(theory) if key == "ber" else theory
            axes.plot(curve.x, values, "k-", linewidth=0.6, zorder=1.9, label="theory, no PDL")
    limit = summary["fec_limit_ber" if key == "ber" else "fec_limit_q_db"]
    if axes.get_ylim()[0] < limit < axes.get_ylim()[1]:
        axes.axhline(limit, color="0.3", linestyle=":", linewidth=0.8, label="FEC limit")
