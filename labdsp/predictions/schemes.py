"""The codes that are asked about, and those that a campaign really sent."""

import contextlib
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from labdsp._api import FilePath
from labdsp._settings import suggest
from labdsp.coding.linear_detection import Detector
from labdsp.coding.pt_codes import BUILT_IN_CODES, Code, named_code
from labdsp.errors import LabdspError, SettingsError
from labdsp.io.capture_file import open_capture
from labdsp.io.named_files import Folder
from labdsp.records import Reference
from labdsp.report.sample import Sample, is_number, subtable
from labdsp.systems.pt_ofdm.frame import NAME, restore
from labdsp.systems.pt_ofdm.settings import PtOfdmSettings
from labdsp.systems.single_carrier.coherent.frame import stored_frame
from labdsp.systems.single_carrier.coherent.settings import NAME as SINGLE_CARRIER

_ORDERS = (4, 16, 64)
_PLAIN = ("x", "y", "data")
"""The names under which other systems count uncoded symbols."""


def chosen_codes(schemes: Sequence[FilePath] | FilePath, qam: int) -> dict[str, Code]:
    """Built-in names and code files, as a `pt-ofdm` transmitter with this `qam` would send them."""
    if qam not in _ORDERS:
        raise SettingsError(f"qam must be 4, 16 or 64, got {qam}")
    listed = [schemes] if isinstance(schemes, str | PathLike) else schemes
    values = {"schemes": list(dict.fromkeys(map(str, listed))), "qam": qam}
    settings = PtOfdmSettings.parse(values, "the schemes").reading(Folder(Path()))
    if "capacity" in settings.scheme_names:
        raise SettingsError("a code file may not be named capacity: rename it")
    return {name: settings.code(each) for name, each in settings.scheme_names.items()}


def checked_detector(detector: Any) -> Detector:
    """The name, if it is one."""
    for known in get_args(Detector):
        if str(detector).lower() == known:
            return known
    raise SettingsError(
        f"unknown detector {detector!r}, {suggest(str(detector), get_args(Detector))}"
    )


def sent_codes(sample: Sample, folder: Path) -> dict[str, Code]:
    """By scheme, wherever it can be told. A code file is known only while a capture holds it."""
    first = sample.rows[0]
    with (
        contextlib.suppress(LabdspError),
        open_capture(folder / first["file"]) as capture,
    ):
        codes = _stored_codes(capture.reference) if capture.reference else {}
        if codes and codes.keys() == first["schemes"].keys():
            return codes
    if "non_uniform" in subtable(first, "transmitter"):
        return {}
    found = {name: _by_its_bits(name, figures) for name, figures in first["schemes"].items()}
    return {name: code for name, code in found.items() if code}


def _stored_codes(reference: Reference) -> dict[str, Code]:
    if reference.system == NAME:
        return {name: each.code for name, each in restore(reference)[0].schemes.items()}
    if reference.system == SINGLE_CARRIER and reference.settings.get("schemes"):
        return {name: each.code for name, each in stored_frame(reference).schemes.items()}
    return {}


def sent_qam(codes: Mapping[str, Code]) -> int:
    """The constellation of the full-rate schemes among these, and 4 if there is none."""
    orders = (len(code.constellation.levels) ** 2 for code in codes.values() if code.axes == 8)
    return next((order for order in orders if order in _ORDERS), 4)


def _by_its_bits(name: str, figures: Mapping[str, Any]) -> Code | None:
    """GMI over NGMI is the bits of a word, which is whole only without shaping or bit loading."""
    gmi, ngmi = figures.get("gmi"), figures.get("ngmi")
    if name not in (*BUILT_IN_CODES, *_PLAIN) or not (is_number(gmi) and ngmi):
        return None
    symbols = 1 if name in _PLAIN else named_code(name).axes // 2
    for order in (*_ORDERS, 256):
        if abs(2 ** (gmi / ngmi / symbols) - order) < 1e-3 and (order < 256 or symbols == 2):
            return named_code("uncoded" if name in _PLAIN else name, order)
    return None
