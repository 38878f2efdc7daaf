"""Running a campaign: a procedure on a bench, into a folder."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.bench.bench import Bench
from labdsp.bench.bench_file import SIMULATED
from labdsp.bench.endings import kept_awake
from labdsp.bench.points import Point
from labdsp.bench.session import guarded, open_bench
from labdsp.bench.station import BenchError
from labdsp.campaign.estimate import capture_bytes
from labdsp.campaign.folder import CampaignFolder, locked
from labdsp.campaign.notify import notifying
from labdsp.campaign.procedure import Plan
from labdsp.campaign.scrambler_watch import ScramblerWatch
from labdsp.errors import DecodeError, FileError, SettingsError
from labdsp.io.capture_file import write_capture
from labdsp.results.batch import outdated_jobs
from labdsp.results.job import Job, Row
from labdsp.results.queue import Queue
from labdsp.results.status import published
from labdsp.results.store import ResultStore
from labdsp.results.workers import open_executor

_log = logging.getLogger("labdsp")


@dataclass
class Progress:
    """How far a campaign is, and its running figures at the point last decoded.

    Attributes:
        total: The captures that the procedure asks for.
        taken: Those on disk.
        failed: Those of this run that gave no figures.
        point: The sweep's values that the figures belong to.
    """

    total: int
    taken: int
    failed: int = 0
    point: Mapping[str, Any] = field(default_factory=dict)
    _counts: dict[str, tuple[int, int]] = field(default_factory=dict)
    _pdl_db: list[float] = field(default_factory=list)

    def add(self, row: Row) -> None:
        """Count a decoded capture in."""
        if not row["ok"]:
            self.failed += 1
            return
        if row.get("point", {}) != self.point:
            self.point, self._counts, self._pdl_db = row.get("point", {}), {}, []
        for name, scheme in row["schemes"].items():
            errors, bits = self._counts.get(name, (0, 0))
            if scheme["bits"]:  # blind decoding counts none
                self._counts[name] = (errors + scheme["errors"], bits + scheme["bits"])
        if row["pdl_db"] is not None:
            self._pdl_db.append(row["pdl_db"])

    def counts(self) -> dict[str, int]:
        """The numbers of captures, by their attributes' names."""
        return {"total": self.total, "taken": self.taken, "failed": self.failed}

    def __str__(self) -> str:
        each = [
            f"{name} {q_db_from_ber(errors / bits):.1f}" if errors else f"{name} -"
            for name, (errors, bits) in self._counts.items()
        ]
        parts = [f"Q {' '.join(each)} dB"] if each else []
        if self._pdl_db:
            parts.append(f"PDL {sum(self._pdl_db) / len(self._pdl_db):.1f} dB")
        return ", ".join(parts + [f"{self.failed} failed"] * bool(self.failed))


@dataclass
class _Streak:
    """The failures in a row among this run's own captures.

    Attributes:
        most: So many stop the run; 0 is no limit.
        new: The files that this run took.
        errors: Why each of the streak failed.
    """

    most: int
    new: set[Path] = field(default_factory=set)
    errors: list[str] = field(default_factory=list)

    def add(self, row: Row) -> None:
        if self.most and Path(row["file"]) in self.new:
            self.errors = [] if row["ok"] else [*self.errors, row["error"]]

    def stop_if_long(self) -> None:
        if len(self.errors) >= self.most > 0:
            raise DecodeError(
                f"the run stopped, because {len(self.errors)} captures in a row gave no figures. "
                f"The last one: {self.errors[-1]}. All are kept. Mend the cause and the same "
                "command resumes, or go on regardless with --max-failures 0 or --record-only"
            )


def _nobody(prompt: str) -> None:
    raise BenchError(f"this step needs an operator: {prompt}")


def run_campaign(
    plan: Plan,
    bench: str | Path,
    folder: Path,
    *,
    note: str | None = None,
    workers: int = 1,
    record_only: bool = False,
    max_failures: int = 10,
    ask: Callable[[str], None] = _nobody,
    show: Callable[[Progress], None] = lambda progress: None,
) -> dict[str, Any]:
    """Take the captures that `folder` lacks, decode them meanwhile, and write the report.

    The emulator and the workers are spawned, so a script that calls this needs the usual
    `if __name__ == "__main__"` guard.

    Args:
        plan: From `Plan.read`.
        bench: A bench file, or "simulated".
        folder: The campaign's folder.
        note: The operator's, stored in each capture.
        workers: Processes that decode; with none, decoding takes turns with the bench.
        record_only: Take the captures, and neither decode nor report them.
        max_failures: Stop with a `DecodeError` when so many new captures in a row give no
            figures; 0 never stops.
        ask: Returns when the operator has done a step by hand.
        show: Called after each capture and each result.

    Returns:
        The report's summary, as `labdsp report --json` prints it; with `record_only`, just
        the number of captures.
    """
    is_bare = any(each.reference.system == "none" for each in plan.transmissions)
    if is_bare and not (record_only or plan.receiver):
        raise SettingsError(
            "labdsp has no receiver for a waveform that was imported with no system: add "
            "--record-only, or import it with --system ofdm"
        )
    with locked(folder), kept_awake(), contextlib.ExitStack() as stack:
        store = ResultStore(folder)
        campaign = CampaignFolder(folder, plan, store)
        if str(bench) == SIMULATED:
            campaign.check_kind(simulated=True)
            for axis in plan.procedure.sweep:
                if (axis.prompt or axis.scpi) and not axis.simulates:
                    _log.warning(
                        "warning: the sweep %s has no `simulates`, so it changes nothing here",
                        axis.name,
                    )
        missing = campaign.missing()
        progress = Progress(plan.captures, plan.captures - sum(map(len, missing.values())))
        stack.enter_context(notifying(bench, folder, progress.counts))
        status = stack.enter_context(published(folder, progress.total, progress.taken))
        ask = status.asking(ask)
        if progress.taken:
            _log.info("%d of %d captures are in %s already", progress.taken, plan.captures, folder)
        if campaign.gone:
            _log.warning(
                "warning: %d earlier captures are gone from %s, and will be taken again under new "
                "names. If you moved them to keep them, stop and run `labdsp archive --moved`",
                campaign.gone,
                campaign.captures,
            )

        streak, watch = _Streak(max_failures), ScramblerWatch()

        def on_row(row: Row) -> None:
            if not row["ok"]:
                name = Path(row["file"]).name
                _log.warning("warning: %s is kept but gave no figures: %s", name, row["error"])
            progress.add(row)
            streak.add(row)
            watch.add(row)
            show(progress)

        show(progress)
        try:
            with open_executor(0 if record_only else workers) as executor:
                queue, template = Queue(executor), Job(folder, receiver=plan.receiver)

                def decode(job: Job) -> None:
                    queue.put(job, store)
                    for row in queue.take():
                        on_row(row)

                def decode_new(path: Path) -> None:
                    streak.new.add(path)
                    decode(store.first_job(replace(template, path=path)))
                    # A dead worker says nothing against the captures.
                    if streak.errors and not queue.is_broken and progress.taken < progress.total:
                        for row in queue.take(leaving=0):  # the bench must not run ahead now
                            on_row(row)
                        streak.stop_if_long()

                for job in () if record_only else outdated_jobs(store, template):
                    decode(job)
                if missing:
                    with open_bench(bench, plan) as opened:
                        opened.connect()
                        campaign.begin(simulated=opened.is_simulated)
                        with guarded(opened):
                            for path in _acquire(opened, plan, campaign, note, ask):
                                progress.taken += 1
                                status.captured()
                                show(progress)
                                if not record_only:
                                    decode_new(path)
                for row in queue.take(leaving=0):
                    on_row(row)
        finally:
            store.write_table()
        if record_only:
            return {"captures": progress.taken, "failed": 0, "folder": str(campaign.captures)}
        from labdsp.report.page import write_report  # matplotlib is slow to import

        return write_report(folder, store.rows())


def _acquire(
    bench: Bench, plan: Plan, campaign: CampaignFolder, note: str | None, ask: Callable[[str], None]
) -> Iterator[Path]:
    """Take each missing capture, and give its path once it is safely on disk."""
    missing = campaign.missing()
    sizes = {point: capture_bytes(bench.settings, point) for point in missing}
    needed = sum(sizes[point] * len(repeats) for point, repeats in missing.items())
    if needed > campaign.free_bytes():
        _log.warning("warning: the disk has too little room for all %.1f GB", needed / 1e9)
    done: Mapping[str, str] = {}
    if plan.procedure.prompt and not bench.director:
        ask(plan.procedure.prompt)
    for point, repeats in missing.items():
        bench.play(point.transmission)
        for name, prompt in point.prompts.items():
            if prompt != done.get(name) and not bench.director:
                ask(prompt)
        done = point.prompts
        _direct(bench, plan, point, 1)  # on the first capture's light, which saves simulating one
        bench.adjust(point.scpi)
        bench.set(point.conditions, defaults=True)
        bench.find_range()
        for repeat in repeats:
            if campaign.free_bytes() < sizes[point]:
                raise FileError(
                    f"the disk of {campaign.path} is full. Every capture so far is complete: make "
                    "room, and the same command resumes"
                )
            _direct(bench, plan, point, repeat)
            metadata = {
                "procedure": plan.name,
                "point": dict(point.values),
                "conditions": point.conditions.model_dump(exclude_none=True),
                **({"note": note} if note else {}),
            }
            path = campaign.captures / plan.file_name(point, repeat)
            write_capture(path, bench.capture(metadata))
            campaign.taken(path)
            with contextlib.suppress(OSError):  # `free_bytes` names a disk that is gone
                sizes[point] = path.stat().st_size
            yield path


def _direct(bench: Bench, plan: Plan, point: Point, repeat: int) -> None:
    """A simulated capture depends on its place in the campaign alone, resumed or not."""
    if bench.director:
        bench.director((plan.procedure.seed, point.number, repeat), point.simulated)
