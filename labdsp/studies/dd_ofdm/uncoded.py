"""What the fading does without a code, in closed form."""

from collections.abc import Iterator

import numpy as np

from labdsp.analysis.panels import Panel, Series
from labdsp.studies.dd_ofdm.model import PAPER, QAM_16, QPSK, fading, uncoded_ber, uncoded_snr_db
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row

_NOISELESS_DB = 100
_UNSTATED = (
    "Without a code, at DGD 1/BW. The paper does not say which gain a receiver without estimation "
    "assumes, nor whether its dB are optical, each of which is two of these."
)


def run(plan: Plan) -> Iterator[Finding]:
    """The rows and one chart."""
    plan.begin("uncoded links")
    for where, gains, expected_db in (
        ("no PMD", fading(0), 13.5),
        ("DGD 1/BW", fading(1), 15.45),
        ("DGD 4/BW, grid moved half a spacing", fading(4, 0.5), 38.6),
    ):
        needed_db = uncoded_snr_db(QPSK, gains)
        yield Row(f"Uncoded QPSK at 1e-6, {where}", needed_db, "dB").near(expected_db, 0.05)

    gains = fading(1)
    for which, assumed in (("back-to-back", 1.0), ("mean", float(gains.mean()))):
        gain_db = uncoded_snr_db(QAM_16, gains, assumed) - uncoded_snr_db(QAM_16, gains)
        quantity = f"Gain of estimation at 1e-6, 16-QAM, over the {which} gain"
        yield Row(quantity, gain_db, "dB", published=10, note=_UNSTATED)

    note = (
        "No floor at this DGD if BW is the sample rate: the edge keeps 0.71 of its amplitude, and "
        "errors start below 0.67. If the subcarriers span BW, the next row applies."
    )
    floors = {dgd: uncoded_ber(QAM_16, _NOISELESS_DB, fading(dgd), 1.0) for dgd in (1, 2)}
    quantity = "BER floor of 16-QAM without estimation, DGD {}/BW"
    yield Row(quantity.format(1), floors[1], published="a floor", note=note)
    yield Row(quantity.format(2), floors[2], published="a floor").within(low=0.01)

    note = "The paper's DGDs are whole RF cycles. Half a cycle puts a null in the band's middle."
    loss_db = -10 * np.log10(np.mean(fading(PAPER.ofdm_rate_hz / (2 * PAPER.rf_hz)) ** 2))
    yield Row("Loss of mean SNR at a DGD of 67 ps", float(loss_db), "dB", note=note)

    snr_db = np.arange(-10, 40.1, 0.5)
    curves = {
        "QPSK, no PMD": (QPSK, 0, None),
        "QPSK, 1/BW": (QPSK, 1, None),
        "QPSK, 4/BW": (QPSK, 4, None),
        "16-QAM, 1/BW": (QAM_16, 1, None),
        "16-QAM, 1/BW, no est.": (QAM_16, 1, 1.0),
        "16-QAM, 2/BW, no est.": (QAM_16, 2, 1.0),
    }
    series = [
        Series(label, snr_db, [uncoded_ber(bits, x, fading(dgd), assumed) for x in snr_db])
        for label, (bits, dgd, assumed) in curves.items()
    ]
    yield Panel("No code", "SNR (dB)", "BER", series, name="uncoded", log_y=True, y_range=(1e-9, 1))
