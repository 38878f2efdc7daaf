"""The list of captures: sorted, filtered, and given a page at a time."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from labdsp._types import Array, Real
from labdsp.report.live.choice import FIGURES, Filter, Pick
from labdsp.report.live.watcher import Snapshot
from labdsp.report.merits import Merit
from labdsp.report.sample import Sample, is_number, point_label, swept_values

PDL, OSNR = "PDL (dB)", "OSNR (dB)"
_PAGE_ROWS = 25
_UTC = re.compile(r"^(.{10})T(.{8})[.\d]*(?:\+00:00|Z)$")


def column_name(merit: Merit, scheme: str) -> str:
    """That of the column that holds a scheme's figure."""
    return f"{merit.name} {scheme}" + f" ({merit.unit})" * bool(merit.unit)


class Listing:
    """A snapshot's captures by column, each of shape (captures,)."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._rows = snapshot, list(snapshot.rows.values())
        places = {name: place for place, name in enumerate(snapshot.rows)}
        everything = Sample(self._rows, {})
        self._places = places
        self._numbers: dict[str, Real] = {}
        self._limits: dict[str, Real] = {}
        self._columns: dict[str, dict[str, str]] = {}
        self._forms = {PDL: "z.2f", OSNR: "z.2f"}
        labels: dict[int, str] = {}
        self._points: dict[str, Mapping[str, Any]] = {}
        for sample in snapshot.campaign.points:
            self._points[label := point_label(sample.point)] = sample.point
            labels |= {places[row["file"]]: label for row in sample.rows}
        for place in set(range(len(places))) - labels.keys():
            point = swept_values(self._rows[place])
            labels[place] = point_label(point)
            self._points.setdefault(labels[place], point)
        self._numbers |= {PDL: everything.column("pdl_db"), OSNR: everything.column("osnr_db")}
        self._seconds = everything.seconds
        texts = {
            "file": list(places),
            "time": [_UTC.sub(r"\1 \2", str(row.get("time") or "")) for row in self._rows],
            "point": [labels[place] for place in range(len(places))],
            "state": [snapshot.state(name) for name in places],
        }
        self._texts = {name: np.array(values, object) for name, values in texts.items()}
        self._of_schemes(FIGURES["q_db"])

    def _of_schemes(self, merit: Merit) -> dict[str, str]:
        """The name of each scheme's column of this figure. They are made when first asked for."""
        if merit.key not in self._columns:
            names = {name: column_name(merit, name) for name in self._snapshot.styles}
            numbers = {column: np.full(len(self._rows), np.nan) for column in names.values()}
            limits = {column: np.full(len(self._rows), np.nan) for column in names.values()}
            for sample in self._snapshot.campaign.points:
                held = np.array([self._places[row["file"]] for row in sample.rows])
                for name, scheme in sample.every_scheme.items():
                    rows = held[scheme.places]
                    numbers[names[name]][rows] = merit.scale * scheme.figure(merit.key)
                    limits[names[name]][rows] = scheme.lower_limits(merit.key)
            self._numbers, self._limits = self._numbers | numbers, self._limits | limits
            self._forms |= dict.fromkeys(numbers, merit.form)
            self._columns[merit.key] = names
        return self._columns[merit.key]

    def counted_q_db(self, file: str) -> dict[str, float]:
        """A capture's Q as the list and the plots have it, by scheme."""
        columns, place = self._columns["q_db"].items(), self._places[file]
        return {
            k: q for k, column in columns if is_number(q := float(self._numbers[column][place]))
        }

    def page(self, pick: Pick, wanted: Filter) -> dict[str, Any]:
        """The `header`, a page of `rows` as text, and how many `matching` captures there are."""
        shown = [v for k, v in self._of_schemes(pick.merit).items() if k not in pick.hidden_schemes]
        numbers = [name for name in (*shown, PDL, OSNR) if not np.isnan(self._numbers[name]).all()]
        if wanted.column not in numbers:  # a column that is not on show filters nothing
            wanted = wanted.replace(column="")
        texts = [name for name, values in self._texts.items() if name == "file" or any(values)]
        found = self._sorted(self._matching(pick, wanted), wanted)
        start = min(wanted.start, max(len(found) - 1, 0) // _PAGE_ROWS * _PAGE_ROWS)
        rows = [
            [self._texts[name][place] for name in texts]
            + [self._cell(name, place) for name in numbers]
            + [self._remarks(place)]
            for place in found[start : start + _PAGE_ROWS]
        ]
        columns = {"header": [*texts, *numbers, "remarks"], "numbers": numbers}
        return columns | {"rows": rows, "matching": len(found), "start": start, "step": _PAGE_ROWS}

    def _matching(self, pick: Pick, wanted: Filter) -> Array:
        labels = {label for label, point in self._points.items() if pick.shows(point)}
        if wanted.point is not None:
            labels &= {wanted.point}
        keep = np.array([label in labels for label in self._texts["point"]], bool)
        if wanted.state:
            keep &= self._texts["state"] == wanted.state
        if (values := self._numbers.get(wanted.column)) is not None:
            keep &= wanted.low is None or values >= wanted.low
            keep &= wanted.high is None or values <= wanted.high
        for word in wanted.text.casefold().split():
            for place in np.flatnonzero(keep).tolist():
                text = f"{self._texts['file'][place]} {self._texts['point'][place]}"
                keep[place] = word in f"{text} {self._remarks(place)}".casefold()
        return np.flatnonzero(keep)

    def _sorted(self, found: Array, wanted: Filter) -> Array:
        """Captures that lack the figure come last, in either direction."""
        ranks = {label: rank for rank, label in enumerate(self._points)}
        keys: Array
        if wanted.sort in self._numbers or wanted.sort == "time":
            keys = self._numbers.get(wanted.sort, self._seconds)[found]
        elif wanted.sort == "point":
            keys = np.array([ranks[label] for label in self._texts["point"][found]])
        else:
            texts = self._texts.get(wanted.sort)
            words = [self._remarks(n) for n in found] if texts is None else texts[found]
            keys = np.unique(np.array(words, object), return_inverse=True)[1]
        return found[np.argsort(-keys if wanted.descending else keys, kind="stable")]

    def _cell(self, column: str, place: int) -> str:
        if column in self._limits and is_number(limit := self._limits[column][place]):
            return f"> {limit:.2f}"
        value = self._numbers[column][place]
        return format(value, self._forms[column]) if is_number(value) else ""

    def _remarks(self, place: int) -> str:
        row = self._rows[place]
        parts = [self._snapshot.excluded.get(row["file"]), row.get("error"), row.get("note")]
        return " | ".join(str(part) for part in [*parts, *row.get("warnings", ())] if part)
