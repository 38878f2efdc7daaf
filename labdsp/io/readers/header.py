"""The settings that come with numbers, in a text file's header or in variables beside them."""

import re
from collections.abc import Mapping
from typing import Any

from labdsp.io.readers.text_layout import NUMBER

Header = Mapping[str, str]
"""Values by `key_of` their names."""

PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0}
MULTIPLES = {"k": 1e3, "m": 1e6, "g": 1e9, "": 1.0}


def key_of(name: str) -> str:
    """A name without what varies between writers.

    >>> key_of("Sample Interval:") == key_of("sampleInterval")
    True
    """
    return re.sub(r"[\W_]", "", name.lower())


def text(header: Header, *keys: str) -> str:
    """The value of the first of `keys` that is there."""
    return next((header[key] for key in keys if key in header), "")


def numbers(header: Header, *keys: str) -> list[float]:
    """The numbers in that value."""
    return [float(found.replace(",", ".")) for found in NUMBER.findall(text(header, *keys))]


def number(header: Header, *keys: str) -> float | None:
    """The first number in that value."""
    return next(iter(numbers(header, *keys)), None)


def capture_fields(header: Header) -> dict[str, Any]:
    """What `labdsp export` writes beside the samples."""
    fields: dict[str, Any] = {
        name: tuple(values)
        for name in ("skew_ps", "lane_gains")
        if (values := numbers(header, key_of(name)))
    }
    if "simulated" in header:
        fields["simulated"] = key_of(header["simulated"]) not in ("0", "00", "false", "no")
    if "capturetime" in header:
        fields["time"] = header["capturetime"]
    return fields
