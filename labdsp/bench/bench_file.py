"""The bench file: addresses, wiring, calibration, loop timing and limits."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from labdsp._settings import Settings, written_as
from labdsp.bench.shipped import shipped_folder
from labdsp.errors import SettingsError
from labdsp.io.toml_file import read_toml
from labdsp.records import COHERENT_LANES

SIMULATED = "simulated"
"""As a bench's name: the emulator, started for the occasion."""
ATTENUATORS = ("launch_attenuator", "noise_attenuator")
INSTRUMENTS = ("awg", "scope", "osa", *ATTENUATORS)

_Channel = Annotated[int, Field(ge=1, le=8)]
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


class AwgSettings(InstrumentSettings):
    """The AWG. `channels` takes the waveform's rows in order; by default 1, 2 and so on.

    `skew_ps` delays each row.
    """

    driver_keys = ("markers", "skew_ps")

    channels: tuple[_Channel, ...] | None = None
    amplitude_vpp: float = Field(default=0.5, gt=0)
    markers: bool = True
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

    driver_keys = ("bytes_per_sample", "bandwidth_hz")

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
    """Circulation N is recorded `offset_s + N * round_trip_s` after the trigger."""

    round_trip_s: float = Field(gt=0)
    offset_s: float = 0.0
    max_circulations: int | None = Field(default=None, ge=1)

    @property
    def room_s(self) -> float:
        """From the record's start to the end of its circulation."""
        return self.round_trip_s * (1 - round(self.offset_s / self.round_trip_s, 9) % 1)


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
    """The launch power is `power_at_0_db_dbm` less the loss; `power_dbm` is the usual one."""

    power_at_0_db_dbm: float
    power_dbm: float

    def loss_db(self, power_dbm: float) -> float:
        """The loss that gives a launch power, if the limits allow it."""
        highest, lowest = (self.power_at_0_db_dbm - db for db in (self.min_db, self.max_db))
        if not lowest <= power_dbm <= highest:
            raise SettingsError(
                f"a launch power of {power_dbm:g} dBm is beyond this bench's limits of "
                f"{lowest:g} to {highest:g} dBm (launch_attenuator.min_db and max_db)"
            )
        return self.power_at_0_db_dbm - power_dbm


class BenchSettings(Settings):
    """A whole bench file.

    Attributes:
        visa_library: As PyVISA takes it; "" is the vendor's VISA if there is one, else pyvisa-py.
        retries: How often a failed step is tried again, each time on a new connection.
        retry_wait_s: The pause before the first of those; it doubles each time.
        calibration: The file of `labdsp bench calibrate`, which is looked for beside this one.
        notify: A program and its arguments, run when a campaign ends or stops.
    """

    visa_library: str = ""
    retries: int = Field(default=4, ge=0, le=12)
    retry_wait_s: float = Field(default=2.0, ge=0, le=600)
    calibration: str | None = None
    notify: str | tuple[str, ...] | None = None
    awg: AwgSettings
    scope: ScopeSettings
    loop: LoopSettings | None = None
    osa: OsaSettings | None = None
    launch_attenuator: LaunchSettings | None = None
    noise_attenuator: AttenuatorSettings | None = None

    @model_validator(mode="after")
    def _attenuators_differ(self) -> Self:
        tables = (self.launch_attenuator, self.noise_attenuator)
        places = [
            (each.address.upper(), 1 if each.slot is None else each.slot, each.driver, each.options)
            for each in tables
            if each
        ]
        if len(places) == 2 and places[0] == places[1]:
            raise ValueError(
                "launch_attenuator and noise_attenuator are one attenuator: give each table its "
                "own address or slot"
            )
        return self

    @model_validator(mode="after")
    def _signal_off_needs_a_shutter(self) -> Self:
        if self.osa and self.osa.osnr_method == "signal-off" and not self.launch_attenuator:
            raise ValueError("the signal-off method needs the shutter of a [launch_attenuator]")
        return self

    def instruments(self) -> dict[str, InstrumentSettings]:
        """Those that this bench has."""
        return {name: getattr(self, name) for name in INSTRUMENTS if getattr(self, name)}

    def to_toml(self) -> str:
        """A bench file with the settings that were given."""
        values = self.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        text = toml_lines({k: v for k, v in values.items() if not isinstance(v, dict)})
        tables = {name: table for name, table in values.items() if isinstance(table, dict)}
        return text + "".join(f"\n[{name}]\n{toml_lines(table)}" for name, table in tables.items())


def toml_lines(values: Mapping[str, Any]) -> str:
    """Keys and values as TOML.

    >>> toml_lines({"lanes": {"XI": 1, "XQ": 2}, "address": "a"})
    'lanes = { XI = 1, XQ = 2 }\\naddress = "a"\\n'
    """

    def pair(key: str, value: Any) -> str:
        name = key if key.isascii() and key.isidentifier() else json.dumps(key)
        if isinstance(value, Mapping):
            return f"{name} = {{ {', '.join(pair(*item) for item in value.items())} }}"
        return f"{name} = {json.dumps(value)}"

    return "".join(f"{pair(*item)}\n" for item in values.items())


def read_bench(path: Path) -> BenchSettings:
    """Read and check a bench file. A driver's file is looked for beside it."""
    if not path.exists():
        raise SettingsError(
            f"there is no bench file {path}: give {SIMULATED!r}, or a filled-in copy of "
            f"{shipped_folder('benches') / 'template.toml'}"
        )
    bench = BenchSettings.parse(read_toml(path), str(path))
    located = {
        name: table.model_copy(update={"driver": str(path.parent / table.driver)})
        for name, table in bench.instruments().items()
        if table.driver and ".py:" in table.driver
    }
    calibration = bench.calibration and str(path.parent / bench.calibration)
    return bench.model_copy(update={**located, "calibration": calibration})
