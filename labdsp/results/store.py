"""A folder's results, kept with what made them, so that a rerun does only what changed."""

import json
import logging
from pathlib import Path
from typing import Any

from labdsp._version import __version__
from labdsp.errors import FileError
from labdsp.io.atomic import refuse_foreign
from labdsp.io.table import write_csv
from labdsp.results.job import Job, Row
from labdsp.results.manifest import read_manifest

JOURNAL = "results.jsonl"
TABLE = "results.csv"
_TABLE_MARK = b"labdsp_version"

_log = logging.getLogger("labdsp")


class ResultStore:
    """The journal of a folder's results: one line a result, of which each capture's last counts.

    Lines are only ever appended, so a crash costs at most the last one. Results can always be
    made again, so a folder that cannot be written to earns a warning, not a failure.
    """

    def __init__(self, folder: Path) -> None:
        read_manifest(folder)  # refuses a folder in a newer format
        self.folder = folder
        self._entries: dict[str, dict[str, Any]] = {}
        self._writable = True
        try:
            content = (folder / JOURNAL).read_bytes()
        except OSError:
            content = b""
        self._torn = not content.endswith(b"\n") and bool(content)
        for line in content.splitlines():
            try:
                entry = json.loads(line)
                name = entry["row"]["file"]
            except (ValueError, KeyError, TypeError):
                continue  # cut off by a crash; that capture is simply decoded again
            self._entries.pop(name, None)
            self._entries[name] = entry

    def lookup(self, job: Job) -> Row | None:
        """The stored row, if this version made it from this very file with these settings."""
        entry = self._entries.get(self._name(job.path))
        if entry is None or not entry["row"]["ok"] or entry["made_with"] != _made_with(job):
            return None
        return {**entry["row"], "file": str(job.path)}

    def holds(self, path: Path, *, has_tx: bool = False) -> bool:
        """Whether this version has decoded the file as it is now, with whatever settings.

        A failure is worth another try, unless it had a transmit file that a new try would lack.
        """
        entry = self._entries.get(self._name(path))
        if entry is None:
            return False
        if not entry["row"]["ok"] and (has_tx or not entry["made_with"]["transmit_sha256"]):
            return False
        now = _made_with(Job(path))
        return all(entry["made_with"][key] == now[key] for key in ("labdsp_version", "capture"))

    def knows(self, path: Path) -> bool:
        """Whether a capture of this name has ever had a result."""
        return self._name(path) in self._entries

    def last_options(self) -> dict[str, Any]:
        """The receiver options of the newest result."""
        return next((e["made_with"]["options"] for e in reversed(self._entries.values())), {})

    def add(self, job: Job, row: Row) -> None:
        """Record a job's result."""
        name = self._name(job.path)
        entry = {"made_with": _made_with(job), "row": {**row, "file": name}}
        # A remote worker may run another version, and then its result must not pass for ours.
        entry["made_with"]["labdsp_version"] = row["labdsp_version"]
        self._entries.pop(name, None)
        self._entries[name] = entry
        if not self._writable:
            return
        try:
            with (self.folder / JOURNAL).open("ab") as journal:
                journal.write(b"\n" * self._torn + json.dumps(entry).encode() + b"\n")
            self._torn = False
        except OSError as error:
            self._writable = False
            _log.warning(
                "warning: results are not being stored in %s: %s", self.folder, error.strerror
            )

    def rows(self) -> list[Row]:
        """One row a capture, by name, with `file` relative to the folder.

        A capture that was removed is left out, unless all were: results then stand alone.
        """
        present = [name for name in self._entries if (self.folder / name).exists()]
        return [self._entries[name]["row"] for name in sorted(present or self._entries)]

    def write_table(self) -> None:
        """Write `rows` for spreadsheets."""
        rows = self.rows()
        try:
            refuse_foreign(self.folder / TABLE, _TABLE_MARK)
            write_csv(self.folder / TABLE, rows)
        except FileError as error:
            _log.warning("warning: %s", error)
        if absent := len(self._entries) - len(rows):
            _log.warning(
                "warning: %d results in %s are left out, as their captures are no longer there",
                absent,
                self.folder / JOURNAL,
            )

    def _name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()


def _made_with(job: Job) -> dict[str, Any]:
    try:
        status = job.path.stat()
        capture = {"bytes": status.st_size, "modified_ns": status.st_mtime_ns}
    except OSError:
        capture = {}
    return {
        "labdsp_version": __version__,
        "capture": capture,
        "options": job.options.model_dump(mode="json"),
        "transmit_sha256": job.reference.digest if job.reference else None,
    }
