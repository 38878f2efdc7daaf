"""What a bench asks of each kind of instrument.

A driver connects when it is made, and changes nothing until it is asked to. After any failure the
bench closes it and makes a new one, so a driver needs no recovery of its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]


class InstrumentError(Exception):
    """An instrument failed in a way that may pass, so the bench reconnects and tries again."""


class RefusedError(InstrumentError):
    """An instrument cannot do what was asked, and trying again would not help."""


@dataclass(frozen=True)
class ScopeSetup:
    """How a scope is to take its records.

    Attributes:
        channels: Its inputs, from 1, in the order of a record's rows.
        sample_rate_hz: The rate of its converters; never an interpolated one.
        samples: The record's length a channel.
        delay_s: From the trigger to the record's start.
        trigger_source: "AUX", or a channel such as "CH1".
        trigger_level_v: The edge's threshold.
        trigger_rising: The edge's slope.
        half_range_v: From the middle of each channel's range to its end.
        centres_v: The middle of each channel's range.
    """

    channels: tuple[int, ...]
    sample_rate_hz: float
    samples: int
    delay_s: float
    trigger_source: str
    trigger_level_v: float
    trigger_rising: bool
    half_range_v: float
    centres_v: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Record:
    """One acquisition.

    Attributes:
        codes: int8 or int16 (channels, samples), with the converters' range filling the type's.
        sample_rate_hz: As the scope reports it.
        volts_per_code: A channel's volts are its codes times this, plus `offset_volts`.
        offset_volts: See `volts_per_code`.
        full_scale: The code at the end of the converters' range, if that lies inside the type's.
    """

    codes: Array
    sample_rate_hz: float
    volts_per_code: tuple[float, ...]
    offset_volts: tuple[float, ...]
    full_scale: float | None = None


class Instrument(Protocol):
    """What all drivers have."""

    identity: str
    """Maker, model and serial number. It holds "EMULATED" if the instrument is not real."""

    def settings(self) -> Mapping[str, Any]:
        """The settings as read from the instrument now, as JSON values; no readings that drift."""

    def close(self) -> None:
        """Drop the connection, and leave the instrument as it is."""


class Awg(Instrument, Protocol):
    """An arbitrary waveform generator."""

    def play(
        self,
        waveform: Array,
        markers: Array,
        sample_rate_hz: float,
        channels: Sequence[int],
        amplitude_vpp: float,
    ) -> None:
        """Repeat float32 (channels, samples) within ±1, with markers (2, samples) of 0 and 1."""

    def stop(self) -> None:
        """Stop, and switch every output off."""


class Scope(Instrument, Protocol):
    """A real-time oscilloscope."""

    def configure(self, setup: ScopeSetup) -> None:
        """Apply the set-up, or refuse it."""

    def acquire(self, trigger_timeout_s: float) -> Record:
        """Wait for one new trigger, and fetch all channels of that acquisition."""


class Osa(Instrument, Protocol):
    """An optical spectrum analyser."""

    def sweep(self, centre_nm: float, span_nm: float, resolution_nm: float) -> tuple[Array, Array]:
        """One new trace: wavelengths in nm, and levels in dBm."""


class Attenuator(Instrument, Protocol):
    """A variable optical attenuator."""

    def attenuate(self, loss_db: float) -> None:
        """Set the filter's own loss, whatever offset the display has, and let it settle."""

    def set_shutter(self, is_open: bool) -> None:
        """Pass the light or block it."""


class PowerMeter(Instrument, Protocol):
    """An optical power meter."""

    def read_dbm(self) -> float:
        """One new reading; minus infinity in the dark."""


class DelayGenerator(Instrument, Protocol):
    """A generator of timing pulses."""

    def run(self, period_s: float, pulses: Mapping[str, tuple[float, float]]) -> None:
        """Repeat one pulse on each named output, from its start to its end in seconds."""

    def stop(self) -> None:
        """Give no more pulses."""
