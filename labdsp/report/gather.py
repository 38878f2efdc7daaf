"""The rows of a report: from several folders, and from several receivers on the same captures."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from labdsp.report.grouping import decoding
from labdsp.report.sample import Row
from labdsp.results.inventory import Journal
from labdsp.results.store import JOURNAL, STALE, ResultStore
from labdsp.systems import code_digest


class Counted(NamedTuple):
    """Rows in which no result stands twice.

    Attributes:
        rows: A capture's second result, from another receiver or option, has `repeat` set.
        earlier: Results that other options have since replaced, which serve only for comparison.
        shared: How many captures are in more than one folder.
    """

    rows: list[Row]
    earlier: list[Row]
    shared: int


def gather(stores: Sequence[ResultStore]) -> list[Row]:
    """Every folder's rows, each with a digest of its `capture`, and its `folder` if several."""
    rows: list[Row] = []
    for store in stores:
        latest = store.rows_by_samples()
        found = [
            row | {"capture": key if row["ok"] else _of_failed(store, row, latest)}
            for key, row in latest.items()
        ]
        linear = {row["capture"]: _linear(row) for row in found if row.get("back_propagation")}
        others = [row for row in _other_results(store, found) if not _is_replaced(row, linear)]
        found += [x for x in [*others, *linear.values()] if len(stores) == 1 or "earlier" not in x]
        for row in found if len(stores) > 1 else ():
            row |= {"file": str(store.folder / row["file"]), "folder": str(store.folder)}
        rows += found
    return rows


def _linear(row: Row) -> dict[str, Any]:
    """What the linear receiver made of a capture that was then back-propagated."""
    return {
        **row,
        "schemes": row["back_propagation"]["linear"],
        "options": "--set fibre.steps_per_span=0",
        "back_propagation": None,
        "pdl_db": None,
        "linear": True,
        "earlier": True,
    }


def _is_replaced(row: Row, linear: Mapping[str, Row]) -> bool:
    return "earlier" in row and row["capture"] in linear and not row.get("back_propagation")


def _of_failed(store: ResultStore, row: Row, latest: dict[str, Any]) -> str:
    """A file that fails is no copy of one beside it that holds its samples and decodes."""
    known = store.inventory.known.get(row["file"])
    is_own = not (known and known.stamp) or latest.get(known.samples, {}).get("ok")
    return str(store.folder.resolve() / row["file"]) if is_own or not known else known.samples


def _other_results(store: ResultStore, latest: Sequence[Row]) -> Iterator[dict[str, Any]]:
    """What each other receiver last made of these captures, and the same one's previous options."""
    with contextlib.suppress(OSError), (store.folder / JOURNAL).open("rb") as file:
        if sum(1 for _ in file) <= len(latest):  # as is usual, and spares reading it all again
            return
    history: dict[str, dict[tuple[Any, ...], dict[str, Any]]] = {}
    for entry in Journal(store.folder / JOURNAL):
        with contextlib.suppress(KeyError, TypeError, AttributeError):
            row, made = entry["row"], entry["made_with"]
            results = history.setdefault(made["capture"]["content"], {})
            before = results.pop(decoding(row), None)
            row["warnings"] += [STALE] * (
                row["ok"] and made["code"] != code_digest(row.get("system"))
            )
            results[decoding(row)] = before if before and before["ok"] and not row["ok"] else row
    archived = {name: content for content, name in store.inventory.archived.items()}
    for row in latest:
        name = row["file"]
        results = history.get(store.content(name)) or history.get(archived.get(name, ""), {})
        others = {
            other.get("receiver"): other for key, other in results.items() if key != decoding(row)
        }
        for receiver, other in others.items():
            other |= {"file": name, "capture": row["capture"]}
            if receiver != row.get("receiver") or not other["ok"]:
                yield other
            elif STALE not in other["warnings"]:
                yield other | {"earlier": True}


def count_once(rows: Sequence[Row]) -> Counted:
    """A result that is in two folders counts with the first, unless older code made that one."""
    alike: dict[tuple[Any, ...], list[Row]] = {}
    for place, row in enumerate(rows):
        alike.setdefault((row.get("capture", place), *decoding(row)), []).append(row)
    alike = {key: _best(each) for key, each in alike.items()}
    # The same name may stand for an edited receiver, or another transmit file or calibration.
    unlike = {key[1:] for key, each in alike.items() if len(set(map(_counts, each))) > 1}
    kept: list[Row] = []
    for key, each in alike.items():
        kept += (
            [{**r, "decoded_in": r.get("folder")} for r in each] if key[1:] in unlike else each[:1]
        )
    seen: set[str] = set()
    for place in sorted(range(len(kept)), key=lambda n: not kept[n]["ok"]):
        if (capture := kept[place].get("capture")) in seen:
            kept[place] = {**kept[place], "repeat": True}
        elif capture:
            seen.add(capture)
    places = {
        (row["capture"], row["folder"]) for row in rows if "capture" in row and "folder" in row
    }
    shared = sum(count > 1 for count in Counter(capture for capture, _ in places).values())
    earlier = [row for row in kept if "earlier" in row]
    return Counted([row for row in kept if "earlier" not in row], earlier, shared)


def _best(rows: list[Row]) -> list[Row]:
    """Of one capture's results by one receiver: the successes, and of those the current ones."""
    if len(rows) == 1:
        return rows
    rows = [row for row in rows if row["ok"]] or rows[:1]
    return [row for row in rows if row.get("receiver") or STALE not in row["warnings"]] or rows[:1]


def _counts(row: Row) -> tuple[Any, ...]:
    return tuple((name, f["bits"], f["errors"]) for name, f in row.get("schemes", {}).items())
