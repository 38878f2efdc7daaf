"""Waveforms among the variables of a MATLAB, numpy or HDF5 file, a scope's exports included."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from labdsp._types import Array
from labdsp.io.readers import axes, header, rates
from labdsp.io.readers.column import Column
from labdsp.io.readers.interpret import SCALE_KEYS, interpret
from labdsp.io.traces import Side, TraceFile

_MOST_LANES = 16
_ONE_A_LANE = ("voltspercount", "offsetvolts", "skewps", "lanegains")


def read(file_format: str, variables: Mapping[str, Array], side: Side) -> TraceFile:
    """Every vector, and each row or column of every matrix that is long and thin."""
    variables = flattened(variables)
    groups: dict[str, dict[str, str]] = {}
    scalars: dict[str, str] = {}
    for name, array in variables.items():
        if not is_signal(name, array) and array.dtype.kind in "biufSU" and 0 < array.size <= 64:
            parent, _, own = name.rpartition(".")
            key, settings = _key(own), groups.setdefault(parent, {})
            items = np.char.decode(array, "latin-1") if array.dtype.kind == "S" else array
            words = [settings[key]] if key in settings else []
            settings[key] = "\n".join(
                words + [str(item).strip() for item in items.ravel().tolist()]
            )
            scalars[name] = settings[key]
    stated = rates.stated(scalars)
    columns, warnings = [], []
    for name, array in variables.items():
        if not array.size and axes.LANE.fullmatch(_key(name.rpartition(".")[2])):
            warnings.append(f"the lane {name} is empty, and was left out")
        elif is_signal(name, array):
            settings, own_rates = _settings_for(name, groups), stated
            if (
                array.dtype.kind == "c"
                and header.number(settings, "recordlength") == 2 * array.size
            ):
                # Tektronix counts I and Q as two samples, in the length and in the interval.
                array = np.ravel(array).view(array.real.dtype)
                settings["waveformtype"] = "IQ"
                own_rates = [rate for rate in stated if "interval" in rate.name.lower()]
            found = _columns(name, np.squeeze(array), settings)
            columns += [replace(c, rates=(*own_rates,), variable=name) for c in found]
            if not found:
                warnings.append(f"{name or 'its array'} of shape {array.shape} is not a waveform")
    if not columns:
        raise ValueError("; ".join(warnings) or "it holds no numeric arrays")
    root = groups.get("", {})
    fields = header.capture_fields(root)
    if "metadatajson" in root and isinstance(metadata := json.loads(root["metadatajson"]), dict):
        fields["metadata"] = metadata
    model = header.text(columns[0].settings, "model")
    return TraceFile(file_format, interpret(columns, side), model, (*warnings,), fields)


def flattened(variables: Mapping[str, Array]) -> dict[str, Array]:
    """The variables, with each field of a record array as one of its own."""
    flat: dict[str, Array] = {}
    for name, array in variables.items():
        if array.dtype.names:
            flat |= {f"{name}.{part}".lstrip("."): array[part] for part in array.dtype.names}
        else:
            flat[name] = array
    return flat


def is_signal(name: str, array: Array) -> bool:
    """Whether a variable is an array of numbers, rather than a setting."""
    numeric = array.dtype.kind in "biufc" and array.size > 1
    return numeric and _key(name.rpartition(".")[2]) not in _ONE_A_LANE


def _key(name: str) -> str:
    return header.key_of(re.sub(r"\{\d+\}$", "", name))


def _settings_for(name: str, groups: Mapping[str, header.Header]) -> dict[str, str]:
    """Those of the enclosing structures, the nearest last, over those of structures of settings."""
    settings: dict[str, str] = {}
    others = [group for parent, group in groups.items() if not f"{name}.".startswith(f"{parent}.")]
    for key in {key for group in others for key in group}:
        values = {group[key] for group in others if key in group}
        if len(values) == 1 and key in ("model", *SCALE_KEYS):
            settings[key] = values.pop()
    parts = name.split(".")
    for depth in range(len(parts) + 1):
        settings |= groups.get(".".join(parts[:depth]), {})
    return settings


def _columns(name: str, array: Array, settings: dict[str, str]) -> list[Column]:
    parent, _, own = name.rpartition(".")
    if own.lower() == "data":
        name = header.text(settings, "waveformsource") or parent or name
    if array.ndim > 2:
        return []
    points = header.number(settings, "recordlength", "numpoints")
    framed = "waveformsource" in settings or header.number(settings, "numsegments")
    if array.ndim == 2 and framed and points in array.shape:
        array = (array if array.shape[1] == points else array.T).ravel()
    lanes = np.atleast_2d(array.T if array.ndim == 2 and len(array) > array.shape[1] else array)
    if len(lanes) > _MOST_LANES:
        return []
    names = re.split(r"\s*[\n,;]\s*", header.text(settings, "channels"))
    if len(names) != len(lanes) or not all(names):
        names = (
            [f"{name}[{index + 1}]" for index in range(len(lanes))] if array.ndim > 1 else [name]
        )
    columns = []
    for index, lane in enumerate(lanes):
        column = Column(names[index], lane, settings)
        for key in _ONE_A_LANE[:2]:
            values = header.text(settings, key).split()
            if len(values) not in (0, 1, len(lanes)):
                raise ValueError(f"it has {len(values)} scales or offsets for {len(lanes)} lanes")
            if len(values) > 1:
                column = replace(column, settings={**column.settings, key: values[index]})
        columns.append(column)
    return columns
