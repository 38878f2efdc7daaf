"""Unitary transforms along an array's first axis, with the step before or after done on the way.

Such an array is larger than the cache, so a step of its own would cost half as much as the
transform. Sizes with a prime factor above 5, and types other than complex64, are left to scipy.
"""

import numpy as np
import scipy.fft

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES
from labdsp._types import Complex, Integer
from labdsp.dsp.phase import correlate_segments, turn_rows
from labdsp.dsp.wide_fft import ABREAST, Plan, row_plan, transform_abreast, work_row
from labdsp.errors import SettingsError

_TILES = 8
"""Vectors taken from a row at once. Rows lie far apart, so each visit to one is slow."""
_AHEAD = 4
"""The row so far ahead is fetched meanwhile."""
_NONE = np.empty((0, 0), np.complex64)


def transform_columns(
    values: Complex,
    *,
    inverse: bool = False,
    turns: Complex | None = None,
    bins: int | None = None,
    out: Complex | None = None,
) -> Complex:
    """The unitary DFT along the first axis of (samples, ..., symbols).

    Args:
        values: What is transformed.
        inverse: Whether to transform back.
        turns: (segments, symbols), what equal segments of each column are first multiplied by.
        bins: Keep only so many, those nearest to zero. Negative indices still work.
        out: Holds the result if it can. It may be `values`.
    """
    size, kept = len(values), _kept(bins or len(values), len(values))
    _check_fit(size, len(kept), 1 if turns is None else len(turns))
    if not _is_fast(size, values):
        if turns is not None:
            parts = values.reshape(len(turns), -1, values.shape[-1])
            values = turn_rows(parts, turns).reshape(values.shape)
        result = (scipy.fft.ifft if inverse else scipy.fft.fft)(values, axis=0, norm="ortho")
        return result[kept] if len(kept) < size else result
    shape = (len(kept), *values.shape[1:])
    fits = out is not None and (out.shape, out.dtype) == (shape, values.dtype)
    if out is None or not (fits and out.flags.c_contiguous):
        out = np.empty(shape, np.complex64)
    if turns is not None:
        spread = np.broadcast_to(turns, (*values.shape[1:-1], len(turns), values.shape[-1]))
        turns = _flat(np.moveaxis(spread, -2, 0))
    plan, turns = row_plan(size * ABREAST, inverse), _NONE if turns is None else turns
    _columns(_flat(values), turns, plan, plan.places[kept], _NONE, _flat(out))
    return out


def correlate_with_inverse(windows: Complex, grid: Complex, segments: int) -> Complex:
    """`correlate_segments` of `windows` with the inverse transform of `grid`, of any `bins`."""
    size = len(windows)
    _check_fit(size, len(grid), segments)
    if not _is_fast(size, grid):
        whole = np.zeros((size, *grid.shape[1:]), grid.dtype)
        whole[_kept(len(grid), size)] = grid
        return correlate_segments(windows, transform_columns(whole, inverse=True), segments)
    sums = np.empty((segments, *grid.shape[1:]), np.complex64)
    plan, others = row_plan(size * ABREAST, inverse=True), windows.reshape(size, *grid.shape[1:])
    _columns(_flat(grid), _NONE, plan, plan.places, _flat(others), _flat(sums))
    return np.asarray(sums.sum(axis=1))


def _check_fit(size: int, bins: int, segments: int) -> None:
    if bins > size or size % segments:
        raise SettingsError(f"{size} samples cannot have {bins} bins and {segments} equal segments")


def _kept(bins: int, size: int) -> Integer:
    return np.concatenate([np.arange(bins - bins // 2), np.arange(size - bins // 2, size)])


def _is_fast(size: int, values: Complex) -> bool:
    is_smooth = size == scipy.fft.next_fast_len(size, True)
    return is_smooth and values[0].size >= ABREAST and values.dtype == np.complex64


def _flat(values: Complex) -> Complex:
    return np.require(values, np.complex64, ["C", "W"]).reshape(len(values), -1)


@kernel
def _columns(
    values: Complex, turns: Complex, plan: Plan, places: Integer, others: Complex, out: Complex
) -> None:
    """Write the results at `places`; or, given `others`, their sums with the results' conjugate."""
    size, width = len(plan.places), values.shape[1]
    count, pitch = max(2, min(_TILES, 4096 // size)), (size + 1) * ABREAST
    tiles, sums = work_row(count * pitch).reshape(count, pitch), work_row(count * ABREAST)
    # The last tile may overlap its neighbour. Batches count from the end, so both are in one.
    starts = np.empty(-(-width // ABREAST), np.int64)
    for t in range(len(starts)):
        starts[t] = 2 * min(t * ABREAST, width - ABREAST)
    for stop in range((len(starts) - 1) % count + 1, len(starts) + 1, count):
        batch = starts[max(0, stop - count) : stop]
        _fetch(values, turns, batch, size, tiles)
        for t in range(len(batch)):
            transform_abreast(tiles[t], plan)
        if len(others):
            _correlate(tiles, places, others, batch, sums, out)
        else:
            scale = np.float32(size**-0.5)
            for n in range(len(places)):
                for t in range(len(batch)):
                    vector = simd.load(tiles, 2 * t * pitch + places[n]) * scale
                    simd.prefetch(out, 2 * (n + _AHEAD) * width + batch[t])
                    simd.store(out, 2 * n * width + batch[t], vector)


@inline
def _fetch(values: Complex, turns: Complex, batch: Integer, size: int, tiles: Complex) -> None:
    """Where `values` has fewer rows than `size`, zeros go into the middle."""
    (rows, width), pitch = values.shape, 2 * tiles.shape[1]
    middle, length = rows - rows // 2, rows // max(len(turns), 1)
    for t in range(len(batch)):
        for n in range(middle, middle + size - rows):
            simd.store(tiles, t * pitch + n * LANES, simd.splat(0))
    for first in range(0, rows, length):
        own = 2 * (first // length) * width
        for n in range(first, first + length):
            place = (n if n < middle else n + size - rows) * LANES
            for t in range(len(batch)):
                vector = simd.load(values, 2 * n * width + batch[t])
                simd.prefetch(values, 2 * (n + _AHEAD) * width + batch[t])
                if len(turns):
                    vector = simd.complex_product(vector, simd.load(turns, own + batch[t]))
                simd.store(tiles, t * pitch + place, vector)


@inline
def _correlate(
    tiles: Complex, places: Integer, others: Complex, batch: Integer, sums: Complex, out: Complex
) -> None:
    size, width = others.shape
    length, scale = size // len(out), np.float32(size**-0.5)
    conjugate, _ = simd.interleave(simd.splat(scale), simd.splat(-scale))
    for segment in range(len(out)):
        for t in range(len(batch)):
            simd.store(sums, t * LANES, simd.splat(0))
        for n in range(segment * length, (segment + 1) * length):
            for t in range(len(batch)):
                vector = simd.load(tiles, 2 * t * tiles.shape[1] + places[n]) * conjugate
                simd.prefetch(others, 2 * (n + _AHEAD) * width + batch[t])
                term = simd.complex_product(simd.load(others, 2 * n * width + batch[t]), vector)
                simd.store(sums, t * LANES, simd.load(sums, t * LANES) + term)
        for t in range(len(batch)):
            simd.store(out, 2 * segment * width + batch[t], simd.load(sums, t * LANES))
