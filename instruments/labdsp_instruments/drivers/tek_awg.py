"""Tektronix AWG7000, AWG70000 and AWG5200 arbitrary waveform generators."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from labdsp_instruments.drivers.awg import AwgDriver
from labdsp_instruments.drivers.connection import Connection, quoted, wait_until
from labdsp_instruments.drivers.panel import Setting
from labdsp_instruments.protocols import Array, InstrumentError, RefusedError

_BITS_WITH_MARKERS = {"AWG7000": 8, "AWG70000": 8, "AWG5200": 14}
_BITS_WITHOUT = {"AWG7000": 10, "AWG70000": 10, "AWG5200": 16}
_AWG7000_LENGTHS = (1920, 64, 64_800_000)
"""Least, step and most. It cannot be asked, so these suit every model that is described."""
_CHUNK_SAMPLES = 200_000
_RATE_TOLERANCE = 1e-4
_RUNNING = 2
_SKEW_TOLERANCE_S = 1e-12


class TekAwg(AwgDriver):
    """An `Awg`. Without `markers`, their bits go to the converters instead.

    `skew_ps` delays each of the waveform's rows; by default none.
    """

    families = (
        ("AWG7000", r"AWG7\d{3}\D*"),
        ("AWG70000", r"AWG70\d{3}\D*"),
        ("AWG5200", r"AWG52\d\d\D*"),
    )
    _error_query = "SYSTem:ERRor:NEXT?"

    def __init__(
        self,
        address: str | Connection,
        timeout_s: float,
        visa_library: str = "",
        markers: bool = True,
        skew_ps: Sequence[float] = (),
    ) -> None:
        super().__init__(Connection.to(address, timeout_s, visa_library), skew_ps)
        self._markers = markers
        self._is_7000 = self._family == "AWG7000"
        self._rate = "SOURce1:FREQuency:CW" if self._is_7000 else "CLOCk:SRATe"
        # In all three families the model's last digit counts the channels.
        self._channels = range(1, int([c for c in self._model if c.isdigit()][-1]) + 1)

    def play(
        self,
        waveform: Array,
        markers: Array,
        sample_rate_hz: float,
        channels: Sequence[int],
        amplitude_vpp: float,
    ) -> None:
        """Upload one row to each channel, start, and check by reading back."""
        self._check_request(waveform, channels, self._channels)
        self.stop()
        self._prepare(channels)
        repeats = self._repeats(waveform.shape[1])
        bits = (_BITS_WITH_MARKERS if self._markers else _BITS_WITHOUT)[self._family]
        for channel, row in zip(channels, waveform, strict=True):
            self._scpi.write(f"SOURce{channel:d}:DAC:RESolution {bits}")
            self._upload(_name(channel), row, markers, repeats * len(row))
        self._scpi.write(f"{self._rate} {sample_rate_hz:.12g}")
        self._finish(f"setting {sample_rate_hz / 1e9:g} GS/s")
        for channel in channels:
            source = f"SOURce{channel:d}"
            self._scpi.write(
                f"{source}:VOLTage:LEVel:IMMediate:AMPLitude {amplitude_vpp:.6g}",
                f"{source}:WAVeform {quoted(_name(channel))}",
            )
        self._finish(f"setting {amplitude_vpp:g} Vpp and assigning the waveforms")
        self._verify(sample_rate_hz, channels, amplitude_vpp)  # before any output is live
        self._scpi.write(*(f"OUTPut{channel:d}:STATe 1" for channel in channels))
        if not self._is_7000:
            self._scpi.write("OUTPut:OFF 0")
        self._scpi.write("AWGControl:RUN:IMMediate")
        self._finish("starting")
        if not wait_until(self._is_running, self._scpi.timeout_s):
            raise InstrumentError("it does not start running")

    def stop(self) -> None:
        """Stop, and switch every output off."""
        self._scpi.write("*CLS", "AWGControl:STOP:IMMediate")
        self._scpi.write(*(f"OUTPut{channel}:STATe 0" for channel in self._channels))
        if any(self._scpi.number(f"OUTPut{channel}:STATe?") for channel in self._channels):
            raise InstrumentError("an output stays on")

    def settings(self) -> dict[str, Any]:
        """The rate, the run state and each channel's settings."""
        number = self._scpi.number
        live = self._is_7000 or not number("OUTPut:OFF?")
        return {
            "sample_rate_hz": number(f"{self._rate}?"),
            "running": self._is_running(),
            **self._panel.read(),
            **{
                f"CH{n}": {
                    "on": bool(number(f"OUTPut{n}:STATe?")) and live,
                    "waveform": self._scpi.query(f"SOURce{n}:WAVeform?").strip('"'),
                    "amplitude_vpp": number(f"SOURce{n}:VOLTage:LEVel:IMMediate:AMPLitude?"),
                    "bits": int(number(f"SOURce{n}:DAC:RESolution?")),
                }
                for n in self._channels
            },
        }

    def _is_running(self) -> bool:
        return self._scpi.number("AWGControl:RSTate?") == _RUNNING

    def _prepare(self, channels: Sequence[int]) -> None:
        """Undo what the last user left. In sequence mode a 7000 takes no waveform."""
        if self._is_7000:
            self._scpi.write("AWGControl:RRATe:HOLD 0")  # or the rate would follow the length
            can_interleave = len(channels) > 1 and "06" in self._scpi.query("*OPT?")
            if can_interleave and self._scpi.number("AWGControl:INTerleave:STATe?"):
                raise RefusedError("interleaving is on, which leaves one channel: switch it off")
            wanted = {"AWGControl:RMODe": Setting("CONTinuous")}
        else:
            self._scpi.write("SYSTem:ERRor:DIALog 0")
            wanted = {"INSTrument:MODE": Setting("AWG", is_optional=True)}
            wanted |= {f"SOURce{n:d}:RMODe": Setting("CONTinuous") for n in channels}
        uncoupled = "NONE" if self._family == "AWG5200" else "OFF"
        wanted["INSTrument:COUPle:SOURce"] = Setting(uncoupled, is_optional=True)
        for channel, skew_s in zip(channels, self._skews_s(len(channels)), strict=True):
            source = f"SOURce{channel:d}"
            # Whether these exist depends on the options and on the output path.
            wanted[f"{source}:VOLTage:LEVel:IMMediate:OFFSet"] = Setting(0, 1e-3, is_optional=True)
            wanted[f"{source}:SKEW"] = Setting(skew_s, _SKEW_TOLERANCE_S, is_optional=not skew_s)
            if self._is_7000:
                wanted[f"{source}:DELay:ADJust"] = Setting(0, _SKEW_TOLERANCE_S, is_optional=True)
        self._panel.apply(wanted)

    def _repeats(self, samples: int) -> int:
        """Length limits are met by repeating the pattern, as padding would break its period."""
        least, step, most = _AWG7000_LENGTHS
        if not self._is_7000:
            names = ("LMINimum", "GRANularity", "LMAXimum")
            least, step, most = (int(self._scpi.number(f"WLISt:WAVeform:{n}?")) for n in names)
        unit = max(step, 1) // math.gcd(samples, max(step, 1))
        repeats = unit * max(1, math.ceil(least / (samples * unit)))
        if repeats * samples > most:
            raise RefusedError(f"it holds {most} samples, and {repeats * samples} are needed")
        return repeats

    def _stored_names(self) -> list[str]:
        if not self._is_7000:
            return [name.strip(' "') for name in self._scpi.query("WLISt:LIST?").split(",")]
        count = int(self._scpi.number("WLISt:SIZE?"))
        return [self._scpi.query(f"WLISt:NAME? {index}").strip('"') for index in range(count)]

    def _upload(self, name: str, samples: Array, markers: Array, length: int) -> None:
        """Fill `length` samples with the pattern, of which only one chunk is ever copied."""
        if name in self._stored_names():  # NEW would keep the old one
            self._scpi.write(f"WLISt:WAVeform:DELete {quoted(name)}")
        kind = ",REAL" if self._is_7000 else ""
        self._scpi.write(f"WLISt:WAVeform:NEW {quoted(name)},{length}{kind}")
        self._finish(f"making room for {length} samples")
        first, second = (7, 6) if self._family == "AWG5200" else (6, 7)
        has_marker_blocks = self._markers and not self._is_7000
        for header in ("DATA", "MARKer:DATA") if has_marker_blocks else ("DATA",):
            for start in range(0, length, _CHUNK_SAMPLES):
                places = np.arange(start, min(start + _CHUNK_SAMPLES, length)) % len(samples)
                high = (markers[:, places] != 0).astype(np.uint8)
                flags = (high[0] << first | high[1] << second) * self._markers
                chunk = samples[places].astype("<f4") if header == "DATA" else flags
                if self._is_7000:
                    chunk = np.rec.fromarrays([chunk, flags])
                command = f"WLISt:WAVeform:{header} {quoted(name)},{start},{len(chunk)},"
                self._scpi.write_block(command, chunk.tobytes())
                self._check_errors("taking the waveform")

    def _verify(self, sample_rate_hz: float, channels: Sequence[int], amplitude_vpp: float) -> None:
        now = self.settings()
        if not math.isclose(now["sample_rate_hz"], sample_rate_hz, rel_tol=_RATE_TOLERANCE):
            raise RefusedError(f"it runs at {now['sample_rate_hz']:g} S/s, not {sample_rate_hz:g}")
        for channel in channels:
            state = now[f"CH{channel}"]
            is_level = math.isclose(state["amplitude_vpp"], amplitude_vpp, abs_tol=2e-3)
            if state["waveform"] != _name(channel) or not is_level:
                raise RefusedError(f"channel {channel} did not take its settings: it has {state}")


def _name(channel: int) -> str:
    return f"labdsp_ch{channel:d}"
