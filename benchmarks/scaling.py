"""How `labdsp process` scales with the record's length and with workers."""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import labdsp
from benchmarks.harness import Row, best_times
from labdsp.results.job import Job, run_job

# 25 samples of the scope last as long as 6 of the AWG, so these many are 6 periods exactly.
SEAMLESS_SAMPLES = 25 * 245_504
PEAK_MEMORY = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def write_long_record(path, samples):
    """Repeats a stretch of whole periods, with a polarization state that turns as it goes."""
    link = {"linewidth_hz": 0, "cfo_hz": 100_000 * 50e9 / SEAMLESS_SAMPLES, "osnr_db": 9}
    link["scope"] = {"samples": SEAMLESS_SAMPLES, "sfo_ppm": 0}
    capture = labdsp.simulate(labdsp.transmit(), link, rng=np.random.default_rng(0))
    counts = np.empty((4, samples), np.int8)
    for start in range(0, samples, SEAMLESS_SAMPLES):
        x, y = capture.samples[:, : samples - start].astype(np.float32).reshape(2, 2, -1)
        angle = (1e3 / 50e9 * (start + np.arange(x.shape[1]))).astype(np.float32)
        cosine, sine = np.cos(angle), np.sin(angle)
        turned = np.concatenate([cosine * x - sine * y, sine * x + cosine * y])
        counts[:, start : start + x.shape[1]] = np.rint(turned).clip(-128, 127)
    labdsp.write_capture(path, replace(capture, samples=counts))
    return Job(path)


def command(*arguments):
    return [sys.executable, "-m", "labdsp", "process", *map(str, arguments), "--json"]


def run():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        short, long = (write_long_record(folder / f"{n}.h5", n * 10**6) for n in (2, 20))
        rows = [run_job(job) for job in (short, long)]
        assert all(row["ok"] for row in rows), rows
        times = best_times(lambda: run_job(short), lambda: run_job(long))
        baseline = f"{times[0] * 1e3:.0f} ms for 2 M samples"
        yield Row("Time for ten times the record", times[1] / times[0], "times", baseline, 11)

        def batch(jobs):
            files = [short.path] * 400
            return lambda: subprocess.run(
                command(*files, "--jobs", jobs), stdout=subprocess.PIPE, check=True
            )

        one, two = best_times(batch(1), batch(2), repeats=1, clock=time.perf_counter)
        yield Row(
            "Speed of two workers, 400 captures",
            one / two,
            "times",
            f"{one:.1f} s with one",
            at_least=1.7,
        )

        if sys.platform == "linux":
            longest = write_long_record(folder / "100.h5", 100 * 10**6)
            printed = subprocess.check_output(
                [sys.executable, "-c", PEAK_MEMORY, *command(longest.path)]
            )
            row, peak_kib = map(json.loads, printed.splitlines())
            pieces = f"the record is 0.4 GB; {row['pieces']} pieces"
            yield Row("Peak memory, 100 M samples a lane", peak_kib * 1024 / 1e9, "GB", pieces, 2)
            change = rows[0]["schemes"]["alamouti"]["q_db"] - row["schemes"]["alamouti"]["q_db"]
            yield Row("Its loss of Q, as the state turns by 2 rad", change, "dB", "2 M samples")
