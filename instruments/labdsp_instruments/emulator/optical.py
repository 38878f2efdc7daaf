"""A Yokogawa spectrum analyser and Keysight attenuators."""

import io
import math
import re
from collections.abc import Callable

import numpy as np

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import SERIAL_NUMBER, Device, Reply, show, within
from labdsp_instruments.emulator.grammar import Argument, ScpiError
from labdsp_instruments.protocols import Array

_RESOLUTIONS_NM = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)
_SENSITIVITIES = "NHLD|NAUT|MID|HIGH1|HIGH2|HIGH3|NORMal"
_FINE_STEPS = 20
"""The light is asked for at this many points a resolution width."""
_READING_ERROR = 0.005
_DETECTOR_NOISE_MW = 1e-9
_FLOOR_DBM = -210.0
_MAX_LOSS_DB = 60.0


def _numbered(choices: str, first: int) -> Callable[[Argument], int]:
    """A parser of settings that are given by name or number, and read back as a number."""

    def parse(argument: Argument) -> int:
        if grammar.word(argument).isdigit():
            return int(within(first, first + choices.count("|"))(argument))
        return first + choices.split("|").index(grammar.keyword(argument, choices))

    return parse


class EmulatedOsa(Device):
    """An AQ6370D on its Ethernet port.

    Args:
        look: Takes the edges (n + 1,) of even bins in nm; gives the power (n,) in each in mW, and
            the generator for the analyser's own noise.
        password: That of the user "admin". "anonymous" may give any.
    """

    terminator = b"\r\n"

    def __init__(
        self, look: Callable[[Array], tuple[Array, np.random.Generator]], password: str = "admin"
    ) -> None:
        super().__init__("YOKOGAWA", "AQ6370D", "02.08")
        self._look, self._password = look, password
        self._trace = np.empty((2, 0))
        self._has_swept = self._is_latched = False
        setting = self.setting
        setting("SENSe:WAVelength:CENTer", "centre", 1550e-9, within(600e-9, 1700e-9))
        setting("SENSe:WAVelength:SPAN", "span", 10e-9, within(0.1e-9, 1100e-9))
        for node in ("BANDwidth", "BWIDth"):
            setting(f"SENSe:{node}[:RESolution]", "resolution", 0.1e-9, self._parse_resolution)
        setting("SENSe:SWEep:POINts", "points", 1001, lambda n: int(within(101, 50_001)(n)))
        setting("SENSe:SENSe", "sensitivity", 1, _numbered(_SENSITIVITIES, 0))
        setting("INITiate:SMODe", "sweep_mode", 1, _numbered("SINGle|REPeat|AUTO", 1))
        setting("TRACe:ATTRibute[:TRA]", "fixed", 0, _numbered("WRITe|FIX", 0))
        setting("TRACe:STATe[:TRA]", "shown", 1, grammar.boolean)
        setting("TRACe:ACTive", "active", "TRA", "TRA")
        display = "DISPlay[:WINDow]:TRACe:Y1[:SCALe]"
        setting(f"{display}:SPACing", "is_linear", 0, _numbered("LOGarithmic|LINear", 0))
        setting(f"{display}:UNIT", "unit", 0, _numbered("DBM|W|DBM/NM|W/NM", 0))
        self._defaults["format"] = "ASCII"
        self.on("FORMat[:DATA]", self._set_format)
        self.on("FORMat[:DATA]?", lambda: self.get("format"))
        self.on("INITiate[:IMMediate]", self._sweep)
        self.on("ABORt", lambda: None)
        self.on("STATus:OPERation[:EVENt]?", self._read_event)
        self.on("STATus:OPERation:CONDition?", lambda: str(int(self._has_swept)))
        self.on("TRACe[:DATA]:X?", lambda name: self._values(0, name))
        self.on("TRACe[:DATA]:Y?", lambda name: self._values(1, name))
        self.on("TRACe[:DATA]:SNUMber?", lambda name: str(self._trace.shape[1]))
        self.on("SYSTem:ERRor[:NEXT]?", self._last_error)
        self.on("CLOSE", self._log_out)

    def admit(self, stream: io.BufferedIOBase, send: Callable[[bytes], None]) -> bool:
        """Anything but a login ends the connection."""
        opening = re.fullmatch(rb'open "(.*)"\s*', grammar.read_line(stream), re.IGNORECASE)
        if not opening:
            return False
        send(b"AUTHENTICATE CRAM-MD5.\r\n")
        given = (opening[1], grammar.read_line(stream).rstrip(b"\r\n"))
        if opening[1] != b"anonymous" and given != (b"admin", self._password.encode()):
            return False
        send(b"ready\r\n" if self.fault("lower_case_ready") else b"READY\r\n")
        return True

    def delay_s(self, header: str) -> float:
        """It answers nothing while it zeroes itself."""
        return self.stall_s if self._has_swept and self.fault("zeroing") else 0.0

    def clear_status(self) -> None:
        """*CLS."""
        super().clear_status()
        self._is_latched = False

    def _log_out(self) -> None:
        raise EOFError

    def _last_error(self) -> str:
        code = self.errors[-1].code if self.errors else 0
        self.errors.clear()
        return str(code)

    def _parse_resolution(self, argument: Argument) -> float:
        wanted_nm = grammar.number(argument) * 1e9
        return 1e-9 * min(_RESOLUTIONS_NM, key=lambda nm: abs(nm - wanted_nm))

    def _set_format(self, kind: Argument, bits: Argument = "64") -> None:
        is_real = grammar.keyword(kind, "ASCii|REAL") == "REAL"
        self.values["format", 1] = f"REAL,{grammar.keyword(bits, '32|64')}" if is_real else "ASCII"

    def _read_event(self) -> str:
        was_latched, self._is_latched = self._is_latched, False
        return str(int(was_latched))

    def _sweep(self) -> None:
        """The light through a Gaussian filter, whose peak passes everything."""
        centre, span, width = (1e9 * self.get(name) for name in ("centre", "span", "resolution"))
        step = width / _FINE_STEPS
        half = math.ceil(span / 2 / step) + 3 * _FINE_STEPS
        edges = centre + step * np.arange(-half, half + 1)
        power_mw, rng = self._look(edges)
        shape = 0.5 ** np.square(2 * np.arange(-3 * _FINE_STEPS, 3 * _FINE_STEPS + 1) / _FINE_STEPS)
        nm = centre + span * np.linspace(-0.5, 0.5, self.get("points"))
        seen = np.interp(nm, edges[:-1] + step / 2, np.convolve(power_mw, shape, "same"))
        seen += rng.normal(0, np.hypot(_READING_ERROR * seen, _DETECTOR_NOISE_MW))
        if not self.get("fixed"):
            self._trace = np.stack([nm * 1e-9, seen])
        self._has_swept = self._is_latched = True

    def _values(self, row: int, name: Argument) -> Reply:
        """Levels follow the display's scale and unit."""
        grammar.keyword(name, "TRA")
        values = self._trace[row]
        if row and self.get("unit") >= 2:
            values = values / (1e9 * self.get("resolution"))
        if row and not self.get("is_linear"):
            values = 10 * np.log10(np.maximum(values, 10 ** (_FLOOR_DBM / 10)))
        if self.get("format") == "ASCII":
            return ",".join(f"{value:+.8E}" for value in values)
        return values.astype("<f8" if "64" in self.get("format") else "<f4").tobytes()


class EmulatedAttenuator(Device):
    """An 8156A, or with a `model` such as "N7764A" one whose headers name a slot.

    In a mainframe, such as "8164B", each slot holds the `module`.
    """

    def __init__(self, model: str = "HP8156A", module: str = "81570A") -> None:
        self._has_slots = model != "HP8156A"
        maker = "Keysight Technologies" if self._has_slots else "HEWLETT-PACKARD"
        super().__init__(maker, model, "1.02")
        self._polls_to_settle = 0
        self._defaults["loss"] = 0.0
        self.setting("INPut#:OFFSet", "offset", 0.0, within(-99.999, 99.999))
        self.setting("INPut#:WAVelength", "wavelength", 1310e-9, within(1200e-9, 1650e-9))
        self.setting("OUTPut#[:STATe]", "open", 0, grammar.boolean)
        self.on("INPut#:ATTenuation", self._attenuate)
        self.on("INPut#:ATTenuation?", self._attenuation)
        self.on("SYSTem:ERRor?", self.next_error)
        if model.startswith("816"):
            self.on("SLOT#:IDN?", lambda slot: f"{maker}, {module},{SERIAL_NUMBER},V4.01")
        if self._has_slots:
            self.on("*OPC?", lambda: str(int(not self._is_settling())))
        else:
            self.on("STATus:OPERation:CONDition?", lambda: str(2 * self._is_settling()))

    def loss_db(self, slot: int = 1) -> float:
        """What the light loses; infinite behind a closed shutter."""
        return float(self.get("loss", slot)) if self.get("open", slot) else math.inf

    def check_suffixes(self, suffixes: tuple[int, ...]) -> None:
        """Refuse a slot that does not exist."""
        if not set(suffixes) <= ({1, 3, 5, 7} if self._has_slots else {1}):
            raise ScpiError(-114, "Header suffix out of range")

    def _is_settling(self) -> bool:
        self._polls_to_settle -= 1
        return self._polls_to_settle >= 0

    def _attenuate(self, slot: int, shown: Argument) -> None:
        offset_db = self.get("offset", slot)
        self.values["loss", slot] = within(offset_db, offset_db + _MAX_LOSS_DB)(shown) - offset_db
        self._polls_to_settle = 1

    def _attenuation(self, slot: int, limit: Argument | None = None) -> str:
        loss_db = self.get("loss", slot)
        if limit is not None:
            loss_db = _MAX_LOSS_DB * (grammar.keyword(limit, "MINimum|MAXimum") == "MAXimum")
        return show(float(loss_db + self.get("offset", slot)))
