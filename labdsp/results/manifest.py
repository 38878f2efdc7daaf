"""The file that says what a campaign's folder holds, and in which format."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from labdsp._version import __version__
from labdsp.errors import FileError
from labdsp.io.atomic import write_atomically
from labdsp.io.held_files import patiently

MANIFEST = "campaign.json"
_FORMAT, _FORMAT_VERSION = "labdsp-campaign", 1


def write_manifest(
    folder: Path, name: str, simulated: bool, plan: Mapping[str, Any]
) -> dict[str, Any]:
    """Write the manifest, and return it. `plan` holds its `procedure` and any further keys."""
    manifest = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "labdsp_version": __version__,
        "name": name,
        "simulated": simulated,
        **plan,
    }
    write_atomically(folder / MANIFEST, json.dumps(manifest, indent=2).encode(), overwrite=True)
    return manifest


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The manifest, with at least `simulated` and `procedure`; None if it is no campaign."""
    path = folder / MANIFEST
    if not path.exists():
        return None
    try:
        manifest = json.loads(patiently(path.read_bytes))
        if manifest["format_version"] > _FORMAT_VERSION:
            raise FileError(
                f"{path} has format_version {manifest['format_version']}, and labdsp "
                f"{__version__} reads {_FORMAT_VERSION}: a newer labdsp wrote it, so upgrade"
            )
        needed = {"simulated": manifest["simulated"], "procedure": dict(manifest["procedure"])}
        return {**manifest, **needed}
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError) as error:
        raise FileError(f"{path} is not a campaign's manifest: {error}") from error
