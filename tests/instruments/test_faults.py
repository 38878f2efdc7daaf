"""A bench recovers from each fault or names it, and never waits without a limit."""

import contextlib

import numpy as np
import pytest

import labdsp
from labdsp.bench.bench import Bench
from labdsp.bench.bench_file import BenchSettings, read_bench
from labdsp.bench.setups import scope_setup
from labdsp.bench.simulated_link import merged
from labdsp.bench.station import BenchError
from labdsp.campaign.procedure import Conditions
from labdsp_instruments.drivers import awg
from labdsp_instruments.emulator.optical import EmulatedAttenuator
from tests.instruments.stubs import every_transport, known_volts, talk

SENT = labdsp.Transmission(
    np.linspace(-1, 1, 3840, dtype="f4").reshape(2, -1), 12e9, ("X", "Y"), np.eye(2, 1920), None
)


@pytest.fixture
def settings(rack):
    def make(**changes):
        tables = {name: {"address": server.address} for name, server in rack.servers.items()}
        usual = {
            "visa_library": "@py",
            "retries": 2,
            "retry_wait_s": 0,
            "scope": {"samples": 5000, "trigger_timeout_s": 0.02},
            "loop": {"round_trip_s": 1e-3, "offset_s": 2e-4},
            "osa": {"centre_nm": 1550},
            "launch_attenuator": {"power_at_0_db_dbm": 10, "power_dbm": -3, "safe_db": 40},
        }
        return BenchSettings.parse(merged(merged(tables, usual), changes))

    return make


@pytest.fixture
def start(settings, link, closing):
    def start(**changes):
        link.noise_steps = 0.3
        bench = closing(Bench(settings(**changes)))
        bench.play(SENT)
        bench.set(Conditions(circulations=5), defaults=True)
        bench.find_range()
        return bench

    return start


def assert_true_capture(bench, link):
    capture = bench.capture({})
    assert capture.volts() == pytest.approx(link.gains * known_volts(5000), abs=0.01)
    seen = link.seen[-1]
    assert (seen.delay_s, seen.launch_loss_db) == pytest.approx((5.2e-3, 13))
    np.testing.assert_array_equal(seen.outputs, SENT.waveform)
    assert capture.simulated
    return capture


@every_transport
@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ("no_trigger", "no trigger came"),
        ("dropped_block", r"CURVe\? failed"),
        ("silent_channel", "CH3 gave no record"),
    ],
)
def test_a_passing_fault_is_survived_and_a_lasting_one_named(rack, start, link, fault, named):
    bench = start(scope={"timeout_s": 0.3}, retries=1)
    rack.scope.faults[fault] = 1
    assert_true_capture(bench, link)
    assert rack.scope.faults[fault] == 0
    rack.scope.faults[fault] = 1000
    with pytest.raises(BenchError, match=named):
        bench.capture({})


@every_transport
@pytest.mark.parametrize(
    ("device", "meddling"),
    [
        ("scope", b"TRIG:A:MODE AUTO"),
        ("scope", b"HEADER ON;:DATA:STOP 100"),
        ("scope", b"HOR:DEL:TIME 1E-3"),
        ("scope", b"HOR:MODE:RECO 9000"),
        ("scope", b"*RST"),
        ("scope", b"CH2:INV ON;BAN 1E9;:TRIG:B:STATE ON"),
        ("awg", b"AWGC:STOP"),
        ("awg", b'WLIS:WAV:DEL "labdsp_ch2"'),
        ("launch_attenuator", b"INP:OFFS 3;ATT 13"),
    ],
)
def test_settings_changed_in_the_night_are_put_right(rack, start, link, device, meddling):
    bench = start()
    talk(rack.servers[device], meddling + b"\n")
    assert_true_capture(bench, link)


@every_transport
def test_a_late_opc_reply_answers_no_other_query(rack, start, link, monkeypatch, caplog):
    monkeypatch.setattr(awg, "_SLOW_FACTOR", 1)
    rack.awg.faults["late_opc"], rack.awg.stall_s = 1, 0.6
    assert_true_capture(start(awg={"timeout_s": 0.3}), link)
    assert "no answer to *OPC?" in caplog.text


@every_transport
def test_an_osa_that_zeroes_itself_is_waited_for(rack, start, link, caplog):
    bench = start()
    rack.osa.faults["zeroing"], rack.osa.stall_s = 1, 0.2
    assert assert_true_capture(bench, link).metadata["osnr_db"] == pytest.approx(20, abs=0.05)
    assert (rack.osa.faults["zeroing"], caplog.text) == (0, "")
    assert bench.settings.osa.timeout_s > 30


@every_transport
def test_a_dead_osa_costs_no_capture(rack, start, link, caplog):
    bench = start(osa={"timeout_s": 0.5})
    rack.servers["osa"].close()
    assert assert_true_capture(bench, link).metadata["osnr_db"] is None
    assert "no OSNR" in caplog.text


@every_transport
def test_a_record_that_comes_twice_is_refused(start, link):
    bench = start()
    link.noise_steps = 0
    bench.capture({})
    with pytest.raises(BenchError, match="previous record again"):
        bench.capture({})


@pytest.mark.parametrize("gain", [0.02, 1, 9])
def test_ranging_fills_the_adc(start, link, gain):
    link.gains *= gain
    facts = start().capture({}).metadata
    assert 0.64 < min(facts["adc_fill"]) <= max(facts["adc_fill"]) < 0.96
    assert not any(facts["adc_clipped"])


def test_ranging_steps_from_the_scale_that_was_read_back(start, link):
    link.gains *= 1e-3  # too little for the finest scale
    bench = start()
    for _ in range(3):
        bench.capture({})
    link.gains *= 250
    bench.find_range()
    assert 0.64 < max(bench.capture({}).metadata["adc_fill"]) < 0.96


@pytest.mark.parametrize(
    ("offset_s", "fits"), [(0.9e-3, True), (0.99e-3, False), (-1e-5, False), (3e-3, True)]
)
def test_a_record_must_end_within_its_circulation(settings, offset_s, fits):
    bench, conditions = settings(loop={"offset_s": offset_s}), {"circulations": 1, "samples": 10**6}
    with contextlib.nullcontext() if fits else pytest.raises(labdsp.SettingsError, match="offset"):
        assert scope_setup(bench, Conditions(**conditions)).delay_s == offset_s + 1e-3


@pytest.mark.parametrize(
    ("model", "module"),
    [*((model, "") for model in ("N7714A", "N7776C", "8168E", "N7744A")), ("8164B", "81600B")],
)
def test_the_safe_state_writes_to_nothing_but_an_attenuator(
    settings, serve, closing, model, module
):
    other = EmulatedAttenuator(model, module)
    table = {"address": serve(other).address, "safe_shutter": "open"}
    bench = closing(Bench(settings(noise_attenuator=table)))
    with pytest.raises(BenchError, match=module or model):
        bench.set(Conditions(), defaults=True)
    bench.make_safe()
    assert set(other.log) <= {"*IDN?", "SLOT1:IDN?"}


def test_two_tables_cannot_name_one_attenuator(rack, settings, serve, closing):
    with pytest.raises(labdsp.SettingsError, match="one attenuator"):
        settings(noise_attenuator={"address": rack.servers["launch_attenuator"].address})
    twin = {"address": serve(rack.launch_attenuator).address, "slot": 3}  # an 8156A has no slots
    bench = closing(Bench(settings(noise_attenuator=twin | {"safe_shutter": "open"})))
    with pytest.raises(BenchError, match="the launch_attenuator too"):
        bench.set(Conditions(osnr_db=10), defaults=False)
    bench.make_safe()
    assert rack.launch_attenuator.loss_db() == np.inf

    shared = {"address": rack.servers["noise_attenuator"].address, "slot": 3}
    closing(Bench(settings(launch_attenuator=shared))).set(Conditions(), defaults=True)
    assert [rack.noise_attenuator.loss_db(slot) for slot in (1, 3)] == [np.inf, 13]


def test_clipping_is_noticed_and_the_record_kept(start, link, caplog):
    bench = start()
    link.gains *= 1.5
    assert min(bench.capture({}).metadata["adc_clipped"]) > 0.1
    assert "clipped" in caplog.text
    assert not any(assert_true_capture(bench, link).metadata["adc_clipped"])


@pytest.mark.parametrize(
    ("gains", "named"),
    [([1, 1, 0, 1], "lane YI on the scope's CH3 is silent"), (0, "no signal"), (40, "clips even")],
)
def test_a_signal_that_cannot_be_ranged_is_named(start, link, gains, named):
    link.gains *= np.reshape(gains, (-1, 1))
    with pytest.raises(BenchError, match=named):
        start()


def test_one_dead_instrument_does_not_keep_the_others_unsafe(rack, start, caplog):
    bench = start()
    rack.servers["noise_attenuator"].close()
    rack.servers["launch_attenuator"].close()
    bench.make_safe()
    assert rack.awg.outputs() == [None, None]
    assert "launch_attenuator is NOT in its safe state" in caplog.text


def test_the_safe_state_may_keep_the_light_on(rack, start):
    start(awg={"safe_outputs": "on"}, launch_attenuator={"safe_shutter": "open"}).make_safe()
    assert rack.launch_attenuator.loss_db() == 40
    np.testing.assert_array_equal(rack.awg.outputs(), SENT.waveform)


@pytest.mark.parametrize("text", ['x";*RST;"', "x\n*RST", "x\r*RST", "x;*RST"])
@pytest.mark.parametrize(
    "key",
    [
        "osa.user",
        "osa.password",
        "osa.sensitivity",
        "scope.trigger_source",
        "scope.trigger_level_v",
        "scope.lanes.XI",
        "awg.amplitude_vpp",
        "launch_attenuator.slot",
    ],
)
def test_text_from_a_bench_file_cannot_add_a_command(rack, start, key, text):
    with pytest.raises(labdsp.LabdspError):
        start(**{key: text}).sweep()
    assert not any("*RST" in header for name in rack.servers for header in getattr(rack, name).log)


def test_a_lab_adds_its_own_instrument(settings, link, closing, tmp_path):
    link.noise_steps = 0.3
    (tmp_path / "ours.py").write_text(
        "class Voa:\n"
        "    identity = 'ACME,VOA,1'\n"
        "    def __init__(self, address, timeout_s, colour): self.state = {'colour': colour}\n"
        "    def attenuate(self, loss_db): self.state['loss'] = loss_db\n"
        "    def set_shutter(self, is_open): self.state['open'] = is_open\n"
        "    def settings(self): return dict(self.state)\n"
        "    def close(self): pass\n"
    )
    path = tmp_path / "bench.toml"
    own = {"address": "own", "driver": "ours.py:Voa", "options": {"colour": "red"}}
    path.write_text(settings(launch_attenuator=own).to_toml())
    bench = closing(Bench(read_bench(path)))
    bench.set(Conditions(launch_power_dbm=1), defaults=True)
    stored = bench.capture({}).metadata["instruments"]["launch_attenuator"]
    assert stored["settings"] == {"colour": "red", "loss": 9, "open": True}
    path.write_text(path.read_text().replace("colour", "color"))
    with pytest.raises(labdsp.SettingsError, match="colour"):
        Bench(read_bench(path))
