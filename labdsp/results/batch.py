"""Decoding many captures."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import replace
from pathlib import Path

from labdsp.errors import FileError, LabdspError
from labdsp.io.capture_file import SUFFIXES
from labdsp.io.transmit_file import is_transmit_file
from labdsp.records import Reference
from labdsp.results.job import Job, Row, bare_row, run_job
from labdsp.results.manifest import MANIFEST
from labdsp.results.store import JOURNAL, ResultStore
from labdsp.results.workers import available_cores, open_executor
from labdsp.systems.interface import ReceiverOptions

_JOBS_AHEAD = 512


def find_captures(folder: Path) -> list[Path]:
    """The captures in a campaign's `captures` folder, or else in the folder itself."""
    campaign = (folder / "captures").is_dir()
    try:
        files = sorted((folder / "captures" if campaign else folder).iterdir())
    except OSError as error:
        raise FileError(f"cannot read the folder {folder}: {error.strerror}") from error
    return [
        file
        for file in files
        if file.suffix.lower() in SUFFIXES
        and not file.name.startswith(".")
        and (campaign or not is_transmit_file(file))
    ]


class Batch:
    """Jobs, each with the store of its folder if it has one. Iterating gives their rows in order.

    Args:
        work: The jobs and their stores.
        workers: How many processes; by default one a core.
        scheduler: The address of a dask scheduler to use instead.
    """

    def __init__(
        self,
        work: Sequence[tuple[Job, ResultStore | None]],
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> None:
        self._work = [(job, store, _stored(job, store)) for job, store in work]
        workers = min(workers or available_cores(), sum(row is None for *_, row in self._work))
        self._workers, self._scheduler = workers if workers > 1 else 0, scheduler

    @classmethod
    def of_paths(
        cls,
        paths: Iterable[Path],
        template: Job,
        workers: int | None = None,
        scheduler: str | None = None,
    ) -> "Batch":
        """Files and folders, each decoded like `template`, whose `plot` is a folder if set."""
        work: list[tuple[Job, ResultStore | None]] = []
        seen: Counter[str] = Counter()
        for path in paths:
            if path.name == "captures" and (path.parent / MANIFEST).exists():
                path = path.parent
            store = ResultStore(path) if path.is_dir() else None
            for file in (find_captures(path) or [path]) if store else [path]:
                seen[file.stem.lower()] += 1
                turn = seen[file.stem.lower()]
                image = f"{file.stem}.png" if turn == 1 else f"{file.stem}~{turn}.png"
                job = replace(template, path=file, plot=template.plot and template.plot / image)
                work.append((job, None if file == path else store))
        return cls(work, workers, scheduler)

    @classmethod
    def of_missing(
        cls, store: ResultStore, reference: Reference | None = None, workers: int | None = None
    ) -> "Batch":
        """The captures of a folder that have no current result, with its latest options."""
        captures = find_captures(store.folder)
        if not captures and not store.rows():
            raise FileError(f"{store.folder} holds no captures (.h5) and no {JOURNAL}")
        options = ReceiverOptions.parse(store.last_options(), JOURNAL)
        jobs = [
            Job(path, reference, options)
            for path in captures
            if not store.holds(path, has_tx=bool(reference))
        ]
        return cls([(job, store) for job in jobs], workers)

    def __len__(self) -> int:
        return len(self._work)

    def __iter__(self) -> Iterator[Row]:
        ahead = _JOBS_AHEAD if self._workers or self._scheduler else 0
        pending: deque[tuple[Job, ResultStore | None, Row | Future[Row]]] = deque()
        try:
            with open_executor(self._workers, self._scheduler) as executor:
                for job, store, row in self._work:
                    pending.append((job, store, row or submit(executor, job)))
                    if len(pending) > ahead:
                        yield _finish(*pending.popleft())
                while pending:
                    yield _finish(*pending.popleft())
        except BrokenExecutor as error:
            raise LabdspError(
                "a worker process died, perhaps for lack of memory: run the command again, "
                "with fewer --jobs if it recurs"
            ) from error
        finally:
            for used in dict.fromkeys(store for _, store, _ in self._work if store):
                used.write_table()


def submit(executor: Executor, job: Job) -> Future[Row]:
    """Start a job, with absolute paths because a worker may stand in another folder."""
    plot = job.plot and job.plot.absolute()
    return executor.submit(run_job, replace(job, path=job.path.absolute(), plot=plot))


def _stored(job: Job, store: ResultStore | None) -> Row | None:
    return store.lookup(job) if store and job.plot is None else None


def _finish(job: Job, store: ResultStore | None, outcome: Row | Future[Row]) -> Row:
    if not isinstance(outcome, Future):
        return outcome
    error = outcome.exception()
    if isinstance(error, BrokenExecutor):
        raise error
    row = bare_row(job.path, f"its worker failed: {error}") if error else outcome.result()
    row["file"] = str(job.path)
    if store:
        store.add(job, row)
    return row
