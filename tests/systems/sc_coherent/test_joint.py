"""Codes, subcarriers and pilots, through a link that shares no code with the simulator."""

import re
from dataclasses import replace

import numpy as np
import pytest

import labdsp
import labdsp.codes
from labdsp import DecodeError, SettingsError, process_single_carrier
from labdsp.io.code_file import write_code
from tests import bench_faults
from tests import outside_subcarriers as outside
from tests.outside_link import q_db
from tests.outside_single_carrier import square

CARRIER = {"symbol_rate_hz": 64e9, "order": 16}
COMB = {"symbol_rate_hz": 8e9, "order": 16, "subcarriers": 8, "period_symbols": 4096}
PILOTS = CARRIER | {"pilot_spacing": 32}


def transmit(values, **arguments):
    return labdsp.transmit(values, system="sc-coherent", **arguments)


def snr_db(result):
    return np.mean([each.snr_db for each in result.schemes.values()])


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_codes_keep_the_gain_of_an_ideal_receiver_under_pdl(seed):
    sent = transmit(CARRIER | {"order": 4, "schemes": ["silver", "golden"]})
    rng = np.random.default_rng(seed)
    record = outside.record(sent, rng, 8, pdl_db=6, length_km=rng.uniform(0, 2000), ppm=30)
    result = labdsp.process(record.capture)
    assert result.figures["pdl_db"] == pytest.approx(6, abs=0.2)
    for name, scheme in result.schemes.items():
        ideal = outside.ideal_ber(labdsp.codes.named_code(name), record.jones, 8, rng)
        assert q_db(scheme.count.ber) == pytest.approx(q_db(ideal), abs=0.3)
        assert ((result.llr(name) > 0) != result.sent_bits(name)).mean() < 1.05 * scheme.count.ber


def test_every_scheme_and_a_code_file_take_turns_on_subcarriers_with_pilots(tmp_path):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    write_code(tmp_path / "mine.json", np.kron(np.eye(2), rotation), {})
    names = ["uncoded", "silver", "golden", "alamouti", "square", "tetra", "mine.json"]
    values = COMB | {"order": 4, "subcarriers": 2, "schemes": names, "pilot_spacing": 17}
    labdsp.write_transmission(tmp_path / "tx.h5", transmit(values, folder=tmp_path))
    sent = labdsp.read_transmission(tmp_path / "tx.h5")
    record = outside.record(sent, np.random.default_rng(2), 19, pdl_db=2, scope_hz=40e9)
    result = labdsp.process(record.capture)
    assert list(result.schemes) == [*names[:-1], "mine"]
    assert all(x.count.bits > 30_000 and not x.count.errors for x in result.schemes.values())


def test_subcarriers_lose_nothing_to_the_skews_of_either_end():
    sent, link = transmit(COMB), {"length_km": 400, "ppm": -20, "samples": 300_000}
    plain, skewed = (
        labdsp.process(outside.record(sent, np.random.default_rng(3), 18, **link, **x).capture)
        for x in ({}, {"tx_skew_s": 4e-12, "rx_skew_s": 2e-12})
    )
    assert plain.figures["subcarrier_snr_db"] == pytest.approx([18] * 8, abs=0.3)
    assert skewed.figures["subcarrier_snr_db"] == pytest.approx(
        plain.figures["subcarrier_snr_db"], abs=0.15
    )
    assert skewed.figures["iq_skew_ps"] == pytest.approx([2, 2], abs=0.1)
    assert plain.figures["length_km"] == pytest.approx(400, abs=10)
    assert plain.figures["sfo_ppm"] == pytest.approx(-20, abs=1.5)
    assert not plain.warnings
    assert "into its mirror" in skewed.warnings[0]
    x = plain.schemes["x"]
    assert np.mean(x.extra["subcarrier_ber"]) == pytest.approx(x.count.ber)


@pytest.fixture(scope="module")
def other_lab():
    """Four subcarriers whose spacing is not quite the one that is stated."""
    rng = np.random.default_rng(4)
    symbols = square(rng, count=8192, rows=8).reshape(4, 2, -1)
    period = outside.own_comb(symbols, 8e9, 9.003e9, per_symbol=8)
    link = {"baud": 32e9, "scope_hz": 80e9, "samples": 200_000, "length_km": 600, "cfo_hz": 1.1e9}
    lanes = outside.carry(*period, rng, 17, **link).capture.samples
    return lanes, symbols, {"sample_rate_hz": 80e9, "symbol_rate_hz": 8e9}


@pytest.mark.parametrize("conjugated", [False, True])
def test_another_labs_subcarriers_decode_together(other_lab, conjugated):
    lanes, symbols, rates = other_lab
    if conjugated:  # and with the symbols as columns of I and Q
        lanes = lanes * np.c_[[1, -1, 1, -1]]
        symbols = np.stack([symbols.real, symbols.imag], 2).reshape(16, -1).T
    result = process_single_carrier(
        lanes, symbols, **rates, subcarriers=4, subcarrier_spacing_hz=9e9
    )
    assert result.figures["subcarrier_snr_db"] == pytest.approx([17] * 4, abs=0.3)
    assert result.figures["conjugated"] == conjugated


@pytest.mark.parametrize(("number", "carrier_hz"), [(0, -13.5e9), (3, 13.5e9), (0, None)])
def test_another_labs_outer_subcarrier_decodes_alone(other_lab, number, carrier_hz):
    lanes, symbols, rates = other_lab
    result = process_single_carrier(lanes, symbols[number], **rates, carrier_hz=carrier_hz)
    assert snr_db(result) == pytest.approx(17, abs=0.3)
    assert result.figures["cfo_hz"] == pytest.approx(1.1e9 if carrier_hz else -12.4e9, abs=1e7)


def test_subcarriers_in_the_wrong_order_are_refused(other_lab):
    lanes, symbols, rates = other_lab
    with pytest.raises(DecodeError, match="subcarrier 1 of 4 does not hold its symbols"):
        process_single_carrier(
            lanes, symbols[[1, 0, 2, 3]], **rates, subcarriers=4, subcarrier_spacing_hz=9e9
        )


@pytest.mark.parametrize(("order", "level_db"), [(16, 9.3), (64, 24)])
def test_pilots_come_near_the_data_aided_receiver(order, level_db):
    sent, rng = transmit(PILOTS | {"order": order}), np.random.default_rng(order)
    capture = outside.record(sent, rng, level_db, dgd_s=1e-11, ppm=15).capture
    pilots, aided = labdsp.process(capture), labdsp.process(capture, data_aided=True)
    assert (pilots.figures["data_aided"], aided.figures["data_aided"]) == (False, True)
    assert snr_db(aided) > level_db - 0.3
    assert snr_db(pilots) == pytest.approx(snr_db(aided), abs=0.2)


def test_the_pilot_receiver_never_reads_the_payload():
    sent, rng = transmit(PILOTS | {"period_symbols": 8192}), np.random.default_rng(5)
    capture = outside.record(sent, rng, 14, samples=100_000, pdl_db=2).capture
    arrays = {name: each.copy() for name, each in sent.reference.arrays.items()}
    changed = np.flatnonzero(arrays["is_known"] == 0)[::5]
    for name in ("symbols", "labels"):
        arrays[name][..., changed] = arrays[name][..., changed[::-1]]
    right, wrong = (
        labdsp.process(capture, x) for x in (sent, replace(sent.reference, arrays=arrays))
    )
    assert wrong.schemes["x"].count.ber > 3 * right.schemes["x"].count.ber
    np.testing.assert_array_equal(wrong.llr("x"), right.llr("x"))

    data = np.flatnonzero(arrays["is_known"] == 0)
    arrays["symbols"][:, data] = arrays["symbols"][:, data[::-1]]
    with pytest.raises(DecodeError, match="the pilots were found, but the payload does not match"):
        labdsp.process(capture, replace(sent.reference, arrays=arrays))


def test_another_labs_pilots_serve_without_a_header():
    rng = np.random.default_rng(6)
    symbols = square(rng, count=16_384)
    symbols[:, 7::16] = square(rng, side=2, count=1024) * 2.4
    period = outside.own_comb(symbols[None], 64e9, 0, per_symbol=2)
    lanes = outside.carry(*period, rng, 15, baud=64e9, samples=200_000, cfo_hz=-3e9).capture.samples
    result = process_single_carrier(
        lanes, symbols, sample_rate_hz=160e9, symbol_rate_hz=64e9, pilot_spacing=16
    )
    assert not result.figures["data_aided"]
    assert snr_db(result) == pytest.approx(15, abs=0.3)


@pytest.mark.parametrize("link", [{"sop_rad_s": 1e6, "dgd_s": 8e-12}, {"y_delay_s": 1.3e-9}])
def test_pilots_follow_a_turning_or_a_late_polarization(link):
    capture = outside.record(transmit(PILOTS), np.random.default_rng(7), 16, **link).capture
    result = labdsp.process(capture)
    assert snr_db(result) == pytest.approx(16, abs=0.3)
    assert result.figures["sop_rad_s"] == pytest.approx(link.get("sop_rad_s", 0), rel=0.2)
    assert result.figures["xy_delay_ps"] == pytest.approx(link.get("y_delay_s", 0) * 1e12, abs=4)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"subcarriers": 4, "subcarrier_spacing_hz": 5e9}, "at least symbol_rate_hz"),
        ({"subcarriers": 4, "sample_rate_hz": 24e9}, "at least 2.64e"),
        ({"subcarrier_spacing_hz": 7e9}, "no effect without subcarriers"),
        ({"schemes": ["silvr"]}, "did you mean 'silver'"),
        ({"schemes": ["silver"], "order": 256}, "order of 4, 16 or 64"),
        ({"schemes": ["silver"], "order": 16, "entropy": 3}, "leave entropy out"),
        ({"schemes": ["silver"], "equaliser": {"training_symbols": 2048}}, "set pilot_spacing"),
        ({"entropy": 4.5, "order": 16}, "up to log2"),
        ({"entropy": 4.5, "constellation": "32qam"}, "square QAM"),
        ({"pilot_spacing": 32, "period_symbols": 1024, "header_symbols": 600}, "at most half"),
        ({"subcarriers": 2, "blind": True, "constellation": "4qam"}, "needs the sent symbols"),
    ],
)
def test_settings_that_cannot_be_sent_are_refused(values, message):
    with pytest.raises(SettingsError, match=message):
        transmit(values)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [bench_faults.miswired, bench_faults.neighbours, bench_faults.padding]
)
def test_the_front_end_mends_the_bench_for_subcarriers_with_pilots(fault, monkeypatch):
    sent = transmit(
        {"subcarriers": 2, "symbol_rate_hz": 3e9, "period_symbols": 16_384, "pilot_spacing": 16}
    )
    monkeypatch.setattr(bench_faults, "sent", lambda _: sent)
    monkeypatch.setattr(bench_faults, "without_fault", bench_faults.without_fault.__wrapped__)
    assert not bench_faults.verdict("sc-coherent", fault, 0)


def test_the_command_prints_each_subcarrier_and_the_data_after_the_matcher(cli):
    sent = transmit(COMB | {"subcarriers": 2, "entropy": 3.5})
    capture = outside.record(
        sent, np.random.default_rng(8), 22, samples=40_000, scope_hz=40e9
    ).capture
    labdsp.write_capture("capture.h5", capture)
    text = " ".join(cli("process", "capture.h5").out.split())
    assert "GMI NGMI 1 -4.400" in text
    assert re.search(r"net rate 111\.\d+ Gb/s.*inverse matcher .* y \d+ 0 0.00e", text)


@pytest.mark.parametrize("values", [CARRIER, PILOTS], ids=["plain", "pilots"])
def test_the_los_phase_noise_after_a_long_fibre_is_blamed_on_nothing_else(values):
    """200 kHz after 2500 km at 64 GBd limit the SNR to 21.6 dB, by Shieh and Ho's formula."""
    sent = transmit(values)
    for seed in range(3):
        record = outside.record(sent, np.random.default_rng(seed), 24, length_km=2500)
        result = labdsp.process(record.capture)
        assert result.figures["snr_loss_cause"] == "phase"
        assert all("through phase noise" in text for text in result.warnings)
