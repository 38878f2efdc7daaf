"""Keysight (Agilent, HP) power sensors in an 816x mainframe, and N774x power meters."""

import math
from typing import Any

from labdsp_instruments.drivers.base import MAINFRAMES, Driver
from labdsp_instruments.drivers.connection import Connection
from labdsp_instruments.drivers.panel import OFF, ON, Setting
from labdsp_instruments.protocols import InstrumentError, RefusedError

_MODULES = r"(HP ?)?(8153\d|8161[89]|8163\d)\D*"
_WATTS = 1
_OUT_OF_RANGE = 1e20


class KeysightPowerMeter(Driver):
    """A `PowerMeter`: the input in `slot`, or its second `channel` on a dual sensor."""

    families = (MAINFRAMES, ("N774x", r"N774\d\D*"))

    def __init__(
        self,
        address: str,
        timeout_s: float,
        visa_library: str = "",
        slot: int = 1,
        channel: int = 1,
        wavelength_nm: float = 1550.0,
        averaging_s: float = 0.1,
    ) -> None:
        super().__init__(Connection(address, timeout_s, visa_library))
        self._identify_module(slot, _MODULES, "a power sensor")
        own = f"{slot:d}" if channel == 1 else f"{slot:d}:CHANnel{channel:d}"
        self._averaging_s = averaging_s
        self._wanted = {
            f":SENSe{own}:POWer:UNIT": Setting(_WATTS),
            f":SENSe{own}:POWer:WAVelength": Setting(1e-9 * wavelength_nm, 1e-10),
            f":SENSe{own}:POWer:RANGe:AUTO": ON,
            f":SENSe{own}:POWer:REFerence:STATe": Setting(0, is_optional=True),
            f":SENSe{own}:CORRection": Setting(0, is_optional=True),
            # A dual sensor's first channel times and triggers both.
            # Left to trigger itself, it answers with an average from before the last change.
            f":INITiate{slot:d}:CONTinuous": OFF,
            f":TRIGger{slot:d}:INPut": Setting("IGNore", is_optional=True),
            f":SENSe{slot:d}:POWer:ATIMe": Setting(averaging_s, 0.6 * averaging_s),
        }
        self._measure, self._fetch = f":READ{slot:d}:POWer?", f":FETCh{own}:POWer?"
        self._is_second = channel != 1
        self._wavelength = f":SENSe{own}:POWer:WAVelength?"

    def read_dbm(self) -> float:
        """One new reading; minus infinity in the dark."""
        if not self._panel.read() or self._panel.differences():
            self._scpi.write("*CLS")
            self._panel.apply(self._wanted)
        reply = self._scpi.query(
            self._measure, timeout_s=self._scpi.timeout_s + 2 * self._averaging_s
        )
        try:
            watts = self._scpi.number(self._fetch) if self._is_second else float(reply)
        except ValueError:
            raise InstrumentError(f"its reading is {reply[:80]!r}") from None
        if not abs(watts) < _OUT_OF_RANGE:
            raise RefusedError("the power is out of its range")
        return 10 * math.log10(1000 * watts) if watts > 0 else -math.inf

    def settings(self) -> dict[str, Any]:
        """Its wavelength, and what `read_dbm` set."""
        wavelength_nm = round(1e9 * self._scpi.number(self._wavelength), 3)
        return {"wavelength_nm": wavelength_nm, **self._panel.read()}
