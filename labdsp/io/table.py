"""Results as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from labdsp._json import CHANNEL
from labdsp.io.atomic import write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_NESTED = (list, dict)


def flatten(row: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """One column a value, named by its path; a list of texts becomes one text.

    >>> flatten({"a": {"b": 1}, "gain": [0.9, 1.1], "warnings": ["x", "y"]})
    {'a.b': 1, 'gain.0': 0.9, 'gain.1': 1.1, 'warnings': 'x | y'}
    >>> flatten({"subcarriers": [-1, 1], "transmitter": {"subcarriers": 2}})
    {'subcarriers': '-1 1', 'transmitter.subcarriers': 2}
    """
    flat: dict[str, Any] = {}
    for key, value in row.items():
        if key == CHANNEL:
            continue
        if not isinstance(value, _NESTED):
            flat[f"{prefix}{key}"] = value
            continue
        is_snr = key == "subcarrier_snr_db" and row.get("system") != "dd-ofdm"
        if isinstance(value, list) and (key == "subcarriers" or is_snr):
            value = " ".join(map(str, value))  # hundreds of columns would bury the rest
        if isinstance(value, list) and all(isinstance(item, str) for item in value):
            value = " | ".join(value)
        if isinstance(value, list):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]], *, overwrite: bool = True) -> None:
    """A header and one line a row, in UTF-8 that a spreadsheet reads as data, never as formulas."""
    flat = [flatten(row) for row in rows]
    columns = list(dict.fromkeys(column for row in flat for column in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    lines = (map(row.get, columns) for row in flat)
    writer.writerows([_cell(x) if isinstance(x, str) else x for x in line] for line in lines)
    # Excel needs a byte-order mark to read accents, but scripts trip on one: so only where needed.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    content = text.getvalue().encode(encoding, errors="backslashreplace")
    write_atomically(path, content, overwrite=overwrite)


def csv_line(cells: Iterable[Any]) -> str:
    """One row with its line end, which a spreadsheet never reads as formulas."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_cell, cells))
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip(" \n").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
