"""What an operator waits for in a fresh process, by the wall clock."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import labdsp
from benchmarks.harness import Row, best_times


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return lambda: subprocess.run(
        command, env=os.environ | environment, capture_output=True, check=True
    )


def once(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def run():
    with tempfile.TemporaryDirectory() as name:
        path, cache = Path(name) / "capture.h5", {"NUMBA_CACHE_DIR": f"{name}/cache"}
        labdsp.write_capture(path, labdsp.simulate(labdsp.transmit(), rng=np.random.default_rng(0)))
        process = python("-m", "labdsp", "process", path, **cache)
        first = once(process)
        imports, helping, later = best_times(
            python("-c", "import h5py, numba, numpy"),
            python("-m", "labdsp", "--help"),
            process,
            repeats=9,
            clock=time.perf_counter,
        )
        demo = once(
            python("-m", "labdsp", "demo", "-o", f"{name}/demo", NUMBA_CACHE_DIR=f"{name}/other")
        )
    for what, seconds, limit in [
        ("labdsp --help", helping, 1),
        ("One capture", later, 3),
        ("One capture, with the first compilation", first, 45),
        ("labdsp demo, with the first compilation", demo, None),
    ]:
        baseline = f"{seconds:.2f} s; importing numpy, h5py and numba takes {imports:.2f} s"
        yield Row(what, seconds / imports, "imports", baseline, limit)
