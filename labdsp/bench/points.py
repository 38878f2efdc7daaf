"""What a bench is asked to measure. A campaign's procedure is one source of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from pydantic import Field

from labdsp._settings import Settings
from labdsp.records import Transmission

Value = int | float | str


class Conditions(Settings):
    """What the bench sets for a capture; None leaves it to the bench.

    Attributes:
        launch_power_dbm: Set by the launch attenuator.
        osnr_db: Reached by noise loading.
        circulations: Picks the trigger delay.
        sample_rate_hz: The scope's.
        samples: The record's length a lane.
        received_power_dbm: Set by the attenuator before the receiver.
    """

    launch_power_dbm: float | None = None
    osnr_db: float | None = Field(default=None, ge=-20, le=80)
    circulations: int | None = Field(default=None, ge=1)
    sample_rate_hz: float | None = Field(default=None, gt=0)
    samples: int | None = Field(default=None, ge=1000)
    received_power_dbm: float | None = None


@dataclass(frozen=True, eq=False)
class Point:
    """One place in the sweeps.

    Attributes:
        number: From 1, in the order of measuring.
        values: Each sweep's value.
        conditions: What the bench sets.
        transmission: What the AWG plays.
        prompts: What the operator must have done, by the step's name.
        simulated: The link settings that stand for those steps.
        scpi: The values of the settings that the bench file declares, by name.
    """

    number: int
    values: Mapping[str, Value]
    conditions: Conditions
    transmission: Transmission
    prompts: Mapping[str, str]
    simulated: Mapping[str, Value]
    scpi: Mapping[str, Value] = field(default_factory=dict)


class Plan(Protocol):
    """What a bench needs to know of a campaign before it starts."""

    @property
    def points(self) -> Sequence[Point]:
        """In the order of measuring."""

    @property
    def transmissions(self) -> Sequence[Transmission]:
        """Each of them once."""

    @property
    def conditions(self) -> Conditions:
        """Those that no sweep changes."""

    @property
    def simulation(self) -> Mapping[str, Any]:
        """The simulated bench's link settings."""
