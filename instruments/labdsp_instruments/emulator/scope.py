"""Tektronix real-time scopes."""

import random
import re
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import Device, Reply, clamped, show
from labdsp_instruments.emulator.grammar import Argument, ScpiError
from labdsp_instruments.protocols import Array

CHANNELS = (1, 2, 3, 4)
_FULL_BANDWIDTH_HZ = 20e9
_STEPS_PER_DIVISION = 25 / 256
"""As a share of the converter's steps."""
_LONGEST = 125_000_000
_FREE_RUN_S = 0.01
_ENCODINGS = {"RIBinary": ">i", "RPBinary": ">u", "SRIbinary": "<i", "SRPbinary": "<u"}


@dataclass(frozen=True)
class Acquisition:
    """What the converters are about to do. The tuples have one entry a channel.

    Attributes:
        sample_rate_hz: Their rate.
        samples: How many each takes.
        delay_s: From the trigger to the first of them.
        bits: Their resolution.
        volts_per_step: The size of one step.
        zero_volts: The voltage that gives the code 0.
    """

    sample_rate_hz: float
    samples: int
    delay_s: float
    bits: int
    volts_per_step: tuple[float, ...]
    zero_volts: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class _Trace:
    codes: Array
    step_s: float
    scale_v: float
    position: float
    offset_v: float


class EmulatedScope(Device):
    """A DPO/DSA70000, or an MSO 4/5/6.

    Args:
        digitise: Gives signed codes (channels, samples), for as many channels as have a cable.
        model: As in *IDN?.
        bits: The converters' resolution.
        max_rate_hz: Their rate. Beyond it an MSO interpolates, and a 70000 unless told not to.
    """

    def __init__(
        self,
        digitise: Callable[[Acquisition], Array],
        model: str = "DSA72004C",
        bits: int = 8,
        max_rate_hz: float = 50e9,
    ) -> None:
        super().__init__("TEKTRONIX", model, "CF:91.1CT FV:10.5.1")
        self._digitise, self._bits, self._max_rate_hz = digitise, bits, max_rate_hz
        self._is_mso = bool(re.fullmatch(r"MSO\d\d\D*", model))
        self.keeps_replies = self._is_mso
        self._channels = range(1, int(re.findall(r"\d", model)[-1]) + 1)
        self._shows_from: dict[str, tuple[float, str]] = {}
        self._was_armed = False
        self._start_s = 0.0
        self._traces: dict[int, _Trace] = {}
        self._is_armed = False
        self._readable: list[ScpiError] = []
        self._add_acquisition_commands()
        self._add_transfer_commands()

    def _add_acquisition_commands(self) -> None:
        setting, flag = self.setting, grammar.boolean
        setting("CH#:SCAle", "scale", 0.1, clamped(1e-3, 1.0))
        setting("CH#:POSition", "position", 0.0, clamped(-5, 5))
        setting("CH#:OFFSet", "offset", 0.0, clamped(-5, 5))
        setting("CH#:DESKew", "deskew", 0.0)
        setting("CH#:INVert", "inverted", 0, flag)
        setting("CH#:COUPling", "coupling", "DC", "DC|AC|GND")
        setting("CH#:BANdwidth", "bandwidth", _FULL_BANDWIDTH_HZ, _parse_bandwidth)
        setting("CH#:TERmination", "ohms", 1e6 if self._is_mso else 50.0)
        setting("ACQuire:MODe", "mode", "SAMple", "SAMple|PEAKdetect|HIRes|AVErage|ENVelope")
        setting("ACQuire:STOPAfter", "stop_after", "RUNSTop", "RUNSTop|SEQuence")
        setting("HORizontal:FASTframe:STATE", "fast_frame", 0, flag)
        setting("HORizontal:MODE", "time_mode", "AUTO", "AUTO|CONStant|MANual")
        setting("HORizontal:MODE:SAMPLERate", "rate", 6.25e9, clamped(1, 1e13))
        setting("HORizontal:MODE:RECOrdlength", "length", 1000, self._parse_length)
        setting("HORizontal:POSition", "before_percent", 50.0, clamped(0, 100))
        setting("TRIGger:A:TYPe", "trigger_type", "EDGE", "EDGE|LOGIc|PULse")
        setting("TRIGger:A:EDGE:SOUrce", "trigger_source", "CH1", "AUXiliary|CH1|CH2|CH3|CH4")
        setting("TRIGger:A:EDGE:SLOpe", "slope", "RISe", "RISe|FALL")
        setting("TRIGger:A:LEVel:CH#", "level", 0.0, clamped(-5, 5))
        setting("TRIGger:AUXLevel", "aux_level", 1.4, clamped(-5, 5))
        setting("TRIGger:A:EDGE:COUPling", "trigger_coupling", "DC", "DC|AC|HFRej|LFRej|NOISErej")
        setting("TRIGger:B:STATE", "b_trigger", 0, flag)
        setting("TRIGger:A:MODe", "trigger_mode", "AUTO", "AUTO|NORMal")
        delay = "HORizontal:DELay" if self._is_mso else "HORizontal[:MAIn]:DELay"
        setting(f"{delay}:MODe", "is_delayed", 0, flag)
        setting(f"{delay}:TIMe", "delay", 0.0)
        setting("SELect:CH#", "shown", 0, flag)
        if self._is_mso:
            setting("DISplay:GLObal:CH#:STATE", "shown", 0, flag)
            setting("DISplay:WAVEView1:CH#:STATE", "shown", 0, flag)
            setting("ACQuire:FASTAcq:STATE", "fast", 0, flag)
            setting("ACQuire:SEQuence:NUMSEQuence", "sequence", 1.0)
            self.on("ACQuire:MAXSamplerate?", lambda: show(self._max_rate_hz))
        else:
            setting(f"{delay}:POSition", "delay_percent", 50.0, clamped(0, 100))
            setting("ACQuire:SAMPlingmode", "sampling", "IT", "RT|IT|ET")
            setting("FASTAcq:STATE", "fast", 0, flag)
            self.on("HORizontal:MAIn:UNIts?", lambda: '"s"')
        self.on("HORizontal:MODE:SAMPLERate?", lambda: show(self._rate_hz()))
        self.on("ACQuire:STATE", self._arm)
        self.on("ACQuire:STATE?", self._state)
        self.on("HORizontal:POSition?", lambda: show(self._position_percent()))
        self.on(
            "HORizontal:MODE:RECOrdlength?", lambda: self._late("length") or str(self.get("length"))
        )
        self.on("TRIGger:STATE?", lambda: "READY" if self._is_armed else "SAVE")
        self.on("*OPC?", lambda: None if self._is_armed else "1")

    def _add_transfer_commands(self) -> None:
        setting = self.setting
        setting("HEADer", "header", 1, grammar.boolean)
        setting("VERBose", "verbose", 1, grammar.boolean)
        setting("DATa:SOUrce", "source", "CH1", "CH1|CH2|CH3|CH4")
        setting("DATa:ENCdg", "encoding", "RIBinary", "|".join(_ENCODINGS))
        setting("DATa:STARt", "start", 1, lambda text: int(grammar.number(text)))
        setting("DATa:STOP", "stop", 1000, lambda text: int(grammar.number(text)))
        for header in ("DATa:WIDth", "WFMOutpre:BYT_Nr"):
            setting(header, "width", 1, lambda text: int(clamped(1, 2)(text)))
        fields: dict[str, Callable[[], object]] = {
            "NR_Pt": lambda: len(self._trace().codes[self._window()]),
            "XINcr": lambda: self._trace().step_s,
            "XZEro": lambda: (
                self._start_s - round(self._start_s / self._trace().step_s) * self._trace().step_s
            ),
            "PT_Off": lambda: 1 - self.get("start") - round(self._start_s / self._trace().step_s),
            "YMUlt": lambda: self._trace().scale_v / self._codes_per_division(),
            "YOFf": lambda: self._scaling()[0],
            "YZEro": lambda: self._scaling()[1],
            "XUNit": lambda: '"s"',
            "YUNit": lambda: '"V"',
            "ENCdg": lambda: self.spell("BINary"),
            "BN_Fmt": lambda: "RI" if self._layout().kind == "i" else "RP",
            "BYT_Or": lambda: "LSB" if self.get("encoding").startswith("S") else "MSB",
        }
        for name, read in fields.items():
            self.on(f"WFMOutpre:{name}?", _as_text(read))
        self.on("CURVe?", self._curve)
        self.on("ALLEv?", self._all_events)

    def delay_from_trigger_s(self) -> float:
        """When the record starts."""
        is_delayed = self.get("is_delayed")
        has_own = is_delayed and not self._is_mso
        percent = self.get("delay_percent") if has_own else self._position_percent()
        before_s = percent / 100 * self.get("length") / self._rate_hz()
        return float(self.get("delay") * is_delayed - before_s)

    def check_suffixes(self, suffixes: tuple[int, ...]) -> None:
        """Refuse a channel that does not exist."""
        if not set(suffixes) <= set(self._channels):
            raise ScpiError(-114, "Header suffix out of range")

    def reply_header(self, syntax: str, suffixes: tuple[int, ...]) -> str:
        """With HEADer on, a reply repeats its header."""
        if syntax.startswith("*") or not self.get("header"):
            return ""
        path = re.sub(r"[][?]", "", syntax).replace("#", "".join(map(str, suffixes)))
        return f":{self.spell(path)} "

    def spell(self, choice: str) -> str:
        """VERBose picks the long or the short form."""
        return choice.upper() if self.get("verbose") else grammar.short(choice)

    def read_status(self) -> str:
        """*ESR? makes the queued events readable, and drops those left unread."""
        self._readable = list(self.errors)
        self.errors.clear()
        return super().read_status()

    def _all_events(self) -> str:
        events, self._readable = self._readable, []
        if events:
            return ",".join(f'{abs(event.code)},"{event.text}"' for event in events)
        if self.errors:
            return '1,"No events to report - new events pending *ESR?"'
        return '0,"No events to report - queue empty"'

    def _parse_length(self, argument: Argument) -> int:
        if self.get("time_mode") != "MANual":
            return int(self.get("length"))
        if self.fault("late_length"):
            self._shows_from["length"] = time.monotonic() + self.stall_s, str(self.get("length"))
        return int(clamped(1000, _LONGEST)(argument))

    def _position_percent(self) -> float:
        return 50.0 if self.get("is_delayed") else float(self.get("before_percent"))

    def _rate_hz(self) -> float:
        is_real_time = not self._is_mso and self.get("sampling") == "RT"
        return float(min(self.get("rate"), self._max_rate_hz) if is_real_time else self.get("rate"))

    def _late(self, name: str) -> str:
        """The old reply, while a fault holds the new one back."""
        from_s, old = self._shows_from.get(name, (0.0, ""))
        return old if time.monotonic() < from_s else ""

    def _state(self) -> str:
        """A record takes a while, so the first query after arming finds the scope still at it."""
        if self._late("state"):
            return "0"
        if self._shows_from.pop("state", None):
            self._acquire()
        was_armed, self._was_armed = self._was_armed, False
        return str(int(self._is_armed or was_armed))

    def _arm(self, state: Argument) -> None:
        self._is_armed = self._was_armed = bool(grammar.boolean(state))
        self._shows_from.pop("state", None)
        if self._is_armed and self.fault("late_arming"):
            self._shows_from["state"] = time.monotonic() + self.stall_s, "0"
        elif self._is_armed:
            self._acquire()

    def _acquire(self) -> None:
        self._traces = {}
        delay_s, is_automatic = self.delay_from_trigger_s(), self.get("trigger_mode") == "AUTO"
        if (self.fault("no_trigger") or self.get("b_trigger")) and not is_automatic:
            return
        if self.fault("centred"):
            delay_s -= self.get("length") / self._rate_hz() / 2
        self._start_s = delay_s
        if is_automatic:  # it does not wait for a trigger as rare as a loop's
            delay_s = random.uniform(0, _FREE_RUN_S)
        scales, positions, offsets = (
            np.array([self.get(name, n) for n in CHANNELS])
            for name in ("scale", "position", "offset")
        )
        acquisition = Acquisition(
            self._rate_hz(),
            self.get("length"),
            delay_s,
            self._bits,
            tuple((scales / (_STEPS_PER_DIVISION * 2**self._bits)).tolist()),
            tuple((offsets - positions * scales).tolist()),
        )
        self._is_armed = False
        codes = self._digitise(acquisition)
        step_s = 1 / acquisition.sample_rate_hz / (2 if self.fault("interpolated") else 1)
        for i, n in enumerate(CHANNELS):
            if self.get("shown", n):
                row = codes[i] if i < len(codes) else np.zeros_like(codes[0])
                row = ~row if self.get("inverted", n) else row
                row = np.zeros_like(row) if self.get("coupling", n) == "GND" else row
                self._traces[n] = _Trace(
                    row, step_s, *map(float, (scales[i], positions[i], offsets[i]))
                )
        if self.fault("silent_channel"):
            self._traces.pop(3, None)
        self._is_armed = self.get("stop_after") == "RUNSTop"

    def _trace(self) -> _Trace:
        channel = int(self.get("source")[2:])
        if channel not in self._traces:
            raise ScpiError(-2244, "Source waveform is not active")
        return self._traces[channel]

    def _window(self) -> slice:
        length = len(self._trace().codes)
        first, last = sorted(min(max(self.get(end), 1), length) for end in ("start", "stop"))
        return slice(first - 1, last)

    def _layout(self) -> np.dtype[np.integer]:
        return np.dtype(f"{_ENCODINGS[self.get('encoding')]}{self.get('width')}")

    def _codes_per_division(self) -> float:
        return float(_STEPS_PER_DIVISION * 256 ** self.get("width"))

    def _middle_code(self) -> int:
        return int(256 ** self.get("width") // 2) if self._layout().kind == "u" else 0

    def _scaling(self) -> tuple[float, float]:
        """YOFF and YZERO. A 70000 puts the position into the first, an MSO into the second."""
        trace, middle = self._trace(), float(self._middle_code())
        if self._is_mso:
            return middle, trace.offset_v - trace.position * trace.scale_v
        return middle + trace.position * self._codes_per_division(), trace.offset_v

    def _curve(self) -> Reply:
        codes, shift = self._trace().codes[self._window()], 8 * self.get("width") - self._bits
        if shift or self._middle_code():
            wide = codes.astype(np.int32)
            codes = (wide << shift if shift > 0 else wide >> -shift) + self._middle_code()
        return np.ascontiguousarray(codes, self._layout()).view(np.uint8).data


def _parse_bandwidth(argument: Argument) -> float:
    is_full = grammar.word(argument) in ("FUL", "FULL")
    return _FULL_BANDWIDTH_HZ if is_full else clamped(20e6, _FULL_BANDWIDTH_HZ)(argument)


def _as_text(read: Callable[[], object]) -> Callable[[], str]:
    return lambda: show(read())
