"""How often the intervals of crossings, gains and optima hold the truth, on synthetic sweeps."""

import numpy as np

from benchmarks.harness import Row
from tests import synthetic_curves as curves

TRIALS, SEED = 500, 2025
CAMPAIGNS = ((1, 0.0), (1, 0.2), (3, 0.0), (3, 0.2), (10, 0.5))
"""Captures at each point, and the link's own scatter between them in dB."""


def run():
    rng = np.random.default_rng(SEED)
    for captures, scatter_db in CAMPAIGNS:
        campaign = (captures, scatter_db)
        shares = {
            "QPSK crossing": curves.crossing_coverage(
                curves.qpsk_ber, 1, *campaign, 0, TRIALS, rng
            ),
            "Floored crossing": curves.crossing_coverage(
                curves.floored_ber, 2, *campaign, 0, TRIALS, rng
            ),
            "Gain": curves.gain_coverage(*campaign, TRIALS, rng),
            "GN peak": curves.optimum_coverage(curves.gn_q_db, 1, *campaign, TRIALS, rng),
            "16-QAM peak": curves.optimum_coverage(
                curves.PEAKS["16-QAM"], 1, *campaign, TRIALS, rng
            ),
        }
        for name, share in shares.items():
            label = f"{name}, {captures} a point, scatter {scatter_db} dB"
            yield Row(label, 100 * share, "%", at_least=92)
