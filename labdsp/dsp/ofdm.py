"""OFDM modulation and demodulation.

A *grid* is complex64 (FFT bins, polarizations, symbols), so that subcarrier k is `grid[k]` for
negative k as well. Its transform along the first axis holds each symbol's *window* of samples.
"""

import itertools

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.dsp.downconvert import Baseband
from labdsp.dsp.phase import correlate_segments, phasor
from labdsp.dsp.resample import COMPLEX_TAPS, complex_filter_bank, fine_place, interpolate
from labdsp.dsp.wide_fft import ABREAST, ifft, transform_columns
from labdsp.errors import SettingsError

_SYMBOLS_AT_ONCE = 64
_OVERSAMPLING = 16


def to_grid(windows: Complex, overwrite: bool = False) -> Complex:
    """The unitary transform of windows (samples, polarizations, symbols), which it may reuse.

    Args:
        windows: complex64 (FFT size, outputs, symbols), from `cut_symbols`.
        overwrite: Whether the result may take the memory of `windows`.

    Returns:
        complex64 (FFT bins, polarizations, symbols), with the carrier in bin 0.

    Example:
        `grid = to_grid(record.windows)`
    """
    return transform_columns(windows, out=windows if overwrite else None)


def to_windows(grid: Complex) -> Complex:
    """The inverse of `to_grid`."""
    return transform_columns(grid, inverse=True)


def modulate(grid: Complex, prefix: int) -> Complex:
    """(polarizations, samples): the symbols in turn, each behind its cyclic prefix."""
    windows = to_windows(grid)
    extended = np.concatenate([windows[len(windows) - prefix :], windows])
    return extended.transpose(1, 2, 0).reshape(grid.shape[1], -1)


def sample_symbols(cells: Complex, subcarriers: Integer, size: int, cycles: Real) -> Complex:
    """(symbols, instants): symbols at any instants, to a 32nd of a sample, for a matched filter.

    Args:
        cells: (subcarriers, symbols).
        subcarriers: Their indices.
        size: The FFT's.
        cycles: (instants,), the time from the start of the window, in lengths of it.
    """
    spectrum = np.zeros((cells.shape[1], _OVERSAMPLING * size), np.complex64)
    spectrum[:, subcarriers] = cells.T
    places = np.rint(cycles * spectrum.shape[1]).astype(int)
    return ifft(spectrum).take(places % spectrum.shape[1], axis=1)


def cut_windows(
    field: Baseband,
    starts_s: Real,
    sample_rate_hz: float,
    size: int,
    carrier_hz: float,
) -> Complex:
    """Resample windows on the transmitter's clock, and remove what is left of the carrier.

    Args:
        field: The record.
        starts_s: (symbols,), the time of each window's first sample.
        sample_rate_hz: The transmitter's rate as the scope's clock measures it.
        size: Samples in a window.
        carrier_hz: The carrier's frequency in the record, before downconversion.

    Returns:
        complex64 (size, polarizations, symbols).
    """
    positions, step = starts_s * field.sample_rate_hz, field.sample_rate_hz / sample_rate_hz
    margin = COMPLEX_TAPS // 2
    if (
        not margin
        <= positions.min()
        <= positions.max()
        < len(field.samples.T) - margin - step * size
    ):
        raise SettingsError("a window lies outside the record")
    turn = -2 * np.pi * (carrier_hz - field.centre_hz)
    across = phasor(np.concatenate([turn * starts_s, np.zeros(ABREAST)]))
    within = phasor(turn / sample_rate_hz * np.arange(size))
    windows = np.empty((size, len(field.samples), len(starts_s)), np.complex64)
    for p, samples in enumerate(field.samples):
        signal = np.ascontiguousarray(samples, np.complex64)
        _cut(signal, positions, step, complex_filter_bank(field.band), across, within, p, windows)
    return windows


@kernel
def _cut(
    signal: Complex,
    positions: Real,
    step: float,
    bank: Real,
    across: Complex,
    within: Complex,
    p: int,
    windows: Complex,
) -> None:
    """`across` is padded to whole vectors."""
    size, lanes, count = windows.shape
    places, spare = np.empty(_SYMBOLS_AT_ONCE, np.int64), np.empty(ABREAST, np.complex64)
    for first in range(0, count, _SYMBOLS_AT_ONCE):
        starts = positions[first : first + _SYMBOLS_AT_ONCE]
        places[:] = fine_place(starts[0])
        for n in range(size):
            offset, real, imaginary = n * step, within[n].real, within[n].imag
            turn, _ = simd.interleave(simd.splat(real), simd.splat(imaginary))
            for s in range(len(starts)):
                places[s] = fine_place(starts[s] + offset)
            for s in range(0, len(starts), ABREAST):
                phasors = simd.complex_product(simd.load(across, 2 * (first + s)), turn)
                values = simd.complex_product(interpolate(signal, places, s, bank), phasors)
                if s + ABREAST <= len(starts):
                    simd.store(windows, 2 * ((n * lanes + p) * count + first + s), values)
                else:
                    simd.store(spare, 0, values)
                    for i in range(len(starts) - s):
                        windows[n, p, first + s + i] = spare[i]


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


def correlation(left: Complex, right: Complex, counted: Mask | None = None) -> Complex:
    """(rows, i, j): the sum over the counted symbols of `left[:, i]` times conj(`right[:, j]`)."""
    left, right = (np.ascontiguousarray(x, np.complex64) for x in (left, right))
    weights = np.ones(left.shape[2], np.float32) if counted is None else counted.astype(np.float32)
    sums = np.empty((*left.shape[:2], right.shape[1]), np.complex128)
    _correlation(left.view(np.float32), right.view(np.float32), weights.repeat(2), sums)
    return sums


@kernel
def _correlation(left: Real, right: Real, weights: Real, sums: Complex) -> None:
    width = len(weights)
    whole, signs = width - width % LANES, simd.interleave(simd.splat(-1), simd.splat(1))[0]
    for k, i, j in np.ndindex(sums.shape):
        here, there = (k * left.shape[1] + i) * width, (k * right.shape[1] + j) * width
        real, imaginary = simd.splat(0), simd.splat(0)
        for n in range(0, whole, LANES):
            a, b = simd.load(left, here + n) * simd.load(weights, n), simd.load(right, there + n)
            real, imaginary = real + a * b, imaginary + a * simd.swap_pairs(b)
        total = complex(simd.total(real), simd.total(imaginary * signs))
        for n in range(whole, width, 2):
            value = complex(left[k, i, n], left[k, i, n + 1]) * weights[n]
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
