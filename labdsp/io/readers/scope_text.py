"""Waveforms in text: the CSV layouts of Tektronix, Keysight and LeCroy scopes, and plain tables."""

import re
from dataclasses import replace

import numpy as np

from labdsp._types import Array
from labdsp.io.readers import axes, header, rates
from labdsp.io.readers.column import Column
from labdsp.io.readers.delimited import Table
from labdsp.io.readers.interpret import interpret, with_unit_from_name
from labdsp.io.readers.text_layout import NUMBER, WIDE, split
from labdsp.io.readers.time_column import is_ramp
from labdsp.io.traces import Side, TraceFile, Waveform

_ASSIGNMENT = re.compile(r"([^\W\d][\w ()/]{0,40}?) *[=:] *((?:[^,;\t\"]|,(?=\d))+)")
_UNIT = re.compile(
    r"(?i)[fpnuµmk]?[sva]|sec(onds?)?|volts?|ampere|watt|dbm?|[nu]m|t?hz|counts|-|[(\[].*[)\]]"
)
_ONE_A_COLUMN = ("verticalunits", "yunits", "xinc", "xorg", "points", "waveformtype", "pointformat")


def read(table: Table, side: Side) -> TraceFile:
    """The table's columns, or its rows if those are the lanes."""
    in_rows = len(table.numbers) > max(WIDE, table.numbers.shape[1])
    if min(table.numbers.shape) > WIDE:
        raise ValueError(f"its table of {table.numbers.shape[::-1]} has too many lanes either way")
    if spectrum := _analyser_trace(table):
        return TraceFile("Tektronix spectrum analyser text", [spectrum])
    columns, empty = (_rows(table), []) if in_rows else _columns(table)
    for column in columns:
        if column.values.dtype.kind == "c" or not np.isnan(column.values).any():
            continue
        if not re.search(r"(?i)wave|freq|level|dbm", " ".join(table.header[-2:])):
            raise ValueError(
                f"{column.name} is blank or NaN at sample {np.isnan(column.values).argmax() + 1:,}"
                ": the file is cut short or has a gap"
            )
    settings = columns[0].settings
    model = header.text(settings, "model", "modelnumber", "frame").split(":")[0]
    fields = header.capture_fields(settings)
    columns = [replace(column, rates=(*rates.stated(column.settings),)) for column in columns]
    warnings = tuple(f"the lane {name} is empty, and was left out" for name in empty)
    return TraceFile(_format(settings), interpret(columns, side), model, warnings, fields)


def _analyser_trace(table: Table) -> Waveform | None:
    """The trace of a Tektronix RSA: levels, and perhaps their frequencies after them."""
    rows = table.header_cells[-4:]
    settings = {header.key_of(row[0]): " ".join(row[1:]) for row in rows}
    start, stop, points = (header.number(settings, k) for k in ("xstart", "xstop", "numberpoints"))
    if start is None or stop is None or not settings["xstart"].lower().endswith("hz"):
        return None
    levels = table.numbers[np.argmin([is_ramp(values) for values in table.numbers])]
    if points not in (None, len(levels)) or len(levels) < 2:
        raise ValueError(
            f"it holds {len(levels):,} points, not those of its header: it is cut short"
        )
    step = (stop - start) / (len(levels) - 1)
    if any(is_ramp(each) and np.ptp(np.diff(each)) > step / 2 for each in table.numbers[1:]):
        raise ValueError("it is a spectrum whose frequencies are not evenly spaced")
    name, _, unit = [*rows[0], "", ""][:3]
    return Waveform(name, levels[None], unit=unit, kind="spectrum", frequency_axis_hz=(start, step))


def _format(settings: header.Header) -> str:
    makers = {"recordlength": "Tektronix", "segmentsize": "LeCroy", "xinc": "Keysight"}
    return next((f"{name} text" for key, name in makers.items() if key in settings), "plain text")


def _real_if_so(values: Array) -> Array:
    """Only a time column is left real among complex ones."""
    return values.real if values.dtype.kind == "c" and not values.imag.any() else values


def _rows(table: Table) -> list[Column]:
    rows, settings = table.numbers.T, _settings(table, _header_rows(table), 0)
    names = table.row_names[: len(rows)] or [f"row {number + 1}" for number in range(len(rows))]
    return [
        with_unit_from_name(Column(name, _real_if_so(values), settings))
        for name, values in zip(names, rows, strict=True)
    ]


def _columns(table: Table) -> tuple[list[Column], list[str]]:
    """Those that hold numbers, and the names of those that hold none."""
    used = [
        (position, values)
        for position, values in zip(table.layout.positions, table.numbers, strict=True)
        if not np.isnan(values[0]) or not np.isnan(values).all()
    ]
    if not used:
        raise ValueError("it holds only NaN")
    rows = _header_rows(table)
    names, units = ([], []) if table.layout.settings_beside else _titles(table, used[-1][0] + 1)
    columns = []
    for number, (position, values) in enumerate(used, start=1):
        settings = _settings(table, rows, position)
        name = "".join(names[position : position + 1])
        if table.layout.settings_beside:
            name = header.text(settings, "source")
            paired = position + 1 in table.layout.positions
            name = "time" if paired and position - 1 not in table.layout.positions else name
        name = f"CH {name}" if name.isdigit() else name or f"column {number}"
        unit = "".join(units[position : position + 1]).strip("()[]-")
        columns.append(with_unit_from_name(Column(name, _real_if_so(values), settings, unit)))
    filled = [position for position, _ in used]
    nameless = [f"in column {at + 1}" for at in range(filled[-1])] * (
        not table.layout.settings_beside
    )
    empty = [name for at, name in enumerate(names or nameless) if name and at not in filled]
    empty = empty if names else empty[filled[0] :]
    return [_without_preamble(columns[0])] if len(columns) == 1 else columns, empty


def _titles(table: Table, width: int) -> tuple[list[str], list[str]]:
    """The rows of names and of units just above the numbers, where there are such."""
    lines = [line.lstrip("#% ") for line in table.header if split(line, table.layout.delimiter)]
    rows = [split(line, table.layout.delimiter) for line in lines[-2:]]
    if table.layout.delimiter == " ":
        rows = [split(re.sub(r" +(?=[(\[])", "", line), " ") for line in lines[-2:]]
    if not rows or len(rows[-1]) < width or _ASSIGNMENT.match(lines[-1]):
        return [], []
    is_long = len(rows[-1]) > len(table.layout.positions) + 1 or len(rows[-1]) > width == 1
    more = [header.key_of(re.sub(r"[(\[].*", "", cell)) for cell in rows[-1][width:]]
    if is_long and not all(axes.LANE.fullmatch(key) or _UNIT.fullmatch(key) for key in more):
        return [], []
    if any(map(NUMBER.fullmatch, rows[-1])) and rates.stated(_pairs(rows[-1], 0)):
        return [], []
    if all(_UNIT.fullmatch(cell) for cell in rows[-1] if cell):
        return rows[0] if len(rows) == 2 and len(rows[0]) >= width else [], rows[-1]
    return rows[-1], []


def _header_rows(table: Table) -> list[list[str]]:
    rows = table.header_cells
    if table.layout.settings_beside:
        taken = table.layout.positions
        return [["" if at in taken else cell for at, cell in enumerate(row)] for row in rows]
    return rows


def _pairs(row: list[str], position: int) -> dict[str, str]:
    """Names with the value and unit after them. Of repeated names, that of `position` counts."""
    found: dict[str, str] = {}
    for at, name in enumerate(row[:-1]):
        key = header.key_of(name)
        if (
            key
            and row[at + 1]
            and not NUMBER.fullmatch(name)
            and (at <= position or key not in found)
        ):
            unit = "".join(row[at + 2 : at + 3])
            is_unit = NUMBER.fullmatch(row[at + 1]) and re.fullmatch(r"[^\W\d]{1,3}(/s)?", unit)
            found[key] = f"{row[at + 1]} {unit}" if is_unit else row[at + 1]
    return found


def _settings(table: Table, rows: list[list[str]], position: int) -> dict[str, str]:
    settings = {
        header.key_of(name): value.strip()
        for line in table.header
        for name, value in _ASSIGNMENT.findall(line[:1000])
    }
    for row in rows:
        settings |= _pairs(row, position)
        key = header.key_of(row[0])
        if key in _ONE_A_COLUMN and row.count(row[0]) == 1 and 1 < position < len(row):
            settings[key] = row[position] or settings.get(key, "")
    return settings


def _without_preamble(column: Column) -> Column:
    """Tektronix's .dat for MATLAB and Mathcad begins with its length, interval and trigger."""
    values = column.values
    if len(values) < 16 or values.dtype.kind == "c" or not 0 < values[1] < 1:
        return column
    if values[0] != round(min(values[0], 1e15)) or not values[0] > 10 * np.abs(values[6:]).max():
        return column
    extra = len(values) - int(values[0])
    if not 4 <= extra <= 6:
        if values[1] > 1e-5:
            return column
        raise ValueError(f"its header claims {values[0]:,.0f} points and it holds {len(values):,}")
    settings = {"recordlength": f"{values[0]:.0f}", "sampleinterval": repr(float(values[1]))}
    return Column(column.name, values[extra:], settings)
