"""Signals as other labs make them, from a link that is not labdsp's."""

import numpy as np
import pytest
from scipy import special

import labdsp
from labdsp import DecodeError, SettingsError, process_single_carrier
from labdsp.coding.points import named_points
from labdsp.coding.prbs import prbs
from labdsp.report import theory
from labdsp.report.sample import Sample
from labdsp.systems.single_carrier import common
from tests.outside_single_carrier import BAUD, RATES, coherent, one_lane, square

QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])


@pytest.fixture
def rng(request):
    """Each test has its own polarization state and start."""
    return np.random.default_rng(list(request.node.name.encode()))


def decode(received, symbols, **more):
    return process_single_carrier(received, symbols, **RATES, **more)


def check(result, *snrs_db, says=None, ber=None):
    assert [x.snr_db for x in result.schemes.values()] == pytest.approx(snrs_db, abs=0.4)
    doubts = [text for text in result.warnings if not text.startswith("blind:")]
    assert all(says in text for text in doubts) and doubts if says else not doubts, doubts
    if ber:
        assert result.figures["total_ber"] < 2 * ber


@pytest.mark.parametrize("given", ["both", "one", "twice"])
def test_y_as_a_late_and_weak_copy_of_x(rng, given):
    (x,) = square(rng, rows=1)
    played = np.array([x, np.roll(x, 200)])
    symbols = {"both": played, "one": x, "twice": [x, x]}[given]
    for y_db in (-4, 4):
        result = decode(coherent(played, rng, y_db=y_db), symbols)
        check(result, 18, 18 + y_db)
        assert result.figures["xy_delay_ps"] == pytest.approx(200e12 / BAUD, abs=2)
        assert result.figures["pdl_db"] == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize("delay", [12, 12.4, 20])
def test_a_copy_within_reach_is_not_added(rng, delay):
    x = square(rng, rows=1)
    result = decode(coherent(x[[0, 0]], rng, y_delay_s=delay / BAUD), x)
    check(result, 18, 18, says="within the equaliser's reach")
    assert result.figures["xy_delay_ps"] == pytest.approx(delay * 1e12 / BAUD, abs=2)


@pytest.mark.parametrize("cut", [1, 64, 9000])
def test_a_pattern_that_the_awg_cuts_short(rng, cut):
    sent = square(rng)
    result = decode(coherent(sent[:, :-cut], rng), sent)
    check(result, 18, 18, says="left out", ber=1.4e-4)
    assert result.figures["used_fraction"] > 0.98


@pytest.mark.parametrize("gap", [0, 1, 300])
@pytest.mark.parametrize("repeats", [1, 16])
def test_a_short_payload_repeated(rng, gap, repeats):
    sent = square(rng, count=2048)
    field = coherent(np.pad(sent, ((0, 0), (0, gap))), rng, power=10)
    result = decode(field, np.tile(sent, repeats))
    check(result, 18, 18, says="left out" if gap else None, ber=1.4e-4)
    assert result.figures["used_fraction"] > 0.96 * 2048 / (2048 + gap)


def test_boosted_pilots_among_qpsk(rng):
    sent = square(rng, 2)
    sent[:, 5::32] *= 2**0.5
    result = decode(coherent(sent, rng, 12, power=2), sent)
    check(result, 12, 12, ber=6e-5)
    assert result.schemes["x"].extra["constellation"] == "4qam"
    assert result.figures["used_fraction"] == pytest.approx(31 / 32, abs=0.005)


@pytest.mark.parametrize("level", [3, 5**0.5])
def test_pilots_a_header_and_padding_are_not_counted(rng, level):
    sent = square(rng)
    sent[:, 600::16] = level * rng.choice(QPSK, sent[:, 600::16].shape)
    sent[:, :512], sent[:, 512:600] = level * rng.choice(QPSK, (2, 512)), 0
    sent -= sent.mean(axis=1, keepdims=True)
    result = decode(coherent(sent, rng, symbols=32_768, power=10), sent)
    check(result, 18, 18, ber=1.4e-4)
    assert result.figures["used_fraction"] == pytest.approx(15_784 / 16_384 * 15 / 16, abs=0.005)


@pytest.mark.parametrize(("skew_s", "cfo_hz"), [(5e-12, 7e8), (-5e-12, 0), (12e-12, -2e9)])
def test_receiver_skew_is_measured_and_removed(rng, skew_s, cfo_hz):
    sent = square(rng)
    result = decode(coherent(sent, rng, rx_skew_s=skew_s, cfo_hz=cfo_hz), sent)
    check(result, 18, 18)
    assert result.figures["iq_skew_ps"] == pytest.approx([skew_s * 1e12] * 2, abs=0.4)


@pytest.mark.parametrize("skew_s", [5e-12, 10e-12, 1 / BAUD, -2.3 / BAUD])
def test_transmitter_skew_is_named_and_can_be_undone(rng, skew_s):
    sent = square(rng)
    field = coherent(sent, rng, tx_skew_s=skew_s)
    check(decode(field, sent, widely_linear=True), 18, 18, ber=1.6e-4)
    linear = decode(field, sent)
    assert "transmitter has IQ skew" in linear.warnings[0]
    for scheme in linear.schemes.values():
        assert scheme.snr_db < 15.5
        assert scheme.extra["tx_iq_skew_ps"] == pytest.approx(skew_s * 1e12, abs=0.4)
        assert scheme.extra["snr_widely_linear_db"] == pytest.approx(18, abs=0.4)


def test_a_line_of_the_pattern_is_not_taken_for_a_cancelled_clock(rng):
    sent = square(rng, count=4096)
    result = decode(coherent(sent, rng, tx_skew_s=0.5 / BAUD), sent, widely_linear=True)
    check(result, 18, 18, says="no symbol clock")


@pytest.mark.parametrize("sop_rad_s", [1e6, 5e6])
def test_a_turning_polarization_is_followed(rng, sop_rad_s):
    sent = square(rng)
    result = decode(coherent(sent, rng, sop_rad_s=sop_rad_s), sent)
    check(result, 18, 18)
    assert result.figures["sop_rad_s"] == pytest.approx(sop_rad_s, rel=0.1)


def test_a_polarization_too_fast_to_follow_freely_is_named(rng):
    sent = square(rng)
    assert "changes fast" in decode(coherent(sent, rng, sop_rad_s=4e7), sent).warnings[0]


@pytest.mark.parametrize(("pdl_db", "dgd_ps"), [(0, 0), (3, 10), (6, 40), (1, 90)])
def test_pdl_and_dgd(rng, pdl_db, dgd_ps):
    sent = square(rng)
    figures = decode(coherent(sent, rng, pdl_db=pdl_db, dgd_s=dgd_ps * 1e-12), sent).figures
    assert figures["pdl_db"] == pytest.approx(pdl_db, abs=0.2)
    assert figures["dgd_ps"] == pytest.approx(dgd_ps, abs=2)


def test_one_modulator_with_an_inverted_q(rng):
    sent = square(rng)
    result = decode(coherent(np.array([sent[0], sent[1].conj()]), rng), sent)
    check(result, 18, 18, says="modulator's Q is inverted", ber=1.4e-4)


@pytest.mark.parametrize(
    "names",
    [("8qam", "32qam"), ("128qam", "8psk"), ("8qam-star", "bpsk"), ("4pam", "16psk")],
)
def test_any_constellation_on_each_polarization(rng, names):
    sent = np.array([rng.choice(named_points(name).values, 16_384) for name in names])
    result = decode(coherent(sent, rng), sent * [[3], [np.exp(0.3j)]])
    check(result, 18, 18)
    assert tuple(x.extra["constellation"] for x in result.schemes.values()) == names


def test_psk_meets_its_closed_form_and_given_labels_are_used(rng):
    points, sent = np.exp(0.25j * np.pi * np.arange(8)), rng.integers(8, size=(2, 16_384))
    field = coherent(points[sent], rng, 14)
    gray = decode(field, points[sent])
    check(gray, 14, 14)
    snr = np.mean([10 ** (each.snr_db / 10) for each in gray.schemes.values()])
    wrong = 2 * special.ndtr(-np.sqrt(2 * snr) * np.sin(np.pi / 8))
    assert gray.figures["total_ber"] == pytest.approx(wrong / 3, rel=0.15)
    natural = decode(field, sent, constellation=points, labels=range(8))
    assert natural.figures["total_ber"] == pytest.approx(wrong * 14 / 8 / 3, rel=0.15)


def test_shaping_that_leaves_a_level_out(rng):
    p = np.array([0, 0.04, 0.16, 0.3, 0.3, 0.16, 0.04, 0])
    sent = square(rng, 8, p=p)
    result = decode(coherent(sent, rng), sent)
    check(result, 18, 18)
    x, entropy = result.to_json()["schemes"]["x"], 2 * special.entr(p).sum() / np.log(2)
    assert (x["constellation"], x["entropy"]) == ("64qam", pytest.approx(entropy, abs=0.03))
    assert x["ngmi"] == pytest.approx(1 - (x["entropy"] - x["gmi"]) / 6, abs=1e-4)
    assert entropy - 0.1 < x["gmi"] < x["entropy"]


@pytest.mark.parametrize("name", ["prbs9", "prbs15"])
def test_bits_and_a_prbs_by_name(rng, name):
    bits = np.tile(prbs(name), 8)
    sent = (2.0 * bits - 1).view(complex)[None]
    field = coherent(sent, rng, 12)
    for symbols in (name, bits):
        result = decode(field, symbols, constellation="qpsk")
        check(result, 12, ber=6e-5)


def test_pam_and_ook_on_one_lane_or_a_coherent_receiver(rng):
    pam, ook = square(rng, rows=1).real, rng.integers(2, size=(1, 16_384))
    result = decode(one_lane(pam, rng, 16), pam)
    check(result, 16)
    assert result.figures["total_ber"] == pytest.approx(
        0.75 * special.ndtr(-((10**1.6 / 5) ** 0.5)), rel=0.25
    )
    assert result.schemes["x"].soft_ber == pytest.approx(result.figures["total_ber"], rel=0.25)
    assert any("Eye" in panel.title for panel in result.panels())
    check(decode(one_lane(ook, rng), ook), 18)
    check(decode(coherent(ook + 0j, rng), ook), 18)


@pytest.mark.parametrize("carrier_hz", [None, 20e9])
def test_qam_on_a_subcarrier(rng, carrier_hz):
    sent = square(rng, rows=1)
    check(decode(one_lane(sent, rng, carrier_hz=20e9), sent, carrier_hz=carrier_hz), 18)


@pytest.mark.parametrize(
    ("name", "snr_db"), [("4qam", 12), ("16qam", 18), ("8psk", 18), ("64qam", 25)]
)
def test_blind(rng, name, snr_db):
    sent = rng.choice(named_points(name).values, (2, 16_384))
    result = decode(coherent(sent, rng, snr_db, dgd_s=1e-11), None, constellation=name)
    check(result, snr_db, snr_db)
    x = result.to_json()["schemes"]["x"]
    assert (x["ber"], x["errors"], x["q_db"], x["against"]) == (None, None, None, "decisions")
    assert x["evm_percent"] == pytest.approx(100 * 10 ** (-snr_db / 20), rel=0.05)
    assert "blind" in repr(result)


def test_blind_pam_and_blind_refusals(rng):
    pam, sent = square(rng, rows=1).real, square(rng)
    check(decode(one_lane(pam, rng, 22), None, constellation="4pam"), 22)
    for field, name in [
        (coherent(sent, rng, -30), "16qam"),
        (coherent(sent, rng), "4qam"),
        (coherent(square(rng, 2), rng), "16qam"),
    ]:
        with pytest.raises(DecodeError):
            decode(field, None, constellation=name)
    with pytest.raises(SettingsError, match="need one constellation"):
        decode(field, None)


@pytest.mark.parametrize("system", ["sc-coherent", "sc-alamouti"])
def test_pieces_count_each_symbol_once(monkeypatch, system):
    small = {"period_symbols": 4096} if system == "sc-coherent" else {"pairs": 2048}
    sent = labdsp.transmit(small, system=system)
    capture = labdsp.simulate(sent, {"scope": {"samples": 500_000}}, rng=0)
    whole = labdsp.process(capture)
    monkeypatch.setattr(common, "_PIECE_SAMPLES", 150_000)
    cut = labdsp.process(capture)
    assert cut.figures["pieces"] > 2
    for name, scheme in whole.schemes.items():
        assert cut.schemes[name].count.bits == pytest.approx(scheme.count.bits, abs=16)
        assert cut.schemes[name].snr_db == pytest.approx(scheme.snr_db, abs=0.1)
        assert cut.llr(name).shape == (cut.schemes[name].count.bits,)


def test_the_theory_of_qpsk_is_its_snr(tmp_path):
    sent = labdsp.transmit({"period_symbols": 4096}, system="sc-coherent")
    capture = labdsp.simulate(sent, {"osnr_db": 6, "scope": {"samples": 80_000}}, rng=0)
    labdsp.write_capture(tmp_path / "c.h5", capture)
    row = labdsp.process(capture).to_json() | {
        "file": "c.h5",
        "system": "sc-coherent",
        "osnr_db": 6,
    }
    sample = Sample([row], {})
    due = theory.figures(theory.theories(sample, tmp_path)["y"], sample)["theory_q_db"]
    assert due == pytest.approx(6 + 10 * np.log10(12.5 / 6), abs=0.01)
    assert row["total_q_db"] == pytest.approx(due, abs=0.6)
