"""The Stanford Research Systems DG645 delay generator."""

from collections.abc import Collection, Mapping
from typing import Any

from labdsp_instruments.drivers.base import Driver
from labdsp_instruments.drivers.connection import Connection
from labdsp_instruments.drivers.panel import OFF, Setting
from labdsp_instruments.protocols import InstrumentError, RefusedError

_OUTPUTS = {"AB": 1, "CD": 2, "EF": 3, "GH": 4}
"""Output n rises at edge 2n and falls at edge 2n + 1. Edge 0 is the trigger."""
_INTERNAL, _SINGLE_SHOT = 0, 5
_DELAY_TOLERANCE_S = 1e-11


class SrsDelayGenerator(Driver):
    """A `DelayGenerator` on its own clock.

    Its pulses go from 0 to `level_v`, and the other way round on the `inverted` outputs.
    """

    families = (("DG645", "DG645"),)
    _error_query = "LERR?"

    def __init__(
        self,
        address: str,
        timeout_s: float,
        visa_library: str = "",
        *,
        level_v: float,
        inverted: Collection[str] = (),
    ) -> None:
        super().__init__(Connection(address, timeout_s, visa_library))
        self._level_v, self._inverted = level_v, inverted

    def run(self, period_s: float, pulses: Mapping[str, tuple[float, float]]) -> None:
        """Repeat one pulse on each named output. A loop that runs already is not stopped."""
        if not all(0 <= start < end < period_s for start, end in pulses.values()):
            raise RefusedError("each pulse must lie within the period, or triggers would be lost")
        # Bursts, hold-off and prescalers would each drop or add pulses.
        wanted = {"BURM": OFF, "ADVT": OFF, "TRAT": Setting(1 / period_s, 1e-6 / period_s + 1e-6)}
        edges_s: dict[int, float] = {}
        for name, times_s in pulses.items():
            n = _OUTPUTS[name]
            wanted[f"LOFF {n},"] = Setting(0, 0.01)
            wanted[f"LAMP {n},"] = Setting(self._level_v, 0.01)
            wanted[f"LPOL {n},"] = Setting(int(name not in self._inverted))
            edges_s |= {2 * n: times_s[0], 2 * n + 1: times_s[1]}
        self._scpi.write("*CLS")
        self._panel.apply(wanted)
        self._scpi.write(*(f"DLAY {edge},0,{time_s:.12f}" for edge, time_s in edges_s.items()))
        self._check_errors("taking the delays")
        for edge, time_s in edges_s.items():
            reference, found_s = self._delay(edge)
            if reference or abs(found_s - time_s) > _DELAY_TOLERANCE_S:
                raise RefusedError(
                    f"edge {edge} is {found_s} s after edge {reference}, not {time_s} s"
                )
        self._trigger_from(_INTERNAL)

    def stop(self) -> None:
        """Wait for a single shot, which never comes. Each output rests at its idle level."""
        self._trigger_from(_SINGLE_SHOT)

    def settings(self) -> dict[str, Any]:
        """Whether it runs, each edge's reference and delay, and what else `run` set."""
        return {
            "running": self._scpi.number("TSRC?") == _INTERNAL,
            **{name: list(self._delay(edge)) for edge, name in enumerate("ABCDEFGH", 2)},
            **self._panel.read(),
        }

    def _trigger_from(self, source: int) -> None:
        self._scpi.write(f"TSRC {source}")
        if self._scpi.number("TSRC?") != source:
            raise InstrumentError("it does not change its trigger source")

    def _delay(self, edge: int) -> tuple[int, float]:
        reply = self._scpi.query(f"DLAY? {edge}")
        try:
            reference, time_s = reply.split(",")
            return int(reference), float(time_s)
        except ValueError:
            raise InstrumentError(f"{reply[:80]!r} is no delay") from None
