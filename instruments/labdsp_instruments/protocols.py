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
        """Load a waveform and repeat it without a gap.

        Args:
            waveform: float32 (channels, samples), within ±1.
            markers: (2, samples), each 0 or 1.
            sample_rate_hz: The rate at which to play it.
            channels: The AWG's output for each row of `waveform`, counted from 1.
            amplitude_vpp: The peak-to-peak voltage that the range ±1 stands for.

        Raises:
            RefusedError: This AWG cannot play that waveform or rate.
        """

    def stop(self) -> None:
        """Stop, and switch every output off."""


class Scope(Instrument, Protocol):
    """A real-time oscilloscope."""

    def configure(self, setup: ScopeSetup) -> None:
        """Prepare the scope for `acquire`.

        Args:
            setup: The channels, the time base, the trigger and the vertical range.

        Raises:
            RefusedError: This scope cannot take such records.
        """

    def acquire(self, trigger_timeout_s: float) -> Record:
        """Wait for one new trigger, and fetch all the channels of that acquisition.

        Args:
            trigger_timeout_s: How long to wait for the trigger.

        Returns:
            The raw codes (channels, samples), with their sample rate and their scaling.

        Raises:
            InstrumentError: No trigger came in time, or the transfer failed.
        """


class Osa(Instrument, Protocol):
    """An optical spectrum analyser."""

    def sweep(self, centre_nm: float, span_nm: float, resolution_nm: float) -> tuple[Array, Array]:
        """Take one new trace.

        Args:
            centre_nm: The wavelength in the middle of the sweep.
            span_nm: The full width of the sweep.
            resolution_nm: The resolution bandwidth.

        Returns:
            The wavelengths in nm and the levels in dBm, each of the shape (points,).
        """


class Attenuator(Instrument, Protocol):
    """A variable optical attenuator."""

    def attenuate(self, loss_db: float) -> None:
        """Set the loss, and wait until it has settled.

        Args:
            loss_db: The loss of the attenuator's own filter, whatever offset its display adds.
        """

    def set_shutter(self, is_open: bool) -> None:
        """Pass the light or block it.

        Args:
            is_open: True lets the light pass.
        """


class PowerMeter(Instrument, Protocol):
    """An optical power meter."""

    def read_dbm(self) -> float:
        """Take one new reading.

        Returns:
            The power in dBm, or minus infinity if there is no light.
        """


class DelayGenerator(Instrument, Protocol):
    """A generator of timing pulses.

    It may also have a method `keep_loading()`, which gives no more pulses and lets the loop's load
    switch alone conduct. The bench then keeps the amplifiers lit whenever the loop is stopped.
    """

    def run(self, period_s: float, pulses: Mapping[str, tuple[float, float]]) -> None:
        """Repeat one pulse on each of several outputs.

        Args:
            period_s: The time after which the pulses repeat.
            pulses: By the output's name, the pulse's start and end in seconds from the start of
                the period.
        """

    def stop(self) -> None:
        """Give no more pulses, and let both of the loop's switches block."""
