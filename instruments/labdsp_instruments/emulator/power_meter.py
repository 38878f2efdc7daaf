"""Keysight optical power meters."""

import math
import time
from collections.abc import Callable

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import SERIAL_NUMBER, Device, show, within
from labdsp_instruments.emulator.grammar import Argument, ScpiError

_MOST_DBM = 10.0
_OUT_OF_RANGE = 3.402823e38
_DARK_W = -2e-13


class EmulatedPowerMeter(Device):
    """An N7744A, or a mainframe such as "8163B" with the `module` in each slot.

    While it triggers itself, as it does at first, a reading is the last average that it finished.
    While it waits for an outside trigger, it takes no new one at all.

    Args:
        power_dbm: Gives the power at its first input. The others are dark.
        model: As in *IDN?.
        module: As in :SLOT:IDN?.
    """

    def __init__(
        self, power_dbm: Callable[[], float], model: str = "N7744A", module: str = "81635A"
    ) -> None:
        super().__init__("Keysight Technologies", model, "1.22")
        self._power_dbm = power_dbm
        self._defaults |= {"last": 0.0, "read_at": -math.inf}
        setting, sense = self.setting, "SENSe#[:CHANnel1]"
        setting(f"{sense}:POWer:UNIT", "unit", 0, _parse_unit)
        setting(f"{sense}:POWer:WAVelength", "wavelength", 1310e-9, within(1250e-9, 1650e-9))
        setting(f"{sense}:POWer:ATIMe", "averaging", 0.1, within(1e-6, 10))
        setting(f"{sense}:POWer:RANGe:AUTO", "auto", 0, grammar.boolean)
        setting(f"{sense}:POWer:REFerence:STATe", "relative", 0, grammar.boolean)
        setting(f"{sense}:CORRection", "correction", 0.0, within(-200, 200))
        setting("INITiate#[:CHANnel1]:CONTinuous", "continuous", 1, grammar.boolean)
        setting("TRIGger#[:CHANnel1]:INPut", "trigger", "IGNore", "IGNore|SMEasure|CMEasure")
        self.on("READ#[:CHANnel1]:POWer?", self._measure)
        self.on("FETCh#[:CHANnel1]:POWer?", lambda slot: show(self.get("last", slot)))
        self.on("SYSTem:ERRor?", self.next_error)
        if model.startswith("816"):
            self.on("SLOT#:IDN?", lambda slot: f"Agilent Technologies,{module},{SERIAL_NUMBER},V4")

    def check_suffixes(self, suffixes: tuple[int, ...]) -> None:
        """Refuse an input that does not exist."""
        if not set(suffixes) <= {1, 2, 3, 4}:
            raise ScpiError(-114, "Header suffix out of range")

    def _measure(self, slot: int) -> str:
        age_s = time.monotonic() - self.get("read_at", slot)
        is_averaging = self.get("continuous", slot) and age_s < self.get("averaging", slot)
        if is_averaging or self.get("trigger", slot) != "IGNore":
            return show(self.get("last", slot))
        self.values["read_at", slot] = time.monotonic()
        true_dbm = self._power_dbm() if slot == 1 else -math.inf
        shown_dbm = true_dbm - self.get("correction", slot)
        watts = 1e-3 * 10 ** (shown_dbm / 10) + _DARK_W
        reading = watts if self.get("unit", slot) else max(shown_dbm, -100.0)
        self.values["last", slot] = _OUT_OF_RANGE if true_dbm > _MOST_DBM else float(reading)
        return show(self.get("last", slot))


def _parse_unit(argument: Argument) -> int:
    return int(grammar.keyword(argument, "0|1|DBM|Watt") in ("1", "Watt"))
