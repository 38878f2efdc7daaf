"""The one queue between captures and the workers that decode them."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import replace

from labdsp.results.inventory import Identity, identify
from labdsp.results.job import Job, Row, bare_row, run_job
from labdsp.results.store import ResultStore
from labdsp.systems import code_digest

_Outcome = tuple[Row, Identity | None, str | None]


class Queue:
    """Hands jobs to an executor, and gives back their rows in order, each stored first.

    Only names wait in it, so slow workers neither hold up the bench nor fill the memory.

    Attributes:
        is_broken: Whether a worker process has died. Every later job then fails.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor, self.is_broken = executor, False
        self._pending: deque[tuple[Job, ResultStore | None, Row | Future[_Outcome]]] = deque()

    def __len__(self) -> int:
        return len(self._pending)

    def put(self, job: Job, store: ResultStore | None, row: Row | None = None) -> None:
        """Start a job. One whose `row` is known already just keeps its place in the order."""
        try:
            absolute = replace(job, path=job.path.absolute())  # a worker may stand elsewhere
            outcome = row or self._executor.submit(_work, absolute, store is not None)
        except BrokenExecutor as error:
            outcome = Future()
            outcome.set_exception(error)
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
        if error := future.exception():
            self.is_broken |= isinstance(error, BrokenExecutor)
            cause = "died, perhaps for lack of memory" if self.is_broken else f"failed ({error})"
            row = bare_row(job.path, f"its worker process {cause}: run the command again")
            identity, code = None, ""  # no code has refused the capture
        else:
            row, identity, code = future.result()
        row["file"] = str(job.path)
        if store:
            store.add(job, row, identity, code)
        return row


def _work(job: Job, is_stored: bool) -> _Outcome:
    """The worker names its own code, because on a cluster that may not be ours."""
    if not is_stored:
        return run_job(job), None, None
    found: list[Identity] = []
    row = run_job(job, lambda capture: found.append(identify(job.path, capture)))
    return row, found[0] if found else None, code_digest(row.get("system"))
