"""Decoding captures while the next ones are taken."""

import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from pathlib import Path

from labdsp.results.batch import submit
from labdsp.results.job import Job, Row, bare_row
from labdsp.results.store import ResultStore
from labdsp.systems.interface import ReceiverOptions


class Decoder:
    """Hands captures to an executor, and their rows to the store and to `on_row`, in order.

    Only names wait in its queue, so a slow decoder never holds up the bench or fills the memory,
    and one that dies does not stop the campaign.
    """

    def __init__(
        self, executor: Executor, store: ResultStore, on_row: Callable[[Row], None]
    ) -> None:
        self._executor, self._store, self._on_row = executor, store, on_row
        self._options = ReceiverOptions.parse(store.last_options(), "the stored results")
        self._pending: deque[tuple[Job, Future[Row]]] = deque()

    def add(self, path: Path) -> None:
        """Start on a capture, and store the rows that are ready."""
        job = Job(path, options=self._options)
        try:
            future = submit(self._executor, job)
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        self._pending.append((job, future))
        self.collect(wait=False)

    def collect(self, *, wait: bool) -> None:
        """Store the rows that are ready, or with `wait` all of them."""
        while self._pending and (wait or self._pending[0][1].done()):
            job, future = self._pending[0]
            if future.exception():
                row = bare_row(job.path, "the decoding process died: run the command again")
            else:
                row = future.result()
            self._pending.popleft()
            self._store.add(job, row)
            if not row["ok"]:
                logging.getLogger("labdsp").warning(
                    "warning: %s is kept but gave no figures: %s", job.path.name, row["error"]
                )
            self._on_row(row)
