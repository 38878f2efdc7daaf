"""Decoding many captures."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from pathlib import Path

from labdsp.campaign.job import Job, Row, run_job
from labdsp.errors import FileError
from labdsp.io.transmit_file import is_transmit_file

_SUFFIXES = (".h5", ".hdf5")


def find_captures(paths: Iterable[Path]) -> Iterator[Path]:
    """Files as they are, and for a folder the captures in it or in its `captures` folder."""
    for path in paths:
        if not path.is_dir():
            yield path
            continue
        folder = path / "captures" if (path / "captures").is_dir() else path
        found = sorted(
            file
            for file in folder.iterdir()
            if file.suffix.lower() in _SUFFIXES
            and not file.name.startswith(".")
            and (folder != path or not is_transmit_file(file))
        )
        if not found:
            raise FileError(f"{folder} holds no capture (.h5) files")
        yield from found


def plot_paths(captures: Sequence[Path], folder: Path) -> list[Path]:
    """A PNG in `folder` for each capture, numbered where captures share a name."""
    seen: Counter[str] = Counter()
    paths = []
    for capture in captures:
        seen[capture.stem.lower()] += 1
        turn = seen[capture.stem.lower()]
        paths.append(
            folder / (f"{capture.stem}.png" if turn == 1 else f"{capture.stem}~{turn}.png")
        )
    return paths


def run_jobs(jobs: Iterable[Job], executor: Executor, ahead: int) -> Iterator[Row]:
    """The rows in the jobs' order, with at most `ahead` jobs submitted before their turn."""
    pending: deque[Future[Row]] = deque()
    for job in jobs:
        pending.append(executor.submit(run_job, job))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
