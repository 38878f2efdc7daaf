"""Sweeps drawn from closed forms, and how often the intervals that are read from them hold."""

import numpy as np
from scipy import optimize, special

from labdsp.analysis.crossings import distance, find_crossings
from labdsp.analysis.measured_curve import MeasuredCurve, Point
from labdsp.analysis.optimum import find_optimum
from labdsp.analysis.q_distribution import Counts

BITS = 170_000
LIMIT_BER = 3.8e-3


def q_db_of(ber):
    return 20 * np.log10(-special.ndtri(ber))


LIMIT_DB = q_db_of(LIMIT_BER)


def qpsk_ber(snr_db):
    return special.ndtr(-(10 ** (snr_db / 20)))


def qam16_ber(snr_db):
    """Gray-labelled and exact, moved by 7 dB to where QPSK lies."""
    d = np.sqrt(10 ** ((snr_db + 7) / 10) / 5)
    return (3 * special.ndtr(-d) + 2 * special.ndtr(-3 * d) - special.ndtr(-5 * d)) / 4


def floored_ber(snr_db):
    """QPSK from a transceiver whose own SNR is 12 dB."""
    return qpsk_ber(-10 * np.log10(10 ** (-(snr_db + 2.5) / 10) + 10**-1.2))


def counts_at(ber, rng):
    size = np.size(ber)
    return Counts(np.full(size, float(BITS)), 1.0 * rng.binomial(BITS, ber), np.ones(size))


def sweep(ber_of, x, wander_db, rng, osa_db=0.0):
    """`wander_db` is (points, captures): how far each capture's SNR is from that of its point."""
    points = []
    for n, (at, off) in enumerate(zip(x, wander_db, strict=True)):
        counts = counts_at(ber_of(at + off), rng)
        if counts.total.errors:
            read = at + rng.normal(0, osa_db, len(off))
            points.append(Point.of_counts(read, counts, n * len(off) + np.arange(len(off))))
    return MeasuredCurve(points)


def true_crossing(ber_of, scatter_db):
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    weights /= weights.sum()
    return optimize.brentq(lambda x: weights @ ber_of(x + scatter_db * nodes) - LIMIT_BER, 0, 20)


def holds(found, truth):
    """An end that is open holds anything."""
    return not (truth < found.low or truth > found.high)


def crossing_coverage(ber_of, step_db, captures, scatter_db, osa_db, trials, rng):
    truth, held = true_crossing(ber_of, scatter_db), []
    for _ in range(trials):
        x = truth + step_db * (np.arange(-3, 4) + rng.uniform(-0.5, 0.5))
        curve = sweep(ber_of, x, rng.normal(0, scatter_db, (7, captures)), rng, osa_db)
        found = find_crossings(curve, LIMIT_DB)
        held.append(len(found) == 1 and holds(found[0].x, truth))
    return np.mean(held)


def gain_coverage(captures, scatter_db, trials, rng):
    """Two schemes in the same captures, whose SNR wanders for both alike."""
    held = []
    for _ in range(trials):
        gain_db, x = rng.uniform(0, 1.5), np.arange(5, 12) + rng.random()
        wander_db = rng.normal(0, scatter_db, (7, captures))
        ours, theirs = (
            find_crossings(sweep(qpsk_ber, x, wander_db + each, rng), LIMIT_DB)[0]
            for each in (gain_db, 0)
        )
        held.append(holds(distance(ours, theirs), gain_db))
    return np.mean(held)


def gn_q_db(offset_db, ceiling_db=18.0):
    """11.3 dB at an offset of zero, where the amplifiers' noise is twice the nonlinear noise."""
    power = 10 ** (offset_db / 10)
    return -10 * np.log10(10 ** (-ceiling_db / 10) + 0.058 * (2 / power + power**2) / 3)


PEAKS = {
    "GN model": gn_q_db,
    "parabola": lambda offset_db: 11.3 - 0.12 * offset_db**2,
    "16-QAM": lambda offset_db: q_db_of(qam16_ber(gn_q_db(offset_db))),
}


def optimum_coverage(q_of, step_db, captures, scatter_db, trials, rng):
    held = []
    for _ in range(trials):
        truth, points = rng.uniform(-4, -2), []
        for at in np.arange(-10.0, 3.1, step_db):
            counts = counts_at(qpsk_ber(rng.normal(q_of(at - truth), scatter_db, captures)), rng)
            noise = np.mean(counts.noise_db**2)
            points.append(Point(np.full(captures, at), counts.q_db, counts.q_db.mean(), noise))
        best = find_optimum(MeasuredCurve(points), is_power_dbm=True)
        held.append(best is not None and holds(best.x, truth))
    return np.mean(held)
