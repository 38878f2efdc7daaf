"""Result rows as arrays, and their division into the points of a sweep."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

import numpy as np

from labdsp._types import Integer, Real
from labdsp.analysis.q_distribution import Counts
from labdsp.report.grouping import is_number as is_number
from labdsp.report.grouping import point_values
from labdsp.report.grouping import swept_values as swept_values

Row = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Scheme:
    """One scheme's figures in the captures that carry it.

    Attributes:
        places: (captures,), ascending: which of the sample's rows those are.
        figures: Each one's figures.
    """

    places: Integer
    figures: Sequence[Row]

    def column(self, key: str) -> Real:
        """(captures,), NaN where the figure is missing."""
        return _column(self.figures, key)

    @cached_property
    def counts(self) -> Counts:
        """The counted errors."""
        bursts = np.nan_to_num(self.column("error_burst"), nan=1.0)
        return Counts(self.column("bits"), self.column("errors"), bursts)

    @cached_property
    def q_soft_db(self) -> Real:
        """The decoder's own estimates."""
        return self.column("q_soft_db")


@dataclass(frozen=True, eq=False)
class Sample:
    """Decoded captures.

    Attributes:
        rows: Their results.
        point: What they share, and other captures of the campaign do not.
    """

    rows: Sequence[Row]
    point: Mapping[str, Any]

    def column(self, key: str) -> Real:
        """(captures,), NaN where the figure is missing."""
        return _column(self.rows, key)

    @cached_property
    def schemes(self) -> dict[str, Scheme]:
        """By name."""
        found: dict[str, dict[int, Row]] = {}
        for place, row in enumerate(self.rows):
            for name, figures in row["schemes"].items():
                if figures["bits"]:
                    found.setdefault(name, {})[place] = figures
        return {name: Scheme(np.array([*held]), [*held.values()]) for name, held in found.items()}

    @cached_property
    def seconds(self) -> Real:
        """(captures,), since 1970; NaN where the time is unknown."""
        return np.array([_seconds(row.get("time")) for row in self.rows])

    @cached_property
    def simulated(self) -> bool:
        """Whether any capture is."""
        return any(row.get("simulated") for row in self.rows)


@dataclass(frozen=True, eq=False)
class Campaign:
    """All of a folder's results.

    Attributes:
        whole: Every decoded capture.
        points: The same, divided by the values in which they differ.
        membership: (decoded captures,), the place of each one's point.
        failed: The rows without figures.
    """

    whole: Sample
    points: Sequence[Sample]
    membership: Integer
    failed: Sequence[Row]

    @classmethod
    def of_rows(cls, rows: Sequence[Row]) -> "Campaign":
        """Points are in ascending order of their numbers, and otherwise in the order of `rows`."""
        good = [row for row in rows if row["ok"]]
        settings = point_values(good)
        names = dict.fromkeys(name for setting in settings for name in setting)
        values = {name: list(dict.fromkeys(s.get(name) for s in settings)) for name in names}
        ranks = {name: _ranks(taken) for name, taken in values.items() if len(taken) > 1}
        keys = [tuple(setting.get(name) for name in ranks) for setting in settings]
        ordered = sorted(
            set(keys), key=lambda key: [ranks[name][v] for name, v in zip(ranks, key, strict=True)]
        )
        members: dict[tuple[Any, ...], list[Row]] = {key: [] for key in ordered}
        for key, row in zip(keys, good, strict=True):
            members[key].append(row)
        places = {key: place for place, key in enumerate(ordered)}
        whole = Sample(good, {})
        points = [Sample(held, dict(zip(ranks, key, strict=True))) for key, held in members.items()]
        return cls(
            whole,
            [whole] if len(points) == 1 else points,
            np.array([places[key] for key in keys], np.int64),
            [row for row in rows if not row["ok"]],
        )


def point_label(point: Mapping[str, Any]) -> str:
    """A point in words.

    >>> point_label({"tx_pdl_db": 3.0, "waveform": "a", "sidebands": None})
    'tx_pdl_db = 3, waveform = a'
    """
    return ", ".join(
        f"{name} = {show(value)}" for name, value in point.items() if value is not None
    )


def show(value: Any) -> str:
    """A swept value as text."""
    return f"{value:.10g}" if is_number(value) else "-" if value is None else str(value)


def subtable(row: Row, key: str) -> dict[str, Any]:
    """The table under this key; an empty one if a user's file holds anything else there."""
    return table if isinstance(table := row.get(key), dict) else {}


def time_unit(hours: float) -> tuple[str, int]:
    """The unit that suits a time this long, and how many of it make an hour."""
    return ("h", 1) if hours > 3 else ("min", 60) if hours > 0.05 else ("s", 3600)


def known(values: Real) -> Real:
    """Those that are not NaN."""
    return values[~np.isnan(values)]


def _ranks(values: list[Any]) -> dict[Any, int]:
    ordered = sorted(values, key=lambda value: value if is_number(value) else math.inf)
    return {value: rank for rank, value in enumerate(ordered)}


def _column(rows: Sequence[Row], key: str) -> Real:
    values = [row.get(key) for row in rows]
    if not set(map(type, values)) <= {int, float, type(None)}:
        values = [value if is_number(value) else None for value in values]
    column = np.array(values, np.float64)
    return np.where(np.isfinite(column), column, np.nan)


def _seconds(time: Any) -> float:
    try:
        moment = datetime.fromisoformat(time)
    except (TypeError, ValueError):
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
