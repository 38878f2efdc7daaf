"""The bench file: addresses, wiring, calibration, loop timing and limits."""

import itertools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from labdsp._settings import Settings, suggest
from labdsp.bench.points import Value
from labdsp.bench.shipped import shipped_folder
from labdsp.bench.tables import (
    AttenuatorSettings,
    AwgSettings,
    CirculationSettings,
    DelayGeneratorSettings,
    InstrumentSettings,
    LaunchSettings,
    LoopSettings,
    OsaSettings,
    PowerMeterSettings,
    ReceiverSettings,
    ScopeSettings,
    ScpiSettings,
)
from labdsp.errors import SettingsError
from labdsp.io.toml_file import read_toml

SIMULATED = "simulated"
"""As a bench's name: the emulator, started for the occasion."""
ATTENUATORS = ("launch_attenuator", "noise_attenuator", "receiver_attenuator")
METERS = {"launch_attenuator": "power_meter", "receiver_attenuator": "receiver_power_meter"}
"""The attenuators that set a power, each with the meter that reads it."""
INSTRUMENTS = ("awg", "scope", "osa", *ATTENUATORS, *METERS.values(), "delay_generator")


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
    fibre: CirculationSettings | None = None
    osa: OsaSettings | None = None
    launch_attenuator: LaunchSettings | None = None
    noise_attenuator: AttenuatorSettings | None = None
    power_meter: PowerMeterSettings | None = None
    receiver_attenuator: ReceiverSettings | None = None
    receiver_power_meter: PowerMeterSettings | None = None
    delay_generator: DelayGeneratorSettings | None = None
    scpi: dict[str, ScpiSettings] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _attenuators_differ(self) -> Self:
        places = {
            name: (t.address.upper(), 1 if t.slot is None else t.slot, t.driver, t.options)
            for name in ATTENUATORS
            if (t := getattr(self, name))
        }
        # Anything but a full resource name is settled on connecting, by the instruments' identity.
        for one, other in itertools.combinations(places, 2):
            if places[one] == places[other] and "::" in places[one][0]:
                raise ValueError(
                    f"{one} and {other} are one attenuator: give each table its own address or slot"
                )
        return self

    @model_validator(mode="after")
    def _signal_off_needs_a_shutter(self) -> Self:
        if self.osa and self.osa.osnr_method == "signal-off" and not self.launch_attenuator:
            raise ValueError("the signal-off method needs the shutter of a [launch_attenuator]")
        return self

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        if self.delay_generator:
            self.delay_generator.check(self.loop)
        return self

    def instruments(self) -> dict[str, InstrumentSettings]:
        """Those that this bench has, by their tables' names."""
        own = {name: getattr(self, name) for name in INSTRUMENTS if getattr(self, name)}
        return own | {f"scpi.{name}": table for name, table in self.scpi.items()}

    def scpi_value(self, name: str, value: Value) -> Value:
        """A sweep's value, if this bench declares the setting and allows the value."""
        if name not in self.scpi:
            hint = f", {suggest(name, self.scpi)}" if self.scpi else ""
            raise SettingsError(f"the sweep {name} needs a [scpi.{name}] in the bench file{hint}")
        try:
            return self.scpi[name].checked(value)
        except ValueError as error:
            raise SettingsError(f"the sweep {name}: {error}, as [scpi.{name}] demands") from None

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
