"""Keysight (Agilent, HP) 8156A, 8157x modules in an 816x mainframe, and N77xx attenuators."""

from typing import Any

from labdsp_instruments.drivers.base import MAINFRAMES, Driver
from labdsp_instruments.drivers.connection import Connection, wait_until
from labdsp_instruments.protocols import InstrumentError, RefusedError

_MODULES = r"(HP ?)?815[67]\d\D*"
_SETTLING = 0b10
_TOLERANCE_DB = 0.02


class KeysightAttenuator(Driver):
    """An `Attenuator`: the one in `slot`, calibrated for `wavelength_nm`.

    A laser takes some of the same commands, so the model and the slot's module are checked first.

    Attributes:
        slot: Which of the instrument's attenuators this is; 1 where there is only one.
    """

    families = (("8156A", r"(HP ?)?8156A"), MAINFRAMES, ("N775x, N776x", r"N77[56]\d\D*"))

    def __init__(
        self,
        address: str,
        timeout_s: float,
        visa_library: str = "",
        slot: int = 1,
        wavelength_nm: float = 1550.0,
    ) -> None:
        super().__init__(Connection(address, timeout_s, visa_library))
        self.slot = 1 if self._family == "8156A" else slot
        self._identify_module(slot, _MODULES, "an attenuator")
        suffix = "" if self._family == "8156A" else f"{slot:d}"
        self._input, self._output = f":INPut{suffix}", f":OUTPut{suffix}"
        self._wavelength_nm = wavelength_nm
        if self._model.startswith("N77"):  # some of these have power meters in their other slots
            self._ask_slot(slot, f"{self._input}:ATTenuation?")

    def attenuate(self, loss_db: float) -> None:
        """Set the filter's own loss, and let it settle."""
        # The filter's loss is the attenuation less the offset. Zeroing that moves no filter.
        self._scpi.write(
            "*CLS",
            f"{self._input}:OFFSet 0",
            f"{self._input}:WAVelength {self._wavelength_nm:.3f}NM",
            f"{self._input}:ATTenuation {loss_db:.3f}",
        )
        self._check_errors(f"setting {loss_db:.2f} dB")
        if not wait_until(self._has_settled, self._scpi.timeout_s):
            raise InstrumentError(f"its filter did not settle in {self._scpi.timeout_s:g} s")
        found_db = self.settings()["loss_db"]
        if abs(found_db - loss_db) > _TOLERANCE_DB:
            raise RefusedError(
                f"its loss is {found_db:.2f} dB, not {loss_db:.2f}: switch its power control off"
            )

    def set_shutter(self, is_open: bool) -> None:
        """Pass the light or block it."""
        self._scpi.write(f"{self._output}:STATe {is_open:d}")
        if not wait_until(lambda: self._is_open() == is_open, self._scpi.timeout_s):
            raise InstrumentError(f"its shutter does not {'open' if is_open else 'close'}")

    def settings(self) -> dict[str, Any]:
        """The filter's own loss, its wavelength and the shutter."""
        shown_db, offset_db, metres = (
            self._scpi.number(f"{self._input}:{name}?")
            for name in ("ATTenuation", "OFFSet", "WAVelength")
        )
        return {
            "loss_db": round(shown_db - offset_db, 3),
            "wavelength_nm": round(1e9 * metres, 3),
            "shutter_open": self._is_open(),
        }

    def _is_open(self) -> bool:
        return bool(self._scpi.number(f"{self._output}:STATe?"))

    def _has_settled(self) -> bool:
        if self._family == "8156A":
            return not int(self._scpi.number(":STATus:OPERation:CONDition?")) & _SETTLING
        return self._scpi.number("*OPC?") == 1
