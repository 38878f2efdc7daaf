"""Tracking a laser's phase, a random walk, from noisy measurements of it."""

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Complex, Integer, Real

_FEWEST_PHASES = 6


def phasor(phase_rad: Real) -> Complex:
    """exp(j phase) as complex64, accurate however large the phase is."""
    turns = phase_rad / (2 * np.pi)
    reduced = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    return np.stack([np.cos(reduced), np.sin(reduced)], axis=-1).view(np.complex64)[..., 0]


def turn_rows(values: Complex, phasors: Complex, out: Complex | None = None) -> Complex:
    """(groups, rows, symbols) times phasors (groups, symbols), as complex64; in `out` if given."""
    values = np.ascontiguousarray(values, np.complex64)
    out = np.empty_like(values) if out is None else out
    phasors = np.broadcast_to(phasors, values.shape[::2])
    _turn(values, np.array(phasors, np.complex64, order="C"), out)
    return out


@kernel
def _turn(values: Complex, phasors: Complex, out: Complex) -> None:
    turned = np.empty(values.shape[2], np.complex64)  # `out` may be `values`
    for g in range(len(values)):
        for r in range(values.shape[1]):
            row, target, turn = values[g, r], out[g, r], phasors[g]
            for s in range(len(row)):
                turned[s] = row[s] * turn[s]
            for s in range(len(row)):
                target[s] = turned[s]


def correlate_segments(windows: Complex, expected: Complex, segments: int) -> Complex:
    """Sum `windows * conj(expected)` over equal segments of each window, and over polarizations.

    Both are (samples, polarizations, symbols); the result is (segments, symbols).
    """
    sums = np.zeros((segments, windows.shape[2]), np.complex64)
    shape = (segments, -1, windows.shape[2])
    seen = np.ascontiguousarray(windows, np.complex64).reshape(shape)
    _correlate(seen, np.ascontiguousarray(expected, np.complex64).reshape(seen.shape), sums)
    return sums


@kernel
def _correlate(windows: Complex, expected: Complex, sums: Complex) -> None:
    for j in range(len(sums)):
        total = sums[j]
        for n in range(windows.shape[1]):
            seen, wanted = windows[j, n], expected[j, n]
            for s in range(len(total)):
                total[s] += seen[s] * wanted[s].conjugate()


def diffusion_rate(phase_rad: Real, step_s: float) -> float:
    """The walk's variance a second (2 pi times the linewidth), from evenly spaced phases.

    White measurement noise adds the same to increments over any lag, so the difference between
    two lags is free of it. A steady frequency offset does not count either.
    """
    if len(phase_rad) < _FEWEST_PHASES:
        return float(max(np.square(np.diff(phase_rad)).mean(), 1e-12) / step_s)
    short, long = (np.var(phase_rad[lag:] - phase_rad[:-lag]) for lag in (1, 3))
    return float(max(long - short, 1e-3 * short, 1e-12) / (2 * step_s))


def follow_phase(
    measured: Real, precision: Real | float, steps: Integer, detrend: bool = True
) -> Real:
    """Smooth unwrapped phases, one a symbol, as far as their own wander allows.

    Args:
        measured: (symbols,).
        precision: The inverse of their noise's variance.
        steps: (symbols - 1,), how many symbols' time each is after the one before.
        detrend: Whether to allow for a steady frequency offset.
    """
    trend = np.linspace(measured[0], measured[-1], len(measured)) * detrend
    step_variance = diffusion_rate(measured, 1.0) * steps
    return trend + smooth_random_walk(measured - trend, precision, step_variance)


def smooth_random_walk(
    measured: Real, precision: Real | float, step_variance: Real | float
) -> Real:
    """The least-squares estimate of a random walk (a Rauch-Tung-Striebel smoother).

    Args:
        measured: (points,), the walk plus independent noise.
        precision: (points,), the inverse of that noise's variance.
        step_variance: (points - 1,), the variance of each step of the walk.
    """
    smoothed = np.array(measured, np.float64)
    precision = np.array(np.broadcast_to(precision, len(smoothed)), np.float64)
    _smooth(smoothed, precision, np.array(np.broadcast_to(step_variance, len(smoothed) - 1), float))
    return smoothed


@kernel
def _smooth(values: Real, precision: Real, step_variance: Real) -> None:
    for n in range(1, len(values)):
        prior = precision[n - 1] / (1 + precision[n - 1] * step_variance[n - 1])
        values[n] += prior / (prior + precision[n]) * (values[n - 1] - values[n])
        precision[n] += prior
    for n in range(len(values) - 2, -1, -1):
        values[n] += (values[n + 1] - values[n]) / (1 + precision[n] * step_variance[n])
