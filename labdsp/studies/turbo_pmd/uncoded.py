"""The three detectors without a code."""

import math
from collections.abc import Iterator

import numpy as np

from labdsp.analysis.panels import Panel, Series
from labdsp.dsp.chi_square import ChiSquareChannel
from labdsp.dsp.turbo import Detector, Equaliser
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row
from labdsp.studies.turbo_pmd.links import OSNR_LABEL, final_ber, link, uncoded_need_db

_NAMES: dict[Detector, str] = {"bcjr": "BCJR", "sove": "SOVE", "threshold": "Threshold"}
_BCJR_PENALTIES_DB = {0.25: 0.58, 0.5: 2.33, 0.75: 4.71, 1.0: 8.51, 1.5: 6.72, 2.0: 5.78}
_THRESHOLD_PENALTIES_DB = {0.25: 0.78, 0.5: 3.54, 0.75: 9.22}
_SOVE_LOSSES_DB = {0.25: 0.11, 0.5: 0.12, 0.75: 0.17}
_WORST_DGD_BITS = 1.25
_PEAK_DEPTH = 0.1
"""A peak counts if it stands this share of the highest one above its surroundings."""


def run(plan: Plan) -> Iterator[Finding]:
    """This part of the study."""
    yield from _penalties(plan)
    yield from _counted(plan)
    yield from _histograms(plan)
    channel, sample = ChiSquareChannel(np.ones((2, 2)), 1.0, 12), np.array([101.0**2])
    step = float((channel.metrics(sample, shortcut=True) - channel.metrics(sample))[0, 0])
    note = "It puts a step between branches, so the exact metric is the default."
    yield Row("Error of the metric's shortcut at 100", step, note=note).near(0.12, 0.01)


def _penalties(plan: Plan) -> Iterator[Finding]:
    plan.begin("penalties at a BER of 1e-12")
    reference_db = uncoded_need_db()
    yield Row("Uncoded OSNR for 1e-12, d = 0", reference_db, "dB").near(16.58, 0.1)
    grid = sorted({1.2, *(np.arange(0, 41, plan.size(quick=5, full=1)) / 20).tolist()})
    penalties = {
        each: {d: link(d, coded=False).required_db(each) - reference_db for d in grid}
        for each in _NAMES
    }
    bcjr, sove, threshold = penalties.values()
    yield Row("BCJR penalty, d = 1.25", bcjr[1.25], "dB", 8.9).near(8.94, 0.3)
    yield Row("SOVE penalty, d = 1.25", sove[1.25], "dB", 12.1).near(12.02, 0.3)
    note = "The paper does not hold: the penalty is greater here than at its peak of d = 1.25."
    yield Row("BCJR penalty, d = 1.2", bcjr[1.2], "dB", note=note).near(9.5, 0.3)
    yield Row("SOVE penalty, d = 1.2", sove[1.2], "dB").near(12.7, 0.3)
    for d, loss_db in _SOVE_LOSSES_DB.items():
        row = Row(f"SOVE minus BCJR, d = {d:g}", sove[d] - bcjr[d], "dB", "under 0.25", loss_db)
        yield row.within(high=0.25)
    for d, penalty_db in _BCJR_PENALTIES_DB.items():
        yield Row(f"BCJR penalty, d = {d:g}", bcjr[d], "dB").near(penalty_db, 0.3)
    for d, penalty_db in _THRESHOLD_PENALTIES_DB.items():
        yield Row(f"Threshold penalty, d = {d:g}", threshold[d], "dB").near(penalty_db, 0.2)
    pole = min(d for d in grid if math.isinf(threshold[d]))
    yield Row("Least d at which no threshold reaches 1e-12", pole, published=1.0).exactly(1.0)
    series = []
    for each, by_dgd in penalties.items():
        finite = [d for d in grid if math.isfinite(by_dgd[d])]
        series.append(Series(_NAMES[each], finite, [by_dgd[d] for d in finite], "marked"))
    yield Panel(
        "Penalty at a BER of 1e-12", "d", "Penalty (dB)", series, name="penalty", y_range=(0, 15)
    )


def _counted(plan: Plan) -> Iterator[Finding]:
    rng = plan.begin("counted errors, d = 1.25")
    blocks, series = plan.size(quick=20, full=200), []
    cases: dict[Detector, tuple[float, float, float]] = {
        "bcjr": (19, 2.2e-4, 2.1e-4),
        "sove": (22, 2.0e-4, 1.9e-4),
    }
    for detector, (osnr_db, counted, bound) in cases.items():
        chosen = link(_WORST_DGD_BITS, coded=False, receiver={"detector": detector})
        name, ber = _NAMES[detector], final_ber(chosen, osnr_db, blocks, rng)
        yield Row(f"Counted BER, {name} at {osnr_db} dB", ber).near(counted, 0.3 * counted)
        row = Row(f"Union bound, {name} at {osnr_db} dB", chosen.bound(osnr_db, detector))
        yield row.near(bound, 0.3 * bound)
        low_db, high_db = osnr_db + np.arange(-6.0, 1), osnr_db + np.arange(-2.0, 8)
        counts = [final_ber(chosen, each, blocks // 10, rng).value for each in low_db]
        series.append(Series(name, low_db, counts, "points"))
        series.append(Series(name, high_db, [chosen.bound(each, detector) for each in high_db]))
    title = "d = 1.25: counted errors and the union bound"
    yield Panel(
        title, OSNR_LABEL, "BER", series, name="uncoded-ber", log_y=True, y_range=(1e-13, 1)
    )


def _histograms(plan: Plan) -> Iterator[Finding]:
    from scipy import ndimage, signal

    rng = plan.begin("histograms of L-values")
    chosen = link(_WORST_DGD_BITS, coded=False, block_bits=plan.size(quick=100_000, full=400_000))
    for osnr_db, published, accepted in ((14, "one", (1, 1)), (26, "several", (2, math.inf))):
        _, bits, metrics = chosen.send(osnr_db, rng)
        llr = Equaliser(metrics).detect(len(bits))
        series = [Series.of_samples(f"sent {bit}", llr[bits == bit], 150) for bit in (0, 1)]
        smooth = ndimage.gaussian_filter1d(series[0].y, 1)
        peaks = len(signal.find_peaks(smooth, prominence=_PEAK_DEPTH * smooth.max())[0])
        row = Row(f"Peaks in the LLRs of a sent 0, {osnr_db} dB", peaks, published=published)
        yield row.within(*accepted)
        title = f"BCJR's LLRs, d = 1.25, {osnr_db} dB"
        yield Panel(title, "ln(P(1)/P(0))", "Density", series, name=f"l-values-{osnr_db}db")
