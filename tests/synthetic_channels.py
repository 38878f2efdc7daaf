"""Campaigns of known channels in plain numpy, with errors counted at the level of symbols."""

import numpy as np

from labdsp.analysis import snr_matrix
from labdsp.analysis.counting import Tally
from labdsp.analysis.measured_channel import MeasuredChannel
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.coding.detection import detect_soft
from labdsp.coding.pt_codes import named_code
from labdsp.results.job import bare_row
from labdsp.systems.result import Result
from tests.synthetic_results import store_rows


def haar(rng, *shape):
    q, r = np.linalg.qr(rng.normal(size=(*shape, 2, 4)).view(complex))
    return q * np.exp(1j * np.angle(r.diagonal(0, -2, -1)))[..., None, :]


def loop_jones(turns, element_db=2.0):
    """(states, 2, 2) of unit mean gain, from the scrambler's (circulations, states, 2, 2)."""
    total = np.eye(2)
    for turn in turns:
        total = np.diag([1, 10 ** (-element_db / 20)]) @ turn @ total
    return total / np.sqrt(np.square(np.abs(total)).sum(axis=(1, 2), keepdims=True) / 2)


def true_pdl_db(jones):
    values = np.linalg.svd(jones, compute_uv=False)
    return 20 * np.log10(values[..., 0] / values[..., 1])


def count(code, channel, codewords, rng, bursts=0.0):
    """A scheme's result on (rows, 2, 2). `bursts` is the share of the noise in 2 % of the time."""
    words = rng.integers(1 << code.bits, size=(len(channel), codewords))
    noise = rng.normal(0, 0.5**0.5, (len(channel), 2, 4 * codewords)).view(complex)
    noise *= np.sqrt(1 - bursts + 50 * bursts * (np.arange(2 * codewords) // 2 % 50 == 0))
    found = detect_soft(code, channel @ code.encode(words) + noise, channel)
    errors = ErrorCount.of_blocks(np.bitwise_count(found.words ^ words), code.bits)
    expected, information = soft_sums(found.llr, words)
    return Tally(errors, words.size, expected, information, expected, words.size).result()


def channel_rows(jones, rng, snr_db=9.0, codewords=2000, bursts=0.0, first=0, **facts):
    """Rows of captures that sent `uncoded` through flat channels."""
    rows = []
    for index, matrix in enumerate(jones * 10 ** (snr_db / 20), first):
        snr = np.tile(snr_matrix.of_channel(matrix), (8, 1))
        channel = MeasuredChannel(np.arange(1, 9), 1e9, snr, 10e9)
        scheme = count(named_code("uncoded"), matrix[None], codewords, rng, bursts)
        figures = {"pdl_db": abs(true_pdl_db(matrix) + 0.03 * rng.normal()), "length_km": 1000.0}
        rows.append(
            bare_row(f"captures/{index:06}.h5", None)
            | {"simulated": True, "system": "pt-ofdm", "conditions": {"circulations": 5}}
            | Result({"uncoded": scheme}, figures | {"capacity": channel.capacity}).to_json()
            | {"measured_channel": channel.to_json()}
            | facts
        )
    return rows


def store_campaign(folder, jones, rng, **options):
    store_rows(folder, channel_rows(jones, rng, **options))
    return folder
