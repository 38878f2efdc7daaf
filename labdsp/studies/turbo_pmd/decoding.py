"""The running turbo receiver at the rate 9/10 and a DGD of 108 ps."""

import itertools
from collections.abc import Iterator

import numpy as np

from labdsp._types import Real
from labdsp.analysis.monte_carlo import Estimate
from labdsp.analysis.panels import Panel, Series
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row
from labdsp.studies.turbo_pmd.links import HEADLINE_DGD_BITS, OSNR_LABEL, final_ber, link
from labdsp.systems.turbo_pmd.model import SymbolLink

_CODES = {2: ("7", "5"), 3: ("13", "15"), 4: ("23", "35")}
_DECODED = 1e-4


def run(plan: Plan) -> Iterator[Finding]:
    """This part of the study."""
    yield from _iterations(plan)
    yield from _variants(plan)
    yield from _floors(plan)


def _by_iteration(
    chosen: SymbolLink, osnr_db: float, blocks: int, rng: np.random.Generator
) -> Real:
    """(blocks, iterations): the BER."""
    most = chosen.settings.receiver.iterations
    errors = [chosen.run(osnr_db, rng).errors_after(most) for _ in range(blocks)]
    return np.array(errors) / chosen.settings.data_bits


def _iterations_needed(ber: Real) -> Estimate | None:
    decoded = ber < _DECODED
    return Estimate.of_mean(decoded.argmax(axis=1) + 1.0) if decoded.any(axis=1).all() else None


def _seen(label: str, x: Real, ber: Real) -> Series:
    return Series(label, x[ber > 0], ber[ber > 0], "marked")


def _iterations(plan: Plan) -> Iterator[Finding]:
    rng = plan.begin("iterations, rate 9/10")
    chosen, blocks = link(HEADLINE_DGD_BITS), plan.size(quick=2, full=8)
    grid = plan.size(quick=[13.4, 13.8, 14.5, 15.1], full=[13.4, 13.7, 13.8, 14, 14.2, 14.5, 15.1])
    ber = {osnr_db: _by_iteration(chosen, osnr_db, blocks, rng) for osnr_db in grid}
    for osnr_db, expected in {13.4: "stalls", 13.7: "stalls", 13.8: "marginal"}.items():
        if osnr_db in ber:
            last = Estimate.of_mean(ber[osnr_db][:, -1])
            row = Row(f"BER after 30 iterations, {osnr_db} dB", last, expected=expected)
            yield row.within(low=1e-2) if osnr_db == min(ber) else row
    eighth = Estimate.of_mean(ber[14.5][:, 7])
    yield Row("BER after 8 iterations, 14.5 dB", eighth).within(high=_DECODED)
    for osnr_db, expected_count in {14.5: 6, 15.1: 4}.items():
        needed = _iterations_needed(ber[osnr_db])
        yield Row(f"Iterations to a BER of 1e-4, {osnr_db} dB", needed, expected=expected_count)

    means = np.array([each.mean(axis=0) for each in ber.values()])
    counts, title = np.arange(1.0, means.shape[1] + 1), "Rate 9/10, DGD 108 ps"
    series = [_seen(f"{key} dB", counts, row) for key, row in zip(grid, means, strict=True)]
    yield Panel(title, "Iteration", "BER", series, name="iterations", log_y=True)
    series = [_seen(f"iteration {n}", np.array(grid), means[:, n - 1]) for n in (1, 2, 4, 8, 30)]
    yield Panel(title, OSNR_LABEL, "BER", series, name="turbo-ber", log_y=True)

    block, data, metrics = chosen.send(14.5, rng)
    bits, edges, series = block.code_bits(data), np.linspace(-50, 50, 151), []
    for number, each in itertools.islice(enumerate(block.iterate(metrics), 1), 0, 5, 2):
        for bit in (0, 1):
            llr = each.from_equaliser[bits == bit]
            series.append(Series.of_samples(f"iteration {number}", llr, edges))
    title = "Equaliser's LLRs by sent bit, 14.5 dB"
    yield Panel(title, "ln(P(1)/P(0))", "Density", series, name="l-values-turbo")


def _variants(plan: Plan) -> Iterator[Finding]:
    rng = plan.begin("doping and simpler receivers")
    blocks, bits = plan.size(quick=(2, 30_000), full=(6, 100_000))
    variants: dict[str, dict[str, object]] = {
        "doping period 16": {"doping_period": 16},
        "doping period 256": {"doping_period": 256},
        "tabulated max*": {"receiver": {"max_star": "table"}},
        "max-log": {"receiver": {"max_star": "max-log"}},
    }
    for name, settings in variants.items():
        chosen = link(HEADLINE_DGD_BITS, block_bits=bits, **settings)
        needed = _iterations_needed(_by_iteration(chosen, 14.5, blocks, rng))
        note = "" if needed else "Not every block gets there."
        yield Row(f"Iterations to a BER of 1e-4, 14.5 dB, {name}", needed, note=note)


def _floors(plan: Plan) -> Iterator[Finding]:
    rng = plan.begin("error floors")
    blocks = plan.size(quick=2, full=12)
    plain = final_ber(link(HEADLINE_DGD_BITS, precoder=False), 14.5, blocks, rng)
    yield Row("Floor without the precoder, 14.5 dB", plain, "", "early floor", 4e-4).within(
        1e-4, 2e-3
    )

    # K = 8 has no factor in common with any of the three feedback periods.
    floors = {}
    for memory, (feedback, forward) in _CODES.items():
        code = {"feedback": feedback, "feed_forward": forward, "group_bits": 8}
        for precoder in plan.size(quick=[False], full=[False, True]):
            chosen = link(HEADLINE_DGD_BITS, precoder=precoder, **code)
            floor = final_ber(chosen, 14.5, blocks * (3 if precoder else 1), rng)
            how = "precoded" if precoder else "no precoder"
            yield Row(f"Floor, memory {memory}, rate 8/9, 14.5 dB, {how}", floor)
            floors[memory, precoder] = floor
    fall = floors[min(_CODES), False] - floors[max(_CODES), False]
    yield Row("Fall of the floor from memory 2 to 4, no precoder", fall).within(low=0)
