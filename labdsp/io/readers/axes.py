"""Which columns are axes and not signals, and the horizontal axis that they give a waveform."""

import re
from typing import Any

import numpy as np

from labdsp._types import Array
from labdsp.io.readers import header
from labdsp.io.readers.column import Column
from labdsp.io.readers.rates import Rate
from labdsp.io.readers.time_column import RateConflictError, fit_times, is_ramp
from labdsp.io.traces import horizontal_axis

LANE = re.compile(r"[xy][iq]|[iq]|(?:ch|c|chan|channel|ref|math)\d+|data")
"""The keys of columns that are signals, whatever their shape."""
_TIME = re.compile(r"(?:t|time|times|timeaxis|xaxis|zeit|temps|tiempo|tempo)(?:([fpnuµμm]?)s)?")
_SECONDS = re.compile(r"([fpnuµμm]?)(?:s|sec|seconds?)")
_FREQUENCY = re.compile(r"f(?:req(?:uency)?)?(?:([kmg]?)hz)?")
_HERTZ = re.compile(r"([kmg]?)hz")
_INDEX = ("index", "sample", "samples", "n", "nr", "no", "sequence", "point")


def find_axes(columns: list[Column]) -> list[Column]:
    """Those that are named as axes, count the rows, or climb evenly beside a signal."""
    axes = [column for column in columns if is_named_axis(column)]
    ramps = [c for c in columns if c not in axes and not LANE.fullmatch(c.key) and _climbs(c)]
    signals = {len(c.values) for c in columns if c not in axes and c not in ramps}
    timed = {len(axis.values) for axis in axes if not is_index(axis)}
    for column in ramps:
        length = len(column.values)
        if length not in signals and not (signals and is_index(column)):
            continue
        leads = column is next(c for c in columns if not is_index(c) or c is column)
        if (length not in timed and leads) or is_index(column) or _is_even(column.values):
            axes.append(column)
    return axes


def axis_of(
    column: Column, points: int, axes: list[Column], columns: list[Column]
) -> Column | None:
    """The nearest axis before a column that fits it, or else the first after it."""
    fitting = [c for c in columns if c in axes and len(c.values) in (len(column.values), points)]
    fitting = [axis for axis in fitting if not is_index(axis)] or fitting
    fitting = [axis for axis in fitting if is_named_axis(axis)] or fitting
    before = [axis for axis in fitting if columns.index(axis) < columns.index(column)]
    return before[-1] if before else next(iter(fitting), None)


def is_named_axis(column: Column) -> bool:
    """Whether its name or its unit says that it is a time, a frequency or an index."""
    if _TIME.fullmatch(column.key) or _SECONDS.fullmatch(header.key_of(column.unit)):
        return column.values.dtype.kind in "iuf"
    if "time" in column.key and column.values.dtype.kind in "iuf" and column.variable:
        return is_ramp(column.values) or bool((np.diff(column.values) > 0).all())
    named = column.key in _INDEX or _hertz(column) or "time" in column.key
    return bool(named) and is_ramp(column.values)


def is_index(column: Column) -> bool:
    """Whether it counts the rows."""
    if column.key in _INDEX:
        return is_ramp(column.values)
    values = column.values
    counts = values.dtype.kind in "iuf" and len(values) > 2 and values[1] - values[0] == 1
    return bool(counts and not is_named_axis(column) and (np.diff(values) == 1).all())


def horizontal(
    axis: Column | None, rate: Rate | None, settings: header.Header, points: int
) -> dict[str, Any]:
    """A `Waveform`'s arguments for its horizontal axis, as far as that is known.

    Raises:
        ValueError: The axis has gaps, or is at odds with the stated rate.
    """
    declared = rate.interval_s if rate else None
    unit = header.text(settings, "horizontalunits", "xunits", "xunit")
    if axis is not None:
        _refuse_blanks(axis)
        seconds = _SECONDS.fullmatch(key := header.key_of(axis.unit) or axis.key)
        seconds = seconds or _TIME.fullmatch(key)
        prefix = seconds and axis.key != "times" and seconds[1]
        scale = header.PREFIXES[prefix or ""]
        if hertz := _hertz(axis):
            unit, scale, prefix = "Hz", header.MULTIPLES[hertz[1] or ""], hertz[1]
        counts = not prefix and points > 1 and axis.values[1] - axis.values[0] == 1
        counts = counts or axis.key in _INDEX
        in_column = None if counts or declared is None else declared / scale
        frames = axis.values.reshape(-1, points)
        fits = [fit_times(times, in_column, 1 + i * points) for i, times in enumerate(frames)]
        if not counts:
            source = f"the times in {axis.name}"
            if rate and fits[0].interval == in_column:
                source = f"the setting {rate.name}"
            elif fits[0].doubt > 1e-6:
                source += f", whose rounding leaves ±{fits[0].doubt * 1e6:.0f} ppm open"
            firsts = [fit.first * scale for fit in fits]
            return horizontal_axis(unit, firsts, fits[0].interval * scale) | {"rate_source": source}
    if rate is None:
        return {}
    first = header.number(settings, "xorg", "xorigin", "xzero", "starttime", "tfirsts")
    if first is not None and "xzero" in settings:
        first -= (header.number(settings, "ptoff") or 0.0) * rate.interval_s
    if first is None and (zero := header.number(settings, "zeroindex")) is not None:
        first = -zero * rate.interval_s
    if first is None and "triggerpoint" in settings:
        first = header.number(settings, "horizontaloffset")
    fields = horizontal_axis(unit, first or 0.0, rate.interval_s)
    fields["rate_source"] = f"the setting {rate.name}"
    return fields | {"t_first_s": None} if first is None else fields


def is_unrelated(axis: Column, rate: Rate | None, fault: ValueError) -> bool:
    """Whether an axis that does not fit a variable belongs to something else, such as a log."""
    if isinstance(fault, RateConflictError):
        return not is_named_axis(axis) or bool(_hertz(axis))
    if not is_ramp(axis.values):
        return True
    steps = np.diff(axis.values[:1000].astype(float))
    usual = float(np.nanmedian(steps))
    if rate is None:  # a record's own times are even but for their gaps
        return bool(np.mean(np.abs(steps - usual) < 0.01 * usual) < 0.5)
    return all(abs(usual * unit / rate.interval_s - 1) > 0.01 for unit in header.PREFIXES.values())


def _hertz(column: Column) -> re.Match[str] | None:
    return _HERTZ.fullmatch(header.key_of(column.unit)) or _FREQUENCY.fullmatch(column.key)


def _climbs(column: Column) -> bool:
    return is_ramp(column.values) and header.key_of(column.unit) not in ("v", "mv", "volt", "volts")


def _is_even(values: Array) -> bool:
    """Whether a ramp is as even as only a computed one is."""
    try:
        return bool(np.isfinite(values).all() and fit_times(values, None))
    except ValueError:
        return False


def _refuse_blanks(column: Column) -> None:
    if column.values.dtype.kind == "f" and not np.isfinite(column.values).all():
        row = int(np.argmin(np.isfinite(column.values))) + 1
        raise ValueError(f"its time column has a gap: sample {row:,} has no time")
