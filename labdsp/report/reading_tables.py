"""The tables of crossings, gains and optima."""

from collections.abc import Mapping
from typing import Any

from labdsp.report.quantities import Quantities, is_distance, name_and_unit
from labdsp.report.tables import MISSING, Table, cell

Summary = Mapping[str, Any]


def crossings(summary: Summary) -> Table:
    """Without rows, unless a sweep crosses a limit."""
    quantities, rows = Quantities(summary["circulation_km"]), []
    for entry in summary["crossings"]:
        key, form = ("distance_km", ".0f") if "distance_km" in entry else ("value", _form(entry))
        rows.append(
            [
                *(entry["scheme"], quantities.legend(entry["point"]) or MISSING),
                *(_limit(entry, summary), _what(entry, quantities), cell(key, entry, form)),
                *(cell("theory_osnr_db", entry), cell("penalty_db", entry)),
            ]
        )
    header = ["scheme", "at", "limit", "quantity", "value", "OSNR in theory (dB)", "penalty (dB)"]
    return Table(
        "Where the curves cross the limit",
        "Each value is interpolated between two measured points, and never extrapolated. The BER "
        "is all errors over all bits. The penalty is the measured OSNR at the crossing, less the "
        "OSNR that an ideal receiver needs. An interval lacks an end that lies beyond the measured "
        "points. It does not cover an error in the calibration of the OSA or the power meter.",
        header,
        rows,
    ).without_empty_columns()


def gains(summary: Summary) -> Table:
    """Over the first scheme and the first point; the JSON has every pair of schemes."""
    quantities, rows = Quantities(summary["circulation_km"]), []
    first = summary["gains"][0]["baseline"] if summary["gains"] else None
    for entry in summary["gains"]:
        if entry["baseline"] in (first, entry["scheme"]):
            sides = [
                ", ".join(filter(None, [entry[scheme], quantities.legend(entry[point])]))
                for scheme, point in (("scheme", "point"), ("baseline", "baseline_point"))
            ]
            what = _what(entry, quantities).partition(" (")[0]
            rows.append([*sides, _limit(entry, summary), what, cell("gain_db", entry, "+z.2f")])
    return Table(
        "Gains at the limit",
        "The distance between two crossings. A positive gain is an advantage, and a negative one "
        "is a penalty.",
        ["of", "over", "limit", "in", "gain (dB)"],
        rows,
    )


def optima(summary: Summary) -> Table:
    """Without rows, unless Q has a peak between the measured points."""
    quantities = Quantities(summary["circulation_km"])
    rows = [
        [
            *(entry["scheme"], quantities.legend(entry["point"]) or MISSING),
            *(quantities.axis(entry["x"]), cell("value", entry, _form(entry)), cell("q_db", entry)),
            "soft Q" if entry["figure"] == "q_soft_db" else "counted Q",
            "GN model" if entry["fit"]["model"] == "gaussian-noise" else "parabola",
        ]
        for entry in summary["optima"]
    ]
    return Table(
        "The best setting",
        "The peak of a curve that is fitted to the mean Q around its highest point. The soft Q is "
        "fitted where some point has too few errors to count.",
        ["scheme", "at", "quantity", "best value", "Q there (dB)", "fitted to", "curve"],
        rows,
    ).without_empty_columns()


ALL = (crossings, gains, optima)


def _form(entry: Mapping[str, Any]) -> str:
    return "z.2f" if name_and_unit(entry["x"])[1].startswith("dB") else "z.4g"


def _limit(entry: Mapping[str, Any], summary: Summary) -> str:
    limit = summary["fec_limit_ber" if entry["figure"] == "ber" else "ngmi_limit"]
    return f"{entry['figure'].upper()} {limit:g}"


def _what(entry: Mapping[str, Any], quantities: Quantities) -> str:
    """The field's name for a crossing."""
    name, bracket, unit = quantities.axis(entry["x"]).partition(" (")
    is_least = entry["passes"] == "above"
    if is_least and name in ("OSNR", "Received power", "Receiver power", "ROP"):
        name = "Required OSNR" if name == "OSNR" else "Sensitivity"
    elif not is_least and (name == "Distance" or is_distance(entry["x"])):
        name = "Reach" if name == "Distance" else "Reach (circulations)"
    else:
        name = (
            f"{'Lowest' if is_least else 'Highest'} {name if name[1:2].isupper() else name.lower()}"
        )
    return name + bracket + unit
