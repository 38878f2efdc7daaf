"""The captures that did worst, by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labdsp.report.sample import Campaign, point_label
from labdsp.report.tables import MISSING, Table

_NAMED = 3
_FEWEST_FOR_MEDIAN = 3


def describe(campaign: Campaign) -> list[dict[str, Any]]:
    """For each scheme, the captures of lowest Q, and those furthest below their point's median."""
    found: dict[str, list[dict[str, Any]]] = {}
    for sample in campaign.points:
        for name, scheme in sample.schemes.items():
            q_db = scheme.counts.q_db
            median = np.median(q_db) if len(q_db) >= _FEWEST_FOR_MEDIAN else np.nan
            for index in np.argsort(q_db, kind="stable")[:_NAMED]:
                row, figures = sample.rows[scheme.places[index]], scheme.figures[index]
                if figures["errors"]:
                    entry = {"scheme": name, "file": row["file"], "point": sample.point}
                    entry |= {"q_db": q_db[index], "below_median_db": median - q_db[index]}
                    entry |= {"errors": figures["errors"], "pdl_db": row.get("pdl_db")}
                    found.setdefault(name, []).append(entry)
    worst: list[dict[str, Any]] = []
    for entries in found.values():
        entries.sort(key=lambda entry: entry["q_db"])
        outliers = [entry for entry in entries if entry["below_median_db"] > 0]
        outliers.sort(key=lambda entry: -entry["below_median_db"])
        worst += {each["file"]: each for each in entries[:_NAMED] + outliers[:_NAMED]}.values()
    return worst


def table(summary: Mapping[str, Any]) -> Table:
    """Without rows if no capture has an error."""
    swept = bool(summary["pooled_over"])
    rows = [
        [entry["scheme"], entry["file"], *[point_label(entry["point"])] * swept]
        + [
            MISSING if not isinstance(entry[key], float) else f"{entry[key]:z.2f}"
            for key in ("q_db", "below_median_db", "pdl_db")
        ]
        + [str(entry["errors"])]
        for entry in summary["worst"]
    ]
    return Table(
        "The worst captures",
        f"For each scheme, the {_NAMED} captures with the lowest counted Q"
        + f", and the {_NAMED} that are furthest below the median of their point" * swept
        + ". Values are in dB. The command `labdsp view` shows the plots of each capture.",
        ["scheme", "file", *["point"] * swept, "Q", "below the median", "PDL", "errors"],
        rows,
    )
