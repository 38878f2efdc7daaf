"""The charts of many captures, in which every mark leads to a capture."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from labdsp._json import strict_json
from labdsp._types import Array, Real
from labdsp.analysis import estimates
from labdsp.analysis.maxwell import Maxwellian
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.report import curves, sweeps, tables
from labdsp.report.live.chart import Chart, Targets
from labdsp.report.live.choice import Criteria, Pick
from labdsp.report.live.listing import OSNR, PDL, column_name
from labdsp.report.live.watcher import Snapshot
from labdsp.report.merits import MERITS, Merit
from labdsp.report.sample import Sample, known, point_label, time_unit
from labdsp.report.statistics import curve_figures, is_scrambled, merit_figures, with_failures
from labdsp.report.style import Styles

_GREY = {"": {"color": "#59636e", "marker": "o"}, "Maxwellian": {"color": "black", "marker": "o"}}
_MOST_BINS, _MOST_LINEAR, _MOST_PANELS = 40, 500, 6
_OF_Q = ("q_db_mean", "ber", "q_soft_db_mean", "post_fec_ber")
_ERROR_FREE = " An error-free capture stands at the Q of half an error."
_TRIANGLES = (
    " An open triangle has no errors. It stands at the Q of half an error, and the list gives the "
    "lower limit of its Q."
)
_DOTS = "Each dot is a capture. Of crowded dots only some are drawn, with a line for their mean."


class Overview:
    """What one pick of schemes, points and figure of merit shows of a snapshot."""

    def __init__(self, snapshot: Snapshot, pick: Pick, criteria: Criteria) -> None:
        self._snapshot, self._criteria, self._merit = snapshot, criteria, pick.merit
        self._samples = [sample for sample in snapshot.campaign.points if pick.shows(sample.point)]
        self._styles = {k: v for k, v in snapshot.styles.items() if k not in pick.hidden_schemes}
        self._points = list(map(self._point, self._samples))
        self._is_q = pick.figure not in MERITS
        self._label = "Counted Q (dB)" if self._is_q else pick.merit.label(snapshot.gmi_unit)

    def tables(self) -> list[dict[str, Any]]:
        """Each scheme's main figures at each point, as text."""
        summary = {"points": self._points, "gmi_unit": self._snapshot.gmi_unit}
        summary = strict_json(summary | self._criteria._asdict())
        found = [tables.at_a_glance(summary)]
        found += [] if self._is_q else [tables.of_merit(self._merit, summary)]
        return [
            {"title": table.title, "rows": [table.header, *table.without_intervals()]}
            for table in found
            if table.rows
        ]

    def charts(self) -> Iterator[Chart]:
        """Those that the picked schemes and points have data for."""
        if not (samples := self._samples):
            return
        yield from self._sweep()
        latest = max(samples, key=lambda sample: known(sample.seconds).max(initial=-np.inf))
        yield from _distributions(
            latest, self._styles, self._merit, self._label, is_one_of_many=len(samples) > 1
        )
        yield from _clouds(samples, self._styles, self._merit, self._label)

    def _point(self, sample: Sample) -> dict[str, Any]:
        """As much of an entry of a summary's `points` as is shown, and where clicks lead."""
        merit, (fec_limit_ber, limits), schemes = self._merit, self._criteria, {}
        for name, scheme in sample.every_scheme.items():
            if name not in self._styles:
                continue
            figures = {"captures": len(scheme.places), "unresolved": False}
            figures |= curve_figures(scheme, fec_limit_ber) if name in sample.schemes else {}
            if merit.key in MERITS:
                figures |= merit_figures(scheme, merit, limits.get(merit.key))
            values = scheme.figure(merit.key) * (1 if merit.is_high_good else -1)
            worst = sample.rows[scheme.places[np.nan_to_num(values, nan=np.inf).argmin()]]["file"]
            listed = {"point": point_label(sample.point), "sort": column_name(merit, name)}
            schemes[name] = {
                **figures,
                **with_failures(figures, len(sample.rows) + len(sample.failed)),
                "worst": worst,
                "filter": listed if merit.is_high_good else listed | {"descending": True},
            }
        osnr_db = known(sample.column("osnr_db"))
        mean = {"mean": osnr_db.mean() if len(osnr_db) else None}
        sizes = {"decoded": len(sample.rows), "failed": len(sample.failed)}
        return {"point": sample.point, **sizes, "osnr_db": mean, "schemes": schemes}

    def _sweep(self) -> Iterator[Chart]:
        if not (axis := curves.main_axis(self._points)):
            return
        quantities = self._snapshot.quantities
        groups = curves.groups(list(curves.along(self._points, axis, quantities)), self._styles)
        caption = "Bars are 95 % intervals"
        caption += ", and open triangles are limits, for lack of errors" * self._is_q
        caption += ". A click lists a point's captures and opens the worst."
        if len(groups) > _MOST_PANELS:
            caption += (
                f" These are {_MOST_PANELS} of {len(groups)} panels: pick points to see others."
            )
        simulated = any(sample.simulated for sample in self._samples)
        for key in _OF_Q if self._is_q else [f"{self._merit.key}_mean"]:
            for number, group in enumerate(groups[:_MOST_PANELS], 1):
                if not sweeps.has_values([curve for curve, _ in group.drawn.values()], key):
                    continue
                series, looks, targets = zip(*_sweep_traces(group, key), strict=True)
                quantity = sweeps.label_of(key, self._snapshot.gmi_unit)
                panel = Panel(
                    ", ".join(filter(None, [quantity.partition(" (")[0], group.title])),
                    quantities.axis(axis),
                    quantity,
                    series,
                    name=f"sweep-{key}-{number}",
                    log_y=curves.is_ratio(key),
                    levels=self._levels(key),
                )
                by_label = {each.label: look for each, look in zip(series, looks, strict=True)}
                limits = by_label.keys() - group.drawn.keys()
                yield Chart(panel, simulated, caption, by_label, targets, unlisted=limits)

    def _levels(self, key: str) -> dict[str, float]:
        merit, (ber, limits) = self._merit, self._criteria
        if key in ("ber", "q_db_mean", "q_soft_db_mean"):
            return {"FEC limit": ber if key == "ber" else float(q_db_from_ber(ber))}
        return (
            {f"{merit.name} limit": merit.scale * limits[merit.key]} if merit.key in limits else {}
        )


def _files(sample: Sample) -> Array:
    return np.array([row["file"] for row in sample.rows], object)


def _sweep_traces(
    group: curves.Group, key: str
) -> Iterator[tuple[Series, Mapping[str, Any], Targets]]:
    side, arrow = ("lower", "^") if key == "q_db_mean" else ("upper", "v")
    for label, (curve, look) in group.drawn.items():
        targets = Targets([f["worst"] for f in curve.figures], [f["filter"] for f in curve.figures])
        columns = [curve.values(key), curve.column(f"{key}_low"), curve.column(f"{key}_high")]
        values = sweeps.scale_of(key) * np.where(np.isnan(columns[0]), np.nan, columns)
        yield Series(label, curve.x, values[0], "marked", values[1:]), look, targets
        if len(known(limits := curve.limits(key))):
            series = Series(f"{label}, {side} limit", curve.x, limits, "points")
            yield series, {**look, "marker": arrow, "fillstyle": "none"}, targets


def _distributions(
    sample: Sample, styles: Styles, merit: Merit, axis: str, *, is_one_of_many: bool
) -> Iterator[Chart]:
    """Those of one point, because unlike points are never pooled."""
    label, files = point_label(sample.point), _files(sample)
    where = f" at {label}" * bool(label)
    caption = "A click on a bar lists its captures and opens the worst."
    caption += " This is the latest of the picked points." * is_one_of_many
    is_log = len(files) > _MOST_LINEAR  # or a lone outlier's bar would be too low to see
    columns = {name: merit.scale * sample.figure(name, merit.key) for name in styles}
    if columns := {name: values for name, values in columns.items() if len(known(values))}:
        edges = _edges(known(np.concatenate(list(columns.values()))))
        bars = [
            _bars(name, column_name(merit, name), values, edges, files, label, merit.is_high_good)
            for name, values in columns.items()
        ]
        series, targets = zip(*bars, strict=True)
        title, name = f"Distribution of {merit.name}{where}", f"{merit.slug}-distribution"
        panel = Panel(title, axis, "Captures", series, name=name, log_y=is_log)
        is_free = any(len(known(sample.every_scheme[k].lower_limits(merit.key))) for k in columns)
        yield Chart(panel, sample.simulated, caption + _ERROR_FREE * is_free, styles, targets)
    pdl_db = sample.column("pdl_db")
    if len(values := known(pdl_db)):
        edges = _edges(values)
        bar, target = _bars("", PDL, pdl_db, edges, files, label, is_high_good=False)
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
    margin = 0.02 * np.ptp(values) or 0.005 * abs(values[0]) or 0.05
    low = values.min() - margin
    return np.linspace(low if values.min() < 0 else max(low, 0), values.max() + margin, bins + 1)


def _bars(
    label: str, column: str, values: Real, edges: Real, files: Array, point: str, is_high_good: bool
) -> tuple[Series, Targets]:
    values, files = known(values), files[~np.isnan(values)]
    bins, is_high_bad = np.digitize(values, edges[1:-1]), not is_high_good
    # Of equal captures the earliest counts as the worst, since it also heads the bar's list.
    best_first = np.argsort(-values if is_high_bad else values, kind="stable")[::-1]
    worst = dict(zip(bins[best_first].tolist(), files[best_first], strict=True))
    shared = {"point": point, "column": column, "sort": column, "descending": is_high_bad}
    filters = [shared | {"low": edges[n], "high": edges[n + 1]} for n in range(len(edges) - 1)]
    counts = np.bincount(bins, minlength=len(filters)).astype(np.float64)
    series = Series(label, (edges[1:] + edges[:-1]) / 2, counts, "steps")
    return series, Targets([worst.get(n) for n in range(len(filters))], filters)


def _clouds(samples: Sequence[Sample], styles: Styles, merit: Merit, axis: str) -> Iterator[Chart]:
    """The figure of merit against PDL, and its drift with that of PDL and OSNR."""
    files = np.concatenate([_files(sample) for sample in samples])
    sizes = [len(sample.rows) for sample in samples]
    points = np.repeat(np.arange(len(samples)), sizes)
    figure = {name: np.full(len(files), np.nan) for name in styles}
    limits = {name: np.full(len(files), np.nan) for name in styles}
    for sample, start in zip(samples, np.cumsum([0, *sizes]), strict=False):
        for name in sample.every_scheme.keys() & styles.keys():
            scheme = sample.every_scheme[name]
            figure[name][start + scheme.places] = merit.scale * scheme.figure(merit.key)
            limits[name][start + scheme.places] = scheme.lower_limits(merit.key)
    pdl_db, osnr_db = (
        np.concatenate([sample.column(key) for sample in samples]) for key in ("pdl_db", "osnr_db")
    )
    simulated = any(sample.simulated for sample in samples)

    def cloud(
        title: str, name: str, labels: tuple[str, str], x: Real, ys: Mapping[str, Real]
    ) -> Iterator[Chart]:
        if series := [Series(k, x, y, "points") for k, y in ys.items() if len(known(x + y))]:
            panel = Panel(title, *labels, series, name=name)
            targets = [Targets(files, limits=limits.get(each.label)) for each in series]
            is_free = any(len(known(limits[each.label])) for each in series if each.label in limits)
            yield Chart(
                panel, simulated, _DOTS + _TRIANGLES * is_free, {**styles, **_GREY}, targets
            )

    title = f"{merit.name} against PDL"
    yield from cloud(title, f"{merit.slug}-against-pdl", (PDL, axis), pdl_db, figure)
    seconds = np.concatenate([sample.seconds for sample in samples])
    if not len(known(seconds)):
        return
    hours = (seconds - np.nanmin(seconds)) / 3600
    unit, per_hour = time_unit(np.nanmax(hours))
    since = f"Time since the first capture ({unit})"
    for name, label, ys in (
        (merit.name, axis, figure),
        ("PDL", PDL, {"": pdl_db}),
        ("OSNR", OSNR, {"": osnr_db}),
    ):
        title = f"Drift of {name}"
        if len(samples) > 1 and max(sizes) > 1:  # or the steps of the sweep would hide the drift
            title += " from its point's mean"
            ys = {key: _centred(y, points) for key, y in ys.items()}
            label = f"Δ{name}" + "".join(label.partition(" (")[1:])
        yield from cloud(
            title,
            f"drift-{name.lower().replace(' ', '-')}",
            (since, label),
            hours * per_hour,
            ys,
        )


def _centred(values: Real, points: Array) -> Real:
    centred, is_known = values.copy(), ~np.isnan(values)
    if is_known.any():
        centred[is_known] = estimates.centred(values[is_known], points[is_known])
    return centred
