"""How `labdsp process` scales with the record's length, in every system, and with workers.

The longest record has 100 M samples a lane, and the whole run takes several minutes. For less, set
LABDSP_SCALING_SAMPLES (such as 20e6), or name some of the cases in LABDSP_SCALING_CASES.
"""

import functools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

import labdsp
from benchmarks.harness import Row, best_times

SHORT_SAMPLES = 2_000_000
WIDE = {"symbol_rate_hz": 20e9, "order": 16, "pilot_spacing": 32}
COMB = WIDE | {"symbol_rate_hz": 2.5e9, "subcarriers": 8, "order": 64, "entropy": 4.5}
"""Both fill the scope's band, so a piece holds the most symbols that it can."""
CASES = {
    "pt-ofdm": ("pt-ofdm", {}, {"osnr_db": 9, "cfo_hz": 400e6}),
    "ofdm": ("ofdm", {}, {"osnr_db": 9, "cfo_hz": 400e6}),
    "sc-coherent": ("sc-coherent", {}, {"cfo_hz": 400e6}),
    "sc-codes": (
        "sc-coherent",
        WIDE | {"schemes": ["uncoded", "silver"]},
        {"osnr_db": 20, "cfo_hz": 400e6},
    ),
    "sc-subcarriers": ("sc-coherent", COMB, {"osnr_db": 20, "cfo_hz": 400e6}),
    "sc-alamouti": ("sc-alamouti", {}, {"if_hz": 5e9}),
    "dd-ofdm": ("dd-ofdm", {"fec": {"family": "difference-system", "t": 14}}, {}),
    "rz-ook": ("dd-ofdm", {"transmitter": "rz-ook"}, {"dgd_ps": 0}),
    "turbo-pmd": ("turbo-pmd", {}, {}),
}
PEAK_MEMORY = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def transmission(system, settings, folder):
    """For `ofdm`, the waveform of `pt-ofdm` comes back as a lab's own."""
    if system != "ofdm":
        return labdsp.transmit(settings, system=system)
    own = labdsp.transmit({"iq": True, "schemes": ["uncoded"]})
    np.save(folder / "own.npy", own.waveform)
    arguments = ["own.npy", "--sample-rate", own.sample_rate_hz, "--system", "ofdm", "-o", "tx.h5"]
    subprocess.run(command("tx-import", *arguments), cwd=folder, capture_output=True, check=True)
    return labdsp.read_transmission(folder / "tx.h5")


def seamless_record(sent, link):
    """Whole periods, in whole samples and whole cycles of any carrier, so that it can repeat."""
    period_s = sent.waveform.shape[1] / sent.sample_rate_hz
    rate_hz = 25e9 if sent.reference.system.startswith("sc-") else 50e9
    duration_s = period_s * math.ceil(SHORT_SAMPLES / 2 / rate_hz / period_s)
    samples = round(duration_s * rate_hz)
    link = {k: round(v * duration_s) / duration_s if "_hz" in k else v for k, v in link.items()}
    scope = {"samples": samples, "sample_rate_hz": samples / duration_s, "sfo_ppm": 0}
    return labdsp.simulate(sent, {**link, "linewidth_hz": 0, "scope": scope}, rng=0)


def write_repeated(path, capture, samples):
    """Where both polarizations are received, their state turns at 1000 rad/s."""
    counts = np.empty((len(capture.channels), samples), np.int8)
    for start in range(0, samples, capture.length):
        part = capture.samples[:, : samples - start]
        if len(part) == 4:
            x, y = part.astype(np.float32).reshape(2, 2, -1)
            angle = 1e3 / capture.sample_rate_hz * (start + np.arange(x.shape[1], dtype=np.float32))
            cosine, sine = np.cos(angle), np.sin(angle)
            part = np.rint(np.concatenate([cosine * x - sine * y, sine * x + cosine * y]))
        counts[:, start : start + part.shape[1]] = part.clip(-128, 127)
    labdsp.write_capture(path, replace(capture, samples=counts))
    return path


def command(*arguments):
    return [sys.executable, "-m", "labdsp", *map(str, arguments), "--json"]


def length_rows(name, files, longest):
    short, long = (functools.partial(labdsp.process, files[n * SHORT_SAMPLES]) for n in (1, 10))
    # The best of a few short runs would be luckier than that of a few long ones, so ten are timed.
    ten, one = best_times(lambda: [short().figures for _ in range(10)], long, repeats=5)
    baseline = f"{ten * 100:.0f} ms for 2 M samples"
    yield Row(f"{name}: time for ten times the record", 10 * one / ten, "times", baseline, 11)
    if sys.platform != "linux":
        return
    measured = [sys.executable, "-c", PEAK_MEMORY, *command("process", files[longest])]
    row, peak_kib = map(json.loads, subprocess.check_output(measured).splitlines())
    title = f"{name}: peak memory, {longest / 1e6:g} M samples a lane"
    yield Row(title, peak_kib * 1024 / 1e9, "GB", f"{row.get('pieces', 1)} pieces", 1)
    scheme, before = next(x for x in short().to_json()["schemes"].items() if x[1]["snr_db"])
    loss_db = before["snr_db"] - row["schemes"][scheme]["snr_db"]
    yield Row(f"{name}: its loss of SNR", loss_db, "dB", "2 M samples")


def worker_row(path):
    def batch(jobs):
        arguments = command("process", *[path] * 400, "--jobs", jobs)
        return lambda: subprocess.run(arguments, stdout=subprocess.PIPE, check=True)

    one, two = best_times(batch(1), batch(2), repeats=1, clock=time.perf_counter)
    baseline = f"{one:.1f} s with one"
    return Row("Speed of two workers, 400 captures", one / two, "times", baseline, at_least=1.7)


def run():
    longest = int(float(os.environ.get("LABDSP_SCALING_SAMPLES", "100e6")))
    chosen = os.environ.get("LABDSP_SCALING_CASES", "").replace(",", " ").split()
    for name in chosen or [*CASES, "workers"]:
        system, settings, link = CASES["pt-ofdm" if name == "workers" else name]
        with tempfile.TemporaryDirectory() as place:
            folder = Path(place)
            capture = seamless_record(transmission(system, settings, folder), link)
            if name == "workers":
                yield worker_row(write_repeated(folder / "short.h5", capture, SHORT_SAMPLES))
                continue
            sizes = {SHORT_SAMPLES, 10 * SHORT_SAMPLES, longest}
            files = {n: write_repeated(folder / f"{n}.h5", capture, n) for n in sizes}
            yield from length_rows(name, files, longest)
