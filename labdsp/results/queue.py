"""The one queue between captures and the workers that decode them."""

import io
import pickle
from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

from labdsp.results.inventory import Identity, identify
from labdsp.results.job import Job, Row, bare_row, run_job
from labdsp.results.store import ResultStore
from labdsp.systems import code_digest

_Outcome = tuple[Row, Identity | None, str | None]
_DIED = "its worker process died, perhaps for lack of memory"
_LOST = "the connection to the scheduler was lost"


class _PortablePickler(pickle.Pickler):
    """Linux cannot make a WindowsPath, so each path travels as text with forward slashes."""

    def reducer_override(self, value: Any) -> Any:
        return (Path, (value.as_posix(),)) if isinstance(value, PurePath) else NotImplemented


@dataclass(frozen=True)
class _Parcel:
    """A job on its way to a worker, which may run on another operating system."""

    job: Job

    def __reduce__(self) -> tuple[Any, ...]:
        content = io.BytesIO()
        _PortablePickler(content).dump(self.job)
        return _unpack, (content.getvalue(),)


def _unpack(content: bytes) -> _Parcel:
    return _Parcel(pickle.loads(content))


class Queue:
    """Hands jobs to an executor, and gives back their rows in order, each stored first.

    Only names wait in it, so slow workers neither hold up the bench nor fill the memory.

    Attributes:
        is_broken: Whether a worker process has died or the scheduler is lost. Every later job
            then fails.
        advice: What to add to such a row's error where it ends a command.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor, self.is_broken, self.advice = executor, False, ""
        self._pending: deque[tuple[Job, ResultStore | None, Row | Future[_Outcome]]] = deque()

    def __len__(self) -> int:
        return len(self._pending)

    def put(self, job: Job, store: ResultStore | None, row: Row | None = None) -> None:
        """Start a job. One whose `row` is known already just keeps its place in the order."""
        try:
            absolute = replace(job, path=job.path.absolute())  # a worker may stand elsewhere
            outcome = row or self._executor.submit(_work, _Parcel(absolute), store is not None)
        except BrokenExecutor as error:
            outcome = Future()
            outcome.set_exception(error)
        except Exception as error:  # dask has several classes for a client without its scheduler
            outcome = Future()
            outcome.set_exception(CancelledError(error))
        self._pending.append((job, store, outcome))

    def take(self, *, leaving: float = float("inf")) -> Iterator[Row]:
        """The rows that are ready. It waits for more until at most `leaving` jobs are pending."""
        while self._pending:
            job, store, outcome = self._pending[0]
            if isinstance(outcome, Future):
                if len(self._pending) <= leaving and not outcome.done():
                    return
                outcome = self._finish(job, store, outcome)
            self._pending.popleft()
            yield outcome

    def _finish(self, job: Job, store: ResultStore | None, future: Future[_Outcome]) -> Row:
        code: str | None
        try:
            error = future.exception()
        except CancelledError as cancelled:
            error = cancelled
        if error:
            cause = f"its worker process failed ({error})"
            if isinstance(error, BrokenExecutor):
                cause, self.is_broken, self.advice = _DIED, True, ", with fewer --jobs"
            elif isinstance(error, CancelledError):
                cause, self.is_broken, self.advice = _LOST, True, " once it is back"
            row = bare_row(job.path, f"{cause}: run the command again")
            identity, code = None, ""  # no code has refused the capture
        else:
            row, identity, code = future.result()
        row["file"] = str(job.path)
        if store:
            store.add(job, row, identity, code)
        return row


def _work(parcel: _Parcel, is_stored: bool) -> _Outcome:
    """The worker names its own code, because on a cluster that may not be ours."""
    job = parcel.job
    if not job.path.is_absolute():  # it was, on the client
        cause = (
            f"its worker cannot reach {job.path}, which is a path of another operating system: "
            "run the command on one of the cluster's machines"
        )
        return bare_row(job.path, cause), None, ""
    if not is_stored:
        return run_job(job), None, None
    found: list[Identity] = []
    row = run_job(job, lambda capture: found.append(identify(job.path, capture)))
    return row, found[0] if found else None, code_digest(row.get("system"))
