"""What the drivers of AWGs share."""

from collections.abc import Collection, Sequence

from labdsp_instruments.drivers.base import Driver
from labdsp_instruments.drivers.connection import Connection
from labdsp_instruments.protocols import Array, InstrumentError, RefusedError

_SLOW_FACTOR = 18
"""Loading and starting may take this many time-outs."""


class AwgDriver(Driver):
    """An AWG that delays each of the waveform's rows by its entry in `skew_ps`."""

    def __init__(self, connection: Connection, skew_ps: Sequence[float]) -> None:
        super().__init__(connection)
        self._skew_ps = skew_ps

    def _skews_s(self, rows: int) -> list[float]:
        return [1e-12 * skew_ps for skew_ps in [*self._skew_ps, *[0.0] * rows][:rows]]

    def _check_request(self, waveform: Array, used: Sequence[int], own: Collection[int]) -> None:
        if not -1 <= waveform.min() <= waveform.max() <= 1:
            raise RefusedError("the waveform holds NaN or values beyond ±1")
        if not set(used) <= set(own):
            raise RefusedError(f"it has {len(own)} channels, so no {max(used)}")

    def _finish(self, doing: str) -> None:
        reply = self._scpi.query("*OPC?", timeout_s=_SLOW_FACTOR * self._scpi.timeout_s)
        if reply.lstrip("+") != "1":
            raise InstrumentError(f"while {doing} its replies fell out of step")
        self._check_errors(doing)
