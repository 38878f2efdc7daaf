"""Matrices and sums on arrays (subcarriers, polarizations, symbols), without large temporaries."""

import itertools

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.dsp.phase import correlate_segments
from labdsp.errors import SettingsError


def apply_matrices(matrices: Complex, grid: Complex, bins: Integer | None = None) -> Complex:
    """`matrices @ grid[bins]` for one matrix a bin, as complex64 (bins, outputs, symbols)."""
    bins = np.arange(len(grid))[slice(None) if bins is None else bins]
    if matrices.ndim != 3 or matrices.shape[::2] != (len(bins), grid.shape[1]):
        raise SettingsError(f"cannot apply {matrices.shape} to {len(bins)} bins of {grid.shape}")
    matrices, grid = (np.ascontiguousarray(x, np.complex64) for x in (matrices, grid))
    if grid.shape[1] != 2:
        return np.asarray(matrices @ grid[bins])
    result = np.empty((len(bins), matrices.shape[1], grid.shape[2]), np.complex64)
    _apply(matrices, grid, bins, result, np.arange(len(bins)))
    return result


def apply_into(matrices: Complex, values: Complex, grid: Complex, bins: Integer) -> None:
    """`grid[bins] = matrices @ values`, with no array in between."""
    matrices, values = (np.ascontiguousarray(x, np.complex64) for x in (matrices, values))
    if values.shape[1] == 2:
        _apply(matrices, values, np.arange(len(bins)), grid, bins)
    else:
        grid[bins] = matrices @ values


@kernel
def _apply(
    matrices: Complex, grid: Complex, bins: Integer, result: Complex, places: Integer
) -> None:
    for k in range(len(bins)):
        x, y = grid[bins[k], 0], grid[bins[k], 1]
        for p in range(matrices.shape[1]):
            from_x, from_y, row = matrices[k, p, 0], matrices[k, p, 1], result[places[k], p]
            for s in range(len(row)):
                row[s] = from_x * x[s] + from_y * y[s]


def take_symbols(cells: Array, places: Integer) -> Array:
    """Those `places` of a repeating (..., symbols). Whole runs are copied, unlike in `take`."""
    places = places % cells.shape[-1]
    edges = np.flatnonzero(np.diff(places, prepend=-2, append=-2) != 1).tolist()
    runs = [cells[..., places[a] : places[a] + b - a] for a, b in itertools.pairwise(edges)]
    return np.concatenate(runs or [cells[..., :0]], axis=-1)


def by_symbol(left: Complex, right: Complex) -> Complex:
    """(symbols,): `left` times conj(`right`), summed over (rows, polarizations)."""
    return correlate_segments(left, right, 1)[0]


def correlation(
    left: Complex, right: Complex, counted: Mask | None = None, bins: Integer | None = None
) -> Complex:
    """(rows, i, j): `left[bins, i]` times conj(`right[:, j]`), summed over counted symbols."""
    bins = np.arange(len(left))[slice(None) if bins is None else bins]
    sums = np.empty((len(bins), left.shape[1], right.shape[1]), np.complex128)
    _correlation(_parts(left), bins, _parts(right), _weights(counted, left.shape[2]), sums)
    return sums


def error_correlation(
    matrices: Complex, sent: Complex, grid: Complex, bins: Integer, counted: Mask
) -> Complex:
    """The `correlation` of `grid[bins] - matrices @ sent` with itself, with no array in between."""
    matrices, sent, grid = (np.ascontiguousarray(x, np.complex64) for x in (matrices, sent, grid))
    sums = np.empty((len(bins), grid.shape[1], grid.shape[1]), np.complex128)
    _error_correlation(matrices, sent, grid, bins, _weights(counted, grid.shape[2]), sums)
    return sums


def _parts(values: Complex) -> Real:
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


def _weights(counted: Mask | None, count: int) -> Real:
    return (np.ones(count) if counted is None else counted).astype(np.float32).repeat(2)


@kernel
def _error_correlation(
    matrices: Complex, sent: Complex, grid: Complex, bins: Integer, weights: Real, sums: Complex
) -> None:
    errors, only = np.empty((1, *grid.shape[1:]), np.complex64), np.zeros(1, np.int64)
    for k in range(len(bins)):
        x, y = sent[k, 0], sent[k, -1]
        for p in range(grid.shape[1]):
            from_x, from_y = matrices[k, p, 0], matrices[k, p, -1] * np.float32(sent.shape[1] - 1)
            seen, error = grid[bins[k], p], errors[0, p]
            for s in range(len(error)):
                error[s] = seen[s] - (from_x * x[s] + from_y * y[s])
        _correlation(
            errors.view(np.float32), only, errors.view(np.float32), weights, sums[k : k + 1]
        )


@kernel
def _correlation(left: Real, bins: Integer, right: Real, weights: Real, sums: Complex) -> None:
    width = len(weights)
    whole, signs = width - width % LANES, simd.interleave(simd.splat(-1), simd.splat(1))[0]
    for k, i, j in np.ndindex(sums.shape):
        here, there = (bins[k] * left.shape[1] + i) * width, (k * right.shape[1] + j) * width
        real, imaginary = simd.splat(0), simd.splat(0)
        for n in range(0, whole, LANES):
            a, b = simd.load(left, here + n) * simd.load(weights, n), simd.load(right, there + n)
            real, imaginary = real + a * b, imaginary + a * simd.swap_pairs(b)
        total = complex(simd.total(real), simd.total(imaginary * signs))
        for n in range(whole, width, 2):
            value = complex(left[bins[k], i, n], left[bins[k], i, n + 1]) * weights[n]
            total += value * complex(right[k, j, n], -right[k, j, n + 1])
        sums[k, i, j] = total


def error_power(grid: Complex, expected: Complex) -> Real:
    """(bins,): the mean of |grid - expected|^2 on each bin."""
    seen = np.ascontiguousarray(grid, np.complex64).reshape(len(grid), -1)
    wanted = np.ascontiguousarray(expected, np.complex64).reshape(seen.shape)
    power = np.empty(len(grid))
    _error_power(seen.view(np.float32), wanted.view(np.float32), power)
    return power


@kernel
def _error_power(seen: Real, wanted: Real, power: Real) -> None:
    for k in range(len(power)):
        energy = np.float32(0)
        for n in range(seen.shape[1]):
            energy += (seen[k, n] - wanted[k, n]) ** 2
        power[k] = 2 * energy / seen.shape[1]
