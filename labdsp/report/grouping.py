"""Which captures may be pooled: those of one waveform, one set of conditions and one receiver."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]
_RECORD_LENGTHS = ("samples", "simulation.scope.samples")
"""A longer record measures the same thing for longer."""
_KEYS: tuple[str, ...] = ("system", "sidebands", "simulated", "options", "receiver", "decoded_in")
_KEYS += ("point", "conditions", "transmitter", "simulation")
"""All that is read of a row here."""


def point_values(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """For each row, the values that name its point. Rows with equal values are alike.

    Every setting counts, but a setting is named only where the system and the sweeps leave unlike
    captures together. A sweep over waveforms is thus not labelled with all that they differ in.
    """
    runs = [list(run) for _, run in itertools.groupby(rows, lambda row: [*map(row.get, _KEYS)])]
    rows = [run[0] for run in runs]  # neighbours mostly have the same settings
    main = [_kind(row) | swept_values(row) for row in rows]
    names = dict.fromkeys(name for values in main for name in values)
    every = [_settings(row) | values for row, values in zip(rows, main, strict=True)]
    first: dict[tuple[Any, ...], dict[str, Any]] = {}
    telling: set[str] = set()
    for values in every:
        other = first.setdefault(tuple(map(values.get, names)), values)
        if other != values:
            telling |= {name for name, _ in other.items() ^ values.items()}
    names |= dict.fromkeys(sorted(telling, key=lambda name: ("." in name, name)))
    points = ({name: values.get(name) for name in names} for values in every)
    return [point for point, run in zip(points, runs, strict=True) for _ in run]


def swept_values(row: Row) -> dict[str, Any]:
    """A row's place in a sweep, with a text for any value that is not a number."""
    return _table(row, "point")


def place(row: Row) -> frozenset[tuple[str, Any]]:
    """The conditions and the swept values, which even a capture without figures has."""
    values = _table(row, "conditions") | swept_values(row)
    return frozenset(item for item in values.items() if item[0] not in _RECORD_LENGTHS)


def decoding(row: Row) -> tuple[str, str, str]:
    """The receiver, its options, and the folder where only that tells two results apart."""
    return row.get("receiver") or "", row.get("options") or "", row.get("decoded_in") or ""


def is_number(value: Any) -> bool:
    """Whether it is a finite number, which a truth value is not."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _kind(row: Row) -> dict[str, Any]:
    kind = {name: row.get(name) for name in ("system", "sidebands")}
    return kind | {"simulated": bool(row.get("simulated"))}


def _settings(row: Row) -> dict[str, Any]:
    values = {"options": row.get("options") or "none", "receiver": row.get("receiver") or "labdsp"}
    values |= {"decoded_in": row["decoded_in"]} if row.get("decoded_in") else {}
    values |= _table(row, "conditions")
    for key in ("transmitter", "simulation"):
        values |= _table(row, key, f"{key}.")
    for name in _RECORD_LENGTHS:
        values.pop(name, None)
    return values


def _table(row: Row, key: str, prefix: str = "") -> dict[str, Any]:
    table = row.get(key) or {}
    return {
        prefix + name: value if isinstance(value, str) or is_number(value) else json.dumps(value)
        for name, value in (table if isinstance(table, Mapping) else {key: table}).items()
    }
