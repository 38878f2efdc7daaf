"""The Keysight AWG's driver, against the emulator and another library."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp_instruments import RefusedError
from labdsp_instruments.drivers.choice import connect_awg
from labdsp_instruments.drivers.periodic import Memory, resampled
from labdsp_instruments.emulator.awg import EmulatedAwg
from labdsp_instruments.emulator.keysight_awg import EmulatedKeysightAwg
from tests.instruments.stubs import echoing, scripted, talk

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
