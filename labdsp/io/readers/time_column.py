"""The uniform axis behind a column of rounded times."""

from typing import NamedTuple

import numpy as np

from labdsp._types import Array, Real

_BLOCK = 1 << 15
_FITTED, _BOUNDED = 1 << 16, 1 << 13
_ODD_STEP = 0.3
"""A step that is off by more than this share of the interval needs rounding to explain it."""


class RateConflictError(ValueError):
    """The times are even, but not at the rate that the file states."""


class Fit(NamedTuple):
    """An even axis. `doubt` is the share by which rounding leaves its interval open."""

    first: float
    interval: float
    doubt: float = 0.0


def is_ramp(values: Array) -> bool:
    """Whether a column climbs as steadily as time does, gaps aside."""
    if values.dtype.kind not in "iuf" or len(values) < 3:
        return False
    sample = values[:: max(len(values) // 200, 1)].astype(float)
    sample = sample[np.isfinite(sample)]
    steps = np.diff(sample)
    if len(steps) < 2 or not (usual := np.median(steps)) > 0:
        return False
    return bool(np.mean(np.abs(steps - usual) < usual / 2) > 0.6)


def fit_times(times: Real, declared: float | None, row: int = 1) -> Fit:
    """The first time and the interval; a `ValueError` if rows are missing, doubled or uneven.

    Args:
        times: (points,).
        declared: The interval that a header gives, which is kept if the times bear it out.
        row: The number of the first point, for messages.
    """
    count = len(times)
    if count < 2:
        raise ValueError("it holds a single sample")
    indices = np.arange(0, count, max(count // _FITTED, 1))
    sample = times[indices].astype(float)
    centred = indices - indices.mean()
    interval = float(centred @ (sample - sample.mean()) / (centred @ centred))
    rounding = _rounding(sample)
    first = float(sample.mean() - interval * indices.mean())
    fit = _within_rounding(indices, sample, Fit(first, interval), rounding)
    interval = fit.interval
    _refuse_gaps(times, interval, rounding, row)
    if declared is not None:
        if abs(declared - interval) * count <= 2 * rounding + 0.1 * interval:
            interval = declared
        elif abs(declared / interval - 1) > 0.01:
            raise RateConflictError(
                f"its header gives a sample interval of {declared:g}, "
                f"and its time column steps by {interval:g}"
            )
    first = fit.first + (fit.interval - interval) * float(indices.mean())
    if abs(first - times[0]) < 1e-5 * interval:
        first = float(times[0])
    if interval == declared:
        return Fit(first, interval)
    return Fit(first, float(f"{interval:.12g}"), fit.doubt)


def _within_rounding(indices: Array, times: Real, fitted: Fit, rounding: float) -> Fit:
    """The line that rounds to every one of the times; else `fitted`, the least-squares one.

    Rounding errors follow a pattern, which tilts a least-squares line by hundreds of ppm. The
    intervals that explain all the times form a narrow range. Scopes sample at round rates, so a
    round number in that range is taken if it is too round to be there by chance.
    """
    residual = np.abs(times - fitted.first - fitted.interval * indices).max()
    if not (rounding and fitted.interval > 0 and residual > 1e-6 * fitted.interval):
        return fitted
    step = max(len(times) // _BOUNDED, 1) | 1
    indices, times = indices[::step], times[::step]
    slack = 0.501 * _grids(times, rounding) + 1e-5 * fitted.interval

    def firsts(interval: float) -> tuple[Real, Real]:
        """The least and the greatest first time that each of the times allows."""
        line = times - interval * indices
        return line - slack, line + slack

    def edge(direction: int) -> float:
        inner, outer = (
            fitted.interval + s * direction * 4 * rounding / indices[-1] for s in (-1, 1)
        )
        for _ in range(40):
            least, greatest = firsts(middle := (inner + outer) / 2)
            beyond = direction * (greatest.argmin() - least.argmax()) > 0
            is_outside = least.max() > greatest.min() and beyond
            inner, outer = (inner, middle) if is_outside else (middle, outer)
        return inner

    low, high = edge(-1), edge(1)
    interval, doubt = (low + high) / 2, (high - low) / (high + low)
    for digits in range(12):
        rounder = float(f"{interval:.{digits}e}"), 1 / float(f"{1 / interval:.{digits}e}")
        inside = [each for each in rounder if low <= each <= high]
        if inside and doubt < 0.02 * 10.0**-digits:
            interval, doubt = inside[0], 0.0
            break
    least, greatest = firsts(interval)
    if least.max() > greatest.min():
        return fitted
    return Fit(float(least.max() + greatest.min()) / 2, interval, doubt)


def _grids(times: Real, coarsest: float) -> Real:
    """The step to which each time is rounded. With a fixed count of digits it goes by decade."""
    sizes = np.abs(times)
    decades = np.floor(np.log10(np.maximum(sizes, sizes[sizes > 0].min())))
    grids = np.empty(len(times))
    for decade in np.unique(decades):
        grids[decades == decade] = min(_rounding(times[decades == decade]), coarsest)
    return grids


def _rounding(sample: Real) -> float:
    """The coarsest grid, decimal or of single precision, on which the largest times lie."""
    top = float(np.abs(sample).max())
    if not 1e-30 < top < 1e30:
        return 0.0
    largest = sample[np.abs(sample) >= 10.0 ** np.floor(np.log10(top))][:2000]
    single = np.abs(largest - largest.astype(np.float32)).max() < 1e-8 * top
    least = float(np.spacing(np.float32(top))) if single else 0.0
    for grid in 10.0 ** (np.floor(np.log10(top)) - np.arange(12)):
        if np.abs(largest / grid - np.round(largest / grid)).max() < 1e-3:
            return max(float(grid), least)
    return least


def _refuse_gaps(times: Real, interval: float, rounding: float, row: int) -> None:
    """Rounding makes many steps odd but leaves no time far from the line; a gap does neither."""
    odd, worst, worst_at, drift = 0, 0.0, 0, 0.0
    ramp = np.arange(_BLOCK + 1) * interval
    for start in range(0, len(times) - 1, _BLOCK):
        block = times[start : start + _BLOCK + 1].astype(float, copy=False)
        errors = np.abs(np.diff(block) - interval)
        odd += int(np.count_nonzero(errors > _ODD_STEP * interval))
        if errors.max() > worst:
            worst, worst_at = errors.max(), start + int(errors.argmax())
        off_line = block - ramp[: len(block)] - (float(times[0]) + start * interval)
        drift = max(drift, np.abs(off_line).max())
    rounded = worst <= 1.01 * rounding and odd >= max(8, len(times) // 1000)
    if not interval > 0 or (odd and not rounded):
        before, after = times[worst_at : worst_at + 2]
        raise ValueError(
            f"its time column has a gap or a repeat: it goes from {before:.9g} to {after:.9g} "
            f"at sample {row + worst_at + 1:,}, where the usual step is {interval:.4g}"
        )
    if drift > _ODD_STEP * interval + 1.1 * rounding * (rounded or rounding < interval / 2):
        raise ValueError("its time column is not evenly spaced: it has gaps, or its rate changes")
