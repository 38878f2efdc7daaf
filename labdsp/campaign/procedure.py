"""Procedure files: what a campaign sends, and the points at which it records."""

import hashlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from labdsp._api import transmit
from labdsp._own_receiver import OwnReceiver
from labdsp._settings import Settings, suggest, written_as
from labdsp.bench.points import Conditions, Point, Value
from labdsp.bench.shipped import find_procedure
from labdsp.campaign.ranges import expand_range
from labdsp.errors import SettingsError
from labdsp.io.toml_file import read_toml
from labdsp.io.transmit_file import read_transmission
from labdsp.records import Transmission
from labdsp.systems import DEFAULT_SYSTEM

_WAVEFORM = "waveform"
_AUTOMATIC = ("launch_power_dbm", "osnr_db", "circulations", _WAVEFORM)
_RECEIVED = "received_power_dbm"
"""The bench sets this too, unless its sweep has a prompt or is a SCPI setting."""
_MOST_POINTS = 9999


class Sweep(Settings):
    """One axis of a campaign.

    Attributes:
        name: launch_power_dbm, received_power_dbm, osnr_db, circulations or waveform; others need
            `prompt` or `scpi`.
        values: Taken in order. A range is `{ from = 8, to = 16, step = 2 }` or "8:2:16".
        prompt: What the operator is asked to do in a step by hand, with {value} in it.
        scpi: Whether the bench file declares it, as [scpi.NAME].
        simulates: The link setting that does the same on the simulated bench, such as pdl_db.
    """

    name: Annotated[str, written_as(r"[A-Za-z]\w*", "one word of letters, digits and _")]
    values: tuple[Value, ...] = Field(min_length=1)
    prompt: str | None = None
    scpi: bool = False
    simulates: str | None = None

    @property
    def is_automatic(self) -> bool:
        """Whether the bench sets it as a condition, or as the waveform."""
        is_received = self.name == _RECEIVED and not (self.prompt or self.scpi)
        return is_received or self.name in _AUTOMATIC

    @field_validator("values", mode="before")
    @classmethod
    def _expand(cls, values: Any) -> Any:
        return expand_range(values, _MOST_POINTS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.is_automatic and (self.prompt or self.scpi or self.simulates):
            raise ValueError(f"the bench sets {self.name}; give a step by hand another name")
        if self.prompt and self.scpi:
            raise ValueError(f"{self.name} is set either by hand (prompt) or by the bench (scpi)")
        if not (self.is_automatic or self.prompt or self.scpi):
            hint = suggest(self.name, (*_AUTOMATIC, _RECEIVED))
            raise ValueError(
                f"{self.name} needs a prompt if it is set by hand, or scpi = true if the "
                f"bench file declares it; otherwise, {hint}"
            )
        if len(set(self.values)) < len(self.values):
            raise ValueError(f"{self.name} has a value twice: raise count instead")
        return self


class Procedure(Settings):
    """A whole procedure file.

    Attributes:
        system: That of the waveforms.
        count: Captures at each point.
        seed: Picks the payload, and the simulated bench's noise.
        prompt: What the operator is asked to do first.
        transmitter: Transmitter settings, or `tx`, the name of a transmit file.
        waveforms: For a sweep over waveform: by name, changes to `transmitter`.
        conditions: Those that no sweep changes.
        sweep: The axes, of which the first changes slowest.
        simulation: The simulated bench's link settings; `base` names shipped ones to start from.
        receiver: A lab's own, as FILE.py:FUNCTION, in place of the system's.
    """

    system: str = DEFAULT_SYSTEM
    count: int = Field(default=1, ge=1)
    seed: int = Field(default=0, ge=0)
    prompt: str | None = None
    transmitter: dict[str, Any] = Field(default_factory=dict)
    waveforms: dict[str, dict[str, Any]] = Field(default_factory=dict)
    conditions: Conditions = Conditions()
    sweep: tuple[Sweep, ...] = ()
    simulation: dict[str, Any] = Field(default_factory=dict)
    receiver: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        values = {axis.name: axis.values for axis in self.sweep}
        fixed = self.conditions.model_dump(exclude_none=True)
        if len(values) < len(self.sweep) or values.keys() & fixed.keys():
            raise ValueError("a quantity is swept twice, or both swept and under [conditions]")
        if set(values.get(_WAVEFORM, ())) != set(self.waveforms):
            raise ValueError("the values of a sweep over waveform must name the [waveforms.NAME]")
        if (points := math.prod(map(len, values.values()))) > _MOST_POINTS:
            raise ValueError(f"the sweeps make {points} points; at most {_MOST_POINTS} are allowed")
        return self


@dataclass(frozen=True, eq=False)
class Plan:
    """A procedure with its waveforms made and its points listed."""

    name: str
    procedure: Procedure
    points: tuple[Point, ...]
    receiver: OwnReceiver | None = None
    is_empty: bool = False

    @classmethod
    def read(
        cls,
        name: str | Path | Mapping[str, Any],
        count: int | None = None,
        tx: Path | Transmission | None = None,
        receiver: str | None = None,
    ) -> "Plan":
        """From a file, a shipped name or a file's keys. The other arguments replace its own."""
        if isinstance(name, Mapping):
            values, path = dict(name), Path(name := "procedure")
        else:
            values = read_toml(path := find_procedure(name))
        is_empty = not values
        values |= {} if count is None else {"count": count}
        if tx and values.get("waveforms"):
            raise SettingsError(f"{name} sweeps its own waveforms, so it takes no --tx")
        procedure = Procedure.parse(values, str(name))
        sent = read_transmission(tx) if isinstance(tx, Path) else tx
        plan = replace(cls.of(procedure, path.stem, path.parent, sent), is_empty=is_empty)
        if named := receiver or procedure.receiver:
            own = OwnReceiver.named(named, Path() if receiver else path.parent)
            return replace(plan, receiver=own)
        return plan

    @classmethod
    def of(
        cls,
        procedure: Procedure,
        name: str,
        folder: Path = Path(),
        sent: Transmission | None = None,
    ) -> "Plan":
        """Files that it names are looked for in `folder`; `sent` replaces its waveform."""
        transmissions = {
            key: sent or _transmission(procedure, changes, folder)
            for key, changes in (procedure.waveforms or {"": {}}).items()
        }
        points = []
        for number, row in enumerate(itertools.product(*(a.values for a in procedure.sweep)), 1):
            axes = list(zip(procedure.sweep, row, strict=True))
            swept = {a.name: value for a, value in axes if a.is_automatic}
            transmission = transmissions[str(swept.pop(_WAVEFORM, ""))]
            conditions = Conditions.parse(
                procedure.conditions.model_dump() | swept, f"{name}: sweep"
            )
            points.append(
                Point(
                    number,
                    {a.name: value for a, value in axes},
                    conditions,
                    transmission,
                    {a.name: a.prompt.replace("{value}", str(v)) for a, v in axes if a.prompt},
                    {a.simulates: value for a, value in axes if a.simulates},
                    {a.name: value for a, value in axes if a.scpi},
                )
            )
        return cls(name, procedure, tuple(points))

    @property
    def captures(self) -> int:
        """How many there are in all."""
        return len(self.points) * self.procedure.count

    @property
    def transmissions(self) -> list[Transmission]:
        """Each of them once."""
        return list(dict.fromkeys(point.transmission for point in self.points))

    @property
    def simulation(self) -> Mapping[str, Any]:
        """The simulated bench's link settings."""
        return self.procedure.simulation

    @property
    def conditions(self) -> Conditions:
        """Those that no sweep changes."""
        return self.procedure.conditions

    def sends(self, other: Transmission) -> bool:
        """Whether one of its waveforms is this one, but for rounding."""
        return any(
            each.sample_rate_hz == other.sample_rate_hz
            and each.waveform.shape == other.waveform.shape
            and abs(each.waveform - other.waveform).max() < 1e-4
            for each in self.transmissions
        )

    def file_name(self, point: Point, repeat: int) -> str:
        """That of a capture; `repeat` counts from 1."""
        prefix = f"point-{point.number:04d}" if self.procedure.sweep else "capture"
        return f"{prefix}-{repeat:05d}.h5"

    def fingerprint(self) -> dict[str, Any]:
        """What a manifest records of the procedure. `resume` says what may change in it."""
        # Not the stored settings, which gain keys in later versions while the light stays the same.
        digests = [
            hashlib.sha256(b"%.0f" % each.sample_rate_hz + each.waveform.tobytes()).hexdigest()
            for each in self.transmissions
        ]
        settings = self.procedure.model_dump(
            mode="json", exclude={"count", "receiver"}, exclude_defaults=True
        )
        return {**settings, "waveform_sha256": digests}


def _transmission(procedure: Procedure, changes: Mapping[str, Any], folder: Path) -> Transmission:
    settings = dict(changes) if "tx" in changes else {**procedure.transmitter, **changes}
    if "tx" not in settings:
        return transmit(settings, system=procedure.system, seed=procedure.seed, folder=folder)
    if len(settings) > 1 or not isinstance(settings["tx"], str):
        raise SettingsError("tx names a transmit file, and takes no transmitter settings beside it")
    return read_transmission(folder / settings["tx"])
