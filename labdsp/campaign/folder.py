"""A campaign's folder: one run at a time, and one procedure for ever."""

import contextlib
import logging
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

from labdsp.bench.points import Point
from labdsp.campaign import resume
from labdsp.campaign.procedure import Plan
from labdsp.errors import FileError
from labdsp.io.atomic import discard, left_partials
from labdsp.io.held_files import patiently
from labdsp.results.inventory import CAPTURES, INVENTORY, identify
from labdsp.results.manifest import MANIFEST, read_manifest, write_manifest
from labdsp.results.store import JOURNAL, ResultStore
from labdsp.results.table import TABLE

RECOVERED = "recovered"
"""The folder, within a campaign, of the captures that never got their names."""
_LOCK = ".lock"
_WRITTEN_OVER = (JOURNAL, INVENTORY, TABLE, "report.html", "report")
_GIVEN_NAME = re.compile(rf"{CAPTURES}/(?:capture|point-(\d+))-(\d+)\.h5")
_RESERVE_BYTES = 20_000_000
"""Left free for the results and the report."""


class CampaignFolder:
    """A folder that is empty of captures, or holds those of this very plan.

    Args:
        path: The folder.
        plan: What is to be measured.
        store: The folder's results. Without it, nothing is written to them.

    Attributes:
        gone: How many of the captures still to be taken replace one that was removed.

    Raises:
        FileError: It holds anything else that a run would mix with or replace.
    """

    def __init__(self, path: Path, plan: Plan, store: ResultStore | None = None) -> None:
        self.path, self.captures, self._plan = path, path / CAPTURES, plan
        self._store = store or ResultStore(path, read_only=True)
        self._present = {f"{CAPTURES}/{file.name}" for file in self.captures.glob("*.h5")}
        self._manifest = read_manifest(path)
        used = [name for name in _WRITTEN_OVER if (path / name).exists()]
        if self._manifest is None:
            if self._present or used:
                what = "captures" if self._present else used[0]
                raise FileError(f"{path} holds {what} but no {MANIFEST}: choose another folder")
        elif not (self._present or used):
            self._manifest = None  # nothing was measured, so anything may still change
        elif changed := resume.differences(self._manifest, plan, self.captures):
            raise FileError(
                f"{path} holds another campaign: it differs in {', '.join(changed)} (see "
                f"{MANIFEST}). Undo the change to resume it, or choose another folder"
            )
        self.gone, self._has_begun = 0, False
        self._missing = dict(self._find_missing())

    def missing(self) -> dict[Point, list[int]]:
        """The repeats that are still to be taken, at each point that has any.

        A point keeps the number that it first had here, and no repeat's number is given twice.
        """
        return self._missing

    def _find_missing(self) -> Iterator[tuple[Point, list[int]]]:
        given = given_names(self._store, self._present)
        counted = self._still_measured([n for each in given.values() for n in each.values()])
        numbered = enumerate(resume.numbered_points(self._manifest, self._plan), 1)
        numbers = {frozenset(values.items()): number for number, values in numbered}
        for point in self._plan.points:
            number = numbers[frozenset(point.values.items())]
            names = given.get(number, {})
            first = max(names, default=0) + 1
            states = [counted[name] for name in names.values()]
            if (needed := self._plan.procedure.count - states.count(True)) > 0:
                self.gone += min(needed, states.count(False))
                yield replace(point, number=number), list(range(first, first + needed))

    def _still_measured(self, names: list[str]) -> dict[str, bool | None]:
        """Whether each is here, under any name, or archived; None if it was set aside."""
        states: dict[str, bool | None] = dict.fromkeys(names, True)
        if absent := [name for name in names if name not in self._present]:
            inventory = self._store.inventory
            others = (name for name in inventory.present() if name not in states)
            kept = {inventory.identity(name).content for name in others} | set(inventory.archived)
            for name in absent:
                content = self._store.content(name)
                states[name] = content in kept or (None if content in inventory.retaken else False)
        return states

    def taken(self, path: Path) -> None:
        """Record that a capture has this name, so that no later one gets it."""
        self._store.inventory.note(self._store.inventory.name(path))

    def check_kind(self, *, simulated: bool) -> None:
        """Refuse to mix simulated and measured captures."""
        if self._manifest is not None and self._manifest["simulated"] != simulated:
            kinds = ("measured", "simulated")
            raise FileError(
                f"{self.path} holds {kinds[not simulated]} captures, and this bench would add "
                f"{kinds[simulated]} ones: choose another folder"
            )

    def begin(self, *, simulated: bool) -> None:
        """Record what the campaign is, and clear away what a crash left half-written."""
        self.check_kind(simulated=simulated)
        plan = resume.record(self._manifest, self._plan)
        self._manifest = write_manifest(self.path, self._plan.name, simulated, plan)
        for name in sorted(self._present - self._store.inventory.known.keys()):
            self.taken(self.path / name)
        for partial, meant in left_partials(self.captures):
            with contextlib.suppress(OSError):
                self._clear(partial, meant)
        self._has_begun = True

    def _clear(self, partial: Path, meant: Path) -> None:
        """One that can be read is kept. It does not count, for a power cut may have left holes."""
        found = identify(partial)
        if not found.stamp:
            partial.open("rb").close()  # raises if it is only held by another program
        if not found.stamp or (meant.exists() and identify(meant).content == found.content):
            discard(partial)
            return
        kept = set_aside(partial, self.path / RECOVERED / meant.name)
        logging.getLogger("labdsp").warning(
            "warning: an earlier run stopped while it saved %s. That record does not count, and "
            "is kept as %s",
            meant.name,
            kept,
        )

    def free_bytes(self) -> int:
        """The room for captures on the folder's disk."""
        places = (self.captures.absolute(), *self.captures.absolute().parents)
        with contextlib.suppress(OSError, StopIteration):
            # Where a share was mounted, an empty folder on the local disk is left.
            if not self._has_begun or (self.path / MANIFEST).exists():
                return shutil.disk_usage(next(filter(Path.exists, places))).free - _RESERVE_BYTES
        raise FileError(
            f"{self.path} cannot be reached: its disk or network share is gone. Connect it again, "
            "and the same command resumes"
        )


def set_aside(path: Path, place: Path) -> Path:
    """Move a file to `place`, or to a name like it if that is taken, and give its new path."""
    while place.exists():
        place = place.with_stem(f"{place.stem}+")
    place.parent.mkdir(exist_ok=True)
    return patiently(lambda: path.rename(place))


def given_names(store: ResultStore, present: Iterable[str]) -> dict[int, dict[int, str]]:
    """Every name that a run has given in this folder, by the point's number and the repeat's."""
    given: dict[int, dict[int, str]] = {}
    for name in (*store.inventory.known, *present):
        if found := _GIVEN_NAME.fullmatch(name):
            given.setdefault(int(found[1] or 1), {})[int(found[2])] = name
    return given


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system holds the lock, so it ends with the process, however."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = patiently(lambda: (folder / _LOCK).open("ab"))
    except OSError as error:
        raise FileError(f"cannot write in {folder}: {error.strerror}") from error
    with file:
        try:
            _lock(file)
        except (BlockingIOError, PermissionError):
            raise FileError(f"another labdsp run is using {folder}: let it finish") from None
        except OSError as error:
            raise FileError(f"cannot lock {folder} ({error.strerror}): use a local disk") from error
        yield


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
