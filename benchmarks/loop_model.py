"""The loop model against the published 1000 km experiment, and the fit of its one free setting."""

import numpy as np

import labdsp
from benchmarks.harness import Row
from labdsp.analysis.pdl import pdl_db
from labdsp.link.line import draw_channel
from labdsp.link.presets import LOOP_LINK
from labdsp.link.settings import LinkSettings

PDL_FREE_Q_DB = 11.8
PUBLISHED = {
    "uncoded": (11.2, 0.55),
    "silver": (11.8, 0.35),
    "golden": (11.8, 0.37),
    "alamouti": (8.3, 0.24),
}
"""Each scheme's mean Q and its standard deviation, in dB."""


def campaign(link, count, seed):
    transmission, rng = labdsp.transmit(), np.random.default_rng(seed)
    captures = (labdsp.simulate(transmission, link, rng=rng) for _ in range(count))
    return [labdsp.process(capture).to_json() for capture in captures]


def q_db(results, scheme):
    return np.array([result["schemes"][scheme]["q_soft_db"] for result in results])


def fit():
    """Q falls by a decibel with each decibel of excess noise, so the miss is the correction."""
    link = LOOP_LINK | {"loop": LOOP_LINK["loop"] | {"pdl_db": 0}}
    q = q_db(campaign(link, 60, seed=0), "uncoded")
    error = f"standard error {q.std(ddof=1) / len(q) ** 0.5:.2f} dB"
    limits = {"at_least": PDL_FREE_Q_DB - 0.1, "at_most": PDL_FREE_Q_DB + 0.1}
    yield Row("Q of uncoded without PDL", q.mean(), "dB", error, **limits)
    shipped = LOOP_LINK["excess_noise_db"]
    fitted = shipped + q.mean() - PDL_FREE_Q_DB
    yield Row("Fitted excess_noise_db", fitted, "dB", f"{shipped} dB is shipped")


def pdl_rows(source, values, **limits):
    spread = f"std {np.std(values):.2f} dB, at most {np.max(values):.2f} dB; published mean 4.2 dB"
    yield Row(f"Mean PDL of {len(values)} {source}", np.mean(values), "dB", spread, **limits)


def run():
    yield from fit()

    link, rng = LinkSettings.parse(LOOP_LINK), np.random.default_rng(1)
    band_hz = np.linspace(-4.8e9, 4.8e9, 5)
    states = [pdl_db(draw_channel(link, band_hz, 9.6e9, rng)[0]).mean() for _ in range(10_000)]
    yield from pdl_rows("states", states, at_least=4.05, at_most=4.35)

    results = campaign(LOOP_LINK, 150, seed=2)
    yield from pdl_rows("captures", [result["pdl_db"] for result in results])
    for scheme, (mean_db, std_db) in PUBLISHED.items():
        q = q_db(results, scheme)
        spread = f"std {q.std():.2f} dB, least {q.min():.1f} dB; published {mean_db}, std {std_db}"
        limits = {"at_least": mean_db - 0.4, "at_most": mean_db + 0.4}
        yield Row(f"Mean soft Q of {scheme}", q.mean(), "dB", spread, **limits)
