"""Tracking a laser's phase, a random walk, from noisy measurements of it."""

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Complex, Integer, Real

_FEWEST_PHASES = 6


def phasor(phase_rad: Real) -> Complex:
    """exp(j phase) as complex64, accurate however large the phase is."""
    result = np.empty(np.shape(phase_rad), np.complex64)
    _phasor(np.asarray(phase_rad, float).ravel(), result.reshape(-1).view(np.float32))
    return result


@kernel
def _phasor(phase_rad: Real, parts: Real) -> None:
    """Taylor's series for half the angle, within a quarter turn of zero; then its square."""
    for n in range(len(phase_rad)):
        turns = phase_rad[n] * (0.5 / np.pi)
        half = (turns - np.rint(turns)) * np.pi
        cosine = sine = 1.0
        for order in range(14, 0, -2):
            cosine = 1 - cosine * half * half * (1 / (order * (order - 1)))
            sine = 1 - sine * half * half * (1 / (order * (order + 1)))
        parts[2 * n], parts[2 * n + 1] = cosine**2 - (sine * half) ** 2, 2 * cosine * sine * half


def turn_rows(values: Complex, phasors: Complex, out: Complex | None = None) -> Complex:
    """(groups, rows, symbols) times phasors (groups, symbols), as complex64; in `out` if given."""
    values = np.ascontiguousarray(values, np.complex64)
    out = np.empty_like(values) if out is None else out
    phasors = np.broadcast_to(phasors, values.shape[::2])
    _turn(values, np.array(phasors, np.complex64, order="C"), out)
    return out


@kernel
def _turn(values: Complex, phasors: Complex, out: Complex) -> None:
    groups, rows, count = values.shape
    whole = 2 * count // LANES * LANES
    for g in range(groups):
        for r in range(rows):
            row, turns = 2 * (g * rows + r) * count, 2 * g * count
            for at in range(0, whole, LANES):
                turned = simd.complex_product(
                    simd.load(values, row + at), simd.load(phasors, turns + at)
                )
                simd.store(out, row + at, turned)
            for s in range(whole // 2, count):
                out[g, r, s] = values[g, r, s] * phasors[g, s]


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
