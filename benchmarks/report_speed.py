"""The time that `labdsp report` takes over 20,000 stored results of four schemes."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, best_times
from labdsp.cli.report import report
from labdsp.results.store import ResultStore
from tests.synthetic_results import loop_rows, store_rows, with_merits

ROWS = 20_000


def seconds(rows):
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        store_rows(folder := Path(name), rows)
        reading, taken = best_times(
            lambda: ResultStore(folder).rows(), lambda: report([folder]), repeats=1
        )
    return taken, "s", f"{taken / reading:.0f} times as long as reading them"


def run():
    rows = with_merits(loop_rows(ROWS, np.random.default_rng(0), osnr_db=12.0))
    yield Row("20,000 captures at one point", *seconds(rows), at_most=30)
    for points in (6, 100):
        swept = [row | {"point": {"circulations": 1 + n % points}} for n, row in enumerate(rows)]
        yield Row(f"The same at {points} points", *seconds(swept), at_most=30)
