"""Figures of how Q and PDL are distributed at one point, and of their drift."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labdsp._types import Real
from labdsp.analysis import estimates
from labdsp.analysis.maxwell import Maxwellian
from labdsp.report.figure_settings import MAIN
from labdsp.report.sample import Campaign, Sample, known, time_unit
from labdsp.report.style import COLOURS, LINE_STYLES, Styles, legend_above, new_figure
from labdsp.report.summary import time_series

POINT_FIGURES = ("q-distribution", "pdl-distribution", "q-against-pdl")
_MOST_DOTS = 2000
_BLOCKS = 12
_HISTOGRAM_BINS = 50


class Plot(NamedTuple):
    """A figure, the name of its files, and its caption."""

    name: str
    figure: Figure
    caption: str


def of_point(
    name: str, sample: Sample, figures: Mapping[str, Any], styles: Styles, limit_db: float
) -> Plot | None:
    """One of `POINT_FIGURES` for the schemes in `styles`, if the sample has the data for it.

    `figures` is the sample's summary.
    """
    pdl_db, fit = known(sample.column("pdl_db")), figures["pdl_db"]["maxwellian"]
    if not styles.keys() & sample.schemes.keys():
        return None
    if name == "q-distribution":
        return _q_distribution(sample, styles, limit_db)
    if name == "pdl-distribution":
        return _pdl_distribution(pdl_db, fit) if fit else None
    return _q_against_pdl(sample, styles) if len(pdl_db) else None


def _q_columns(sample: Sample, styles: Styles) -> dict[str, dict[str, Real]]:
    """Each scheme's Q by the axis label; the soft one only if there is any."""
    schemes = {name: scheme for name, scheme in sample.schemes.items() if name in styles}
    columns = {"Counted Q (dB)": {name: s.counts.q_db for name, s in schemes.items()}}
    soft = {name: s.q_soft_db for name, s in schemes.items() if len(known(s.q_soft_db))}
    return columns | ({"Soft Q (dB)": soft} if soft else {})


def _q_distribution(sample: Sample, styles: Styles, limit_db: float) -> Plot:
    columns = _q_columns(sample, styles)
    lines = dict(zip(styles, itertools.cycle(LINE_STYLES)))
    figure = new_figure(len(columns), 4.2)
    grid = figure.subplots(2, len(columns), sharex=True, sharey="row", squeeze=False)
    everything = known(np.concatenate([q for column in columns.values() for q in column.values()]))
    bins = min(_HISTOGRAM_BINS, 10 + 2 * int(np.sqrt(len(sample.rows))))
    edges = np.linspace(everything.min() - 0.2, everything.max() + 0.2, bins + 1)
    for (label, column), (upper, lower) in zip(columns.items(), grid.T, strict=True):
        for name, values in column.items():
            q_db, colour = np.sort(known(values)), styles[name]["color"]
            shares = 100 * np.histogram(q_db, edges)[0] / len(q_db)
            upper.stairs(shares, edges, color=colour, linewidth=1.1, ls=lines[name], label=name)
            upper.stairs(shares, edges, color=colour, fill=True, alpha=0.12)
            below = np.arange(len(q_db) + 1).clip(1e-3) / len(q_db)
            lower.step(np.r_[q_db[0], q_db], below, where="post", color=colour, ls=lines[name])
        if edges[0] < limit_db < edges[-1]:
            lower.axvline(limit_db, color="0.3", linestyle=":", label="FEC limit")
        upper.set_gid(MAIN)
        lower.set(xlabel=label, yscale="log", xlim=edges[[0, -1]])
        lower.set_ylim(min(0.4 / len(sample.rows), 0.01), 1.3)
        lower.locator_params("x", nbins=7, steps=[1, 2, 5, 10])
    for name, scheme in sample.schemes.items():
        if name in styles and len(clean := scheme.counts.q_db[scheme.counts.errors == 0]):
            shares = 100 * np.histogram(clean, edges)[0] / len(scheme.places)
            colour = styles[name]["color"]
            grid[0, 0].stairs(shares, edges, edgecolor=colour, hatch="//////", linewidth=0)
    grid[0, 0].set_ylabel("Share of captures (%)")
    grid[1, 0].set_ylabel("Probability of a lower Q")
    legend_above(figure)
    return Plot(
        "q-distribution",
        figure,
        "The distribution of Q. The lower curves give the outage probability at any limit. Few "
        "errors make the counted Q take separate values; hatching marks error-free captures, "
        "which stand at the Q of half an error.",
    )


def _pdl_distribution(pdl_db: Real, goodness: Mapping[str, Any]) -> Plot:
    figure = new_figure(2)
    histogram, tail = figure.subplots(1, 2, sharex=True)
    fit = Maxwellian.fit(pdl_db)
    grid = np.linspace(0, max(1.1 * pdl_db.max(), 2.7 * fit.mean), 200)
    bins = min(_HISTOGRAM_BINS, 5 + int(np.sqrt(len(pdl_db))))
    density, edges = np.histogram(pdl_db, bins, (0, grid[-1]), density=True)
    label = f"{len(pdl_db)} captures, mean {pdl_db.mean():.2f} dB"
    histogram.stairs(density, edges, fill=True, color=COLOURS[1], alpha=0.6, label=label)
    label = f"Maxwellian fit, KS distance {goodness['ks_distance']:.3f}"
    histogram.plot(grid, fit.density(grid), "k--", label=label)
    histogram.set(xlabel="PDL (dB)", ylabel="Probability density (1/dB)", xlim=grid[[0, -1]])
    histogram.set_gid(MAIN)
    above = np.arange(len(pdl_db), -1, -1).clip(0.1) / len(pdl_db)
    tail.step(np.r_[0, np.sort(pdl_db)], above, where="post", color=COLOURS[1])
    tail.semilogy(grid, fit.survival(grid), "k--")
    tail.set(xlabel="PDL (dB)", ylabel="Probability of a higher PDL", ylim=(0.3 / len(pdl_db), 1.5))
    legend_above(figure)
    return Plot(
        "pdl-distribution",
        figure,
        "The distribution of PDL, and its tail. Many weak elements give a Maxwellian. A few fall "
        "short of its tail, since their PDL cannot exceed its sum over the elements.",
    )


def _q_against_pdl(sample: Sample, styles: Styles) -> Plot:
    columns = _q_columns(sample, styles)
    figure = new_figure(len(columns), 2.8)
    panels = figure.subplots(1, len(columns), sharex=True, sharey=True, squeeze=False)[0]
    pdl_db = sample.column("pdl_db")
    for (label, column), axes in zip(columns.items(), panels, strict=True):
        for name, q_db in column.items():
            _cloud(axes, pdl_db[sample.schemes[name].places], q_db, name, styles[name])
        axes.set(xlabel="PDL (dB)", ylabel=label, gid=MAIN)
    legend_above(figure)
    return Plot("q-against-pdl", figure, f"Q against each capture's PDL. {_CLOUD}")


def drift(campaign: Campaign, styles: Styles) -> Iterator[Plot]:
    """Q, PDL and OSNR against time, if the captures tell it."""
    labels = {"pdl_db": "PDL", "osnr_db": "OSNR"}
    wanted = {*labels, *(f"{name}.q_db" for name in styles)}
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
    legend_above(figure)
    what = "Each capture's distance from its point's mean" if swept else "The link"
    yield Plot("drift", figure, f"{what} against time; Q is the counted one. {_CLOUD}")


_CLOUD = (
    f"Dots are captures (at most {_MOST_DOTS}, evenly chosen); with enough of them, lines join the "
    "means of all, in bins."
)


def _cloud(axes: Axes, x: Real, y: Real, label: str | None, style: Mapping[str, Any]) -> None:
    x, y = x[~np.isnan(x + y)], y[~np.isnan(x + y)]
    if len(x) < 5 * _BLOCKS:
        axes.plot(x, y, linestyle="none", markersize=2.5, label=label, **style)
        return
    dots = slice(None, None, -(-len(x) // _MOST_DOTS))
    alpha = float(np.clip(300 / len(x), 0.25, 0.6))
    axes.plot(
        x[dots], y[dots], ".", color=style["color"], ms=2.5, mew=0, alpha=alpha, rasterized=True
    )
    means = binned_means(x, y)
    axes.plot(*means, markeredgecolor="white", markeredgewidth=0.4, zorder=3, label=label, **style)


def binned_means(x: Real, y: Real) -> list[Real]:
    """The means of x and of y in equal stretches of x, where there are three points or more."""
    x, y = x[~np.isnan(x + y)], y[~np.isnan(x + y)]
    blocks = np.digitize(x, np.linspace(x.min(), x.max(), _BLOCKS + 1)[1:-1])
    counts = np.bincount(blocks)
    return [np.bincount(blocks, values)[counts > 2] / counts[counts > 2] for values in (x, y)]
