"""The codes on the symbol-level model, with the paper's 25 layered sum-product iterations."""

import math
from collections.abc import Iterator

import numpy as np

from labdsp.analysis.monte_carlo import Curve, Estimate, ber_curve
from labdsp.analysis.panels import Panel, Series
from labdsp.coding.fec.ldpc import Ldpc
from labdsp.coding.fec.random_ldpc import random_regular
from labdsp.studies.dd_ofdm.codes import matrices
from labdsp.studies.dd_ofdm.model import (
    ITERATIONS,
    PAPER_BER,
    QAM_16,
    QPSK,
    CodedLink,
    extrapolate_db,
    fading,
    uncoded_snr_db,
)
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row

_THRESHOLDS_DB = {6922: 4.9, 3653: 6.9, 8420: 7.5, 6720: 7.1, 6804: 7.2}
"""Without PMD, by each code's dimension."""
_STRONG, _LIGHT = 6922, 3653
_MACKAY = {"n": 4376, "checks": 282, "weight": 4}
_EXTRAPOLATED = "1e-6 is extrapolated from the last three counted points of each waterfall."


def run(plan: Plan) -> Iterator[Finding]:
    """The rows and two charts."""
    built = (Ldpc(matrix, iterations=ITERATIONS) for matrix in matrices().values())
    codes = {code.k: code for code in built}
    yield from _without_pmd(plan, codes)
    yield from _with_pmd(plan, codes)
    yield from _at_low_ber(plan, codes[_STRONG])


def _without_pmd(plan: Plan, codes: dict[int, Ldpc]) -> Iterator[Finding]:
    rng = plan.begin("thresholds without PMD")
    rival = Ldpc(random_regular(**_MACKAY, rng=rng), iterations=ITERATIONS)
    found, per_bit, series = {}, {}, []
    for code in (*(codes[k] for k in _THRESHOLDS_DB), rival):
        link = CodedLink(code, fading(0), rng)
        found[code.k] = _threshold(plan, link, 6.0, 0.1)
        curve = _waterfall(link, found[code.k], plan.size(quick=2e6, full=5e7))
        per_bit[code.k] = extrapolate_db(curve, 1e-5) - 10 * math.log10(QPSK * code.rate)
        label = f"{'random ' if code is rival else ''}({code.n}, {code.k})"
        series.append(Series.of_curve(label, curve))
    yield Panel("QPSK without PMD", "SNR (dB)", "Decoded BER", series, name="codes", log_y=True)

    for k, expected_db in _THRESHOLDS_DB.items():
        yield Row(f"Threshold without PMD, K = {k}", found[k], "dB").near(expected_db, 0.2)
    behind = found[_LIGHT] - found[_STRONG]
    yield Row("Rate 0.93 behind rate 0.81, no PMD", behind, "dB", 2).near(2.1, 0.5)
    note = (
        "In Eb/N0 at a BER of 1e-5, against a random code of the size and column weight of "
        "MacKay's (4376, 4095), not his own matrix."
    )
    for k in (_LIGHT, 6720, 6804):
        lead = per_bit[rival.k] - per_bit[k]
        yield Row(f"Lead of K = {k} over a random code", lead, "dB", "0 or more", note=note)


def _with_pmd(plan: Plan, codes: dict[int, Ldpc]) -> Iterator[Finding]:
    rng = plan.begin("thresholds with PMD")
    strong, light = (
        _threshold(plan, CodedLink(codes[k], fading(1), rng), 7.0, 0.1) for k in (_STRONG, _LIGHT)
    )
    yield Row(f"Threshold at DGD 1/BW, K = {_STRONG}", strong, "dB").near(5.9, 0.2)
    yield Row("Rate 0.93 behind rate 0.81, DGD 1/BW", light - strong, "dB", 2).near(2.2, 0.5)
    for k, expected_db, tolerance_db in ((_STRONG, 13.7, 0.7), (_LIGHT, 23, 2)):
        found = _threshold(plan, CodedLink(codes[k], fading(4), rng), 18.0, 0.4)
        yield Row(f"Threshold at DGD 4/BW, K = {k}", found, "dB").near(expected_db, tolerance_db)


def _at_low_ber(plan: Plan, code: Ldpc) -> Iterator[Finding]:
    rng, gains = plan.begin("waterfalls at DGD 1/BW"), fading(1)
    links = {
        "QPSK": CodedLink(code, gains, rng),
        "16-QAM": CodedLink(code, gains, rng, QAM_16),
        "16-QAM, no estimation": CodedLink(code, gains, rng, QAM_16, is_estimated=False),
    }
    needs, series = [], []
    for label, link in links.items():
        curve = _waterfall(link, _threshold(plan, link, 9.0, 0.2), plan.size(quick=1e7, full=2.5e8))
        needs.append(extrapolate_db(curve, PAPER_BER))
        series.append(Series.of_curve(label, curve))
    yield Panel("Rate 0.81, DGD 1/BW", "SNR (dB)", "Decoded BER", series, name="coded", log_y=True)

    qpsk, qam, blind = needs
    gain = uncoded_snr_db(QPSK, gains) - qpsk
    quantity = "Gain of the rate-0.81 code at 1e-6, DGD 1/BW"
    yield Row(quantity, gain, "dB", 6, "at most 9.6", _EXTRAPOLATED).within(6, 9.6)
    quantity = "Coded QPSK ahead of coded 16-QAM at 1e-6, in {}"
    yield Row(quantity.format("SNR"), qam - qpsk, "dB", note=_EXTRAPOLATED)
    note = "Half the lead in SNR, as optical dB would give, is much the same."
    per_bit = qam - qpsk - 10 * math.log10(QAM_16 / QPSK)
    yield Row(quantity.format("Eb/N0"), per_bit, "dB", 3, note=note)
    quantity = "Gain of estimation at 1e-6, coded 16-QAM, DGD 1/BW"
    yield Row(quantity, blind - qam, "dB", 10, note=_EXTRAPOLATED)


def _threshold(plan: Plan, link: CodedLink, start_db: float, step_db: float) -> Estimate:
    return link.threshold_db(start_db, step_db, plan.size(quick=24, full=200))


def _waterfall(link: CodedLink, threshold: Estimate, most_bits: float) -> Curve:
    """Each point ends on some twenty failed frames."""
    snr_db = round(threshold.value, 1) + 0.1 * np.arange(-1, 20)
    return ber_curve(link.bit_trial, snr_db, 2 * (link.code.n - link.code.k), most_bits)
