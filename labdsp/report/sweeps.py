"""Figures of a sweep: BER, Q and the other figures of merit against a swept number."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy import interpolate

from labdsp.analysis.q_factor import ber_from_q_db
from labdsp.report.curves import Curve, Group, along, groups, is_ratio, main_axis
from labdsp.report.distributions import Plot
from labdsp.report.figure_settings import MAIN, FigureSettings
from labdsp.report.layout import LEVEL
from labdsp.report.merits import MERITS
from labdsp.report.quantities import Quantities, is_distance
from labdsp.report.style import LIMIT_LINE, Styles, new_figure
from labdsp.report.tables import explain_theory

Summary = Mapping[str, Any]
_LABELS = {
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
    **{f"{key}_mean": f"{each.name}: the mean at each point." for key, each in MERITS.items()},
}
SWEEP_FIGURES = {
    "sweep": ["ber", "q_db_mean"],
    "sweep-ber": ["ber"],
    "sweep-soft": ["q_soft_db_mean"],
    "sweep-frames": ["frame_error_ratio"],
    "sweep-fec": ["post_fec_ber"],
    **{f"sweep-{merit.slug}": [f"{key}_mean"] for key, merit in MERITS.items()},
}
_THEORIES = {"ber": "theory_q_db", "q_db_mean": "theory_q_db", "ngmi_mean": "theory_ngmi"}
_PANELS_A_FIGURE = 4
_SMOOTH_POINTS = 16


def plots(name: str, summary: Summary, styles: Styles, settings: FigureSettings) -> Iterator[Plot]:
    """One of `SWEEP_FIGURES`, if a number was swept. Many panels take several figures."""
    points = [point for point in summary["points"] if settings.shows(point["point"])]
    if not (axis := settings.x if settings.x in summary["pooled_over"] else main_axis(points)):
        return
    keys, quantities = SWEEP_FIGURES[name], Quantities(summary["circulation_km"])
    if name == "sweep" and settings.y:
        keys = [key for key in keys if key.startswith(settings.y)]
    is_usual = name != "sweep-ber" or axis == "osnr_db"  # the paper's figure has no theory
    has_theory = is_usual if settings.theory is None else settings.theory
    panels = groups(list(along(points, axis, quantities)), styles, settings.panels)
    for number, start in enumerate(range(0, len(panels), _PANELS_A_FIGURE), 1):
        held = panels[start : start + _PANELS_A_FIGURE]
        every = [curve for group in held for curve, _ in group.drawn.values()]
        if any(has_values(every, key) for key in keys):
            figure = _figure(held, keys, axis, summary, has_theory=has_theory)
            caption = " ".join(_CAPTIONS[key] for key in keys) + " Bars are 95 % intervals."
            if any(not np.isnan(curve.limits(key)).all() for curve in every for key in keys):
                caption += " An arrow is a limit, for lack of errors."
            labels = {line.get_label() for axes in figure.axes for line in axes.lines}
            if any(str(label).startswith("theory") for label in labels):
                caption += explain_theory(figures for curve in every for figures in curve.figures)
            if "fitted peak" in labels:
                caption += " A star marks the peak of the fitted curve, which is the broad line."
            yield Plot(name + f"-{number}" * (number > 1), figure, caption)


def has_values(curves: Sequence[Curve], key: str) -> bool:
    """Whether there is anything to draw of this figure."""
    return any(not np.isnan([curve.values(key), curve.limits(key)]).all() for curve in curves)


def label_of(key: str, gmi_unit: str) -> str:
    """That of the vertical axis."""
    return _LABELS.get(key) or MERITS[key.removesuffix("_mean")].label(gmi_unit)


def scale_of(key: str) -> float:
    """What turns the figure into the unit of `label_of`."""
    return merit.scale if (merit := MERITS.get(key.removesuffix("_mean"))) else 1.0


def _figure(
    panels: Sequence[Group], keys: Sequence[str], axis: str, summary: Summary, *, has_theory: bool
) -> Figure:
    """One panel's quantities stand side by side; several panels make a row for each quantity."""
    if len(panels) == 1:
        figure = new_figure(len(keys), 3.2 if len(keys) > 1 else 2.8)
        grid = figure.subplots(1, len(keys), sharex=True, squeeze=False).T
    else:
        figure = new_figure(2, 0.8 + 2.0 * len(keys))
        grid = figure.subplots(len(keys), len(panels), sharex=True, sharey="row", squeeze=False)
    x_label = Quantities(summary["circulation_km"]).axis(axis)
    for key, row in zip(keys, grid, strict=True):
        row[0].set(ylabel=label_of(key, summary["gmi_unit"]))
        row[0].set(yscale="log" if is_ratio(key) else "linear")
        for group, axes in zip(panels, row, strict=True):
            axes.set(gid=MAIN if key == keys[-1] else None)
            axes.set(xlabel=x_label if key == keys[-1] or len(panels) == 1 else "")
            axes.set(title=group.title if key == keys[0] else "")
            is_whole = is_distance(axis) and not summary["circulation_km"]
            axes.locator_params("x", nbins="auto", steps=[1, 2, 5, 10], integer=is_whole)
            for label, (curve, style) in group.drawn.items():
                _errorbars(axes, curve, key, label, style)
            _peaks(axes, key, group, [each for each in summary["optima"] if each["x"] == axis])
        low, high = row[0].get_ylim()  # theory and limits may leave the plot, but not stretch it
        if key in SWEEP_FIGURES["sweep"]:
            low, high = (
                (low / 3, min(high, 0.5)) if key == "ber" else (low, high + 0.2 * (high - low))
            )
        row[0].set_ylim(low, high)
        for group, axes in zip(panels, row, strict=True):
            if has_theory and key in _THEORIES:
                _theories(axes, key, group)
            _limit(axes, key, summary)
    return figure


def _errorbars(axes: Axes, curve: Curve, key: str, label: str, style: Mapping[str, Any]) -> None:
    columns = curve.values(key), curve.column(f"{key}_low"), curve.column(f"{key}_high")
    values, low, high = scale_of(key) * np.array(columns)
    axes.plot(curve.x, values, label=label, **style)
    arrow, limits = r"$\downarrow$" if is_ratio(key) else r"$\uparrow$", curve.limits(key)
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


def _peaks(axes: Axes, key: str, group: Group, optima: Sequence[Summary]) -> None:
    """The curves that were fitted to this very figure."""
    for curve, style in group.drawn.values():
        for best in optima:
            is_there = best["point"].items() <= curve.points[0]["point"].items()
            if is_there and (best["scheme"], f"{best['figure']}_mean") == (curve.scheme, key):
                fit, colour = best["fit"], style["color"]
                axes.plot(fit["x"], fit["q_db"], color=colour, linewidth=3, alpha=0.25, zorder=1.8)
                star: dict[str, Any] = {
                    "marker": "*",
                    "ms": 8,
                    "mec": "black",
                    "mew": 0.5,
                    "linestyle": "none",
                }
                axes.plot(best["value"], best["q_db"], color=colour, zorder=3, **star)
                axes.plot([], [], color="white", label="fitted peak", **star)


def _theories(axes: Axes, key: str, group: Group) -> None:
    """Thin smooth lines, each in the colour of its curves, and black where those have several."""
    alike: list[list[tuple[Curve, Mapping[str, Any]]]] = []
    for curve, style in group.drawn.values():
        if np.count_nonzero(~np.isnan(curve.column(_THEORIES[key]))) > 1:
            same = next((each for each in alike if curve.shares_theory(each[0][0])), None)
            if same is None:
                alike.append(same := [])
            same.append((curve, style))
    mixed = sum(len({style["color"] for _, style in members}) > 1 for members in alike)
    for members in alike:
        (curve, style), label = members[0], "theory, no PDL"
        colours = {each["color"] for _, each in members}
        look: dict[str, Any] = {
            "color": style["color"] if len(colours) == 1 < len(group.drawn) else "black"
        }
        if len(alike) > 1 and (len(colours) == 1 or mixed > 1):
            owners = [{each.scheme for each, _ in members}, {each.rest for each, _ in members}]
            every = [{getattr(c, k) for c, _ in group.drawn.values()} for k in ("scheme", "rest")]
            names = (
                " and ".join(sorted(own))
                for own, of in zip(owners, every, strict=True)
                if own != of
            )
            label = ", ".join(["theory", *names])
        theory = curve.column(_THEORIES[key])
        x, first = np.unique(curve.x[~np.isnan(theory)], return_index=True)
        if len(x) > 1:
            fine = np.append(np.linspace(x[:-1], x[1:], _SMOOTH_POINTS, endpoint=False).T, x[-1])
            values = interpolate.PchipInterpolator(x, theory[~np.isnan(theory)][first])(fine)
            values = ber_from_q_db(values) if key == "ber" else values
            dashes = (5, 1.5) if look["color"] != "black" else (None, None)
            axes.plot(fine, values, linewidth=0.6, dashes=dashes, zorder=1.9, label=label, **look)


def _limit(axes: Axes, key: str, summary: Summary) -> None:
    limits = {"ber": summary["fec_limit_ber"], "q_db_mean": summary["fec_limit_q_db"]}
    if key in limits:
        axes.axhline(limits[key], label="FEC limit", gid=LEVEL, **LIMIT_LINE)
    elif (limit := summary["limits"].get(merit := key.removesuffix("_mean"))) is not None:
        axes.axhline(
            limit * scale_of(key), label=f"{MERITS[merit].name} limit", gid=LEVEL, **LIMIT_LINE
        )
