"""The transmission systems. A new one is a package with a `SYSTEM`, and a line in the table."""

import importlib
from typing import TYPE_CHECKING, cast

from labdsp._settings import suggest
from labdsp.errors import SettingsError

if TYPE_CHECKING:
    from labdsp.systems.interface import System

DEFAULT_SYSTEM = "pt-ofdm"
_PACKAGES = {
    "pt-ofdm": "pt_ofdm",
    "sc-alamouti": "single_carrier.alamouti",
    "dd-ofdm": "dd_ofdm",
    "turbo-pmd": "turbo_pmd",
    "sc-coherent": "single_carrier.coherent",
    "ofdm": "imported.ofdm",
    "none": "imported.bare",
}


def get_system(name: str) -> "System":
    """The system of this name, imported on first use."""
    if name not in _PACKAGES:
        raise SettingsError(f"unknown system {name!r}, {suggest(name, _PACKAGES)}")
    return cast("System", importlib.import_module(f"{__name__}.{_PACKAGES[name]}").SYSTEM)
