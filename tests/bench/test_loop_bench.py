"""Levelled launch power, the loop's timing, SCPI sweeps, the self-test and the SCPI log."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

import labdsp
from labdsp._settings import merged
from labdsp.bench.bench import Bench
from labdsp.bench.bench_file import BenchSettings
from labdsp.bench.levels import level_launch
from labdsp.bench.points import Conditions
from labdsp.bench.self_test import SelfTest
from labdsp.bench.simulated_bench import Emulator
from labdsp.bench.station import BenchError
from labdsp.campaign.procedure import Plan
from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import Device, within
from labdsp_instruments.emulator.rack import Rack
from tests.instruments.stubs import KnownLink

PROCEDURE = """
[conditions]
launch_power_dbm = -4
[[sweep]]
name = "pdl"
values = [0, 3]
scpi = true
simulates = "pdl_db"
[[sweep]]
name = "circulations"
values = [1, 3]
[simulation]
scope.samples = 200_000
osnr_db = 22
loop = { pdl_db = 0 }
"""
LASER = {
    "identity": "n7776c",
    "command": ":SOUR0:WAV {value}NM",
    "query": ":SOUR0:WAV?",
    "min": 1530,
    "max": 1565,
    "reply_scale": 1e9,
    "tolerance": 1e-3,
    "safe": 1550,
    "moves_osa": True,
}
EMISSION = {
    "identity": "N7776C",
    "command": ":SOUR0:POW:STAT {value}",
    "query": ":SOUR0:POW:STAT?",
    "words": {"ON": 1, "OFF": 0},
    "safe": "OFF",
}


@pytest.fixture
def closing():
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def rack(closing):
    link = KnownLink()
    link.noise_steps = 0.3
    rack = closing(Rack(link, "M8195A"))
    rack.laser = Device("Keysight Technologies", "N7776C", "1")
    rack.laser.setting("SOURce0:WAVelength", "wavelength", 1540e-9, within(1490e-9, 1640e-9))
    rack.laser.setting("SOURce0:POWer:STATe", "on", 0, grammar.boolean)
    rack.serve("laser", rack.laser)
    return rack


@pytest.fixture
def settings(rack):
    def make(**changes):
        tables = {name: {"address": server.address} for name, server in rack.servers.items()}
        laser = tables.pop("laser")
        usual = {
            "visa_library": "@py",
            "retries": 0,
            "scope": {"samples": 5000},
            "osa": {"centre_nm": 1550},
            "loop": {"round_trip_s": 1e-3, "offset_s": 2e-4, "max_circulations": 10},
            "launch_attenuator": {"power_at_0_db_dbm": 10, "power_dbm": -3, "min_db": 5},
            "power_meter": {"offset_db": 10},
            "delay_generator": {"level_v": 2.5},
            "scpi": {"wavelength_nm": laser | LASER, "emission": laser | EMISSION},
        }
        return BenchSettings.parse(merged(merged(tables, usual), changes))

    return make


@pytest.mark.parametrize("error_db", [-7, 1.3])
def test_launch_power_is_levelled_and_stored(rack, settings, closing, error_db):
    rack.tap_dbm, bench = error_db, closing(Bench(settings()))
    bench.set(Conditions(launch_power_dbm=-5), defaults=True)
    assert rack.launch_attenuator.loss_db() == pytest.approx(15 + error_db, abs=0.05)
    rack.tap_dbm -= 0.5
    assert bench.capture({}).metadata["measured_launch_power_dbm"] == pytest.approx(-5.5, abs=0.05)
    rack.servers["power_meter"].close()
    assert bench.capture({}).metadata["measured_launch_power_dbm"] is None


@pytest.mark.parametrize(("reading_dbm", "least_db"), [(-np.inf, 30), (-50, 30), (-20, 27)])
def test_a_meter_that_sees_other_light_does_not_open_the_attenuator(reading_dbm, least_db):
    losses_db = []
    with pytest.raises(BenchError, match="does not reach -3 dBm"):
        level_launch(lambda db: losses_db.append(db) or reading_dbm, -3, 0.05, 30, (5, 45))
    assert min(losses_db) == least_db


@pytest.mark.parametrize("circulations", [1, 10])
def test_the_record_and_the_gate_lie_in_one_circulation(rack, settings, closing, circulations):
    bench = closing(Bench(settings()))
    bench.set(Conditions(circulations=circulations), defaults=True)
    load, loop, trigger, gate = map(rack.delay_generator.pulse_s, ("AB", "CD", "EF", "GH"))
    # The last light to be loaded has gone round N times, N round trips after the loading ends.
    end_s = load[1] + circulations * 1e-3
    assert load[1] - load[0] >= 1e-3
    assert loop[0] - load[1] == pytest.approx(1e-6)
    assert trigger[0] + rack.scope.delay_from_trigger_s() == pytest.approx(gate[0])
    assert end_s - 1e-3 < gate[0] < gate[1] < end_s <= loop[1] + 1e-9
    bench.make_safe()
    assert rack.delay_generator.pulse_s("AB") is None


def test_scpi_settings_are_set_held_and_made_safe(rack, settings, closing):
    bench = closing(Bench(settings(noise_attenuator=None)))
    bench.set(Conditions(), defaults=True)
    bench.adjust({"wavelength_nm": 1550.25, "emission": "ON"})
    rack.laser.values["on", 1] = 0
    stored = bench.capture({}).metadata["instruments"]
    assert [stored[f"scpi.{name}"]["settings"]["value"] for name in bench.settings.scpi] == [
        1550.25,
        "ON",
    ]
    assert rack.laser.get("on") == 1
    assert rack.osa.get("centre") == pytest.approx(1550.25e-9, rel=1e-9, abs=0)
    bench.make_safe()
    assert (1e9 * rack.laser.get("wavelength"), rack.laser.get("on")) == pytest.approx((1550, 0))


@pytest.mark.parametrize(
    ("changes", "values", "named"),
    [
        ({}, {"wavelength_nm": 1600}, "from 1530 to 1565"),
        ({}, {"wavelength_nm": float("nan")}, "from 1530 to 1565"),
        ({}, {"wavelength_nm": "1550;*RST"}, "not a number"),
        ({}, {"emission": "ON;*RST"}, "not one of the words"),
        ({}, {"wavelenght_nm": 1550}, "did you mean 'wavelength_nm'"),
        ({"scpi.emission.words": ["ON\n*RST"]}, {}, "one word"),
        ({"scpi.emission.command": "A {value};*RST"}, {}, "without ;"),
        ({"scpi.emission.query": "*RST"}, {}, "needs a ?"),
        ({"scpi.emission.safe": "*RST"}, {}, "not one of the words"),
        ({"scpi.wavelength_nm.max": None}, {}, "min and max"),
        ({"scpi.emission.identity": "EPS1000"}, {"emission": "ON"}, "which is no EPS1000"),
        ({"loop.max_circulations": None}, {}, "with max_circulations"),
        ({"delay_generator.osa_gate": "AB"}, {}, "two jobs"),
    ],
)
def test_what_is_not_allowed_reaches_no_instrument(rack, settings, closing, changes, values, named):
    with pytest.raises(labdsp.LabdspError, match=named):
        closing(Bench(settings(**changes))).adjust(values)
    assert set(rack.laser.log) <= {"*IDN?"}


def test_a_value_that_does_not_read_back_is_refused(settings, closing):
    wrong = {"scpi.wavelength_nm": {"reply_scale": 1, "timeout_s": 0.2}}
    with pytest.raises(BenchError, match=r"gives 1\.55e-06 after it was set to 1550"):
        closing(Bench(settings(**wrong))).adjust({"wavelength_nm": 1550})


@pytest.fixture
def keysight(cli, closing):
    Path("p.toml").write_text(PROCEDURE)
    emulator = closing(Emulator(Plan.read("p.toml"), True, transport="hislip", keysight=True))
    changes = {"osa": emulator.settings.osa.replace(password="hunter2", user="anonymous")}
    Path("b.toml").write_text(emulator.settings.model_copy(update=changes).to_toml())
    return emulator


def test_a_campaign_on_an_all_keysight_bench(cli, keysight):
    result = cli("run", "p.toml", "--bench", "b.toml", "-o", "out", "--jobs", 0, "--record-only")
    assert result.status == 0, result.err
    captures = [labdsp.read_capture(path) for path in sorted(Path("out/captures").glob("*.h5"))]
    assert len(captures) == 4
    for capture in captures:
        facts, figures = capture.metadata, labdsp.process(capture).to_json()
        models = [each["identity"].split(",")[1] for each in facts["instruments"].values()]
        assert {"M8195A", "UXR0334A", "N7744A", "DG645"} < set(models)
        assert facts["instruments"]["scpi.pdl"]["settings"]["value"] == facts["point"]["pdl"]
        assert facts["measured_launch_power_dbm"] == pytest.approx(-4, abs=0.05)
        assert figures["length_km"] == pytest.approx(200 * facts["point"]["circulations"], abs=40)
        assert figures["schemes"]["silver"]["errors"] == 0
        assert abs(figures["sfo_ppm"] - keysight.link.nominal.scope.sfo_ppm) < 3
    assert captures[0].metadata["osnr_db"] - captures[1].metadata["osnr_db"] == pytest.approx(
        4.77, abs=0.3
    )

    Path("p.toml").write_text(PROCEDURE.replace("[0, 3]", "[0, 4]"))
    refused = cli("run", "p.toml", "--bench", "b.toml", "-o", "other", "--dry-run")
    assert (refused.status, "from 0 to 3" in refused.err) == (2, True)


def test_the_self_test_announces_tries_and_ends_safe(cli, keysight):
    for _ in range(10):  # a record's highest peak is random, and a high one forbids the clipping
        result = cli("bench", "check", "--bench", "b.toml", "--self-test", "--json")
        others = [x for x in result.lines[0]["self_test"]["steps"] if x["result"] != "passed"]
        assert all(x["result"] == "skipped" and "peaks are too rare" in x["detail"] for x in others)
        if not others:
            break
    assert others == []
    assert (result.status, "outputs 1, 4 at 0.5 Vpp" in result.err) == (0, True)
    rack = keysight.rack
    assert (rack.launch_attenuator.loss_db(), rack.noise_attenuator.loss_db()) == (np.inf, np.inf)
    assert all(output is None for output in rack.awg.outputs())


def test_the_announcement_names_what_the_safe_state_switches_on(settings, transmission):
    bench = Bench(settings(noise_attenuator={"safe_shutter": "open"}))
    last = SelfTest(bench, transmission).announcement()[-1]
    assert last.endswith("emission = OFF, the noise_attenuator's shutter open")


def test_the_self_test_finds_a_loop_that_is_one_circulation_off(cli, keysight):
    text = Path("b.toml").read_text().replace("offset_s = 0.0001", "offset_s = 0.0011")
    Path("b.toml").write_text(text)
    result = cli("bench", "check", "--bench", "b.toml", "--self-test")
    failed = [line for line in result.out.splitlines() if line.startswith("FAILED")]
    assert (result.status, len(failed), "loop.offset_s" in failed[0]) == (1, 1, True)
    assert keysight.rack.launch_attenuator.loss_db() == np.inf


def test_the_scpi_log_holds_no_password_and_no_samples(cli, rack, settings):
    Path("b.toml").write_text(settings(osa={"password": "hunter2"}).to_toml())
    assert cli("bench", "capture", "--bench", "b.toml", "--scpi-log", "scpi.log").status == 0
    log = Path("scpi.log").read_bytes().decode("ascii")
    assert all(
        part in log for part in ("> *IDN?", "< YOKOGAWA", "> [the password]", "of 10000 bytes]")
    )
    assert "hunter2" not in log
    assert max(map(len, log.splitlines())) < 400
    assert (
        "no SCPI log" in cli("bench", "check", "--bench", "b.toml", "--scpi-log", "capture.h5").err
    )
    assert labdsp.read_capture("capture.h5").simulated
    assert Path("scpi.log").read_text() == log
