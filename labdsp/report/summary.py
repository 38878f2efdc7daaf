"""What `labdsp report --json` prints, and the page and the tables are made from."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from labdsp._types import Integer, Real
from labdsp._version import __version__
from labdsp.analysis import estimates
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.report import comparison, measured, own_figures, theory, worst
from labdsp.report.exclusions import EXCLUDE, Selection
from labdsp.report.grouping import place
from labdsp.report.sample import Campaign, Row, Sample, swept_values
from labdsp.report.statistics import FEWEST_FOR_DISTRIBUTION, describe
from labdsp.systems.result import strict_json

Summary = dict[str, Any]
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")
_STEADY_OSNR_DB = 0.5
_HARMLESS_CORRELATION = 0.2
_SHORTEST_DRIFT_HOURS = 5 / 60
_MOST_REASONS = 5


def summarise(
    campaign: Campaign, folder: Path, fec_limit_ber: float, selection: Selection | None = None
) -> Summary:
    """The figures of all captures together and of each point, as strict JSON.

    `selection` says which of the folder's captures the campaign lacks because they are left out.
    """
    whole = campaign.whole
    pooled = describe(whole, fec_limit_ber)
    failures = Counter(map(place, campaign.failed))
    points = []
    for sample in campaign.points:
        figures = pooled if sample is whole else describe(sample, fec_limit_ber)
        for name, ideal in theory.ideal(sample, folder).items():
            figures["schemes"][name] |= ideal
        sizes = {"decoded": len(sample.rows), "failed": failures[place(sample.rows[0])]}
        others = {"figures": own_figures.describe(sample), "folders": comparison.folders(sample)}
        points.append({"point": sample.point, **sizes, **figures, **others})
    if not any(point["pdl_db"]["maxwellian"] for point in points):
        pooled["pdl_db"]["maxwellian"] = None  # steps of a fixed PDL are no distribution
    rows = [*whole.rows, *campaign.failed]
    _, excluded, unmatched = selection or Selection([], {}, [])
    summary = {
        "captures": len(rows),
        "planned": measured.planned(folder, rows),
        "excluded": [{"file": file, "reason": reason} for file, reason in excluded.items()],
        "failed": len(campaign.failed),
        "simulated": any(row.get("simulated") for row in rows),
        "systems": _distinct(whole, "system"),
        "sidebands": _distinct(whole, "sidebands"),
        "fec_limit_ber": fec_limit_ber,
        "fec_limit_q_db": q_db_from_ber(fec_limit_ber),
        "pooled_over": list(points[0]["point"]) if points else [],
        **pooled,
        "points": points,
        "figures": own_figures.describe(whole),
        "folders": comparison.folders(whole),
        "comparison": comparison.compare(campaign),
        "measured": measured.describe(campaign, folder),
        "worst": worst.describe(campaign),
        "drift": {name: _drift(*series) for name, series in time_series(campaign).items()},
        "failures": [
            {"file": row["file"], "point": swept_values(row), "error": row["error"]}
            for row in campaign.failed
        ],
        "warnings": warning_kinds(rows),
        "notes": dict(Counter(str(row["note"]) for row in rows if row.get("note"))),
        "labdsp_version": __version__,
    }
    caveats = [*_absences(summary, unmatched), *_caveats(campaign, summary)]
    return dict(strict_json(summary | {"caveats": caveats}))


def _drift(hours: Real, values: Real, groups: Integer) -> dict[str, float]:
    """Seconds of captures say nothing about an hour, so a short time gives no slope."""
    span = float(np.ptp(hours))
    is_long = span >= _SHORTEST_DRIFT_HOURS
    slope = estimates.slope(hours, values, groups) if is_long else estimates.Bounded()
    within = float(np.ptp(estimates.centred(hours, groups)))
    return slope.named("db_per_hour") | {"hours": within}


def time_series(campaign: Campaign) -> dict[str, tuple[Real, Real, Integer]]:
    """(hours, decibels, points) in order of time, for the PDL, the OSNR and each scheme's Q."""
    whole = campaign.whole
    if np.isnan(whole.seconds).all():
        return {}
    hours = (whole.seconds - np.nanmin(whole.seconds)) / 3600
    columns = {key: whole.column(key) for key in ("pdl_db", "osnr_db")}
    for number, sample in enumerate(campaign.points):
        rows = np.flatnonzero(campaign.membership == number)
        for name, scheme in sample.schemes.items():
            if f"{name}.q_db" not in columns:
                columns[f"{name}.q_db"] = np.full(len(hours), np.nan)
            columns[f"{name}.q_db"][rows[scheme.places]] = scheme.counts.q_db
    order = np.argsort(hours)
    series: dict[str, tuple[Real, Real, Integer]] = {}
    for name, values in columns.items():
        used = order[~np.isnan(hours + values)[order]]
        groups = campaign.membership[used]
        if len(used) - len(set(groups)) + 1 >= FEWEST_FOR_DISTRIBUTION and np.ptp(hours[used]):
            series[name] = hours[used], values[used], groups
    return series


def _distinct(sample: Sample, key: str) -> list[str]:
    return sorted({row[key] for row in sample.rows if row.get(key)})


def warning_kinds(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Warnings that differ only in their numbers are one kind. The commonest come first."""
    kinds: dict[str, dict[str, Any]] = {}
    for row in rows:
        for kind, text in {_NUMBER.sub("", text): text for text in row["warnings"]}.items():
            kinds.setdefault(kind, {"captures": 0, "text": text, "first_file": row["file"]})
            kinds[kind]["captures"] += 1
    return sorted(kinds.values(), key=lambda kind: -kind["captures"])


def _absences(summary: Summary, unmatched: Sequence[str]) -> Iterator[str]:
    """The captures that are not in the report."""
    taken = summary["captures"] + len(summary["excluded"])
    if taken < (summary["planned"] or 0):
        yield f"The campaign is not complete: {taken} of {summary['planned']} planned captures."
    if reasons := Counter(entry["reason"] for entry in summary["excluded"]):
        listed = [f"{reason} ({count})" for reason, count in reasons.most_common(_MOST_REASONS)]
        listed += ["other reasons, which the report lists"] * (len(reasons) > _MOST_REASONS)
        yield f"{EXCLUDE} leaves out {reasons.total()} of {taken} captures: {'; '.join(listed)}."
    if unmatched:
        yield f"{EXCLUDE} names {', '.join(unmatched)}, but no capture here has such a name."


def _caveats(campaign: Campaign, summary: Summary) -> Iterator[str]:
    """What a reader must know before quoting a figure."""
    mixed = {
        "system": "different systems",
        "sidebands": "different sidebands modes",
        "simulated": "the simulator and from a real bench",
    }
    for key, sources in mixed.items():
        if len({point["point"].get(key) for point in summary["points"]} - {None}) > 1:
            yield f"These results come from {sources}. Tables and figures keep them apart."
    rows = [*campaign.whole.rows, *campaign.failed]
    swept = {name for row in rows for name in swept_values(row)}
    if unlike := [name for name in summary["pooled_over"] if name not in {*swept, *mixed}]:
        yield f"The captures differ in {', '.join(unlike)}, so they form separate points."
    for receiver in sorted({row["receiver"] for row in rows if row.get("receiver")}):
        yield f"Decoded by your own {receiver}. It runs again only if --receiver names it."
    for options in sorted({row.get("options", "") for row in rows} - {""}):
        yield f"Decoded with {options}. A plain `labdsp process` on the folder goes back to none."
    if campaign.failed and campaign.points:
        yield (
            f"{len(campaign.failed)} of {summary['captures']} captures gave no figures and are in "
            "no statistic. If a poor signal made them fail, the link is worse than it looks here."
        )
    unresolved = dict.fromkeys(
        name
        for point in summary["points"]
        for name, figures in point["schemes"].items()
        if figures["unresolved"]
    )
    if unresolved:
        yield (
            f"Over a third of the captures hold no error for {', '.join(unresolved)}"
            f"{' at some points' if summary['pooled_over'] else ''}. There the counted mean is a "
            "lower limit (>) set by the record's length, and the counted deviation and gain (~) "
            "are distorted: quote the soft Q, or take longer records."
        )
    if any(point["osnr_db"]["std"] > _STEADY_OSNR_DB for point in summary["points"]):
        yield (
            f"The measured OSNR scatters by over {_STEADY_OSNR_DB} dB among captures that are "
            "taken together, which widens their distributions."
        )
    if correlated := [name for name, series in time_series(campaign).items() if _follows(*series)]:
        yield (
            f"Successive captures are correlated in {', '.join(correlated)}, as under a drift or a "
            "slow scrambler. Intervals assume independent captures, so these are too narrow."
        )


def _follows(hours: Real, values: Real, groups: Integer) -> bool:
    """Whether each value clearly resembles the one before it."""
    rest = estimates.centred(values, groups)
    limit = max(_HARMLESS_CORRELATION, 3.5 / math.sqrt(len(hours)))
    return bool(rest.std() > 1e-3 and rest[1:] @ rest[:-1] > limit * (rest @ rest))
