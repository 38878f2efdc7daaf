"""No order of commands, failures and signals lets a loop hurt the bench."""

import contextlib
import math
import random
import signal
import threading
from pathlib import Path

import numpy as np
import pytest

import labdsp
from labdsp.bench import safe_state
from labdsp.bench.bench import Bench
from labdsp.bench.endings import STOP_SIGNALS
from labdsp.bench.levels import level_launch
from labdsp.bench.points import Conditions
from labdsp.bench.self_test import SelfTest
from labdsp.bench.session import guarded
from labdsp.bench.station import BenchError
from labdsp_instruments.emulator.rack import Rack
from tests.bench.loop_witness import Witness, loop_settings
from tests.instruments.stubs import KnownLink

LIT = {"awg.safe_outputs": "on", "launch_attenuator": {"safe_shutter": "open", "safe_db": 20}}
RESTS = {
    "off": {},
    "load": LIT | {"delay_generator.safe_outputs": "load"},
    "on": LIT | {"delay_generator.safe_outputs": "on"},
    "on, but dark": {"delay_generator.safe_outputs": "on"},
}


def waveform():
    tone = np.cos(np.arange(640, dtype="f4") * (np.pi / 32))
    return labdsp.Transmission(np.stack([tone, tone]), 60e9, ("X", "Y"), np.eye(2, 640), None)


class SwitchedLink(KnownLink):
    def look(self, sources, edges_nm):
        mw, rng = super().look(sources, edges_nm)
        return (mw if math.isfinite(sources.launch_loss_db) else 0.1 * np.diff(edges_nm)), rng


@pytest.fixture
def link():
    link = SwitchedLink()
    link.noise_steps = 0.3
    return link


@pytest.fixture
def rack(link):
    with contextlib.closing(Rack(link, "M8195A")) as rack:
        yield rack


@pytest.fixture
def lit(rack):
    with contextlib.ExitStack() as stack:

        def start(**changes):
            bench = stack.enter_context(contextlib.closing(Bench(loop_settings(rack, **changes))))
            bench.play(waveform())
            bench.set(Conditions(circulations=2), defaults=True)
            return bench

        yield start


@pytest.fixture
def late_signals_are_harmless():
    before = {number: signal.signal(number, lambda *_: None) for number in STOP_SIGNALS}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


def meddle(rack, witness, rng):
    """What a colleague might do at a front panel."""
    device, change = rng.choice(
        [
            (rack.launch_attenuator, {("open", 1): 0}),
            (rack.launch_attenuator, {("loss", 1): 40.0}),
            (rack.delay_generator, {("source", 1): 5}),
            (rack.delay_generator, {("edge", 3): (0, 1e-4)}),
            (rack.power_meter, {("continuous", 1): 1}),
            (rack.awg, {("running", 1): 0}),
        ]
    )
    device.values |= change
    witness.forgive()


def choose_mishap(bench, rng, threads):
    def drop_connection():
        raise EOFError

    def send_signal():
        for _ in range(rng.randint(1, 2)):
            signal.raise_signal(rng.choice(STOP_SIGNALS))

    def close_console():
        threads.append(threading.Thread(target=bench.halt))
        threads[-1].start()

    return rng.choice([drop_connection, send_signal, send_signal, close_console])


def one_command(rack, witness, rng, rest):
    """As each of labdsp's commands goes. Says whether it had to end in the safe state."""
    timing = {"inverted": witness.inverted, "load_s": rng.choice([2e-4, 4e-4, 2e-3])}
    settings, threads = loop_settings(rack, delay_generator=timing, **RESTS[rest]), []
    leave_on, rack.tap_dbm = rng.random() < 0.5, rng.choice([0, 0, 0, -2, 1.5, -40])
    with contextlib.closing(Bench(settings)) as bench:
        bench.connect()
        try:
            with guarded(bench, leave_on=leave_on):
                witness.mishap = choose_mishap(bench, rng, threads)
                witness.countdown = int(rng.expovariate(1 / 600)) + 1
                bench.play(waveform())
                for _ in range(rng.randint(1, 3)):
                    power_dbm = rng.choice([None, rng.uniform(-15, 7)])
                    point = Conditions(launch_power_dbm=power_dbm, circulations=rng.randint(1, 10))
                    bench.set(point, defaults=rng.random() < 0.7)
                    if rng.random() < 0.3:
                        meddle(rack, witness, rng)
                        bench.capture({}, with_spectrum=False)
                    elif rng.random() < 0.3:
                        bench.play(waveform())
        except (KeyboardInterrupt, labdsp.LabdspError):
            leave_on = False
        witness.countdown = math.inf
        for thread in threads:
            thread.join()
            bench.make_safe()  # as the main thread does when Windows leaves it the time
    return bool(threads) or not leave_on


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 16))]
)
@pytest.mark.usefixtures("late_signals_are_harmless")
def test_random_commands_failures_and_signals(rack, seed):
    rng, rest = random.Random(seed), list(RESTS)[seed % 4]
    witness = Witness(rack, rng.choice([(), ("AB",), ("CD",), ("AB", "CD")]))
    for _ in range(6):
        ends_safe = one_command(rack, witness, rng, rest)
        assert witness.broken == []
        if ends_safe:
            loss_db = 20 if rest in ("load", "on") else math.inf
            assert rack.launch_attenuator.loss_db() == loss_db
        if ends_safe and rest != "on":
            assert (witness.conducts("AB"), witness.conducts("CD")) == (rest != "off", False)
            assert rack.delay_generator.pulse_s("AB") is None


def test_the_witness_sees_each_broken_rule(rack, lit):
    bench, witness = lit(), Witness(rack)
    for device, header, arguments in [
        (rack.delay_generator, "DLAY", ["3", "0", "1e-3"]),
        (rack.launch_attenuator, "INP1:ATT", ["2"]),
        (rack.launch_attenuator, "OUTP1", ["0"]),
    ]:
        device.execute(header, arguments)
    assert [rule.split()[1] for rule, _ in witness.broken] == ["switches", "power", "surge", "ring"]
    assert bench.make_safe() == []


def test_only_the_gate_moves_between_circulations(rack, lit):
    bench = lit()
    rack.delay_generator.log.clear()
    bench.set(Conditions(circulations=7), defaults=True)
    assert [each for each in rack.delay_generator.log if "?" not in each] == ["*CLS", *["DLAY"] * 2]


def test_a_dark_bench_gets_triggers_but_no_circulation(rack, caplog):
    witness = Witness(rack)
    with contextlib.closing(Bench(loop_settings(rack))) as bench:
        bench.set(Conditions(circulations=2), defaults=False)
    assert rack.delay_generator.pulse_s("EF")
    assert (witness.circulates(), "passes no light" in caplog.text) == (False, True)


def test_a_lost_trigger_costs_the_record_and_an_inhibit_the_run(rack, lit, caplog):
    bench = lit()
    rack.delay_generator.faults["lost_trigger"] = 1
    bench.capture({})
    assert "was changed (lost_triggers)" in caplog.text
    rack.delay_generator.is_inhibited, witness = True, Witness(rack)
    with pytest.raises(BenchError, match="inhibit input is high"):
        bench.capture({})
    assert not witness.conducts("AB")


def test_a_silent_delay_generator_does_not_hold_up_the_shutter(rack, lit, monkeypatch):
    monkeypatch.setattr(safe_state, "_HEAD_START_S", 0.05)
    bench, is_shut, in_time = lit(), threading.Event(), []
    rack.launch_attenuator.observers.append(lambda header: is_shut.set())
    rack.delay_generator.observers.append(lambda header: in_time.append(is_shut.wait(5)))
    assert (bench.make_safe(), in_time[0]) == ([], True)


def test_a_closing_console_makes_the_bench_safe_while_the_scope_is_waited_for(rack, lit):
    bench, witness, seen = lit(), Witness(rack), []

    def close_console(driver):
        (thread := threading.Thread(target=bench.halt)).start()
        thread.join(30)
        seen.append((witness.power_dbm(), witness.conducts("AB"), witness.conducts("CD")))

    bench.stations["scope"].call(close_console)
    with pytest.raises(KeyboardInterrupt):
        bench.set(Conditions(), defaults=True)
    assert (seen, witness.broken) == ([(-math.inf, False, False)], [])
    assert rack.launch_attenuator.loss_db() == math.inf


@pytest.mark.parametrize("shortfall_db", [0.1, 0.5, 0.9])
def test_small_steps_on_a_stuck_meter_do_not_add_up(shortfall_db):
    losses_db = []
    with pytest.raises(BenchError, match="does not follow"):
        level_launch(lambda db: losses_db.append(db) or -3 - shortfall_db, -3, 0.05, 13, (0, 45))
    assert min(losses_db) >= 13 - shortfall_db - 0.501
    assert losses_db[-1] == 13


def test_a_wrong_offset_does_not_open_the_attenuator(rack, lit):
    witness = Witness(rack)
    with pytest.raises(BenchError, match="max_rise_db"):
        lit(power_meter={"offset_db": -1}, launch_attenuator={"power_dbm": -10})
    assert witness.highest_dbm == -10


def test_the_signal_off_method_needs_leave_to_darken_the_ring(rack, lit):
    witness, method = Witness(rack), {"osa.osnr_method": "signal-off"}
    bench = lit(**method)
    with pytest.raises(BenchError, match="may_run_dark"):
        bench.osnr_db(bench.sweep())
    assert witness.broken == []
    bench = lit(**method, loop={"may_run_dark": True})
    assert bench.osnr_db(bench.sweep()) == pytest.approx(20, abs=0.1)
    assert [rule for rule, _ in witness.broken] == ["the ring runs dark"]  # and no surge
    assert (witness.circulates(), witness.power_dbm()) == (True, pytest.approx(-3))


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="Windows has none")
@pytest.mark.usefixtures("late_signals_are_harmless")
def test_a_run_under_nohup_outlasts_its_terminal(lit):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with guarded(lit()):
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


def test_the_self_test_clips_only_the_peaks(rack, link, lit, monkeypatch):
    def noise(sources, acquisition):
        volts = 0.1 * link.rng.standard_normal((4, acquisition.samples))
        steps = (volts - np.c_[list(acquisition.zero_volts)]) / acquisition.volts_per_step[0]
        divisions.append(4 * np.abs(steps).max() / 120)
        return np.clip(np.rint(steps), -128, 127).astype(np.int8)

    monkeypatch.setattr(link, "digitise", noise)
    bench, divisions = lit(scope={"samples": 100_000}), []
    bench.find_range()
    assert "clips 0." in SelfTest(bench, waveform())._narrow_range()
    assert 4 < max(divisions) < 7


def test_received_power_is_swept_with_an_attenuator_and_a_meter(cli):
    Path("p.toml").write_text(
        'system = "dd-ofdm"\n[conditions]\nlaunch_power_dbm = 2\nsamples = 460_000\n'
        '[[sweep]]\nname = "received_power_dbm"\nvalues = [-23, -21]\n[simulation]\ndgd_ps = 0\n'
    )
    assert cli("run", "p.toml", "--bench", "simulated", "--record-only").status == 0
    for path, power_dbm in zip(sorted(Path("p/captures").iterdir()), (-23, -21), strict=True):
        capture = labdsp.read_capture(path)
        assert capture.metadata["measured_received_power_dbm"] == pytest.approx(power_dbm, abs=0.05)
        link = {"launch_power_dbm": 0, "loss_db": -power_dbm, "dgd_ps": 0, "scope.samples": 460_000}
        direct = labdsp.simulate(labdsp.transmit(system="dd-ofdm"), link, rng=0)
        found, expected = (
            [each.snr_db for each in labdsp.process(one).schemes.values()]
            for one in (capture, direct)
        )
        assert found == pytest.approx(expected, abs=0.7)  # thermal noise makes the step 4 dB
