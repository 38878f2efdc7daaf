"""The Stanford Research Systems DG645 delay generator."""

import time
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from labdsp_instruments.drivers.base import Driver
from labdsp_instruments.drivers.connection import Connection
from labdsp_instruments.drivers.panel import OFF, Setting
from labdsp_instruments.protocols import InstrumentError, RefusedError

_OUTPUTS = {"AB": 1, "CD": 2, "EF": 3, "GH": 4}
"""Output n rises at edge 2n and falls at edge 2n + 1. Edge 0 is the trigger."""
_INTERNAL, _SINGLE_SHOT = 0, 5
_INHIBIT_TRIGGERS, _INHIBIT_SOME_OUTPUTS = 1, (2, 3, 4)
_TRIGGER_LOST, _INHIBITED = 1 << 1, 1 << 4
_DELAY_TOLERANCE_S = 1e-11
_LONGEST_WATCH_S = 0.5


class SrsDelayGenerator(Driver):
    """A `DelayGenerator` on its own clock, which never lets a loop's two switches both conduct.

    Its pulses go from 0 to `level_v`, which is one height or one for each output. They go the other
    way round on the `inverted` outputs. Each switch conducts during its pulse.
    """

    families = (("DG645", "DG645"),)
    _error_query = "LERR?"

    def __init__(
        self,
        address: str,
        timeout_s: float,
        visa_library: str = "",
        *,
        level_v: float | Mapping[str, float],
        inverted: Collection[str] = (),
        load_switch: str = "AB",
        loop_switch: str = "CD",
    ) -> None:
        super().__init__(Connection(address, timeout_s, visa_library))
        self._levels_v = (
            level_v if isinstance(level_v, Mapping) else dict.fromkeys(_OUTPUTS, level_v)
        )
        self._inverted, self._load, self._loop = inverted, load_switch, loop_switch

    def run(self, period_s: float, pulses: Mapping[str, tuple[float, float]]) -> None:
        """Repeat one pulse on each named output.

        Each command acts at once. So a running loop is stopped for any change, unless that only
        moves the pulses of outputs that are no switches.
        """
        if not all(0 <= start < end < period_s for start, end in pulses.values()):
            raise RefusedError("each pulse must lie within the period, or triggers would be lost")
        # A switch that is not named gets no pulse, whatever it was last given.
        pulses = {self._load: (0.0, 0.0), self._loop: (0.0, 0.0), **pulses}
        load_s, loop_s = pulses[self._load], pulses[self._loop]
        if max(load_s[0], loop_s[0]) < min(load_s[1], loop_s[1]):
            raise RefusedError("the load switch and the loop switch would conduct together")
        # Bursts, hold-off and prescalers would each drop or add pulses.
        clock = {"BURM": OFF, "ADVT": OFF, "TRAT": Setting(1 / period_s, 1e-6 / period_s + 1e-6)}
        # The inhibit input may be an interlock, so it stays. But it must not stop one switch alone.
        inhibit = self._scpi.number("INHB?")
        clock["INHB"] = Setting(_INHIBIT_TRIGGERS if inhibit in _INHIBIT_SOME_OUTPUTS else inhibit)
        self._scpi.write("*CLS")
        self._panel.expect(clock | self._levels(_OUTPUTS))
        is_live = self._is_running() and not (
            self._panel.differences() or self._misplaced({self._load: load_s, self._loop: loop_s})
        )
        if not is_live:
            # An input that was lit stays lit until the first pulse.
            self._rest(is_loading=self._is_running() or self._rests_on(self._load))
            self._panel.apply(clock)
        for edge, time_s in self._misplaced(pulses).items():
            self._scpi.write(f"DLAY {edge},0,{time_s:.12f}")
        self._check_errors("taking the delays")
        for edge, time_s in self._misplaced(pulses).items():
            reference, found_s = self._delay(edge)
            raise RefusedError(f"edge {edge} is {found_s} s after edge {reference}, not {time_s} s")
        if not is_live:
            self._panel.apply({_polarity(self._load): self._resting(self._load)})
            self._scpi.write(f"TSRC {_INTERNAL}")
            self._check_source(_INTERNAL)
        self._panel.expect(clock | self._levels(_OUTPUTS))
        self._watch(period_s)

    def stop(self) -> None:
        """Give no more pulses, and let both switches block."""
        self._rest(is_loading=False)

    def keep_loading(self) -> None:
        """Give no more pulses, and let the load switch alone conduct."""
        self._rest(is_loading=True)

    def settings(self) -> dict[str, Any]:
        """Whether it runs or keeps loading, each edge, and what else was set.

        `inhibited` and `lost_triggers` say whether that has happened since they were last read.
        """
        is_running, status = self._is_running(), int(self._scpi.number("INSR?"))
        return {
            "running": is_running,
            "loading": self._rests_on(self._load) and not is_running,
            "inhibited": bool(status & _INHIBITED),
            "lost_triggers": bool(status & _TRIGGER_LOST),
            **{name: list(self._delay(edge)) for edge, name in enumerate("ABCDEFGH", 2)},
            **self._panel.read(),
        }

    def _rest(self, *, is_loading: bool) -> None:
        """Wait for a single shot, which never comes. The loop switch is the first to block."""
        last_s = max(self._time_s(edge) for edge in _edges(self._loop))
        *height, blocking = _commands(self._levels([self._loop]))
        self._scpi.write("*CLS", *height, f"TSRC {_SINGLE_SHOT}", blocking)
        self._check_source(_SINGLE_SHOT)
        # The last period runs to its end, with the loop switch's pulse in it.
        time.sleep(min(last_s, self._scpi.timeout_s))
        load = {_polarity(self._load): self._resting(self._load, is_loading)}
        self._scpi.write(*_commands(load))  # at once, for the amplifiers are dark until then
        self._panel.apply(self._levels(_OUTPUTS) | load)

    def _levels(self, outputs: Iterable[str]) -> dict[str, Setting]:
        """The offset, the height and the polarity of each."""
        wanted = {}
        for name in outputs:
            wanted[f"LOFF {_OUTPUTS[name]},"] = Setting(0, 0.01)
            wanted[f"LAMP {_OUTPUTS[name]},"] = Setting(self._levels_v[name], 0.01)
            wanted[_polarity(name)] = self._resting(name)
        return wanted

    def _resting(self, name: str, is_on: bool = False) -> Setting:
        """An output's polarity. With the opposite one, it rests at the level of its pulse."""
        return Setting(int((name in self._inverted) == is_on))

    def _rests_on(self, name: str) -> bool:
        return bool(self._scpi.number(f"LPOL? {_OUTPUTS[name]}")) == (name in self._inverted)

    def _misplaced(self, pulses: Mapping[str, tuple[float, float]]) -> dict[int, float]:
        """The edges that are not yet where these pulses need them, with their times."""
        wanted = {}
        for name, times_s in pulses.items():
            for edge, time_s in zip(_edges(name), times_s, strict=True):
                reference, found_s = self._delay(edge)
                if reference or abs(found_s - time_s) > _DELAY_TOLERANCE_S:
                    wanted[edge] = time_s
        return wanted

    def _watch(self, period_s: float) -> None:
        """Refuse a timing whose first periods do not run in full."""
        self._scpi.query("INSR?")  # reading clears it
        time.sleep(min(2 * period_s, _LONGEST_WATCH_S))
        status = int(self._scpi.number("INSR?"))
        if status & _INHIBITED:
            raise RefusedError("its inhibit input is high, so it gives no pulses")
        if status & _TRIGGER_LOST:
            raise RefusedError("it loses triggers, because an edge lies beyond the period's end")

    def _is_running(self) -> bool:
        return self._scpi.number("TSRC?") == _INTERNAL

    def _check_source(self, source: int) -> None:
        if self._scpi.number("TSRC?") != source:
            raise InstrumentError("it does not change its trigger source")

    def _time_s(self, edge: int) -> float:
        """From the trigger, through any edges that this one follows."""
        total_s = 0.0
        for _ in range(2 * len(_OUTPUTS)):
            edge, delay_s = self._delay(edge)
            total_s += delay_s
            if edge < 2:
                break
        return max(total_s, 0.0)

    def _delay(self, edge: int) -> tuple[int, float]:
        reply = self._scpi.query(f"DLAY? {edge}")
        try:
            reference, time_s = reply.split(",")
            return int(reference), float(time_s)
        except ValueError:
            raise InstrumentError(f"{reply[:80]!r} is no delay") from None


def _commands(wanted: Mapping[str, Setting]) -> list[str]:
    return [f"{header}{setting}" for header, setting in wanted.items()]


def _polarity(output: str) -> str:
    return f"LPOL {_OUTPUTS[output]},"


def _edges(output: str) -> tuple[int, int]:
    return 2 * _OUTPUTS[output], 2 * _OUTPUTS[output] + 1
