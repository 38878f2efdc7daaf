"""Keysight M8195A, M8196A and M8194A AWGs, with one segment an output."""

import numpy as np

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import Device, within
from labdsp_instruments.emulator.grammar import Argument, ScpiError
from labdsp_instruments.protocols import Array

_CLOCKS_GHZ: dict[str, list[tuple[float, float]]] = {
    "M8195A": [(53.76, 65)],
    "M8196A": [(82.24, 93.4)],
    "M8194A": [(95.6, 100.2), (107.2, 112.2), (115.2, 120.2)],
}
_OUTPUTS = {"SINGle": {1}, "DUAL": {1, 4}, "FOUR": {1, 2, 3, 4}}
_BANDS = ("LOW", "MED", "HIGH")
_LONGEST_EXTENDED = 1 << 28


class EmulatedKeysightAwg(Device):
    """An M8195A, M8196A or M8194A.

    Args:
        model: As in *IDN?.
        channels: How many it is licensed for: 1, 2 or 4.

    Attributes:
        segments: Each output's signed bytes.
        markers: In a marker mode, the byte that follows each of output 1's samples.
        revision: Counts the changes to them.
    """

    def __init__(self, model: str = "M8195A", channels: int = 4) -> None:
        super().__init__("Keysight Technologies", model, "4.0.0.0")
        self._clocks_ghz, self._has_extended = _CLOCKS_GHZ[model], model == "M8195A"
        self.segments: dict[int, Array] = {}
        self.markers: Array = np.zeros(0, np.int8)
        self.revision = 0
        second, self._marker_outputs = (4, (2, 3)) if model == "M8196A" else (2, (3, 4))
        modes = _OUTPUTS | {"MARKer": {1}, "DCMarker": {1, second}}
        self._modes = {name: own for name, own in modes.items() if len(own) <= channels}
        self.on("*OPT?", lambda: f"00{channels}")
        if len(self._clocks_ghz) > 1:
            self.on("[SOURce:]FREQuency:RANGe", self._choose_band)
        self._defaults |= {"running": 0, "memory": "INTernal", "divider": "DIV1", "band": 0}
        setting, flag = self.setting, grammar.boolean
        setting("INSTrument:DACMode", "mode", "SINGle", "|".join(self._modes))
        setting(
            "[SOURce:]FREQuency:RASTer", "clock", 1e9 * self._clocks_ghz[0][1], self._parse_clock
        )
        setting("[SOURce:]VOLTage#[:AMPLitude]", "amplitude", 0.5, within(0.075, 1))
        setting("[SOURce:]VOLTage#:OFFSet", "offset", 0.0, within(-1, 3.7))
        setting("OUTPut#[:STATe]", "output", 0, flag)
        self.on("OUTPut#[:STATe]?", self._is_on)
        setting("INITiate:CONTinuous[:STATe]", "continuous", 1, flag)
        setting("INITiate:GATE[:STATe]", "gated", 0, flag)
        setting("ROSCillator:SOURce", "reference", "INTernal", "INTernal|EXTernal|AXI")
        setting("ROSCillator:FREQuency", "reference_hz", 100e6)
        self.on("INITiate:IMMediate", self._start)
        self.on("ABORt", lambda: self.values.update({("running", 1): 0}))
        self.on("TRACe#:DELete:ALL", self._delete)
        self.on("TRACe#:DEFine", self._define)
        self.on("TRACe#:DATA", self._take)
        self.on("TRACe#:NAME", lambda n, segment, name: None)
        self.on(
            "TRACe#:CATalog?",
            lambda n: f"1,{len(self.segments[n])}" if n in self.segments else "0,0",
        )
        self.on("SYSTem:ERRor[:NEXT]?", self.next_error)
        if self._has_extended:
            setting("INSTrument:MEMory:EXTended:RDIVider", "divider", "DIV1", "DIV1|DIV2|DIV4")
            setting("TRACe#:MMODe", "memory", "INTernal", "INTernal|EXTended")
            setting("[SOURce:]FUNCtion:MODE", "function", "ARBitrary", "ARBitrary|STSequence")
            setting("TRACe#:SELect", "selected", 1.0, within(1, 1))
            self.on("STATus:OPERation:RUN:CONDition?", lambda: str(self.get("running")))

    def outputs(self) -> list[Array | None]:
        """What each output is playing, if anything."""
        with self.lock:
            is_live = self.get("running") and self.get("continuous") and not self.get("gated")
            rows = {n: row / np.float32(127) for n, row in self.segments.items()}
            rows = {n: rows[n] for n in rows.keys() & self._active()}
            for bit, n in enumerate(self._marking()):
                rows[n] = np.float32(2) * (self.markers >> bit & 1) - 1
            return [rows.get(n) if is_live and self.get("output", n) else None for n in range(1, 5)]

    def sample_rate_hz(self) -> float:
        """That of `outputs`, which the extended memory divides."""
        return float(self.get("clock")) / (self._divider() if self._sharing() else 1)

    def check_suffixes(self, suffixes: tuple[int, ...]) -> None:
        """Refuse an output that does not exist."""
        if not set(suffixes) <= _OUTPUTS["FOUR"]:
            raise ScpiError(-114, "Header suffix out of range")

    def _active(self) -> set[int]:
        return self._modes[self.get("mode")]

    def _marking(self) -> tuple[int, ...]:
        return () if self.get("mode") in _OUTPUTS else self._marker_outputs

    def _is_on(self, output: int) -> str:
        if output not in {*self._active(), *self._marking()}:
            raise ScpiError(-221, "Settings conflict; no such output in this mode")
        return str(self.get("output", output))

    def _choose_band(self, name: Argument) -> None:
        band = _BANDS.index(grammar.keyword(name, "|".join(_BANDS)))
        self.values |= {("band", 1): band, ("clock", 1): 1e9 * self._clocks_ghz[band][1]}

    def _sharing(self) -> set[int]:
        return {n for n in self._active() if self.get("memory", n) == "EXTended"}

    def _divider(self) -> int:
        return int(self.get("divider")[-1])

    def _parse_clock(self, argument: Argument) -> float:
        clock_hz = grammar.number(argument)
        low, high = self._clocks_ghz[self.get("band")]
        if not low <= round(clock_hz / 1e9, 9) <= high:
            raise ScpiError(-222, "Data out of range")
        return clock_hz

    def _check_stopped(self, output: int) -> None:
        if self.get("running") or output not in self._active():
            raise ScpiError(-221, "Settings conflict; running, or no such output in this mode")

    def _delete(self, output: int) -> None:
        self._check_stopped(output)
        self.segments.pop(output, None)

    def _define(self, output: int, segment: Argument, size: Argument) -> None:
        """Outputs that share the extended memory get the segment together."""
        self._check_stopped(output)
        within(1, 1)(segment)
        owners, step, least = {output}, 128, 128
        most = 262_144 if self._has_extended else 524_288
        if output in self._sharing():
            owners, most = self._sharing(), _LONGEST_EXTENDED
            step, least = 256 // self._divider(), 1280 // self._divider()
        length = int(within(least, most)(size))
        if length % step or output in self.segments:
            raise ScpiError(-221, "Settings conflict; a wrong granularity, or the segment exists")
        self.segments |= {n: np.zeros(length, np.int8) for n in owners}
        if 1 in owners:
            self.markers = np.zeros(length, np.int8)

    def _take(self, output: int, segment: Argument, offset: Argument, block: Argument) -> None:
        start = int(grammar.number(offset))
        if output not in self.segments or grammar.number(segment) != 1:
            raise ScpiError(-224, "Illegal parameter value; no such segment")
        width = 2 if output == 1 and self._marking() else 1
        if not isinstance(block, bytes) or len(block) % width:
            raise ScpiError(-161, "Invalid block data")
        codes = np.frombuffer(block, np.int8).reshape(-1, width)
        if not 0 <= start <= len(self.segments[output]) - len(codes):
            raise ScpiError(-223, "Too much data")
        self.segments[output][start : start + len(codes)] = codes[:, 0]
        if width == 2:
            self.markers[start : start + len(codes)] = codes[:, 1]
        self.revision += 1

    def _start(self) -> None:
        if not self.segments or len(self._sharing()) > self._divider():
            raise ScpiError(-221, "Settings conflict; no segment, or too small a divider")
        self.values["running", 1] = 1
