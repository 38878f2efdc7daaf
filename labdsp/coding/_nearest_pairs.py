"""The quick round of `detect_pairs`: four points on each polarization, many cells side by side.

A pair with either point outside its four is at least as far as that point alone allows. Cells for
which this bound does not rule out every such pair are left to the full search.
"""

import functools
import math
from typing import Any

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES, REGISTER, get_row, set_row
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
    near, sums = simd.rows(2 * LANES, REGISTER), simd.rows(4, REGISTER)
    costs, shares = simd.rows(16, REGISTER), simd.rows(8, REGISTER)
    planar, squares = simd.rows(4, width).reshape(2, 2, width), np.zeros((2, width), np.int32)
    weights, slack = simd.aligned(width), simd.aligned(width)
    planar[:], weights[:] = 0, 0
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
        for first in range(0, width, REGISTER):
            for p in range(2):
                columns = simd.load_columns(tables, squares, p * width + first)
                for n in range(LANES):
                    set_row(near, p * LANES + n, columns[n])
                for at in range(2 * first, 2 * (first + REGISTER), LANES):
                    simd.prefetch(matched, 2 * (2 * k + 2 + p) * count + at)
                    simd.prefetch(means, 2 * (2 * k + p) * count + at)
                for bit in range(bits):
                    simd.prefetch(llr, ((2 * k + p) * bits + bit) * count + first)
            forced = simd.four_registers(planar, first, width)
            best, label_x, label_y = _costs(near, forced, gain_x, gain_y, cross, costs)
            joint = _weigh(near, costs, best, shares)
            x, y = _moments(near, shares, 0), _moments(near, shares, 1)
            bound = simd.minimum(get_row(near, 12) / own[0], get_row(near, LANES + 12) / own[1])
            room = bound - best - margin
            simd.store(slack, first, room)
            real = joint[0] - x[0] * y[0] - x[1] * y[1]
            terms = (x[2], y[2], real, joint[1] - x[1] * y[0] + x[0] * y[1])
            for i in range(4):
                term = simd.where_less(0, room, terms[i] * simd.load_register(weights, first), 0)
                set_row(sums, i, get_row(sums, i) + term)
            for p in range(2):
                at, values = p * (3 + bits) * width + first, y if p else x
                simd.store(results, at, label_y if p else label_x)
                simd.store(results, at + width, values[0])
                simd.store(results, at + 2 * width, values[1])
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
    """Where in the tables each cell's row starts, from its real and imaginary parts."""
    middle, last, zero = np.float32(size / 2), np.float32(size - 1), np.float32(0)
    across, along = np.float32(size * LANES), np.float32(LANES)
    squares[:] = (len(reaches) - 1) * size**2 * LANES
    for kind in range(len(reaches) - 1):
        scale, base = np.float32(middle / reaches[kind]), np.int32(kind * size**2 * LANES)
        for s in range(len(kinds)):
            x, y = planar[0, s] * scale + middle, planar[1, s] * scale + middle
            x, y = min(x, last) if x > zero else zero, min(y, last) if y > zero else zero
            square = np.int32(base + np.int32(np.floor(x) * across + np.floor(y) * along))
            squares[s] = square if kinds[s] == kind else squares[s]


@inline
def _four(rows: Real, first: int) -> tuple[Any, Any, Any, Any]:
    return simd.four_registers(rows, first * REGISTER, REGISTER)


@inline
def _ratios(near: Real, shares: Real, p: int, results: Real, first: int) -> None:
    """One polarization's LLRs. Each bit is taken off the labels in turn, from the highest down."""
    (a, b, c, d), weights = _four(near, p * LANES + 8), _four(shares, 4 * p)
    for bit in range(results.shape[1] - 4, -1, -1):
        worth = np.float32(1 << bit)
        zero = one = simd.splat_register(_LEAST_ODDS)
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
def _costs(
    near: Real, forced: Any, gain_x: float, gain_y: float, cross: complex, costs: Real
) -> tuple[Any, Any, Any]:
    """Fill in the distances of the 16 pairs. Returns the least, and that pair's labels."""
    best, label_x = simd.splat_register(np.inf), simd.splat_register(0)
    label_y, real, imaginary = label_x, 2 * cross.real, 2 * cross.imag
    for i in range(4):
        a, b = get_row(near, i) - forced[0], get_row(near, 4 + i) - forced[1]
        alone, before = (a * a + b * b) * gain_x, best
        along, across = a * real + b * imaginary, b * real - a * imaginary
        for j in range(4):
            c, d = get_row(near, LANES + j) - forced[2], get_row(near, LANES + 4 + j) - forced[3]
            cost = alone + c * (c * gain_y + along) + d * (d * gain_y + across)
            set_row(costs, 4 * i + j, cost)
            label_y = simd.where_less(cost, best, get_row(near, LANES + 8 + j), label_y)
            best = simd.minimum(cost, best)
        label_x = simd.where_less(best, before, get_row(near, 8 + i), label_x)
    return best, label_x, label_y


@inline
def _weigh(near: Real, costs: Real, best: Any, shares: Real) -> tuple[Any, Any]:
    """Fill in each point's odds against the best pair. Returns the parts of the mean of x y*."""
    for n in range(len(costs)):
        set_row(costs, n, simd.exp(best - get_row(costs, n)))
    total = real = imaginary = simd.splat_register(0)
    for i in range(4):
        column, row = simd.four_registers(costs, i * REGISTER, 4 * REGISTER), _four(costs, 4 * i)
        set_row(shares, 4 + i, (column[0] + column[1]) + (column[2] + column[3]))
        share = (row[0] + row[1]) + (row[2] + row[3])
        set_row(shares, i, share)
        a, b = get_row(near, i), get_row(near, 4 + i)
        c, d = _dot(row, _four(near, LANES)), _dot(row, _four(near, LANES + 4))
        total, real, imaginary = total + share, real + a * c + b * d, imaginary + b * c - a * d
    return real / total, imaginary / total


@inline
def _dot(a: Any, b: Any) -> Any:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@inline
def _moments(near: Real, shares: Real, p: int) -> tuple[Any, Any, Any]:
    """The two parts of one polarization's mean, and its variance."""
    total = a = b = energy = simd.splat_register(0)
    for i in range(4):
        share = get_row(shares, 4 * p + i)
        c, d = get_row(near, p * LANES + i), get_row(near, p * LANES + 4 + i)
        total, a, b = total + share, a + share * c, b + share * d
        energy += share * (c * c + d * d)
    scale = 1 / total
    a, b = a * scale, b * scale
    return a, b, simd.maximum(energy * scale - a * a - b * b, 0)
