"""Opening a bench by name, and leaving it safe."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from labdsp.bench.bench import Bench
from labdsp.bench.bench_file import SIMULATED, BenchSettings, read_bench
from labdsp.bench.points import Plan
from labdsp.bench.setups import awg_channels, scope_setup
from labdsp.bench.simulated_bench import emulator_process

_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)
]


def check_plan(plan: Plan, settings: BenchSettings) -> None:
    """Refuse a plan with a point that the bench cannot give, before any is measured."""
    if launch := settings.launch_attenuator:
        launch.loss_db(launch.power_dbm)
    for point in plan.points:
        scope_setup(settings, point.conditions)
        awg_channels(settings, point.transmission)
        for name, value in point.scpi.items():
            settings.scpi_value(name, value)


@contextlib.contextmanager
def open_bench(name: str | Path, plan: Plan) -> Iterator[Bench]:
    """A bench file's instruments or the simulated ones, checked against the plan but untouched."""
    with contextlib.ExitStack() as stack:
        if str(name) == SIMULATED:
            bench = Bench(*stack.enter_context(emulator_process(plan)))
        else:
            bench = Bench(read_bench(Path(name)))
        stack.callback(bench.close)
        check_plan(plan, bench.settings)
        yield bench


@contextlib.contextmanager
def guarded(bench: Bench, *, leave_on: bool = False) -> Iterator[None]:
    """End in the safe state: always, or with `leave_on` only after a failure or Ctrl-C."""
    is_done = False
    try:
        with _on_stop_signals(signal.default_int_handler):
            yield
        is_done = True
    finally:
        if not (is_done and leave_on):
            with _on_stop_signals(signal.SIG_IGN):
                bench.make_safe()


@contextlib.contextmanager
def _on_stop_signals(handler: Any) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in _STOP_SIGNALS if is_main}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
