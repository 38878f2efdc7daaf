"""The charts of many captures, in which every mark leads to a capture."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from labdsp._types import Array, Real
from labdsp.analysis import estimates
from labdsp.analysis.maxwell import Maxwellian
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.report import FEC_LIMIT_BER, curves, sweeps
from labdsp.report.live.chart import Chart, Targets
from labdsp.report.live.choice import Pick
from labdsp.report.live.listing import OSNR, PDL, q_column
from labdsp.report.live.watcher import Snapshot
from labdsp.report.sample import Sample, known, point_label, time_unit
from labdsp.report.statistics import curve_figures, is_scrambled
from labdsp.report.style import Styles

_Q = "Counted Q (dB)"
_Q_LIMIT = {"FEC limit": float(q_db_from_ber(FEC_LIMIT_BER))}
_GREY = {"": {"color": "#59636e", "marker": "o"}, "Maxwellian": {"color": "black", "marker": "o"}}
_MOST_BINS, _MOST_LINEAR, _MOST_PANELS = 40, 500, 6
_ERROR_FREE = " An error-free capture stands at the Q of half an error."
_DOTS = "Each dot is a capture. Of crowded dots only some are drawn, with a line for their mean."


def charts(snapshot: Snapshot, pick: Pick) -> Iterator[Chart]:
    """Those that the picked schemes and points have data for."""
    samples = [sample for sample in snapshot.campaign.points if pick.shows(sample.point)]
    if not samples:
        return
    styles = {k: style for k, style in snapshot.styles.items() if k not in pick.hidden_schemes}
    yield from _sweep(samples, styles)
    latest = max(samples, key=lambda sample: known(sample.seconds).max(initial=-np.inf))
    yield from _distributions(latest, styles, is_one_of_many=len(samples) > 1)
    yield from _clouds(samples, styles)


def _files(sample: Sample) -> Array:
    return np.array([row["file"] for row in sample.rows], object)


def _sweep(samples: Sequence[Sample], styles: Styles) -> Iterator[Chart]:
    if not (axis := curves.main_axis([{"point": sample.point} for sample in samples])):
        return
    points = list(map(_sweep_point, samples))
    groups = curves.groups(points, axis, styles)
    caption = "Bars are 95 % intervals, and open triangles are limits, for lack of errors. "
    caption += "A click lists a point's captures and opens the worst."
    if len(groups) > _MOST_PANELS:
        caption += f" These are {_MOST_PANELS} of {len(groups)} panels: pick points to see others."
    simulated = any(sample.simulated for sample in samples)
    for key in ("q_db_mean", "ber", "q_soft_db_mean", "post_fec_ber"):
        for number, group in enumerate(groups[:_MOST_PANELS], 1):
            if not sweeps.has_values([curve for curve, _ in group.drawn.values()], key):
                continue
            series, looks, targets = zip(*_sweep_traces(group, key), strict=True)
            quantity, is_q = sweeps.QUANTITIES[key], key.endswith("_db_mean")
            panel = Panel(
                ", ".join(filter(None, [quantity.removesuffix(" (dB)"), group.title])),
                curves.AXES.get(axis, axis),
                quantity,
                series,
                name=f"sweep-{key}-{number}",
                log_y=not is_q,
                levels=_Q_LIMIT if is_q else {"FEC limit": FEC_LIMIT_BER} if key == "ber" else {},
            )
            by_label = {each.label: look for each, look in zip(series, looks, strict=True)}
            limits = by_label.keys() - group.drawn.keys()
            yield Chart(panel, simulated, caption, by_label, targets, unlisted=limits)


def _sweep_point(sample: Sample) -> dict[str, Any]:
    """As much of an entry of a summary's `points` as the curves need, and where clicks lead."""
    schemes = {
        name: curve_figures(scheme)
        | {"worst": sample.rows[scheme.places[scheme.counts.q_db.argmin()]]["file"]}
        | {"filter": {"point": point_label(sample.point), "sort": q_column(name)}}
        for name, scheme in sample.schemes.items()
    }
    osnr_db = known(sample.column("osnr_db"))
    mean = {"mean": osnr_db.mean() if len(osnr_db) else None}
    return {"point": sample.point, "osnr_db": mean, "schemes": schemes}


def _sweep_traces(
    group: curves.Group, key: str
) -> Iterator[tuple[Series, Mapping[str, Any], Targets]]:
    side, arrow = ("lower", "^") if key == "q_db_mean" else ("upper", "v")
    for label, (curve, look) in group.drawn.items():
        targets = Targets(*([each[k] for each in curve.figures] for k in ("worst", "filter")))
        ends = np.array([curve.column(f"{key}_low"), curve.column(f"{key}_high")])
        ends[:, np.isnan(curve.values(key))] = np.nan
        yield Series(label, curve.x, curve.values(key), "marked", ends), look, targets
        if len(known(limits := curve.limits(key))):
            series = Series(f"{label}, {side} limit", curve.x, limits, "points")
            yield series, {**look, "marker": arrow, "fillstyle": "none"}, targets


def _distributions(sample: Sample, styles: Styles, *, is_one_of_many: bool) -> Iterator[Chart]:
    """Those of one point, because unlike points are never pooled."""
    label, files = point_label(sample.point), _files(sample)
    where = f" at {label}" * bool(label)
    caption = "A click on a bar lists its captures and opens the worst."
    caption += " This is the latest of the picked points." * is_one_of_many
    is_log = len(files) > _MOST_LINEAR  # or a lone outlier's bar would be too low to see
    if schemes := {name: each for name, each in sample.schemes.items() if name in styles}:
        edges = _edges(np.concatenate([each.counts.q_db for each in schemes.values()]))
        bars = [
            _bars(name, q_column(name), each.counts.q_db, edges, files[each.places], label)
            for name, each in schemes.items()
        ]
        series, targets = zip(*bars, strict=True)
        title = f"Distribution of Q{where}"
        panel = Panel(title, _Q, "Captures", series, name="q-distribution", log_y=is_log)
        is_free = any(not each.counts.errors.all() for each in schemes.values())
        limits = _ERROR_FREE * is_free
        yield Chart(panel, sample.simulated, caption + limits, styles, targets)
    pdl_db = sample.column("pdl_db")
    if len(values := known(pdl_db)):
        edges = _edges(values)
        bar, target = _bars("", PDL, values, edges, files[~np.isnan(pdl_db)], label)
        series, targets = (bar,), (target,)
        if is_scrambled(values):
            expected = -len(values) * np.diff(Maxwellian.fit(values).survival(edges))
            series += (Series("Maxwellian", bar.x, expected, "dashed"),)
            targets += (target,)
        title = f"Distribution of PDL{where}"
        panel = Panel(title, PDL, "Captures", series, name="pdl-distribution", log_y=is_log)
        yield Chart(panel, sample.simulated, caption, _GREY, targets)


def _edges(values: Real) -> Real:
    bins = min(_MOST_BINS, 6 + int(1.5 * np.sqrt(len(values))))
    low = values.min() - 0.05
    return np.linspace(low if values.min() < 0 else max(low, 0), values.max() + 0.05, bins + 1)


def _bars(
    label: str, column: str, values: Real, edges: Real, files: Array, point: str
) -> tuple[Series, Targets]:
    bins, is_high_bad = np.digitize(values, edges[1:-1]), column == PDL
    # Of equal captures the earliest counts as the worst, since it also heads the bar's list.
    best_first = np.argsort(-values if is_high_bad else values, kind="stable")[::-1]
    worst = dict(zip(bins[best_first].tolist(), files[best_first], strict=True))
    shared = {"point": point, "column": column, "sort": column, "descending": is_high_bad}
    filters = [shared | {"low": edges[n], "high": edges[n + 1]} for n in range(len(edges) - 1)]
    counts = np.bincount(bins, minlength=len(filters)).astype(np.float64)
    series = Series(label, (edges[1:] + edges[:-1]) / 2, counts, "steps")
    return series, Targets([worst.get(n) for n in range(len(filters))], filters)


def _clouds(samples: Sequence[Sample], styles: Styles) -> Iterator[Chart]:
    """Q against PDL, and the drift of Q, PDL and OSNR."""
    files = np.concatenate([_files(sample) for sample in samples])
    sizes = [len(sample.rows) for sample in samples]
    points = np.repeat(np.arange(len(samples)), sizes)
    q_db = {name: np.full(len(files), np.nan) for name in styles}
    for sample, start in zip(samples, np.cumsum([0, *sizes]), strict=False):
        for name in sample.schemes.keys() & styles.keys():
            scheme = sample.schemes[name]
            q_db[name][start + scheme.places] = scheme.counts.q_db
    pdl_db, osnr_db = (
        np.concatenate([sample.column(key) for sample in samples]) for key in ("pdl_db", "osnr_db")
    )
    simulated = any(sample.simulated for sample in samples)

    def cloud(
        title: str, name: str, labels: tuple[str, str], x: Real, ys: Mapping[str, Real]
    ) -> Iterator[Chart]:
        if series := [Series(k, x, y, "points") for k, y in ys.items() if len(known(x + y))]:
            panel = Panel(title, *labels, series, name=name)
            yield Chart(
                panel, simulated, _DOTS, {**styles, **_GREY}, [Targets(files)] * len(series)
            )

    yield from cloud("Q against PDL", "q-against-pdl", (PDL, _Q), pdl_db, q_db)
    seconds = np.concatenate([sample.seconds for sample in samples])
    if not len(known(seconds)):
        return
    hours = (seconds - np.nanmin(seconds)) / 3600
    unit, per_hour = time_unit(np.nanmax(hours))
    since = f"Time since the first capture ({unit})"
    for name, label, ys in (
        ("Q", _Q, q_db),
        ("PDL", PDL, {"": pdl_db}),
        ("OSNR", OSNR, {"": osnr_db}),
    ):
        if len(samples) > 1 and max(sizes) > 1:  # or the steps of the sweep would hide the drift
            ys = {key: _centred(y, points) for key, y in ys.items()}
            label = f"{name} less its point's mean (dB)"
        yield from cloud(
            f"Drift of {name}", f"drift-{name.lower()}", (since, label), hours * per_hour, ys
        )


def _centred(values: Real, points: Array) -> Real:
    centred, is_known = values.copy(), ~np.isnan(values)
    if is_known.any():
        centred[is_known] = estimates.centred(values[is_known], points[is_known])
    return centred
