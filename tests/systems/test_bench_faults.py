"""Every fault on every system, and the checks on an answer. benchmarks/ takes many more draws."""

from dataclasses import replace

import numpy as np
import pytest

import labdsp
from labdsp.analysis.counting import Tally
from labdsp.analysis.q_factor import ErrorCount
from labdsp.settings import ReceiverOptions
from tests import bench_faults
from tests.bench_faults import CELLS, Draw, sent, verdict
from tests.foreign_ofdm import foreign_waveform
from tests.outside_link import outside_link

SYSTEMS = (*bench_faults.COHERENT, *bench_faults.ONE_LANE)
LEFT_TO_CI = ("pt-ofdm-iq", "ofdm", "sc-codes", "sc-subcarriers", "sc-pilots", "dmt", "pam")


@pytest.mark.parametrize(
    ("system", "fault"),
    [pytest.param(*cell, marks=[pytest.mark.slow] * (cell[0] in LEFT_TO_CI)) for cell in CELLS],
)
def test_a_random_fault_gives_the_right_figure_or_its_true_cause(system, fault):
    assert not verdict(system, fault, 0)


@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(("pt-ofdm", bench_faults.iq_skew, 1011), id="skew spoils the decisions"),
        pytest.param(("pt-ofdm-iq", bench_faults.miswired, 1014), id="wiring spoils them"),
        pytest.param(("ofdm", bench_faults.next_circulation, 1013), id="circulations 35 ns apart"),
        pytest.param(("sc-coherent", bench_faults.padding, 1005), id="454.5 symbols of padding"),
        pytest.param(("sc-alamouti", bench_faults.padding, 1019), id="one sample of padding"),
        pytest.param(("sc-coherent", bench_faults.next_circulation, 3014), id="only Y fits both"),
        pytest.param(("dd-ofdm", bench_faults.padding, 3018), id="another ray is no pause"),
        pytest.param(
            ("sc-pilots", bench_faults.padding, 1), id="padding passes for a clock offset"
        ),
        pytest.param(("sc-pilots", bench_faults.late_y_lanes, 2), id="taps reach the late lanes"),
        pytest.param(("sc-codes", bench_faults.dark_ends, 105), id="a dark start as loud as noise"),
        pytest.param(("dmt", bench_faults.awg_rate, 1), id="the training fits a wrong rate"),
        pytest.param(("dmt", bench_faults.padding, 0), id="a cut frame straddles the pause"),
        pytest.param(("sc-subcarriers", bench_faults.dark_ends, 4012), id="dark for 75 symbols"),
        pytest.param(("dmt", bench_faults.dark_ends, 216), id="the light cuts the training"),
        pytest.param(("ofdm", bench_faults.iq_skew, 5015), id="wrong decisions flatter the SNR"),
        pytest.param(("dd-ofdm", bench_faults.dark_ends, 1002), id="dark for half a packet"),
        pytest.param(("dd-ofdm", bench_faults.padding, 1018), id="a pause timed on another ray"),
    ],
)
def test_a_rare_draw_is_right_too(draw):
    assert not verdict(*draw)


@pytest.mark.parametrize("system", ["pt-ofdm", "sc-coherent"])
def test_a_wrong_awg_rate_is_named_on_the_default_link(system):
    link = {"transmitter.sample_rate_hz": 10e9, "scope.samples": 500_000}
    capture = labdsp.simulate(labdsp.transmit(system=system), link, rng=0)
    with pytest.raises(labdsp.DecodeError, match="AWG rate of 10 GS/s"):
        labdsp.process(capture)


@pytest.mark.parametrize("rate_hz", [8e3, 1e6, 2e8])
@pytest.mark.parametrize("system", ["ofdm", "sc-coherent"])
def test_the_wrong_payload_is_refused_at_any_rate(system, rate_hz, tmp_path):
    if system == "ofdm":  # the same training, with other data
        field = foreign_waveform(np.random.default_rng(0), pilots="constant", frames=1).field
        other = foreign_waveform(np.random.default_rng(1), pilots="constant", frames=1).field
        other[:, : 2 * 288] = field[:, : 2 * 288]
        np.save(tmp_path / "a.npy", field)
        np.save(tmp_path / "b.npy", other)
        played, other = (
            labdsp.import_transmission(tmp_path / name, {}, system=system, sample_rate_hz=rate_hz)
            for name in ("a.npy", "b.npy")
        )
    else:
        settings = {"symbol_rate_hz": rate_hz / 2, "period_symbols": 4096}
        played, other = (labdsp.transmit(settings, system=system, seed=seed) for seed in (1, 2))
    link = {"samples": 100_000, "scope_hz": 3 * rate_hz, "cfo_hz": rate_hz / 50}
    link["osnr_db"] = 20 + 10 * np.log10(rate_hz / 12.5e9)
    capture = outside_link(played, np.random.default_rng(0), **link).capture
    assert labdsp.process(capture).figures["used_fraction"] > 0.8
    with pytest.raises(labdsp.DecodeError, match="transmit file"):
        labdsp.process(replace(capture, reference=other.reference))


@pytest.mark.parametrize("length_km", [3600, 12_000])
def test_dispersion_is_found_up_to_a_quarter_of_the_record(length_km):
    settings = {"symbol_rate_hz": 64e9, "period_symbols": 16_384}
    link = {"samples": 100_000, "scope_hz": 160e9, "osnr_db": 24, "cfo_hz": 6e8}
    played = labdsp.transmit(settings, system="sc-coherent")
    outcome = outside_link(played, np.random.default_rng(0), length_km=length_km, **link)
    result = labdsp.process(outcome.capture)
    assert result.figures["length_km"] == pytest.approx(length_km, rel=0.01)
    assert result.figures["snr_total_db"] == pytest.approx(24 + 10 * np.log10(12.5 / 64), abs=0.3)


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_good_record_has_no_warning_and_is_not_diagnosed(system, monkeypatch):
    monkeypatch.delattr("labdsp.systems.driver.diagnose_bench_faults")
    assert not labdsp.process(Draw(system, 0).record()).warnings


def test_a_polarization_that_the_alamouti_equaliser_cannot_follow_is_a_warning():
    draw = Draw("sc-alamouti", 0)
    result = labdsp.process(draw.record(sop_rad_s=1e6, osnr_db=14))
    assert any("turns faster than the equaliser" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("cause", "fault"),
    [
        ("phase", {"linewidth_hz": 2e7}),
        ("transmitter", {"tx_iq_gain": 1.3}),
        ("isi", {"echo": (0.15, 30e-9)}),
        ("scope", {"bits": 8, "scope_rms": 100}),
    ],
)
def test_the_single_carriers_budget_names_the_cause_of_a_loss(cause, fault):
    link = {"samples": 200_000, "osnr_db": 25, "cfo_hz": 5e8} | fault
    capture = outside_link(sent("sc-coherent"), np.random.default_rng(0), **link).capture
    figures = labdsp.process(capture).figures
    assert figures["snr_loss_cause"] == cause
    assert figures["snr_optical_db"] > figures["snr_total_db"] + 3


@pytest.mark.parametrize("pdl_db", [5, 8, 11])
def test_the_noise_that_pdl_raises_is_not_put_down_to_the_scope(pdl_db):
    link = {"samples": 200_000, "osnr_db": 16, "cfo_hz": 5e8, "pdl_db": pdl_db, "scope_rms": 6}
    capture = outside_link(sent("sc-coherent"), np.random.default_rng(pdl_db), **link).capture
    result = labdsp.process(capture)
    assert result.figures["snr_loss_db"] < 1
    assert not result.warnings


def test_the_ofdm_channel_holds_no_delay():
    link = {"samples": 300_000, "osnr_db": 25, "cfo_hz": 5e8}
    outcome = outside_link(sent("pt-ofdm"), np.random.default_rng(0), **link)
    result = labdsp.process(outcome.capture)
    channel, is_next = result.channel(), np.diff(result.figures["subcarriers"]) == 1
    turn = np.angle(np.vdot(channel[:-1][is_next], channel[1:][is_next]))
    assert abs(turn) < 2 * np.pi / 256 / 4  # a quarter of a sample


@pytest.mark.parametrize(("information", "gmi"), [(-500.0, 0.0), (2500.0, 2.0)])
def test_a_gmi_lies_between_zero_and_the_entropy(information, gmi):
    tally = Tally(ErrorCount(errors=10, bits=2000), 1000, 10.0, information, 10.0, snr=5000.0)
    assert tally.result().gmi == gmi
    assert tally.is_overconfident == (information < 0)


def test_a_receiver_of_ones_own_gets_what_its_parameters_name(capture):
    def decode(capture, options=None):
        assert isinstance(options, ReceiverOptions)
        return {"bits": capture.length, "errors": 1}

    (scheme,) = labdsp.process(capture, receiver=decode).schemes.values()
    assert scheme.count.bits == capture.length


def test_a_refused_record_is_drawn(cli, capture, tmp_path):
    noise = np.random.default_rng(0).normal(0, 20, capture.samples.shape).astype(np.int8)
    labdsp.write_capture(tmp_path / "noise.h5", replace(capture, samples=noise))
    assert cli("process", "noise.h5", "--plot", "plots").status == 1
    assert (tmp_path / "plots" / "noise.png").stat().st_size > 10_000
