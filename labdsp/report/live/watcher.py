"""A folder's results as they grow, read so seldom that a running campaign does not feel it."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from labdsp.errors import LabdspError
from labdsp.io.capture_file import open_capture
from labdsp.report.derived import with_derived
from labdsp.report.exclusions import EXCLUDE, select
from labdsp.report.figure_settings import FIGURE_SETTINGS, read_figure_settings
from labdsp.report.live.capture import inside
from labdsp.report.merits import gmi_unit
from labdsp.report.quantities import Quantities, circulation_km
from labdsp.report.sample import Campaign, Row
from labdsp.report.style import Styles, scheme_styles
from labdsp.results.batch import open_store
from labdsp.results.inventory import CAPTURES, INVENTORY
from labdsp.results.job import Job
from labdsp.results.store import JOURNAL, ResultStore

_REST_BESIDE_A_RUN, _REST_OTHERWISE = 50, 2
"""After each reading, the watcher rests for this many times the CPU time that it took."""
_HEADERS_S = 1.0
"""One reading opens undecoded captures for this much CPU time, and leaves the rest to the next."""
_FROM_HEADER = ("point", "conditions", "osnr_db", "note")


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A folder at one moment.

    Attributes:
        version: Differs from that of every earlier snapshot.
        rows: Each capture's result by its name. One that is not decoded has no `ok`.
        campaign: The results that are not left out.
        excluded: The reason for each capture that is.
        unmatched: The names in the list of those that no capture has.
        quantities: How swept values are shown.
        made: What has been computed from this snapshot, for the next request that wants it.
    """

    version: str
    rows: Mapping[str, Row]
    campaign: Campaign
    excluded: Mapping[str, str]
    unmatched: Sequence[str]
    quantities: Quantities
    made: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def styles(self) -> Styles:
        """Each scheme's colour and marker."""
        names = (name for sample in self.campaign.points for name in sample.every_scheme)
        return scheme_styles(dict.fromkeys(names))

    @cached_property
    def gmi_unit(self) -> str:
        """That of these results."""
        return gmi_unit(self.campaign.whole.rows)

    def state(self, name: str) -> str:
        """Of a capture: decoded, warning, failed, left out, or not decoded."""
        row = self.rows[name]
        if "ok" not in row or name in self.excluded:
            return "left out" if name in self.excluded else "not decoded"
        return "failed" if not row["ok"] else "warning" if row["warnings"] else "decoded"


class Watcher:
    """Follows a folder. It writes nothing, and does nothing while nobody asks.

    Args:
        folder: A campaign, or a folder of captures. It need not exist yet.
        prepare: Is given each new snapshot before it is shown.

    Attributes:
        snapshot: The latest.
        problem: Why the folder could not be read again, if so.
    """

    def __init__(self, folder: Path, prepare: Callable[[Snapshot], object]) -> None:
        self._store: ResultStore | None = None
        self.folder, self._prepare = folder, prepare
        self._headers: dict[str, tuple[int, Row]] = {}
        self._lock = threading.Lock()
        self.problem: str | None = None
        self._read()

    def poll(self, *, is_live: bool) -> None:
        """If the folder has changed, start to read it in the background; less often in a run."""
        rest_s = self._cost_s * (_REST_BESIDE_A_RUN if is_live else _REST_OTHERWISE)
        is_due = time.monotonic() > self._read_at + rest_s and (
            self._has_more or self._stamps() != self._seen
        )
        if is_due and self._lock.acquire(blocking=False):
            threading.Thread(target=self._read_again, daemon=True).start()

    def catch_up(self) -> None:
        """Read the folder now, whatever that costs."""
        self._lock.acquire()
        self._read_again()

    def job(self, name: str) -> Job:
        """What decodes this capture as it was decoded for its figures."""
        with self._lock:
            return self._store.last_job(self.folder / name) if self._store else Job(Path(name))

    def _stamps(self) -> dict[str, tuple[int, int, int]]:
        stamps = {}
        for name in (JOURNAL, INVENTORY, EXCLUDE, FIGURE_SETTINGS, CAPTURES, "."):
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
                    self._store = None
            self._read()
            self.problem = None
        except (LabdspError, OSError) as error:
            logging.getLogger("labdsp").debug("reading the folder failed", exc_info=True)
            self.problem = str(error)
        finally:
            self._lock.release()

    def _read(self) -> None:
        self._seen, self._has_more, start = self._stamps(), False, time.thread_time()
        if self._store is None and self.folder.exists():
            self._store = open_store(self.folder, read_only=True, brief=True)
            self.folder = self._store.folder
        rows = self._rows(self._store) if self._store else {}
        kept, excluded, unmatched = select(self.folder, list(rows.values()))
        campaign, km = Campaign.of_rows([row for row in kept if "ok" in row]), None
        with contextlib.suppress(LabdspError):  # the report says what is wrong with that file
            km = read_figure_settings(self.folder).circulation_km
        quantities = Quantities(km or circulation_km(self.folder, campaign.whole.rows))
        snapshot = Snapshot(str(time.time_ns()), rows, campaign, excluded, unmatched, quantities)
        self._prepare(snapshot)
        self.snapshot = snapshot
        self._read_at, self._cost_s = time.monotonic(), time.thread_time() - start

    def _rows(self, store: ResultStore) -> dict[str, Row]:
        store.catch_up()
        by_samples = store.rows_by_samples()
        rows = {row["file"]: row for row in with_derived(list(by_samples.values()))}
        waiting = []
        for name in store.inventory.present():
            known = store.inventory.known.get(name)
            if name not in rows and not (known and known.samples in by_samples):  # else a copy
                waiting.append(name)
        deadline, earlier, self._headers = time.thread_time() + _HEADERS_S, self._headers, {}
        for name in reversed(waiting):  # the newest first
            with contextlib.suppress(LabdspError, OSError):
                changed = (self.folder / name).stat().st_mtime_ns
                if name in earlier and earlier[name][0] == changed:
                    self._headers[name] = earlier[name]
                elif time.thread_time() < deadline:
                    self._headers[name] = changed, self._header(name)
                else:
                    self._has_more = True
        return rows | {name: self._headers.get(name, (0, {"file": name}))[1] for name in waiting}

    def _header(self, name: str) -> Row:
        """What a capture says of itself."""
        row = {"file": name}
        with contextlib.suppress(LabdspError), open_capture(inside(self.folder, name)) as capture:
            told = capture.metadata if isinstance(capture.metadata, Mapping) else {}
            facts = {key: told[key] for key in _FROM_HEADER if key in told}
            return row | facts | {"time": capture.time, "simulated": capture.simulated}
        return row
