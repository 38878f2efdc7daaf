"""The procedures and bench files that come with labdsp."""

from pathlib import Path
from typing import Literal

from labdsp._settings import suggest
from labdsp.errors import SettingsError

_PACKAGE = Path(__file__).parents[1]
_IN_CHECKOUT = {"procedures": "procedures", "benches": "instruments/benches"}


def shipped_folder(kind: Literal["procedures", "benches"]) -> Path:
    """Inside the package when it came from a wheel, else in the checkout."""
    installed = _PACKAGE / "shipped" / kind
    return installed if installed.is_dir() else _PACKAGE.parent / _IN_CHECKOUT[kind]


def find_procedure(name: str | Path) -> Path:
    """A file of that name, or else the shipped procedure."""
    path = Path(name)
    if path.is_file() or str(name) != path.stem:
        return path
    shipped = {file.stem: file for file in shipped_folder("procedures").glob("*.toml")}
    if path.stem not in shipped:
        hint = suggest(path.stem, shipped)
        raise SettingsError(f"{name} is neither a file nor a shipped procedure, {hint}")
    return shipped[path.stem]
