"""Fourier transforms of eight signals abreast, for the two shapes that dominate a capture's time.

scipy's wheels use 128-bit vectors, and first regroup the data to fill them. Here the data already
lie side by side, so the processor's widest vectors serve as they are, at about twice the speed.
"""

import functools

import numpy as np
import scipy.fft

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES
from labdsp._types import Complex, Real

_ABREAST = LANES // 2
_TILES = 8
"""Vectors taken from a row at once. Rows lie far apart, so each visit to one is slow."""
_TURN = np.tile(np.array([-1, 1], np.float32), _ABREAST)
"""Times a vector with its pairs swapped, this multiplies by j."""


def transform_columns(
    values: Complex, *, inverse: bool = False, out: Complex | None = None
) -> Complex:
    """The unitary DFT along the first axis. `out`, which may be `values`, is used if it can be."""
    size, width = len(values), values[0].size
    if size & (size - 1) or width < _ABREAST or values.dtype != np.complex64:
        return (scipy.fft.ifft if inverse else scipy.fft.fft)(values, axis=0, norm="ortho")
    values = np.ascontiguousarray(values)
    if out is None or (out.shape, out.dtype, out.flags.c_contiguous) != (
        values.shape,
        values.dtype,
        True,
    ):
        out = np.empty_like(values)
    _columns(values.reshape(size, width), _twiddles(size), _TURN, inverse, out.reshape(size, width))
    return out


def transform_band(rows: Complex, band: Complex) -> None:
    """Write the DFT of each row, around zero frequency only, into `band`.

    Args:
        rows: C-contiguous complex64 (rows, a power of two from 32); overwritten.
        band: complex64 (rows, bins), for frequencies ascending from -bins / 2.
    """
    size = rows.shape[1]
    _band(rows, _twiddles(size // _ABREAST), _TURN, _joining_twiddles(size, band.shape[1]), band)


@functools.lru_cache(maxsize=8)
def _twiddles(size: int) -> Complex:
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64)


@functools.lru_cache(maxsize=4)
def _joining_twiddles(size: int, bins: int) -> Real:
    """(bins, 2, lanes): what joins the transforms of every eighth sample into one."""
    cycles = np.outer(np.arange(bins) - bins // 2, np.arange(_ABREAST).repeat(2)) / size
    parts = [np.cos(2 * np.pi * cycles), -np.sin(2 * np.pi * cycles) * _TURN]
    return np.stack(parts, axis=1).astype(np.float32)


@inline
def _times(value: Real, factor: complex, turn: Real) -> Real:
    return value * factor.real + simd.swap_pairs(value) * (turn * factor.imag)


@kernel
def _stockham(data: Complex, spare: Complex, twiddles: Complex, signs: Real) -> Complex:
    """Transform `len(twiddles)` vectors, and return whichever buffer ends up holding them."""
    turn, length, stride = simd.load(signs, 0), len(twiddles), 1
    quarter = len(twiddles) // 4 * LANES
    while length >= 4:
        for p in range(length // 4):
            w1, w2, w3 = twiddles[p * stride], twiddles[2 * p * stride], twiddles[3 * p * stride]
            for q in range(stride):
                source, target = (q + stride * p) * LANES, (q + 4 * stride * p) * LANES
                a, b = simd.load(data, source), simd.load(data, source + quarter)
                c, d = simd.load(data, source + 2 * quarter), simd.load(data, source + 3 * quarter)
                turned = simd.swap_pairs(b - d) * turn
                simd.store(spare, target, (a + c) + (b + d))
                simd.store(spare, target + stride * LANES, _times((a - c) - turned, w1, turn))
                simd.store(spare, target + 2 * stride * LANES, _times((a + c) - (b + d), w2, turn))
                simd.store(spare, target + 3 * stride * LANES, _times((a - c) + turned, w3, turn))
        data, spare, length, stride = spare, data, length // 4, stride * 4
    if length == 2:
        for place in range(0, stride * LANES, LANES):
            a, b = simd.load(data, place), simd.load(data, place + stride * LANES)
            simd.store(data, place, a + b)
            simd.store(data, place + stride * LANES, a - b)
    return data


@kernel
def _columns(values: Complex, twiddles: Complex, signs: Real, inverse: bool, out: Complex) -> None:
    size, width = values.shape
    count = max(1, min(_TILES, 4096 // size))
    tiles = np.empty((count, (size + 1) * _ABREAST), np.complex64)
    spares = np.empty_like(tiles)
    scale, end, pitch = np.float32(size**-0.5), width - _ABREAST, 2 * tiles.shape[1]
    # The last tile may overlap its neighbour, so it is read before anything is written.
    last = np.empty(size * _ABREAST, np.complex64)
    for n in range(size):
        simd.store(last, n * LANES, simd.load(values, 2 * (n * width + end)))
    for first in range(0, end, count * _ABREAST):
        taken = min(count, -((first - end) // _ABREAST))
        for n in range(size):
            for t in range(taken):
                vector = simd.load(values, 2 * (n * width + first) + t * LANES)
                simd.store(tiles, t * pitch + n * LANES, vector)
        results = tiles
        for t in range(taken):
            result = _stockham(tiles[t], spares[t], twiddles, signs)
            results = tiles if result.ctypes.data == tiles[t].ctypes.data else spares
        for n in range(size):
            place = (-n if inverse else n) & (size - 1)
            for t in range(taken):
                vector = simd.load(results, t * pitch + place * LANES) * scale
                simd.store(out, 2 * (n * width + first) + t * LANES, vector)
    result = _stockham(last, spares[0], twiddles, signs)
    for n in range(size):
        place = (-n if inverse else n) & (size - 1)
        simd.store(out, 2 * (n * width + end), simd.load(result, place * LANES) * scale)


@kernel
def _band(rows: Complex, twiddles: Complex, signs: Real, joining: Real, band: Complex) -> None:
    spare, bins = np.empty(rows.shape[1], np.complex64), band.shape[1]
    for r in range(len(rows)):
        result = _stockham(rows[r], spare, twiddles, signs)
        for k in range(bins):
            parts = simd.load(result, ((k - bins // 2) & (len(twiddles) - 1)) * LANES)
            joined = parts * simd.load(joining, 2 * k * LANES)
            joined += simd.swap_pairs(parts) * simd.load(joining, (2 * k + 1) * LANES)
            band[r, k] = simd.complex_total(joined)
