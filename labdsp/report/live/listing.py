"""The list of captures: sorted, filtered, and given a page at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labdsp._types import Array, Real
from labdsp.report.live.choice import Filter, Pick
from labdsp.report.live.watcher import Snapshot
from labdsp.report.sample import Sample, is_number, point_label, swept_values

PDL, OSNR = "PDL (dB)", "OSNR (dB)"
_PAGE_ROWS = 25


def q_column(scheme: str) -> str:
    """The name of the column that holds a scheme's counted Q."""
    return f"Q {scheme} (dB)"


class Listing:
    """A snapshot's captures by column, each of shape (captures,)."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._rows = snapshot, list(snapshot.rows.values())
        places = {name: place for place, name in enumerate(snapshot.rows)}
        everything = Sample(self._rows, {})
        self._numbers: dict[str, Real] = {}
        self._limits: dict[str, Real] = {}
        labels: dict[int, str] = {}
        self._points: dict[str, Mapping[str, Any]] = {}
        for sample in snapshot.campaign.points:
            held = np.array([places[row["file"]] for row in sample.rows])
            self._points[label := point_label(sample.point)] = sample.point
            labels |= dict.fromkeys(held.tolist(), label)
            for name, scheme in sample.schemes.items():
                if (column := q_column(name)) not in self._numbers:
                    self._numbers[column] = np.full(len(places), np.nan)
                    self._limits[column] = np.full(len(places), np.nan)
                self._numbers[column][held[scheme.places]] = scheme.counts.q_db
                limits = np.where(scheme.counts.errors, np.nan, scheme.counts.least_q_db)
                self._limits[column][held[scheme.places]] = limits
        for place in set(range(len(places))) - labels.keys():
            point = swept_values(self._rows[place])
            labels[place] = point_label(point)
            self._points.setdefault(labels[place], point)
        self._numbers |= {PDL: everything.column("pdl_db"), OSNR: everything.column("osnr_db")}
        self._seconds = everything.seconds
        texts = {
            "file": list(places),
            "time": [str(row.get("time") or "") for row in self._rows],
            "point": [labels[place] for place in range(len(places))],
            "state": [snapshot.state(name) for name in places],
        }
        self._texts = {name: np.array(values, object) for name, values in texts.items()}

    def page(self, pick: Pick, wanted: Filter) -> dict[str, Any]:
        """The `header`, a page of `rows` as text, and how many `matching` captures there are."""
        hidden = set(map(q_column, pick.hidden_schemes))
        numbers = [k for k, v in self._numbers.items() if k not in hidden and not np.isnan(v).all()]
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
        return f"{value:z.2f}" if is_number(value := self._numbers[column][place]) else ""

    def _remarks(self, place: int) -> str:
        row = self._rows[place]
        parts = [self._snapshot.excluded.get(row["file"]), row.get("error"), row.get("note")]
        return " | ".join(str(part) for part in [*parts, *row.get("warnings", ())] if part)
