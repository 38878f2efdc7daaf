"""The bench's faults, through the second link model, against the same link without them."""

import functools
import re
from dataclasses import replace

import numpy as np
import pytest

import labdsp
from tests.outside_link import joined, outside_link, q_db, rewired

LINK = {"samples": 400_000, "osnr_db": 9, "pdl_db": 4, "length_km": 1000, "linewidth_hz": 2e5}
LINK |= {"cfo_hz": 1.2e9, "sfo_ppm": 20}


@functools.cache
def sent(iq):
    return labdsp.transmit({"iq": iq})


def record(iq=False, seed=0, **faults):
    return outside_link(sent(iq), np.random.default_rng(seed), **LINK | faults).capture


@functools.cache
def good(iq=False):
    return labdsp.process(record(iq))


def mean_q_db(result):
    return np.mean([q_db(scheme.count.ber) for scheme in result.schemes.values()])


def decoded(capture, iq=False, within_db=0.3, warning=None):
    result = labdsp.process(capture)
    assert mean_q_db(result) == pytest.approx(mean_q_db(good(iq)), abs=within_db)
    assert result.figures["pdl_db"] == pytest.approx(4, abs=0.15)
    assert [bool(re.search(warning or "$^", text)) for text in result.warnings] == [True] * bool(
        warning
    )
    return result.figures


def test_a_good_record_shows_no_fault():
    figures = good().figures
    assert not good().warnings
    assert figures["used_fraction"] > 0.98
    assert figures["sop_rad_s"] < 2e4
    assert figures["xy_delay_ps"] == pytest.approx(0, abs=10)


@pytest.mark.parametrize("lit", [(0.02, 1), (0.1, 1), (0, 0.7), (0.25, 0.85)], ids=str)
def test_only_the_lit_part_is_counted(lit):
    figures = decoded(record(lit=lit, scope_rms=6.5))
    assert lit[1] - lit[0] - 0.04 < figures["used_fraction"] <= lit[1] - lit[0]


def test_darkness_as_loud_as_the_signal_is_left_out_too():
    noise = record(osnr_db=-40)
    loud = np.multiply(noise.volts_per_count, record().volts().std(1) / noise.volts().std(1))
    capture = joined(replace(noise, volts_per_count=tuple(loud)), record(), 0.3)
    assert decoded(capture)["used_fraction"] == pytest.approx(0.69, abs=0.02)


@pytest.mark.parametrize("share", [0.05, 0.3, 0.65, 0.93])
def test_the_longest_circulation_is_counted(share):
    ours, other = record(), record(seed=1, length_km=1200, osnr_db=7)
    capture = joined(*((ours, other) if share > 0.5 else (other, ours)), share)
    figures = decoded(capture, warning="next circulation")
    assert figures["used_fraction"] == pytest.approx(max(share, 1 - share) - 0.015, abs=0.015)


@pytest.mark.parametrize(("frames", "padding"), [(3, 1), (3, 48), (2, 5000), (1, 700)])
def test_the_awgs_padding_is_skipped(frames, padding):
    short = labdsp.transmit({"period_s": frames * 1.46e-6})
    link = LINK | {"padding": padding, "scope_rms": 5.5}
    figures = decoded(outside_link(short, np.random.default_rng(0), **link).capture)
    assert figures["used_fraction"] > 0.7
    assert figures["sfo_ppm"] == pytest.approx(20, abs=8)


@pytest.mark.parametrize(
    "turn", [{"sop_rad_s": 1e5}, {"sop_rad_s": 1e6}, {"turn_rad_s": 5e5, "dgd_ps": 30}], ids=str
)
def test_a_turning_polarization_is_followed(turn):
    figures = decoded(record(**turn))
    truth = turn.get("sop_rad_s") or 2 * turn["turn_rad_s"]
    assert figures["sop_rad_s"] == pytest.approx(truth, rel=0.1)


def test_a_scrambler_between_two_pdl_elements():
    """Two elements of 3 dB give between 0 and 6 dB, and the decoder knows when it has which."""
    result = labdsp.process(record(sop_rad_s=1e6, pdl_db=3, pdl_before_db=3))
    assert result.figures["sop_rad_s"] == pytest.approx(1e6, rel=0.15)
    assert not result.warnings
    for scheme in result.schemes.values():
        assert q_db(scheme.soft_ber) == pytest.approx(q_db(scheme.count.ber), abs=0.3)


def test_a_turn_about_the_transmitters_own_axes_is_seen():
    """The training takes X and Y in turn, so only the pilots show this one."""
    capture = record(mix=False, pdl_db=4)
    volts = capture.volts()
    volts -= volts.mean(axis=1, keepdims=True)
    y = (volts[2] + 1j * volts[3]) * np.exp(3e5j * np.arange(capture.length) / 50e9)
    volts[2:] = y.real, y.imag
    result = labdsp.process(replace(capture, samples=volts, volts_per_count=(1,) * 4))
    assert result.figures["sop_rad_s"] == pytest.approx(3e5, rel=0.1)
    assert mean_q_db(result) == pytest.approx(mean_q_db(labdsp.process(capture)), abs=0.3)


@pytest.mark.parametrize("skew_ps", [(60, 0), (-45, 130), (1000, -1000)], ids=str)
def test_iq_skew_is_found(skew_ps):
    x, y = np.divide(skew_ps, 2)
    assert decoded(record(skew_ps=(-x, x, -y, y)))["iq_skew_ps"] == pytest.approx(skew_ps, abs=1)


@pytest.mark.parametrize("late_ps", [600, 3000, -10_000])
def test_late_y_lanes_are_found(late_ps):
    figures = decoded(record(skew_ps=(0, 0, late_ps, late_ps)), warning="Y lanes")
    assert figures["y_lanes_delay_ps"] == pytest.approx(late_ps, abs=20)
    assert figures["xy_delay_ps"] == pytest.approx(0, abs=20)


def test_a_delay_without_mixing_is_removed_and_its_place_left_open():
    plain = labdsp.process(record(mix=False))
    result = labdsp.process(record(mix=False, xy_delay_ps=3000))
    assert result.figures["xy_delay_ps"] == pytest.approx(3000, abs=20)
    assert "arms or in the scope's lanes" in result.warnings[0]
    assert mean_q_db(result) == pytest.approx(mean_q_db(plain), abs=0.3)


@pytest.mark.parametrize(
    ("iq", "order", "signs", "named"),
    [
        (False, [0, 2, 1, 3], [1, 1, 1, 1], "XI, YI, XQ, YQ"),
        (False, [0, 2, 3, 1], [1, 1, -1, 1], "XI, YI, -YQ, XQ"),
        (True, [0, 2, 1, 3], [1, 1, -1, 1], "XI, YI, -XQ, YQ"),
        (True, [3, 0, 2, 1], [1, -1, 1, 1], "XI, YI, -?XQ, -?YQ"),
    ],
)
def test_the_right_wiring_is_found(iq, order, signs, named):
    decoded(rewired(record(iq), order, signs), iq, warning=f"they carry {named}")


@pytest.mark.parametrize(("iq", "cfo_hz"), [(False, 5e9), (True, -9e9), (False, 19e9)])
def test_any_carrier_offset_at_which_the_band_fits(iq, cfo_hz):
    assert decoded(record(iq, cfo_hz=cfo_hz), iq)["cfo_hz"] == pytest.approx(cfo_hz, abs=1e6)


@pytest.mark.parametrize(("skew_ps", "gain", "phase_deg"), [(10, 1, 0), (40, 1, 0), (-25, 1.12, 6)])
def test_the_transmitters_iq_errors_are_measured_and_undone(skew_ps, gain, phase_deg):
    faults = {"tx_iq_skew_ps": skew_ps, "tx_iq_gain": gain, "tx_iq_phase_deg": phase_deg}
    figures = decoded(record(True, **faults), True)
    assert figures["tx_iq_skew_ps"] == pytest.approx([skew_ps] * 2, abs=2)
    assert figures["tx_iq_gain"] == pytest.approx([gain] * 2, abs=0.04)
    assert figures["tx_iq_phase_deg"] == pytest.approx([phase_deg] * 2, abs=2)


@pytest.mark.parametrize("delay_ps", [300, -980])
def test_an_arm_within_two_thirds_of_the_prefix_costs_nothing(delay_ps):
    assert decoded(record(xy_delay_ps=delay_ps))["xy_delay_ps"] == pytest.approx(delay_ps, abs=20)


@pytest.mark.parametrize("delay_ps", [1200, -3000, 6500])
def test_a_longer_arm_is_a_warning(delay_ps):
    result = labdsp.process(record(xy_delay_ps=delay_ps))
    assert result.figures["xy_delay_ps"] == pytest.approx(delay_ps, abs=20)
    assert "X-Y delay" in result.warnings[0]


@pytest.mark.parametrize("delay_ns", [12, 22.8, 25, -100])
def test_a_far_longer_arm_is_named(delay_ns):
    with pytest.raises(labdsp.DecodeError, match="X-Y delay") as refusal:
        labdsp.process(record(xy_delay_ps=1000 * delay_ns))
    named = re.search(r"delay of (\S+) ns", str(refusal.value))[1]
    assert float(named) == pytest.approx(delay_ns, abs=0.3)


@pytest.mark.parametrize("gs", [10, 12.5, 6])
def test_the_awgs_real_rate_is_named(gs):
    with pytest.raises(labdsp.DecodeError, match=f"AWG rate of {gs} GS/s"):
        labdsp.process(record(awg_hz=gs * 1e9))


def test_all_at_once():
    faults = {"sop_rad_s": 1e6, "lit": (0.1, 0.9), "skew_ps": (0, 60, 3000, 2900), "scope_rms": 6}
    faults |= {"tx_iq_skew_ps": 30, "tx_iq_gain": 1.1, "tx_iq_phase_deg": 4, "xy_delay_ps": 600}
    capture = rewired(record(True, cfo_hz=5e9, **faults), [0, 2, 1, 3], [1] * 4)
    result = labdsp.process(capture)
    assert mean_q_db(result) == pytest.approx(mean_q_db(good(True)), abs=0.5)
    truth = {"pdl_db": (4, 0.15), "sop_rad_s": (1e6, 1e5), "xy_delay_ps": (600, 20)}
    truth |= {"iq_skew_ps": ([60, -100], 2), "tx_iq_skew_ps": ([30, 30], 2)}
    for key, (value, tolerance) in truth.items():
        assert result.figures[key] == pytest.approx(value, abs=tolerance), key


def test_the_budget_gives_the_optical_noise_that_was_added():
    truth_db = 9 + 10 * np.log10(12.5 / 9.5625)
    assert good().figures["snr_optical_db"] == pytest.approx(truth_db, abs=0.3)
    assert good().figures["snr_loss_db"] < 0.5


@pytest.mark.parametrize(
    ("cause", "words", "fault"),
    [
        ("phase", "phase noise", {"linewidth_hz": 3e6}),
        ("isi", "interference between symbols", {"echo": (0.4, 5e-9)}),
        ("transmitter", "transmitter distortion", {"saturation": 1.3}),
        ("scope", "the scope", {"scope_rms": 150}),
        ("scope", "the scope", {"scope_rms": 1.3}),
    ],
)
def test_a_loss_is_put_down_to_its_cause(cause, words, fault):
    result = labdsp.process(record(**{"osnr_db": 18, "linewidth_hz": 2e4} | fault))
    assert result.figures["snr_loss_cause"] == cause
    assert any(f"most likely through {words}" in text for text in result.warnings)
    assert any("SNR budget" in panel.title for panel in result.panels())
