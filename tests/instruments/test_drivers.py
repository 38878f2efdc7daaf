"""Each driver against the emulator, from the states in which other people leave instruments."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from labdsp_instruments import InstrumentError, RefusedError
from labdsp_instruments.drivers import connection, panel
from labdsp_instruments.drivers.keysight_attenuator import KeysightAttenuator
from labdsp_instruments.drivers.tek_awg import TekAwg
from labdsp_instruments.drivers.tek_scope import TekScope
from labdsp_instruments.drivers.yokogawa_osa import YokogawaOsa
from labdsp_instruments.emulator.awg import EmulatedAwg
from labdsp_instruments.emulator.device import Mark
from labdsp_instruments.emulator.optical import EmulatedAttenuator
from labdsp_instruments.emulator.rack import Rack
from labdsp_instruments.emulator.scope import EmulatedScope
from tests.instruments.stubs import SETUP, echoing, every_transport, known_volts, scripted, talk


def pattern(rows, samples):
    rng = np.random.default_rng(samples)
    return rng.uniform(-1, 1, (rows, samples)).astype("f4"), rng.integers(0, 2, (2, samples), "u1")


def volts(record):
    return record.codes * np.c_[list(record.volts_per_code)] + np.c_[list(record.offset_volts)]


@every_transport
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


@pytest.mark.parametrize(
    ("transport", "through_visa_alone"),
    [("socket", False), ("socket", True), ("vxi11", False), ("hislip", False)],
)
def test_blocks_with_line_ends_in_fragments(rack, connect, monkeypatch, through_visa_alone):
    if through_visa_alone:  # as with a vendor's VISA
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


def test_an_interpolated_rate_is_refused(rack, connect, monkeypatch):
    monkeypatch.setattr(panel, "_SHOWING_S", 0)
    scope = connect(TekScope, rack.servers["scope"])
    with pytest.raises(RefusedError, match=r"SAMPLERate is 5e\+10, not 100000000000"):
        scope.configure(replace(SETUP, sample_rate_hz=100e9))
    scope.configure(SETUP)
    rack.scope.faults["interpolated"] = 1
    with pytest.raises(RefusedError, match="interpolated"):
        scope.acquire(1)


@pytest.fixture
def scope_of(link, serve, connect):
    def make(model, **options):
        device = EmulatedScope(lambda each: link.digitise(each, each), model)
        server = serve(device)
        return device, server, lambda: connect(TekScope, server, **options)

    return make


@pytest.mark.parametrize("model", ["DSA72004C", "MSO64B"])
def test_the_record_starts_at_the_delay(scope_of, link, model):
    device, _, connect = scope_of(model)
    scope = connect()
    scope.configure(replace(SETUP, sample_rate_hz=25e9, samples=100_000))
    scope.acquire(1)
    assert link.seen[-1].delay_s == pytest.approx(5e-3, abs=1e-12)
    device.faults["centred"] = 1
    with pytest.raises(RefusedError, match=r"starts 0\.004998 s"):
        scope.acquire(1)


@pytest.mark.parametrize(
    ("model", "channels", "real_hz"),
    [
        ("MSO58", 4, 6.25e9),
        ("MSO44", 1, 6.25e9),
        ("MSO64", 2, 25e9),
        ("MSO68B", 4, 25e9),
        ("MSO64B", 2, 50e9),
        ("MSO64X", 4, 50e9),
        ("DPO70804C", 4, 25e9),
    ],
)
def test_each_model_has_its_real_time_rate(scope_of, model, channels, real_hz):
    scope = scope_of(model)[2]()
    setup = replace(SETUP, channels=SETUP.channels[:channels], centres_v=(0,) * channels)
    scope.configure(replace(setup, sample_rate_hz=real_hz))
    with pytest.raises(RefusedError, match="would be interpolated"):
        scope.configure(replace(setup, sample_rate_hz=2 * real_hz))


@every_transport
def test_replies_left_by_an_earlier_client_are_discarded(scope_of):
    device, _, connect = scope_of("MSO64B")
    for old in (b"1\n", b'#17a"\n,,,\xff\n', b"TEKTRONIX,MSO54,1,2\n"):
        device.unread += [old, Mark.END]
    scope = connect()
    assert "MSO64B" in scope.identity
    assert scope.settings()["HORizontal:MODE:RECOrdlength"] == 1000


@pytest.mark.parametrize("model", ["DSA72004C", "MSO64B"])
def test_what_the_last_user_left_on_the_scope_is_reset_and_recorded(scope_of, model):
    device, server, connect = scope_of(model)
    talk(server, b"CH1:INV ON;BAN 250E6;:CH2:COUP GND;:TRIG:B:STATE ON;:SEL:CH4 ON\n")
    scope, setup = connect(), replace(SETUP, channels=(1, 2), centres_v=(0, 0))
    scope.configure(setup)
    assert volts(scope.acquire(1)) == pytest.approx(known_volts(5000)[:2], abs=0.0021)
    assert not device.get("shown", 4)
    recorded = [scope.settings()[f"CH1:{name}"] for name in ("INVert", "BANdwidth", "COUPling")]
    assert recorded == [0, 20e9, "DC"]
    talk(server, b"CH1:BAN 250E6\n")
    with pytest.raises(InstrumentError, match="were changed: CH1:BANdwidth"):
        scope.acquire(1)


def test_a_trigger_level_must_read_back(rack, connect, monkeypatch):
    monkeypatch.setattr(panel, "_SHOWING_S", 0)
    with pytest.raises(RefusedError, match="AUXLevel is 5, not 7"):
        connect(TekScope, rack.servers["scope"]).configure(replace(SETUP, trigger_level_v=7))


@pytest.mark.parametrize("model", ["AWG7122C", "AWG70002A", "AWG5204"])
def test_what_the_last_user_left_on_the_awg_is_reset_and_recorded(serve, connect, model):
    device = EmulatedAwg(model)
    server = serve(device)
    talk(server, b"AWGC:RMOD SEQ;:SOUR1:SKEW 5E-11;VOLT:OFFS 0.2;:INST:COUP:SOUR ALL;SOUR ON\n")
    assert device.get("coupled") in ("ALL", 1)
    awg = connect(TekAwg, server, skew_ps=[0, 4])
    awg.play(*pattern(2, 4800), 1e9, [1, 2], 0.5)
    settings = awg.settings()
    assert (settings["SOURce1:SKEW"], settings["SOURce2:SKEW"]) == (0, 4e-12)
    assert settings["INSTrument:COUPle:SOURce"] in ("OFF", "NONE", 0)
    offset_v = settings.get("SOURce1:VOLTage:LEVel:IMMediate:OFFSet")
    assert offset_v == (None if model == "AWG7122C" else 0)


@pytest.mark.parametrize("transport", ["vxi11"])
def test_a_long_record_in_small_vxi11_packets(rack, closing):
    rack.scope.packet_bytes = 1024
    scope = closing(TekScope(rack.servers["scope"].address, 5, "@py"))
    scope.configure(replace(SETUP, channels=(1,), centres_v=(0,), samples=1_100_000))
    assert np.abs(volts(scope.acquire(1)) - known_volts(1_100_000)[0]).max() < 0.0021


@every_transport
def test_a_scope_that_shows_its_state_late_is_waited_for(rack, connect, link):
    rack.scope.stall_s, scope = 0.1, connect(TekScope, rack.servers["scope"])
    rack.scope.faults["late_length"] = 1
    scope.configure(SETUP)
    scope.acquire(1)
    link.gains *= -1
    rack.scope.faults["late_arming"] = 1
    assert volts(scope.acquire(1)) == pytest.approx(-known_volts(5000), abs=0.0021)
    assert not +rack.scope.faults


@pytest.mark.parametrize("left", [("is_linear", 1), ("unit", 2)])
def test_an_osa_trace_is_in_dbm_whatever_the_display_showed(rack, connect, left):
    rack.osa.values[left[0], 1] = left[1]
    osa = connect(YokogawaOsa, rack.servers["osa"])
    assert np.median(osa.sweep(1550, 2, 0.1)[1]) == pytest.approx(-19.73, abs=0.05)
    rack.osa.on("DISPlay:TRACe:Y1:SPACing?", lambda: "1")
    with pytest.raises(RefusedError, match="not in dBm"):
        osa.sweep(1550, 2, 0.1)


@pytest.mark.parametrize("model", ["AWG7122C", "AWG70002A"])
def test_an_upload_holds_one_chunk_at_a_time(model, monkeypatch):
    monkeypatch.setattr(connection.Connection, "write_block", lambda *arguments: None)
    fixed = {b"*IDN": b"TEKTRONIX,%b,0,0" % model.encode(), b"*OPC": b"1"}
    fixed |= {b"WLISt:WAVeform:LMAXimum": b"1e9", b"AWGControl:RSTate": b"2"}
    peaks = []
    with scripted(echoing(fixed)) as (address, _):
        awg = TekAwg(address, 5, "@py")
        for samples in (640_000, 6_400_032):  # the second has to be repeated on a 7000
            waveform, markers = np.zeros((1, samples), "f4"), np.zeros((2, samples), "u1")
            tracemalloc.start()
            awg.play(waveform, markers, 1e9, [1], 0.5)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.05 * peaks[0]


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
