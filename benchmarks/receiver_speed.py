"""The time to process a capture, in FFT passes.

One pass is a single-threaded complex64 `scipy.fft.fft` over the capture's two polarizations in
blocks of 4096. A capture's time is the mean over a batch, as `process --jobs 1` runs it.
"""

import tempfile
from pathlib import Path

import numpy as np
import scipy.fft

import labdsp
from benchmarks.harness import Row, best_times
from labdsp.results.batch import Batch
from labdsp.results.job import Job

BATCH = 10
LINK = {
    "pdl_db": 6,
    "dgd_ps": 30,
    "cfo_hz": 1.7e9,
    "receiver": {"iq_gain": 1.1, "iq_phase_deg": 5},
    "scope": {"sfo_ppm": 40, "skew_ps": [0, 10, 4, -6]},
}


def passes(settings, link, transmission=None, count=BATCH):
    capture = labdsp.simulate(
        transmission or labdsp.transmit(settings), link, rng=np.random.default_rng(0)
    )
    volts = capture.volts()[:, : capture.length // 4096 * 4096]
    blocks = (volts[0::2] + 1j * volts[1::2]).reshape(-1, 4096)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "capture.h5"
        labdsp.write_capture(path, capture)

        def batch():
            assert all(row["ok"] for row in Batch.of_paths([path] * count, Job(path), workers=1))

        times = best_times(batch, *[lambda: scipy.fft.fft(blocks)] * 3, repeats=3)
    taken, one_pass = times[0] / count, min(times[1:])
    return taken / one_pass, "passes", f"{taken * 1e3:.0f} ms; a pass takes {one_pass * 1e3:.1f} ms"


def imported():
    """A two-polarization 16-QAM frame, from its bare samples."""
    own = labdsp.transmit({"qam": 16, "iq": True, "schemes": ["uncoded"]})
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "samples.npy", own.waveform[0::2] + 1j * own.waveform[1::2])
        return labdsp.import_transmission(path, system="ofdm", sample_rate_hz=own.sample_rate_hz)


def run():
    yield Row("2 M samples a lane, from file to figures", *passes({}, LINK), at_most=5)
    yield Row("The same with no carrier offset", *passes({}, LINK | {"cfo_hz": 0}), at_most=7)
    turning = LINK | {"sop_rad_s": 1e6}
    yield Row("The same while tracking 1 Mrad/s", *passes({}, turning), at_most=12)
    for qam, osnr_db, most in ((16, 19, 12), (64, 26, 50)):
        taken = passes({"qam": qam}, LINK | {"osnr_db": osnr_db})
        yield Row(f"The same with {qam}-QAM", *taken, at_most=most)
    for name, link in (("an OSNR of 14 dB", {"osnr_db": 14}), ("20 dB of PDL", {"pdl_db": 20})):
        taken = passes({"qam": 64}, LINK | {"osnr_db": 26} | link, count=1)
        yield Row(f"64-QAM at {name}, where little can be pruned", *taken)
    taken = passes({}, LINK | {"osnr_db": 19}, imported())
    yield Row("An imported 16-QAM frame", *taken, at_most=10)
    single = passes({}, {"scope": {"samples": 2_000_000}}, labdsp.transmit(system="sc-coherent"))
    yield Row("sc-coherent at its defaults", *single, at_most=20)
