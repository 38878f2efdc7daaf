"""`labdsp.transmit`, which joins a system to the readers of the files that its settings name."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from labdsp.io.named_files import Folder
from labdsp.records import Transmission
from labdsp.systems import DEFAULT_SYSTEM, api


def transmit(
    settings: Mapping[str, Any] | None = None,
    *,
    system: str = DEFAULT_SYSTEM,
    seed: int = 0,
    folder: str | PathLike[str] = ".",
) -> Transmission:
    """Make the AWG's waveform.

    Args:
        settings: The keys of a transmitter settings file; by default the published frame.
        system: The system's name.
        seed: Picks the payload.
        folder: Where relative names of code files and parity-check matrices start.
    """
    return api.transmit(settings, system=system, seed=seed, files=Folder(Path(folder)))
