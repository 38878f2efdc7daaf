"""The Keysight drivers and the DG645's, against the emulator and against literal bytes."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import pyvisa
from hypothesis import given
from hypothesis import strategies as st

from labdsp.bench.levels import Levels
from labdsp_instruments import InstrumentError, RefusedError
from labdsp_instruments.drivers import panel
from labdsp_instruments.drivers.choice import connect_awg, connect_scope
from labdsp_instruments.drivers.keysight_power_meter import KeysightPowerMeter
from labdsp_instruments.drivers.periodic import Memory, resampled
from labdsp_instruments.drivers.srs_delay_generator import SrsDelayGenerator
from labdsp_instruments.drivers.yokogawa_osa import YokogawaOsa
from labdsp_instruments.emulator.awg import EmulatedAwg
from labdsp_instruments.emulator.delay_generator import EmulatedDelayGenerator
from labdsp_instruments.emulator.keysight_awg import EmulatedKeysightAwg
from labdsp_instruments.emulator.keysight_scope import EmulatedKeysightScope
from labdsp_instruments.emulator.power_meter import EmulatedPowerMeter
from labdsp_instruments.emulator.server import Server
from tests.instruments.stubs import SETUP, echoing, every_transport, known_volts, scripted, talk
from tests.instruments.test_drivers import volts

pytestmark = pytest.mark.filterwarnings("ignore:GPIB library")


def tones(periods, samples):
    """Two rows, at times given in periods of `samples` samples; they reach 0.35 of the rate."""
    cycles = np.array([[3, int(0.35 * samples)], [7, samples // 5]])
    return 0.45 * np.cos(2 * np.pi * cycles[..., None] * periods + 1).sum(axis=1)


def period(samples):
    return tones(np.arange(samples) / samples, samples).astype("f4"), np.eye(2, samples, dtype="u1")


@pytest.mark.parametrize(
    ("model", "samples", "channels", "rates_ghz", "transport"),
    [
        ("M8195A", 1001, [1, 2], (54, 65), "socket"),
        ("M8195A", 245_504, [4, 1], (27, 32.5), "hislip"),
        ("M8195A", 245_504, [2, 3], (13.5, 16.25), "vxi11"),
        ("M8196A", 70_144, [1, 4], (82.24, 93.4), "socket"),
        ("M8194A", 57_000, [1, 2], (107.2, 112.2), "socket"),
    ],
)
def test_the_awg_plays_the_same_signal_at_its_own_rate(
    serve, connect, model, samples, channels, rates_ghz
):
    device = EmulatedKeysightAwg(model)
    server = serve(device)
    talk(server, b"VOLT1:OFFS 0.3;:INIT:CONT OFF;GATE ON;:OUTP4 ON\n")
    awg = connect(connect_awg, server, skew_ps=[0, 5])
    awg.play(*period(640), 60e9, [1, 4], 0.3)
    awg.play(*period(samples), 12e9, channels, 0.4)
    rate_hz, played = device.sample_rate_hz(), device.outputs()
    assert rates_ghz[0] <= rate_hz / 1e9 <= rates_ghz[1]
    assert [n for n, row in enumerate(played, 1) if row is not None] == sorted(channels)
    for row, (channel, skew_s) in enumerate(zip(channels, (0, 5e-12), strict=True)):
        twice = np.tile(played[channel - 1], 2)  # across the seam
        periods = (np.arange(len(twice)) / rate_hz - skew_s) * 12e9 / samples
        assert np.abs(twice - tones(periods, samples)[row]).max() < 0.51 / 127
        assert (device.get("amplitude", channel), device.get("offset", channel)) == (0.4, 0)
    awg.stop()
    assert all(row is None for row in device.outputs())


@given(st.integers(20, 3000), st.floats(1e9, 120e9))
def test_a_fit_keeps_the_period_and_the_limits(samples, rate_hz):
    fit = Memory(((95.6e9, 100.2e9), (115.2e9, 120.2e9)), 128, 128, 1 << 19).fit(samples, rate_hz)
    assert fit.length / fit.rate_hz == pytest.approx(fit.repeats * samples / rate_hz, rel=1e-12)
    assert fit.length % 128 == 0
    assert 95.6e9 <= fit.rate_hz <= 100.2e9 or 115.2e9 <= fit.rate_hz <= 120.2e9
    expected = tones(np.arange(fit.length) * fit.repeats / fit.length, samples)[0]
    assert np.abs(resampled(period(samples)[0][0], fit) - expected).max() < 1e-4


def test_peaks_between_samples_scale_all_rows_and_clip_none(serve, connect):
    device = EmulatedKeysightAwg()
    awg = connect(connect_awg, serve(device), marker_channel=3)
    waveform = np.tile(np.float32([[1, 1, -1, -1], [0.5, 0, -0.5, 0]]), 100)
    waveform[1] += np.linspace(0, 1e-4, 400)  # so these are samples of tones, and no bare symbols
    awg.play(waveform, np.uint8([np.arange(400) < 40] * 2), 12e9, [1, 2], 0.5)
    first, second, marker, _ = device.outputs()
    assert (first.max(), second.max()) == pytest.approx((1, 0.5 / 2**0.5), abs=0.01)
    assert awg.settings()["gain"] == pytest.approx(2**-0.5, abs=0.01)
    assert marker.tolist() == np.where(np.arange(len(marker)) < len(marker) / 10, 1, -1).tolist()


def test_bare_symbols_stay_rectangular(serve, connect):
    device, bits = EmulatedKeysightAwg(), np.random.default_rng(0).choice([-1, 1], (1, 1001))
    connect(connect_awg, serve(device)).play(np.float32(bits), np.eye(2, 1001), 10e9, [1], 0.5)
    played = device.outputs()[0]
    fine = np.repeat(bits[0], len(played))  # on a grid that both rates share
    assert np.abs(played - fine.reshape(len(played), -1).mean(axis=1)).max() < 0.51 / 127
    assert len(played) / device.sample_rate_hz() == pytest.approx(1001 / 10e9, rel=1e-10, abs=0)


def test_what_cannot_be_played_is_refused_by_name(serve, connect):
    for model, samples, rate_hz, channels, cause in [
        ("M8196A", 245_504, 12e9, [1, 4], "20.46 us.*holds 6.38 us"),
        ("M8195A", 245_504, 25e9, [1, 2], "lose.*Outputs 1 and 4"),
        ("M8195A", 1000, 120e9, [1, 2], "lose the 50 % of its power"),
    ]:
        awg = connect(connect_awg, serve(EmulatedKeysightAwg(model)))
        with pytest.raises(RefusedError, match=cause):
            awg.play(*period(samples), rate_hz, channels, 0.5)
    with pytest.raises(RefusedError, match="no use for marker_channel"):
        connect(connect_awg, serve(EmulatedAwg()), marker_channel=2)


def test_what_the_awg_driver_sends():
    fixed = {b"*IDN": b"Keysight Technologies,M8196A,1,2", b"*OPC": b"1"}
    waveform = np.tile(np.float32([[1, -1, 0.5, 0]]), 32)
    with scripted(echoing(fixed)) as (address, received):
        connect_awg(address, 5, "@py").play(waveform, np.eye(2, 128), 90e9, [1], 0.5)
    assert b":TRACe1:DEFine 1,128\n" in received
    assert b":TRACe1:DATA 1,0,#3128" + b"\x7f\x81\x40\x00" * 32 + b"\n" in received


@pytest.fixture
def infiniium(link, serve):
    return lambda model="UXR0334A": serve(
        EmulatedKeysightScope(lambda each: link.digitise(each, each), model)
    )


@every_transport
@pytest.mark.parametrize("width", [1, 2])
def test_a_scope_left_in_any_state_gives_true_volts(infiniium, connect, link, width):
    server = infiniium()
    talk(
        server, b":CHAN2:INV ON;DIFF ON;:ACQ:BAND 2E9;AVER ON;:TIM:REF RIGH;:CAL:SKEW CHAN1,1E-9\n"
    )
    scope = connect(connect_scope, server, bytes_per_sample=width)
    scope.configure(replace(SETUP, half_range_v=0.6))
    record = scope.acquire(1)
    assert record.codes.itemsize == width
    assert volts(record) == pytest.approx(known_volts(5000), abs=0.005 if width == 1 else 0.0007)
    assert Levels.of(record).fill == pytest.approx(0.4 / 0.6, abs=0.01)
    assert link.seen[-1].delay_s == 5e-3
    assert [
        scope.settings()[key] for key in (":ACQuire:BANDwidth", ":CALibrate:SKEW CHANnel1,")
    ] == [33e9, 0]


@pytest.mark.parametrize("model", ["UXR0334A", "DSA91304A"])
def test_clipped_samples_keep_their_sign_and_are_counted(infiniium, connect, model):
    scope = connect(connect_scope, infiniium(model))
    scope.configure(replace(SETUP, half_range_v=0.2, centres_v=(0,) * 4))
    record = scope.acquire(1)
    assert volts(record) == pytest.approx(known_volts(5000).clip(-0.2, 0.2), abs=0.014)
    assert Levels.of(record).clipped == pytest.approx(1 - 0.97 * 0.2 / 0.4, abs=0.01)


@every_transport
def test_the_scope_names_its_faults(infiniium, connect, monkeypatch):
    monkeypatch.setattr(panel, "_SHOWING_S", 0)
    server = infiniium()
    scope = connect(connect_scope, server)
    with pytest.raises(RefusedError, match=r"SRATe is 1\.28e"):
        scope.configure(replace(SETUP, sample_rate_hz=256e9))
    scope.configure(replace(SETUP, half_range_v=1e-4))  # below its finest range, which is no fault
    scope.configure(SETUP)
    for fault, named in [
        ("no_trigger", "no trigger came"),
        ("holes", "50 of its samples are missing"),
    ]:
        server.device.faults[fault] = 1
        with pytest.raises(InstrumentError, match=named):
            scope.acquire(0.02)


@pytest.mark.parametrize("header", [b"#0", b"#16"])
def test_what_the_scope_driver_reads(header):
    fixed = {
        b"*IDN": b"KEYSIGHT TECHNOLOGIES,DSOZ634A,1,2",
        b":ADER": b"+1",
        b":TRIGger:LEVel? AU": b"0.5",
        b":WAVeform:PREamble": b'2,1,3,1,2E-11,5E-3,0,1E-5,0.25,0,3,1,1,1,1,"1 JAN, 2000"',
        b":WAVeform:DATA": header + b"\x0a\x00\x00\x7c\x00\xff",
    }
    echo = echoing(fixed)
    with scripted(lambda line: echo(line[:-1] + b"?" if b"? " in line else line)) as (address, _):
        scope = connect_scope(address, 5, "@py")
        scope.configure(replace(SETUP, channels=(2,), centres_v=(0.0,), samples=3))
        record = scope.acquire(1)
    assert record.codes.tolist() == [[10, -32768, -256]]
    assert (record.volts_per_code, record.offset_volts) == ((1e-5,), (0.25,))


@pytest.mark.parametrize("model", ["N7744A", "8163B"])
def test_the_power_meter_reads_dbm_whatever_it_was_left_at(serve, connect, model):
    powers_dbm = [-12.5, -np.inf, 15]
    server = serve(EmulatedPowerMeter(lambda: powers_dbm.pop(0), model))
    talk(server, b"SENS1:CORR 3;POW:UNIT DBM\n")
    meter = connect(KeysightPowerMeter, server, wavelength_nm=1552.5)
    assert [meter.read_dbm(), meter.read_dbm()] == pytest.approx([-12.5, -np.inf])
    assert meter.settings()["wavelength_nm"] == 1552.5
    with pytest.raises(RefusedError, match="out of its range"):
        meter.read_dbm()
    with pytest.raises(RefusedError, match=r"81600B.*not a power sensor"):
        connect(KeysightPowerMeter, serve(EmulatedPowerMeter(float, "8164B", "81600B")))


@every_transport
def test_the_delay_generator_from_any_state(serve, connect):
    device = EmulatedDelayGenerator()
    server = serve(device)
    talk(server, b"DLAY 2,3,1E-3;BURM 1;LOFF 1,1.5;LPOL 1,0\n")
    generator = connect(SrsDelayGenerator, server, level_v=3.3, inverted=["CD"])
    generator.run(0.01, {"AB": (0, 2e-3), "CD": (2e-3, 9.000000005e-3)})
    assert [*device.pulse_s("AB"), *device.pulse_s("CD")] == pytest.approx(
        [0, 2e-3, 2e-3, 9.000000005e-3], abs=1e-13
    )
    assert [device.get(name) for name in ("offset", "amplitude", "polarity", "rate")] == [
        0,
        3.3,
        1,
        100,
    ]
    assert device.get("polarity", 2) == 0
    generator.stop()
    assert device.pulse_s("AB") is None


@pytest.mark.parametrize("model", ["M8195A", "M8196A"])
def test_pyarbtools_loads_the_awg(serve, closing, model):
    instruments = pytest.importorskip("pyarbtools.instruments")
    device = EmulatedKeysightAwg(model)
    awg = closing(getattr(instruments, model)("127.0.0.1", port=serve(device).port))
    awg.configure(dacMode="dual", fs=60e9 if model == "M8195A" else 90e9)
    waveform = period(1280)[0][0]
    awg.download_wfm(waveform, ch=4)
    awg.play(ch=4)
    awg.query("*OPC?")
    assert device.outputs()[3] == pytest.approx(waveform, abs=1 / 127)
    assert device.sample_rate_hz() == awg.fs


@pytest.mark.parametrize("transport", ["vxi11", "hislip"])
def test_qcodes_reads_the_same_volts(infiniium, connect, closing, monkeypatch):
    keysight = pytest.importorskip("qcodes.instrument_drivers.Keysight.Infiniium")
    # QCoDeS 0.58 names a type alias as its container, which PyVISA cannot call.
    monkeypatch.setattr(keysight, "npt", SimpleNamespace(NDArray=np.ndarray))
    server = infiniium()
    connect(connect_scope, server).configure(replace(SETUP, half_range_v=0.6))
    scope = closing(
        keysight.KeysightInfiniium(
            "uxr", server.address, visalib="@py", silence_pyvisapy_warning=True
        )
    )
    scope.digitize()
    assert scope.ch1.trace() == pytest.approx(known_volts(5000)[0], abs=0.0007)
    assert (scope.ch1.time_axis()[0], scope.trigger_level_aux(), scope.max_srat) == (
        5e-3,
        0.5,
        128e9,
    )
    assert not server.device.errors


def test_the_makers_library_talks_to_the_delay_generator(serve, connect):
    dg645 = pytest.importorskip("srsinst.dg645")
    device = EmulatedDelayGenerator()
    server = serve(device)
    connect(SrsDelayGenerator, server, level_v=3, inverted=["CD"]).run(0.01, {"CD": (1e-3, 4e-3)})
    theirs = dg645.DG645()
    theirs.connect("tcpip", "127.0.0.1", server.port)
    assert (list(theirs.delays.delay["C"]), list(theirs.delays.delay["D"])) == (
        [0, 1e-3],
        [0, 4e-3],
    )
    assert (theirs.outputs.amplitude["CD"], theirs.outputs.polarity["CD"]) == (3, False)
    assert (theirs.trigger.trigger_rate, theirs.trigger.trigger_source) == (
        100,
        dg645.Keys.Internal,
    )
    theirs.delays.delay["D"]["C"] = 2e-3
    assert theirs.status.drain_errors() == []
    assert device.pulse_s("CD") == pytest.approx((1e-3, 3e-3))
    theirs.disconnect()


def test_python_vxi11_talks_to_the_emulator():
    vxi11 = pytest.importorskip("vxi11.vxi11")
    server = Server(EmulatedDelayGenerator(), transport="vxi11")
    theirs = vxi11.Instrument("127.0.0.1")
    theirs.client = vxi11.CoreClient("127.0.0.1", server.port)  # so it asks no portmapper
    assert theirs.ask("TRAT 50;TRAT?") == "5.0000000000E+01"
    theirs.close()
    server.close()


@pytest.mark.parametrize("rate_hz", [96e9, 100.2e9, 108e9, 112.2e9, 115.2e9, 120e9])
def test_the_m8194a_is_given_the_band_of_its_clock(serve, connect, rate_hz):
    device = EmulatedKeysightAwg("M8194A")
    awg = connect(connect_awg, serve(device))
    for each_hz in (110e9, rate_hz):
        awg.play(*period(1280), each_hz, [1, 4], 0.5)
        assert device.sample_rate_hz() == each_hz


@pytest.mark.parametrize(
    ("model", "channels", "marker"),
    [
        ("M8196A", [1, 4], 2),
        ("M8196A", [1], 3),
        ("M8195A", [2, 1], 3),
        ("M8194A", [1, 2], 4),
        ("M8194A", [1, 2], None),
    ],
)
def test_a_unit_with_few_channels_gives_a_real_marker(serve, connect, model, channels, marker):
    device = EmulatedKeysightAwg(model, len(channels))
    awg = connect(connect_awg, serve(device), marker_channel=marker)
    markers = np.uint8([np.arange(1000) < 100] * 2)
    awg.play(period(1000)[0][: len(channels)], markers, 12e9, channels, 0.5)
    played = {n: row for n, row in enumerate(device.outputs(), 1) if row is not None}
    assert set(played) == {*channels, marker} - {None}
    periods = np.arange(len(played[1])) / device.sample_rate_hz() * 12e9 / 1000
    for channel, expected in zip(channels, tones(periods, 1000), strict=False):
        assert np.abs(played[channel] - expected).max() < 0.51 / 127
    if marker:
        assert played[marker].tolist() == np.where(periods % 1 < 0.1 - 1e-9, 1, -1).tolist()


def test_markers_follow_each_sample_on_the_wire():
    fixed = {b"*IDN": b"Keysight Technologies,M8196A,1,2", b"*OPC": b"1", b"*OPT": b"001"}
    waveform, markers = np.tile(np.float32([[1, -1]]), 64), np.eye(2, 128)
    with scripted(echoing(fixed)) as (address, received):
        connect_awg(address, 5, "@py", marker_channel=2).play(waveform, markers, 90e9, [1], 0.5)
    assert b":INSTrument:DACMode MARKer\n" in received
    assert b":TRACe1:DATA 1,0,#3256\x7f\x01\x81\x00" + b"\x7f\x00\x81\x00" * 63 + b"\n" in received


@pytest.mark.parametrize("model", ["M8195A", "M8196A", "M8194A"])
@pytest.mark.parametrize("mode", [b"MARK", b"DCM"])
def test_a_unit_left_in_a_marker_mode_is_stopped_and_loaded(serve, connect, model, mode):
    server = serve(device := EmulatedKeysightAwg(model, 2))
    talk(server, b"INST:DACM " + mode + b";:OUTP1 ON;:OUTP3 ON\n")
    awg = connect(connect_awg, server)
    awg.stop()
    assert (awg.settings()["outputs_on"], device.get("output", 3)) == ([], 0)
    with pytest.raises(RefusedError, match=r"has 2 channels.*signals on \[1, 4\]"):
        awg.play(*period(1000), 12e9, [2, 3], 0.5)
    awg.play(*period(1000), 12e9, [1, 4], 0.5)
    assert awg.settings()["outputs_on"] == [1, 4]


def test_an_odd_period_is_not_repeated_to_gigabytes():
    fit = Memory(((54e9, 65e9),), 512, 2560, 1 << 34).fit(5_000_001, 60e9)
    assert (fit.repeats, fit.length < 5_500_000) == (1, True)


@pytest.mark.parametrize(("options", "most"), [(b"004", 1 << 31), (b"004,16G", 1 << 34)])
def test_a_period_beyond_the_installed_memory_is_refused_early(options, most):
    fixed = {b"*IDN": b"Keysight Technologies,M8195A,1,2", b"*OPT": options}
    fitting = int(most / 54e9 * 1e3)  # at 1 kS/s
    with scripted(echoing(fixed)) as (address, received):
        awg = connect_awg(address, 5, "@py")
        with pytest.raises(RefusedError, match=f"at most {fitting} samples"):
            awg.play(period(fitting + 1)[0][:1], np.eye(2, fitting + 1), 1e3, [1], 0.5)
    assert received == b"*IDN?\n*OPT?\n"
    assert Memory(((54e9, 65e9),), 512, 2560, most).fit(fitting, 1e3).length <= most


def test_real_edge_and_the_second_filter_do_not_survive_the_last_user(infiniium, connect):
    server, setup = infiniium("DSOZ634A"), replace(SETUP, half_range_v=0.6)
    talk(server, b":ACQ:REDG ON;:CHAN1:ISIM:BWL ON\n")
    scope = connect(connect_scope, server)
    scope.configure(setup)
    assert volts(scope.acquire(1)) == pytest.approx(known_volts(5000), abs=0.0007)
    assert [scope.settings()[key] for key in (":ACQuire:REDGe", ":CHANnel1:ISIM:BWLimit")] == [0, 0]
    fast = connect(connect_scope, server, real_edge=True)
    with pytest.raises(RefusedError, match="only the channels 1 and 3"):
        fast.configure(setup)
    fast.configure(replace(setup, channels=(1, 3), centres_v=(0.0, 0.0)))
    assert fast.settings()[":ACQuire:REDGe"] == 1


@pytest.mark.parametrize("left", [b"INIT1:CONT 1", b"TRIG1:INP SME"])
def test_the_power_meter_gives_no_stale_reading(serve, connect, left):
    powers_dbm = [-3.5, -3.0, -2.0]
    talk(server := serve(EmulatedPowerMeter(lambda: powers_dbm.pop(0))), left + b"\n")
    meter = connect(KeysightPowerMeter, server, averaging_s=1)
    assert [meter.read_dbm(), meter.read_dbm()] == pytest.approx([-3.5, -3])
    talk(server, left + b"\n")
    assert meter.read_dbm() == pytest.approx(-2)


def test_an_alias_of_a_socket_logs_in_to_the_osa(rack, closing, monkeypatch):
    real, address = pyvisa.ResourceManager.open_resource, rack.servers["osa"].address
    monkeypatch.setattr(
        pyvisa.ResourceManager,
        "open_resource",
        lambda manager, alias, **options: real(manager, {"OurOsa": address}[alias], **options),
    )
    assert "AQ6370D" in closing(YokogawaOsa("OurOsa", 5, "@py")).identity


def test_the_delay_generator_has_a_level_an_output_and_rests_as_it_is_told(serve, connect):
    device, levels_v = EmulatedDelayGenerator(), {"AB": 1, "CD": 2, "EF": 3, "GH": 4}
    generator = connect(SrsDelayGenerator, serve(device), level_v=levels_v, inverted=["AB", "CD"])
    generator.stop()
    assert [device.get("amplitude", n) for n in (1, 2, 3, 4)] == [1, 2, 3, 4]
    assert [device.is_high(output, 0) for output in ("AB", "CD")] == [True, True]
    generator.keep_loading()
    assert [device.is_high(output, 0) for output in ("AB", "CD")] == [False, True]
    with pytest.raises(RefusedError, match="conduct together"):
        generator.run(0.01, {"AB": (0, 3e-3), "CD": (2e-3, 9e-3)})


def test_the_delay_generator_tells_of_inhibits_and_lost_triggers(serve, connect):
    server, pulses = serve(device := EmulatedDelayGenerator()), {"AB": (0, 1e-3)}
    talk(server, b"INHB 2;DLAY 9,0,1\n")
    generator = connect(SrsDelayGenerator, server, level_v=2)
    with pytest.raises(RefusedError, match="loses triggers"):
        generator.run(0.002, pulses)
    generator.run(0.002, pulses := pulses | {"GH": (0, 1e-3)})
    device.is_inhibited = True
    assert (device.get("inhibit"), generator.settings()["inhibited"]) == (1, True)
    with pytest.raises(RefusedError, match="inhibit input is high"):
        generator.run(0.002, pulses)
