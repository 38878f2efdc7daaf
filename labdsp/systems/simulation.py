"""A transmission's way into the simulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from labdsp._settings import Settings, merged
from labdsp._types import Real
from labdsp.link import chain
from labdsp.link.presets import default_link
from labdsp.link.scope import Lanes
from labdsp.link.settings import LinkSettings
from labdsp.records import Transmission
from labdsp.systems.interface import System


def link_settings(
    system: System,
    transmission: Transmission,
    values: Mapping[str, Any],
    source: str = "link settings",
) -> Any:
    """The link that a transmission calls for, with the `values` changed."""
    own = system.link_defaults(transmission)
    if system.link:
        # A change to one key of a table leaves the others at the model's defaults.
        usual = {name: field.default for name, field in system.link.model_fields.items()}
        tables = merged({}, {k: v for k, v in usual.items() if isinstance(v, Settings)})
        return system.link.parse(merged(merged(tables, own), values), source)
    return LinkSettings.over(merged(default_link(transmission), own), values, source)


def propagate(
    system: System, waveform: Real, rate_hz: float, link: Any, rng: np.random.Generator
) -> Lanes:
    """The voltages at the scope's inputs, by the system's own model if it brings one."""
    lanes: Lanes = (system.propagate or chain.propagate)(waveform, rate_hz, link, rng)
    return lanes


def stored_link(link: Settings) -> dict[str, Any]:
    """The link as a capture's metadata holds it."""
    return link.stored() if isinstance(link, LinkSettings) else link.model_dump(mode="json")
