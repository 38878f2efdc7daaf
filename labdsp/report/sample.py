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
from labdsp.report.grouping import decoding, place, point_values
from labdsp.report.grouping import is_number as is_number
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

    def figure(self, key: str) -> Real:
        """`column`, but with the report's own "q_db", which error-free captures have too."""
        if key == "ber":
            return self.counts.errors / self.counts.bits
        if key == "q_db":
            return self.counts.q_db if self.counts.bits.all() else self.column(key)
        return self.column(key)

    def lower_limits(self, key: str) -> Real:
        """(captures,): for "q_db", the least Q of each error-free capture. All else is NaN."""
        if key != "q_db" or not self.counts.bits.all():
            return np.full(len(self.places), np.nan)
        return np.where(self.counts.errors, np.nan, self.counts.least_q_db)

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
        failed: The rows without figures that were taken and decoded like them.
    """

    rows: Sequence[Row]
    point: Mapping[str, Any]
    failed: Sequence[Row] = ()

    def column(self, key: str) -> Real:
        """(captures,), NaN where the figure is missing."""
        return _column(self.rows, key)

    @cached_property
    def schemes(self) -> dict[str, Scheme]:
        """Those whose errors were counted, by name."""
        return self._schemes(is_counted=True)

    @cached_property
    def every_scheme(self) -> dict[str, Scheme]:
        """`schemes`, and those that a blind receiver gave only an SNR and an EVM."""
        return self.schemes | {
            k: each for k, each in self._schemes(is_counted=False).items() if k not in self.schemes
        }

    def _schemes(self, *, is_counted: bool) -> dict[str, Scheme]:
        found: dict[str, dict[int, Row]] = {}
        for number, row in enumerate(self.rows):
            for name, figures in row["schemes"].items():
                if bool(figures["bits"]) is is_counted:
                    found.setdefault(name, {})[number] = figures
        return {name: Scheme(np.array([*held]), [*held.values()]) for name, held in found.items()}

    def figure(self, name: str, key: str) -> Real:
        """(captures,): `Scheme.figure`, and NaN in a capture that lacks the scheme."""
        values = np.full(len(self.rows), np.nan)
        if scheme := self.every_scheme.get(name):
            values[scheme.places] = scheme.figure(key)
        return values

    @cached_property
    def by_folder(self) -> dict[str, "Sample"]:
        """Each folder's part, if it has captures of several."""
        names = dict.fromkeys(row.get("folder") for row in self.rows)
        return {
            str(name): Sample(
                [row for row in self.rows if row.get("folder") == name],
                self.point,
                [row for row in self.failed if row.get("folder") == name],
            )
            for name in (names if len(names) > 1 else ())
        }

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
        places = {key: number for number, key in enumerate(ordered)}
        failed = [row for row in rows if not row["ok"]]
        lost = _failures([held[0] for held in members.values()], failed)
        points = [
            Sample(held, dict(zip(ranks, key, strict=True)), lost[places[key]])
            for key, held in members.items()
        ]
        whole = points[0] if len(points) == 1 else Sample(good, {})
        return cls(whole, points, np.array([places[key] for key in keys], np.int64), failed)

    @cached_property
    def once(self) -> "Campaign":
        """With each capture's first result alone, where some were decoded in several ways."""
        rows = [*self.whole.rows, *self.failed]
        first = [row for row in rows if not row.get("repeat")]
        return self if len(first) == len(rows) else Campaign.of_rows(first)


def _failures(firsts: Sequence[Row], failed: Sequence[Row]) -> list[list[Row]]:
    """The failed rows of each point, given its first row.

    A failure tells its conditions and its receiver, but not its waveform's settings. A file that
    cannot be read tells nothing, so it belongs to a point only where there is no other.
    """
    by_place: dict[Any, list[int]] = {}
    for number, row in enumerate(firsts):
        by_place.setdefault(place(row), []).append(number)
    lost: list[list[Row]] = [[] for _ in firsts]
    for row in failed:
        there = by_place.get(place(row), [0] if len(firsts) == 1 and not place(row) else [])
        alike = [number for number in there if decoding(firsts[number]) == decoding(row)]
        near = [number for number in alike if firsts[number].get("folder") == row.get("folder")]
        for number in near or alike or ([] if row.get("repeat") else there):
            lost[number].append(row)
    return lost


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
