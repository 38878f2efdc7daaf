"""From columns of numbers and their settings to traces, for text files and variables alike."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._types import Array
from labdsp.io.readers import axes, header, optical, rates
from labdsp.io.readers.column import Column
from labdsp.io.readers.time_column import RateConflictError
from labdsp.io.traces import CODES, Kind, OsaTrace, Side, Waveform, iq_pair, part_name

_UNITS = {"volt": "V", "volts": "V", "v": "V", "ampere": "A", "watt": "W"}
_SCALES = ("ymult", "yinc", "yincrement", "verticalgain")
_ZERO_CODES, _ZERO_VOLTS = ("yoff", "yref", "yreference"), ("yzero", "yorg", "yorigin")
SCALE_KEYS = (*_SCALES, *_ZERO_CODES, *_ZERO_VOLTS, "verticaloffset")
"""What Tektronix, Keysight and LeCroy call the numbers that turn codes into volts."""


def interpret(columns: list[Column], side: Side) -> list[Waveform | OsaTrace]:
    """Each column that is not an axis, against the axis that fits it, at `side`'s rate.

    A table has one time axis, so a fault in it is the file's. Among variables it concerns only
    those that it fits, and the others are still read.
    """
    if spectra := optical.plain_traces(columns):
        return [*spectra]
    found = axes.find_axes(columns)
    signals = [column for column in columns if column not in found]
    traces: list[Waveform | OsaTrace] = []
    fitted: dict[object, dict[str, Any]] = {}
    for column in signals:
        points = _points_a_frame(column)
        axis = axes.axis_of(column, points, found, columns)
        rate, _ = rates.choose(column.rates, column.variable, side)
        if axis is None or (axis, rate) not in fitted:
            fitted[axis, rate] = _horizontal(column, points, axis, side, signals)
        traces += _waveforms(column, points, fitted[axis, rate])
    return traces


def _horizontal(
    column: Column, points: int, axis: Column | None, side: Side, signals: list[Column]
) -> dict[str, Any]:
    rate, doubt = rates.choose(column.rates, column.variable, side)
    try:
        fields = axes.horizontal(axis, rate, column.settings, points)
    except ValueError as fault:
        if axis is None or not column.variable:
            raise
        uneven = not isinstance(fault, RateConflictError)
        unrelated = axes.is_unrelated(axis, rate, fault)
        if uneven and not unrelated and all(len(c.values) == len(axis.values) for c in signals):
            raise
        fields = axes.horizontal(None, rate, column.settings, points) if unrelated else {}
        doubt = str(fault).replace("its time column", f"the axis {axis.name}")
        doubt = doubt.replace("its header gives", "it states")
        return fields | {"uneven": uneven, "rate_doubt": doubt}
    return fields | {"rate_doubt": "" if fields and rate is None else doubt}


def _points_a_frame(column: Column) -> int:
    """The length of a frame, checked against what an instrument's header claims."""
    settings, count = column.settings, len(column.values)
    keys = ["segmentsize"]
    if "sampleinterval" in settings or "xinc" in settings:
        keys += ["recordlength", "points", "numpoints"]
    points = header.number(settings, *keys)
    if not points or column.values.dtype.kind == "c":
        return count
    frames = header.number(settings, "fastframecount", "segments") or 0
    if count % points or count < frames * points or points != round(points) or points < 0:
        raise ValueError(
            f"its header claims {max(frames, 1) * points:,.0f} points and it holds {count:,}: "
            "it is cut short, or rows are missing or doubled"
        )
    return int(points)


def _kind(column: Column) -> Kind:
    settings = column.settings
    digital = header.text(settings, "waveformtype").lower().startswith("dig")
    if digital or column.values.dtype == bool or re.fullmatch(r"(ch\d+)?d(\d+|all)", column.key):
        return "logic" if digital or np.isin(column.values, (0, 1)).all() else "analogue"
    envelope = header.text(settings, "pointformat", "ptfmt").lower().startswith("env")
    return "envelope" if envelope or "peakdetect" in column.key else "analogue"


def _waveforms(column: Column, points: int, axis: dict[str, Any]) -> list[Waveform | OsaTrace]:
    settings, codes = column.settings, column.values.reshape(-1, points)
    fields: dict[str, Any] = {"kind": _kind(column)} | axis
    if fields.get("t_first_s") is not None:
        fields["t_first_s"] = np.broadcast_to(fields["t_first_s"], len(codes))
    fields |= _vertical(column)
    if codes.dtype.kind == "c":
        parts = {"I": codes.real, "Q": codes.imag}
        return [Waveform(part_name(column.name, p), part, **fields) for p, part in parts.items()]
    waveform = Waveform(column.name, codes, **fields)
    is_iq = header.key_of(header.text(settings, "waveformtype")) == "iq" or "iqspan" in settings
    if is_iq and not re.fullmatch(r"(.*[\W_\d])?[iq]", column.name.lower()):
        return iq_pair(waveform)
    return [waveform]


def _vertical(column: Column) -> dict[str, Any]:
    """The unit, and the scale where the values are still a converter's codes."""
    settings, values = column.settings, column.values
    unit = column.unit or header.text(settings, "verticalunits", "yunits", "yunit").strip('"')
    unit = _UNITS.get(unit.lower(), unit)
    if (scale := header.number(settings, "voltspercount")) is not None:
        return {
            "unit": "V",
            "scale": scale,
            "offset": header.number(settings, "offsetvolts") or 0.0,
        }
    scale = header.number(settings, *_SCALES)
    # Scripts keep the scale beside volts too, and MATLAB keeps codes as doubles.
    if scale and values.dtype.kind in "iuf" and (values.dtype.kind != "f" or _are_whole(values)):
        offset = header.number(settings, *_ZERO_VOLTS) or 0.0
        offset -= scale * (header.number(settings, *_ZERO_CODES) or 0.0)
        if "verticalgain" in settings:
            offset -= header.number(settings, "verticaloffset") or 0.0
        return {"unit": unit or "V", "scale": scale, "offset": offset}
    return {"unit": CODES if values.dtype.kind in "iu" and values.itemsize <= 2 else unit}


def _are_whole(values: Array) -> bool:
    return all(np.array_equal(part, np.round(part)) for part in (values[:100], values))


def with_unit_from_name(column: Column) -> Column:
    """A column called "Time (ns)" or "CH1 [mV]", with its unit apart from its name."""
    found = re.fullmatch(r"(.*?)\s*(?:\(([^\W\d][^()]*)\)|\[([^\W\d][^][]*)\])", column.name)
    if not found:
        return column
    return replace(column, name=found[1] or column.name, unit=found[2] or found[3])
