"""The codes under one PDL element, with the channel known: theory, penalties and gains."""

import math
from collections.abc import Iterator

import numpy as np

from labdsp.analysis import code_theory
from labdsp.analysis.code_theory import Rotations
from labdsp.analysis.monte_carlo import Estimate, Trial, ber_curve, find_threshold
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.q_factor import ErrorCount, q_db_from_ber
from labdsp.coding.fec.bch import Bch
from labdsp.coding.fec.interleaver import Interleaver
from labdsp.coding.pt_codes import CODE_NAMES, Code, named_code
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row
from labdsp.studies.symbol_link import States, lumped_channels, lumped_trial, soft_bits

_PDLS_DB = (0, 3, 6, 10)
_PUBLISHED_DISTANCES = {
    "uncoded": (2, 1.34, 0.8, 0.38),
    "silver": (2, 2, 2, 1.23),
    "golden": (2, 1.7, 1.46, 1.07),
    "alamouti": (0.8, 0.8, 0.8, 0.8),
}
_DISTANCES = {
    "uncoded": (2, 1.335, 0.803, 0.364),
    "silver": (2, 2, 1.977, 1.234),
    "golden": (2, 1.703, 1.465, 1.073),
    "alamouti": (0.8, 0.8, 0.8, 0.8),
}
_SILVER_IN_ANY_STATE = (2, 2, 1.784, 0.970)
_MISPRINTS = {("silver", 6), ("uncoded", 10)}

_STATE_NAMES = {"real": "real rotations", "any": "any state", "aligned": "aligned"}
_PUBLISHED_PENALTIES_DB = dict(zip(CODE_NAMES, (2.3, 0.3, 0.6, 3.6), strict=True))
_PENALTIES_DB: dict[tuple[int, States], tuple[float, ...]] = {
    (3, "real"): (0.67, 0.03, 0.17, 3.75),
    (6, "real"): (2.25, 0.28, 0.59, 3.73),
    (10, "real"): (5.06, 1.46, 1.65, 3.73),
    (6, "any"): (1.67, 0.31, 0.47, 3.74),
    (6, "aligned"): (3.35, 0.23, 0.99, 3.74),
}
_PENALTY_BER, _GAIN_BER = 1e-3, 1e-4
_PDL_DB = 6
"""That of the paper's BER curves and gains."""
_STEP_DB = 0.5

_PUBLISHED_BCH_DB = {"hard": (1.8, 3.9), "soft": (2.8, 4.9)}
_HARD_BCH_DB = {False: (2.6, 3.5), True: (3.1, 4.4)}
_STATES_A_BATCH = 512
_BCH_NOTE = (
    "The paper does not hold, or is incomplete: it names neither its interleaver nor its soft "
    "decoder, and no choice here gives both of its gains. Without an interleaver a frame meets one "
    "state; the ideal one gives each bit its own. Soft decoding is by ordered statistics, near "
    "maximum likelihood. Gains are in Eb/N0 at BER 1e-4, with 6 dB of PDL and real rotations."
)


def distances() -> Iterator[Finding]:
    """d²min against PDL, and what follows from it."""
    codes = {name: named_code(name) for name in CODE_NAMES}
    for name, code in codes.items():
        table = zip(_PDLS_DB, _PUBLISHED_DISTANCES[name], _DISTANCES[name], strict=True)
        for pdl_db, published, independent in table:
            found = code_theory.minimum_distance(code, pdl_db, "real")
            note = "The paper's figure is off." if (name, pdl_db) in _MISPRINTS else ""
            row = Row(
                f"d2min, {name}, {pdl_db} dB, real rotations", found, "", published, note=note
            )
            yield row.near(independent, 0.002)
    for pdl_db, independent in zip(_PDLS_DB, _SILVER_IN_ANY_STATE, strict=True):
        found = code_theory.minimum_distance(codes["silver"], pdl_db)
        note = "The paper considers only real rotations, which flatter the Silver code."
        yield Row(f"d2min, silver, {pdl_db} dB, any state", found, note=note).near(
            independent, 0.002
        )
    change = max(
        code_theory.minimum_distance(code, pdl_db, "real")
        - code_theory.minimum_distance(code, pdl_db)
        for name, code in codes.items()
        for pdl_db in _PDLS_DB
        if name != "silver"
    )
    yield Row("Loss of d2min in any state, the other three", round(change, 9)).near(0, 0.002)
    immune = [name for name, code in codes.items() if code_theory.is_pdl_immune(code)]
    yield Row("Only alamouti is immune to PDL", immune == ["alamouti"]).exactly(True)

    def trace(name: str, rotations: Rotations) -> Series:
        pdls_db = np.linspace(0, 12, 49)
        found = [code_theory.minimum_distance(codes[name], x, rotations) for x in pdls_db]
        return Series(name, pdls_db, found, "line" if rotations == "real" else "dashed")

    series = [*(trace(name, "real") for name in codes), trace("silver", "any")]
    yield Panel("Real rotations; dashed: any state", "PDL (dB)", "d²min", series, name="distance")


def penalties(plan: Plan) -> Iterator[Finding]:
    """The SNR that each scheme needs for BER 1e-3, over that of uncoded 4-QAM without PDL."""
    errors, free_db = plan.size(quick=2000, full=30_000), float(q_db_from_ber(_PENALTY_BER))
    for (pdl_db, states), independent in _PENALTIES_DB.items():
        where = f"{pdl_db} dB, {_STATE_NAMES[states]}"
        rng = plan.begin(f"penalties at {where}")
        for name, expected_db in zip(CODE_NAMES, independent, strict=True):
            trial = lumped_trial(named_code(name), pdl_db, states, rng)
            needs = find_threshold(trial, _PENALTY_BER, free_db, _STEP_DB, errors)
            stated = (pdl_db, states) == (_PDL_DB, "real")
            published = _PUBLISHED_PENALTIES_DB[name] if stated else None
            row = Row(f"Penalty at BER 1e-3, {name}, {where}", needs - free_db, "dB", published)
            yield row.near(expected_db, 0.1)


def coding_gains(plan: Plan) -> Iterator[Finding]:
    """The gains at BER 1e-4 of the Silver code, of BCH(63,45), and of both."""
    rng = plan.begin("gains of Silver and BCH")
    codes = {name: named_code(name) for name in ("uncoded", "silver")}
    start_db = float(q_db_from_ber(_GAIN_BER))
    errors = plan.size(quick=600, full=8000)
    plain, silver = (
        find_threshold(
            lumped_trial(code, _PDL_DB, "real", rng), _GAIN_BER, start_db, _STEP_DB, errors
        )
        for code in codes.values()
    )
    yield Row("Gain of silver at BER 1e-4, 6 dB", plain - silver, "dB", 2.4).near(2.5, 0.2)

    errors = plan.size(quick=200, full=3000)
    for interleaved, independent in _HARD_BCH_DB.items():
        for index, (name, code) in enumerate(codes.items()):
            where = f"{name}, {'ideal' if interleaved else 'no'} interleaver"
            hard_trial, soft_trial = (
                bch_trial(code, fec, rng, interleaved=interleaved)
                for fec in (Bch(63, 45, "hard"), Bch(63, 45, "soft"))
            )
            hard = find_threshold(hard_trial, _GAIN_BER, start_db, _STEP_DB, errors)
            soft = find_threshold(soft_trial, _GAIN_BER, hard.value - 2, _STEP_DB, errors)
            yield _bch_row("hard", where, plain - hard, index).near(independent[index], 0.3)
            yield _bch_row("soft", where, plain - soft, index)
            lead = Row(f"BCH soft ahead of hard, {where}", hard - soft, "dB", published=1.0)
            yield lead.within(low=0.8)


def ber_curves(plan: Plan) -> Iterator[Finding]:
    """Counted curves beside the union bounds."""
    rng = plan.begin("BER curves")
    errors, max_bits = plan.size(quick=(100, 2e6), full=(400, 4e7))
    snrs_db, series = np.arange(6.0, 19), []
    for name in CODE_NAMES:
        code = named_code(name)
        curve = ber_curve(lumped_trial(code, _PDL_DB, "real", rng), snrs_db, errors, max_bits)
        bound = code_theory.union_bound(code, _PDL_DB, snrs_db, "real")
        series += [Series.of_curve(name, curve), Series(name, snrs_db, bound, "dashed")]
    title = "6 dB of PDL, real rotations; dashed: union bound"
    yield Panel(title, "SNR (dB)", "BER", series, name="ber", log_y=True, y_range=(1e-6, 0.2))


def bch_trial(code: Code, fec: Bch, rng: np.random.Generator, *, interleaved: bool) -> Trial:
    """Counts wrong message bits at the SNR in dB that the same Eb/N0 gives without FEC."""
    frames = _STATES_A_BATCH * code.bits
    size = frames * fec.n
    order = Interleaver.random(size, rng) if interleaved else Interleaver(np.arange(size))

    def trial(snr_db: float) -> ErrorCount:
        messages = rng.integers(0, 2, (frames, fec.k), np.uint8)
        bits = order.interleave(fec.encode(messages).ravel()).reshape(_STATES_A_BATCH, -1)
        channels = lumped_channels(_PDL_DB, "real", _STATES_A_BATCH, rng)
        llr = soft_bits(code, bits, channels * math.sqrt(fec.rate) * 10 ** (snr_db / 20), rng)
        wrong = fec.decode(order.deinterleave(llr.ravel()).reshape(frames, -1)) != messages
        return ErrorCount.of_long_blocks(wrong.reshape(_STATES_A_BATCH, -1).sum(axis=1), wrong.size)

    return trial


def _bch_row(decoder: str, where: str, gain: Estimate, index: int) -> Row:
    published_db = _PUBLISHED_BCH_DB[decoder][index]
    return Row(f"BCH gain, {decoder}, {where}", gain, "dB", published_db, note=_BCH_NOTE)
