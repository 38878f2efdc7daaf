"""The CPU time of `tx-import --system ofdm` on a million samples, refusals included."""

import contextlib
import functools
import logging
import tempfile
from pathlib import Path

import numpy as np

import labdsp
from benchmarks.harness import Row, best_times
from tests.foreign_ofdm import RATE_HZ, foreign_waveform

SAMPLES = 1_000_000
CASES = {
    "16-QAM, FFT 256": ({}, {}),
    "bit-loaded DMT, FFT 4096": ({"size": 4096, "hermitian": True, "bits": (10, 2)}, {}),
    "clipped 256-QAM": ({"size": 1024, "bits": 8, "clip_db": 6}, {}),
    "DFT-spread": ({"size": 1024, "dft_blocks": 1}, {}),
    "on a carrier": ({"oversampling": 4, "carrier": 0.1873}, {}),
    "refused: wrong fft_size": ({"size": 1024, "hermitian": True}, {"fft_size": 200}),
    "refused: no prefix": ({"size": 1024, "prefix": 0, "hermitian": True}, {}),
    "refused: clipped": ({"size": 2048, "bits": 10, "clip_db": 2, "hermitian": True}, {}),
}


def try_import(path, settings):
    with contextlib.suppress(labdsp.SettingsError):
        labdsp.import_transmission(path, settings, system="ofdm", sample_rate_hz=RATE_HZ)


def run():
    logging.getLogger("labdsp").setLevel(logging.ERROR)
    for name, (frame, settings) in CASES.items():
        length = frame.get("size", 256) * 9 / 8 * frame.get("oversampling", 1)
        shape = {"polarizations": 1, "frames": 2, "data_symbols": round(SAMPLES / 2 / length)}
        field = foreign_waveform(np.random.default_rng(0), **shape, **frame).field
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "awg.npy", field)
            jobs = (
                functools.partial(try_import, path, settings),
                functools.partial(np.fft.fft, np.resize(field, 1 << 20) + 0j),
            )
            seconds, fft_s = best_times(*jobs, repeats=1)
        baseline = f"{seconds / fft_s:.0f} FFTs of the waveform"
        yield Row(name, seconds * SAMPLES / field.size, "s", baseline, at_most=5)
