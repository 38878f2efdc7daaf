"""Figures that follow from a capture's stored ones: both polarizations together."""

import math
from collections.abc import Sequence
from typing import Any

from labdsp.analysis.q_factor import ber_from_q_db, q_db_from_ber
from labdsp.report.sample import Row, is_number

BOTH = "x+y"
"""The name under which both polarizations of a single carrier stand beside the schemes."""
_SUMS = ("bits", "errors", "gmi", "net_rate_bps", "frames", "frame_errors")


def with_derived(rows: Sequence[Row]) -> list[Row]:
    """The rows, with those that gain a figure replaced by copies."""
    return [
        {**row, "schemes": {**row["schemes"], BOTH: _together(*row["schemes"].values())}}
        if row.get("schemes", {}).keys() == {"x", "y"}
        else row
        for row in rows
    ]


def _together(x: Row, y: Row) -> dict[str, Any]:
    """Counts and rates add up. SNR and EVM are those of the mean noise power."""
    given = {key: (x[key], y[key]) for key in x if is_number(x[key]) and is_number(y.get(key))}
    both: dict[str, Any] = {"errors": None} | {k: sum(given[k]) for k in _SUMS if k in given}

    def mean(values: Sequence[float], by: str = "bits") -> float:
        (a, b), (m, n) = values, given.get(by, (0, 0))
        return (a * m + b * n) / (m + n) if m + n else (a + b) / 2

    for key, by in (("ngmi", "bits"), ("error_burst", "errors"), ("post_fec_ber", "frames")):
        if key in given:
            both[key] = mean(given[key], by)
    if "snr_db" in given:
        both["snr_db"] = -10 * math.log10(sum(10 ** (-db / 10) for db in given["snr_db"]) / 2)
    if "evm_percent" in given:
        both["evm_percent"] = math.hypot(*given["evm_percent"]) / math.sqrt(2)
    if "q_soft_db" in given:
        ber = mean([float(ber_from_q_db(q_db)) for q_db in given["q_soft_db"]])
        both["q_soft_db"] = float(q_db_from_ber(ber)) if ber else min(given["q_soft_db"])
        worse = min(x, y, key=lambda each: each["q_soft_db"])
        both["q_soft_method"] = worse.get("q_soft_method")
    return both
