"""Each fault of the simulator, measured on a tone or an impulse."""

import numpy as np
import pytest
import scipy.signal

from labdsp.errors import SettingsError
from labdsp.link.chain import propagate
from labdsp.link.modulators import modulated_period
from labdsp.link.scope import digitise, sample
from labdsp.link.settings import LinkSettings

CLEAN = {"osnr_db": 100, "pdl_db": 0, "length_km": 0, "linewidth_hz": 0, "cfo_hz": 0}
CLEAN |= {"receiver.dc_offset": 0, "scope.samples": 50_000, "scope.sfo_ppm": 0}
LINEAR = {"transmitter": {"dac_bits": 16, "drive_vpi": 0.01, "carrier_db": -100}}
STEADY = np.stack([np.ones(600), np.zeros(600)])
NOISE = np.random.default_rng(0).uniform(-1, 1, (4, 6000))


def link_of(values):
    return LinkSettings.over(CLEAN | LINEAR, values, "test")


def volts(waveform, values):
    link = link_of(values)
    return sample(propagate(waveform, 12e9, link, np.random.default_rng(1)), link.scope)


def power(lanes):
    return np.square(lanes).sum(axis=0)


def stokes(lanes):
    x, y = lanes[0::2] + 1j * lanes[1::2]
    cross = 2 * x * y.conj()
    return np.stack([abs(x) ** 2 - abs(y) ** 2, cross.real, cross.imag]) / power(lanes)


def test_the_gate_darkens_the_ends_and_leaves_the_rest_and_the_range():
    gate = {"gate": {"opens_at": 0.1, "closes_at": 0.7}}
    gated, whole = volts(NOISE, gate), volts(NOISE, {})
    np.testing.assert_allclose(gated[:, 5020:34980], whole[:, 5020:34980], atol=1e-6)
    assert not gated[:, :4480].any()
    assert not gated[:, 35520:].any()
    rng, links = np.random.default_rng(0), (link_of(gate), link_of({}))
    steps = [digitise(propagate(NOISE, 12e9, each, rng), each.scope, rng)[1] for each in links]
    assert steps[0] == pytest.approx(steps[1], rel=0.03)


def test_the_next_circulation_has_one_more_round_of_noise():
    loop = {"loop": {"circulations": 1, "pdl_db": 0}, "gate.next_circulation_at": 0.6}
    state = volts(STEADY, loop | {"launch_power_dbm": -5})
    assert state[:, 31_000:].var(axis=1).sum() / state[:, :29_000].var(axis=1).sum() == (
        pytest.approx(2, rel=0.1)
    )


def test_the_scrambler_turns_at_its_rate_on_the_sphere():
    path = stokes(volts(STEADY, {"sop_rad_s": 2e6}))[:, ::5000]
    chords = np.diff(path)
    chords /= np.linalg.norm(chords, axis=0)
    turned = np.arccos((chords[:, 1:] * chords[:, :-1]).sum(axis=0))
    assert turned.mean() / 1e-7 == pytest.approx(2e6, rel=0.01)


@pytest.mark.parametrize(
    ("place", "element", "moves"),
    [("before", "pdl_db", True), ("between", "pdl_db", False), ("between", "end_pdl_db", True)],
)
def test_only_pdl_after_the_scrambler_moves_the_power(place, element, moves):
    level = power(volts(STEADY, {"sop_rad_s": 1e7, "scrambler": place, element: 6}))
    assert (level.max() / level.min() > 1.02) == moves


def test_wiring_and_a_long_cable():
    usual = volts(NOISE, {"scope.skew_ps": [10_000] * 4})
    odd = volts(
        NOISE, {"scope": {"wiring": ["XI", "YI", "-XQ", "YQ"], "skew_ps": [1e4, 1e4, 1e4, 0]}}
    )
    np.testing.assert_array_equal(odd[:3], [usual[0], usual[2], -usual[1]])
    np.testing.assert_allclose(odd[3, :-500], usual[3, 500:], atol=1e-3)


def test_padding_and_a_wrong_rate_stretch_the_period():
    changes = {"transmitter": {"padding_samples": 400, "sample_rate_hz": 10e9}}
    level = power(volts(STEADY, changes))
    assert np.mean(level > level.max() / 4) == pytest.approx(0.6, abs=0.005)
    np.testing.assert_allclose(level[5000:], level[:-5000], atol=1e-4)


def test_each_output_has_its_response():
    faults = {"bandwidth_hz": [3e9, 4e9, 5e9, 6e9], "bandwidth_order": 3, "xy_delay_ps": 1200}
    faults |= {"iq_skew_ps": 40, "iq_gain": 1.2, "iq_phase_deg": 10}
    frequency_hz, responses = np.arange(1, 5) * 1e9, []
    field = np.fft.fft(modulated_period(NOISE, 12e9, link_of({"transmitter": faults}), 2))
    turn = -2j * np.pi * frequency_hz
    for row, corner_hz in enumerate(faults["bandwidth_hz"]):
        analogue = scipy.signal.butter(3, corner_hz, analog=True)
        arm = 1.2j * np.exp(-1j * np.radians(10) + turn * 40e-12) if row % 2 else 1
        late = np.exp(turn * 1200e-12 * (row // 2))
        responses.append(scipy.signal.freqs(*analogue, frequency_hz)[1] * arm * late)
    bins = np.arange(1, 5) * 500
    wanted = (np.fft.fft(NOISE)[:, bins] * responses).reshape(2, 2, -1).sum(axis=1)
    ratio = field[:, bins] / wanted
    np.testing.assert_allclose(ratio, abs(ratio).mean(), rtol=2e-3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"scope.wiring": ["XI", "XI", "YI", "YQ"]}, "each of XI, XQ, YI, YQ once"),
        ({"transmitter.iq_skew_ps": 5}, "need a waveform with I and Q"),
        ({"transmitter.bandwidth_hz": [1e9] * 3}, "takes 1 or 2 values"),
        ({"gate": {"opens_at": 0.8, "closes_at": 0.2}}, "less than closes_at"),
        ({"sop_rad_s": 1e5, "loop.nonlinear": True}, "cannot turn"),
    ],
)
def test_impossible_faults_are_refused(values, message):
    with pytest.raises(SettingsError, match=message):
        volts(STEADY, values)
