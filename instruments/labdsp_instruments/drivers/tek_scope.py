"""Tektronix DPO/DSA/MSO70000 and MSO 4/5/6 oscilloscopes."""

import re

import numpy as np

from labdsp_instruments.drivers.connection import Connection, wait_until
from labdsp_instruments.drivers.panel import OFF, ON, Setting
from labdsp_instruments.drivers.scope import (
    ScopeDriver,
    check_timing,
    delay_setting,
    level_setting,
    rate_setting,
)
from labdsp_instruments.protocols import InstrumentError, Record, ScopeSetup

_REAL_TIME_HZ = {
    r"MSO[45]\d(B|LP)?": {8: 6.25e9},
    r"MSO64": {4: 25e9},
    r"MSO6\dB": {2: 50e9, 4: 25e9, 8: 12.5e9},
    r"...70[468]04[BC]?": {4: 25e9},
    r"...7[123]\d\d4B?": {4: 50e9},
    r"...7[123]\d\d4(C|DX?)": {2: 100e9, 4: 50e9},
}
"""By model: the converters' rate, with at most so many channels on."""
_HALF_SCREEN_DIVISIONS = 5
_ERROR_BITS = 0b0011_1100
_ARMING_S = 0.5
"""For this long after arming, "stopped" may still be the state from before."""
_PREAMBLE = [
    f"WFMOutpre:{field}?"
    for field in ("NR_Pt", "XINcr", "XZEro", "PT_Off", "YMUlt", "YOFf", "YZEro")
]
"""Asked for by name, because the order of the whole preamble differs between families."""


class TekScope(ScopeDriver):
    """A `Scope`. By default it fetches as many bytes a sample as its converters fill.

    `bandwidth_hz` limits the inputs; by default they have their full bandwidth.
    """

    families = (("DPO/DSA70000", r"(DPO|DSA|MSO)7\d{4}\D*"), ("MSO 4/5/6", r"MSO[456]\d\D*"))
    _headers_off = "HEADer OFF"
    _stop = "ACQuire:STATE OFF"
    _time_base = ("HORizontal:MODE:SAMPLERate", "HORizontal:MODE:RECOrdlength")

    def __init__(
        self,
        address: str | Connection,
        timeout_s: float,
        visa_library: str = "",
        bytes_per_sample: int | None = None,
        bandwidth_hz: float | None = None,
    ) -> None:
        super().__init__(Connection.to(address, timeout_s, visa_library), bandwidth_hz)
        self._is_mso = self._family == "MSO 4/5/6"
        self._width = bytes_per_sample or (2 if self._is_mso else 1)

    def _fetch(self, setup: ScopeSetup) -> Record:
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
                points, step_s, trigger_s, before, scale, level, zero = self._scpi.numbers(
                    *_PREAMBLE
                )
                if points != setup.samples:
                    raise InstrumentError(f"it holds {points:.0f} of {setup.samples} samples")
                self._scpi.query_block("CURVe?", row.view(np.uint8).data)
            except InstrumentError as error:
                raise InstrumentError(f"CH{channel} gave no record: {error}") from error
            check_timing(setup, channel, step_s, trigger_s - before * step_s)
            scales.append(scale)
            offsets.append(zero - level * scale)
        self._check_errors("sending the record", InstrumentError)
        return Record(codes, setup.sample_rate_hz, tuple(scales), tuple(offsets))

    def _capture(self, trigger_timeout_s: float) -> bool:
        def is_armed() -> bool:
            return bool(self._scpi.number("ACQuire:STATE?"))

        self._scpi.write("ACQuire:STATE ON")
        if not wait_until(is_armed, _ARMING_S):
            return True  # it had its trigger before it was first asked
        return wait_until(lambda: not is_armed(), trigger_timeout_s)

    def _real_time_hz(self, channels: int) -> float | None:
        for model, rates in _REAL_TIME_HZ.items():
            if re.fullmatch(model, self._model):
                return max(rate for most, rate in rates.items() if channels <= most)
        # A 70000 has been told not to interpolate, but an MSO cannot be.
        return self._scpi.number("ACQuire:MAXSamplerate?") if self._is_mso else None

    def _settings_for(self, setup: ScopeSetup) -> dict[str, Setting]:
        """In the order of sending: channels limit the rate, and the mode unlocks the length."""
        wanted = self._vertical(setup) | {"ACQuire:MODe": Setting("SAMple")}
        if self._is_mso:
            wanted |= {"ACQuire:FASTAcq:STATE": OFF, "ACQuire:SEQuence:NUMSEQuence": Setting(1)}
        else:
            wanted |= {"ACQuire:SAMPlingmode": Setting("RT"), "FASTAcq:STATE": OFF}
        wanted |= {
            "HORizontal:FASTframe:STATE": OFF,
            "HORizontal:MODE": Setting("MANual"),
            "HORizontal:MODE:SAMPLERate": rate_setting(setup),
            "HORizontal:MODE:RECOrdlength": Setting(setup.samples),
        }
        if self._is_mso:  # its delay is always that of the record's middle
            middle_s = setup.delay_s + setup.samples / setup.sample_rate_hz / 2
            wanted["HORizontal:DELay:MODe"] = ON
            wanted["HORizontal:DELay:TIMe"] = delay_setting(middle_s)
        else:
            wanted["HORizontal:MAIn:DELay:MODe"] = ON
            wanted["HORizontal:MAIn:DELay:POSition"] = Setting(0, 0.01)
            wanted["HORizontal:MAIn:DELay:TIMe"] = delay_setting(setup.delay_s)
        is_aux = setup.trigger_source == "AUX"
        level = "TRIGger:AUXLevel" if is_aux else f"TRIGger:A:LEVel:{setup.trigger_source}"
        return wanted | {
            "TRIGger:B:STATE": OFF,
            "TRIGger:A:TYPe": Setting("EDGE"),
            "TRIGger:A:EDGE:SOUrce": Setting("AUXiliary" if is_aux else setup.trigger_source),
            "TRIGger:A:EDGE:COUPling": Setting("DC"),
            "TRIGger:A:EDGE:SLOpe": Setting("RISe" if setup.trigger_rising else "FALL"),
            level: level_setting(setup),
            "TRIGger:A:MODe": Setting("NORMal"),  # in AUTO it would take any circulation
            "ACQuire:STOPAfter": Setting("SEQuence"),
        }

    def _vertical(self, setup: ScopeSetup) -> dict[str, Setting]:
        shown = "DISplay:GLObal:CH{:d}:STATE" if self._is_mso else "SELect:CH{:d}"
        wanted = {shown.format(n): OFF for n in self._unused_channels(setup)}
        for channel, centre_v in zip(setup.channels, setup.centres_v, strict=True):
            name = f"CH{channel:d}"
            if self._is_mso:  # the global switch acts only on a channel that the view has
                wanted[f"DISplay:WAVEView1:{name}:STATE"] = ON
                wanted[f"{name}:TERmination"] = Setting(50)
            wanted |= {
                shown.format(channel): ON,
                f"{name}:COUPling": Setting("DC"),
                f"{name}:INVert": OFF,
                f"{name}:SCAle": Setting(setup.half_range_v / _HALF_SCREEN_DIVISIONS, None),
                f"{name}:POSition": Setting(0, None),
                f"{name}:OFFSet": Setting(centre_v, None),
                f"{name}:BANdwidth": self._bandwidth("FULl"),
                f"{name}:DESKew": OFF,  # the bench file's skew is the whole of it
            }
        return wanted

    def _errors(self) -> list[str]:
        """Events can be read only after *ESR?."""
        has_any = int(self._scpi.number("*ESR?")) & _ERROR_BITS
        return [self._scpi.query("ALLEv?")] if has_any else []
