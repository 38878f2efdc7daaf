"""Optical spectra in plain columns: telling them from waveforms, and their units."""

import re

import numpy as np

from labdsp._types import Real
from labdsp.io.readers import header
from labdsp.io.readers.axes import is_index
from labdsp.io.readers.column import Column
from labdsp.io.traces import OsaTrace

_LIGHT_NM_HZ = 299_792_458e9
_SHORTEST_NM, _LONGEST_NM = 600.0, 5500.0
"""Without a stated unit, the axis must lie between these. The units' ranges then do not meet."""
_LENGTHS_NM = {"nm": 1.0, "um": 1e3, "m": 1e9}
_FREQUENCIES_HZ = {"thz": 1e12, "ghz": 1e9, "hz": 1.0}
_AXIS_NAME = re.compile(r"wave?l|wellenl|longueur|lambda|lbd|wv?l|λ|freq|nm$|thz$")
_LEVEL_UNITS = {"dbmnm": "dBm/nm", "dbm": "dBm", "db": "dB", "mw": "mW"}


def to_nanometres(axis: Real, stated: str = "") -> Real | None:
    """An axis in nm, µm, m, THz, GHz or Hz, in nm; None if it is not optical in any of them."""
    finite = axis[np.isfinite(axis)].astype(float)
    if not len(finite) or finite.min() <= 0:
        return None
    if stated == "nm":
        return finite
    for unit in (*_LENGTHS_NM, *_FREQUENCIES_HZ):
        if stated in _LENGTHS_NM | _FREQUENCIES_HZ and unit != stated:
            continue
        if unit in _LENGTHS_NM:
            nm = finite * _LENGTHS_NM[unit]
        else:
            nm = _LIGHT_NM_HZ / _FREQUENCIES_HZ[unit] / finite
        if nm.min() >= _SHORTEST_NM and nm.max() <= _LONGEST_NM:
            return nm
    return None


def optical_trace(
    name: str, wavelength_nm: Real, level: Real, unit: str, resolution_nm: float | None
) -> OsaTrace:
    """A trace in ascending order; `level` may be padded with NaN beyond the wavelengths."""
    count = len(wavelength_nm)
    if not np.isfinite(level[:count]).all() or not np.isnan(level[count:]).all():
        raise ValueError(f"trace {name} has blank cells: the file is cut short or damaged")
    steps = np.diff(wavelength_nm)
    if not ((steps >= 0).all() or (steps <= 0).all()) or not steps.any():
        raise ValueError(f"the wavelengths of trace {name} are not in order")
    order = slice(None, None, 1 if steps.sum() > 0 else -1)
    known = resolution_nm if resolution_nm and 0 < resolution_nm < np.inf else None
    return OsaTrace(name, wavelength_nm[order], level[:count].astype(float)[order], unit, known)


def plain_traces(columns: list[Column]) -> list[OsaTrace]:
    """The columns as optical spectra, or none if they are something else."""
    if len(columns) < 2 or any(column.values.dtype.kind not in "iuf" for column in columns):
        return []
    if len(columns) > 2 and is_index(columns[0]) and columns[0].values[0] in (0, 1):
        columns = columns[1:]
    named = [c for c in columns if _AXIS_NAME.match(c.key) or c.unit.lower() in ("nm", "thz")]
    axis = named[0] if named else columns[0]
    twins = [c for c in columns if c is not axis and _is_same_axis(c, axis)]
    others = [c for c in columns if c not in (axis, *named, *twins) and not is_index(c)]
    levels = [c for c in others if len(c.values) == len(axis.values)]
    if not levels or not (named or _looks_optical(axis, levels[0])):
        return []
    traces = []
    for column in levels:
        own = [c for c in named if columns.index(c) < columns.index(column)][-1:] or [axis]
        suffix = re.search(r"[\W_](nm|um|m|thz|ghz|hz)$", own[0].name.lower())
        stated = suffix[1] if suffix else own[0].unit.lower().replace("µ", "u")
        wavelength_nm = to_nanometres(own[0].values, stated)
        if wavelength_nm is None:
            return []
        keys = ("resolutionbandwidthnm", "resolutionnm", "rbwnm", "resln", "resolution", "rbw")
        resolution_nm = header.number(column.settings, *keys)
        if re.search(r"(?i)pm|hz", header.text(column.settings, *keys)):
            resolution_nm = None
        unit = _level_unit(column)
        traces.append(optical_trace(column.name, wavelength_nm, column.values, unit, resolution_nm))
    return traces


def _is_same_axis(column: Column, axis: Column) -> bool:
    """Whether a column is the axis again, in another unit."""
    if len(column.values) != len(axis.values) or to_nanometres(axis.values[:2]) is None:
        return False
    own, other = to_nanometres(column.values), to_nanometres(axis.values)
    if own is None or other is None or len(own) != len(other):
        return False
    return bool(np.allclose(own, other, rtol=1e-3))


def _looks_optical(axis: Column, level: Column) -> bool:
    """Times can pass for metres and counts for nanometres, but then volts do not pass for dBm."""
    values = axis.values
    if re.match(r"t.?s?$|time|index|sample", axis.key) or len(values) < 3 or not values[0] > 0:
        return False
    steps = np.diff(values[:1000].astype(float))
    if not ((steps >= 0).all() or (steps <= 0).all()) or not steps.any():
        return False
    in_dbm = np.median(level.values) < -10 and level.values.max() < 40
    return bool(in_dbm or (values[0] > 50 and (steps != 1).any()))


def _level_unit(column: Column) -> str:
    written = header.key_of(column.unit) or column.key
    stated = next((unit for end, unit in _LEVEL_UNITS.items() if written.endswith(end)), None)
    if stated or column.unit == "W":
        return stated or "W"
    # A linear trace may dip below zero with its noise, but never by much beside its peak.
    low, high = np.nanmin(column.values), np.nanmax(column.values)
    return "dBm" if low < -1 and -low > 0.1 * high else "linear"
