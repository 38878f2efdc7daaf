"""Yokogawa AQ6370 optical spectrum analysers."""

import contextlib
from typing import Any

import numpy as np

from labdsp_instruments.drivers.base import Driver
from labdsp_instruments.drivers.connection import Connection, quoted, wait_until
from labdsp_instruments.protocols import Array, InstrumentError, RefusedError

_SENSITIVITIES = ("NHLD", "NAUT", "MID", "HIGH1", "HIGH2", "HIGH3", "NORM")
_POINTS_PER_RESOLUTION = 5
_SWEEP_TIMEOUTS = 3
_SCALE = {":DISPlay:TRACe:Y1:SPACing": "LOG", ":DISPlay:TRACe:Y1:UNIT": "DBM"}
"""A trace's levels follow the display. Both of these read back as 0."""


class YokogawaOsa(Driver):
    """An `Osa`. It logs in on a raw socket; GPIB and VXI-11 need no login."""

    families = (("AQ6370", r"AQ637\d\D*"),)
    _error_query = ":SYSTem:ERRor?"

    def __init__(
        self,
        address: str,
        timeout_s: float,
        visa_library: str = "",
        user: str = "anonymous",
        password: str = "",
        sensitivity: str = "MID",
    ) -> None:
        if sensitivity not in _SENSITIVITIES:
            raise RefusedError(f"sensitivity is one of {', '.join(_SENSITIVITIES)}")
        self._sensitivity = sensitivity
        login = f"OPEN {quoted(user)}"
        scpi = Connection(address, timeout_s, visa_library, "\r\n")
        # Only a challenge gets the password, which any other reader would take for a command.
        if scpi.is_socket and not (
            scpi.query(login).upper().startswith("AUTHENTICATE")
            and scpi.query(password, secret="the password").upper() == "READY"
        ):
            scpi.close()
            raise RefusedError(f"it refused the login of {user!r}")
        super().__init__(scpi)

    def close(self) -> None:
        """Log out, so that the next client is let in."""
        if self._scpi.is_socket:
            with contextlib.suppress(InstrumentError):
                self._scpi.write("CLOSE")
        super().close()

    def sweep(self, centre_nm: float, span_nm: float, resolution_nm: float) -> tuple[Array, Array]:
        """One new trace: wavelengths in nm, and levels in dBm."""
        points = min(max(round(_POINTS_PER_RESOLUTION * span_nm / resolution_nm) + 1, 101), 50_001)
        self._scpi.write(
            ":ABORt",
            "*CLS",
            f":SENSe:WAVelength:CENTer {centre_nm:.4f}NM",
            f":SENSe:WAVelength:SPAN {span_nm:.3f}NM",
            f":SENSe:BANDwidth:RESolution {resolution_nm:.3f}NM",
            f":SENSe:SWEep:POINts {points:d}",
            f":SENSe:SENSe {self._sensitivity}",
            ":TRACe:ATTRibute:TRA WRITe",  # a fixed trace would keep its old data
            ":TRACe:STATe:TRA ON",
            ":TRACe:ACTive TRA",
            ":FORMat:DATA REAL,64",
            ":INITiate:SMODe SINGle",
        )
        self._scpi.write(*self._scale_corrections())
        self._check_errors("being set up")
        if abs(self.settings()["resolution_nm"] - resolution_nm) > 1e-4:
            raise RefusedError(f"it has no resolution of {resolution_nm:g} nm")
        self._scpi.write("*CLS", ":INITiate")
        timeout_s = _SWEEP_TIMEOUTS * self._scpi.timeout_s
        if not wait_until(self._has_swept, timeout_s):
            self._scpi.write(":ABORt")
            raise InstrumentError(f"its sweep did not end in {timeout_s:g} s")
        metres, level_dbm = np.empty((2, points), "<f8")
        self._scpi.query_block(":TRACe:X? TRA", metres.view(np.uint8).data)
        self._scpi.query_block(":TRACe:Y? TRA", level_dbm.view(np.uint8).data)
        if not np.all(np.abs(metres * 1e9 - centre_nm) < span_nm):
            raise RefusedError("its trace is not over wavelength: set the horizontal unit to nm")
        if self._scale_corrections():
            raise RefusedError("its trace is not in dBm: set the level scale to LOG, in dBm")
        return metres * 1e9, level_dbm

    def settings(self) -> dict[str, Any]:
        """The sweep's settings."""
        number = self._scpi.number
        return {
            "centre_nm": round(1e9 * number(":SENSe:WAVelength:CENTer?"), 6),
            "span_nm": round(1e9 * number(":SENSe:WAVelength:SPAN?"), 6),
            "resolution_nm": round(1e9 * number(":SENSe:BANDwidth:RESolution?"), 6),
            "sensitivity": dict(enumerate(_SENSITIVITIES)).get(int(number(":SENSe:SENSe?"))),
        }

    def _scale_corrections(self) -> list[str]:
        """The commands that its level scale still needs."""
        replies = {header: self._scpi.query(f"{header}?").upper() for header in _SCALE}
        return [
            f"{header} {wanted}"
            for header, wanted in _SCALE.items()
            if replies[header].lstrip("+").removesuffix("ARITHMIC") not in ("0", wanted)
        ]

    def _has_swept(self) -> bool:
        return bool(int(self._scpi.number(":STATus:OPERation:EVENt?")) & 1)
