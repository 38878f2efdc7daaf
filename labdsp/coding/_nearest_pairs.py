"""The quick round of `detect_pairs`: four points on each polarization, 16 cells side by side.

A pair with either point outside its four is at least as far as that point alone allows. Cells for
which this bound does not rule out every such pair are left to the full search.
"""

import functools

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.coding.points import TABLE_SIZE, Points

NEGLIGIBLE = 20.0
"""Candidates this much less likely than the best, in nats, are left out. LLRs saturate there."""
_MARGINS = (5.0, 12.0)
"""How far the bound must exceed the best pair's distance, in nats: without LLRs, and with."""
_FAR = 1e3


@functools.lru_cache(maxsize=32)
def four_nearest(points: Points | None) -> Real:
    """(TABLE_SIZE**2, 16): for each square, the x, y and label of four points, and a bound.

    The bound is the least squared distance from the square to any other point.
    """
    values = np.zeros(1) if points is None else points.values
    values, reach = np.append(values, np.full(4, _FAR)), points.reach if points else 1.0
    axis = (np.arange(TABLE_SIZE) + 0.5) * (2 * reach / TABLE_SIZE) - reach
    distance = np.abs((axis[:, None] + 1j * axis).astype("c8").reshape(-1, 1) - values.astype("c8"))
    order = np.argpartition(distance, 4, axis=1)[:, :5]
    fifth = np.take_along_axis(distance, order[:, 4:], 1) - 2**0.5 * reach / TABLE_SIZE
    chosen = values[order[:, :4]]
    columns = [chosen.real, np.imag(chosen), order[:, :4], np.square(fifth).repeat(4, axis=1)]
    return np.hstack(columns).astype(np.float32)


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
    """Fill the fields of a `PairDetection`, and clear `pending` (rows, symbols) where proven."""
    count, bits = matched.shape[2], llr.shape[3]
    margin, last = _MARGINS[int(bits > 0)], np.float32(TABLE_SIZE - 1)
    near, forced = np.zeros((2, 13, LANES), np.float32), np.zeros((2, 2, LANES), np.float32)
    costs, shares = np.empty((16, LANES), np.float32), np.empty((2, 4, LANES), np.float32)
    found, odds = np.empty((11, LANES), np.float32), np.empty((2, LANES), np.float32)
    ratios = np.empty((2, max(bits, 1), LANES), np.float32)
    for k in range(len(matched)):
        gain_x, gain_y, cross = gram[k, 0, 0].real, gram[k, 1, 1].real, gram[k, 0, 1]
        over = 1 / (gain_x * gain_y - abs(cross) ** 2)
        own = (np.float32(gain_y * over), np.float32(gain_x * over))
        other = (np.complex64(-cross * over), np.complex64(-cross.conjugate() * over))
        for first in range(0, count, LANES):
            taken = min(LANES, count - first)
            for p in range(2):
                for n in range(taken):
                    s = np.uint64(first + n)
                    value = own[p] * matched[k, p, s] + other[p] * matched[k, 1 - p, s]
                    forced[p, 0, n], forced[p, 1, n], kind = value.real, value.imag, kinds[k, p, s]
                    scale, middle = np.float32(TABLE_SIZE / 2 / reaches[kind]), last / 2 + 0.5
                    x, y = value.real * scale + middle, value.imag * scale + middle
                    row = int(min(x, last)) if x > 0 else 0
                    column = int(min(y, last)) if y > 0 else 0
                    for i in range(13):
                        near[p, i, n] = tables[kind, np.uint64(row * TABLE_SIZE + column), i]
            _weigh(near, forced, gain_x, gain_y, cross, costs, shares, found)
            for p in range(2 * (bits > 0)):
                for bit in range(bits):
                    odds[:] = np.exp(-NEGLIGIBLE)
                    for i in range(4):
                        for n in range(LANES):
                            is_one = np.float32(np.int32(near[p, 8 + i, n]) >> np.int32(bit) & 1)
                            odds[0, n] += shares[p, i, n] * (np.float32(1) - is_one)
                            odds[1, n] += shares[p, i, n] * is_one
                    ratio = simd.log(simd.load(odds, LANES) / simd.load(odds, 0))
                    simd.store(ratios, (p * bits + bit) * LANES, ratio)
            xx = yy = real = imaginary = 0.0
            for n in range(taken):
                s = np.uint64(first + n)
                if not min(near[0, 12, n] / own[0], near[1, 12, n] / own[1]) > found[0, n] + margin:
                    continue
                pending[k, s] = False
                for p in range(2):
                    labels[k, p, s] = found[1 + p, n]
                    means[k, p, s] = complex(found[3 + 2 * p, n], found[4 + 2 * p, n])
                    for bit in range(bits):
                        llr[k, p, s, bit] = ratios[p, bit, n]
                if marked[s]:
                    xx, yy = xx + found[7, n], yy + found[8, n]
                    real, imaginary = real + found[9, n], imaginary + found[10, n]
            spread[k, 0, 0] += xx
            spread[k, 1, 1] += yy
            spread[k, 0, 1] += complex(real, imaginary)


@kernel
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
    y_at = 13 * LANES
    best, label_x, label_y = simd.splat(np.inf), simd.splat(0), simd.splat(0)
    for i in range(4):
        a = simd.load(near, i * LANES) - simd.load(forced, 0)
        b = simd.load(near, (4 + i) * LANES) - simd.load(forced, LANES)
        alone = (a * a + b * b) * gain_x
        along, across = 2 * (a * cross.real + b * cross.imag), 2 * (b * cross.real - a * cross.imag)
        for j in range(4):
            c = simd.load(near, y_at + j * LANES) - simd.load(forced, 2 * LANES)
            d = simd.load(near, y_at + (4 + j) * LANES) - simd.load(forced, 3 * LANES)
            cost = alone + c * (c * gain_y + along) + d * (d * gain_y + across)
            simd.store(costs, (4 * i + j) * LANES, cost)
            label_x = simd.where_less(cost, best, simd.load(near, (8 + i) * LANES), label_x)
            label_y = simd.where_less(cost, best, simd.load(near, y_at + (8 + j) * LANES), label_y)
            best = simd.minimum(cost, best)
    shares[:] = 0
    total, real, imaginary = simd.splat(0), simd.splat(0), simd.splat(0)
    for i in range(4):
        share, c, d = simd.splat(0), simd.splat(0), simd.splat(0)
        for j in range(4):
            weight = simd.exp(best - simd.load(costs, (4 * i + j) * LANES))
            simd.store(shares, (4 + j) * LANES, simd.load(shares, (4 + j) * LANES) + weight)
            share += weight
            c += weight * simd.load(near, y_at + j * LANES)
            d += weight * simd.load(near, y_at + (4 + j) * LANES)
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
