"""Results as a table: `results.csv` for a spreadsheet, and columns for Python."""

import contextlib
import csv
import hashlib
import logging
import math
import secrets
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from labdsp._display import brief, html_table
from labdsp._types import Array
from labdsp.errors import FileError
from labdsp.io.atomic import PARTIAL_SUFFIX
from labdsp.io.exporting import flatten_for_arrays
from labdsp.io.table import flatten, write_csv
from labdsp.results.inventory import Journal
from labdsp.results.job import Row

TABLE = "results.csv"
_ROWS_SHOWN = 10
_MAIN_COLUMNS = ("file", "ok", "osnr_db", "pdl_db")

_log = logging.getLogger("labdsp")


class ResultTable(dict[str, Array]):
    """Results by column, with one row for each capture. `pandas.DataFrame` takes it as it is.

    The columns are those of `results.csv`, such as `file`, `ok`, `point.osnr_db` and
    `schemes.silver.q_db`. Each is an array of shape (captures,). A missing number is NaN, and a
    missing text is None. Each entry of `subcarrier_snr_db`, or of another list, is an array.

    >>> table = ResultTable.of_rows([{"file": "a.h5", "pdl_db": 2.5}, {"file": "b.h5"}])
    >>> table["file"][table["pdl_db"] > 2].tolist()
    ['a.h5']
    """

    @classmethod
    def of_rows(cls, rows: Sequence[Row]) -> "ResultTable":
        """From what `labdsp process --json` prints for each capture."""
        flat = [flatten_for_arrays(row) for row in rows]
        names = dict.fromkeys(["file", *(name for row in flat for name in row)])
        return cls({name: _column(name, [row.get(name) for row in flat]) for name in names})

    def _preview(self) -> tuple[str, list[str], list[list[str]]]:
        count = len(self.get("file", ()))
        simulated = " (simulated)" * any(each in (True,) for each in self.get("simulated", ()))
        shown = [n for n in self if n in _MAIN_COLUMNS or n[:6] == "point." or n[-5:] == ".q_db"]
        rows = [[brief(self[name][i]) for name in shown] for i in range(min(count, _ROWS_SHOWN))]
        return f"{count} captures{simulated}, {len(self)} columns", shown, rows

    def __repr__(self) -> str:
        title, header, rows = self._preview()
        lines = [[name.removeprefix("schemes.") for name in header], *rows[: _ROWS_SHOWN // 2]]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n  ".join([f"ResultTable of {title}", *text])

    def _repr_html_(self) -> str:
        return html_table(*self._preview())


def _column(name: str, values: list[Any]) -> Array:
    kinds = set(map(type, values))
    if kinds in ({bool}, {int}):
        return np.array(values)
    if kinds <= {int, float, type(None)} and name not in ("file", "error", "time", "note"):
        return np.array([math.nan if value is None else value for value in values], np.float64)
    return np.fromiter(values, object, len(values))


def save_table(folder: Path, rows: Sequence[Row], log: Journal, stored: Iterable[Row]) -> None:
    """Write `results.csv`. One that somebody has changed is kept, and the table goes beside it.

    Args:
        folder: Where it goes.
        rows: The results.
        log: Keeps the digest of each table that labdsp wrote.
        stored: Every row of the journal, for a table that is older than `log`.
    """
    ours = {entry["table"] for entry in log if "table" in entry}
    path, turn = folder / TABLE, 1
    if not ours and path.is_file() and _has_only_columns_of(path, stored):
        ours.add(_digest(path))
        log.append({"table": _digest(path)})
    while (held := _digest(path)) and held not in ours:
        turn += 1
        path = folder / f"results-{turn}.csv"
    if turn > 1:
        _log.warning(
            "warning: %s is not labdsp's or has been edited, so it is kept: the results are in %s",
            folder / TABLE,
            path.name,
        )
    partial = folder / f".{TABLE}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}"
    try:
        write_csv(partial, rows)
        if (digest := _digest(partial)) != held:
            log.append({"table": digest})  # first, so that a crash leaves no table unaccounted for
            partial.replace(path)
    except (FileError, OSError) as error:
        _log.warning("warning: cannot write %s: %s", path, error.__cause__ or error)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _digest(path: Path) -> str | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return hashlib.sha256(content).hexdigest()[:32] if content.strip() else None


def _has_only_columns_of(path: Path, rows: Iterable[Row]) -> bool:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *lines = csv.reader(file)
    except (OSError, ValueError, csv.Error):
        return False
    columns = {name for row in rows for name in flatten(row)}
    is_even = all(len(line) == len(header) for line in lines)
    return is_even and "labdsp_version" in header and set(header) <= columns
