"""Decoding many captures."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from labdsp.errors import FileError, LabdspError
from labdsp.results.inventory import CAPTURES
from labdsp.results.job import Job, Row
from labdsp.results.manifest import MANIFEST
from labdsp.results.queue import Queue
from labdsp.results.store import JOURNAL, STALE, ResultStore
from labdsp.results.workers import available_cores, open_executor

_JOBS_AHEAD = 512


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
        self._work = [
            (job, store, store.reuse(job) if store and not job.plot else None)
            for job, store in work
        ]
        workers = min(workers or available_cores(), sum(row is None for *_, row in self._work))
        self._workers, self._scheduler = workers if workers > 1 else 0, scheduler

    @classmethod
    def of_paths(
        cls,
        paths: Iterable[Path],
        template: Job,
        workers: int | None = None,
        scheduler: str | None = None,
        adapt: Callable[[Job], Job] = lambda job: job,
    ) -> "Batch":
        """Files and folders, each decoded like `template` after `adapt` has seen its job."""
        work: list[tuple[Job, ResultStore | None]] = []
        for path in paths:
            store = open_store(path) if path.is_dir() else None
            if store and (names := store.inventory.present()):
                jobs = (replace(template, path=store.folder / name) for name in names)
                work += [(adapt(store.complete(job)), store) for job in jobs]
            else:
                work.append((adapt(replace(template, path=path)), None))
        return cls(work, workers, scheduler)

    def __len__(self) -> int:
        return len(self._work)

    def __iter__(self) -> Iterator[Row]:
        """Each file gives a row. That of a copy names the first file under `copy_of`."""
        try:
            for row, (job, store, _) in zip(self._rows(), self._work, strict=True):
                first = store.copy_of(job.path) if store and row["ok"] else None
                yield row | {"copy_of": str(first)} if first else row
        finally:
            for used in dict.fromkeys(store for _, store, _ in self._work if store):
                used.write_table()

    def _rows(self) -> Iterator[Row]:
        ahead = _JOBS_AHEAD if self._workers or self._scheduler else 0
        with open_executor(self._workers, self._scheduler) as executor:
            queue = Queue(executor)
            for number, work in enumerate(self._work, 1):
                queue.put(*work)
                for row in queue.take(leaving=ahead if number < len(self._work) else 0):
                    if queue.is_broken:
                        raise LabdspError(f"{row['file']}: {row['error']}{queue.advice}")
                    yield row


def open_store(folder: Path, *, read_only: bool = False, brief: bool = False) -> ResultStore:
    """That of a folder, or of the campaign if this is its `captures` folder."""
    if not folder.is_dir():
        raise FileError(f"{folder} is not a folder: give a campaign, or a folder of captures")
    is_inner = folder.name == CAPTURES and (folder.parent / MANIFEST).exists()
    return ResultStore(folder.parent if is_inner else folder, read_only=read_only, brief=brief)


def outdated_jobs(store: ResultStore, template: Job) -> Iterator[Job]:
    """Those that bring a folder's results up to date."""
    paths = (store.folder / name for name in store.inventory.present())
    return filter(None, [store.next_job(replace(template, path=path)) for path in paths])


def merged_rows(stores: Sequence[ResultStore]) -> list[Row]:
    """The rows of several folders, each with its `folder`. A capture in two counts once."""
    rows: dict[str, Row] = {}
    for store in stores:
        for samples, row in store.rows_by_samples().items():
            key = samples if row["ok"] else str(store.folder.resolve() / row["file"])
            place = {"file": str(store.folder / row["file"]), "folder": str(store.folder)}
            if key not in rows or (STALE in rows[key]["warnings"] and STALE not in row["warnings"]):
                rows[key] = row | place
    return list(rows.values())


def current_rows(
    store: ResultStore,
    template: Job,
    workers: int | None = None,
    track: Callable[[Batch], Iterable[Row]] = iter,
) -> list[Row]:
    """A folder's rows, after decoding the captures that have no current result.

    Args:
        store: The folder's.
        template: Gives a transmit file for captures that need one, and any receiver of the lab's.
        workers: How many processes; by default one a core.
        track: Runs through the batch, perhaps with a progress bar.
    """
    batch = Batch([(job, store) for job in outdated_jobs(store, template)], workers)
    for _ in track(batch):
        pass
    if not len(batch):  # a batch leaves the table up to date
        store.write_table()
    if not (rows := store.rows()):
        raise FileError(f"{store.folder} holds no captures (.h5) and no {JOURNAL}")
    return rows
