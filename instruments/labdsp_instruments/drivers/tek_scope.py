"""Tektronix DPO/DSA/MSO70000 and MSO 4/5/6 oscilloscopes."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp_instruments.drivers.base import Driver
from labdsp_instruments.drivers.connection import Connection, wait_until
from labdsp_instruments.protocols import InstrumentError, Record, RefusedError, ScopeSetup

_FAMILIES = {"DPO/DSA70000": r"(DPO|DSA|MSO)7\d{4}\D*", "MSO 4/5/6": r"MSO[456]\d\D*"}
_HALF_SCREEN_DIVISIONS = 5
_ERROR_BITS = 0b0011_1100
_RATE_TOLERANCE = 1e-5
_PREAMBLE = [f"WFMOutpre:{field}?" for field in ("NR_Pt", "XINcr", "YMUlt", "YOFf", "YZEro")]
"""Asked for by name, because the order of the whole preamble differs between families."""


@dataclass(frozen=True)
class _Setting:
    """A value to send, and how near the one read back must be; None takes whatever results."""

    value: str | float
    tolerance: float | None = 0.0

    def accepts(self, found: str | float) -> bool:
        if isinstance(self.value, str):  # replies are short or long keywords, in capitals
            short = re.sub("[a-z]", "", self.value)
            return str(found).startswith(short) and self.value.upper().startswith(str(found))
        return self.tolerance is None or abs(float(found) - self.value) <= self.tolerance

    def __str__(self) -> str:
        return self.value if isinstance(self.value, str) else f"{self.value:.12g}"


class TekScope(Driver):
    """A `Scope`. By default it fetches as many bytes a sample as its converters fill."""

    def __init__(
        self,
        address: str,
        timeout_s: float,
        visa_library: str = "",
        bytes_per_sample: int | None = None,
    ) -> None:
        super().__init__(Connection(address, timeout_s, visa_library), _FAMILIES)
        self._is_mso = self._family == "MSO 4/5/6"
        self._width = bytes_per_sample or (2 if self._is_mso else 1)
        self._setup: ScopeSetup | None = None
        self._wanted: dict[str, _Setting] = {}

    def configure(self, setup: ScopeSetup) -> None:
        """Apply the set-up, and refuse it unless it reads back."""
        self._setup, self._wanted = None, self._settings_for(setup)
        self._scpi.write("HEADer OFF", "*CLS", "ACQuire:STATE OFF")
        self._scpi.write(*(f"{header} {setting}" for header, setting in self._wanted.items()))
        self._check_events("being set up", RefusedError)
        if differences := self._differences():
            raise RefusedError(
                f"it did not take its settings: {differences}. The real-time rate and the "
                "record's length may be lower with more channels on"
            )
        self._setup = setup

    def acquire(self, trigger_timeout_s: float) -> Record:
        """Arm a single sequence, wait for it, and fetch it if no setting has been changed."""
        self._scpi.write("HEADer OFF", "*CLS", "ACQuire:STATE OFF", "ACQuire:STATE ON")
        if not wait_until(lambda: not self._scpi.number("ACQuire:STATE?"), trigger_timeout_s):
            self._scpi.write("ACQuire:STATE OFF")
            raise InstrumentError(
                f"no trigger came in {trigger_timeout_s:g} s: check the cable to its trigger "
                "input, the level, and that the loop's controller is running"
            )
        self._check_events("acquiring", InstrumentError)
        if differences := self._differences():
            raise InstrumentError(f"its settings were changed: {differences}")
        return self.fetch()

    def fetch(self) -> Record:
        """The acquisition that the stopped scope holds."""
        setup = self._setup
        if setup is None:
            raise RefusedError("it has not been configured")
        self._scpi.write(
            "DATa:ENCdg SRIbinary",
            f"WFMOutpre:BYT_Nr {self._width:d}",
            "DATa:STARt 1",
            f"DATa:STOP {setup.samples:d}",
        )
        codes = np.empty((len(setup.channels), setup.samples), f"<i{self._width:d}")
        scales, offsets = [], []
        for channel, row in zip(setup.channels, codes, strict=True):
            try:
                self._scpi.write(f"DATa:SOUrce CH{channel:d}")
                points, step_s, scale, level, zero = self._scpi.numbers(*_PREAMBLE)
                if points != setup.samples:
                    raise InstrumentError(f"it holds {points:.0f} of {setup.samples} samples")
                self._scpi.query_block("CURVe?", row.view(np.uint8).data)
            except InstrumentError as error:
                raise InstrumentError(f"CH{channel} gave no record: {error}") from error
            if not math.isclose(step_s * setup.sample_rate_hz, 1, rel_tol=_RATE_TOLERANCE):
                raise RefusedError(
                    f"CH{channel}'s samples are {step_s:g} s apart, which is not "
                    f"{setup.sample_rate_hz:g} S/s: the record is interpolated or decimated"
                )
            scales.append(scale)
            offsets.append(zero - level * scale)
        self._check_events("sending the record", InstrumentError)
        return Record(codes, setup.sample_rate_hz, tuple(scales), tuple(offsets))

    def settings(self) -> dict[str, Any]:
        """By their SCPI headers: what `configure` set, or before that only the time base."""
        self._scpi.write("HEADer OFF")
        if not self._wanted:
            headers = ("HORizontal:MODE:SAMPLERate", "HORizontal:MODE:RECOrdlength")
            return {header: self._scpi.number(f"{header}?") for header in headers}
        return {
            header: self._scpi.query(f"{header}?").upper()
            if isinstance(setting.value, str)
            else self._scpi.number(f"{header}?")
            for header, setting in self._wanted.items()
        }

    def _differences(self) -> str:
        return ", ".join(
            f"{header} is {found:{'' if isinstance(found, str) else 'g'}}, not {wanted}"
            for (header, wanted), found in zip(
                self._wanted.items(), self.settings().values(), strict=True
            )
            if not wanted.accepts(found)
        )

    def _settings_for(self, setup: ScopeSetup) -> dict[str, _Setting]:
        """In the order of sending: channels limit the rate, and the mode unlocks the length."""
        if not re.fullmatch(r"AUX|CH[1-8]", setup.trigger_source):
            raise RefusedError(f"the trigger source is AUX or CHn, not {setup.trigger_source!r}")
        on, off = _Setting(1), _Setting(0)
        wanted = {}
        for channel, centre_v in zip(setup.channels, setup.centres_v, strict=True):
            name = f"CH{channel:d}"
            wanted[f"DISplay:GLObal:{name}:STATE" if self._is_mso else f"SELect:{name}"] = on
            if self._is_mso:
                wanted[f"{name}:TERmination"] = _Setting(50)
            wanted[f"{name}:SCAle"] = _Setting(setup.half_range_v / _HALF_SCREEN_DIVISIONS, None)
            wanted[f"{name}:POSition"] = _Setting(0, None)
            wanted[f"{name}:OFFSet"] = _Setting(centre_v, None)
            wanted[f"{name}:DESKew"] = off  # the bench file's skew is the whole of it
        wanted["ACQuire:MODe"] = _Setting("SAMple")
        if self._is_mso:
            wanted["ACQuire:FASTAcq:STATE"] = off
        else:
            wanted |= {"ACQuire:SAMPlingmode": _Setting("RT"), "FASTAcq:STATE": off}
        rate_hz = setup.sample_rate_hz
        delay = "HORizontal:DELay" if self._is_mso else "HORizontal:MAIn:DELay"
        is_aux = setup.trigger_source == "AUX"
        level = "TRIGger:AUXLevel" if is_aux else f"TRIGger:A:LEVel:{setup.trigger_source}"
        return wanted | {
            "HORizontal:FASTframe:STATE": off,
            "HORizontal:MODE": _Setting("MANual"),
            "HORizontal:MODE:SAMPLERate": _Setting(rate_hz, _RATE_TOLERANCE * rate_hz),
            "HORizontal:MODE:RECOrdlength": _Setting(setup.samples),
            f"{delay}:MODe": on,
            "HORizontal:POSition": _Setting(0, None),
            f"{delay}:TIMe": _Setting(setup.delay_s, 1e-4 * setup.delay_s + 1e-9),
            "TRIGger:A:TYPe": _Setting("EDGE"),
            "TRIGger:A:EDGE:SOUrce": _Setting("AUXiliary" if is_aux else setup.trigger_source),
            "TRIGger:A:EDGE:SLOpe": _Setting("RISe" if setup.trigger_rising else "FALL"),
            level: _Setting(setup.trigger_level_v, None),
            "TRIGger:A:MODe": _Setting("NORMal"),  # in AUTO it would take any circulation
            "ACQuire:STOPAfter": _Setting("SEQuence"),
        }

    def _check_events(self, doing: str, kind: type[InstrumentError]) -> None:
        """Events can be read only after *ESR?."""
        if int(self._scpi.number("*ESR?")) & _ERROR_BITS:
            raise kind(f"while {doing} it reported {self._scpi.query('ALLEv?')}")
