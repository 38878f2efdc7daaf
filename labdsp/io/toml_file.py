"""Settings, bench and procedure files."""

import tomllib
from pathlib import Path
from typing import Any

from labdsp.errors import SettingsError
from labdsp.io.text import decode


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file, in whatever encoding it was saved."""
    try:
        return tomllib.loads(decode(path.read_bytes()))
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from error
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from error
