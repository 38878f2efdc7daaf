"""How far each scheme stays below the capacity of the channel that it passed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labdsp.analysis import estimates, snr_matrix
from labdsp.report.derived import BOTH
from labdsp.report.sample import Row, Sample, Scheme, is_number, known
from labdsp.report.states import stored_channel

_GAPS = ("gmi_dual", "capacity_gap", "capacity_gap_db")


def with_gaps(rows: Sequence[Row]) -> list[Row]:
    """The rows, with those that have a channel replaced by copies that hold each scheme's gap."""
    return [_with_gaps(row) if is_number(row.get("capacity")) else row for row in rows]


def _with_gaps(row: Row) -> Row:
    rates = {
        name: figures["gmi"] * share
        for name, figures in row["schemes"].items()
        if (share := _counted_symbols(row, name)) and is_number(figures.get("gmi"))
    }
    rates = {name: bits for name, bits in rates.items() if bits > 0}
    if not rates or not (channel := stored_channel(row)):
        return row
    gains = snr_matrix.gain_for_band_capacity(channel.snr, np.array(list(rates.values())))
    schemes = dict(row["schemes"])
    for (name, bits), gap_db in zip(rates.items(), (-10 * np.log10(gains)).tolist(), strict=True):
        gaps = dict(zip(_GAPS, (bits, row["capacity"] - bits, gap_db), strict=True))
        schemes[name] = {**schemes[name], **gaps}
    return {**row, "schemes": schemes}


def _counted_symbols(row: Row, scheme: str) -> float:
    """How many of the units over which a scheme counts its GMI fit in a dual-polarization symbol.

    It is 0 for a scheme that fills only one polarization.
    """
    if row.get("system") == "ofdm":
        return 2.0
    return {BOTH: 1.0, "x": 0.0, "y": 0.0}.get(scheme, 0.5)  # a codeword lasts two symbols


def of_link(sample: Sample) -> dict[str, Any] | None:
    """The distribution of the capacity; None if no capture has one."""
    if not len(values := known(sample.column("capacity"))):
        return None
    spread = estimates.deviation(values).named("std") | {"min": values.min(), "max": values.max()}
    return estimates.mean(values).named("mean") | spread


def of_scheme(scheme: Scheme) -> Mapping[str, float]:
    """The means of its gaps, if it has any."""
    figures: dict[str, float] = {}
    for key in _GAPS:
        if len(values := known(scheme.column(key))):
            figures |= estimates.mean(values).named(f"{key}_mean")
    return figures
