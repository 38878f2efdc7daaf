"""The time of `replay`, of `outage`, and of the receiver with successive cancellation.

The replayed campaign repeats the stored results of 20 records of the loop up to 2000. Decoding is
timed on those records, from their files, and scaled to 2000.
"""

import tempfile
import time
from pathlib import Path

import labdsp
from benchmarks.harness import Row, best_times
from benchmarks.receiver_speed import LINK, passes
from labdsp.link.presets import LOOP_LINK
from labdsp.results.batch import Batch
from labdsp.results.job import Job
from tests.synthetic_results import store_rows

RECORDS, CAPTURES = 20, 2000


def replay(folder):
    sent, paths = labdsp.transmit(), [folder / f"{n}.h5" for n in range(RECORDS)]
    for seed, path in enumerate(paths):
        labdsp.write_capture(path, labdsp.simulate(sent, LOOP_LINK, rng=seed))

    def decode():
        return list(Batch.of_paths(paths, Job(folder), workers=1))

    rows = decode()
    copies = [rows[n % RECORDS] | {"file": f"captures/{n:06}.h5"} for n in range(CAPTURES)]
    store_rows(folder / "night", copies)
    decoding, replaying = best_times(decode, lambda: labdsp.replay(folder / "night"), repeats=2)
    decoding *= CAPTURES / RECORDS
    times = f"{replaying:.1f} s; decoding takes {decoding:.0f} s"
    name = "Four codes replayed on 2000 captures, 4-QAM"
    return Row(name, replaying / decoding, "of decoding", times, at_most=0.2)


def run():
    with tempfile.TemporaryDirectory() as folder:
        yield replay(Path(folder))
    for qam in (4, 16):
        start = time.process_time()
        labdsp.outage("loop-1000km", qam=qam)
        taken = time.process_time() - start
        yield Row(f"Outage at 1e-5 for six codes, {qam}-QAM", taken, "s", at_most=60)
    settings = {"qam": 64, "receiver": {"detector": "sic"}}
    for osnr_db, pdl_db in ((14, 6), (26, 6), (35, 3), (20, 12), (26, 20)):
        taken = passes(settings, LINK | {"osnr_db": osnr_db, "pdl_db": pdl_db}, count=3)
        yield Row(
            f"64-QAM with cancellation, OSNR {osnr_db} dB, PDL {pdl_db} dB", *taken, at_most=20
        )
