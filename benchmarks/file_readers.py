"""Reading instruments' files, against numpy reading the same bytes with no checks."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, best_times
from labdsp.io.readers.any_file import read_traces
from tests.io import writers

POINTS = 10_000_000
INTERVAL_S = 2e-11
BINARY = {
    "Tektronix .wfm, 8 bits": ("i1", lambda path, x: writers.wfm(path, x, INTERVAL_S)),
    "Tektronix .wfm, 16 bits": ("<i2", lambda path, x: writers.wfm(path, x, INTERVAL_S)),
    "Tektronix .isf": (">i2", lambda path, x: writers.isf(path, x, INTERVAL_S)),
    "Tektronix .h5": ("<f4", lambda path, x: writers.tek_h5(path, x, INTERVAL_S)),
    "LeCroy .trc": ("<i2", lambda path, x: writers.trc(path, x, INTERVAL_S)),
    "Keysight .bin": ("<f4", lambda path, x: writers.keysight_bin(path, x[None], INTERVAL_S)),
    "Keysight .h5": ("<i2", lambda path, x: writers.keysight_h5(path, x[None], INTERVAL_S)),
    "MATLAB v5": ("<f8", lambda path, x: writers.mat(path, rx=x)),
    "MATLAB v7.3": ("<f8", lambda path, x: writers.mat73(path, rx=x)),
    "numpy .npy": ("<i2", writers.npy),
    "numpy .npz": ("<i2", lambda path, x: writers.npz(path, rx=x)),
}


def volts(path):
    return [trace.values() for trace in read_traces(path).traces]


def bare_volts(path, dtype):
    values = np.multiply(np.fromfile(path, dtype), 0.002, dtype=float)
    values += 0.25
    return values


def write_csv(path, codes):
    with path.open("w", encoding="ascii") as file:
        file.write(f"Sample Interval,{INTERVAL_S}\nRecord Length,{len(codes)}\nTIME,CH1\n")
        for start in range(0, len(codes), 100_000):
            block = codes[start : start + 100_000]
            time_s = (start + np.arange(len(block))) * INTERVAL_S
            file.write(writers.rows_text([time_s, block * 0.002]))
    return path


def growth(name, small, large):
    short, long = best_times(lambda: volts(small), lambda: volts(large), repeats=3)
    baseline = f"{long * 1e3:.0f} ms against {short * 1e3:.0f} ms"
    return Row(f"{name}: ten times the size", long / short, "times", baseline, at_most=15)


def run():
    codes = np.random.default_rng(0).integers(-127, 128, POINTS, np.int8)
    with tempfile.TemporaryDirectory() as folder:
        path, other = Path(folder) / "a", Path(folder) / "b"
        for name, (dtype, write) in BINARY.items():
            write(path, codes.astype(dtype))
            codes.astype(dtype).tofile(other)
            ours, bare = best_times(partial(volts, path), partial(bare_volts, other, dtype))
            baseline = f"{ours * 1e3:.0f} ms; fromfile and scaling take {bare * 1e3:.0f} ms"
            yield Row(f"{name}, 10 M points", bare / ours, "of its speed", baseline, at_least=0.5)
        # Both sizes are too large for the processor's caches, and for malloc to reuse.
        writers.wfm(path, codes.astype("f4"), INTERVAL_S)
        writers.wfm(other, np.tile(codes, 10).astype("f4"), INTERVAL_S)
        yield growth(".wfm", path, other)

        write_csv(path, codes)
        loadtxt = partial(np.loadtxt, path, delimiter=",", skiprows=3)
        ours, bare = best_times(partial(volts, path), loadtxt, repeats=3)
        baseline = f"{ours:.2f} s; loadtxt takes {bare:.2f} s"
        yield Row("CSV of 10 M rows", bare / ours, "of its speed", baseline, at_least=1)
        yield growth("CSV", write_csv(other, codes[: POINTS // 10]), path)
