"""The tables of a bench file: one for each instrument, and the loop's."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from labdsp._settings import Settings, written_as
from labdsp.bench.points import Value
from labdsp.errors import SettingsError
from labdsp.frontend.fibre import Fibre, FibreSettings
from labdsp.records import COHERENT_LANES

_Channel = Annotated[int, Field(ge=1, le=8)]
_Output = Literal["AB", "CD", "EF", "GH"]
_Level = Annotated[float, Field(gt=0, le=5)]
_WORD = r"[A-Za-z0-9_.+-]+"
_Word = Annotated[str, written_as(_WORD, "one word of letters, digits and _ . + -")]
_Command = Annotated[str, written_as(r"[ -:<-~]+", "one command of printable ASCII, without ;")]
_LaneName = Annotated[str, written_as(r"[\w+-]+", "a name of letters, digits, + and -")]


class InstrumentSettings(Settings):
    """How to reach an instrument.

    Attributes:
        address: Its VISA resource name.
        timeout_s: The longest that it may stay silent.
        driver: A lab's own, as "module:Class" or "file.py:Class".
        options: Keyword arguments for that driver.
    """

    driver_keys: ClassVar[tuple[str, ...]] = ()
    """The settings that labdsp's own driver takes."""

    address: str
    timeout_s: float = Field(default=10.0, gt=0, le=3600)
    driver: Annotated[str, written_as(r".+:\w+", "module:Class or file.py:Class")] | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @field_validator("address")
    @classmethod
    def _is_given(cls, address: str) -> str:
        if not address.strip() or not address.isprintable():
            raise ValueError("give a VISA resource name, such as TCPIP::HOST::INSTR")
        return address.strip()

    @model_validator(mode="after")
    def _options_need_a_driver(self) -> Self:
        if self.options and not self.driver:
            raise ValueError("options are for a driver of your own: name it under driver")
        return self

    def is_unchanged(self, now: Mapping[str, Any], before: Mapping[str, Any]) -> bool:
        """Whether two readings of the instrument's settings mean the same."""
        return now == before


class AwgSettings(InstrumentSettings):
    """The AWG. `channels` takes the waveform's rows in order; by default 1, 2 and so on.

    `skew_ps` delays each row. `marker_channel` is the spare output that a Keysight gives a marker.
    """

    driver_keys = ("markers", "skew_ps", "marker_channel")

    channels: tuple[_Channel, ...] | None = None
    amplitude_vpp: float = Field(default=0.5, gt=0)
    markers: bool = True
    marker_channel: _Channel | None = None
    skew_ps: tuple[float, ...] | None = None
    safe_outputs: Literal["off", "on"] = "off"

    @field_validator("channels")
    @classmethod
    def _are_distinct(cls, channels: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if channels and len(set(channels)) < len(channels):
            raise ValueError("a channel is named twice")
        return channels


class ScopeSettings(InstrumentSettings):
    """The scope. `lanes` gives each lane's channel; `fill` is the share of the range to use."""

    driver_keys = ("bytes_per_sample", "bandwidth_hz", "real_edge")

    lanes: dict[_LaneName, _Channel] = Field(
        default={name: n for n, name in enumerate(COHERENT_LANES, 1)}, min_length=1
    )
    skew_ps: dict[str, float] | None = None
    lane_gains: dict[str, Annotated[float, Field(gt=0)]] | None = None
    sample_rate_hz: float = Field(default=50e9, gt=0)
    samples: int = Field(default=1_000_000, ge=1000)
    max_sample_rate_hz: float | None = Field(default=None, gt=0)
    bytes_per_sample: Literal[1, 2] | None = None
    bandwidth_hz: float | None = Field(default=None, gt=0)
    real_edge: bool | None = None
    fill: float = Field(default=0.8, ge=0.3, le=0.9)
    trigger_source: Annotated[str, written_as("AUX|CH[1-8]", "AUX, or CH1 to CH8")] = "AUX"
    trigger_level_v: float = 0.5
    trigger_slope: Literal["rising", "falling"] = "rising"
    trigger_timeout_s: float = Field(default=10.0, gt=0, le=3600)

    @model_validator(mode="after")
    def _check_lanes(self) -> Self:
        if len(set(self.lanes.values())) < len(self.lanes):
            raise ValueError("two lanes share a channel")
        for name in ("skew_ps", "lane_gains"):
            if (values := getattr(self, name)) is not None and set(values) != set(self.lanes):
                raise ValueError(f"{name} needs one value for each of {', '.join(self.lanes)}")
        return self

    def in_lane_order(self, values: Mapping[str, float] | None) -> tuple[float, ...] | None:
        """`skew_ps` or `lane_gains`, as a capture holds them."""
        return None if values is None else tuple(values[lane] for lane in self.lanes)


class LoopSettings(Settings):
    """Circulation N is recorded `offset_s + N * round_trip_s` after the trigger.

    `may_run_dark` says that the ring tolerates circulating while this channel is off.
    """

    round_trip_s: float = Field(gt=0)
    offset_s: float = 0.0
    max_circulations: int | None = Field(default=None, ge=1)
    may_run_dark: bool = False

    @property
    def room_s(self) -> float:
        """From the record's start to the end of its circulation."""
        return self.round_trip_s * (1 - round(self.offset_s / self.round_trip_s, 9) % 1)


class CirculationSettings(FibreSettings):
    """The fibre of one circulation, or of the whole line where there is no loop."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if "circulations" in self.model_fields_set:
            raise ValueError("describe one circulation: the procedure gives their number")
        if self.span_km is None or not (self.spans or isinstance(self.span_km, tuple)):
            raise ValueError("give spans and span_km")
        try:
            Fibre.of(self)
        except SettingsError:
            raise ValueError("span_km is one length in km, or one for each of the spans") from None
        return self

    def passed(self, circulations: int, launch_power_dbm: float | None) -> dict[str, Any]:
        """As a capture holds it. The table's own launch power serves where none is known."""
        values = self.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        values |= {"spans": circulations * len(Fibre.of(self).spans), "circulations": circulations}
        return values | ({} if launch_power_dbm is None else {"launch_power_dbm": launch_power_dbm})


class OsaSettings(InstrumentSettings):
    """The OSA. `centre_nm` is the channel's wavelength."""

    driver_keys = ("user", "password", "sensitivity")

    timeout_s: float = Field(default=45.0, gt=0, le=3600)  # it zeroes itself for about 30 s
    centre_nm: float = Field(gt=0)
    span_nm: float = Field(default=3.0, gt=0)
    resolution_nm: float = Field(default=0.05, gt=0)
    noise_offset_nm: float | None = Field(default=None, gt=0)
    osnr_method: Literal["interpolate", "signal-off"] = "interpolate"
    sensitivity: Literal["NHLD", "NAUT", "NORM", "MID", "HIGH1", "HIGH2", "HIGH3"] | None = None
    user: str | None = None
    password: str | None = Field(default=None, repr=False)


class AttenuatorSettings(InstrumentSettings):
    """An attenuator, with its limits and its safe state; `safe_db` of None leaves the filter."""

    driver_keys = ("slot", "wavelength_nm")

    slot: int | None = Field(default=None, ge=0, le=17)
    wavelength_nm: float | None = Field(default=None, gt=0)
    min_db: float = Field(default=0.0, ge=0)
    max_db: float = Field(default=45.0, gt=0)
    safe_db: float | None = None
    safe_shutter: Literal["closed", "open"] = "closed"

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        safe_db = self.min_db if self.safe_db is None else self.safe_db
        if not self.min_db <= safe_db <= self.max_db:
            raise ValueError("min_db, safe_db and max_db must be in that order")
        return self


class LaunchSettings(AttenuatorSettings):
    """The launch power is `power_at_0_db_dbm` less the loss; `power_dbm` is the usual one.

    It rises by at most `ramp_db` at a time, and stays on each step for `ramp_wait_s`.
    """

    quantity: ClassVar[str] = "launch power"
    name: ClassVar[str] = "launch_attenuator"

    power_at_0_db_dbm: float
    power_dbm: float
    ramp_db: float = Field(default=3.0, ge=0.1)
    ramp_wait_s: float = Field(default=0.01, ge=0, le=60)

    def loss_db(self, power_dbm: float) -> float:
        """The loss that gives a power, if the limits allow it."""
        highest, lowest = (self.power_at_0_db_dbm - db for db in (self.min_db, self.max_db))
        if not lowest <= power_dbm <= highest:
            raise SettingsError(
                f"a {self.quantity} of {power_dbm:g} dBm is beyond this bench's limits of "
                f"{lowest:g} to {highest:g} dBm ({self.name}.min_db and max_db)"
            )
        return self.power_at_0_db_dbm - power_dbm


class ReceiverSettings(LaunchSettings):
    """The attenuator before the receiver, which sets the received power in the same way."""

    quantity = "received power"
    name = "receiver_attenuator"


class PowerMeterSettings(InstrumentSettings):
    """The power is its reading plus `offset_db`, and is levelled to `tolerance_db`.

    Levelling takes at most `max_rise_db` off the loss that `power_at_0_db_dbm` calls for.
    """

    driver_keys = ("slot", "channel", "wavelength_nm", "averaging_s")

    slot: int | None = Field(default=None, ge=0, le=17)
    channel: Literal[1, 2] | None = None
    wavelength_nm: float | None = Field(default=None, gt=0)
    averaging_s: float | None = Field(default=None, gt=0, le=10)
    offset_db: float
    tolerance_db: float = Field(default=0.05, gt=0)
    max_rise_db: float = Field(default=10.0, ge=0)


class DelayGeneratorSettings(InstrumentSettings):
    """The loop's timing, and the output that has each of its four jobs.

    Attributes:
        level_v: The height of every pulse, or of each output's.
        inverted: The outputs that are high between pulses.
        load_s: How long the loop is filled; by default two round trips.
        gate_s: How long the OSA looks; by default until shortly before the circulation ends.
        dead_time_s: How long both switches block, whenever one takes over from the other.
        safe_outputs: Both switches block ("off"), the load switch conducts, or the loop runs on.
    """

    driver_keys = ("level_v", "inverted", "load_switch", "loop_switch")

    level_v: _Level | dict[_Output, _Level]
    inverted: tuple[_Output, ...] = ()
    load_switch: _Output = "AB"
    loop_switch: _Output = "CD"
    scope_trigger: _Output = "EF"
    osa_gate: _Output = "GH"
    load_s: float | None = Field(default=None, gt=0)
    gate_s: float | None = Field(default=None, gt=0)
    dead_time_s: float = Field(default=1e-6, ge=0)
    safe_outputs: Literal["off", "load", "on"] = "off"

    def check(self, loop: LoopSettings | None) -> None:
        """Raise a `ValueError` unless it can time this loop."""
        if len({self.load_switch, self.loop_switch, self.scope_trigger, self.osa_gate}) < 4:
            raise ValueError("delay_generator: one output has two jobs")
        if isinstance(self.level_v, dict) and len(self.level_v) < 4:
            raise ValueError("delay_generator.level_v needs a height for each of AB, CD, EF and GH")
        if not (loop and loop.max_circulations):
            raise ValueError("a [delay_generator] needs a [loop] with max_circulations")
        if self.load_s and self.load_s < loop.round_trip_s:
            raise ValueError(
                "delay_generator.load_s must be a round trip at least, to fill the loop"
            )
        if self.dead_time_s > loop.round_trip_s / 2:
            raise ValueError("delay_generator.dead_time_s must be far below a round trip")
        if self.gate_s and self.gate_s > loop.room_s:
            raise ValueError("delay_generator.gate_s would reach into the next circulation")
        if loop.offset_s < -loop.round_trip_s:
            raise ValueError("loop.offset_s would put the first circulation before the trigger")


class ScpiSettings(InstrumentSettings):
    """One setting of any SCPI instrument: a number from `min` to `max`, or one of `words`.

    Attributes:
        identity: Text that the reply to *IDN? must hold, such as the model.
        command: Sets it, with {value} in it.
        query: Reads it.
        words: The query's reply to each; a list if it gives the word back.
        reply_scale: Turns a reply into the unit of the command.
        tolerance: How near a number must read back.
        settle_s: The wait after it has.
        safe: Its value in the safe state; None leaves it.
        moves_osa: Whether it is the channel's wavelength in nm, which the OSA then follows.
    """

    driver_keys = ("identity", "command", "query", "words", "reply_scale", "tolerance", "settle_s")

    identity: str = Field(min_length=2)
    command: _Command
    query: _Command
    min: float | None = None
    max: float | None = None
    words: dict[_Word, str] | None = Field(default=None, min_length=1)
    reply_scale: float = Field(default=1.0, gt=0)
    tolerance: float = Field(default=0.0, ge=0)
    settle_s: float = Field(default=0.0, ge=0, le=3600)
    safe: Value | None = None
    moves_osa: bool = False

    @field_validator("words", mode="before")
    @classmethod
    def _as_table(cls, words: Any) -> Any:
        if isinstance(words, list | tuple):
            words = {str(word): word for word in words}
        return {k: str(v) for k, v in words.items()} if isinstance(words, Mapping) else words

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.driver:
            raise ValueError("a SCPI setting takes no driver")
        if not re.fullmatch(r"[^{}?]+\{value\}[^{}?]*", self.command) or "?" not in self.query:
            raise ValueError("command needs {value} once and no ?, and query needs a ?")
        has_limits = self.min is not None and self.max is not None and self.min <= self.max
        if (self.min, self.max) != (None, None) if self.words else not has_limits:
            raise ValueError("give either min and max, in that order, or words")
        if self.words and self.moves_osa:
            raise ValueError("moves_osa is for a wavelength in nm")
        if self.safe is not None:
            self.checked(self.safe)
        return self

    def checked(self, value: Value) -> Value:
        """`value` as the driver takes it. Raises a `ValueError` if it is not allowed."""
        if self.min is None or self.max is None:
            if str(value) not in (self.words or ()):
                raise ValueError(f"{value!r} is not one of the words {', '.join(self.words or ())}")
            return str(value)
        if isinstance(value, str) or not self.min <= value <= self.max:
            raise ValueError(f"{value!r} is not a number from {self.min:g} to {self.max:g}")
        return value

    def is_unchanged(self, now: Mapping[str, Any], before: Mapping[str, Any]) -> bool:
        """Two readings that are both within `tolerance` of the value may differ by twice that."""
        if self.words:
            return now == before
        return bool(abs(now["value"] - before["value"]) <= 2 * self.tolerance)
