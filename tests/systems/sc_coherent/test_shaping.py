"""Shaping and FEC from end to end, through a link that shares no code with the simulator."""

import numpy as np
import pytest

import labdsp
from labdsp import SettingsError
from labdsp.systems import fec, get_system, shaping
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.single_carrier.coherent.joint import receive
from tests import outside_subcarriers as outside

LDPC = {"family": "repeat-accumulate", "k": 12960}
SHAPED = {"symbol_rate_hz": 64e9, "order": 64, "entropy": 5}


def transmit(values):
    return labdsp.transmit(values, system="sc-coherent")


@pytest.mark.parametrize(
    ("width", "table"),
    [
        (2, None),
        (3, {"family": "bch", "n": 127, "k": 99}),
        (4, {"family": "reed-solomon", "interleaver": "block"}),
        (3, LDPC),
    ],
)
def test_blocks_are_codewords_of_one_composition_that_give_their_data_back(width, table):
    rng = np.random.default_rng(width)
    code = table and fec.design(FecSettings(**table), None, 50_000, rng)
    chosen = shaping.design(2 * width, 2 * width - 0.7, code, 50_000, rng)
    data = rng.integers(2, size=(3, round(chosen.rate * chosen.size)), dtype=np.uint8)
    bits = chosen.encode(data)
    np.testing.assert_array_equal(chosen.decode(bits), data)
    levels = (
        np.bitwise_xor.accumulate(bits.reshape(3, -1, width), axis=2) @ 2 ** np.arange(width)[::-1]
    )
    for block in np.abs(2 * levels + 1 - 2**width) // 2:
        assert np.bincount(block).tolist() == list(chosen.matcher.composition)
    if code:
        frames = chosen.fec.interleaver.deinterleave(bits).reshape(-1, code.code.n)
        np.testing.assert_array_equal(code.code.encode(frames[:, code.message_positions]), frames)
    ideal = 2 * width - 0.7 - (1 - (code.rate if code else 1)) * 2 * width
    loss = (2 ** (width - 1) - 1) * np.log2(chosen.matcher.n) / chosen.matcher.n  # by Stirling
    assert ideal - loss - 0.005 < chosen.rate * 2 * width < ideal + 0.005


@pytest.mark.parametrize(
    "frame", [{}, {"subcarriers": 4, "symbol_rate_hz": 16e9, "pilot_spacing": 32}]
)
def test_a_shaped_signal_comes_back_bit_for_bit(frame):
    sent = transmit(SHAPED | {"fec": LDPC, "period_symbols": 8192} | frame)
    good, bad = (
        labdsp.process(outside.record(sent, np.random.default_rng(0), x, samples=60_000).capture)
        for x in (14, 10)
    )
    for name in "xy":
        figures = good.schemes[name].to_json()
        assert figures["ber"] > 0.01
        assert figures["entropy"] == pytest.approx(5, abs=0.002)
        assert figures["post_matcher_bits"] > 40_000
        assert figures["post_fec_errors"] == figures["post_matcher_errors"] == 0
        assert bad.schemes[name].extra["post_matcher_ber"] > 0.25
    data_share = 1 - (512 + 240) / 8192 * bool(frame)
    net_bps = 2 * 64e9 * data_share * (5 - 0.2 * 6)
    assert good.figures["net_rate_bps"] == pytest.approx(net_bps, rel=0.003)
    assert get_system("sc-coherent").summarise(sent)["net_rate_bps"] == good.figures["net_rate_bps"]


def test_frames_that_span_two_pieces_of_a_long_record_are_counted(monkeypatch):
    values = {"order": 4, "schemes": ["uncoded", "silver"], "pilot_spacing": 31, "fec": LDPC}
    sent = transmit({"symbol_rate_hz": 64e9} | values)
    capture = outside.record(sent, np.random.default_rng(1), 8, length_km=300, ppm=40).capture
    whole = labdsp.process(capture)
    monkeypatch.setattr(receive, "_PIECE_SAMPLES", 150_000)
    cut = labdsp.process(capture)
    assert cut.figures["pieces"] == 3
    for name, scheme in cut.schemes.items():
        assert scheme.extra["frames"] == whole.schemes[name].extra["frames"] > 10
        assert scheme.extra["post_fec_errors"] == 0 < scheme.count.errors
        assert scheme.count.bits == pytest.approx(whole.schemes[name].count.bits, abs=100)


@pytest.mark.parametrize(
    ("order", "bits", "nu", "snr_db"),
    [(16, 3, 0.1036, 8.86), (64, 4, 0.0517, 11.85), (256, 6, 0.0135, 18.09)],
)
def test_shaping_needs_the_snr_that_theory_gives(order, bits, nu, snr_db):
    shares = np.exp(-nu * np.arange(1 - order**0.5, order**0.5, 2) ** 2)
    entropy = -2 * shares @ np.log2(shares / shares.sum()) / shares.sum()
    sent, rng = transmit(SHAPED | {"order": order, "entropy": entropy}), np.random.default_rng(2)
    capture = outside.record(sent, rng, snr_db, linewidth_hz=1e3, samples=300_000).capture
    gmi = np.mean([each.gmi for each in labdsp.process(capture).schemes.values()])
    assert gmi == pytest.approx(bits, abs=0.028)  # 0.1 dB, at the least slope of the three


def test_a_code_with_more_parity_than_signs_is_refused():
    with pytest.raises(SettingsError, match="rate must be at least 2/3"):
        transmit(SHAPED | {"fec": LDPC | {"k": 8640}})
