"""Raw scope records against the model at one sample a bit, and the Reed-Solomon stage."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from labdsp._api import process, simulate, transmit
from labdsp.analysis.monte_carlo import Estimate
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.q_factor import ErrorCount
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row
from labdsp.studies.turbo_pmd.links import HEADLINE_DGD_BITS, final_ber, link
from labdsp.systems.result import Result
from labdsp.systems.turbo_pmd.frame import NAME
from labdsp.systems.turbo_pmd.model import osnr_db_of
from labdsp.systems.turbo_pmd.settings import TurboPmdSettings

_ALLOWED_DB = 0.5
_MARGINAL_DB = 13.8
"""Where the model's receiver starts to decode at the rate 9/10 and 108 ps."""
_SAMPLES = 530_000
"""One period at 50 GS/s."""


def run(plan: Plan) -> Iterator[Finding]:
    """This part of the study."""
    rng = plan.begin("raw captures")
    records = plan.size(quick=1, full=8)
    for dgd_bits, osnr_db in {0.0: 9.0, 0.5: 11.0, 1.25: 16.0}.items():
        results = [_decode(dgd_bits, osnr_db, rng, coded=False) for _ in range(records)]
        ber = Estimate.of_ratio(sum((x.schemes["bcjr"].count for x in results), ErrorCount()))
        model = link(dgd_bits, coded=False)
        same, worse = (final_ber(model, osnr_db - x, 4 * records, rng).value for x in (0, 1))
        per_db = math.log(worse / same)
        error_db = ber.standard_error / ber.value / per_db
        penalty = Estimate(math.log(ber.value / same) / per_db, error_db)
        row = Row(f"Penalty of a raw capture, BCJR, d = {dgd_bits:g}", penalty, "dB")
        yield row.near(0, _ALLOWED_DB)

    osnr_db = _MARGINAL_DB + _ALLOWED_DB
    results = [_decode(HEADLINE_DGD_BITS, osnr_db, rng) for _ in range(records)]
    count = sum((x.schemes["turbo"].count for x in results), ErrorCount())
    note = f"{_ALLOWED_DB} dB above where the model's receiver starts to decode."
    row = Row(f"Turbo BER of a raw capture, {osnr_db:g} dB", count.ber, note=note)
    yield row.within(high=1e-4)
    yield from _reed_solomon(plan)


def _reed_solomon(plan: Plan) -> Iterator[Finding]:
    rng = plan.begin("the Reed-Solomon stage")
    settings = {"precoder": False, "fec": {"family": "reed-solomon"}}
    periods = plan.size(quick=2, full=12)
    turbo = _decode(HEADLINE_DGD_BITS, 15.0, rng, periods, **settings).schemes["turbo"]
    note = "Raw captures without the precoder at 15 dB, whose floor is high enough to count."
    yield Row("Floor before RS(255, 239)", turbo.count.ber, note=note).within(low=1e-5)
    yield Row("Most byte errors in a word", int(turbo.extra["most_byte_errors"]))
    left = turbo.extra["post_fec_errors"] / max(turbo.count.errors, 1)
    note = "A word survives 8 byte errors, which this floor exceeds now and then."
    yield Row("Share of those errors left after RS(255, 239)", left, note=note).within(high=0.1)
    words = turbo.extra["words_by_byte_errors"]
    series = [Series("no precoder, 15 dB", np.arange(len(words) + 0.0), words, "steps")]
    yield Panel("Before RS(255, 239)", "Byte errors in a word", "Words", series, name="byte-errors")


def _decode(
    dgd_bits: float, model_osnr_db: float, rng: np.random.Generator, periods: int = 1, **values: Any
) -> Result:
    settings = TurboPmdSettings.parse(values)
    transmission = transmit(values, system=NAME, seed=int(rng.integers(1 << 31)))
    bench = {
        "osnr_db": osnr_db_of(model_osnr_db, settings.information_rate_bps),
        "dgd_ps": dgd_bits / settings.line_rate_bps * 1e12,
        "scope": {"samples": periods * _SAMPLES, "sfo_ppm": rng.uniform(-100, 100)},
    }
    return process(simulate(transmission, bench, rng=rng))
