"""A campaign's folder: one run at a time, and one procedure for ever."""

import contextlib
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from labdsp.bench.points import Point
from labdsp.campaign.procedure import Plan
from labdsp.errors import FileError
from labdsp.io.atomic import PARTIAL_SUFFIX
from labdsp.results.manifest import MANIFEST, read_manifest, write_manifest
from labdsp.results.store import JOURNAL, TABLE

_LOCK = ".lock"
_WRITTEN_OVER = (JOURNAL, TABLE, "report.html", "report")
_RESERVE_BYTES = 20_000_000
"""Left free for the results and the report."""


class CampaignFolder:
    """A folder that is empty of captures, or holds those of this very plan.

    Raises:
        FileError: It holds anything else that a run would mix with or replace.
    """

    def __init__(self, path: Path, plan: Plan) -> None:
        self.path, self.captures, self._plan = path, path / "captures", plan
        self._fingerprint = plan.fingerprint()
        self._present = {file.name for file in self.captures.glob("*.h5")}
        self._manifest = read_manifest(path)
        used = [name for name in _WRITTEN_OVER if (path / name).exists()]
        if self._manifest is None:
            if self._present or used:
                what = "captures" if self._present else used[0]
                raise FileError(f"{path} holds {what} but no {MANIFEST}: choose another folder")
        elif not (self._present or used):
            self._manifest = None  # nothing was measured, so anything may still change
        elif (was := self._manifest["procedure"]) != self._fingerprint:
            keys = was.keys() | self._fingerprint.keys()
            changed = sorted(key for key in keys if was.get(key) != self._fingerprint.get(key))
            what = ", ".join(changed).replace("waveform_sha256", "the waveform")
            raise FileError(
                f"{path} holds another campaign: it differs in {what} (see {MANIFEST}). "
                "Undo the change to resume it, or choose another folder"
            )

    def missing(self) -> dict[Point, list[int]]:
        """The repeats that are still to be taken, at each point that has any."""
        plan, repeats = self._plan, range(1, self._plan.procedure.count + 1)
        left = {
            point: [n for n in repeats if plan.file_name(point, n) not in self._present]
            for point in plan.points
        }
        return {point: numbers for point, numbers in left.items() if numbers}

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
        if self._manifest is None:
            self._manifest = write_manifest(
                self.path, self._plan.name, simulated, self._fingerprint
            )
        for partial in self.captures.glob(f".*{PARTIAL_SUFFIX}"):
            with contextlib.suppress(OSError):
                partial.unlink()

    def free_bytes(self) -> int:
        """The room for captures on the folder's disk."""
        places = (self.captures.absolute(), *self.captures.absolute().parents)
        return shutil.disk_usage(next(p for p in places if p.exists())).free - _RESERVE_BYTES


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system holds the lock, so it ends with the process, however."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / _LOCK).open("ab")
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
