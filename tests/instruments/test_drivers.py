"""Each driver against the emulator, from the states in which other people leave instruments."""

from dataclasses import replace

import numpy as np
import pytest

from labdsp_instruments import InstrumentError, RefusedError
from labdsp_instruments.drivers import connection
from labdsp_instruments.drivers.keysight_attenuator import KeysightAttenuator
from labdsp_instruments.drivers.tek_awg import TekAwg
from labdsp_instruments.drivers.tek_scope import TekScope
from labdsp_instruments.drivers.yokogawa_osa import YokogawaOsa
from labdsp_instruments.emulator.awg import EmulatedAwg
from labdsp_instruments.emulator.optical import EmulatedAttenuator
from labdsp_instruments.emulator.rack import Rack
from tests.instruments.stubs import SETUP, known_volts, talk


def pattern(rows, samples):
    rng = np.random.default_rng(samples)
    return rng.uniform(-1, 1, (rows, samples)).astype("f4"), rng.integers(0, 2, (2, samples), "u1")


def volts(record):
    return record.codes * np.c_[list(record.volts_per_code)] + np.c_[list(record.offset_volts)]


@pytest.mark.parametrize(
    ("model", "samples", "repeats"),
    [("AWG7122C", 450_048, 1), ("AWG7122C", 100, 32), ("AWG70002A", 1001, 3), ("AWG5204", 2500, 1)],
)
def test_the_awg_plays_what_was_sent(serve, connect, model, samples, repeats):
    device = EmulatedAwg(model)
    awg = connect(TekAwg, serve(device))
    awg.play(*pattern(2, 4800), 2e9, [1, 2], 0.3)  # an old waveform under the same name
    waveform, markers = pattern(2, samples)
    awg.play(waveform, markers, 4e9, [2, 1], 0.4)
    np.testing.assert_array_equal(device.outputs()[:2], np.tile(waveform[::-1], repeats))
    np.testing.assert_array_equal(device.waveforms["labdsp_ch1"].markers, np.tile(markers, repeats))
    settings = awg.settings()
    assert (settings["sample_rate_hz"], settings["CH2"]["amplitude_vpp"]) == (4e9, 0.4)
    awg.stop()
    assert all(output is None for output in device.outputs())


def test_the_awg_refuses_by_name(rack, connect):
    server = rack.servers["awg"]
    awg, (waveform, markers) = connect(TekAwg, server), pattern(2, 1920)
    for arguments, cause in [
        ((waveform * np.nan, markers, 1e9, [1, 2], 0.5), "NaN"),
        ((waveform, markers, 1e9, [1, 3], 0.5), "2 channels"),
        ((waveform, markers, 20e9, [1, 2], 0.5), "20 GS/s.*out of range; limits"),
        ((waveform, markers, 1e9, [1, 2], 3.0), "3 Vpp"),
    ]:
        with pytest.raises(RefusedError, match=cause):
            awg.play(*arguments)
    talk(server, b"AWGC:INT 1\n")
    with pytest.raises(RefusedError, match="interleaving"):
        awg.play(waveform, markers, 1e9, [1, 2], 0.5)
    with pytest.raises(RefusedError, match=r"AWG7122C.*this driver is for"):
        connect(TekScope, server)


@pytest.mark.parametrize("bits", [8, 12])
def test_a_scope_left_in_any_state_gives_true_volts(link, closing, connect, bits):
    rack = closing(Rack(link, scope_bits=bits))
    left = b"HEAD ON;VERB OFF;:DATA:START 7;STOP 500;ENC RPB;:TRIG:A:MODE AUTO;:CH2:POS 2\n"
    talk(rack.servers["scope"], left)
    scope = connect(TekScope, rack.servers["scope"])
    scope.configure(SETUP)
    talk(rack.servers["scope"], b"HEAD ON;:DATA:STOP 500;:CH2:POS 0.8\n")
    record = scope.acquire(1)
    assert volts(record) == pytest.approx(known_volts(5000), abs=0.52 / 2**bits * 1.024)
    assert link.seen[-1].delay_s == 5e-3


def test_volts_are_equal_at_one_and_two_bytes(rack, connect):
    records = []
    for width in (1, 2):
        scope = connect(TekScope, rack.servers["scope"], bytes_per_sample=width)
        scope.configure(SETUP)
        records.append(scope.acquire(1))
    assert [record.codes.itemsize for record in records] == [1, 2]
    assert volts(records[0]) == pytest.approx(volts(records[1]), abs=1e-12)


@pytest.mark.parametrize("through_visa_alone", [False, True])
def test_blocks_with_line_ends_in_fragments(rack, connect, monkeypatch, through_visa_alone):
    if through_visa_alone:  # as with VXI-11, GPIB or a vendor's VISA
        monkeypatch.setattr(connection, "_raw_socket", lambda resource: None)
    scope = connect(TekScope, rack.servers["scope"])
    scope.configure(SETUP)
    whole = scope.acquire(1)
    assert set(b"\n\r#") <= set(whole.codes.tobytes())
    rack.scope.faults["fragments"] = rack.osa.faults["fragments"] = 40
    np.testing.assert_array_equal(scope.fetch().codes, whole.codes)
    osa = connect(YokogawaOsa, rack.servers["osa"])
    assert osa.sweep(1550, 1, 0.1)[0] == pytest.approx(np.linspace(1549.5, 1550.5, 101))
    assert osa.settings()["span_nm"] == 1  # the block's CR LF was used up


def test_an_interpolated_rate_is_refused(rack, connect):
    scope = connect(TekScope, rack.servers["scope"])
    with pytest.raises(RefusedError, match=r"SAMPLERate is 5e\+10, not 100000000000"):
        scope.configure(replace(SETUP, sample_rate_hz=100e9))
    scope.configure(SETUP)
    rack.scope.faults["interpolated"] = 1
    with pytest.raises(RefusedError, match="interpolated"):
        scope.acquire(1)


def test_the_osa_logs_in_and_sweeps_a_fixed_trace_anew(rack, connect):
    rack.osa.values["fixed", 1], rack.osa.faults["lower_case_ready"] = 1, 1
    osa = connect(YokogawaOsa, rack.servers["osa"], user="admin", password="admin")
    nm, level_dbm = osa.sweep(1550, 2, 0.02)
    assert np.median(level_dbm) == pytest.approx(10 * np.log10(0.1 * 0.02 * 1.0645), abs=0.02)
    assert nm[level_dbm > -15][[0, -1]] == pytest.approx([1549.9, 1550.1], abs=0.01)
    with pytest.raises(RefusedError, match="no resolution"):
        osa.sweep(1550, 2, 0.07)
    with pytest.raises(InstrumentError, match="the password") as refusal:
        connect(YokogawaOsa, rack.servers["osa"], user="admin", password="hunter2")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(("model", "slot"), [("HP8156A", 1), ("8164B", 3), ("N7764A", 5)])
def test_a_left_over_offset_does_not_shift_the_loss(serve, connect, model, slot):
    device = EmulatedAttenuator(model)
    server = serve(device)
    talk(server, b"INP%d:OFFS 7.5;ATT 10DB\n" % slot)
    attenuator = connect(KeysightAttenuator, server, slot=slot)
    assert attenuator.settings()["loss_db"] == 2.5
    attenuator.attenuate(12.0)
    attenuator.set_shutter(True)
    assert device.loss_db(slot) == 12.0
    with pytest.raises(RefusedError, match="out of range"):
        attenuator.attenuate(70)
