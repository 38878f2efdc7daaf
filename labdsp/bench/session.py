"""Opening a bench by name, and leaving it safe."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from labdsp.bench.bench import Bench
from labdsp.bench.bench_file import SIMULATED, BenchSettings, read_bench
from labdsp.bench.endings import stops_caught
from labdsp.bench.points import Plan
from labdsp.bench.setups import awg_channels, scope_setup
from labdsp.bench.simulated_bench import emulator_process


def check_plan(plan: Plan, settings: BenchSettings) -> None:
    """Refuse a plan with a point that the bench cannot give, before any is measured."""
    for table in filter(None, (settings.launch_attenuator, settings.receiver_attenuator)):
        table.loss_db(table.power_dbm)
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
    """End in the safe state: always, or with `leave_on` only after a failure or a stop."""
    is_done = False
    with stops_caught(bench.halt) as stops:
        try:
            try:
                yield
                is_done = True
            finally:
                stops.are_ignored = True
        finally:  # apart from the first, which a signal may still cut short
            stops.are_ignored = True
            if not (is_done and leave_on):
                bench.make_safe()
