"""The CSV files of Yokogawa, Anritsu and Agilent optical spectrum analysers."""

import re

import numpy as np

from labdsp.io.readers import header
from labdsp.io.readers.delimited import Table
from labdsp.io.readers.optical import optical_trace, to_nanometres
from labdsp.io.traces import OsaTrace, TraceFile, Waveform

_Sections = dict[str, dict[str, str]]
"""Each trace's settings by its letter; under "" those before the first trace."""


def read(table: Table) -> TraceFile | None:
    """The traces, or None if the file is not one of these makers'."""
    rows = [[cell for cell in cells if cell] for cells in table.header_cells]
    keys = {header.key_of(row[0]) for row in rows} | {header.key_of("".join(r)) for r in rows}
    if table.layout.is_complex:
        return None
    if "tracedata" in keys and "resln" in keys:
        return _yokogawa(table, rows)
    if {"startwavelength", "samplingpoints"} <= keys:
        return _anritsu(table, rows)
    if {"start", "stop", "lengthpts"} <= keys:
        return _agilent(table, rows)
    return None


def _sections(rows: list[list[str]]) -> _Sections:
    sections: _Sections = {"": {}}
    current = sections[""]
    for name, *values in rows:
        title = re.fullmatch(r"trace([a-z])", header.key_of(name + "".join(values)))
        if title:
            current = sections.setdefault(title[1].upper(), {})
        elif values:
            current[header.key_of(name)] = values[0]
    return sections


def _letters(table: Table, rows: list[list[str]], pattern: str, fallback: str) -> list[str]:
    """The letter of each pair of columns, from the row of names above them."""
    pairs = len(table.numbers) // 2
    if not pairs or len(table.numbers) % 2:
        raise ValueError("its columns are not pairs of wavelength and level")
    found = [match[1].upper() for cell in rows[-1][::2] if (match := re.search(pattern, cell))]
    return found if len(found) == pairs else list((fallback + "ABCDEFGHIJ")[:pairs])


def _pair(
    table: Table,
    index: int,
    name: str,
    unit: str,
    resolution_nm: float | None,
    points: float | None,
) -> OsaTrace:
    axis, level = table.numbers[2 * index : 2 * index + 2]
    wavelength_nm = to_nanometres(axis, "nm" if axis[0] >= 350 and axis[-1] != 0 else "")
    if wavelength_nm is None:
        raise ValueError(f"the axis of trace {name} is neither nm nor THz")
    _check_length(name, len(wavelength_nm), points)
    return optical_trace(name, wavelength_nm, level, unit, resolution_nm)


def _check_length(name: str, held: int, claimed: float | None) -> None:
    if claimed and held != claimed:
        raise ValueError(
            f"its header claims {claimed:,.0f} points for trace {name} and it holds {held:,}: "
            "it is cut short, or rows are missing or doubled"
        )


def _yokogawa(table: Table, rows: list[list[str]]) -> TraceFile:
    sections = _sections(rows)
    traces: list[Waveform | OsaTrace] = []
    for index, name in enumerate(_letters(table, rows, r"(?i)Tr ?([A-Z])", "")):
        settings = sections.get(name, sections[""])
        title = "".join(rows[-1][2 * index + 1 : 2 * index + 2]).upper()
        linear = "[LIN" in title or ("[LOG" not in title and "basel" in settings)
        if re.match(r"[A-G]-[A-G]", sections[""].get(f"trace{name.lower()}", "").upper()):
            unit = "ratio" if linear else "dB"
        else:
            unit = "mW" if linear else "dBm/nm" if header.number(settings, "lsunt") else "dBm"
        resolution_nm, points = (header.number(settings, key) for key in ("resln", "smpl"))
        traces.append(_pair(table, index, name, unit, resolution_nm, points))
    model = re.search(r"AQ\d\w+", " ".join(table.header))
    return TraceFile("Yokogawa OSA text", traces, model[0] if model else "")


def _anritsu(table: Table, rows: list[list[str]]) -> TraceFile:
    sections = _sections(rows)
    traces: list[Waveform | OsaTrace] = []
    for index, name in enumerate(_letters(table, rows, r"\(([A-Za-z])\)", "".join(sections))):
        settings = sections.get(name, sections[""])
        level = table.numbers[2 * index + 1]
        in_db = np.mean(level < -1) > 0.1
        if header.text(settings, "tracetype").lower().startswith("calc"):
            unit = "dB" if in_db else "ratio"
        else:
            unit = "dBm" if in_db else "linear"
        resolution_nm = header.number(settings, "actualresolution", "resolution")
        points = header.number(settings, "samplingpoints")
        traces.append(_pair(table, index, name, unit, resolution_nm, points))
    return TraceFile("Anritsu OSA text", traces)


def _agilent(table: Table, rows: list[list[str]]) -> TraceFile:
    """The first column counts points, so the wavelengths come from each trace's start and stop."""
    sections = _sections(rows)
    names = [name.upper() for name in rows[-1][1:]]
    if len(names) != len(table.numbers) - 1:
        raise ValueError("its traces have no names above them")
    traces: list[Waveform | OsaTrace] = []
    for name, level in zip(names, table.numbers[1:], strict=True):
        settings = sections.get(name, sections[""])
        start, stop = (header.number(settings, key) or 0.0 for key in ("start", "stop"))
        points = int(np.count_nonzero(~np.isnan(level)))
        _check_length(name, points, header.number(settings, "lengthpts"))
        scale = header.key_of(header.text(settings, "horizontalscale"))
        wavelength_nm = to_nanometres(np.linspace(start, stop, points), scale)
        if wavelength_nm is None:
            raise ValueError(f"trace {name} has no START and STOP in nm or THz")
        written = header.key_of(header.text(settings, "verticalscale"))
        unit = {"dbm": "dBm", "db": "dB", "w": "W", "mw": "mW"}.get(written, "linear")
        resolution_nm = header.number(settings, "rbwnm")
        traces.append(optical_trace(name, wavelength_nm, level, unit, resolution_nm))
    return TraceFile("Agilent OSA text", traces, header.text(sections[""], "instrument"))
