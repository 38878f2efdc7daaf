"""The PT-OFDM receiver against the truth of an independent link model."""

from collections import defaultdict

import numpy as np

import labdsp
from benchmarks.harness import Row
from tests.outside_link import HARD_LINK, known_channel_ber, outside_link, q_db

LINKS = 12
SKEW_PS = (0.0, 10.0, 4.0, -6.0)


def penalty_rows(transmission, name, limit_db, osnr_db, skew_known):
    """BERs are pooled over the links, so that error-free schemes count too."""
    rng = np.random.default_rng(int(osnr_db) + skew_known)
    counted, soft, known = defaultdict(list), defaultdict(list), defaultdict(list)
    worst = np.zeros(3)
    for _ in range(LINKS):
        outcome = outside_link(transmission, rng, osnr_db=osnr_db, skew_ps=SKEW_PS, **HARD_LINK)
        result = labdsp.process(outcome.capture, skew_ps=SKEW_PS if skew_known else None)
        for scheme, ber in known_channel_ber(outcome, rng, 20_000).items():
            known[scheme].append(ber)
            counted[scheme].append(result.schemes[scheme].count.ber)
            soft[scheme].append(result.schemes[scheme].soft_ber)
        found = [result.figures[key] for key in ("cfo_hz", "sfo_ppm", "length_km")]
        worst = np.maximum(worst, np.abs(np.subtract(found, [1.7e9, outcome.sfo_ppm, 1000])))
    known, counted, soft = (q_db(np.mean(list(x.values()), 1)) for x in (known, counted, soft))
    yield Row(f"Q penalty, {name}", np.mean(known - counted), "dB", "known channel", limit_db)
    if osnr_db < 10 and skew_known:
        yield Row("Soft Q error, worst scheme", np.abs(soft - counted).max(), "dB", "counted", 0.15)
        yield Row("Carrier offset error, worst", worst[0] / 1e6, "MHz", at_most=1)
        yield Row("Clock offset error, worst", worst[1], "ppm", at_most=2)
        yield Row("Length error, worst", worst[2], "km")


def pdl_error(transmission, rng, **link):
    outcome = outside_link(transmission, rng, **{**HARD_LINK, "osnr_db": 9, **link})
    return abs(labdsp.process(outcome.capture).figures["pdl_db"] - link["pdl_db"])


def run():
    transmission = labdsp.transmit()
    yield from penalty_rows(transmission, "OSNR 9 dB", 0.3, 9, skew_known=True)
    yield from penalty_rows(transmission, "OSNR 12 dB", 0.45, 12, skew_known=True)
    yield from penalty_rows(transmission, "OSNR 9 dB, skew not given", 0.4, 9, skew_known=False)
    rng = np.random.default_rng(0)
    errors = [pdl_error(transmission, rng, pdl_db=pdl_db) for pdl_db in range(1, 11)]
    yield Row("PDL error from 1 to 10 dB, worst", max(errors), "dB", at_most=0.1)
    errors = [pdl_error(transmission, rng, pdl_db=0) for _ in range(5)]
    yield Row("PDL where there is none, worst", max(errors), "dB", at_most=0.25)
    one_laser = {"pdl_db": 0, "cfo_hz": 0, "linewidth_hz": 0, "length_km": 0}
    balanced = {"iq_gain": 1, "iq_phase_deg": 0}
    errors = [pdl_error(transmission, rng, **one_laser, **balanced) for _ in range(5)]
    yield Row("The same with one laser, back to back", max(errors), "dB", at_most=0.25)
    errors = [pdl_error(transmission, rng, **one_laser) for _ in range(5)]
    yield Row("The same with one laser and IQ imbalance", max(errors), "dB")
