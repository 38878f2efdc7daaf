"""Where jobs run: in this process, in local worker processes, or on a dask cluster."""

import contextlib
import ctypes
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from typing import Any, TypeVar

from labdsp.errors import LabdspError

_Result = TypeVar("_Result")
_CONNECT_TIMEOUT_S = 10
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _InlineExecutor(Executor):
    """Runs each job as it is submitted, which spares a lone capture the start of a process."""

    def submit(self, fn: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> Future[_Result]:
        future: Future[_Result] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def available_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def open_executor(workers: int, scheduler: str | None = None) -> Iterator[Executor]:
    """The dask scheduler at an address, else this many processes; with none, the caller's own."""
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield client.get_executor(pure=False)
        return
    if not workers:
        _keep_freed_memory()
        yield _InlineExecutor()
        return
    # Spawn is all that Windows has, so it is used, and tested, everywhere.
    pool = ProcessPoolExecutor(
        min(workers, 61), multiprocessing.get_context("spawn"), _start_worker
    )
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise LabdspError(
            '--scheduler needs dask: run  pip install ".[cluster]"  in labdsp\'s folder, '
            "or  pip install distributed"
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LabdspError(f"cannot reach a dask scheduler at {address}: {error}") from error
    if not client.nthreads():
        logging.getLogger("labdsp").info("Waiting for the scheduler's first worker")
    return client


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    _keep_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _keep_freed_memory() -> None:
    """glibc returns large arrays to the system, and faulting them in again costs a capture 15 %."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(1)
