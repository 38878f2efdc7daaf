"""EXIT charts, and the OSNR at which their tunnel closes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from labdsp.analysis.exit_chart import trajectory
from labdsp.analysis.monte_carlo import Estimate
from labdsp.analysis.panels import Panel, Series
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row
from labdsp.studies.turbo_pmd.links import HEADLINE_DGD_BITS, OSNR_LABEL, link, uncoded_need_db

_PINCH_OFFS_DB = {0.0: {2: 6.5, 9: 7.6, 30: 8.7}, 1.25: {2: 11.8, 19: 14.5, 30: 15.0}}
_GAINS_DB = {0.0: {30: 7.9, 2: 10.0}, 1.25: {30: 10.6, 2: 13.7}}
_PUBLISHED_GAINS_DB = {30: 8.0, 2: 10.0}
_AXES = "Information into the equaliser (bit)", "Information out of the equaliser (bit)"


def run(plan: Plan) -> Iterator[Finding]:
    """This part of the study."""
    yield from _headline(plan)
    yield from _rates(plan)
    yield from _against_dgd(plan)
    yield from _doping(plan)


def _pinch_off(plan: Plan, dgd_bits: float, rng: np.random.Generator, **settings: Any) -> Estimate:
    blocks, bits = plan.size(quick=(4, 15_000), full=(6, 100_000))
    chosen = link(dgd_bits, block_bits=bits, **settings)
    found = [chosen.pinch_off_db(chosen.outer_curve(rng), rng) for _ in range(blocks)]
    return Estimate.of_mean(np.array(found))


def _headline(plan: Plan) -> Iterator[Finding]:
    rng = plan.begin("EXIT chart, rate 9/10")
    chosen = link(0).with_dgd_ps(108)
    note = "108 ps is d = 1.2 at this rate, not the 1.08 of the paper's caption."
    found = _pinch_off(plan, chosen.dgd_bits, rng)
    row = Row("Pinch-off, rate 9/10, 108 ps", found, "dB", "13.6 to 13.7", note=note)
    yield row.near(13.70, 0.15)
    if not plan.quick:
        literal = _pinch_off(plan, 1.08, rng)
        yield Row("Pinch-off, rate 9/10, d = 1.08", literal, "dB").near(14.0, 0.15)
        loss = _pinch_off(plan, 1.08, rng, feedback="7", feed_forward="5") - literal
        note = "Its feedback's period of 3 divides K = 9."
        yield Row("Loss of the code (7, 5) there", loss, "dB", None, "over 0.5", note)

    series = []
    for osnr_db in (13.0, 13.7, 14.5):
        inner = chosen.inner_curve(osnr_db, rng)
        series.append(Series(f"equaliser, {osnr_db} dB", inner.prior, inner.extrinsic))
    gaussian, fed = chosen.outer_curve(rng), chosen.outer_curve(rng, fed_at_db=13.7)
    history = chosen.run(14.5, rng)
    series += [
        Series("decoder", gaussian.extrinsic, gaussian.prior, "dashed"),
        Series("decoder fed by the equaliser", fed.extrinsic, fed.prior, "points"),
        Series("receiver, 14.5 dB", *trajectory(history.from_equaliser, history.from_decoder)),
    ]
    yield Panel("Rate 9/10, DGD 108 ps", *_AXES, series, name="exit", y_range=(0.7, 1.0))


def _rates(plan: Plan) -> Iterator[Finding]:
    for dgd_bits, by_group in _PINCH_OFFS_DB.items():
        rng = plan.begin(f"pinch-off, d = {dgd_bits:g}")
        for group, expected_db in by_group.items():
            where = f"rate {group}/{group + 1}, d = {dgd_bits:g}"
            found = _pinch_off(plan, dgd_bits, rng, group_bits=group)
            yield Row(f"Pinch-off, {where}", found, "dB").near(expected_db, 0.3)
            if group in _PUBLISHED_GAINS_DB:
                published_db = None if dgd_bits else _PUBLISHED_GAINS_DB[group]
                gain = uncoded_need_db(dgd_bits) - found
                row = Row(f"Gain over uncoded, {where}", gain, "dB", published_db)
                yield row.near(_GAINS_DB[dgd_bits][group], 0.4)


def _against_dgd(plan: Plan) -> Iterator[Finding]:
    rng = plan.begin("pinch-off against DGD")
    grid = np.linspace(0, 2, plan.size(quick=5, full=9))
    needs_db = {}
    for group in (2, 9, 19, 30):
        chosen = link(0, group_bits=group, block_bits=plan.size(quick=10_000, full=100_000))
        outer = chosen.outer_curve(rng)
        found = [chosen.replace(dgd_bits=d).pinch_off_db(outer, rng) for d in grid]
        needs_db[f"rate {group}/{group + 1}"] = np.array(found)
    for name, label, reference_db in (
        ("pinch-off", OSNR_LABEL, 0.0),
        ("pinch-off-penalty", "Penalty over uncoded d = 0 (dB)", uncoded_need_db()),
    ):
        series = [
            Series(key, grid, each - reference_db, "marked") for key, each in needs_db.items()
        ]
        yield Panel("Pinch-off against DGD", "d", label, series, name=name)


def _doping(plan: Plan) -> Iterator[Finding]:
    rng = plan.begin("doping")
    blocks, bits = plan.size(quick=(4, 15_000), full=(8, 100_000))
    starts, rises, series = [], [], []
    for period in (1, 16, 256):
        chosen = link(HEADLINE_DGD_BITS, doping_period=period, block_bits=bits)
        curves = [chosen.inner_curve(13.7, rng) for _ in range(blocks)]
        prior, extrinsic = np.array([(each.prior, each.extrinsic) for each in curves]).swapaxes(
            0, 1
        )
        starts.append(Estimate.of_mean(extrinsic[:, 0]))
        rises.append(Estimate.of_mean(extrinsic[:, -1] - extrinsic[:, 0]))
        series.append(Series(f"period {period}", prior.mean(axis=0), extrinsic.mean(axis=0)))
    for effect, change in (("lifts", starts[-1] - starts[0]), ("flattens", rises[0] - rises[-1])):
        yield Row(f"Doping period 256 {effect} the inner curve by", change, "bit").within(low=0)
    yield Panel("Doping, d = 1.2, 13.7 dB", *_AXES, series, name="doping")
