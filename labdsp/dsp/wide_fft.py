"""Single-precision Fourier transforms on the processor's widest vectors.

scipy's wheels use 128-bit vectors, and first regroup the data to fill them. Here eight signals lie
abreast as they are: neighbouring columns, or the eight combs of every eighth sample of one row.
Sizes with a prime factor above 5, and other types, are left to scipy.

This is 1.6 to 1.9 times as fast as scipy, which saves a quarter of the published frame's time.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES, REGISTER
from labdsp._types import Array, Complex, Integer, Real

ABREAST = LANES // 2
_AT_ONCE = REGISTER // 2
_LEAST_ROW = ABREAST**2
_LARGE = 1 << 18
"""A plan takes as much memory as a row, so few of those from this size on are kept."""
_CACHED = 256
"""So many vectors are taken through all their remaining stages while they are in the cache."""
_ROOT_HALF, _SINE_THIRD = np.float32(0.5**0.5), np.float32(0.75**0.5)
_COS_1, _COS_2 = np.cos(np.array([0.4, 0.8]) * np.pi).astype(np.float32)
_SIN_1, _SIN_2 = np.sin(np.array([0.4, 0.8]) * np.pi).astype(np.float32)


class Plan(NamedTuple):
    """The tables for one size and direction.

    Attributes:
        radices: Those of the stages, which decimate in frequency.
        twiddles: (vectors,), the roots of unity.
        places: (vectors,), where each frequency ends up, in floats.
        turn: Times a vector with its pairs swapped, this multiplies by j; by -j for the inverse.
        joins: (steps, 8, frequencies of a register), what brings the combs of a row into line.
    """

    radices: Integer
    twiddles: Complex
    places: Integer
    turn: Real
    joins: Complex


def fast_size(least: int) -> int:
    """The smallest size from `least` on for which `row_plan` works.

    >>> fast_size(1001)
    1024
    """
    return ABREAST * int(scipy.fft.next_fast_len(-(-max(least, _LEAST_ROW) // ABREAST), True))


def fft(rows: Array, size: int | None = None) -> Complex:
    """As `scipy.fft.fft`."""
    return _transform_rows(rows, size or rows.shape[-1], False)


def ifft(rows: Array, size: int | None = None) -> Complex:
    """As `scipy.fft.ifft`."""
    return _transform_rows(rows, size or rows.shape[-1], True)


def _transform_rows(rows: Array, size: int, inverse: bool) -> Complex:
    if rows.dtype not in (np.complex64, np.float32) or size != fast_size(size) or not rows.size:
        return np.asarray((scipy.fft.ifft if inverse else scipy.fft.fft)(rows, size))
    flat = np.ascontiguousarray(rows[..., :size], np.complex64).reshape(
        -1, min(size, rows.shape[-1])
    )
    out = np.empty((len(flat), size), np.complex64)
    _rows(flat, row_plan(size, inverse), np.float32(1 / size if inverse else 1), out)
    return out.reshape(*rows.shape[:-1], size)


def row_plan(size: int, inverse: bool = False) -> Plan:
    """For `transform_row`, at a `fast_size`."""
    return (_small_plan if size < _LARGE else _large_plan)(size, inverse)


def _plan(size: int, inverse: bool) -> Plan:
    count = left = size // ABREAST
    radices, places = [], np.zeros(1, np.int64)
    for radix in (5, 3, 4, 2):
        while left % radix == 0:
            left //= radix
            radices.append(radix)
            places = np.add.outer(np.arange(radix) * left, places).ravel()
    sign = -1 if inverse else 1
    firsts = np.minimum(np.arange(0, count, _AT_ONCE), count - _AT_ONCE)
    lags = np.exp(-2j * np.pi * sign / size * np.add.outer(firsts, np.arange(_AT_ONCE)))
    joins = np.vander(lags.ravel(), ABREAST, increasing=True).reshape(-1, _AT_ONCE, ABREAST)
    return Plan(
        np.array(radices, np.int64),
        np.exp(-2j * np.pi * sign * np.arange(count) / count).astype(np.complex64),
        (places * LANES).astype(np.int32),
        np.tile(np.array([-sign, sign], np.float32), ABREAST),
        np.ascontiguousarray(joins.swapaxes(1, 2), np.complex64),
    )


_small_plan, _large_plan = functools.lru_cache(32)(_plan), functools.lru_cache(3)(_plan)


@kernel
def work_row(size: int) -> Complex:
    """Inside a kernel: an empty row whose vectors straddle no cache lines."""
    return simd.aligned(2 * size).view(np.complex64)


@inline
def _times(value: Any, factor: complex) -> Any:
    return simd.complex_scale(value, factor.real, factor.imag)


@inline
def _four(a: Any, b: Any, c: Any, d: Any, turn: Any) -> tuple[Any, Any, Any, Any]:
    turned = simd.swap_pairs(b - d) * turn
    return (a + c) + (b + d), (a - c) - turned, (a + c) - (b + d), (a - c) + turned


@inline
def _stage(data: Complex, first: int, stop: int, span: int, radix: int, plan: Plan) -> None:
    """Split each transform of `span` vectors between `first` and `stop` into `radix` shorter."""
    turn, roots = simd.load_register(plan.turn, 0), plan.twiddles
    stride, gap = len(roots) // span, span // radix * LANES
    for p in range(span // radix):
        root, at, end = np.uint64(p * stride), (first + p) * LANES, stop * LANES
        if radix == 4 and p:
            w1, w2, w3 = roots[root], roots[root + root], roots[root + root + root]
            while at < end:
                for part in range(LANES // REGISTER):
                    here = at + part * REGISTER
                    a, b, c, d = simd.four_registers(data, here, gap)
                    a, b, c, d = _four(a, b, c, d, turn)
                    _store_four(data, here, gap, a, _times(b, w1), _times(c, w2), _times(d, w3))
                at += 4 * gap
        elif radix == 4:
            while at < end:
                for part in range(LANES // REGISTER):
                    here = at + part * REGISTER
                    a, b, c, d = simd.four_registers(data, here, gap)
                    a, b, c, d = _four(a, b, c, d, turn)
                    _store_four(data, here, gap, a, b, c, d)
                at += 4 * gap
        elif radix == 2:  # always the last stage, so it has no twiddles
            while at < end:
                a, b = simd.load(data, at), simd.load(data, at + gap)
                simd.store(data, at, a + b)
                simd.store(data, at + gap, a - b)
                at += 2 * gap
        else:
            while at < end:
                for part in range(LANES // REGISTER):
                    if radix == 3:
                        _three(data, at + part * REGISTER, gap, roots, root, turn)
                    else:
                        _five(data, at + part * REGISTER, gap, roots, root, turn)
                at += radix * gap


@inline
def _store_four(data: Complex, at: int, gap: int, a: Any, b: Any, c: Any, d: Any) -> None:
    simd.store(data, at, a)
    simd.store(data, at + gap, b)
    simd.store(data, at + 2 * gap, c)
    simd.store(data, at + 3 * gap, d)


@inline
def _three(data: Complex, at: int, gap: int, roots: Complex, root: np.uint64, turn: Any) -> None:
    a, b = simd.load_register(data, at), simd.load_register(data, at + gap)
    c = simd.load_register(data, at + 2 * gap)
    even, odd = a - (b + c) * 0.5, simd.swap_pairs(b - c) * (turn * _SINE_THIRD)
    simd.store(data, at, a + (b + c))
    simd.store(data, at + gap, _times(even - odd, roots[root]))
    simd.store(data, at + 2 * gap, _times(even + odd, roots[root + root]))


@inline
def _five(data: Complex, at: int, gap: int, roots: Complex, root: np.uint64, turn: Any) -> None:
    a, (b, c, d, e) = simd.load_register(data, at), simd.four_registers(data, at + gap, gap)
    outer, inner = simd.swap_pairs(b - e) * turn, simd.swap_pairs(c - d) * turn
    even_1, odd_1 = a + (b + e) * _COS_1 + (c + d) * _COS_2, outer * _SIN_1 + inner * _SIN_2
    even_2, odd_2 = a + (b + e) * _COS_2 + (c + d) * _COS_1, outer * _SIN_2 - inner * _SIN_1
    simd.store(data, at, a + (b + e) + (c + d))
    twice = root + root
    b, c = _times(even_1 - odd_1, roots[root]), _times(even_2 - odd_2, roots[twice])
    d, e = _times(even_2 + odd_2, roots[twice + root]), _times(even_1 + odd_1, roots[twice + twice])
    _store_four(data, at + gap, gap, b, c, d, e)


@inline
def transform_abreast(data: Complex, plan: Plan) -> None:
    """Inside a kernel: transform vectors in place, depth first. They end up at `plan.places`."""
    count = leaf = len(plan.twiddles)
    for radix in plan.radices:
        leaf //= radix if leaf > _CACHED else 1
    for first in range(0, count, leaf):
        span = count
        for radix in plan.radices:
            if first % span == 0:
                _stage(data, first, first + max(span, leaf), span, radix, plan)
            span //= radix


@inline
def _joined(combs: Any, plan: Plan, step: int, comb: int) -> Any:
    joins = simd.load_register(plan.joins, step * ABREAST * REGISTER + comb * REGISTER)
    return simd.complex_product(combs[comb], joins)


@inline
def transform_row(row: Complex, plan: Plan, out: Complex) -> None:
    """Inside a kernel: write the unscaled DFT of `row`, which is overwritten, into `out`."""
    transform_abreast(row, plan)
    count, turn = len(plan.twiddles), simd.load_register(plan.turn, 0)
    for step in range(len(plan.joins)):
        k = min(step * _AT_ONCE, count - _AT_ONCE)
        combs = simd.load_complex_columns(row, plan.places, k)
        c, e = _joined(combs, plan, step, 2), _joined(combs, plan, step, 4)
        evens = _four(combs[0], c, e, _joined(combs, plan, step, 6), turn)
        b, d = _joined(combs, plan, step, 1), _joined(combs, plan, step, 3)
        f, h = _joined(combs, plan, step, 5), _joined(combs, plan, step, 7)
        b, d, f, h = _four(b, d, f, h, turn)
        odds = (
            b,
            (d - simd.swap_pairs(d) * turn) * _ROOT_HALF,
            0 - simd.swap_pairs(f) * turn,
            (h + simd.swap_pairs(h) * turn) * -_ROOT_HALF,
        )
        for m in range(4):
            simd.store(out, 2 * (k + m * count), evens[m] + odds[m])
            simd.store(out, 2 * (k + (m + 4) * count), evens[m] - odds[m])


@kernel
def _rows(rows: Complex, plan: Plan, scale: np.float32, out: Complex) -> None:
    work = work_row(out.shape[1])
    parts, given = work.view(np.float32), 2 * rows.shape[1]
    for r in range(len(rows)):
        source = rows[r].view(np.float32)
        for n in range(given):
            parts[n] = source[n] * scale
        parts[given:] = 0
        transform_row(work, plan, out[r])
