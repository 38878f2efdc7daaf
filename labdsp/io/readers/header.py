"""The settings that come with numbers, in a text file's header or in variables beside them."""

import re
from collections.abc import Mapping
from typing import Any

from labdsp.io.readers.text_layout import NUMBER

Header = Mapping[str, str]
"""Values by `key_of` their names."""

PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0}
_MULTIPLES = {"k": 1e3, "m": 1e6, "g": 1e9, "": 1.0}
_RATE = re.compile(r"(?:sampl(?:e|ing)(?:rate|freq(?:uency)?)|fs(?:amp(?:le)?)?|srate)")
_INTERVAL = re.compile(r"(?:sampl(?:e|ing)(?:interval|period)|xincr?(?:ement)?|xdelta|dt)")
_RATE_UNIT = re.compile(r"(?:([kmg]?)(?:hz|sa?p?s))?")
_TIME_UNIT = re.compile(r"(?:([fpnuµμm]?)s)?")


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


def sample_interval_s(header: Header) -> float | None:
    """From any usual name for a rate or an interval; None if there is none, or they disagree."""
    found = []
    for key, value in header.items():
        digits = NUMBER.match(value)
        amount = float(digits[0].replace(",", ".")) if digits else 0.0
        if not digits or not amount > 0:
            continue
        written = key_of(value[digits.end() :])
        if (name := _RATE.match(key)) and (unit := _unit(_RATE_UNIT, key[name.end() :], written)):
            found.append(1 / (amount * _MULTIPLES[unit[1] or ""]))
        elif name := _INTERVAL.match(key):
            if unit := _unit(_TIME_UNIT, key[name.end() :], written):
                found.append(amount * PREFIXES[unit[1] or ""])
        elif key == "spacing" and "starttime" in header:
            found.append(amount)
    return found[0] if found and max(found) <= min(found) * (1 + 1e-4) else None


def _unit(pattern: re.Pattern[str], in_key: str, in_value: str) -> re.Match[str] | None:
    in_name = pattern.fullmatch(in_key)
    return in_name if in_key else pattern.fullmatch(in_value) or in_name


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
