"""From columns of numbers and their settings to traces, for text files and variables alike."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from labdsp.io.readers import header, optical
from labdsp.io.readers.column import Column
from labdsp.io.readers.time_column import fit_times, is_ramp
from labdsp.io.traces import Kind, OsaTrace, Waveform, horizontal_axis, iq_pair, part_name

_TIME = re.compile(r"(?:t|time|times|timeaxis|xaxis|zeit|temps|tiempo|tempo)(?:([fpnuµμm]?)s)?")
_SECONDS = re.compile(r"([fpnuµμm]?)(?:s|sec|seconds?)")
_FREQUENCY = re.compile(r"f(?:req(?:uency)?)?(?:hz)?")
_INDEX = ("index", "sample", "samples", "n", "nr", "no", "sequence", "point")
_LANE = re.compile(r"[xy][iq]|[iq]|(?:ch|c|chan|channel|ref|math)\d+|data")
_UNITS = {"volt": "V", "volts": "V", "v": "V", "ampere": "A", "watt": "W"}


def interpret(columns: list[Column]) -> list[Waveform | OsaTrace]:
    """Each column that is not an axis, against the nearest axis before it that fits."""
    if spectra := optical.plain_traces(columns):
        return [*spectra]
    if len(columns) > 2 and _counts_rows(columns[0]) and is_ramp(columns[1].values):
        columns = columns[1:]
    axes = [column for column in columns if _is_axis(column)] or _nameless_axis(columns)
    traces: list[Waveform | OsaTrace] = []
    fitted: dict[Column | None, dict[str, Any]] = {}
    for place, column in enumerate(columns):
        if column in axes:
            continue
        points = _points_a_frame(column)
        fitting = [axis for axis in axes if len(axis.values) in (len(column.values), points)]
        fitting = [axis for axis in fitting if axis.key not in _INDEX] or fitting
        before = [axis for axis in fitting if columns.index(axis) < place]
        axis = before[-1] if before else next(iter(fitting), None)
        if axis is None or axis not in fitted:
            fitted[axis] = _horizontal(axis, column.settings, points)
        traces += _waveforms(column, points, fitted[axis])
    return traces


def _counts_rows(column: Column) -> bool:
    values = column.values
    nameless = column.key.startswith("column") and values[0] in (0, 1)
    return nameless and bool((np.diff(values) == 1).all())


def _is_axis(column: Column) -> bool:
    if _TIME.fullmatch(column.key) or _SECONDS.fullmatch(header.key_of(column.unit)):
        return column.values.dtype.kind in "iuf"
    named = column.key in _INDEX or _FREQUENCY.fullmatch(column.key) or "time" in column.key
    return bool(named) and is_ramp(column.values)


def _nameless_axis(columns: list[Column]) -> list[Column]:
    first, *others = columns
    if _LANE.fullmatch(first.key) or not is_ramp(first.values):
        return []
    alike = [column for column in others if len(column.values) == len(first.values)]
    return [first] if not all(is_ramp(column.values) for column in alike) else []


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


def _horizontal(axis: Column | None, settings: header.Header, points: int) -> dict[str, Any]:
    """A `Waveform`'s arguments for its horizontal axis, as far as that is known."""
    declared = header.sample_interval_s(settings)
    unit = header.text(settings, "horizontalunits", "xunits")
    if axis is not None:
        _refuse_blanks(axis)
        key = header.key_of(axis.unit) or axis.key
        seconds = _SECONDS.fullmatch(key) or _TIME.fullmatch(key)
        prefix = seconds and axis.key != "times" and seconds[1]
        scale = header.PREFIXES[prefix or ""]
        counts = not prefix and points > 1 and axis.values[1] - axis.values[0] == 1
        counts = counts or axis.key in _INDEX
        in_column = None if counts or declared is None else declared / scale
        frames = axis.values.reshape(-1, points)
        fits = [fit_times(times, in_column, 1 + i * points) for i, times in enumerate(frames)]
        if not counts:
            unit = "Hz" if key == "hz" or _FREQUENCY.fullmatch(axis.key) else unit
            return horizontal_axis(unit, [first * scale for first, _ in fits], fits[0][1] * scale)
    if declared is None:
        return {}
    first = header.number(settings, "xorg", "xorigin", "xzero", "starttime", "tfirsts")
    if first is None and (zero := header.number(settings, "zeroindex")) is not None:
        first = -zero * declared
    if first is None and "triggerpoint" in settings:
        first = header.number(settings, "horizontaloffset")
    fields = horizontal_axis(unit, first or 0.0, declared)
    return fields | {"t_first_s": None} if first is None else fields


def _refuse_blanks(column: Column) -> None:
    if column.values.dtype.kind == "f" and not np.isfinite(column.values).all():
        row = int(np.argmin(np.isfinite(column.values))) + 1
        raise ValueError(f"its time column has a gap: sample {row:,} has no time")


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
    unit = column.unit or header.text(settings, "verticalunits", "yunits")
    fields["unit"] = _UNITS.get(unit.lower(), unit)
    if (scale := header.number(settings, "voltspercount")) is not None:
        fields |= {"scale": scale, "offset": header.number(settings, "offsetvolts") or 0.0}
        fields["unit"] = "V"
    elif codes.dtype.kind in "iu" and (scale := header.number(settings, "yinc")) is not None:
        fields |= {"scale": scale, "offset": header.number(settings, "yorg") or 0.0}
    if codes.dtype.kind == "c":
        parts = {"I": codes.real, "Q": codes.imag}
        return [Waveform(part_name(column.name, p), part, **fields) for p, part in parts.items()]
    waveform = Waveform(column.name, codes, **fields)
    is_iq = header.key_of(header.text(settings, "waveformtype")) == "iq" or "iqspan" in settings
    if is_iq and not re.fullmatch(r"(.*[\W_\d])?[iq]", column.name.lower()):
        return iq_pair(waveform)
    return [waveform]


def with_unit_from_name(column: Column) -> Column:
    """A column called "Time (ns)" or "CH1 [mV]", with its unit apart from its name."""
    found = re.fullmatch(r"(.*?)\s*(?:\(([^\W\d][^()]*)\)|\[([^\W\d][^][]*)\])", column.name)
    if not found:
        return column
    return replace(column, name=found[1] or column.name, unit=found[2] or found[3])
