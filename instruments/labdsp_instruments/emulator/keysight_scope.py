"""Keysight Infiniium real-time scopes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import Device, Reply, clamped, show, within
from labdsp_instruments.emulator.grammar import Argument, ScpiError
from labdsp_instruments.emulator.scope import CHANNELS, Acquisition
from labdsp_instruments.protocols import Array

_INPUTS = "|".join(f"CHANnel{n}" for n in CHANNELS)
_SOURCES = f"AUX|{_INPUTS}"
_BEFORE = {"LEFT": 0.0, "CENTer": 0.5, "RIGHt": 1.0}
_INTERPOLATION = 16
_FILTER_TAPS = 9
_FULL_BANDWIDTH_HZ = 33e9
_SCREEN_EDGE = 30720
"""The code at the top of the screen, beyond which a sample is marked as clipped."""


@dataclass(frozen=True, eq=False)
class _Trace:
    words: Array
    step_s: float
    start_s: float
    volts_per_word: float
    offset_v: float


class EmulatedKeysightScope(Device):
    """An Infiniium with four channels, which sends 16-bit words.

    Args:
        digitise: Gives signed codes (channels, samples), for as many channels as have a cable.
        model: As in *IDN?.
        bits: The converters' resolution.
        max_rate_hz: Their rate.

    Attributes:
        marks: The words for a missing sample, and for one clipped at the bottom and at the top.
    """

    def __init__(
        self,
        digitise: Callable[[Acquisition], Array],
        model: str = "UXR0334A",
        bits: int = 10,
        max_rate_hz: float = 128e9,
    ) -> None:
        super().__init__("KEYSIGHT TECHNOLOGIES", model, "11.50.00")
        self.marks = (32672, 32704, 32736) if model.startswith("UXR") else (31232, 31744, 32256)
        self._digitise, self._bits = digitise, bits
        self._traces: dict[int, _Trace] = {}
        self._is_done = True
        setting, flag = self.setting, grammar.boolean
        setting("SYSTem:HEADer", "header", 1, flag)
        setting("CHANnel#:DISPlay", "shown", 1, flag)
        setting("CHANnel#:DIFFerential", "differential", 0, flag)
        setting("CHANnel#:INVert", "inverted", 0, flag)
        setting("CHANnel#:ISIM:BWLimit", "filtered", 0, flag)
        self._defaults["real_edge"] = 0
        if model.startswith(("DSOZ", "DSAZ", "DSOX96", "DSAX96")):
            setting("ACQuire:REDGe", "real_edge", 0, flag)
        setting("CHANnel#:INPut", "input", "DC50", "DC50")
        setting("CHANnel#:RANGe", "range", 0.8, self._limited(8e-3, 8))
        setting("CHANnel#:OFFSet", "offset", 0.0, self._limited(-4, 4))
        setting("ACQuire:MODE", "mode", "RTIMe", "RTIMe|ETIMe|PDETect|HRESolution|SEGMented")
        setting("ACQuire:AVERage", "average", 0, flag)
        setting("ACQuire:INTerpolate", "interpolate", 1, flag)
        setting("ACQuire:BANDwidth", "bandwidth", _FULL_BANDWIDTH_HZ, _parse_bandwidth)
        setting("ACQuire:SRATe[:ANALog]", "rate", max_rate_hz, clamped(1e3, max_rate_hz))
        setting("ACQuire:POINts[:ANALog]", "points", 1024, lambda n: int(clamped(16, 2e8)(n)))
        setting("TIMebase:RANGe", "duration", 1e-7)
        setting("TIMebase:REFerence", "reference", "CENTer", "|".join(_BEFORE))
        setting("TIMebase:POSition", "position", 0.0)
        setting("TRIGger:MODE", "trigger_mode", "EDGE", "EDGE|GLITch|SEQuence")
        setting("TRIGger:SWEep", "sweep", "AUTO", "AUTO|TRIGgered|SINGle")
        setting("TRIGger:EDGE:SOURce", "trigger_source", "CHANnel1", _SOURCES)
        setting("TRIGger:EDGE:SLOPe", "slope", "POSitive", "POSitive|NEGative|EITHer")
        setting("WAVeform:SOURce", "source", "CHANnel1", _INPUTS)
        setting("WAVeform:FORMat", "format", "ASCii", "ASCii|WORD")
        setting("WAVeform:BYTeorder", "order", "MSBFirst", "MSBFirst|LSBFirst")
        setting("WAVeform:STReaming", "streaming", 0, flag)
        self._setting_by_source("TRIGger:LEVel", "level", clamped(-5, 5))
        self._setting_by_source("CALibrate:SKEW", "skew", within(-1e-3, 1e-3))
        limits = {"BANDwidth": "1.0E+09:3.3E+10", "POINts": "16:200000000"}
        for node, text in (limits | {"SRATe": f"1.0E+03:{max_rate_hz:E}"}).items():
            self.on(f"ACQuire:{node}:TESTLIMITS?", functools.partial(_limits, text))
        self.on("SINGle", self._acquire)
        self.on("DIGitize", self._acquire)
        self.on("STOP", lambda: None)
        self.on("ADER?", self._read_done)
        self.on("WAVeform:POINts?", lambda: str(len(self._trace().words)))
        self.on("WAVeform:PREamble?", self._preamble)
        self.on("WAVeform:DATA?", self._data)
        self.on("SYSTem:ERRor?", self._error)

    def delay_from_trigger_s(self) -> float:
        """When the record starts."""
        before_s = _BEFORE[self.get("reference")] * self.get("points") / self.get("rate")
        return float(self.get("position") - before_s)

    def check_suffixes(self, suffixes: tuple[int, ...]) -> None:
        """Refuse a channel that does not exist."""
        if not set(suffixes) <= set(CHANNELS):
            raise ScpiError(-114, "Header suffix out of range")

    def reply_header(self, syntax: str, suffixes: tuple[int, ...]) -> str:
        """With headers on, a reply repeats its own."""
        is_bare = syntax.startswith("*") or not self.get("header")
        return "" if is_bare else f":{grammar.short(syntax).split('[')[0].strip('?')} "

    def block_header(self, size: int) -> bytes:
        """While streaming, a block states no length."""
        return b"#0" if self.get("streaming") else super().block_header(size)

    def _limited(self, low: float, high: float) -> Callable[[Argument], float]:
        """A parser that takes the nearest limit, and queues an error too."""

        def parse(argument: Argument) -> float:
            if not low <= grammar.number(argument) <= high:
                self.report(ScpiError(-222, "Data out of range"))
            return clamped(low, high)(argument)

        return parse

    def _setting_by_source(
        self, header: str, name: str, parse: Callable[[Argument], float]
    ) -> None:
        def key(source: Argument) -> tuple[str, int]:
            return name, _SOURCES.split("|").index(grammar.keyword(source, _SOURCES))

        self.on(header, lambda source, value: self.values.update({key(source): parse(value)}))
        self.on(f"{header}?", lambda source: show(self.values.get(key(source), 0.0)))

    def _error(self, form: Argument = "NUMBer") -> str:
        has_text = grammar.keyword(form, "NUMBer|STRing") == "STRing"
        return self.next_error() if has_text else self.next_error().split(",")[0]

    def _read_done(self) -> str:
        was_done, self._is_done = self._is_done, False
        return f"+{was_done:d}"

    def _acquire(self) -> None:
        self._traces = {}
        if self.get("sweep") != "AUTO" and self.fault("no_trigger"):
            return
        shift = 16 - self._bits
        volts_per_word = [self.get("range", n) / 2 / _SCREEN_EDGE for n in CHANNELS]
        offsets_v = tuple(self.get("offset", n) for n in CHANNELS)
        steps_v = tuple(volts * 2**shift for volts in volts_per_word)
        start_s, rate_hz = self.delay_from_trigger_s(), self.get("rate")
        seen_s = 0.0 if self.get("sweep") == "AUTO" else start_s  # AUTO waits for no loop
        codes = self._digitise(
            Acquisition(rate_hz, self.get("points"), seen_s, self._bits, steps_v, offsets_v)
        )
        factor = _INTERPOLATION if self.get("interpolate") else 1
        missing, bottom, top = self.marks
        for i, n in enumerate(CHANNELS):
            row = codes[i] if i < len(codes) else np.zeros_like(codes[0])
            if self.get("filtered", n):
                row = np.convolve(row, np.full(_FILTER_TAPS, 1 / _FILTER_TAPS), "same")
                row = np.rint(row).astype(np.int16)
            words = (~row if self.get("inverted", n) else row).astype(np.int16) << shift
            words[words > _SCREEN_EDGE] = top
            words[words < -_SCREEN_EDGE] = bottom
            if self.fault("holes"):
                words[::100] = missing
            if self.get("shown", n) and (n % 2 or not self.get("real_edge")):
                scaling = (volts_per_word[i], offsets_v[i])
                self._traces[n] = _Trace(
                    words.repeat(factor), 1 / rate_hz / factor, start_s, *scaling
                )
        if self.fault("silent_channel"):
            self._traces.pop(3, None)
        self._is_done = True

    def _trace(self) -> _Trace:
        channel = int(self.get("source")[-1])
        if channel not in self._traces or self.get("format") != "WORD":
            raise ScpiError(-221, "Settings conflict; no data, or not in the WORD format")
        return self._traces[channel]

    def _preamble(self) -> str:
        trace = self._trace()
        points, range_v = len(trace.words), 2 * _SCREEN_EDGE * trace.volts_per_word
        horizontal = (trace.step_s, trace.start_s, 0)
        vertical = (trace.volts_per_word, trace.offset_v, 0)
        screen = (points * trace.step_s, trace.start_s, range_v, trace.offset_v)
        notes = ('"1 JAN 2000"', '"00:00:00:00"', '"EMULATED"', 0, 100, 2, 1, _FULL_BANDWIDTH_HZ, 0)
        return ",".join(map(show, (2, 1, points, 1, *horizontal, *vertical, 3, *screen, *notes)))

    def _data(self) -> Reply:
        layout = "<i2" if self.get("order") == "LSBFirst" else ">i2"
        return np.ascontiguousarray(self._trace().words, layout).view(np.uint8).data


def _limits(text: str) -> str:
    return f"1,<numeric>{text}"


def _parse_bandwidth(argument: Argument) -> float:
    is_full = grammar.word(argument) in ("AUTO", "MAX")
    return _FULL_BANDWIDTH_HZ if is_full else clamped(1e9, _FULL_BANDWIDTH_HZ)(argument)
