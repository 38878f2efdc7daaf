"""Receiver settings that are given when decoding, in place of those in the transmit file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from labdsp._settings import Settings, merged, suggest
from labdsp.errors import SettingsError
from labdsp.records import Reference
from labdsp.systems.fec_settings import LDPC_DECODER_KEYS
from labdsp.systems.interface import System

TABLES = ("receiver", "equaliser")
"""The tables of a system's settings that do not change the waveform."""


def dotted(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted paths.

    >>> dotted({"fec": {"iterations": 5}, "taps": 31})
    {'fec.iterations': 5, 'taps': 31}
    """
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Settings):
            value = value.model_dump(mode="json", exclude_unset=True)
        is_table = isinstance(value, Mapping)
        flat |= dotted(value, f"{prefix}{key}.") if is_table else {f"{prefix}{key}": value}
    return flat


def receiver_keys(system: System) -> list[str]:
    """The dotted paths of the settings that only the receiver reads."""
    fields = system.settings.model_fields
    tables: dict[str, Any] = {name: fields[name].annotation for name in TABLES if name in fields}
    keys = [f"{name}.{key}" for name, table in tables.items() for key in table.model_fields]
    return keys + [f"{name}.{key}" for name in fields if _is_fec(name) for key in LDPC_DECODER_KEYS]


def _is_fec(table: str) -> bool:
    return table.rpartition("_")[2] == "fec"


def with_receiver_settings(
    system: System, reference: Reference, changes: Mapping[str, Any]
) -> Reference:
    """`reference` as if it had been made with these receiver settings.

    A key may leave out its table: "taps" is "equaliser.taps".
    """
    if not changes:
        return reference
    keys, paths = receiver_keys(system), {}
    names = {key.partition(".")[2]: key for key in reversed(keys)} | {key: key for key in keys}
    for key, value in changes.items():
        if key not in names:
            hint = suggest(key, keys) if keys else "it has none"
            raise SettingsError(f"{key!r} is not a receiver setting of {system.name}: {hint}")
        table = names[key].partition(".")[0]
        if _is_fec(table) and not reference.settings.get(table):
            raise SettingsError(
                f"{key} sets the FEC decoder, but this waveform has no FEC in [{table}]"
            )
        paths[names[key]] = value
    parsed = system.settings.parse(merged(reference.settings, paths), "receiver settings")
    return replace(reference, settings=parsed.model_dump(mode="json", exclude_unset=True))
