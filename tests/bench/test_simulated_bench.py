"""The instruments' settings reach the link, and its light reaches the scope and the OSA."""

import contextlib
import dataclasses

import numpy as np
import pytest

import labdsp
from labdsp.analysis.osnr import measure_osnr_db
from labdsp.bench import simulated_link
from labdsp.bench.bench import Bench
from labdsp.bench.calibration import BACK_TO_BACK, measure_lanes
from labdsp.bench.simulated_bench import Emulator
from labdsp.bench.station import BenchError
from labdsp.bench.tables import CirculationSettings
from labdsp.campaign.procedure import Conditions, Plan, Procedure
from labdsp.link.presets import LINKS
from labdsp.link.scope import Lanes, ScopeModel
from labdsp.link.settings import LinkSettings
from labdsp.systems import get_system

SHORT = {"scope": {"samples": 200_000}}


@pytest.fixture
def start():
    with contextlib.ExitStack() as stack:

        def start(simulation, noise=False, **procedure):
            plan = Plan.of(Procedure.parse({"simulation": simulation | SHORT, **procedure}), "test")
            emulator = stack.enter_context(contextlib.closing(Emulator(plan, noise)))
            bench = stack.enter_context(contextlib.closing(Bench(emulator.settings)))
            emulator.link.direct((1,), {})
            bench.play(plan.points[0].transmission)
            return bench, emulator

        yield start


def test_the_osa_reads_the_links_osnr(start):
    bench, emulator = start({})
    for osnr_db in range(8, 31, 2):
        emulator.link.direct((osnr_db,), {"osnr_db": osnr_db})
        trace = bench.sweep()
        assert bench.osnr_db(trace) == pytest.approx(osnr_db, abs=0.2)
        unaided = measure_osnr_db(trace.wavelength_nm, trace.level_dbm, trace.resolution_nm)
        assert unaided == pytest.approx(osnr_db, abs=0.2)


def test_noise_is_loaded_by_the_signal_off_method(start):
    _, emulator = start({}, noise=True)
    osa = emulator.settings.osa.replace(osnr_method="signal-off")
    emulator.link.bench = emulator.settings.model_copy(update={"osa": osa})
    with contextlib.closing(Bench(emulator.link.bench)) as bench:
        bench.set(Conditions(osnr_db=12), defaults=True)
    added_db = simulated_link.NOISE_SOURCE_OSNR_DB + emulator.rack.noise_attenuator.loss_db()
    assert added_db == pytest.approx(12, abs=0.2)
    assert np.isfinite(emulator.rack.launch_attenuator.loss_db())


def test_noise_loading_reaches_its_target_on_a_noisy_line(start):
    bench, emulator = start({"loop": {"pdl_db": 0}}, noise=True)
    line_db = LinkSettings(loop={}).line_osnr_db
    for target_db in (8, 14, round(line_db - 0.5, 1)):
        bench.set(Conditions(osnr_db=target_db, circulations=5), defaults=True)
        added_db = simulated_link.NOISE_SOURCE_OSNR_DB + emulator.rack.noise_attenuator.loss_db()
        true_db = -10 * np.log10(10 ** (-line_db / 10) + 10 ** (-added_db / 10))
        assert true_db == pytest.approx(target_db, abs=0.15)
    with pytest.raises(BenchError, match="out of reach"):
        bench.set(Conditions(osnr_db=line_db + 1, circulations=5), defaults=True)


def test_the_delay_picks_the_circulation_and_the_attenuator_the_power(start):
    bench, _ = start({"base": "launch-power", "loop": {"nonlinear": False}})
    seen = []
    for circulations, power_dbm in [(2, -10), (4, -10), (4, -7)]:
        bench.set(Conditions(circulations=circulations, launch_power_dbm=power_dbm), defaults=True)
        capture = bench.capture({})
        length_km = labdsp.process(capture).figures["length_km"]
        assert length_km == pytest.approx(200 * circulations, abs=40)
        seen.append(capture.metadata["osnr_db"])
    assert np.diff(seen) == pytest.approx([-3, 3], abs=0.25)


def test_the_scope_shows_what_was_uploaded(start, transmission):
    bench, _ = start({"osnr_db": 25})
    other = labdsp.transmit({"iq": True}, seed=5)
    with pytest.raises(BenchError, match="2 channels"):
        bench.play(other)
    bench.play(labdsp.transmit(seed=5))
    capture = bench.capture({})
    assert labdsp.process(capture).schemes["silver"].count.errors == 0
    with pytest.raises(labdsp.DecodeError):
        labdsp.process(capture, transmission.reference)


def test_four_outputs_and_a_twelve_bit_scope(start, monkeypatch):
    monkeypatch.setitem(SHORT, "scope", {"samples": 200_000, "bits": 12})
    bench, _ = start({"osnr_db": 25}, transmitter={"iq": True})
    capture = bench.capture({})
    assert capture.samples.dtype == np.int16
    assert labdsp.process(capture).schemes["silver"].count.errors == 0


def test_a_system_with_one_lane_and_no_optics(start, monkeypatch):
    class Wire(labdsp._settings.Settings):
        scope: ScopeModel = ScopeModel(sample_rate_hz=80e9)

    def propagate(waveform, rate_hz, link, rng):
        time_s = np.arange(int(link.scope.duration_s * rate_hz) + 20) / rate_hz
        return Lanes(np.float32([0.3 + 0.02 * np.sin(2e9 * time_s)]), rate_hz, ("PD",))

    wire = dataclasses.replace(get_system("pt-ofdm"), link=Wire, propagate=propagate)
    monkeypatch.setattr(simulated_link, "get_system", lambda name: wire)
    bench, _ = start({})
    capture = bench.capture({})
    assert list(bench.stations) == ["awg", "scope"]
    assert (capture.channels, capture.sample_rate_hz) == (("PD",), 80e9)
    assert np.percentile(capture.volts(), [1, 99]) == pytest.approx([0.28, 0.32], abs=5e-4)


@pytest.mark.parametrize("name", LINKS)
def test_shipped_procedures_simulate_the_published_bench(name):
    plan, published = Plan.read(name), LinkSettings.parse(LINKS[name])
    assert simulated_link.SimulatedLink(plan).nominal == published
    conditions = plan.procedure.conditions
    assert conditions.circulations == published.loop.circulations
    assert conditions.samples == published.scope.samples
    assert conditions.osnr_db in (None, published.osnr_db)
    assert conditions.launch_power_dbm in (None, published.launch_power_dbm)


@pytest.mark.parametrize(("iq", "inverted"), [(False, False), (False, True), (True, True)])
def test_calibration_finds_skew_and_removes_false_pdl(iq, inverted):
    skew_ps, rng = [0, 6, -17, -21], np.random.default_rng(0)
    receiver = {"y_gain_db": 1.5, "iq_gain": 1.08, "inverted": inverted}
    scope = {"samples": 500_000, "skew_ps": skew_ps, "full_scale_rms": 6}
    link = BACK_TO_BACK | {"receiver": receiver, "scope": scope}
    first, second = (labdsp.simulate(labdsp.transmit({"iq": iq}), link, rng=rng) for _ in range(2))
    found = measure_lanes([first])
    gains = tuple(found.lane_gains.values())
    assert list(found.skew_ps.values()) == pytest.approx(skew_ps, abs=0.7)
    assert gains == pytest.approx(np.outer([1, 10 ** (1.5 / 20)], [1, 1.08]).ravel(), rel=0.01)
    assert not found.warnings
    assert labdsp.process(second).figures["pdl_db"] == pytest.approx(1.5, abs=0.1)
    calibrated = dataclasses.replace(second, lane_gains=gains, skew_ps=(*found.skew_ps.values(),))
    assert labdsp.process(calibrated).figures["pdl_db"] < 0.2


def test_calibration_doubts_a_link_with_pdl(transmission):
    link, rng = BACK_TO_BACK | SHORT | {"pdl_db": 3}, np.random.default_rng(0)
    found = measure_lanes(labdsp.simulate(transmission, link, rng=rng) for _ in range(2))
    assert "PDL is left" in found.warnings[0]


def test_a_loop_with_no_osnr_db_gets_no_added_noise(start):
    bench, _ = start({}, system="sc-coherent")
    for circulations in (1, 4):
        bench.set(Conditions(circulations=circulations), defaults=True)
        line_db = LinkSettings(loop={"circulations": circulations}).line_osnr_db
        assert bench.osnr_db(bench.sweep()) == pytest.approx(line_db, abs=0.3)


def test_received_power_may_still_be_swept_by_hand():
    sweep = {"name": "received_power_dbm", "values": [-20], "prompt": "Set {value} dBm."}
    (point,) = Plan.read({"sweep": [sweep]}).points
    assert (point.conditions.received_power_dbm, len(point.prompts)) == (None, 1)


def test_a_capture_knows_its_own_fibre(start):
    loop = {"circulations": 1, "spans": 2, "span_km": 75, "pdl_db": 0}
    bench, _ = start({"loop": loop})
    assert "fibre" not in bench.capture({}, with_spectrum=False).metadata
    for circulations, power_dbm in (4, 1.5), (2, None):
        conditions = Conditions(circulations=circulations, launch_power_dbm=power_dbm)
        bench.set(conditions, defaults=True)
        capture = bench.capture({}, with_spectrum=False)
        fibre = capture.metadata["fibre"]
        assert (fibre["spans"], fibre["circulations"]) == (2 * circulations, circulations)
        assert (fibre["span_km"], fibre["launch_power_dbm"]) == (75, power_dbm or -3)
    assert not any("contradicts" in each for each in labdsp.process(capture).warnings)
    assert any("but 450 km" in each for each in labdsp.process(capture, spans=6).warnings)


@pytest.mark.parametrize(
    ("fibre", "message"),
    [
        ({"spans": 2}, "give spans and span_km"),
        ({"spans": 3, "span_km": [80, 90]}, "one for each of the spans"),
        ({"spans": 2, "span_km": 80, "circulations": 5}, "describe one circulation"),
    ],
)
def test_a_bench_file_describes_one_whole_circulation(fibre, message):
    with pytest.raises(labdsp.SettingsError, match=message):
        CirculationSettings.parse(fibre)
