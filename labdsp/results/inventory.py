"""Which captures a folder holds and has held, known by their content."""

import hashlib
import json
import logging
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import from_json

from labdsp.errors import FileError, LabdspError
from labdsp.io.capture_file import SUFFIXES, open_capture
from labdsp.io.held_files import patiently
from labdsp.io.transmit_file import is_transmit_file
from labdsp.records import Capture
from labdsp.results.job import is_bare
from labdsp.results.stamp import stamp

INVENTORY = "captures.jsonl"
CAPTURES = "captures"
_BLOCK_SAMPLES = 1 << 20


class Identity(NamedTuple):
    """What a capture file holds, whatever its name and date.

    Attributes:
        content: A digest of all that its results depend on.
        samples: A digest of the samples and their place in a sweep. Copies share it.
        time: When the record was taken.
        is_bare: Whether it takes a transmit file to decode it.
        stamp: The file's size and dates. While they stand, the file need not be read again.
    """

    content: str
    samples: str
    time: str | None = None
    is_bare: bool = False
    stamp: tuple[int, ...] = ()


def identify(path: Path, capture: Capture | None = None) -> Identity:
    """Read the whole file, which may be open as `capture` already.

    A file that is no capture is known by its name, and has no stamp.
    """
    if capture is None:
        try:
            with open_capture(path) as opened:
                return identify(path, opened)
        except LabdspError:
            return Identity(f"unreadable {path.name}", f"unreadable {path.name}")
    marks, metadata = stamp(path), capture.metadata
    place = [metadata.get(key) for key in ("point", "conditions") if isinstance(metadata, dict)]
    digest = hashlib.sha256(json.dumps([capture.samples.shape, place]).encode())
    for start in range(0, capture.length, _BLOCK_SAMPLES):
        digest.update(np.ascontiguousarray(capture.samples[:, start : start + _BLOCK_SAMPLES]).data)
    samples = digest.hexdigest()[:32]
    facts = {k: v for k, v in vars(capture).items() if k not in ("samples", "spectrum")}
    facts["reference"] = capture.reference and capture.reference.digest
    digest.update(json.dumps(facts, sort_keys=True).encode())
    return Identity(digest.hexdigest()[:32], samples, capture.time, is_bare(capture), marks)


def _parse(line: bytes) -> Any:
    try:
        return from_json(line)  # takes less than half the time of `json`
    except ValueError:
        return json.loads(line)  # also takes a file name that is not valid Unicode


class Journal:
    """A file of JSON lines that is only ever appended to, so a crash costs at most the last one.

    What it holds can be made again, so a failure to write earns a warning, not an error. The lines
    that were refused are kept, and go in before the next one.
    """

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.path, self.is_writable = path, not read_only
        self.bytes_read = 0
        self._unwritten: deque[bytes] = deque()
        self._is_failing = False

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return Journal(self.path).unread()

    def unread(self, skipped: re.Pattern[bytes] | None = None) -> Iterator[dict[str, Any]]:
        """The entries that earlier calls did not give. A line still being written comes later.

        What `skipped` matches is taken out of each line first.
        """
        try:
            with patiently(lambda: self.path.open("rb")) as file:
                file.seek(self.bytes_read)
                content = file.read()
        except OSError:
            return
        self.bytes_read += content.rfind(b"\n") + 1
        for line in content.splitlines():
            try:
                entry = _parse(skipped.sub(b"", line) if skipped else line)
            except ValueError:
                continue
            if isinstance(entry, dict):
                yield entry

    def append(self, entry: Mapping[str, Any]) -> bool:
        """Add a line, and say whether that worked."""
        if self.is_writable:
            self._unwritten.append(json.dumps(entry).encode() + b"\n")
        return self.is_writable and self.flush()

    def flush(self) -> bool:
        """Write the lines that are waiting, and say whether all are on the disk now."""
        try:
            if self._unwritten:  # a folder that stays read-only is waited for only once
                patiently(self._write, 0 if self._is_failing else 1)
        except OSError as error:
            if not self._is_failing:
                logging.getLogger("labdsp").warning(
                    "warning: %s is not being stored in %s: %s",
                    self.path.name,
                    self.path.parent,
                    error.strerror,
                )
        self._is_failing = bool(self._unwritten)
        return not self._is_failing

    def _write(self) -> None:
        with self.path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            is_torn = file.read(1) not in (b"", b"\n")
            file.seek(0, os.SEEK_END)
            file.write(b"\n" * is_torn)
            while self._unwritten:
                file.write(self._unwritten[0])
                file.flush()
                self._unwritten.popleft()


class Inventory:
    """The captures of a folder. Their names are relative to it, with forward slashes.

    Attributes:
        known: What each name that was ever seen held last, if that was read.
        archived: By content, the names of captures that count as measured though they are gone.
        retaken: The contents that were set aside to be measured again.
    """

    def __init__(self, folder: Path, *, read_only: bool = False) -> None:
        self.folder, self.journal = folder, Journal(folder / INVENTORY, read_only=read_only)
        self.known: dict[str, Identity | None] = {}
        self.archived: dict[str, str] = {}
        self.retaken: set[str] = set()
        self.catch_up()

    def catch_up(self) -> None:
        """Take in what another process has noted since."""
        for entry in self.journal.unread():
            try:
                self._take(entry)
            except (KeyError, TypeError):
                continue

    def _take(self, entry: Mapping[str, Any]) -> None:
        name, state = entry["file"], entry.get("state")
        self.known.setdefault(name, None)
        if state == "archived":
            self.archived[entry["content"]] = name
        elif state == "retaken":
            self.archived.pop(entry["content"], None)
            self.retaken.add(entry["content"])
        elif "content" in entry:
            values = [entry[key] for key in Identity._fields]
            self.known[name] = Identity._make(values)._replace(stamp=tuple(entry["stamp"]))

    def note(self, name: str, **facts: Any) -> bool:
        """Record that a name is taken, and any facts of it; say whether they reached the disk."""
        entry = {"file": name, **facts}
        self._take(entry)
        return self.journal.append(entry)

    def name(self, path: Path) -> str:
        """That of a file in the folder."""
        return path.relative_to(self.folder).as_posix()

    def present(self) -> list[str]:
        """The captures in the `captures` folder, then those in the folder itself."""
        inner = self._list(f"{CAPTURES}/") if (self.folder / CAPTURES).is_dir() else []
        return inner + [
            name
            for name in self._list("")
            if self._unchanged(name) or not is_transmit_file(self.folder / name)
        ]

    def _list(self, prefix: str) -> list[str]:
        try:
            files = [(file.stem, file.suffix) for file in (self.folder / prefix).iterdir()]
        except OSError as error:
            raise FileError(f"cannot read the folder {self.folder}: {error.strerror}") from error
        # By stem, so that "a.h5" comes before "a - Copy.h5".
        return [
            prefix + stem + suffix
            for stem, suffix in sorted(files)
            if suffix.lower() in SUFFIXES and not stem.startswith(".")
        ]

    def identity(self, name: str, read: Callable[[Path], Identity] = identify) -> Identity:
        """That of the file as it is now. It is read only if it is new or has changed."""
        if identity := self._unchanged(name):
            return identity
        identity = read(self.folder / name)
        if identity.stamp:
            self.note(name, **identity._asdict())
        return identity

    def _unchanged(self, name: str) -> Identity | None:
        known = self.known.get(name)
        return known if known and known.stamp == stamp(f"{self.folder}/{name}") else None
