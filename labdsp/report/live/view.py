"""What the live page can ask about a folder, and the answers."""

import contextlib
import functools
import threading
import time
from collections import Counter
from pathlib import Path
from typing import Any

from labdsp._json import strict_json
from labdsp.errors import FileError, LabdspError
from labdsp.report import measured
from labdsp.report.exclusions import EXCLUDE
from labdsp.report.live import capture
from labdsp.report.live.chart import Chart
from labdsp.report.live.choice import FIGURES, Criteria, Filter, Pick
from labdsp.report.live.listing import Listing
from labdsp.report.live.overview import Overview
from labdsp.report.live.watcher import Snapshot, Watcher
from labdsp.report.sample import Row, is_number, show
from labdsp.report.summary import warning_kinds
from labdsp.results.status import LIVE_STATES, read_status

_MOST_LISTED = 10
_PAGE_OPEN_S = 1.5
_PAGE_CLOSED_S = 15.0
"""A page asks every second, or as soon as it has drawn. One that is silent this long is closed."""
_REMEMBERED_CAPTURES = 4


class View:
    """The answers for one folder. All but `chart`'s are JSON values.

    Args:
        folder: A campaign, or a folder of captures. It need not exist yet.
        criteria: What makes a capture an outage.
    """

    def __init__(self, folder: Path, criteria: Criteria) -> None:
        self._read_after, self._criteria = read_status(folder), criteria
        self._watcher = Watcher(folder, functools.partial(_prepare, criteria))
        self._looks, self._open_until = 0, time.monotonic()
        self._decoding, self._is_warm = threading.Lock(), False
        self._remembered = functools.lru_cache(_REMEMBERED_CAPTURES)(self._decode)

    @property
    def folder(self) -> Path:
        """The campaign's, also where its folder of captures was given."""
        return self._watcher.folder

    def status(self, *, is_resting: bool = False) -> dict[str, Any]:
        """How the run is going, and the `version` of the results. It is cheap to ask often.

        For a page that `is_resting`, and so would not draw them, no new results are read. But the
        answer that tells of a run's end has all that the run left.
        """
        self._looks, self._open_until = self._looks + 1, time.monotonic() + _PAGE_CLOSED_S
        run = read_status(self.folder)
        is_live = run is not None and run["state"] in LIVE_STATES
        if not is_live and run != self._read_after:
            self._watcher.catch_up()
            self._read_after = run
        snapshot = self._watcher.snapshot
        if not is_resting:
            self._watcher.poll(is_live=is_live)
        if not self._is_warm and snapshot.campaign.whole.rows:
            self._is_warm, first = True, snapshot.campaign.whole.rows[0]["file"]
            later = threading.Timer(_PAGE_OPEN_S, self._warm_up, [first])
            later.daemon = True
            later.start()
        return {
            "title": self.folder.resolve().name,
            "version": snapshot.version,
            "captures": len(snapshot.rows),
            "planned": run["planned"] if run else measured.planned(self.folder),
            "run": run,
            "exists": self.folder.exists(),
            "problem": self._watcher.problem,
        }

    def wait_for_page(self) -> None:
        """Return when an open page has drawn a status from after this call, or none is open."""
        drawn = self._looks + 2  # a page asks again only when it has drawn the answer before
        while self._looks < drawn and time.monotonic() < self._open_until:
            time.sleep(0.05)

    def overview(self, pick: Pick) -> dict[str, Any]:
        """The counts, the failures and warnings, what can be picked, the tables and charts."""
        snapshot = self._watcher.snapshot
        drawn = (
            snapshot.made["drawn"] if pick.is_default else _drawn(snapshot, pick, self._criteria)
        )
        return {"version": snapshot.version, **drawn, **snapshot.made["facts"]}

    def captures(self, pick: Pick, wanted: Filter) -> dict[str, Any]:
        """A page of the list."""
        return dict(self._watcher.snapshot.made["listing"].page(pick, wanted))

    def facts(self, name: str) -> dict[str, Any]:
        """What is stored about a capture."""
        reason = self._watcher.snapshot.excluded.get(name)
        return capture.facts(self.folder, self._row(name), self._q_db(name)) | {"excluded": reason}

    def plots(self, name: str) -> dict[str, Any]:
        """A capture's plots, for which it is decoded again."""
        row, plots = self._row(name), self._plots(name)
        remarks = list(plots.remarks)
        if row.get("receiver"):
            remarks.append("The figures are your own receiver's, and the plots are labdsp's.")
        elif plots.figures and not row.get("ok"):
            remarks.append("These figures were made just now, and are not stored.")
        return {
            "charts": strict_json([chart.for_browser() for chart in plots.charts]),
            "remarks": remarks,
            "schemes": capture.scheme_table(
                row if row.get("ok") else {**row, **plots.figures}, self._q_db(name)
            ),
        }

    def chart(self, name: str, pick: Pick, file: str | None) -> Chart:
        """One of the overview or, given a `file`, one of that capture."""
        overview = None if file else Overview(self._watcher.snapshot, pick, self._criteria)
        charts = overview.charts() if overview else self._plots(file or "").charts
        if found := next((chart for chart in charts if chart.panel.name == name), None):
            return found
        raise FileError(f"there is no figure {name}")

    def _q_db(self, name: str) -> dict[str, float]:
        return dict(self._watcher.snapshot.made["listing"].counted_q_db(name))

    def _row(self, name: str) -> Row:
        if row := self._watcher.snapshot.rows.get(name):
            return row
        raise FileError(f"the folder has no capture {name}")

    def _plots(self, name: str) -> capture.Plots:
        row = self._row(name)
        changed = capture.inside(self.folder, name).stat().st_mtime_ns
        with self._decoding:
            return self._remembered(name, (changed, row.get("options"), str(row.get("schemes"))))

    def _decode(self, name: str, stamp: object) -> capture.Plots:
        return capture.plots(self._watcher.job(name))

    def _warm_up(self, name: str) -> None:
        """Loading the receiver takes a second, which the first click is spared."""
        with contextlib.suppress(LabdspError):
            self._plots(name)


def _prepare(criteria: Criteria, snapshot: Snapshot) -> None:
    """What every page asks for is made once, and counts in the watcher's budget."""
    campaign = snapshot.campaign
    values: dict[str, dict[str, None]] = {}
    for name, value in (item for sample in campaign.points for item in sample.point.items()):
        values.setdefault(name, {})[show(value)] = None
    warnings = warning_kinds([*campaign.whole.rows, *campaign.failed])
    firsts = (each.figures[0] for one in campaign.points for each in one.every_scheme.values())
    given = {"q_db", *(key for figures in firsts for key in FIGURES if is_number(figures.get(key)))}
    snapshot.made["facts"] = {
        "simulated": any(row.get("simulated") for row in snapshot.rows.values()),
        "states": Counter(map(snapshot.state, snapshot.rows)),
        "schemes": list(snapshot.styles),
        "figures": {key: merit.name for key, merit in FIGURES.items() if key in given},
        "values": {name: list(each) for name, each in values.items()},
        "failures": [[row["file"], row["error"]] for row in campaign.failed[-_MOST_LISTED:]],
        "warnings": warnings[:_MOST_LISTED],
        "reasons": Counter(snapshot.excluded.values()).most_common(_MOST_LISTED),
        "remarks": [f"{EXCLUDE} names {name}, which is no capture." for name in snapshot.unmatched],
    }
    snapshot.made["listing"] = Listing(snapshot)
    snapshot.made["drawn"] = _drawn(snapshot, Pick(), criteria)


def _drawn(snapshot: Snapshot, pick: Pick, criteria: Criteria) -> Any:
    overview = Overview(snapshot, pick, criteria)
    charts = [chart.for_browser() for chart in overview.charts()]
    return strict_json({"charts": charts, "tables": overview.tables()})
