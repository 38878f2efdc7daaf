"""The receiver against the truth of a link model that shares no code with the simulator."""

from dataclasses import replace

import numpy as np
import pytest

import labdsp
from tests.outside_link import HARD_LINK, known_channel_ber, outside_link, q_db
from tests.random_links import is_locked, random_link

SHORT = 400_000


def mean_q_db(result):
    return np.mean([q_db(scheme.count.ber) for scheme in result.schemes.values()])


def penalty_db(result, outcome, rng):
    return np.mean(q_db(list(known_channel_ber(outcome, rng).values()))) - mean_q_db(result)


@pytest.mark.parametrize(("skew_given", "limit_db"), [(True, 0.3), (False, 0.4)])
def test_every_impairment_at_once(transmission, skew_given, limit_db):
    rng, skew_ps = np.random.default_rng(0), (0, 10, 4, -6)
    outcome = outside_link(transmission, rng, osnr_db=9, skew_ps=skew_ps, **HARD_LINK)
    result = labdsp.process(outcome.capture, skew_ps=skew_ps if skew_given else None)
    assert 0 < penalty_db(result, outcome, rng) < limit_db
    assert result.figures["pdl_db"] == pytest.approx(6, abs=0.1)
    assert result.figures["cfo_hz"] == pytest.approx(1.7e9, abs=1e6)
    assert result.figures["sfo_ppm"] == pytest.approx(outcome.sfo_ppm, abs=2)
    assert result.figures["length_km"] == pytest.approx(1000, abs=10)
    assert result.figures["iq_skew_ps"] == pytest.approx([10, -10], abs=0.3)
    assert not result.warnings
    for name in ("uncoded", "alamouti"):  # the well-counted ones
        figures = result.schemes[name].to_json()
        assert figures["q_soft_db"] == pytest.approx(figures["q_db"], abs=0.15)


@pytest.mark.parametrize("osnr_db", [9, 30])
def test_one_laser_back_to_back_invents_no_pdl(transmission, osnr_db):
    outcome = outside_link(transmission, np.random.default_rng(1), samples=10**6, osnr_db=osnr_db)
    result = labdsp.process(outcome.capture)
    assert result.figures["pdl_db"] < 0.25
    assert "no carrier offset" in result.warnings[0]


@pytest.mark.parametrize(("iq", "linewidth_hz"), [(False, 200e3), (True, 200e3), (True, 0)])
def test_lane_errors_are_found_without_a_carrier_offset(iq, linewidth_hz):
    rng = np.random.default_rng(2)
    link = {**HARD_LINK, "cfo_hz": 0, "linewidth_hz": linewidth_hz, "skew_ps": (0, 8, 0, -8)}
    outcome = outside_link(labdsp.transmit({"iq": iq}), rng, samples=10**6, osnr_db=9, **link)
    result = labdsp.process(outcome.capture)
    assert result.figures["iq_skew_ps"] == pytest.approx([8, -8], abs=1.5)
    assert penalty_db(result, outcome, rng) < 0.4


@pytest.mark.parametrize("seed", range(6))
def test_random_links_lock_at_osnr_6(seed):
    rng = np.random.default_rng(seed)
    link = random_link(rng, SHORT)
    capture = labdsp.simulate(labdsp.transmit({"iq": bool(seed % 2)}), link, rng=rng)
    assert is_locked(labdsp.process(capture), link)


@pytest.mark.parametrize("scope_hz", [20e9, 33.3e9, 80e9, 256e9])
def test_any_scope_rate(transmission, scope_hz):
    rng = np.random.default_rng(3)
    samples = int(8e-6 * scope_hz)
    outcome = outside_link(
        transmission, rng, samples=samples, scope_hz=scope_hz, osnr_db=7, **HARD_LINK
    )
    assert penalty_db(labdsp.process(outcome.capture), outcome, rng) < 0.35


@pytest.mark.parametrize(
    "settings",
    [
        {"qam": 16},
        {"qam": 64, "iq": True, "frame_symbols": 32},
        {"fft_size": 64, "data_subcarriers": 44, "pilot_subcarriers": 4, "cyclic_prefix": 8},
        {"fft_size": 1024, "data_subcarriers": 800, "pilot_subcarriers": 24, "frame_symbols": 16},
        {"fft_size": 200, "data_subcarriers": 150, "cyclic_prefix": 5, "dc_guard": 4},
        {"training_symbols": 6, "frame_symbols": 40, "schemes": ["silver"], "clip_db": 9},
        {"sample_rate_hz": 25e9},
        {"sample_rate_hz": 2.5e9, "frame_symbols": 12},
        {"data_subcarriers": 240},
        {
            "iq": True,
            "data_subcarriers": list(range(10, 100)),
            "pilot_subcarriers": [9, 100, 5, 104],
        },
    ],
    ids=lambda settings: "-".join(settings),
)
def test_other_frames_decode_without_error(settings):
    link = {"osnr_db": 35, "linewidth_hz": 1e4, "length_km": 2000, "scope": {"samples": 300_000}}
    capture = labdsp.simulate(labdsp.transmit(settings), link, rng=np.random.default_rng(4))
    result = labdsp.process(capture)
    assert [scheme.count.errors for scheme in result.schemes.values()] == [0] * len(result.schemes)
    assert result.figures["pdl_db"] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("iq", [False, True])
@pytest.mark.parametrize("signs", [(1, -1, 1, -1), (-1, 1, 1, -1), (1, 1, 1, -1), (-1, 1, 1, 1)])
def test_lane_polarity_changes_no_count(iq, signs):
    link = {"osnr_db": 8, "scope": {"samples": 250_000}}
    capture = labdsp.simulate(labdsp.transmit({"iq": iq}), link, rng=np.random.default_rng(5))
    flipped = replace(capture, volts_per_count=tuple(np.multiply(capture.volts_per_count, signs)))
    plain, other = labdsp.process(capture), labdsp.process(flipped, length_km=1000)
    assert mean_q_db(other) == pytest.approx(mean_q_db(plain), abs=0.05)


def test_lanes_are_found_by_name(capture):
    shuffled = replace(
        capture, samples=capture.samples[[2, 0, 3, 1]], channels=("yi", "XI", "Yq", "xq")
    )
    assert labdsp.process(shuffled).to_json() == labdsp.process(capture).to_json()


def test_combining_the_sidebands_gains_3_db(capture):
    separate = labdsp.process(capture).schemes["alamouti"].to_json()
    result = labdsp.process(capture, sidebands="combined")
    combined = result.schemes["alamouti"].to_json()
    assert result.figures["sidebands"] == "combined"
    assert combined["bits"] * 2 == separate["bits"]
    assert combined["snr_db"] - separate["snr_db"] == pytest.approx(3, abs=0.1)
    assert combined["q_db"] - separate["q_db"] == pytest.approx(2.8, abs=0.4)


def test_polarized_noise_is_whitened(transmission):
    """With noise on X alone, Alamouti's code is still read cleanly from Y."""
    rng = np.random.default_rng(6)
    capture = outside_link(transmission, rng, samples=SHORT, osnr_db=22, cfo_hz=1e9).capture
    samples = capture.samples.astype(np.float32)
    samples[:2] += rng.normal(0, 1.5 * samples[0].std(), (2, SHORT))
    assert labdsp.process(replace(capture, samples=samples)).schemes["alamouti"].count.ber < 1e-4


def test_a_long_record_is_followed_piece_by_piece(transmission):
    rng = np.random.default_rng(7)
    outcome = outside_link(
        transmission, rng, samples=3_000_000, osnr_db=8, turn_rad_s=1e4, **HARD_LINK
    )
    result = labdsp.process(outcome.capture)
    assert result.figures["pieces"] == 2
    assert result.figures["sop_rad_s"] == pytest.approx(2e4, rel=0.1)
    assert penalty_db(result, outcome, rng) < 0.3
    pairs = 3_000_000 * 12 / 50 / 274 / 2 * 62 / 64
    assert result.schemes["silver"].count.bits / (48 * 8) == pytest.approx(pairs, abs=2.5)


def test_the_payload_changes_nothing_but_the_count(capture):
    arrays = dict(capture.reference.arrays)
    arrays["schemes/uncoded/payload"] = arrays["schemes/uncoded/payload"] ^ 1
    honest = labdsp.process(capture)
    misled = labdsp.process(capture, replace(capture.reference, arrays=arrays))
    assert misled.figures == honest.figures
    assert misled.schemes["silver"] == honest.schemes["silver"]
    assert misled.schemes["uncoded"].soft_ber == honest.schemes["uncoded"].soft_ber
    assert misled.schemes["uncoded"].count.ber == pytest.approx(1 / 8, abs=0.01)


def test_no_errors_give_a_lower_bound_and_a_soft_q_from_the_snr(transmission):
    outcome = outside_link(
        transmission, np.random.default_rng(8), samples=SHORT, osnr_db=17, cfo_hz=1e9
    )
    figures = labdsp.process(outcome.capture).schemes["uncoded"].to_json()
    assert (figures["errors"], figures["q_db"], figures["q_db_high"]) == (0, None, None)
    assert figures["q_db_low"] == pytest.approx(q_db(3.69 / figures["bits"]), abs=0.01)
    assert figures["q_soft_db"] == pytest.approx(17 + 10 * np.log10(12.5 / 9.5625), abs=0.3)


@pytest.mark.parametrize("sfo_ppm", [-100, -95, 90, 100])
def test_the_extremes_of_clock_offset_lock(transmission, sfo_ppm):
    rng = np.random.default_rng(9)
    link = random_link(rng, SHORT)
    link["scope"]["sfo_ppm"] = sfo_ppm
    result = labdsp.process(labdsp.simulate(transmission, link, rng=rng))
    assert is_locked(result, link)
    assert abs(result.figures["length_km"]) == pytest.approx(link["length_km"], abs=30)


def test_distortion_that_repeats_with_the_training_is_not_taken_for_pdl():
    link = {"osnr_db": 30, "pdl_db": 0, "transmitter": {"drive_vpi": 1.6}}
    link["scope"] = {"samples": SHORT}
    result = labdsp.process(labdsp.simulate(labdsp.transmit(), link, rng=np.random.default_rng(10)))
    assert result.figures["pdl_db"] < 0.25


@pytest.mark.parametrize("cfo_hz", [10e6, 20e6, 40e6, 94e6, 140e6, 187.5e6])
def test_offsets_near_the_spacing_decode(cfo_hz):
    settings = {"fft_size": 64, "data_subcarriers": 44, "pilot_subcarriers": 4, "cyclic_prefix": 8}
    link = {"osnr_db": 22, "cfo_hz": cfo_hz, "length_km": 0, "scope": {"samples": 200_000}}
    capture = labdsp.simulate(labdsp.transmit(settings), link, rng=np.random.default_rng(11))
    result = labdsp.process(capture)
    assert result.figures["cfo_hz"] == pytest.approx(cfo_hz, abs=1e6)
    assert result.schemes["silver"].count.errors == 0


def test_a_wandering_laser_is_followed(transmission):
    rng = np.random.default_rng(12)
    outcome = outside_link(transmission, rng, samples=10**6, osnr_db=9, cfo_hz=1e9)
    volts = outcome.capture.volts()
    volts -= volts.mean(axis=1, keepdims=True)
    chirp = np.exp(1j * np.pi * 1e12 * (np.arange(10**6) / 50e9) ** 2)  # 20 MHz in the record
    field = (volts[0::2] + 1j * volts[1::2]) * chirp
    volts[0::2], volts[1::2] = field.real, field.imag
    result = labdsp.process(replace(outcome.capture, samples=volts, volts_per_count=(1,) * 4))
    assert result.figures["cfo_hz"] == pytest.approx(1.01e9, abs=1e6)
    assert penalty_db(result, outcome, rng) < 0.3


@pytest.mark.parametrize(
    "link", [{"mix": False}, {"carrier_db": 3, "cfo_hz": 1.7e9}], ids=["Q lanes empty", "carrier"]
)
def test_unusual_but_sound_records_are_not_refused(transmission, link):
    rng = np.random.default_rng(13)
    result = labdsp.process(
        outside_link(transmission, rng, samples=SHORT, osnr_db=35, **link).capture
    )
    assert result.figures["pdl_db"] < 0.25
    assert result.schemes["alamouti"].count.errors == 0


@pytest.mark.parametrize("length_km", [300, 500, 1500, 1650])
def test_a_wrong_length_within_the_prefix_costs_little(capture, length_km):
    right, wrong = (labdsp.process(capture, length_km=km) for km in (1000, length_km))
    assert mean_q_db(wrong) == pytest.approx(mean_q_db(right), abs=0.15)
    assert wrong.figures["sfo_ppm"] == pytest.approx(10, abs=0.5)
