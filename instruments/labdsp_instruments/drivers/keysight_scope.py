"""Keysight (Agilent) Infiniium real-time oscilloscopes, from the 9000 series to the UXR."""

import math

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
from labdsp_instruments.protocols import Array, InstrumentError, Record, RefusedError, ScopeSetup

_MARKS = ((30720, 31232, 31744, 32256), (32640, 32672, 32704, 32736))
"""In each of two conventions: the highest sample, and then the codes that mark a missing sample,
one clipped at the bottom and one clipped at the top."""
_PREAMBLE_FIELDS = 10
_WORD = np.iinfo(np.int16)


class KeysightScope(ScopeDriver):
    """A `Scope`. It fetches two bytes a sample, and keeps one if `bytes_per_sample` says so.

    `bandwidth_hz` limits the inputs; by default they have their full bandwidth. `real_edge`
    picks the fast inputs 1R and 3R of the models that have them.
    """

    families = (
        ("Infiniium", r"(DSO|DSA|MSO)(9\d{3,4}|-?X ?9\d{4}|[SVZ]\d{3})\D*"),
        ("UXR", r"UXR\d{4}\D*"),
    )
    _error_query = ":SYSTem:ERRor? STRing"
    _headers_off = ":SYSTem:HEADer OFF"
    _stop = ":STOP"
    _time_base = (":ACQuire:SRATe", ":ACQuire:POINts")

    def __init__(
        self,
        address: str | Connection,
        timeout_s: float,
        visa_library: str = "",
        bytes_per_sample: int | None = None,
        bandwidth_hz: float | None = None,
        real_edge: bool = False,
    ) -> None:
        super().__init__(Connection.to(address, timeout_s, visa_library), bandwidth_hz)
        self._dropped_bits = 8 if bytes_per_sample == 1 else 0
        self._real_edge = real_edge

    def _settings_for(self, setup: ScopeSetup) -> dict[str, Setting]:
        """In the order of sending: channels limit the rate, and the length may change it."""
        off_if_there = Setting(0, is_optional=True)
        if self._real_edge and not set(setup.channels) <= {1, 3}:
            raise RefusedError("with real_edge it has only the channels 1 and 3")
        wanted = {":ACQuire:REDGe": ON if self._real_edge else off_if_there}
        wanted |= {f":CHANnel{n}:DISPlay": OFF for n in self._unused_channels(setup)}
        for channel, centre_v in zip(setup.channels, setup.centres_v, strict=True):
            name = f":CHANnel{channel:d}"
            wanted |= {
                f"{name}:DIFFerential": off_if_there,
                f"{name}:DISPlay": ON,
                f"{name}:INPut": Setting("DC50", is_optional=True),
                f"{name}:INVert": off_if_there,
                f"{name}:ISIM:BWLimit": off_if_there,  # a filter beside that of :ACQuire:BANDwidth
                f"{name}:RANGe": Setting(2 * setup.half_range_v, None),
                f"{name}:OFFSet": Setting(centre_v, None),
                # The bench file's skew is the whole of it.
                f":CALibrate:SKEW CHANnel{channel:d},": off_if_there,
            }
        source = setup.trigger_source.replace("CH", "CHANnel")
        return wanted | {
            ":ACQuire:MODE": Setting("RTIMe"),
            ":ACQuire:AVERage": OFF,
            ":ACQuire:INTerpolate": Setting("OFF"),
            ":ACQuire:BANDwidth": self._bandwidth("AUTO"),
            ":TIMebase:RANGe": Setting(setup.samples / setup.sample_rate_hz, None),
            ":ACQuire:POINts": Setting(setup.samples, None),  # the preamble must show enough
            ":ACQuire:SRATe": rate_setting(setup),
            ":TIMebase:REFerence": Setting("LEFT"),
            ":TIMebase:POSition": delay_setting(setup.delay_s),
            ":TRIGger:MODE": Setting("EDGE"),
            ":TRIGger:EDGE:SOURce": Setting(source),
            ":TRIGger:EDGE:SLOPe": Setting("POSitive" if setup.trigger_rising else "NEGative"),
            f":TRIGger:LEVel {source},": level_setting(setup),
            ":TRIGger:SWEep": Setting("TRIGgered"),  # in AUTO it would take any circulation
            ":WAVeform:FORMat": Setting("WORD"),
            ":WAVeform:BYTeorder": Setting("LSBFirst"),
            ":WAVeform:STReaming": ON,  # or a block could not pass 1 GB
        }

    def _capture(self, trigger_timeout_s: float) -> bool:
        def is_done() -> bool:
            return bool(self._scpi.number(":ADER?"))

        self._scpi.query("*OPC?")
        is_done()  # reading clears what an earlier acquisition latched
        self._scpi.write(":SINGle")
        return wait_until(is_done, trigger_timeout_s)

    def _fetch(self, setup: ScopeSetup) -> Record:
        kind = np.int8 if self._dropped_bits else np.int16
        codes = np.empty((len(setup.channels), setup.samples), kind)
        scales, offsets, full_scale = [], [], float(_WORD.max + 1)
        for channel, row in zip(setup.channels, codes, strict=True):
            try:
                self._scpi.write(f":WAVeform:SOURce CHANnel{channel:d}")
                points, step_s, start_s, scale, offset = self._preamble()
                if not setup.samples <= points <= 2 * setup.samples:
                    raise InstrumentError(f"it holds {points} samples, not {setup.samples}")
                words = np.empty(points, "<i2")
                self._scpi.query_block(":WAVeform:DATA?", words.view(np.uint8).data)
                row[:] = _unmarked(words[: setup.samples]) >> self._dropped_bits
            except InstrumentError as error:
                raise InstrumentError(f"CH{channel} gave no record: {error}") from error
            check_timing(setup, channel, step_s, start_s)
            # The screen ends short of the codes' range, by an amount that depends on the model.
            range_v = self._scpi.number(f":CHANnel{channel:d}:RANGe?")
            full_scale = min(full_scale, range_v / 2 / scale)
            scales.append(scale * 2**self._dropped_bits)
            offsets.append(offset)
        self._check_errors("sending the record", InstrumentError)
        full_scale /= 2**self._dropped_bits
        return Record(codes, setup.sample_rate_hz, tuple(scales), tuple(offsets), full_scale)

    def _preamble(self) -> tuple[int, float, float, float, float]:
        """The points, their spacing and start in seconds, and a code's volts and their offset."""
        reply = self._scpi.query(":WAVeform:PREamble?")
        try:
            fields = [float(field) for field in reply.split(",")[:_PREAMBLE_FIELDS]]
            _, _, points, _, step_s, origin_s, first, scale, origin_v, level = fields
            if not (all(map(math.isfinite, fields)) and scale > 0):
                raise ValueError
        except ValueError:
            raise InstrumentError(f"{reply[:80]!r} is no preamble") from None
        return int(points), step_s, origin_s - first * step_s, scale, origin_v - level * scale


def _unmarked(words: Array) -> Array:
    """`words`, with the samples that are marked as clipped put on the rails.

    Left as it is, the mark for the bottom would read as a high voltage. A convention counts only
    if nothing but its marks lies above its highest sample, for a model may use neither.
    """
    if words.max() <= _MARKS[0][0]:
        return words
    for highest, missing, bottom, top in _MARKS:
        above = words[words > highest]
        if len(above) and np.isin(above, (missing, bottom, top)).all():
            if missing in above:
                raise InstrumentError(f"{np.sum(above == missing)} of its samples are missing")
            words[words == bottom], words[words == top] = _WORD.min, _WORD.max
            break
    return words
