"""The bench's faults all at once, and false alarms on good links, through the second link model."""

import numpy as np

import labdsp
from benchmarks.harness import Row
from tests.bench_faults import sent as sent_frame
from tests.outside_link import outside_link, q_db, rewired

GOOD_LINKS, FAULTY_LINKS = 200, 40


def good_link(rng, samples=1_000_000):
    return {
        "samples": samples,
        "osnr_db": rng.uniform(6, 20),
        "pdl_db": rng.uniform(0, 8),
        "dgd_ps": rng.uniform(0, 30),
        "length_km": rng.uniform(0, 3000),
        "linewidth_hz": rng.uniform(1e4, 2e5),
        "cfo_hz": rng.uniform(1e8, 3e9) * rng.choice([-1, 1]),
        "sfo_ppm": rng.uniform(-80, 80),
        "scope_rms": 6,
    }


def random_faults(rng, iq):
    late_ps, (x_ps, y_ps) = rng.uniform(-9000, 9000), rng.uniform(-1000, 1000, 2)
    faults = {
        "sop_rad_s": rng.uniform(0, 1e6),
        "lit": (rng.uniform(0, 0.15), rng.uniform(0.7, 1.1)),
        "skew_ps": (0, x_ps, late_ps, late_ps + y_ps),
        "xy_delay_ps": rng.uniform(-900, 900),
        "cfo_hz": rng.uniform(1e8, 12e9) * rng.choice([-1, 1]),
    }
    if iq:
        faults["tx_iq_skew_ps"] = rng.uniform(-40, 40)
        faults |= {"tx_iq_gain": rng.uniform(0.9, 1.1), "tx_iq_phase_deg": rng.uniform(-6, 6)}
    return faults


def mean_q_db(result):
    return np.mean([q_db(scheme.count.ber) for scheme in result.schemes.values()])


def run():
    rng = np.random.default_rng(0)
    sent = [labdsp.transmit(), labdsp.transmit({"iq": True})]
    carriers = [labdsp.transmit({"order": order}, system="sc-coherent") for order in (4, 16)]
    frames = [sent_frame(name) for name in ("sc-codes", "sc-subcarriers", "sc-pilots")]
    for system, signals, extra_db in (
        ("pt-ofdm", sent, (0, 0)),
        ("sc-coherent", carriers, (0, 7)),
        ("code, subcarrier and pilot", frames, (0, 0, 0)),
    ):
        warned = 0
        for n in range(GOOD_LINKS):
            link, kind = good_link(rng), n % len(signals)
            link["osnr_db"] += extra_db[kind]
            warned += bool(
                labdsp.process(outside_link(signals[kind], rng, **link).capture).warnings
            )
        yield Row(f"Good {system} links with any warning", warned, f"of {GOOD_LINKS}", at_most=0)

    rng, losses_db, errors_db = np.random.default_rng(1), [], []
    for n in range(FAULTY_LINKS):
        link = good_link(rng) | {"osnr_db": 10, "pdl_db": 4, "dgd_ps": 0}
        good, faulty = (
            outside_link(sent[n % 2], np.random.default_rng(n), **link | faults).capture
            for faults in ({}, random_faults(rng, n % 2))
        )
        result = labdsp.process(rewired(faulty, rng.permutation(4), rng.choice([-1, 1], 4)))
        losses_db.append(mean_q_db(labdsp.process(good)) - mean_q_db(result))
        errors_db.append(abs(result.figures["pdl_db"] - 4))
    mean = f"mean {np.mean(losses_db):.2f} dB"
    yield Row("Worst loss of Q with all faults at once", max(losses_db), "dB", mean, at_most=0.5)
    yield Row("Worst error of their PDL", max(errors_db), "dB", at_most=0.15)
