import json

import numpy as np
import pytest
from scipy import stats

from labdsp import FileError
from labdsp.analysis import snr_matrix
from labdsp.analysis.measured_channel import MeasuredChannel
from labdsp.analysis.prediction import Predictor
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.coding.pt_codes import named_code
from tests.synthetic_channels import count, haar, loop_jones


def gram(channel):
    return channel.conj().swapaxes(-1, -2) @ channel


def test_an_snr_vector_holds_all_of_a_channel():
    channel = np.random.default_rng(0).normal(size=(50, 4, 4)).view(complex)
    snr = snr_matrix.of_channel(channel)
    assert np.allclose(gram(snr_matrix.as_channel(snr)), gram(channel))
    assert np.allclose(2 ** snr_matrix.capacity(snr), np.linalg.det(np.eye(2) + gram(channel)))
    assert np.allclose(snr_matrix.capacity(snr * snr_matrix.gain_for_capacity(snr, 5)[:, None]), 5)


def test_a_stored_channel_takes_a_few_kb_and_keeps_a_high_pdl():
    rng = np.random.default_rng(0)
    snr = snr_matrix.of_channel(30 * loop_jones(haar(rng, 4, 2000), 10))
    stored = MeasuredChannel(np.arange(2000) - 1000, 1e7, snr, 2e10).to_json()
    assert len(json.dumps(stored)) < 3600
    back = MeasuredChannel.from_json(stored)
    wanted = np.linalg.eigvalsh(snr_matrix.as_matrices(snr[back.bins + 1000]))
    assert np.linalg.eigvalsh(snr_matrix.as_matrices(back.snr)) == pytest.approx(wanted, rel=2e-3)
    for damage in ({"table": "a!"}, {"table": "AAAA"}, {"table": ""}, {"spacing_hz": None}):
        with pytest.raises(FileError, match="damaged"):
            MeasuredChannel.from_json(stored | damage)


def test_pieces_share_the_frequencies_and_keep_their_pdl():
    x, y = (
        MeasuredChannel(np.arange(100), 1, np.tile([2.0, m, 0, 0], (100, 1)), 1) for m in (1, -1)
    )
    merged = MeasuredChannel.merged([x, y], [3, 1])
    assert merged.capacity == pytest.approx(x.capacity)
    assert np.count_nonzero(merged.snr[:, 1] < 0) == pytest.approx(25, abs=2)


@pytest.mark.parametrize("symbols", [2000, 30_000])
def test_symbols_give_the_channel_whatever_linear_equaliser_they_passed(symbols):
    rng, channel = np.random.default_rng(symbols), np.array([[3, 1j], [0.5, 2]])
    sent = rng.choice([-5, 5], (2, 2 * symbols)).astype(float).view(complex)
    received = channel @ sent / 50**0.5 + rng.normal(0, 0.5**0.5, (2, 2 * symbols)).view(complex)
    received = np.array([[1, 2], [0, 1j]]) @ (received + 0.1 * np.roll(received, 1, axis=1))
    found = MeasuredChannel.of_symbols(sent, received, np.ones(symbols, bool), 1e9)
    expected = snr_matrix.capacity(snr_matrix.of_channel(channel))
    assert found.capacity == pytest.approx(expected, abs=0.02 + 5 / symbols**0.5)
    assert MeasuredChannel.of_symbols(sent[[0, 0]], received, np.ones(symbols, bool), 1e9) is None


@pytest.mark.parametrize(
    ("name", "qam", "snr_db"),
    [
        ("uncoded", 4, 3),
        ("silver", 4, 9),
        ("golden", 4, 9),
        ("tetra", 16, 16),
        ("alamouti", 16, 13),
    ],
)
def test_predictions_agree_with_counted_errors(name, qam, snr_db):
    rng, code = np.random.default_rng(snr_db), named_code(name, qam)
    channel = loop_jones(haar(rng, 5, 40)) * 10 ** (snr_db / 20)
    channel[7] /= 3  # a subcarrier under a spur
    ber, ngmi = Predictor(code, "ml", rng).of_bands([snr_matrix.of_channel(channel)] * 40, 6000)
    counted = count(code, channel, 5000, rng).to_json()
    assert q_db_from_ber(ber.mean()) == pytest.approx(counted["q_db"], abs=0.06)
    assert ngmi.mean() == pytest.approx(counted["ngmi"], abs=0.003)


@pytest.mark.parametrize("detector", ["ml", "lmmse", "sic"])
@pytest.mark.parametrize("snr_db", [0, 9, 13, 14.5, 20])
def test_rare_errors_are_predicted_too(detector, snr_db):
    gains = 10 ** (snr_db / 10) * np.array([1.3, 0.7])
    snr = snr_matrix.of_channel(np.diag(gains**0.5))[None]
    ber = (
        Predictor(named_code("uncoded"), detector, np.random.default_rng(0))
        .of_bands([snr] * 8, 24000)
        .ber
    )
    assert q_db_from_ber(ber.mean()) == pytest.approx(
        q_db_from_ber(stats.norm.sf(gains**0.5).mean()), abs=0.04
    )
