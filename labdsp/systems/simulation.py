"""A transmission's way into the simulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labdsp._settings import Settings, merged
from labdsp._types import Real
from labdsp.link.scope import Lanes
from labdsp.records import Transmission
from labdsp.systems.imported import link as usual
from labdsp.systems.interface import System


def link_settings(
    system: System,
    transmission: Transmission,
    given: Settings | Mapping[str, Any] | None,
    source: str = "link settings",
) -> Any:
    """The link that a transmission calls for, with the `given` settings changed."""
    values = given.model_dump(exclude_unset=True) if isinstance(given, Settings) else given or {}
    defaults = system.link_defaults(transmission)
    return (system.link or usual.ImportedLink).parse(merged(defaults, values), source)


def propagate(
    system: System, waveform: Real, rate_hz: float, link: Any, rng: np.random.Generator
) -> Lanes:
    """The voltages at the scope's inputs, by the system's own model if it brings one."""
    lanes: Lanes = (system.propagate or usual.coherent.propagate)(waveform, rate_hz, link, rng)
    return lanes
