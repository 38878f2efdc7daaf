"""A folder's results as they grow, read so seldom that a running campaign does not feel it."""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from labdsp.errors import LabdspError
from labdsp.report.exclusions import EXCLUDE, select
from labdsp.report.sample import Campaign, Row
from labdsp.report.style import Styles, scheme_styles
from labdsp.results.batch import open_store
from labdsp.results.inventory import CAPTURES, INVENTORY
from labdsp.results.job import Job
from labdsp.results.store import JOURNAL

_REST_BESIDE_A_RUN, _REST_OTHERWISE = 50, 2
"""After each reading, the watcher rests for this many times the CPU time that it took."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A folder at one moment.

    Attributes:
        version: Differs from that of every earlier snapshot.
        rows: Each capture's result by its name. One that is not decoded has only its `file`.
        campaign: The results that are not left out.
        excluded: The reason for each capture that is.
        unmatched: The names in the list of those that no result has.
        made: What has been computed from this snapshot, for the next request that wants it.
    """

    version: str
    rows: Mapping[str, Row]
    campaign: Campaign
    excluded: Mapping[str, str]
    unmatched: Sequence[str]
    made: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def styles(self) -> Styles:
        """Each scheme's colour and marker."""
        names = (name for sample in self.campaign.points for name in sample.schemes)
        return scheme_styles(dict.fromkeys(names))

    def state(self, name: str) -> str:
        """Of a capture: decoded, warning, failed, left out, or not decoded."""
        row = self.rows[name]
        if "ok" not in row or name in self.excluded:
            return "left out" if "ok" in row else "not decoded"
        return "failed" if not row["ok"] else "warning" if row["warnings"] else "decoded"


class Watcher:
    """Follows a folder. It writes nothing, and does nothing while nobody asks.

    Args:
        folder: A campaign, or a folder of captures.
        prepare: Is given each new snapshot before it is shown.

    Attributes:
        snapshot: The latest.
        problem: Why the folder could not be read again, if so.
    """

    def __init__(self, folder: Path, prepare: Callable[[Snapshot], object]) -> None:
        self._store = open_store(folder, read_only=True, brief=True)
        self.folder, self._prepare = self._store.folder, prepare
        self._lock = threading.Lock()
        self.problem: str | None = None
        self._read()

    def poll(self, *, is_live: bool) -> None:
        """If the folder has changed, start to read it in the background; less often in a run."""
        rest_s = self._cost_s * (_REST_BESIDE_A_RUN if is_live else _REST_OTHERWISE)
        is_due = time.monotonic() > self._read_at + rest_s and self._stamps() != self._seen
        if is_due and self._lock.acquire(blocking=False):
            threading.Thread(target=self._read_again, daemon=True).start()

    def catch_up(self) -> None:
        """Read the folder now, whatever that costs."""
        self._lock.acquire()
        self._read_again()

    def job(self, name: str) -> Job:
        """What decodes this capture as it was decoded for its figures."""
        with self._lock:
            return self._store.last_job(self.folder / name)

    def _stamps(self) -> dict[str, tuple[int, int, int]]:
        stamps = {}
        for name in (JOURNAL, INVENTORY, EXCLUDE, CAPTURES, "."):
            try:
                status = (self.folder / name).stat()
            except OSError:
                continue
            stamps[name] = status.st_ino, status.st_size, status.st_mtime_ns
        return stamps

    def _read_again(self) -> None:
        """The caller has taken the lock, and this releases it."""
        try:
            now = self._stamps()
            for name in self._seen.keys() & {JOURNAL, INVENTORY}:
                (was, size, _), (inode, grown, _) = self._seen[name], now.get(name, (0, -1, 0))
                if inode != was or grown < size:  # it was replaced, not appended to
                    self._store = open_store(self.folder, read_only=True, brief=True)
            self._read()
            self.problem = None
        except (LabdspError, OSError) as error:
            logging.getLogger("labdsp").debug("reading the folder failed", exc_info=True)
            self.problem = str(error)
        finally:
            self._lock.release()

    def _read(self) -> None:
        self._seen, store, start = self._stamps(), self._store, time.thread_time()
        store.catch_up()
        by_samples = store.rows_by_samples()
        rows: dict[str, Row] = {row["file"]: row for row in by_samples.values()}
        kept, excluded, unmatched = select(self.folder, list(rows.values()))
        for name in store.inventory.present():
            known = store.inventory.known.get(name)
            if not (known and known.samples in by_samples):  # else decoded, or a copy
                rows.setdefault(name, {"file": name})
        snapshot = Snapshot(str(time.time_ns()), rows, Campaign.of_rows(kept), excluded, unmatched)
        self._prepare(snapshot)
        self.snapshot = snapshot
        self._read_at, self._cost_s = time.monotonic(), time.thread_time() - start
