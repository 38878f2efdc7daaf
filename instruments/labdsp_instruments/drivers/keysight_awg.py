"""Keysight M8195A, M8196A and M8194A arbitrary waveform generators."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labdsp_instruments.drivers.awg import AwgDriver
from labdsp_instruments.drivers.connection import Connection, wait_until
from labdsp_instruments.drivers.keysight_modes import Mode, choose_mode, sure_outputs
from labdsp_instruments.drivers.panel import ON, Setting
from labdsp_instruments.drivers.periodic import (
    Fit,
    Memory,
    held,
    is_unshaped,
    power_above,
    resampled,
)
from labdsp_instruments.protocols import Array, InstrumentError, RefusedError

_M8195A_HZ = ((54e9, 65e9),)
_M8194A_HZ = ((95.6e9, 100.2e9), (107.2e9, 112.2e9), (115.2e9, 120.2e9))
_INTERNAL = {
    "M8195A": Memory(_M8195A_HZ, 128, 128, 1 << 18),
    "M8196A": Memory(((82.24e9, 93.4e9),), 128, 128, 1 << 19),
    "M8194A": Memory(_M8194A_HZ, 128, 128, 1 << 19),
}
_M8194A_BANDS = ("LOW", "MED", "HIGH")
_STANDARD_MEMORY, _LARGE_MEMORY = 1 << 31, 1 << 34
"""The samples in an M8195A's extended memory, without and with the option 16G."""
_OUTPUTS = (1, 2, 3, 4)
_EXTENDED_BAND = 0.4
"""Of the divided rate: what is trusted to the filter that interpolates it."""
_MOST_LOST_POWER = 1e-3
_FULL_SCALE = 127
_CHUNK_SAMPLES = 1 << 19
_RATE_TOLERANCE = 1e-5


class KeysightAwg(AwgDriver):
    """An `Awg` that resamples the waveform to one of its own rates, keeping the period.

    A marker costs these models a whole output, so there is none unless `marker_channel` names a
    spare one. That output then gives marker 1: as a waveform if the unit has a channel for it,
    and otherwise in a marker mode. `skew_ps` delays each row.
    """

    families = tuple((model, model) for model in _INTERNAL)
    _error_query = ":SYSTem:ERRor?"

    def __init__(
        self,
        address: str | Connection,
        timeout_s: float,
        visa_library: str = "",
        markers: bool = True,
        skew_ps: Sequence[float] = (),
        marker_channel: int | None = None,
    ) -> None:
        super().__init__(Connection.to(address, timeout_s, visa_library), skew_ps)
        self._marker_channels = [marker_channel] if markers and marker_channel else []
        self._loaded: dict[str, Any] = {}

    def play(
        self,
        waveform: Array,
        markers: Array,
        sample_rate_hz: float,
        channels: Sequence[int],
        amplitude_vpp: float,
    ) -> None:
        """Upload one row to each channel, check by reading back, and start."""
        used = [*channels, *self._marker_channels]
        self._check_request(waveform, used, _OUTPUTS)
        if len(set(used)) < len(used):
            raise RefusedError(f"output {used[-1]} carries a signal, so it cannot be the marker's")
        options, marker = self._scpi.query("*OPT?").upper(), next(iter(self._marker_channels), None)
        mode = choose_mode(self._family, options, channels, marker)
        memory, fit = self._fit(waveform, sample_rate_hz, self._memories(mode, options))
        skews_s = self._skews_s(len(waveform))
        is_held = fit.rate_hz >= 2 * sample_rate_hz and is_unshaped(waveform)
        method = held if is_held else resampled
        rows = [method(row, fit, skew) for row, skew in zip(waveform, skews_s, strict=True)]
        # New samples may fall on higher peaks. One gain for all rows keeps their balance.
        gain = 1 / max(1.0, *(float(max(row.max(), -row.min())) for row in rows))
        self.stop()
        self._scpi.write(*(f":TRACe{n}:DELete:ALL" for n in _OUTPUTS))
        self._errors()  # from outputs that its mode or its options lack
        self._panel.apply(self._settings_for(mode, memory, fit, used, amplitude_vpp))
        is_high = _marker_at(markers[0], fit) if marker else np.zeros(fit.length, bool)
        marker_bit = mode.markers.index(marker) if marker in mode.markers else 0
        for channel, row in zip(channels, rows, strict=True):
            bits = is_high.view(np.int8) << marker_bit if mode.markers and channel == 1 else None
            self._upload(channel, row, gain, is_first=channel == channels[0], marker_bits=bits)
        if marker and not mode.markers:
            self._upload(marker, np.where(is_high, np.int8(1), np.int8(-1)), 1.0, is_first=False)
        self._loaded = {
            "sample_rate_hz": fit.rate_hz,
            "samples": fit.length,
            "is_held": is_held,
            "gain": round(gain, 5),
            "skew_ps": [round(1e12 * skew_s, 3) for skew_s in skews_s],
            "marker_channel": marker,
        }
        if self._family == "M8195A":
            self._scpi.write(":TRACe:SELect 1")
        self._scpi.write(*(f":OUTPut{channel:d} ON" for channel in used), ":INITiate:IMMediate")
        self._finish("starting")
        if not wait_until(lambda: self._is_playing(used), self._scpi.timeout_s):
            raise InstrumentError("it does not start running")

    def stop(self) -> None:
        """Stop, and switch every output off."""
        self._scpi.write("*CLS", ":ABORt", *(f":OUTPut{n} OFF" for n in _OUTPUTS))
        if self._live_outputs():
            raise InstrumentError("an output stays on")

    def settings(self) -> dict[str, Any]:
        """The clock, the live outputs, what `play` set, and how it resampled."""
        return {
            "clock_hz": self._scpi.number(":FREQuency:RASTer?"),
            "outputs_on": self._live_outputs(),
            "running": self._is_running(),
            **self._panel.read(),
            **self._loaded,
        }

    def _live_outputs(self, also: Sequence[int] = ()) -> list[int]:
        """Only those of its mode are asked, and those in `also`, as a unit may lack the others."""
        mode = self._scpi.query(":INSTrument:DACMode?").upper()
        outputs = sorted({*sure_outputs(self._family, mode), *also})
        return [n for n in outputs if self._scpi.query(f":OUTPut{n}?").upper() not in ("0", "OFF")]

    def _is_running(self) -> bool | None:
        """None on the models of which no such query is known."""
        if self._family != "M8195A":
            return None
        return bool(self._scpi.number(":STATus:OPERation:RUN:CONDition?"))

    def _is_playing(self, used: Sequence[int]) -> bool:
        return self._live_outputs(used) == sorted(used) and self._is_running() is not False

    def _memories(self, mode: Mode, options: str) -> list[Memory]:
        """The internal one first, since that runs at the full rate."""
        if self._family != "M8195A":
            return [_INTERNAL[self._family]]
        outputs, size = len(mode.signals), _LARGE_MEMORY if "16G" in options else _STANDARD_MEMORY
        # These steps are twice the specified ones, as in IQTools, which keeps markers there too.
        lengths = (512 // outputs, 2560 // outputs, size // outputs)
        extended = Memory(_M8195A_HZ, *lengths, divider=outputs, is_extended=True)
        return [extended] if mode.markers else [_INTERNAL[self._family], extended]

    def _fit(
        self, waveform: Array, rate_hz: float, memories: Sequence[Memory]
    ) -> tuple[Memory, Fit]:
        """In the first memory that has room for it."""
        problem = ""
        for memory in memories:
            if (fit := memory.fit(waveform.shape[1], rate_hz)) is None:
                continue
            band_hz = fit.rate_hz * (_EXTENDED_BAND if memory.divider > 1 else 0.5)
            lost = max(power_above(row, rate_hz, band_hz) for row in waveform)
            if lost <= _MOST_LOST_POWER:
                return memory, fit
            problem = (
                f"it would play this waveform at {fit.rate_hz / 1e9:.4g} GS/s, and lose the "
                f"{100 * lost:.2g} % of its power above {band_hz / 1e9:.3g} GHz"
            )
            if memory.divider == len(_OUTPUTS):
                problem += ". Outputs 1 and 4 alone have twice that rate (awg.channels)"
            if memory is memories[0]:
                raise RefusedError(problem)
        limit = memories[0 if problem else -1]
        raise RefusedError(
            f"{problem or 'the waveform does not fit'}. Its period is "
            f"{1e6 * waveform.shape[1] / rate_hz:.4g} us, and {'at the full rate ' * bool(problem)}"
            f"this {self._model} holds {1e6 * limit.longest_s:.3g} us: make one of at most "
            f"{limit.most_samples(rate_hz):,} samples"
        )

    def _settings_for(
        self, mode: Mode, memory: Memory, fit: Fit, used: Sequence[int], amplitude_vpp: float
    ) -> dict[str, Setting]:
        wanted = {":INSTrument:DACMode": Setting(mode.name)}
        if self._family == "M8195A":
            # While outputs share the extended memory, it refuses a divider that is too small.
            self._scpi.write(*(f":TRACe{n}:MMODe INTernal" for n in reversed(_OUTPUTS)))
            self._errors()
            wanted[":INSTrument:MEMory:EXTended:RDIVider"] = Setting(f"DIV{memory.divider}")
            source = Setting("EXTended" if memory.is_extended else "INTernal")
            wanted |= {f":TRACe{n}:MMODe": source for n in mode.signals}
            wanted[":FUNCtion:MODE"] = Setting("ARBitrary")
        clock_hz = fit.rate_hz * memory.divider
        if self._family == "M8194A":  # no query of the band is known, but the clock is read back
            band = sum(clock_hz > high_hz for _, high_hz in _M8194A_HZ[:-1])
            self._scpi.write(f":FREQuency:RANGe {_M8194A_BANDS[band]}")
            self._errors()  # the old clock may lie outside the new band
        wanted[":FREQuency:RASTer"] = Setting(clock_hz, _RATE_TOLERANCE * clock_hz)
        for n in used:
            wanted[f":VOLTage{n:d}"] = Setting(amplitude_vpp, 5e-3)
            wanted[f":VOLTage{n:d}:OFFSet"] = Setting(0, 5e-3)
        return wanted | {":INITiate:GATE": Setting(0, is_optional=True), ":INITiate:CONTinuous": ON}

    def _upload(
        self,
        channel: int,
        row: Array,
        gain: float,
        is_first: bool,
        marker_bits: Array | None = None,
    ) -> None:
        self._scpi.write(f":TRACe{channel:d}:DEFine 1,{len(row)}")
        if is_first:
            self._finish(f"making room for {len(row)} samples")
        else:
            self._errors()  # in a shared memory the segment exists already; if not, DATA fails
        for start in range(0, len(row), _CHUNK_SAMPLES):
            chunk = slice(start, start + _CHUNK_SAMPLES)
            codes = np.rint(row[chunk] * (gain * _FULL_SCALE))
            if marker_bits is not None:  # a byte of markers follows each sample
                codes = np.column_stack([codes, marker_bits[chunk]])
            command = f":TRACe{channel:d}:DATA 1,{start},"
            self._scpi.write_block(command, codes.astype(np.int8).tobytes())
            self._finish("taking the waveform")


def _marker_at(marker: Array, fit: Fit) -> Array:
    """Where the marker is high at the new instants, with edges that do not ring."""
    places = np.arange(fit.length) * (fit.repeats * len(marker)) // fit.length % len(marker)
    return marker[places].astype(bool)
