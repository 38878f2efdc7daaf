"""An SRS DG645 delay generator."""

import math
import re
import time
from collections.abc import Callable

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import Device, Reply, within
from labdsp_instruments.emulator.grammar import Argument, ScpiError

_EDGES = "01ABCDEFGH"
_RESOLUTION_S = 5e-12
_RECOVERY_S = 100e-9
_ILLEGAL_LINK = 13
_INTERNAL = 0
_TRIGGER_LOST, _INHIBITED = 1 << 1, 1 << 4


class EmulatedDelayGenerator(Device):
    """A DG645. Each edge follows another by its delay, and edge 0 is the trigger.

    Every command acts at once, and a period that has begun runs to its end.

    Attributes:
        is_inhibited: Whether its inhibit input is high.
    """

    terminator = b"\r\n"

    def __init__(self) -> None:
        super().__init__("Stanford Research Systems", "DG645", "ver1.14.10E")
        self._defaults["edge"] = (0, 0.0)
        self.setting("TSRC", "source", 5, self._parse_source)
        self.setting("INHB", "inhibit", 1, lambda mode: int(within(0, 5)(mode)))
        self.on("INSR?", self._read_events)
        self.is_inhibited, self._busy_until = False, -math.inf
        self.setting("TRAT", "rate", 1000.0, within(1e-4, 1e7))
        self.setting("BURM", "burst", 0, grammar.boolean)
        self.setting("ADVT", "advanced", 0, grammar.boolean)
        self._setting_by_output("LAMP", "amplitude", 2.5, within(0.5, 5))
        self._setting_by_output("LOFF", "offset", 0.0, within(-2, 2))
        self._setting_by_output("LPOL", "polarity", 1, grammar.boolean)
        self.on("DLAY", self._set_delay)
        self.on("DLAY?", lambda edge: "{},{:+.12f}".format(*self.get("edge", _edge(edge))))
        self.on("LERR?", lambda: str(abs(self.errors.popleft().code) if self.errors else 0))

    def execute(self, header: str, arguments: list[Argument]) -> tuple[str, Reply]:
        """It needs no space between a header and its first argument."""
        if joined := re.fullmatch(r"([A-Za-z]{4}\??)(\d.*)", header):
            header, arguments = joined[1], [joined[2], *arguments]
        return super().execute(header, arguments)

    def pulse_s(self, output: str) -> tuple[float, float] | None:
        """The start and end of each period's pulse on an output such as "AB", if it has any.

        A trigger that comes before the last edge is lost, which this counts as not running.
        """
        with self.lock:
            is_running = self.get("source") == _INTERNAL and not self.get("burst")
            has_pulses = is_running and self._is_in_time() and not self._inhibits(output)
            return self._edges_s(output) if has_pulses else None

    def is_high(self, output: str, time_s: float) -> bool:
        """Whether an output is at its upper level at this time in the period that runs now."""
        is_busy = self.get("source") == _INTERNAL or time.monotonic() < self._busy_until
        start_s, end_s = sorted(self._edges_s(output))
        is_on = is_busy and not self._inhibits(output) and start_s <= time_s < end_s
        return is_on == bool(self.get("polarity", _EDGES.index(output) // 2))

    def edge_times_s(self) -> list[float]:
        """When each edge comes after the trigger."""
        return [self._time_s(edge) for edge in range(len(_EDGES))]

    def _edges_s(self, output: str) -> tuple[float, float]:
        return self._time_s(_EDGES.index(output[0])), self._time_s(_EDGES.index(output[1]))

    def _is_in_time(self) -> bool:
        return bool(max(self.edge_times_s()) + _RECOVERY_S <= 1 / self.get("rate"))

    def _inhibits(self, output: str) -> bool:
        """Mode 1 stops the triggers, 2 the output AB, 3 also CD, and so on."""
        mode = self.get("inhibit")
        return self.is_inhibited and (mode == 1 or mode > _EDGES.index(output) // 2)

    def _read_events(self) -> str:
        is_running = self.get("source") == _INTERNAL
        is_lost = is_running and (not self._is_in_time() or self.fault("lost_trigger"))
        return str(_TRIGGER_LOST * is_lost + _INHIBITED * (is_running and self._inhibits("AB")))

    def _parse_source(self, argument: Argument) -> int:
        if self.get("source") == _INTERNAL:
            self._busy_until = time.monotonic() + max(self.edge_times_s())
        return int(within(0, 6)(argument))

    def _setting_by_output(
        self, header: str, name: str, default: float, parse: Callable[[Argument], float]
    ) -> None:
        def store(output: Argument, value: Argument) -> None:
            self.values[name, int(within(0, 4)(output))] = parse(value)

        self._defaults[name] = default
        self.on(header, store)
        self.on(f"{header}?", lambda output: str(self.get(name, int(within(0, 4)(output)))))

    def _time_s(self, edge: int) -> float:
        reference, delay_s = self.get("edge", edge)
        return float(delay_s + self._time_s(reference)) if edge else 0.0

    def _set_delay(self, edge: Argument, reference: Argument, delay: Argument) -> None:
        earlier = _edge(reference)
        while earlier and earlier != _edge(edge):
            earlier = self.get("edge", earlier)[0]
        if earlier == _edge(edge) or _edge(edge) < 2:
            raise ScpiError(_ILLEGAL_LINK, "Illegal link")
        delay_s = _RESOLUTION_S * round(within(0, 2000)(delay) / _RESOLUTION_S)
        self.values["edge", _edge(edge)] = (_edge(reference), delay_s)


def _edge(argument: Argument) -> int:
    return int(within(0, len(_EDGES) - 1)(argument))
