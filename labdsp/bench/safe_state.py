"""The state in which a bench is left."""

import logging
import threading
from collections.abc import Callable, Mapping
from operator import methodcaller
from typing import Any

from labdsp.bench.bench_file import ATTENUATORS, BenchSettings
from labdsp.bench.light import is_feeding, keep_loading
from labdsp.bench.power import Power
from labdsp.bench.station import Station
from labdsp.bench.tables import AttenuatorSettings, AwgSettings, InstrumentSettings, ScpiSettings
from labdsp_instruments.protocols import Attenuator, DelayGenerator

_TIMING, _LAUNCH = "delay_generator", "launch_attenuator"
_HEAD_START_S = 2.0
"""The shutters wait this long for the ring to stop. Windows ends a closing program after 5 s."""
_log = logging.getLogger("labdsp")


def make_safe(
    bench: BenchSettings, stations: Mapping[str, Station[Any]], powers: Mapping[str, Power]
) -> list[str]:
    """Make safe each instrument that has been identified, whatever the others do.

    The ring stops first, so that it never runs dark. The attenuators come next, since they guard
    what lies behind them.

    Args:
        bench: The bench file.
        stations: Its instruments, by their tables' names.
        powers: Those attenuators whose light is ramped, by the same names.

    Returns:
        The names of those that failed.
    """
    failed: list[str] = []

    def secure(name: str, step: Callable[[Any], object]) -> bool:
        try:
            stations[name].secure(step)
        except Exception as error:  # a lab's driver may raise anything
            _log.error("error: the %s is NOT in its safe state: %s", name, error)
            failed.append(name)
        return name not in failed

    reached, rest = [name for name in stations if stations[name].identity], _timing_rest(bench)
    launch, is_loading = powers.get(_LAUNCH), threading.Event()

    def stop_ring(generator: DelayGenerator) -> None:
        if rest == "load" and is_feeding(generator):
            keep_loading(generator)
            is_loading.set()
        else:
            generator.stop()

    # A ring that this command never touched must stop too, if its light is about to go out.
    stopping = threading.Thread(target=secure, args=(_TIMING, stop_ring))
    if rest != "on" and {_TIMING, _LAUNCH, "awg"} & {*reached}:
        stopping.start()
        stopping.join(_HEAD_START_S)
        is_blocking = not (stopping.is_alive() or failed or is_loading.is_set())
        if rest == "load" and is_blocking and (not launch or secure(_LAUNCH, launch.dim)):
            secure(_TIMING, keep_loading)
    for name in sorted(reached, key=lambda name: name not in ATTENUATORS):
        step = _safe_step(bench.instruments()[name], powers.get(name))
        stays_lit = name == _LAUNCH and launch and launch.table.safe_shutter == "open"
        if launch and stays_lit and stations["awg"].is_busy():
            step = launch.dim  # the AWG is being loaded, and its light must not return at once
        if step:
            secure(name, step)
    if stopping.is_alive():
        stopping.join()
    return list(dict.fromkeys(failed))


def _timing_rest(bench: BenchSettings) -> str:
    """The delay generator's `safe_outputs`; "on" also stands for a bench without one."""
    if not (bench.delay_generator and bench.loop):
        return "on"
    launch, rest = bench.launch_attenuator, bench.delay_generator.safe_outputs
    goes_dark = bench.awg.safe_outputs == "off" or (launch and launch.safe_shutter == "closed")
    if rest == "on" and goes_dark and not bench.loop.may_run_dark:
        _log.warning(
            "warning: the safe state switches the light off, so the loop is not left running: it "
            'rests as with delay_generator.safe_outputs = "load"'
        )
        return "load"
    return rest


def _safe_step(table: InstrumentSettings, power: Power | None) -> Callable[[Any], object] | None:
    if isinstance(table, AttenuatorSettings):
        return lambda attenuator: _secure(attenuator, table, power)
    if isinstance(table, AwgSettings) and table.safe_outputs == "off":
        return methodcaller("stop")
    if isinstance(table, ScpiSettings) and table.safe is not None:
        return methodcaller("set", table.checked(table.safe))
    return None


def _secure(attenuator: Attenuator, table: AttenuatorSettings, power: Power | None) -> None:
    if table.safe_shutter == "closed":
        attenuator.set_shutter(False)
    elif power:
        loss_db = attenuator.settings().get("loss_db") if table.safe_db is None else table.safe_db
        if loss_db is not None:
            power.ramp(attenuator, max(loss_db, table.min_db))
            return
    if table.safe_db is not None:
        attenuator.attenuate(table.safe_db)
    if table.safe_shutter == "open":
        attenuator.set_shutter(True)
