"""The transmission systems: labdsp's own, and those that other packages add by entry point."""

import functools
import importlib
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, cast

from labdsp._code import module_digest, package_digest
from labdsp._settings import Settings, suggest
from labdsp.errors import SettingsError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

    from labdsp.systems.interface import System

DEFAULT_SYSTEM = "pt-ofdm"
ENTRY_POINT_GROUP = "labdsp.systems"
_PACKAGES = {
    "pt-ofdm": "pt_ofdm",
    "sc-alamouti": "single_carrier.alamouti",
    "dd-ofdm": "dd_ofdm",
    "turbo-pmd": "turbo_pmd",
    "sc-coherent": "single_carrier.coherent",
    "dmt": "dmt",
    "ofdm": "imported.ofdm",
    "none": "imported.bare",
}
_CODE = package_digest()
"""Taken at once: after a `git pull`, the files no longer say what this process runs."""


def get_system(name: str) -> "System":
    """The system of this name, imported on first use.

    A name may come from a file, so it only ever picks among what is installed.
    """
    if name in _PACKAGES:
        return cast("System", importlib.import_module(f"{__name__}.{_PACKAGES[name]}").SYSTEM)
    from labdsp.systems.interface import System

    added = _added()
    if name not in added:
        raise SettingsError(
            f"unknown system {name!r}, {suggest(name, [*_PACKAGES, *added])} "
            "(another package's system needs that package installed)"
        )
    origin = f"the system {name!r} ({added[name].value})"
    try:
        system = added[name].load()
    except Exception as error:
        raise SettingsError(f"{origin} cannot be loaded: {error!r}") from error
    if not isinstance(system, System) or system.name != name:
        raise SettingsError(f"{origin} must be a labdsp.System whose name is {name!r}")
    return system


def system_of(settings: Settings) -> "System":
    """The system whose transmitter takes settings of this class."""
    for name in (*_PACKAGES, *_added()):
        if isinstance(settings, (system := get_system(name)).settings):
            return system
    raise SettingsError(f"{type(settings).__name__} is not the settings of any transmitter")


def code_digest(system: str | None) -> str:
    """That of the code which decodes this system. Nothing is imported to find it."""
    if system is None or system in _PACKAGES or system not in _added():
        return _CODE
    return f"{_CODE}+{installed_digest(_added()[system].module)}"


@functools.cache
def installed_digest(module: str) -> str:
    """That of the source of the installed package which holds `module`."""
    spec = importlib.util.find_spec(module.partition(".")[0])
    if spec and spec.submodule_search_locations:
        return "".join(package_digest(Path(each)) for each in spec.submodule_search_locations)
    return (
        module_digest(Path(spec.origin), Path(spec.origin).parent) if spec and spec.origin else ""
    )


@functools.cache
def _added() -> dict[str, "EntryPoint"]:
    from importlib.metadata import entry_points  # slow, and labdsp's own systems do not need it

    return {each.name: each for each in entry_points(group=ENTRY_POINT_GROUP)}
