"""EXIT charts, and the OSNR at which their tunnel closes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from labdsp.analysis.exit_chart import trajectory
from labdsp.analysis.monte_carlo import Estimate
from labdsp.studies.charts import Chart, Series
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row
from labdsp.studies.turbo_pmd.links import HEADLINE_DGD_BITS, OSNR_LABEL, link, uncoded_need_db

_PINCH_OFFS_DB = {0.0: {2: 6.5, 9: 8.7, 30: 9.9}, 1.25: {2: 11.8, 19: 14.5, 30: 15.0}}
_GAINS_DB = {0.0: {30: 6.7, 2: 10.0}, 1.25: {30: 10.6, 2: 13.7}}
_PUBLISHED_GAINS_DB = {30: 8.0, 2: 10.0}
_DISPROVED = {(0.0, 9), (0.0, 30)}
_BRACKET_DB = 0.35
_TOO_HIGH = (
    "The expected figure does not hold: the running receiver decodes 0.5 dB under it. Tested "
    "instead: above the channel's capacity limit, and where the receiver starts to decode."
)
_AS_PUBLISHED = (
    "The expected 6.7 dB follows from the pinch-off of 9.9 dB, which does not hold. "
    "The published figure does, and is tested."
)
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
    yield Chart("exit", "Rate 9/10, DGD 108 ps", *_AXES, series, y_range=(0.7, 1.0))


def _rates(plan: Plan) -> Iterator[Finding]:
    for dgd_bits, by_group in _PINCH_OFFS_DB.items():
        rng = plan.begin(f"pinch-off, d = {dgd_bits:g}")
        for group, expected_db in by_group.items():
            where = f"rate {group}/{group + 1}, d = {dgd_bits:g}"
            found = _pinch_off(plan, dgd_bits, rng, group_bits=group)
            disproved = (dgd_bits, group) in _DISPROVED
            if disproved:
                yield from _disproof(where, group, found, expected_db, rng)
            else:
                yield Row(f"Pinch-off, {where}", found, "dB").near(expected_db, 0.3)
            if group not in _PUBLISHED_GAINS_DB:
                continue
            gain, published_db = uncoded_need_db(dgd_bits) - found, _PUBLISHED_GAINS_DB[group]
            name, independent_db = f"Gain over uncoded, {where}", _GAINS_DB[dgd_bits][group]
            if disproved:
                row = Row(name, gain, "dB", published_db, independent_db, _AS_PUBLISHED)
                yield row.within(published_db - 0.4, published_db + 0.4)
            else:
                published = None if dgd_bits else published_db
                yield Row(name, gain, "dB", published).near(independent_db, 0.4)


def _disproof(
    where: str, group: int, found: Estimate, expected_db: float, rng: np.random.Generator
) -> Iterator[Finding]:
    chosen = link(0, group_bits=group)

    def ber(osnr_db: float) -> float:
        return float(chosen.run(osnr_db, rng).errors[-1] / chosen.settings.data_bits)

    row = Row(f"Pinch-off, {where}", found, "dB", None, expected_db, _TOO_HIGH)
    yield row.within(low=_capacity_limit_db(group))
    yield Row(f"BER at {expected_db - 0.5:g} dB, {where}", ber(expected_db - 0.5)).within(high=1e-4)
    reach_db = _BRACKET_DB + 2 * found.standard_error
    agrees = ber(found.value + reach_db) < 1e-4 < ber(found.value - reach_db)
    yield Row(f"Decodes above that pinch-off and not under it, {where}", agrees).exactly(True)


def _capacity_limit_db(group: int) -> float:
    """Where the channel without PMD carries as many bits as the rate, from scipy's density."""
    from scipy import optimize, special, stats

    chosen = link(0, group_bits=group)

    def surplus(osnr_db: float) -> float:
        channel, samples = chosen.channel(osnr_db), np.linspace(0.01, 300, 3000)
        levels = channel.levels[[0, 1], [0, -1], None] / channel.variance
        mass = stats.ncx2.pdf(samples, channel.degrees, levels) * (samples[1] - samples[0]) / 2
        capacity = special.rel_entr(mass, mass.sum(axis=0) / 2).sum() / np.log(2)
        return float(capacity - chosen.settings.code_rate)

    return float(optimize.brentq(surplus, 3, 11))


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
        yield Chart(name, "Pinch-off against DGD", "d", label, series)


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
    yield Chart("doping", "Doping, d = 1.2, 13.7 dB", *_AXES, series)
