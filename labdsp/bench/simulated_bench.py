"""The emulator set up for a plan, in this process or in one of its own."""

import contextlib
import multiprocessing
import signal
from collections.abc import Iterator, Mapping
from multiprocessing.connection import Connection
from typing import Any

from labdsp.bench.bench import Director
from labdsp.bench.bench_file import SIMULATED, BenchSettings
from labdsp.bench.endings import STOP_SIGNALS
from labdsp.bench.points import Plan
from labdsp.bench.shipped import shipped_folder
from labdsp.bench.simulated_link import NOISE_SOURCE_OSNR_DB, SimulatedLink
from labdsp.bench.station import BenchError
from labdsp.dsp.dispersion import SPEED_OF_LIGHT_M_S
from labdsp.errors import LabdspError
from labdsp.io.toml_file import read_toml
from labdsp.link.loop import LoopModel
from labdsp_instruments.emulator.awg import smallest_model
from labdsp_instruments.emulator.knob import EmulatedKnob
from labdsp_instruments.emulator.rack import Rack
from labdsp_instruments.emulator.server import Transport

_START_TIMEOUT_S = 600.0
"""The first start compiles the link's kernels."""
_ANSWER_TIMEOUT_S = 60.0
_SKIRT_RESOLUTIONS = 3
_USUAL_CIRCULATIONS = 50


class Emulator:
    """The emulated instruments, with the plan's link between them.

    Args:
        plan: Gives the system and the link settings.
        with_noise_source: Whether an attenuator sets the OSNR, or the link's own `osnr_db` does.
            By default there is one if the plan asks for an OSNR.
        first_port: That of the AWG, with the others after it; 0 takes any free ones.
        transport: How the instruments are served.
        keysight: Whether the AWG and the scope are Keysight's, with a power meter and a DG645.

    Attributes:
        link: The link.
        rack: The instruments. They start with the attenuators at the link's own settings.
        settings: Their bench file.
    """

    def __init__(
        self,
        plan: Plan,
        with_noise_source: bool = False,
        first_port: int = 0,
        transport: Transport = "socket",
        keysight: bool = False,
    ) -> None:
        self.link = SimulatedLink(plan)
        nominal = self.link.nominal
        fastest = max(plan.transmissions, key=lambda each: each.sample_rate_hz)
        is_slow = getattr(getattr(nominal, "loop", None), "nonlinear", False)
        quick = {"loop.nonlinear": False} if is_slow else {}  # only the lanes' names are wanted
        lanes = self.link.propagate(fastest.waveform, fastest.sample_rate_hz, quick)
        tables = read_toml(shipped_folder("benches") / f"{SIMULATED}.toml")
        rate_hz = plan.conditions.sample_rate_hz or nominal.scope.sample_rate_hz
        tables["scope"] |= {
            "lanes": {name: channel for channel, name in enumerate(lanes.names, 1)},
            "sample_rate_hz": rate_hz,
            "samples": nominal.scope.samples,
        }
        if nominal.scope.bits > 8 or keysight:
            tables["scope"]["bytes_per_sample"] = 2
        if lanes.optical:
            osa = tables["osa"]
            nm_per_hz = osa["centre_nm"] ** 2 / (SPEED_OF_LIGHT_M_S * 1e9)
            reach_nm = lanes.optical.frequency_hz[-1] * nm_per_hz
            osa["noise_offset_nm"] = round(reach_nm + _SKIRT_RESOLUTIONS * osa["resolution_nm"], 2)
            osa["span_nm"] = round(4 * osa["noise_offset_nm"], 1)
        asks_osnr = any(point.conditions.osnr_db is not None for point in plan.points)
        present = {
            "osa": lanes.optical is not None,
            "loop": hasattr(nominal, "loop"),
            "launch_attenuator": hasattr(nominal, "launch_power_dbm"),
            "noise_attenuator": hasattr(nominal, "osnr_db") and (with_noise_source or asks_osnr),
        }
        present["power_meter"] = keysight and present["launch_attenuator"]
        present["delay_generator"] = keysight and present["loop"]
        asks_received = any(p.conditions.received_power_dbm is not None for p in plan.points)
        present["receiver_attenuator"] = asks_received and present["launch_attenuator"]
        present["receiver_power_meter"] = present["receiver_attenuator"]
        tables = {name: table for name, table in tables.items() if present.get(name, True)}

        outputs = max(len(each.waveform) for each in plan.transmissions)
        model = "M8195A" if keysight else smallest_model(outputs, fastest.sample_rate_hz)
        try:
            bits = max(nominal.scope.bits, 8)
            self.rack = Rack(self.link, model, bits, rate_hz, first_port, transport)
            tables |= _serve_knobs(plan, self.rack)
            if receiver := tables.get("receiver_attenuator"):
                receiver["power_at_0_db_dbm"] = nominal.launch_power_dbm
                receiver["power_dbm"] = nominal.launch_power_dbm - getattr(nominal, "loss_db", 0.0)
                most_dbm = tables["launch_attenuator"]["power_at_0_db_dbm"]
                self.rack.add_receiver(most_dbm, tables["receiver_power_meter"]["offset_db"])
        except (OSError, OverflowError) as error:
            raise BenchError(f"cannot serve on port {first_port} and up: {error}") from error
        if keysight and outputs == 2:  # these two have twice the memory's rate
            self.rack.wired_outputs = tables["awg"]["channels"] = (1, 4)
        if meter := tables.get("power_meter"):
            self.rack.tap_dbm = (
                tables["launch_attenuator"]["power_at_0_db_dbm"] - meter["offset_db"]
            )
        if "delay_generator" in tables:
            most = max(point.conditions.circulations or 0 for point in plan.points)
            tables["loop"]["max_circulations"] = max(most, _USUAL_CIRCULATIONS)
            self.rack.is_timed = True
        for name in tables.keys() & self.rack.servers.keys():
            tables[name]["address"] = self.rack.servers[name].address
        self.rack.launch_attenuator.values["open", 1] = 1
        if launch := tables.get("launch_attenuator"):
            launch["power_dbm"] = nominal.launch_power_dbm
            loss_db = launch["power_at_0_db_dbm"] - nominal.launch_power_dbm
            self.rack.launch_attenuator.values["loss", 1] = loss_db
        noise = tables.get("noise_attenuator")
        if noise and (loss_db := nominal.osnr_db - NOISE_SOURCE_OSNR_DB) <= noise["max_db"]:
            self.rack.noise_attenuator.values |= {("open", 1): 1, ("loss", 1): loss_db}
        tables["fibre"] = _fibre(plan, nominal)
        tables["calibration"] = self.link.calibration
        self.settings = self.link.bench = BenchSettings.parse(tables, "the simulated bench")

    def close(self) -> None:
        """Stop serving."""
        self.rack.close()


def _fibre(plan: Plan, link: Any) -> dict[str, Any] | None:
    """What an operator would write of the loop's spans, unless a sweep changes them by hand."""
    loop = getattr(link, "loop", None)
    if not isinstance(loop, LoopModel) or link.is_direct:
        return None
    table = loop.model_dump(include={"spans", "span_km", "loss_db_km", "gamma_per_w_km"})
    table |= {"dispersion_ps_nm_km": link.dispersion_ps_nm_km}
    swept = {key.removeprefix("loop.") for point in plan.points for key in point.simulated}
    return None if swept & {*table, "circulations"} or not loop.gamma_per_w_km else table


def _serve_knobs(plan: Plan, rack: Rack) -> dict[str, Any]:
    """An instrument for each of the plan's SCPI sweeps, and the tables that declare them."""
    tables = {}
    for name in plan.points[0].scpi:
        values: list[Any] = list(dict.fromkeys(point.scpi[name] for point in plan.points))
        has_words = any(isinstance(value, str) for value in values)
        tables[name] = {
            "address": rack.serve(f"scpi.{name}", EmulatedKnob()),
            "identity": "KNOB",
            "command": "SETTing {value}",
            "query": "SETTing?",
            **({"words": values} if has_words else {"min": min(values), "max": max(values)}),
        }
    return {"scpi": tables} if tables else {}


@contextlib.contextmanager
def emulator_process(plan: Plan) -> Iterator[tuple[BenchSettings, Director]]:
    """An `Emulator` in a process that ends with this one: its bench file, and its director."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,), daemon=True)
    process.start()
    theirs.close()

    def ask(message: object, timeout_s: float) -> Any:
        try:
            ours.send(message)
            answer = ours.recv() if ours.poll(timeout_s) else BenchError("the emulator hangs")
        except (EOFError, OSError) as error:
            raise BenchError("the emulator's process died, perhaps for lack of memory") from error
        if isinstance(answer, LabdspError):
            raise answer
        return answer

    def direct(seed: tuple[int, ...], by_hand: Mapping[str, Any]) -> None:
        ask((seed, by_hand), _ANSWER_TIMEOUT_S)

    try:
        yield ask(plan, _START_TIMEOUT_S), direct
    finally:
        ours.close()
        process.terminate()
        process.join()


def _serve(pipe: Connection) -> None:
    for number in {*STOP_SIGNALS} - {signal.SIGTERM}:  # the parent still has to make the bench safe
        signal.signal(number, signal.SIG_IGN)
    with contextlib.suppress(EOFError, OSError):  # the parent is gone
        try:
            emulator = Emulator(pipe.recv())
        except LabdspError as error:
            pipe.send(error)
            return
        pipe.send(emulator.settings)
        while True:
            emulator.link.direct(*pipe.recv())
            pipe.send(None)
