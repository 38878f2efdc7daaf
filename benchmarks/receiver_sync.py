"""Synchronisation on 500 random links at OSNR 6 dB."""

import numpy as np

import labdsp
from benchmarks.harness import Row
from tests.random_links import is_locked, random_link


def run():
    rng = np.random.default_rng(0)
    transmissions = [labdsp.transmit(), labdsp.transmit({"iq": True})]
    failures = 0
    for index in range(500):
        link = random_link(rng, samples=2_000_000)
        try:
            result = labdsp.process(labdsp.simulate(transmissions[index % 2], link, rng=rng))
            failures += not is_locked(result, link)
        except labdsp.DecodeError:
            failures += 1
    yield Row("Links refused, or with an offset out of tolerance", failures, "of 500", at_most=0)
