"""The state in which a bench is left."""

import logging
from collections.abc import Callable, Mapping
from operator import methodcaller
from typing import Any

from labdsp.bench.bench_file import ATTENUATORS, BenchSettings
from labdsp.bench.station import Station
from labdsp.bench.tables import (
    AttenuatorSettings,
    AwgSettings,
    DelayGeneratorSettings,
    InstrumentSettings,
    ScpiSettings,
)
from labdsp_instruments.protocols import Attenuator


def make_safe(bench: BenchSettings, stations: Mapping[str, Station[Any]]) -> list[str]:
    """Make safe each instrument that has been identified, whatever the others do.

    The attenuators go first, since they guard what lies behind them.

    Returns:
        The names of those that failed.
    """
    failed = []
    for name in sorted(stations, key=lambda name: name not in ATTENUATORS):
        step = _safe_step(bench.instruments()[name])
        try:
            if step and stations[name].identity:
                stations[name].call(step, retries=1)
        except Exception as error:  # a lab's driver may raise anything
            logging.getLogger("labdsp").error(
                "error: the %s is NOT in its safe state: %s", name, error
            )
            failed.append(name)
    return failed


def _safe_step(table: InstrumentSettings) -> Callable[[Any], object] | None:
    if isinstance(table, AttenuatorSettings):
        return lambda attenuator: _secure(attenuator, table)
    if isinstance(table, AwgSettings | DelayGeneratorSettings) and table.safe_outputs == "off":
        return methodcaller("stop")
    if isinstance(table, ScpiSettings) and table.safe is not None:
        return methodcaller("set", table.checked(table.safe))
    return None


def _secure(attenuator: Attenuator, table: AttenuatorSettings) -> None:
    if table.safe_shutter == "closed":
        attenuator.set_shutter(False)
    if table.safe_db is not None:
        attenuator.attenuate(table.safe_db)
    if table.safe_shutter == "open":
        attenuator.set_shutter(True)
