"""A folder's results, kept with what made them, so that a rerun does only what changed."""

import contextlib
import logging
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from labdsp.errors import FileError
from labdsp.io.transmit_file import read_reference, write_reference
from labdsp.records import Reference
from labdsp.results.inventory import Identity, Inventory, Journal
from labdsp.results.job import Job, Row
from labdsp.results.manifest import read_manifest
from labdsp.results.table import save_table
from labdsp.systems import code_digest
from labdsp.systems.interface import ReceiverOptions

JOURNAL = "results.jsonl"
SENT = "results-tx"
"""The folder that keeps what each `--tx` said, once it has decoded a capture."""
STALE = (
    "an earlier version of the code gave these figures; to renew them, run `labdsp process` with "
    "the capture in the folder, and with any --tx or --receiver that it had"
)

Entry = dict[str, Any]
"""A line of the journal: a `row`, and what it was `made_with`."""
_DEFAULTS = ReceiverOptions().model_dump(mode="json")
_BY_SUBCARRIER = re.compile(
    rb'"subcarrier(?:s|_snr_db)": \[[^\]]*\], |, "measured_channel": {[^}]*}'
)
_log = logging.getLogger("labdsp")


class ResultStore:
    """The results of a folder, by capture, transmit file, options and receiver.

    A capture is known by its content. Its latest success counts, and a failure counts only where
    there is none.

    Args:
        folder: A campaign, or a folder of captures.
        read_only: Whether to leave the folder untouched.
        brief: For a read-only store: leave out the lists by subcarrier, which are half of a row.
    """

    def __init__(self, folder: Path, *, read_only: bool = False, brief: bool = False) -> None:
        read_manifest(folder)  # refuses a folder in a newer format
        self.folder, self.inventory = folder, Inventory(folder, read_only=read_only)
        self._journal = Journal(folder / JOURNAL, read_only=read_only)
        self._entries: dict[str, list[Entry]] = {}
        self._references: dict[str, Reference | None] = {}
        self._last_options: dict[bool, dict[str, Any]] = {}  # ours, and a lab's receiver's
        self._last_tx: str | None = None
        self._last_content: dict[str, str] = {}
        self._first_seen: dict[str, str] = {}
        self._skipped = _BY_SUBCARRIER if brief and read_only else None
        self.catch_up()

    def catch_up(self) -> None:
        """For a read-only store: take in what another process has stored since."""
        self.inventory.catch_up()
        for entry in self._journal.unread(self._skipped):
            with contextlib.suppress(KeyError, TypeError, AttributeError):  # then decoded again
                self._take(entry)

    def _take(self, entry: Entry) -> None:
        made, row = entry["made_with"], entry["row"]
        made["options"] = _changed(made["options"])
        by_name = _format_1_key(row["file"], made["capture"].get("bytes"), row.get("time"))
        content = made["capture"].get("content", by_name)
        if row["ok"]:
            self._last_options[bool(made.get("receiver"))] = made["options"]
            self._last_tx = made["transmit_sha256"] or self._last_tx
        earlier = self._entries.pop(by_name, []) + self._entries.pop(content, [])
        if not row["ok"] and made.get("code"):
            # The one success that gives way: what older code decoded, and this code refuses.
            outdated = [e for e in earlier if e["made_with"].get("code") != made["code"]]
            if any(_recipe(e["made_with"]) == _recipe(made) for e in outdated):
                earlier = [e for e in earlier if e not in outdated]
        self._entries[content] = [*earlier, entry]
        self._last_content[row["file"]] = content
        self.inventory.known.setdefault(row["file"], None)

    def _history(self, name: str) -> tuple[Identity, list[Entry]]:
        """What the file is, and its results from the oldest on."""
        identity = self.inventory.identity(name)
        by_name = _format_1_key(name, identity.stamp[0] if identity.stamp else None, identity.time)
        if by_name in self._entries:
            later = self._entries.get(identity.content, [])
            self._entries[identity.content] = self._entries.pop(by_name) + later
        return identity, self._entries.get(identity.content, [])

    def _of(self, path: Path) -> list[Entry]:
        # With nothing stored, reading the file is left to the worker that decodes it.
        return self._history(self.inventory.name(path))[1] if self._entries else []

    def complete(self, job: Job) -> Job:
        """The job, with the transmit file that served its capture, or else the folder, last."""
        if job.reference or not self._last_tx:
            return job
        own = _best(self._of(job.path))
        digest = own and own["row"]["ok"] and own["made_with"]["transmit_sha256"]
        return replace(job, fallback=self._reference(digest or self._last_tx))

    def reuse(self, job: Job) -> Row | None:
        """The row that today's code made by this very job, which now counts as the latest."""
        if not (history := self._of(job.path)):
            return None
        wanted = _made_with(job, self.inventory.identity(self.inventory.name(job.path)))
        for entry in reversed(history):
            made = entry["made_with"]
            is_same = _recipe(made) == _recipe(wanted) and _is_current(entry)
            if entry["row"]["ok"] and is_same:
                if entry is not _best(history) or made["options"] != self._latest(job):
                    self._append(entry)
                return {**entry["row"], "file": str(job.path)}
        return None

    def first_job(self, template: Job) -> Job:
        """That of a capture without figures: it takes the folder's latest options."""
        return self.complete(replace(template, options=_parse(self._latest(template))))

    def _latest(self, job: Job) -> dict[str, Any]:
        return self._last_options.get(bool(job.receiver), {})

    def last_job(self, path: Path) -> Job:
        """The one that gave the capture its figures, but never with a lab's own receiver."""
        best = _best(self._of(path))
        if best is None or not best["row"]["ok"]:
            return self.first_job(Job(path))
        digest, options = best["made_with"]["transmit_sha256"], best["made_with"]["options"]
        return Job(path, self._reference(digest) if digest else None, _parse(options))

    def next_job(self, template: Job) -> Job | None:
        """What it takes to bring the result of `template.path` up to date, if anything.

        A capture keeps the options and the transmit file of its result. A lab's own receiver runs
        only if the template names it.
        """
        best = _best(self._of(template.path))
        if best is None or not best["row"]["ok"]:
            return self.first_job(template)
        made = best["made_with"]
        if not template.receiver and (_is_current(best) or made.get("receiver")):
            return None
        digest = made["transmit_sha256"]
        reference = (self._reference(digest) or template.reference) if digest else None
        job = replace(template, reference=reference, options=_parse(made["options"]))
        return None if self.reuse(job) else job

    def add(
        self, job: Job, row: Row, identity: Identity | None = None, code: str | None = None
    ) -> None:
        """Record a job's result, with the `identity` and the `code` that its worker found."""
        code = code_digest(row.get("system")) if code is None else code
        name = self.inventory.name(job.path)
        if found := identity:
            self.inventory.identity(name, lambda path: found)
        identity, history = self._history(name)
        identity = found or identity
        made = {"labdsp_version": row["labdsp_version"], "code": code, **_made_with(job, identity)}
        if row["ok"] and made["transmit_sha256"] and (sent := job.reference or job.fallback):
            self._remember(sent)
        entry = {"made_with": made, "row": {**row, "file": name}}
        if history[-1:] != [entry]:
            self._append(entry)

    def _append(self, entry: Entry) -> None:
        self._journal.append(entry)
        self._take(entry)

    def copy_of(self, path: Path) -> Path | None:
        """Another file with the same samples, if one was asked about before."""
        name = self.inventory.name(path)
        first = self._first_seen.setdefault(self.inventory.identity(name).samples, name)
        return None if first == name else self.folder / first

    def content(self, name: str) -> str:
        """The content that a name held last, though the file may be gone."""
        if known := self.inventory.known.get(name):
            return known.content
        return self._last_content.get(name, f"unread {name}")

    def rows(self) -> list[Row]:
        """One row for each distinct capture, by name, with `file` relative to the folder.

        A capture that was removed is left out, unless it was archived, or unless all were
        removed: the results then stand alone.
        """
        return list(self.rows_by_samples().values())

    def rows_by_samples(self) -> dict[str, Row]:
        """`rows`, by the digest that a capture shares with its copies in other folders."""
        return self._survey()[0]

    def _survey(self) -> tuple[dict[str, Row], list[str], int]:
        """The rows, the names of copies, and how many results have lost their capture."""
        if not self._entries:
            return {}, [], 0
        present = {name: self._history(name)[0].content for name in self.inventory.present()}
        here, archived = set(present.values()), self.inventory.archived
        away = [(name, content) for content, name in archived.items() if content not in here]
        accounted = here | archived.keys() | self.inventory.retaken
        gone = {_name(each): key for key, each in self._entries.items() if key not in accounted}
        counted = [*present.items(), *away] or list(gone.items())
        alike: dict[str, list[Row]] = {}
        for name, content in counted:
            if entry := _best(self._entries.get(content, [])):
                row = {**entry["row"], "file": name}
                if row["ok"] and not _is_current(entry):
                    row["warnings"] = [*row["warnings"], STALE]
                samples = entry["made_with"]["capture"].get("samples", content)
                # A file that fails is no copy of another that holds its samples and decodes.
                alike.setdefault(samples if row["ok"] else content, []).append(row)
        rows, copies = {}, []
        for samples, each in alike.items():
            each.sort(key=lambda row: (not row["ok"], len(row["file"].rpartition("/")[2])))
            rows[samples] = each[0]
            copies += [f"{row['file']} is a copy of {each[0]['file']}" for row in each[1:]]
        lost = [
            key for name, key in gone.items() if name not in present and _is_ok(self._entries[key])
        ]
        rows = dict(sorted(rows.items(), key=lambda item: item[1]["file"]))
        return rows, copies, len(lost) * bool(present or away)

    def write_table(self) -> None:
        """Write `rows` for spreadsheets, and say what is left out of them."""
        self._journal.flush()
        self.inventory.journal.flush()
        rows, copies, lost = self._survey()
        if rows:
            every = (entry["row"] for each in self._entries.values() for entry in each)
            save_table(self.folder, list(rows.values()), self.inventory.journal, every)
        if copies:
            more = f" (and {len(copies) - 1} more files are copies)" * (len(copies) > 1)
            _log.warning("warning: in %s, %s, so it counts once%s", self.folder, copies[0], more)
        if lost:
            _log.warning(
                "warning: %d results in %s are left out, as their captures are no longer there. "
                "If you moved them to keep them, `labdsp archive --moved` makes them count again",
                lost,
                self.folder / JOURNAL,
            )

    def _reference(self, digest: str) -> Reference | None:
        if digest not in self._references:
            self._references[digest] = None
            with contextlib.suppress(FileError):
                if (
                    digest.isalnum()
                    and (held := read_reference(self._sent(digest))).digest == digest
                ):
                    self._references[digest] = held
        return self._references[digest]

    def _remember(self, reference: Reference) -> None:
        if self._reference(reference.digest) is None and self._journal.is_writable:
            with contextlib.suppress(FileError):  # the journal warns of a folder that is read-only
                write_reference(self._sent(reference.digest), reference)
        self._references[reference.digest] = reference

    def _sent(self, digest: str) -> Path:
        return self.folder / SENT / f"{digest[:16]}.reference"


def _made_with(job: Job, identity: Identity) -> dict[str, Any]:
    sent = job.reference or (job.fallback if identity.is_bare else None)
    size = identity.stamp[0] if identity.stamp else None
    return {
        "capture": {"content": identity.content, "samples": identity.samples, "bytes": size},
        "options": _changed(job.options.model_dump(mode="json")),
        "transmit_sha256": sent.digest if sent else None,
        "receiver": job.receiver and f"{job.receiver} {job.receiver.digest}",
    }


def _recipe(made_with: dict[str, Any]) -> list[Any]:
    return [made_with.get(key) for key in ("options", "transmit_sha256", "receiver")]


def _format_1_key(name: str, size: int | None, time: str | None) -> str:
    """Stands for the content in the results of labdsp 0.1.0, which had no digest of it."""
    return f"{name} {size} {time}"


def _best(history: list[Entry]) -> Entry | None:
    successes = (entry for entry in reversed(history) if entry["row"]["ok"])
    return next(successes, history[-1] if history else None)


def _name(history: list[Entry]) -> str:
    return str(history[-1]["row"]["file"])


def _is_ok(history: Iterable[Entry]) -> bool:
    return any(entry["row"]["ok"] for entry in history)


def _is_current(entry: Entry) -> bool:
    return bool(entry["made_with"].get("code") == code_digest(entry["row"].get("system")))


def _changed(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value != _DEFAULTS.get(key)}


def _parse(options: dict[str, Any]) -> ReceiverOptions:
    return ReceiverOptions.parse(options, JOURNAL)
