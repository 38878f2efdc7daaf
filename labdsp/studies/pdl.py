"""Capacity, detectors and rare states under PDL, against figures that were computed apart."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import optimize

from labdsp._types import Real
from labdsp.analysis import margins, snr_matrix
from labdsp.analysis.maxwell import Maxwellian
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.pdl import pdl_db
from labdsp.analysis.pdl_law import pdl_distribution, repeating_law
from labdsp.analysis.prediction import Predictor
from labdsp.coding.linear_detection import Detector, lmmse_filters
from labdsp.coding.pt_codes import named_code
from labdsp.dsp.whitening import inverse, product
from labdsp.link import jones
from labdsp.link.importance import Tilt, sample
from labdsp.link.rare_states import draw_states
from labdsp.link.settings import LinkSettings
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row

_RARE = 1e-5
_KINDS = ("worse polarization", "balanced and linear", "capacity")
_HIGH_SNR_PENALTIES_DB = {
    2: (1.114, 0.228, 0.114),
    3: (1.754, 0.508, 0.254),
    6: (3.963, 1.926, 0.963),
}
_NEEDED_DB = {4: 5.75, 16: 12.12}
_PENALTIES_DB: dict[tuple[str, Detector], dict[int, float]] = {
    ("uncoded", "ml"): {4: 2.34, 16: 2.10},
    ("square", "ml"): {4: 1.54, 16: 1.61},
    ("tetra", "ml"): {4: 1.24, 16: 1.53},
    ("silver", "lmmse"): {4: 1.56, 16: 1.83},
    ("silver", "sic"): {4: 0.84, 16: 1.00},
    ("silver", "ml"): {4: 0.77},
    ("golden", "ml"): {4: 0.96},
}
_LAWS_DB = {
    (5, 2.0): (4.214, 8.960, 9.678, 13.44),
    (10, 1.0): (2.948, 6.942, 8.204, 9.40),
    (20, 0.5): (2.073, 5.069, 6.222, 6.61),
}
_MARGINS_DB = {
    (5, 2.0): ((5.20, 2.84, 0.57), (3.39, 1.50, 0.57)),
    (20, 0.5): ((2.95, 1.17, 0.14), (1.76, 0.53, 0.19)),
}


def run(plan: Plan) -> Iterator[Finding]:
    """The study."""
    yield from one_element(plan)
    yield from penalties(plan)
    yield from many_elements(plan)
    yield from link_margins(plan)


def one_element(plan: Plan) -> Iterator[Finding]:
    """Capacity, and what the linear detectors make of it."""
    directions = plan.begin("one element").standard_normal((200, 3))
    directions = np.vstack([[1, 0, 0], directions / np.linalg.norm(directions, axis=1)[:, None]])

    def sinr(name: str, snr: Real, cancel: bool = False) -> Real:
        return 0.5 / lmmse_filters(named_code(name), snr_matrix.as_channel(snr), cancel).variance

    snr = snr_matrix.of_decibels(13, 6 * directions)
    capacity, plain = snr_matrix.capacity(snr), snr_matrix.capacity(snr[0] * [1, 0, 0, 0])
    yield Row("Capacity at 13 dB, PDL 6 dB", capacity.min(), "bit").near(8.2115, 1e-4)
    yield Row("Capacity at 13 dB, no PDL", float(plain), "bit").near(8.7781, 1e-4)
    layers = sinr("silver", snr, cancel=True)
    for number, (own, expected_db) in enumerate(((layers[:, :4], 11.188), (layers[:, 4:], 13)), 1):
        quantity = f"Silver with cancellation, least SNR of layer {number}"
        yield Row(quantity, 10 * math.log10(own.min()), "dB").near(expected_db, 1e-3)
    gap = np.abs(np.log2(1 + layers).sum(axis=1) / 4 - capacity).max()
    yield Row("Silver with cancellation, gap to capacity", gap, "bit").within(high=1e-9)

    for element_db, expected in _HIGH_SNR_PENALTIES_DB.items():
        snr = snr_matrix.of_decibels(60, element_db * directions)
        least = sinr("uncoded", snr).min(), sinr("silver", snr).min()
        least += (2 ** (snr_matrix.capacity(snr).min() / 2),)  # type: ignore[assignment]
        for kind, value, expected_db in zip(_KINDS, least, expected, strict=True):
            quantity = f"Penalty at high SNR, PDL {element_db} dB, {kind}"
            yield Row(quantity, 60 - 10 * math.log10(value), "dB").near(expected_db, 1e-3)


def penalties(plan: Plan) -> Iterator[Finding]:
    """At 6 dB of PDL and an NGMI of 0.9, in the worst of a thousand states."""
    rng, limit = plan.begin("penalties in the worst state"), margins.Limit("ngmi", 0.9)
    states = draw_states(LinkSettings(pdl_db=6), 1.0, 20_000, rng)
    for qam, expected_db in _NEEDED_DB.items():
        predictor = Predictor(named_code("uncoded", qam), "lmmse", rng)
        plain_db = float(margins.needed_snr_db(predictor, limit, np.zeros((1, 3)))[0])
        yield Row(f"SNR for NGMI 0.9, {qam}-QAM", plain_db, "dB").near(expected_db, 0.01)

        def excess(snr_db: float, predictor: Predictor = predictor) -> float:
            aligned = snr_matrix.of_decibels(snr_db, np.array([[6.0, 0, 0]]))
            return float(predictor.of_axes(aligned).ngmi.min()) - limit.value

        quantity = f"Penalty, {qam}-QAM, uncoded, one FEC a polarization"
        yield Row(quantity, optimize.brentq(excess, 0, 30) - plain_db, "dB").near(3.96, 0.1)
    for (name, detector), by_qam in _PENALTIES_DB.items():
        for qam, expected_db in by_qam.items():
            predictor = Predictor(named_code(name, qam), detector, rng)
            (margin,), _ = margins.scheme_margins_db(predictor, limit, [states], 1e-3, rng)
            quantity = f"Penalty, {qam}-QAM, {name}, {detector.upper()}"
            yield Row(quantity, margin.value, "dB").near(expected_db, 0.1)


def many_elements(plan: Plan) -> Iterator[Finding]:
    """The exact law, beside a Maxwellian and beside matrices that are drawn by importance."""
    rng, series = plan.begin("the law of many elements"), []
    for (count, element_db), (mean_db, common_db, rare_db, maxwell_db) in _LAWS_DB.items():
        law, name = pdl_distribution([element_db] * count), f"{count} x {element_db:g} dB"
        maxwellian = Maxwellian(law.mean() * math.sqrt(math.pi / 8))
        yield Row(f"PDL of {name}, mean", law.mean(), "dB").near(mean_db, 1e-3)
        yield Row(f"PDL of {name}, at 1e-3", float(law.isf(1e-3)), "dB").near(common_db, 1e-3)
        yield Row(f"PDL of {name}, at 1e-5", float(law.isf(_RARE)), "dB").near(rare_db, 1e-3)
        sampled_db, _, weights = _elements(count, element_db, 20_000, rng)
        found_db = margins.exceeded(sampled_db, weights, _RARE).value
        yield Row(f"PDL of {name}, at 1e-5, sampled", found_db, "dB").near(rare_db, 0.03)
        grid_db = np.linspace(0, 14, 1401)
        found_db = float(
            np.interp(-math.log(_RARE), -np.log(maxwellian.survival(grid_db)), grid_db)
        )
        yield Row(f"PDL of {name}, at 1e-5, Maxwellian", found_db, "dB").near(maxwell_db, 0.01)
        series += [Series(name, grid_db, law.sf(grid_db))]
        series += [Series(name, grid_db, maxwellian.survival(grid_db), "dashed")]
    labels = ("Exact laws, and Maxwellians (dashed)", "PDL (dB)", "Probability of more")
    yield Panel(*labels, series, name="pdl-tails", log_y=True, y_range=(1e-7, 1.5))

    law, name = repeating_law(2.0, 5, 1000), "5 x 2 dB with one repeated rotation"
    yield Row(f"PDL of {name}, mean", law.mean(), "dB").near(5.43, 0.01)
    yield Row(f"PDL of {name}, deviation", law.std(), "dB").near(2.62, 0.01)
    yield Row(f"PDL of {name}, share above 8.96 dB", float(law.sf(8.96))).near(0.11, 0.005)


def link_margins(plan: Plan) -> Iterator[Finding]:
    """At 1e-5 and a high SNR, for elements of unit mean gain with no control of the power."""
    rng = plan.begin("margins without power control")
    for (count, element_db), tables in _MARGINS_DB.items():
        _, noises, weights = _elements(
            count, element_db, plan.size(quick=50_000, full=400_000), rng
        )
        places = ("at the receiver", "after each element")
        for place, noise, expected in zip(places, noises, tables, strict=True):
            t, m1 = noise[:, 0], noise[:, 1]
            figures = t + np.abs(m1), t, np.sqrt(snr_matrix.determinant(noise))
            for kind, values, expected_db in zip(_KINDS, figures, expected, strict=True):
                found_db = margins.exceeded(10 * np.log10(values), weights, _RARE).value
                quantity = f"Margin of {count} x {element_db:g} dB, noise {place}, {kind}"
                yield Row(quantity, found_db, "dB").near(expected_db, 0.05)


def _elements(
    count: int, element_db: float, states: int, rng: np.random.Generator
) -> tuple[Real, tuple[Real, Real], Real]:
    """The PDL, the noise at the input for each of its two places, and the weights."""

    def draw(tilt: Tilt) -> Real:
        total, mean = jones.rotation(np.zeros((tilt.count, 1))), np.zeros((tilt.count, 4))
        for _ in range(count):
            total = product(jones.pdl_element(element_db, tilt.axes(total, "element")), total)
            last = snr_matrix.of_matrices(inverse(product(jones.adjoint(total), total))[:, 0])
            mean += last / count
        return np.column_stack([pdl_db(total[:, 0]), last, mean])

    def badness(drawn: Real) -> Real:
        return np.array([drawn[:, 0], drawn[:, 5], snr_matrix.determinant(drawn[:, 5:])])

    drawn, weights = sample(draw, badness, _RARE, states, rng)
    return drawn[:, 0], (drawn[:, 1:5], drawn[:, 5:]), weights
