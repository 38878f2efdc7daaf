"""Non-uniform constellations with LDPC coding for dual-polarization coherent OFDM.

After Pérez-Calderón, Baena-Lecuyer, Oria Oria and García Doblado (2021). Triples are for the code
rates 3/15, 4/15 and 5/15, and tables are keyed by the link's mean PDL in dB.
"""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from labdsp._types import Real
from labdsp.analysis import code_theory
from labdsp.analysis.gmi import snr_for_rate_db
from labdsp.analysis.monte_carlo import Estimate, ber_curve
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.pdl import pdl_db
from labdsp.coding.constellation import Constellation
from labdsp.coding.fec.ldpc import Ldpc
from labdsp.coding.fec.repeat_accumulate import SHORT_FRAME, repeat_accumulate, substitute_addresses
from labdsp.coding.pt_codes import Code, named_code
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row
from labdsp.studies.shaping import (
    RATIOS,
    DecodedLink,
    OfdmLink,
    search_by_decoding,
    search_by_gmi,
    shaped_code,
)

_RATES = {f"{fifteenths}/15": fifteenths / 15 for fifteenths in (3, 4, 5)}
_SQUARE = 3.0
_SQUARE_CODES = {"SM": "uncoded", "Silver": "silver", "Golden": "golden"}

_PUBLISHED_RATIOS = {1: (1.2, 2.2, 2.2), 2: (1.0, 2.0, 2.4), 3: (1.2, 1.6, 1.8)}
_PUBLISHED_GAINS_DB = {
    "SM": {1: (0.46, 0.10, 0.01), 2: (0.45, 0.16, 0.08), 3: (0.66, 0.24, 0.19)},
    "Silver": {1: (0.46, 0.08, 0.02), 2: (0.47, 0.18, 0.16), 3: (0.68, 0.45, 0.28)},
    "Golden": {1: (0.49, 0.14, 0.02), 2: (0.57, 0.13, 0.17), 3: (0.82, 0.37, 0.32)},
}
_AGREEMENT_DB = {"SM": 0.2, "Silver": 0.25, "Golden": 0.25}
_PUBLISHED_BER = 1e-4

_GMI_RATIOS = (1.0, 1.0, 1.8)
_GMI_GAINS_DB = {1: (0.56, 0.36, 0.11), 3: (0.57, 0.37, 0.11)}
_GMI_GAINS_AS_PUBLISHED_DB = (0.54, 0.17, 0.09)
_CODED_GAINS_DB = (0.47, 0.19, 0.02)

_FLAT = (
    "The optimum is flat and depends on the code. At rate 4/15 the published ratios are not the "
    "best by GMI or with the substitute code, so what they lose is tested and not their place."
)
_NO_RISE = (
    "The paper does not hold in its trend: its gains rise with PDL, and neither GMI nor decoding "
    "shows that. Its 0.66 dB exceeds the gain in GMI; its 0.82 dB is over Golden-coded 16-QAM."
)


def run(plan: Plan) -> Iterator[Finding]:
    """The study."""
    yield from _foundations(plan)
    for mean_pdl_db in _PUBLISHED_RATIOS:
        yield from _by_gmi(plan, mean_pdl_db)
    for mean_pdl_db in _PUBLISHED_RATIOS:
        yield from _by_decoding(plan, mean_pdl_db)
    yield from _headline(plan)


def _foundations(plan: Plan) -> Iterator[Finding]:
    for name, inverse in {"golden": 5, "silver": 7}.items():
        least = code_theory.minimum_determinant(named_code(name))
        yield Row(f"Least |det X|^2, {name}", least).near(1 / inverse, 1e-9)

    rng = plan.begin("the 20-section link")
    histograms = []
    for mean_db, independent_db in {1: 1.00, 2: 2.01, 3: 3.03}.items():
        links = OfdmLink(mean_db, matrices=1).draw(plan.size(quick=4000, full=20_000), rng)
        mean = Estimate.of_mean(pdl_db(links))
        row = Row(f"Mean PDL of the {mean_db} dB link", mean, "dB", published=mean_db)
        yield row.near(independent_db, 0.03 * mean_db)
        histograms.append(Series.of_samples(f"mean {mean_db} dB", pdl_db(links)))
    yield Panel("The 20-section link", "PDL (dB)", "Density (1/dB)", histograms, name="link-pdl")

    rng = plan.begin("16-QAM on a scalar channel")
    limits_db, thresholds_db = (-0.65, 0.98, 2.36), (0.28, 1.74, 2.92)
    for (name, rate), limit_db, coded_db in zip(
        _RATES.items(), limits_db, thresholds_db, strict=True
    ):
        limit = snr_for_rate_db(Constellation.qam(16), rate)
        yield Row(f"16-QAM C/N for GMI = 4R, rate {name}", limit, "dB").near(limit_db, 0.02)
        (found,) = search_by_decoding(_link(plan, rate, 0, rng), [shaped_code(_SQUARE)])
        yield Row(f"16-QAM coded threshold, rate {name}", found, "dB").near(coded_db, 0.2)


def _by_gmi(plan: Plan, mean_pdl_db: int) -> Iterator[Finding]:
    rng = plan.begin(f"shaping by GMI, PDL {mean_pdl_db} dB")
    link = OfdmLink(mean_pdl_db, matrices=8)
    repeats, links = plan.size(quick=(8, 16), full=(16, 128))
    required_db = np.array(
        [search_by_gmi([*_RATES.values()], link.draw(links, rng), rng) for _ in range(repeats)]
    )
    gains_db = (required_db[:, [_place(_SQUARE)]] - required_db).transpose(2, 1, 0)
    best = gains_db.mean(axis=2).argmax(axis=1)
    for index, name in enumerate(_RATES):
        where = f"rate {name}, PDL {mean_pdl_db} dB"
        ratio = _PUBLISHED_RATIOS[mean_pdl_db][index]
        most, as_published = gains_db[index, best[index]], gains_db[index, _place(ratio)]
        published_db = _PUBLISHED_GAINS_DB["SM"][mean_pdl_db][index]
        best_ratio = RATIOS[best[index]]
        yield Row(f"Best a by GMI, {where}", best_ratio, "", ratio, _GMI_RATIOS[index], _FLAT)
        loss = Estimate.of_mean(most - as_published)
        yield Row(f"GMI loss of the published a, {where}", loss, "dB").within(high=0.25)
        row = Row(f"GMI gain over SM, best a, {where}", Estimate.of_mean(most), "dB", published_db)
        if mean_pdl_db == 1:
            yield row.near(_GMI_GAINS_DB[1][index], 0.03)
            gain = Estimate.of_mean(as_published)
            row = Row(f"GMI gain over SM, published a, {where}", gain, "dB", published_db)
            yield row.near(_GMI_GAINS_AS_PUBLISHED_DB[index], 0.03)
        elif mean_pdl_db in _GMI_GAINS_DB:
            yield dataclasses.replace(row, expected=_GMI_GAINS_DB[mean_pdl_db][index])
        else:
            yield row
    rising = bool((np.diff(best) >= 0).all())
    yield Row(f"Best a does not fall with rate, PDL {mean_pdl_db} dB", rising).exactly(True)
    curves = {
        name: [Estimate.of_mean(samples) for samples in gains]
        for name, gains in zip(_RATES, gains_db, strict=True)
    }
    yield _gain_chart("gmi", "by GMI", mean_pdl_db, curves)


def _by_decoding(plan: Plan, mean_pdl_db: int) -> Iterator[Finding]:
    curves = {}
    for index, (name, rate) in enumerate(_RATES.items()):
        where = f"rate {name}, PDL {mean_pdl_db} dB"
        link = _link(plan, rate, mean_pdl_db, plan.begin(f"decoding, {where}"))
        ratio = _PUBLISHED_RATIOS[mean_pdl_db][index]
        shaped, *square = search_by_decoding(link, _contenders(ratio).values())
        for rival, needs in zip(_SQUARE_CODES, square, strict=True):
            quantity = f"Coded gain over {rival}, {where}"
            row = _gain_row(quantity, needs - shaped, rival, mean_pdl_db, index)
            tested = (rival, mean_pdl_db) == ("SM", 1)
            yield row.near(_CODED_GAINS_DB[index], 0.15) if tested else row
        if plan.quick:
            continue
        sweep = search_by_decoding(link, map(shaped_code, RATIOS))
        best = int(np.nanargmin([each.value for each in sweep]))
        yield Row(f"Best a by decoding, {where}", RATIOS[best], published=ratio, note=_FLAT)
        # The least of many noisy figures is too low, so the winner is measured again.
        loss = shaped - link.threshold_db(shaped_code(RATIOS[best]), sweep[best].value)
        yield Row(f"Coded loss of the published a, {where}", loss, "dB").within(high=0.25)
        curves[name] = [square[0] - each for each in sweep]
    if curves:
        yield _gain_chart("decoded", "by decoding", mean_pdl_db, curves)


def _headline(plan: Plan) -> Iterator[Finding]:
    """The paper's largest gains: rate 3/15 at 3 dB, by its own figure of merit."""
    link = _link(plan, _RATES["3/15"], 3, plan.begin("decoded BER, rate 3/15, PDL 3 dB"))
    link = dataclasses.replace(link, errors=1000, ber=_PUBLISHED_BER)
    codes = _contenders(_PUBLISHED_RATIOS[3][0])
    del codes["Silver"]
    series, needs = [], dict.fromkeys(codes, Estimate(np.nan))
    for name, code in codes.items():
        start_db = round(snr_for_rate_db(code.constellation, link.fec.rate) + 0.9, 1)
        trial, settings_db = link.trial(code, frames=False), start_db + 0.1 * np.arange(20)
        curve = ber_curve(trial, settings_db, link.errors, plan.size(quick=5e4, full=1e6))
        series.append(Series.of_curve(name, curve))
        if not plan.quick:
            needs[name] = link.threshold_db(code, curve.settings[-1])
    yield Panel("Rate 3/15, PDL 3 dB", "C/N (dB)", "Decoded BER", series, name="ber", log_y=True)
    for rival in ("SM", "Golden"):
        quantity = f"Gain over {rival} at BER 1e-4, rate 3/15, PDL 3 dB"
        row = _gain_row(quantity, needs[rival] - needs["NUC-SM"], rival, 3, 0)
        yield row.left_for_full_run() if plan.quick else row


def _contenders(ratio: float) -> dict[str, Code]:
    square = {name: shaped_code(_SQUARE, scheme) for name, scheme in _SQUARE_CODES.items()}
    return {"NUC-SM": shaped_code(ratio), **square}


def _link(plan: Plan, rate: float, mean_pdl_db: float, rng: np.random.Generator) -> DecodedLink:
    failed_frames = plan.size(quick=8, full=32)
    return DecodedLink(_fec(round(rate * SHORT_FRAME)), OfdmLink(mean_pdl_db), failed_frames, rng)


@functools.cache
def _fec(message_bits: int) -> Ldpc:
    return Ldpc(repeat_accumulate(substitute_addresses(message_bits)))


def _place(ratio: float) -> int:
    return int(np.abs(RATIOS - ratio).argmin())


def _gain_row(quantity: str, gain: Estimate, rival: str, mean_pdl_db: int, index: int) -> Row:
    published_db, allowed_db = _PUBLISHED_GAINS_DB[rival][mean_pdl_db][index], _AGREEMENT_DB[rival]
    notes = [_NO_RISE] if mean_pdl_db == max(_PUBLISHED_RATIOS) else []
    if abs(gain.value - published_db) > allowed_db:
        notes.insert(0, f"Over {allowed_db} dB from the published gain.")
    return Row(quantity, gain, "dB", published_db, note=" ".join(notes))


def _gain_chart(name: str, how: str, mean_pdl_db: int, curves: dict[str, list[Estimate]]) -> Panel:
    series = []
    for rate, gains in curves.items():
        values: Real = np.array([gain.value for gain in gains])
        reach = 1.96 * np.array([gain.standard_error for gain in gains])
        interval = np.array([values - reach, values + reach])
        series.append(Series(f"rate {rate}", RATIOS, values, "marked", interval))
    title = f"Shaping {how}, PDL {mean_pdl_db} dB"
    return Panel(title, "a", "Gain over 16-QAM (dB)", series, name=f"{name}-{mean_pdl_db}db")
