"""Tektronix AWGs."""

from dataclasses import dataclass

import numpy as np

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import Device, within
from labdsp_instruments.emulator.grammar import Argument, ScpiError
from labdsp_instruments.protocols import Array

_LONGEST = 64_800_000


@dataclass(frozen=True)
class _Model:
    channels: int
    max_rate_hz: float
    amplitudes_vpp: tuple[float, float]
    bits: tuple[int, ...]
    shortest: int
    step: int
    marker_masks: tuple[int, int] = (0x40, 0x80)


_MODELS = {
    "AWG7122C": _Model(2, 12e9, (0.05, 2.0), (8, 10), 960, 4),
    "AWG70001A": _Model(1, 50e9, (0.25, 0.5), (8, 9, 10), 4800, 2),
    "AWG70002A": _Model(2, 25e9, (0.25, 0.5), (8, 9, 10), 2400, 1),
    "AWG5204": _Model(4, 5e9, (0.025, 0.75), (12, 13, 14, 15, 16), 2400, 1, (0x80, 0x40)),
    # No such unit is made. It plays whatever needs more outputs or speed than those above have.
    "AWG70004X": _Model(4, 1e12, (0.25, 0.5), (8, 9, 10), 1, 1),
}


def smallest_model(outputs: int, sample_rate_hz: float) -> str:
    """The first model that can play such a waveform."""
    fits = (
        n for n, m in _MODELS.items() if outputs <= m.channels and sample_rate_hz <= m.max_rate_hz
    )
    return next(fits, "AWG70004X")


@dataclass(frozen=True, eq=False)
class Waveform:
    """An entry of the waveform list: float32 `samples`, and `markers` (2, samples)."""

    samples: Array
    markers: Array
    is_integer: bool


class EmulatedAwg(Device):
    """An AWG7000, AWG70000 or AWG5200.

    Attributes:
        waveforms: The waveform list.
        revision: Counts the changes to the waveforms' content.
    """

    def __init__(self, model: str = "AWG7122C") -> None:
        self._is_7000 = model == "AWG7122C"
        firmware = "SCPI:99.0 FW:4.6.0.7" if self._is_7000 else "FV:6.3.0080.0"
        super().__init__("TEKTRONIX", model, firmware)
        self._model = limits = _MODELS[model]
        self.waveforms: dict[str, Waveform] = {}
        self.revision = 0
        self._defaults |= {"state": 0, "waveform": "", "all_off": 0}
        amplitude = "SOURce#:VOLTage[:LEVel][:IMMediate][:AMPLitude]"
        self.setting(amplitude, "amplitude", 0.5, within(*limits.amplitudes_vpp))
        self.setting("SOURce#:DAC:RESolution", "bits", limits.bits[-1], self._parse_bits)
        self.setting("SOURce#:SKEW", "skew", 0.0, within(-100e-12, 100e-12))
        if not self._is_7000:  # this 7000 has option 06, and so no offset
            self.setting("SOURce#:VOLTage[:LEVel][:IMMediate]:OFFSet", "offset", 0.0, within(-2, 2))
        if model.startswith("AWG700") and limits.channels > 1:
            self.setting("INSTrument:COUPle:SOURce", "coupled", 0, grammar.boolean)
        elif limits.channels > 1:
            apart = "OFF" if self._is_7000 else "NONE"
            self.setting("INSTrument:COUPle:SOURce", "coupled", apart, f"{apart}|PAIR|ALL")
        self.setting("OUTPut#[:STATe]", "output", 0, grammar.boolean)
        self.on("SOURce#[:CASSet]:WAVeform", self._assign)
        self.on("SOURce#:WAVeform?", lambda n: f'"{self.get("waveform", n)}"')
        self.on("AWGControl:RUN[:IMMediate]", self._run)
        self.on("AWGControl:STOP[:IMMediate]", self._stop)
        self.on("AWGControl:RSTate?", lambda: str(self.get("state")))
        self.on("AWGControl:CONFigure:CNUMber?", lambda: str(limits.channels))
        self.on("WLISt:SIZE?", lambda: str(len(self.waveforms)))
        self.on("WLISt:NAME?", self._name)
        self.on("WLISt:WAVeform:NEW", self._new)
        self.on("WLISt:WAVeform:DELete", self._delete)
        self.on("WLISt:WAVeform:LENGth?", lambda name: str(len(self._entry(name).samples)))
        self.on("WLISt:WAVeform:DATA", self._take_samples)
        self.on("WLISt:WAVeform:MARKer:DATA", self._take_markers)
        self.on("SYSTem:ERRor[:NEXT]?", self.next_error)
        self.on("*OPT?", lambda: '"06"' if self._is_7000 else "0")
        rate = within(1e3, limits.max_rate_hz)
        if self._is_7000:
            self.setting("SOURce#:FREQuency[:CW]", "rate", 1e9, rate)
            modes = "CONTinuous|TRIGgered|GATed|SEQuence"
            self.setting("AWGControl:RMODe", "mode", "CONTinuous", modes)
            self.setting("SOURce#:DELay[:ADJust]", "delay", 0.0)
            self.setting("AWGControl:INTerleave[:STATe]", "interleave", 0, grammar.boolean)
            self.setting("AWGControl:RRATe:HOLD", "hold", 0, grammar.boolean)
            self.setting("TRIGger[:SEQuence]:IMPedance", "impedance", 1000.0)
            return
        self.setting("CLOCk:SRATe", "rate", 1e9, rate)
        self.setting("INSTrument:MODE", "function", "AWG", "AWG|FGEN")
        self.setting("CLOCk:SOURce", "clock", "INTernal", "INTernal|EXTernal")
        self.setting("SOURce#:RMODe", "mode", "CONTinuous", "CONTinuous|TRIGgered|TCONtinuous")
        self.setting("OUTPut:OFF", "all_off", 0, grammar.boolean)
        self.setting("SYSTem:ERRor:DIALog", "dialog", 1, grammar.boolean)
        self.setting("MMEMory:CDIRectory", "folder", "", grammar.string)
        self.on("WLISt:LIST?", lambda: f'"{",".join(self.waveforms)}"')
        self.on("WLISt:WAVeform:LMINimum?", lambda: str(limits.shortest))
        self.on("WLISt:WAVeform:LMAXimum?", lambda: str(_LONGEST))
        self.on("WLISt:WAVeform:GRANularity?", lambda: str(limits.step))

    def outputs(self) -> list[Array | None]:
        """What each channel is playing, if anything."""
        with self.lock:
            is_live = self.get("state") == 2 and not self.get("all_off")
            entries = {n: self.waveforms.get(self.get("waveform", n)) for n in self._channels()}
            return [
                entry.samples if entry and is_live and self.get("output", n) else None
                for n, entry in entries.items()
            ]

    def sample_rate_hz(self) -> float:
        """That of `outputs`."""
        return float(self.get("rate"))

    def check_suffixes(self, suffixes: tuple[int, ...]) -> None:
        """Refuse a channel that does not exist."""
        if not set(suffixes) <= set(self._channels()):
            raise ScpiError(-114, "Header suffix out of range")

    def _channels(self) -> range:
        return range(1, self._model.channels + 1)

    def _parse_bits(self, argument: Argument) -> int:
        if grammar.number(argument) not in self._model.bits:
            raise ScpiError(-224, "Illegal parameter value")
        return int(grammar.number(argument))

    def _entry(self, name: Argument) -> Waveform:
        if grammar.string(name) not in self.waveforms:
            raise ScpiError(-224, "Illegal parameter value; no such waveform")
        return self.waveforms[grammar.string(name)]

    def _name(self, index: Argument) -> str:
        place = int(grammar.number(index)) - (not self._is_7000)
        if not 0 <= place < len(self.waveforms):
            raise ScpiError(-222, "Data out of range")
        return f'"{list(self.waveforms)[place]}"'

    def _new(self, name: Argument, size: Argument, kind: Argument | None = None) -> None:
        if (kind is None) == self._is_7000:
            raise ScpiError(-109, "Missing or surplus parameter")
        if grammar.string(name) in self.waveforms:
            raise ScpiError(-221, "Settings conflict; the name is in use")
        count = int(within(1, _LONGEST)(size))
        is_integer = kind is not None and grammar.keyword(kind, "REAL|INTeger") == "INTeger"
        empty = Waveform(np.zeros(count, np.float32), np.zeros((2, count), bool), is_integer)
        self.waveforms[grammar.string(name)] = empty

    def _delete(self, name: Argument) -> None:
        self._entry(name)
        del self.waveforms[grammar.string(name)]
        for n in self._channels():
            if self.get("waveform", n) == grammar.string(name):
                self.values |= {("waveform", n): "", ("output", n): 0, ("state", 1): 0}

    def _rows(self, entry: Waveform, width: int, rest: tuple[Argument, ...]) -> tuple[slice, Array]:
        """Where a block goes in a waveform, and its bytes with one row a sample."""
        if not rest or not isinstance(rest[-1], bytes) or len(rest) > 3:
            raise ScpiError(-161, "Invalid block data")
        given = [int(grammar.number(argument)) for argument in rest[:-1]]
        start = given[0] if given else 0
        count = given[1] if len(given) == 2 else len(rest[-1]) // width
        if count * width != len(rest[-1]) or not 0 <= start <= len(entry.samples) - count:
            raise ScpiError(-223, "Too much data")
        self.revision += 1
        return slice(start, start + count), np.frombuffer(rest[-1], np.uint8).reshape(count, width)

    def _take_samples(self, name: Argument, *rest: Argument) -> None:
        entry = self._entry(name)
        place, rows = self._rows(entry, 2 if entry.is_integer else 4 + self._is_7000, rest)
        words = rows[:, :4].astype(np.uint32) @ (256 ** np.arange(rows[:, :4].shape[1], dtype="u4"))
        if entry.is_integer:
            entry.samples[place] = (words & 0x3FFF) / 8191 - 1
        else:
            entry.samples[place] = words.view(np.float32)
        if self._is_7000:
            self._mark(entry, place, rows[:, -1])

    def _take_markers(self, name: Argument, *rest: Argument) -> None:
        entry = self._entry(name)
        place, rows = self._rows(entry, 1, rest)
        self._mark(entry, place, rows[:, 0])

    def _mark(self, entry: Waveform, place: slice, flags: Array) -> None:
        entry.markers[:, place] = [flags & mask != 0 for mask in self._model.marker_masks]

    def _assign(self, channel: int, name: Argument) -> None:
        length = len(self._entry(name).samples)
        if self.get("mode") == "SEQuence":
            raise ScpiError(-221, "Settings conflict; the run mode is sequence")
        if length < self._model.shortest or length % self._model.step:
            raise ScpiError(-221, "Settings conflict; the waveform's length cannot be played")
        self.values["waveform", channel] = grammar.string(name)
        self.revision += 1

    def _run(self) -> None:
        assigned = [n for n in self._channels() if self.get("waveform", n)]
        if not assigned:
            raise ScpiError(-221, "Settings conflict; no waveform is assigned")
        modes = [self.get("mode", 1 if self._is_7000 else n) for n in assigned]
        self.values["state", 1] = 2 if set(modes) == {"CONTinuous"} else 1

    def _stop(self) -> None:
        self.values["state", 1] = 0
