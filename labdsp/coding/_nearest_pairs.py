"""The quick round of `detect_pairs`: four points on each polarization, 16 cells side by side.

A pair with either point outside its four is at least as far as that point alone allows. Cells for
which this bound does not rule out every such pair are left to the full search.
"""

import functools
import math
from typing import Any

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.coding.points import TABLE_SIZE, Points

NEGLIGIBLE = 20.0
"""Candidates this much less likely than the best, in nats, are left out. LLRs saturate there."""
_MARGINS = (5.0, 12.0)
"""How far the bound must exceed the best pair's distance, in nats: without LLRs, and with."""
_FAR = 1e3
_LEAST_ODDS = math.exp(-NEGLIGIBLE)


@functools.lru_cache(maxsize=4)
def quick_tables(constellations: tuple[Points, ...]) -> Real:
    """(kinds, size, size, 16). The last kind holds no symbol. Small tables stay in the cache."""
    size = min(TABLE_SIZE, 16 << (max(each.bits for each in constellations) + 1) // 2)
    tables = [_four_nearest(each, size) for each in (*constellations, None)]
    return np.stack(tables, out=simd.empty(len(tables), *tables[0].shape))


@functools.lru_cache(maxsize=32)
def _four_nearest(points: Points | None, size: int) -> Real:
    """For each square of the plane: the x, y and label of four points, and a bound.

    The bound is the least squared distance from the square to any other point.
    """
    values = np.zeros(1) if points is None else points.values
    values, reach = np.append(values, np.full(4, _FAR)), points.reach if points else 1.0
    axis = (np.arange(size) + 0.5) * (2 * reach / size) - reach
    distance = np.abs((axis[:, None] + 1j * axis).astype("c8").reshape(-1, 1) - values.astype("c8"))
    order = np.argpartition(distance, 4, axis=1)[:, :5]
    fifth = np.take_along_axis(distance, order[:, 4:], 1) - 2**0.5 * reach / size
    chosen = values[order[:, :4]]
    columns = [chosen.real, np.imag(chosen), order[:, :4], np.square(fifth).repeat(4, axis=1)]
    return np.hstack(columns).astype(np.float32).reshape(size, size, LANES)


@kernel
def search_nearest(
    matched: Complex,
    gram: Complex,
    kinds: Integer,
    marked: Mask,
    tables: Real,
    reaches: Real,
    labels: Integer,
    llr: Real,
    means: Complex,
    spread: Complex,
    pending: Mask,
) -> None:
    """Fill a `PairDetection`, and set `pending` (rows, symbols) if unproven."""
    count, bits = matched.shape[2], llr.shape[2]
    width = simd.padded(count, LANES)
    # A row's results, in whole vectors: for X and then Y the label, the mean's parts, the LLRs.
    results = simd.aligned(2 * (3 + bits) * width).reshape(2, 3 + bits, width)
    near, spare, sums = simd.rows(2 * LANES, LANES), simd.rows(LANES, LANES), simd.rows(4, LANES)
    forced, costs = simd.rows(4, LANES), simd.rows(16, LANES)
    shares, found = simd.rows(8, LANES), simd.rows(11, LANES)
    planar, squares = np.zeros((2, 2, width), np.float32), np.zeros((2, width), np.int32)
    weights, slack = np.zeros(width, np.float32), np.empty(width, np.float32)
    margin = _MARGINS[int(bits > 0)]
    for s in range(count):
        weights[s] = marked[s]
    for k in range(len(matched)):
        gain_x, gain_y, cross = gram[k, 0, 0].real, gram[k, 1, 1].real, gram[k, 0, 1]
        over = 1 / (gain_x * gain_y - abs(cross) ** 2)
        own = (np.float32(gain_y * over), np.float32(gain_x * over))
        other = (np.complex64(-cross * over), np.complex64(-cross.conjugate() * over))
        for p in range(2):
            mine, others, direct, crossed = matched[k, p], matched[k, 1 - p], own[p], other[p]
            for s in range(count):
                value = direct * mine[s] + crossed * others[s]
                planar[p, 0, s], planar[p, 1, s] = value.real, value.imag
            _locate(planar[p], kinds[k, p], reaches, tables.shape[1], squares[p])
        sums[:] = 0
        for first in range(0, width, LANES):
            for p in range(2):
                _look_up(tables, squares, p, first, spare, near)
                for at in (2 * first, 2 * first + LANES):
                    simd.prefetch(matched, 2 * (2 * k + 2 + p) * count + at)
                    simd.prefetch(means, 2 * (2 * k + p) * count + at)
                for bit in range(bits):
                    simd.prefetch(llr, ((2 * k + p) * bits + bit) * count + first)
            for i in range(4):
                simd.store(forced, i * LANES, simd.load(planar, i * width + first))
            _weigh(near, forced, gain_x, gain_y, cross, costs, shares, found)
            bound_x, bound_y = simd.load(near, 12 * LANES), simd.load(near, 28 * LANES)
            room = simd.minimum(bound_x / own[0], bound_y / own[1]) - simd.load(found, 0) - margin
            simd.store(slack, first, room)
            for i in range(4):
                term = simd.load(found, (7 + i) * LANES) * simd.load(weights, first)
                term = simd.where_less(0, room, term, 0)
                simd.store(sums, i * LANES, simd.load(sums, i * LANES) + term)
            for p in range(2):
                at = p * (3 + bits) * width + first
                for i, source in enumerate((1 + p, 3 + 2 * p, 4 + 2 * p)):
                    simd.store(results, at + i * width, simd.load(found, source * LANES))
                _ratios(near, shares, p, results, at + 3 * width)
        for p in range(2):
            for s in range(count):
                labels[k, p, s] = np.int32(results[p, 0, s])
            for s in range(count):
                means[k, p, s] = complex(results[p, 1, s], results[p, 2, s])
            for bit in range(bits):
                for s in range(count):
                    llr[k, p, bit, s] = results[p, 3 + bit, s]
        for s in range(count):
            pending[k, s] = not slack[s] > 0
        spread[k, 0, 0], spread[k, 1, 1] = sums[0].sum(), sums[1].sum()
        spread[k, 0, 1] = complex(sums[2].sum(), sums[3].sum())


@kernel
def _locate(planar: Real, kinds: Integer, reaches: Real, size: int, squares: Integer) -> None:
    """The row of the tables for each cell, from its real and imaginary parts."""
    middle, last, zero = np.float32(size / 2), np.float32(size - 1), np.float32(0)
    squares[:] = (len(reaches) - 1) * size**2
    for kind in range(len(reaches) - 1):
        scale, base = np.float32(middle / reaches[kind]), np.int32(kind * size**2)
        for s in range(len(kinds)):
            x, y = planar[0, s] * scale + middle, planar[1, s] * scale + middle
            x, y = min(x, last) if x > zero else zero, min(y, last) if y > zero else zero
            square = np.int32(base + np.int32(x) * size + np.int32(y))
            squares[s] = square if kinds[s] == kind else squares[s]


@inline
def _look_up(tables: Real, squares: Integer, p: int, first: int, spare: Real, near: Real) -> None:
    """Put the tables' rows for 16 cells into `near` as columns: two perfect shuffles transpose."""
    for n in range(4):
        cell = np.uint64(first + n)
        a, b = squares[p, cell], squares[p, cell + np.uint64(4)]
        c, d = squares[p, cell + np.uint64(8)], squares[p, cell + np.uint64(12)]
        _interleave(tables, a, b, c, d, spare, 4 * n)
    for n in range(4):
        _interleave(spare, n, n + 4, n + 8, n + 12, near, p * LANES + 4 * n)


@inline
def _interleave(source: Real, a: int, b: int, c: int, d: int, target: Real, first: int) -> None:
    """Take floats from these four rows in turn, and put them into the rows from `first` on."""
    evens = simd.interleave(simd.load(source, a * LANES), simd.load(source, c * LANES))
    odds = simd.interleave(simd.load(source, b * LANES), simd.load(source, d * LANES))
    vectors = simd.interleave(evens[0], odds[0]) + simd.interleave(evens[1], odds[1])
    for i in range(4):
        simd.store(target, (first + i) * LANES, vectors[i])


@inline
def _four(rows: Real, first: int) -> tuple[Any, Any, Any, Any]:
    at = first * LANES
    a, b = simd.load(rows, at), simd.load(rows, at + LANES)
    return a, b, simd.load(rows, at + 2 * LANES), simd.load(rows, at + 3 * LANES)


@inline
def _ratios(near: Real, shares: Real, p: int, results: Real, first: int) -> None:
    """One polarization's LLRs. Each bit is taken off the labels in turn, from the highest down."""
    (a, b, c, d), weights = _four(near, p * LANES + 8), _four(shares, 4 * p)
    for bit in range(results.shape[1] - 4, -1, -1):
        worth, zero, one = np.float32(1 << bit), simd.splat(_LEAST_ODDS), simd.splat(_LEAST_ODDS)
        a, zero, one = _add_by_bit(a, worth, weights[0], zero, one)
        b, zero, one = _add_by_bit(b, worth, weights[1], zero, one)
        c, zero, one = _add_by_bit(c, worth, weights[2], zero, one)
        d, zero, one = _add_by_bit(d, worth, weights[3], zero, one)
        simd.store(results, first + bit * results.shape[2], simd.log(one / zero))


@inline
def _add_by_bit(label: Any, worth: Any, share: Any, zero: Any, one: Any) -> tuple[Any, Any, Any]:
    return (
        simd.where_less(label, worth, label, label - worth),
        simd.where_less(label, worth, zero + share, zero),
        simd.where_less(label, worth, one, one + share),
    )


@inline
def _weigh(
    near: Real,
    forced: Real,
    gain_x: float,
    gain_y: float,
    cross: complex,
    costs: Real,
    shares: Real,
    found: Real,
) -> None:
    """Each point's probability in `shares`; in `found` the least cost, labels, means, spread."""
    y_at, (x_real, x_imaginary, y_real, y_imaginary) = LANES * LANES, _four(forced, 0)
    cs, ds, labels = _four(near, LANES), _four(near, LANES + 4), _four(near, LANES + 8)
    best, label_x, label_y = simd.splat(np.inf), simd.splat(0), simd.splat(0)
    for i in range(4):
        a, b = simd.load(near, i * LANES) - x_real, simd.load(near, (4 + i) * LANES) - x_imaginary
        alone, before = (a * a + b * b) * gain_x, best
        along, across = 2 * (a * cross.real + b * cross.imag), 2 * (b * cross.real - a * cross.imag)
        for j in range(4):
            c, d = cs[j] - y_real, ds[j] - y_imaginary
            cost = alone + (c * c + d * d) * gain_y + c * along + d * across
            simd.store(costs, (4 * i + j) * LANES, cost)
            label_y, best = (
                simd.where_less(cost, best, labels[j], label_y),
                simd.minimum(cost, best),
            )
        label_x = simd.where_less(best, before, simd.load(near, (8 + i) * LANES), label_x)
    for j in range(4):
        simd.store(shares, (4 + j) * LANES, simd.splat(0))
    total, real, imaginary = simd.splat(0), simd.splat(0), simd.splat(0)
    for i in range(4):
        share, c, d = simd.splat(0), simd.splat(0), simd.splat(0)
        for j in range(4):
            weight = simd.exp(best - simd.load(costs, (4 * i + j) * LANES))
            simd.store(shares, (4 + j) * LANES, simd.load(shares, (4 + j) * LANES) + weight)
            share += weight
            c, d = c + weight * cs[j], d + weight * ds[j]
        simd.store(shares, i * LANES, share)
        a, b = simd.load(near, i * LANES), simd.load(near, (4 + i) * LANES)
        total, real, imaginary = total + share, real + a * c + b * d, imaginary + b * c - a * d
    scale = 1 / total
    for p in range(2):
        a, b, energy = simd.splat(0), simd.splat(0), simd.splat(0)
        for i in range(4):
            share = simd.load(shares, (4 * p + i) * LANES) * scale
            c, d = (
                simd.load(near, p * y_at + i * LANES),
                simd.load(near, p * y_at + (4 + i) * LANES),
            )
            a, b, energy = a + share * c, b + share * d, energy + share * (c * c + d * d)
        simd.store(found, (3 + 2 * p) * LANES, a)
        simd.store(found, (4 + 2 * p) * LANES, b)
        simd.store(found, (7 + p) * LANES, simd.maximum(energy - a * a - b * b, 0))
    a, b = simd.load(found, 3 * LANES), simd.load(found, 4 * LANES)
    c, d = simd.load(found, 5 * LANES), simd.load(found, 6 * LANES)
    simd.store(found, 9 * LANES, real * scale - a * c - b * d)
    simd.store(found, 10 * LANES, imaginary * scale - b * c + a * d)
    simd.store(found, 0, best)
    simd.store(found, LANES, label_x)
    simd.store(found, 2 * LANES, label_y)
