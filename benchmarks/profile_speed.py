"""The time and the memory that `labdsp profile` takes for one capture, with its picture."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.fft

import labdsp
from benchmarks.harness import Row, best_times
from tests.outside_fibre import Line


def run():
    rng = np.random.default_rng(0)
    for spans, power_dbm in (5, 8), (20, 2):
        line = Line(rng, [80] * spans, power_dbm, step_km=2.5, losses=[(95, 3)], pdls=[(180, 2)])
        capture = line.capture(rng, periods=12)
        fibre = {"spans": spans, "span_km": 80, "launch_power_dbm": power_dbm}
        with tempfile.TemporaryDirectory() as folder:
            labdsp.write_capture(Path(folder) / "capture.h5", capture)
            command = [sys.executable, "-m", "labdsp", "profile", "capture.h5"]
            command += [f"--set={key}={value}" for key, value in fibre.items()]
            for _ in range(1 + (spans == 5)):  # the very first run may compile kernels
                before = resource.getrusage(resource.RUSAGE_CHILDREN)
                subprocess.run(command, cwd=folder, check=True, capture_output=True)
                after = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        (fft_s,) = best_times(lambda samples=capture.samples: scipy.fft.rfft(samples))
        name = f"{spans} x 80 km at 64 GBd, {capture.length} samples"
        yield Row(f"{name}: time", seconds, "s", f"{seconds / fft_s:.0f} FFT passes", at_most=60)
        yield Row(f"{name}: memory", after.ru_maxrss / 1e6, "GB", at_most=1)
