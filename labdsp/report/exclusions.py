"""The captures that a folder's own list leaves out of the statistics, each with a reason."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from labdsp.errors import FileError
from labdsp.io.text import decode
from labdsp.report.sample import Row

EXCLUDE = "exclude.txt"
_OPENING, _CLOSING = "\"'\u201c\u2018", "\"'\u201d\u2019"
# A name may hold spaces, so it ends at its extension. One without an extension is a single word.
_LINE = re.compile(
    rf"[{_OPENING}]?(?:(.+?\.(?:h5|hdf5))|([^\s,;:#{_CLOSING}]+))[{_CLOSING}]?"
    r"(?:[\s,;:#]+(?:[-=\u2013]\s+)?(.*))?",
    re.IGNORECASE,
)


class Selection(NamedTuple):
    """Results, divided by the lists of their folders.

    Attributes:
        kept: The rows that count.
        excluded: The reason for each of the others, by its `file`.
        unmatched: The listed names that no result has.
    """

    kept: list[Row]
    excluded: dict[str, str]
    unmatched: list[str]


def select(folder: Path, rows: Sequence[Row]) -> Selection:
    """Apply the list of `folder` or, to rows that name their own `folder`, the list of that."""
    excluded: dict[str, str] = {}
    unmatched = []
    for origin in dict.fromkeys(row.get("folder") for row in rows):
        if not (listed := read_list(Path(origin or folder) / EXCLUDE)):
            continue
        files: dict[str, list[str]] = {}
        for file in dict.fromkeys(row["file"] for row in rows if row.get("folder") == origin):
            files.setdefault(_parts(file)[-1], []).append(file)
        for name, reason in listed.items():
            parts = _parts(name)
            found = files.get(parts[-1]) or files.get(f"{parts[-1]}.h5", [])
            if len(found) > 1:  # one in `captures`, and one beside it
                is_inner = parts[-2:-1] == ["captures"]
                exact = [f for f in found if (_parts(f)[-2:-1] == ["captures"]) == is_inner]
                found = exact or found
            excluded |= dict.fromkeys(found, reason)
            unmatched += [name] * (not found)
    # A capture that one folder leaves out does not come back through its copy in another.
    out = {
        row.get("capture", row["file"]): row["file"]
        for row in rows[::-1]
        if row["file"] in excluded
    }
    kept = [row for row in rows if row.get("capture", row["file"]) not in out]
    named = set(out.values())
    return Selection(
        kept, {file: why for file, why in excluded.items() if file in named}, unmatched
    )


def read_list(path: Path) -> dict[str, str]:
    """The reason for each name. A line is a name and then its reason, or a remark after #."""
    try:
        lines = decode(path.read_bytes()).split("\n")
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    listed = {}
    for line in (each.strip("\ufeff\u200b\x1a").strip() for each in lines):
        if line.strip(",;") and not line.startswith("#"):
            found = _LINE.fullmatch(line)
            name, reason = (found[1] or found[2], found[3] or "") if found else (line, "")
            listed[name] = reason.strip(' \t,;"') or "no reason given"
    return listed


def _parts(name: str) -> list[str]:
    return re.split(r"[/\\]", name.lower())
