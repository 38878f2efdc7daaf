"""What `labdsp report --json` prints, and the page and the tables are made from."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from labdsp._json import strict_json
from labdsp._types import Integer, Real
from labdsp._version import __version__
from labdsp.analysis import estimates
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.report import (
    caveats,
    comparison,
    measured,
    own_figures,
    readings,
    states,
    theory,
    worst,
)
from labdsp.report.exclusions import Selection
from labdsp.report.merits import Limits, gmi_unit
from labdsp.report.quantities import Quantities, circulation_km
from labdsp.report.sample import Campaign, Row, Sample, swept_values
from labdsp.report.statistics import FEWEST_FOR_DISTRIBUTION, describe, with_failures

Summary = dict[str, Any]
_NUMBER = re.compile(r"[-+]?\d[\d.]*(e[-+]?\d+)?")
_SHORTEST_DRIFT_HOURS = 5 / 60


@dataclass(frozen=True)
class Context:
    """What a report knows beside the results that count.

    Attributes:
        every_row: Also those that are left out, and those that another folder has too.
        selection: Which captures are left out.
        earlier: Results that other options have since replaced.
        shared: How many captures are in more than one folder.
        limits: Those of the figures of merit.
        circulation_km: The loop's length, if the user gave it.
    """

    every_row: Sequence[Row] = ()
    selection: Selection = field(default_factory=lambda: Selection([], {}, []))
    earlier: Sequence[Row] = ()
    shared: int = 0
    limits: Limits = field(default_factory=dict)
    circulation_km: float | None = None


def summarise(
    campaign: Campaign, folder: Path, fec_limit_ber: float, context: Context | None = None
) -> Summary:
    """The figures of each point, and of all captures together, as strict JSON.

    In the latter, a capture that was decoded in several ways counts once, with its first result.
    """
    context, once = context or Context(), campaign.once
    limits, theories = context.limits, [theory.theories(each, folder) for each in campaign.points]
    points = [_point(sample, fec_limit_ber, limits) for sample in campaign.points]
    for sample, point, found in zip(campaign.points, points, theories, strict=True):
        for name, each in found.items():
            point["schemes"][name] |= theory.figures(each, sample)
    rows = [*once.whole.rows, *once.failed]
    every_row, series = context.every_row or rows, time_series(once)
    order = list(dict.fromkeys(row["folder"] for row in every_row if "folder" in row))
    quantities = Quantities(context.circulation_km or circulation_km(folder, once.whole.rows))
    read, doubts = readings.describe(
        [
            point | {"sample": sample, "theories": found}
            for sample, point, found in zip(campaign.points, points, theories, strict=True)
        ],
        {"ber": fec_limit_ber} | ({"ngmi": limits["ngmi"]} if "ngmi" in limits else {}),
        quantities,
    )
    compared = campaign
    if context.earlier:
        compared = Campaign.of_rows([*campaign.whole.rows, *context.earlier])
    notes: dict[str, list[str]] = {}
    for row in (row for row in rows if row.get("note")):
        notes.setdefault(str(row["note"]), []).append(row["file"])
    _, excluded, unmatched = context.selection
    summary = {
        "captures": len(rows),
        **measured.progress(folder, every_row),
        "shared": context.shared,
        "excluded": [{"file": file, "reason": reason} for file, reason in excluded.items()],
        "failed": len(once.failed),
        "simulated": any(row.get("simulated") for row in rows),
        "systems": _distinct(campaign.whole, "system"),
        "sidebands": _distinct(campaign.whole, "sidebands"),
        "fec_limit_ber": fec_limit_ber,
        "fec_limit_q_db": q_db_from_ber(fec_limit_ber),
        "ngmi_limit": limits.get("ngmi"),
        "limits": limits,
        "gmi_unit": gmi_unit(campaign.whole.rows),
        "circulation_km": quantities.circulation_km,
        "pooled_over": list(points[0]["point"]) if points else [],
        **_pooled(once, points, fec_limit_ber, limits),
        "points": points,
        **read,
        "figures": own_figures.describe(once.whole),
        "folders": dict.fromkeys(order, 0) | comparison.folders(campaign.whole),
        "comparison": comparison.compare(compared, order),
        "measured": measured.describe(campaign, folder),
        "worst": worst.describe(once),
        "drift": {name: _drift(*each) for name, each in series.items()},
        "failures": [
            {"file": row["file"], "point": swept_values(row), "error": row["error"]}
            for row in once.failed
        ],
        "warnings": warning_kinds([*campaign.whole.rows, *once.failed]),
        "notes": {note: len(files) for note, files in notes.items()},
        "note_files": notes,
        "receiver_notes": _receiver_notes(campaign.whole.rows),
        "labdsp_version": __version__,
    }
    summary["caveats"] = [
        *caveats.of_absences(summary, unmatched),
        *caveats.of_scrambler(summary),
        *comparison.caveats(summary["comparison"]),
        *caveats.of_mixing(campaign, summary),
        *caveats.of_methods(summary["receiver_notes"], len(campaign.whole.rows)),
        *caveats.of_statistics(summary, series),
        *doubts,
    ]
    return dict(strict_json(summary))


def _point(sample: Sample, fec_limit_ber: float, limits: Limits) -> dict[str, Any]:
    def figures(part: Sample) -> dict[str, Any]:
        sizes = {"decoded": len(part.rows), "failed": len(part.failed)}
        return sizes | describe(part, fec_limit_ber, limits)

    whole, is_many = figures(sample), len(sample.rows) >= FEWEST_FOR_DISTRIBUTION
    met = states.MeasuredStates.of(sample) if is_many else None
    if whole["pdl_db"]["maxwellian"]:
        whole["pdl_db"]["loop_law"] = states.loop_law(sample, met)
    return {
        "point": sample.point,
        **whole,
        "scrambler_fault": states.scrambler_fault(sample, met),
        "figures": own_figures.describe(sample),
        "folders": comparison.folders(sample),
        "by_folder": {name: figures(part) for name, part in sample.by_folder.items()},
    }


def _pooled(
    campaign: Campaign, points: Sequence[Summary], fec_limit_ber: float, limits: Limits
) -> dict[str, Any]:
    """The link's figures and each scheme's, over all points."""
    if len(points) == 1 and points[0]["decoded"] == len(campaign.whole.rows):
        pooled = {key: points[0][key] for key in ("pdl_db", "osnr_db", "capacity", "schemes")}
    else:
        pooled = describe(campaign.whole, fec_limit_ber, limits)
    if not any(point["pdl_db"]["maxwellian"] for point in points):
        pooled["pdl_db"]["maxwellian"] = None  # steps of a fixed PDL are no distribution
    placed = {id(row) for sample in campaign.points for row in sample.failed}
    schemes = {}
    for name, figures in pooled["schemes"].items():
        # A failure at a point whose waveform lacks the scheme is none of that scheme's.
        held = [sample for sample in campaign.points if name in sample.every_scheme]
        failed = len({id(row) for sample in held for row in sample.failed})
        attempts = sum(len(sample.rows) for sample in held) + failed
        schemes[name] = figures | with_failures(
            figures, attempts + len(campaign.failed) - len(placed)
        )
    return pooled | {"schemes": schemes}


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


def _receiver_notes(rows: Sequence[Row]) -> dict[str, int]:
    """A lab's own receiver may use the key `notes` for a figure of any type."""
    lists = (row["notes"] for row in rows if isinstance(row.get("notes"), list))
    return Counter(note for each in lists for note in each if isinstance(note, str))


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
