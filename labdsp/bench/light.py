"""The order in which a loop's light and its timing are started, changed and stopped.

An amplified ring with no input builds up noise and may lase. Amplifiers that have been dark send a
surge down the line when the light returns at once. So the ring circulates only while it is lit,
and the light always returns by a ramp, through the load switch, with the loop switch blocking.
"""

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from labdsp.bench.bench_file import BenchSettings
from labdsp.bench.power import Power
from labdsp.bench.setups import loop_pulses, signal_off_fault
from labdsp.bench.station import BenchError, Station
from labdsp.errors import LabdspError
from labdsp_instruments.protocols import DelayGenerator, RefusedError


def is_feeding(generator: DelayGenerator) -> bool:
    """Whether the load switch lets light in, in pulses or all the time."""
    found = generator.settings()
    return bool(found.get("running") or found.get("loading")) and not found.get("inhibited")


def keep_loading(generator: DelayGenerator) -> None:
    """Stop the ring. The load switch conducts, unless a lab's own driver cannot make it."""
    getattr(generator, "keep_loading", generator.stop)()


class Light:
    """The launch power and the loop's timing, either of which a bench may lack."""

    def __init__(
        self, settings: BenchSettings, stations: Mapping[str, Station[Any]], launch: Power | None
    ) -> None:
        self._settings, self._launch = settings, launch
        self._timing: Station[DelayGenerator] | None = stations.get("delay_generator")

    def start(self, power_dbm: float | None, delay_s: float) -> None:
        """Set this launch power, or keep the one that is found, and then run the loop."""
        launch, timing, bench = self._launch, self._timing, self._settings
        if timing and ((launch and launch.is_dark()) or not timing.call(is_feeding)):
            timing.call(self._pause)
            if launch and power_dbm is None:
                launch.station.repeat()
        if launch and power_dbm is not None:
            launch.set(power_dbm)
        if not (timing and bench.loop and bench.delay_generator):
            return
        period_s, pulses = loop_pulses(bench, delay_s)
        if power_dbm is None and launch and launch.is_dark() and not bench.loop.may_run_dark:
            del pulses[bench.delay_generator.loop_switch]
            logging.getLogger("labdsp").warning(
                "warning: the launch attenuator passes no light, so the loop switch gets no "
                "pulses. Switch the light on with `labdsp bench load`, or give --launch-power-dbm"
            )

        def run(generator: DelayGenerator) -> None:
            # An attempt that failed halfway may have left both switches blocking.
            if launch and "loading" in generator.settings() and not is_feeding(generator):
                self._pause(generator)
                launch.station.repeat()
            generator.run(period_s, pulses)

        timing.hold(run)

    @contextlib.contextmanager
    def interrupted(self) -> Iterator[None]:
        """For what darkens the transmitter for a while. After a failure the loop stays stopped."""
        timing = self._timing
        if timing is None or not (timing.is_holding or timing.call(is_feeding)):
            yield
            return
        timing.call(self._pause)
        yield
        if self._launch:
            self._launch.station.repeat()
        timing.repeat()

    def restore(self, changed: Sequence[Station[Any]]) -> None:
        """Repeat the held steps of instruments that feed the loop or time it."""
        launch = self._launch.station if self._launch else None
        with self.interrupted():
            for station in changed:
                if station is not launch and station is not self._timing:
                    station.repeat()
        if launch and launch in changed:
            launch.repeat()

    @contextlib.contextmanager
    def signal_off(self) -> Iterator[None]:
        """Close the shutter meanwhile. The loop must run on, or its noise would not be the same."""
        if fault := signal_off_fault(self._settings):
            raise BenchError(fault)
        if self._launch is None:
            raise BenchError("the signal-off method needs a [launch_attenuator]")
        if self._timing and not self._timing.is_holding:
            raise BenchError("in a loop, the signal-off method needs --circulations")
        station, is_kept = self._launch.station, self._launch.keep()
        station.call(lambda attenuator: attenuator.set_shutter(False))
        try:
            yield
        except LabdspError:
            if is_kept:
                self.restore([station])
            raise
        if is_kept:
            self.restore([station])
        else:  # a lab's own driver hides its loss, but closing the shutter did put a channel out
            station.call(lambda attenuator: attenuator.set_shutter(True))

    def _pause(self, generator: DelayGenerator) -> None:
        """End with the load switch conducting, and the light where a ramp starts."""
        if generator.settings().get("inhibited"):
            raise RefusedError("its inhibit input is high, so it gives no pulses")
        if is_fed := is_feeding(generator):
            keep_loading(generator)
        else:
            generator.stop()
        if self._launch and self._launch.keep():
            self._launch.station.call(self._launch.dim)
        if not is_fed:
            keep_loading(generator)
