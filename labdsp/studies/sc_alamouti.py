"""Single-carrier Alamouti coding with a one-photodiode heterodyne receiver.

After Faruk and co-authors (Optics Express, 2016). A linewidth here is that of both lasers times
the symbol period. A penalty is the SNR of a run less that at which theory gives the run's BER.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from labdsp._api import process, simulate, transmit
from labdsp._types import Array, Complex, Mask
from labdsp.analysis.monte_carlo import Curve, Estimate
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.q_factor import ErrorCount, q_db_from_ber
from labdsp.link.light import REFERENCE_BANDWIDTH_HZ
from labdsp.studies.alamouti_link import FEC_LIMIT, Model, Outcome, theory_ber, theory_snr_db
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row, Value
from labdsp.systems.single_carrier.alamouti.settings import ScAlamoutiSettings

_SHIPPED = ScAlamoutiSettings()
_NARROW, _WIDE = 1e-4, 3.3e-4
_SNR_DB = {0: 10.8, _NARROW: 11.2, _WIDE: 11.7}
_ANGLES = {"0": 0.0, "pi/8": math.pi / 8, "pi/4": math.pi / 4}
_MARGIN_DB = 1.0
_EXCHANGE = (
    "The paper does not hold for every polarization state: a phase slip can exchange the two "
    "outputs for good. Penalties are of the runs that stay locked."
)
_RARE = (
    "Without known pairs a few runs in a thousand lose lock for a time at this linewidth too, and "
    "then set the spread."
)


@dataclass(frozen=True)
class _Receiver:
    """An update and its steps."""

    step: float
    phase_step: float
    published: bool = False
    recover: bool = False

    def decode(self, model: Model, signal: Complex) -> Outcome:
        return model.decode(
            signal, self.step, self.phase_step, published=self.published, recover=self.recover
        )


def _default(linewidth: float, recover: bool = False) -> _Receiver:
    """The phase step follows the root of the linewidth, as a Kalman gain does."""
    phase_step = {0: 0.05, _NARROW: 0.3, _WIDE: 0.6}.get(linewidth, 32 * linewidth**0.5)
    return _Receiver(_SHIPPED.equaliser.step, phase_step, recover=recover)


def _published(linewidth: float) -> _Receiver:
    return _Receiver(2e-3 if linewidth <= _NARROW else 3e-3, 0.2, published=True)


@dataclass(frozen=True)
class _Case:
    """A row of the paper's results, with one entry for each of `_ANGLES`."""

    name: str
    linewidth: float
    receiver: _Receiver
    published: str
    expected: tuple[Value, Value, Value]
    accepted: tuple[tuple[float, float] | None, ...]
    expected_lost: str


_CASES = (
    _Case(
        "published update",
        _NARROW,
        _published(_NARROW),
        "about 0.5",
        (0.59, 0.65, 0.63),
        ((0.3, 0.8), None, None),
        "a third at pi/4",
    ),
    _Case(
        "default update",
        _NARROW,
        _default(_NARROW),
        "about 0.5",
        (0.30, 0.33, 0.34),
        ((-math.inf, 0.6),) * 3,
        "none",
    ),
    _Case(
        "published update",
        _WIDE,
        _published(_WIDE),
        "under 1",
        (1.16, 1.79, "lock always lost"),
        ((-math.inf, 1.4), None, None),
        "all at pi/4",
    ),
    _Case(
        "default update",
        _WIDE,
        _default(_WIDE),
        "under 1",
        (0.65, 0.84, "about 1"),
        ((-math.inf, 1.0), (-math.inf, 1.1), None),
        "about half at pi/4",
    ),
)


def run(plan: Plan) -> Iterator[Finding]:
    """The study."""
    yield Row("SNR at the FEC limit, theory", theory_snr_db(FEC_LIMIT), "dB").near(10.72, 0.02)
    rng = plan.begin("the frames")
    plain, guarded = Model.draw(0, rng), Model.draw(_SHIPPED.known_pair_spacing, rng)
    yield from _penalties(plan, plain)
    yield _ber_curves(plan, plain)
    yield _linewidth_sweep(plan, plain, guarded)
    yield from _states(plan, plain, guarded)
    yield from _recovery(plan, guarded)
    yield from _raw_captures(plan, guarded)


def _penalty_db(count: ErrorCount, snr_db: float) -> float:
    return snr_db - theory_snr_db(count.ber)


def _median_penalty(outcomes: list[Outcome], snr_db: float) -> Estimate | None:
    """Of the locked runs."""
    penalties = np.array([_penalty_db(each.count, snr_db) for each in outcomes if each.locked])
    if len(penalties) < 2:
        return Estimate(float(penalties[0]), math.nan) if len(penalties) else None
    error = math.sqrt(math.pi / 2) * Estimate.of_mean(penalties).standard_error
    return Estimate(float(np.median(penalties)), error)


def _penalties(plan: Plan, model: Model) -> Iterator[Row]:
    rng, runs = plan.begin("penalties"), plan.size(quick=3, full=12)

    def signals(linewidth: float, theta: float) -> list[Complex]:
        return [model.detect(_SNR_DB[linewidth], linewidth, (theta, 0), rng) for _ in range(runs)]

    outcomes = [_default(0).decode(model, signal) for signal in signals(0, _ANGLES["pi/8"])]
    penalty = _median_penalty(outcomes, _SNR_DB[0])
    yield Row("Penalty without phase noise", penalty, "dB", expected="under 0.1").within(high=0.2)

    for case in _CASES:
        label, lost = f"at {case.linewidth:.1e}, {case.name}", []
        for (name, theta), expected, accepted in zip(
            _ANGLES.items(), case.expected, case.accepted, strict=True
        ):
            outcomes = [case.receiver.decode(model, z) for z in signals(case.linewidth, theta)]
            lost.append(sum(not each.locked for each in outcomes))
            penalty = _median_penalty(outcomes, _SNR_DB[case.linewidth])
            row = Row(f"Penalty {label}, theta = {name}", penalty, "dB", case.published, expected)
            yield row.within(*accepted) if accepted else row
        counts = f"{', '.join(map(str, lost))} of {runs}"
        note = _EXCHANGE if any(lost) else ""
        yield Row(f"Runs that lose lock {label}", counts, expected=case.expected_lost, note=note)


def _ber_curves(plan: Plan, model: Model) -> Panel:
    rng = plan.begin("BER against SNR")
    snrs_db = tuple(np.arange(8, 15.1, plan.size(quick=2.0, full=0.5)).tolist())
    series = [Series("theory", snrs_db, [theory_ber(snr_db) for snr_db in snrs_db], "dashed")]
    for linewidth in _SNR_DB:
        signals = (model.detect(snr_db, linewidth, (0, 0), rng) for snr_db in snrs_db)
        counts = tuple(_default(linewidth).decode(model, signal).count for signal in signals)
        series.append(Series.of_curve(f"Δν·Ts = {linewidth:g}", Curve(snrs_db, counts)))
    axes, limit = ("SNR a polarization (dB)", "BER"), {"FEC limit": FEC_LIMIT}
    return Panel("Default update, θ = 0", *axes, series, name="ber", log_y=True, levels=limit)


def _linewidth_sweep(plan: Plan, plain: Model, guarded: Model) -> Panel:
    rng, runs = plan.begin("penalty against linewidth"), plan.size(quick=1, full=5)
    linewidths = plan.size(
        quick=(1e-5, _NARROW, _WIDE), full=(3e-6, 1e-5, 3e-5, _NARROW, 2e-4, _WIDE, 5e-4)
    )
    series = []
    for label, model, theta, receivers in (
        ("published, θ = 0", plain, 0.0, map(_published, linewidths)),
        ("default, θ = 0", plain, 0.0, map(_default, linewidths)),
        ("known pairs, θ = π/5", guarded, math.pi / 5, (_default(x, True) for x in linewidths)),
    ):
        penalties = []
        for linewidth, receiver in zip(linewidths, receivers, strict=True):
            snr_db = float(np.interp(linewidth, list(_SNR_DB), list(_SNR_DB.values())))
            signals = (model.detect(snr_db, linewidth, (theta, 0), rng) for _ in range(runs))
            penalty = _median_penalty([receiver.decode(model, z) for z in signals], snr_db)
            penalties.append(penalty.value + model.overhead_db if penalty else math.nan)
        series.append(Series(label, linewidths, penalties, "marked"))
    return Panel("Laser linewidth", "Δν·Ts", "Penalty (dB)", series, name="linewidth", log_x=True)


def _grid(plan: Plan) -> tuple[list[float], list[tuple[float, float]]]:
    """The angles of each axis, and every (theta, phi) with theta changing fastest."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, plan.size(quick=5, full=25)).tolist()
    return angles, [(theta, phi) for phi in angles for theta in angles]


def _map(name: str, title: str, label: str, angles: list[float], values: list[float]) -> Panel:
    grid = np.reshape(values, (len(angles), -1))
    return Panel(
        title, "θ (rad)", "φ (rad)", [Series(label, angles, angles)], name=name, colours=grid
    )


def _states(plan: Plan, plain: Model, guarded: Model) -> Iterator[Finding]:
    angles, states = _grid(plan)
    snr_db, limit_db = theory_snr_db(FEC_LIMIT) + _MARGIN_DB, float(q_db_from_ber(FEC_LIMIT))

    def survey(part: str, model: Model) -> tuple[Array, Mask]:
        rng, receiver = plan.begin(part), _default(_NARROW, recover=model is guarded)
        runs = [receiver.decode(model, model.detect(snr_db, _NARROW, at, rng)) for at in states]
        bers, locked = zip(*((each.count.ber, each.locked) for each in runs), strict=True)
        return q_db_from_ber(np.array(bers)), np.array(locked)

    q_db, locked = survey("polarization states", plain)
    least = Row("Least Q over the states", q_db.min(), "dB", "above the FEC limit", 7.39)
    yield least.within(low=limit_db)
    spread = Row("Spread of Q over the states that stay locked", np.ptp(q_db[locked]), "dB")
    yield replace(spread, expected=0.22).within(high=0.5)
    lost = f"{np.count_nonzero(~locked)} of {len(states)}"
    yield Row(f"States that lose lock at {_NARROW:.1e}", lost, expected="none", note=_RARE)
    spread = Row("Spread of Q over all states", np.ptp(q_db), "dB", expected=0.22, note=_RARE)
    yield replace(spread, is_known_miss=True).within(high=0.5)
    title = f"{len(states)} states, Δν·Ts = {_NARROW:g}"
    yield _map("states", title, "Q (dB)", angles, q_db.tolist())

    held_db, _ = survey("polarization states with known pairs", guarded)
    yield Row("Least Q over the states, known pairs", held_db.min(), "dB").within(low=limit_db)
    yield Row("Spread of Q over all states, known pairs", np.ptp(held_db), "dB").within(high=0.5)
    bins = np.histogram_bin_edges(np.r_[q_db, held_db], 2 * len(angles))
    samples = {"as in the paper": q_db, "known pairs": held_db}
    histograms = [Series.of_samples(label, each, bins) for label, each in samples.items()]
    yield Panel(title, "Q (dB)", "Density (1/dB)", histograms, name="states-histogram")


def _recovery(plan: Plan, model: Model) -> Iterator[Finding]:
    rng, (angles, states) = plan.begin("recovery from the exchange"), _grid(plan)
    snr_db, penalties, lost_with, lost_without = _SNR_DB[_WIDE], [], 0, 0
    for state in states:
        signal = model.detect(snr_db, _WIDE, state, rng)
        outcome = _default(_WIDE, recover=True).decode(model, signal)
        penalties.append(_penalty_db(outcome.count, snr_db) + model.overhead_db)
        lost_with += not outcome.locked
        lost_without += not _default(_WIDE).decode(model, signal).locked
    label = f"at {_WIDE:.1e}"
    note = f"Every run counts, and {model.overhead_db:.2f} dB is added for the known pairs."
    worst = Row(
        f"Worst penalty over the states {label}, known pairs", max(penalties), "dB", note=note
    )
    yield worst.within(high=1.2)
    yield Row(f"Mean penalty over the states {label}, known pairs", float(np.mean(penalties)), "dB")
    yield Row(f"States that lose lock {label}, known pairs", lost_with).exactly(0)
    yield Row(
        f"States that lose lock {label}, same signals without", f"{lost_without} of {len(states)}"
    )
    yield _map("recovery", f"Known pairs, Δν·Ts = {_WIDE:g}", "Penalty (dB)", angles, penalties)


def _raw_captures(plan: Plan, model: Model) -> Iterator[Row]:
    rng, runs = plan.begin("raw captures"), plan.size(quick=2, full=8)
    rate_hz = _SHIPPED.symbol_rate_hz
    transmission = transmit(system="sc-alamouti")
    for linewidth in (_NARROW, _WIDE):
        snr_db, losses = _SNR_DB[linewidth], []
        osnr_db = snr_db + 10 * math.log10(rate_hz / REFERENCE_BANDWIDTH_HZ)
        for theta, phi in rng.uniform(-np.pi / 2, np.pi / 2, (runs, 2)).tolist():
            link = {
                "osnr_db": osnr_db,
                "linewidth_hz": linewidth * rate_hz,
                "polarization_deg": np.degrees([theta, phi]).tolist(),
                "scope": {"sfo_ppm": rng.uniform(-100, 100)},
            }
            raw = process(simulate(transmission, link, rng=rng)).schemes["alamouti"].count
            signal = model.detect(snr_db, linewidth, (theta, phi), rng)
            ideal = _default(linewidth, recover=True).decode(model, signal).count
            losses.append(theory_snr_db(ideal.ber) - theory_snr_db(raw.ber))
        loss = Estimate.of_mean(np.array(losses))
        row = Row(f"Loss of a raw capture against the model at {linewidth:.1e}", loss, "dB")
        yield row.within(-0.5, 0.5)
