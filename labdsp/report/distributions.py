"""Figures of how Q, the other figures of merit and PDL are distributed at one point, and drift."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labdsp._types import Mask, Real
from labdsp.analysis import estimates
from labdsp.analysis.maxwell import Maxwellian
from labdsp.analysis.pdl_law import pdl_distribution
from labdsp.report.figure_settings import MAIN
from labdsp.report.layout import LEVEL
from labdsp.report.merits import MERITS, Merit
from labdsp.report.sample import Campaign, Sample, known, time_unit
from labdsp.report.style import (
    COLOURS,
    LIMIT_LINE,
    LINE_STYLES,
    Styles,
    mark_error_free,
    new_figure,
)
from labdsp.report.summary import time_series

MERIT_FIGURES = {f"{merit.slug}-distribution": merit for merit in MERITS.values()}
POINT_FIGURES = (
    "q-distribution",
    "q-with-pdl",
    "pdl-distribution",
    "q-against-pdl",
    *MERIT_FIGURES,
)
_MOST_DOTS = 2000
_BLOCKS = 12
_HISTOGRAM_BINS = 50
_INSET_WIDTH, _INSET_HEIGHT, _INSET_LABELS = 0.34, 0.36, 0.18
"""As shares of the main axes."""
_Columns = Mapping[str, Mapping[str, Real]]
"""Each scheme's values, by the label of their axis."""


class Plot(NamedTuple):
    """A figure, the name of its files, its caption, and a line above its legend."""

    name: str
    figure: Figure
    caption: str
    heading: str = ""


def of_point(
    name: str,
    sample: Sample,
    place: int,
    summary: Mapping[str, Any],
    styles: Styles,
    *,
    panels: bool,
) -> Plot | None:
    """One of `POINT_FIGURES` for the schemes in `styles`, if the sample has the data for it.

    `place` is the sample's among the summary's points. Without `panels`, the main one is drawn.
    """
    pdl_db, fit = known(sample.column("pdl_db")), summary["points"][place]["pdl_db"]["maxwellian"]
    if name in MERIT_FIGURES:
        return _merit_distribution(MERIT_FIGURES[name], sample, styles, summary, panels)
    if not styles.keys() & sample.schemes.keys():
        return None
    if name == "q-distribution":
        return _q_distribution(sample, styles, summary["fec_limit_q_db"], panels)
    if name == "q-with-pdl":
        return _q_with_pdl(sample, styles, pdl_db) if fit else None
    if name == "pdl-distribution":
        loop = summary["points"][place]["pdl_db"]["loop_law"]
        return _pdl_distribution(pdl_db, fit, loop, panels) if fit else None
    return _q_against_pdl(sample, styles, panels) if len(pdl_db) else None


def _q_columns(sample: Sample, styles: Styles, has_soft: bool) -> _Columns:
    """Each scheme's Q by the axis label; the soft one only if there is any."""
    schemes = {name: scheme for name, scheme in sample.schemes.items() if name in styles}
    columns = {"Counted Q (dB)": {name: s.counts.q_db for name, s in schemes.items()}}
    soft = {name: s.q_soft_db for name, s in schemes.items() if len(known(s.q_soft_db))}
    return columns | ({"Soft Q (dB)": soft} if soft and has_soft else {})


def _histograms(
    columns: _Columns,
    styles: Styles,
    tail: str | None,
    limit: tuple[str, float | None],
    sign: int = 1,
) -> tuple[Figure, Real]:
    """A histogram for each column and, below it, the `tail`: the probability of a worse value.

    With a `sign` of -1, a higher value is the worse one. Also returns the edges of the bins.
    """
    lines = dict(zip(styles, itertools.cycle(LINE_STYLES)))
    figure = new_figure(len(columns), 4.2 if tail else 2.6)
    grid = figure.subplots(1 + bool(tail), len(columns), sharex=True, sharey="row", squeeze=False)
    every = [known(values) for column in columns.values() for values in column.values()]
    low, high, count = min(map(np.min, every)), max(map(np.max, every)), max(map(len, every))
    margin = 0.04 * (high - low) or 0.01 * abs(high) or 0.1
    bins = min(_HISTOGRAM_BINS, 10 + 4 * int(np.sqrt(count)))
    edges = np.linspace(low - margin, high + margin, bins + 1)
    for (label, column), (upper, *lower) in zip(columns.items(), grid.T, strict=True):
        for name, values in column.items():
            ordered, colour = np.sort(known(values))[::sign], styles[name]["color"]
            shares = 100 * np.histogram(ordered, edges)[0] / len(ordered)
            upper.stairs(shares, edges, color=colour, linewidth=1.1, ls=lines[name], label=name)
            upper.stairs(shares, edges, color=colour, fill=True, alpha=0.12)
            worse = np.arange(len(ordered) + 1).clip(1e-3) / len(ordered)
            for axes in lower:
                axes.step(
                    np.r_[ordered[0], ordered], worse, where="post", color=colour, ls=lines[name]
                )
                axes.set(yscale="log", ylim=(min(0.4 / count, 0.01), 1.3))
        last = lower[0] if lower else upper
        last.set(xlabel=label, xlim=edges[[0, -1]])
        last.locator_params("x", nbins="auto", steps=[1, 2, 5, 10])
        if limit[1] is not None:
            last.axvline(limit[1], label=limit[0], gid=LEVEL, **LIMIT_LINE)
        upper.set_gid(MAIN)
    grid[-1, 0].set_ylabel(tail or "")
    grid[0, 0].set_ylabel("Share of captures (%)")
    return figure, edges


def _hatch_error_free(axes: Axes, sample: Sample, styles: Styles, edges: Real) -> str:
    """Returns a sentence for the caption, if there are any."""
    words = ""
    for name, scheme in sample.schemes.items():
        if name in styles and len(clean := scheme.counts.q_db[scheme.counts.errors == 0]):
            shares = 100 * np.histogram(clean, edges)[0] / len(scheme.places)
            axes.stairs(shares, edges, edgecolor=styles[name]["color"], hatch="//////", linewidth=0)
            words = " Hatching marks error-free captures, which stand at the Q of half an error."
    return words


def _q_distribution(sample: Sample, styles: Styles, limit_db: float, panels: bool) -> Plot:
    tail = "Probability of a lower Q" if panels else None
    columns = _q_columns(sample, styles, panels)
    figure, edges = _histograms(columns, styles, tail, ("FEC limit", limit_db))
    caption = "The distribution of Q. " + _ANY_LIMIT * panels
    caption += "Few errors make the counted Q take separate values."
    caption += _hatch_error_free(figure.axes[0], sample, styles, edges)
    return Plot("q-distribution", figure, caption)


def _merit_distribution(
    merit: Merit, sample: Sample, styles: Styles, summary: Mapping[str, Any], panels: bool
) -> Plot | None:
    column = {
        name: values * merit.scale
        for name, scheme in sample.every_scheme.items()
        if name in styles and len(values := known(scheme.column(merit.key)))
    }
    if not column:
        return None
    side, sign = ("lower", 1) if merit.is_high_good else ("higher", -1)
    name = merit.name if merit.name.isupper() else merit.name.lower()
    limit = summary["limits"].get(merit.key)
    figure, _ = _histograms(
        {merit.label(summary["gmi_unit"]): column},
        styles,
        f"Probability of a {side} {name}" if panels else None,
        (f"{merit.name} limit", limit and limit * merit.scale),
        sign,
    )
    caption = f"The distribution of the {name}. {_ANY_LIMIT * panels}"
    return Plot(f"{merit.slug}-distribution", figure, caption.strip())


def _q_with_pdl(sample: Sample, styles: Styles, pdl_db: Real) -> Plot:
    """The inset goes where the histograms are lowest, and the axis grows until they clear it."""
    (column,) = _q_columns(sample, styles, has_soft=False).values()
    figure, edges = _histograms({"Q (dB)": column}, styles, None, ("", None))
    (axes,) = figure.axes
    heights = np.max([100 * np.histogram(q, edges)[0] / len(q) for q in column.values()], axis=0)
    places = (np.arange(len(heights)) + 0.5) / len(heights)
    lefts = np.linspace(0.1, 0.97 - _INSET_WIDTH, 20)
    below = [heights[(places > x - 0.1) & (places < x + _INSET_WIDTH + 0.04)].max() for x in lefts]
    bottom = 0.96 - _INSET_HEIGHT
    axes.set_ylim(0, max(1.05 * heights.max(), min(below) / (bottom - _INSET_LABELS)))
    inset = axes.inset_axes((lefts[np.argmin(below)], bottom, _INSET_WIDTH, _INSET_HEIGHT))
    _pdl_histogram(inset, pdl_db, ("", ""))
    inset.set(yticks=[], ylim=(0, 1.08 * inset.get_ylim()[1]))
    inset.set_xlabel("PDL (dB)", size=6.5, labelpad=1)
    inset.set_ylabel("Density", size=6.5, labelpad=2)
    inset.tick_params(labelsize=6, length=2, pad=2)
    inset.grid(visible=False)
    caption = (
        f"The distribution of the counted Q over {len(sample.rows)} captures. The inset is that of "
        f"the PDL, whose mean is {pdl_db.mean():.2f} dB, with a fitted Maxwellian (dashed)."
    )
    return Plot("q-with-pdl", figure, caption + _hatch_error_free(axes, sample, styles, edges))


def _pdl_histogram(axes: Axes, pdl_db: Real, labels: tuple[str, str]) -> Real:
    """With the Maxwellian. Returns the PDL values at which that is drawn."""
    fit = Maxwellian.fit(pdl_db)
    grid = np.linspace(0, max(1.1 * pdl_db.max(), 2.7 * fit.mean), 200)
    bins = min(_HISTOGRAM_BINS, 5 + int(np.sqrt(len(pdl_db))))
    density, edges = np.histogram(pdl_db, bins, (0, grid[-1]), density=True)
    axes.stairs(
        density, edges, fill=True, color=COLOURS[5] if labels[0] else "0.7", label=labels[0]
    )
    axes.plot(grid, fit.density(grid), "k--", linewidth=0.9, label=labels[1])
    axes.set(xlabel="PDL (dB)", ylabel="Probability density (1/dB)", xlim=grid[[0, -1]])
    return grid


def _pdl_distribution(
    pdl_db: Real, goodness: Mapping[str, Any], loop: Mapping[str, Any] | None, panels: bool
) -> Plot:
    figure = new_figure(1 + panels)
    histogram, *tails = figure.subplots(1, 1 + panels, sharex=True, squeeze=False)[0]
    labels = (
        f"{len(pdl_db)} captures, mean {pdl_db.mean():.2f} dB",
        f"Maxwellian fit, KS distance {goodness['ks_distance']:.3f}",
    )
    grid = _pdl_histogram(histogram, pdl_db, labels)
    histogram.set_gid(MAIN)
    for tail in tails:
        above = np.arange(len(pdl_db), -1, -1).clip(0.1) / len(pdl_db)
        tail.step(np.r_[0, np.sort(pdl_db)], above, where="post", color=COLOURS[1])
        tail.semilogy(grid, Maxwellian.fit(pdl_db).survival(grid), "k--")
        tail.set(xlabel="PDL (dB)", ylabel="Probability of a higher PDL")
        tail.set_ylim(0.3 / len(pdl_db), 1.5)
    caption = (
        f"The distribution of PDL{', and its tail' * panels}. Many weak elements give a "
        "Maxwellian. A few fall short of its tail, since their PDL cannot exceed its sum over the "
        "elements."
    )
    if loop:
        count, element_db = loop["circulations"], loop["element_pdl_db"]
        law = pdl_distribution([element_db] * count)
        label = f"Exact law of {count} \N{MULTIPLICATION SIGN} {element_db:.2f} dB"
        histogram.plot(grid, law.pdf(grid), color=COLOURS[2], label=label)
        for tail in tails:
            tail.plot(grid, law.sf(grid).clip(1e-30), color=COLOURS[2])
        caption += " The exact law is fitted with one equal element in each circulation."
        caption += loop["one_frequency"] * (
            " It holds at one frequency. The captures' PDLs are means over the band, which PMD "
            "draws closer together."
        )
    return Plot("pdl-distribution", figure, caption)


def _q_against_pdl(sample: Sample, styles: Styles, panels: bool) -> Plot:
    columns = _q_columns(sample, styles, panels)
    figure = new_figure(len(columns), 2.8)
    row = figure.subplots(1, len(columns), sharex=True, sharey=True, squeeze=False)[0]
    pdl_db = sample.column("pdl_db")
    for (label, column), axes in zip(columns.items(), row, strict=True):
        for name, q_db in column.items():
            scheme = sample.schemes[name]
            is_free = (scheme.counts.errors == 0) & (axes is row[0])
            _cloud(axes, pdl_db[scheme.places], q_db, name, styles[name], is_free)
        axes.set(xlabel="PDL (dB)", ylabel=label, gid=MAIN)
    return Plot("q-against-pdl", figure, f"Q against each capture's PDL. {_CLOUD}")


def drift(campaign: Campaign, styles: Styles, *, has_link: bool) -> Iterator[Plot]:
    """Q, PDL and OSNR against time, if the captures tell it. Without `has_link`, only Q."""
    labels = {"pdl_db": "PDL", "osnr_db": "OSNR"}
    wanted = {*(labels if has_link else ()), *(f"{name}.q_db" for name in styles)}
    series = {key: each for key, each in time_series(campaign).items() if key in wanted}
    panels = list(dict.fromkeys(labels.get(key, "Q") for key in reversed(series)))
    if not panels:
        return
    swept = len(campaign.points) > 1
    figure = new_figure(2, 1.4 + 1.0 * len(panels))
    heights = [2 if panel == "Q" else 1 for panel in panels]
    column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    unit, per_hour = time_unit(max(hours[-1] for hours, *_ in series.values()))
    for key, (hours, values, groups) in series.items():
        quantity, name = labels.get(key, "Q"), key.removesuffix(".q_db")
        axes = column[panels.index(quantity)]
        style = styles[name] if quantity == "Q" else {"color": "0.25", "marker": "o"}
        shown = estimates.centred(values, groups) if swept else values
        _cloud(axes, hours * per_hour, shown, name if quantity == "Q" else None, style)
        axes.set(ylabel=f"{'Δ' * swept}{quantity} (dB)", gid=MAIN if quantity == "Q" else None)
    column[-1].set_xlabel(f"Time since the first capture ({unit})")
    figure.align_ylabels()
    what = "Each capture's distance from its point's mean" if swept else "The link"
    yield Plot("drift", figure, f"{what} against time; Q is the counted one. {_CLOUD}")


_ANY_LIMIT = "The lower curves give the outage probability at any limit. "
_CLOUD = (
    f"Dots are captures (at most {_MOST_DOTS}, evenly chosen); with enough of them, lines join the "
    "means of all, in bins."
)


def _cloud(
    axes: Axes,
    x: Real,
    y: Real,
    label: str | None,
    style: Mapping[str, Any],
    is_free: Mask | bool = False,
) -> None:
    """Captures that are free of errors are open triangles."""
    dots, step = ~np.isnan(x + y), max(1, -(-len(x) // _MOST_DOTS))
    if len(free := np.flatnonzero(dots & is_free)[::step]):
        mark_error_free(axes, x[free], y[free], style["color"])
    counted = np.flatnonzero(dots & np.logical_not(is_free))[::step]
    if dots.sum() < 5 * _BLOCKS:
        axes.plot(x[counted], y[counted], linestyle="none", markersize=2.5, label=label, **style)
        return
    alpha = float(np.clip(300 / len(x), 0.25, 0.6))
    axes.plot(
        x[counted],
        y[counted],
        ".",
        color=style["color"],
        ms=2.5,
        mew=0,
        alpha=alpha,
        rasterized=True,
    )
    means = binned_means(x, y)
    axes.plot(*means, markeredgecolor="white", markeredgewidth=0.4, zorder=3, label=label, **style)


def binned_means(x: Real, y: Real) -> list[Real]:
    """The means of x and of y in equal stretches of x, where there are three points or more."""
    x, y = x[~np.isnan(x + y)], y[~np.isnan(x + y)]
    blocks = np.digitize(x, np.linspace(x.min(), x.max(), _BLOCKS + 1)[1:-1])
    counts = np.bincount(blocks)
    return [np.bincount(blocks, values)[counts > 2] / counts[counts > 2] for values in (x, y)]
