"""The search over the hypotheses of one `Part` of a code, for a block of codewords side by side.

A code's loops are short, so each step of them serves several vectors of codewords. Every scratch
array has one row of a block's floats for each hypothesis or group.
"""

from typing import Any

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES
from labdsp._types import Integer, Real
from labdsp.coding._pruning import LLR_LIMIT

WIDE, NARROW = (0,) * 4, (0,)
"""A block has as many vectors as one of these has items, which the compiler then knows."""
_Vectors = tuple[int, ...]
HARD, MAX_LOG, EXACT = range(3)


@kernel
def search(
    vectors: _Vectors,
    matched: Real,
    gram: Real,
    counts: Integer,
    points: Real,
    shares: Real,
    edges: Integer,
    bits: Integer,
    members: Integer,
    mode: int,
    words: Real,
    llr: Real,
) -> None:
    """Search one `Part`: add its share to `words` and fill its bits of `llr`."""
    block = len(vectors) * LANES
    axes, width = matched.shape[1:]
    outer, groups, hypotheses = edges[0], len(edges) - 1, len(points)
    own = np.empty(hypotheses, np.float32)
    cross = np.empty((outer, hypotheses - outer), np.float32)
    metric, marginal = simd.rows(hypotheses, block), simd.rows(hypotheses, block)
    nearest, scratch = simd.rows(outer * groups, block), simd.rows(hypotheses + groups + 4, block)
    for c in range(len(matched)):
        if counts[c]:
            _quadratic_terms(gram[c], points, own, cross)
        for n in range(0, counts[c], block):
            for h in range(hypotheses):
                for v in range(0, block, LANES):
                    simd.store(metric, h * block + v, simd.splat(own[h]))
                for a in range(axes):
                    weight = points[h, a]
                    if weight:
                        for v in range(0, block, LANES):
                            term = simd.load(matched, (c * axes + a) * width + n + v) * weight
                            _add(metric, h * block + v, term)
            _decide(vectors, metric, cross, shares, edges, nearest, scratch, marginal)
            for v in range(0, block, LANES):
                _add(words, c * width + n + v, simd.load(scratch, v))
            first = c * llr.shape[1] * width + n
            if mode == EXACT:
                _probabilities(vectors, metric, cross, nearest, edges, scratch, marginal)
                _ratios(vectors, marginal, True, bits, members, llr, first)
            elif mode == MAX_LOG:
                _distances(vectors, metric, cross, nearest, edges, marginal)
                _ratios(vectors, marginal, False, bits, members, llr, first)


@inline
def _fill(rows: Real, first: int, stop: int, value: float) -> None:
    for place in range(first * rows.shape[1], stop * rows.shape[1], LANES):
        simd.store(rows, place, simd.splat(value))


@inline
def _add(values: Real, place: int, term: Any) -> None:
    simd.store(values, place, simd.load(values, place) + term)


@kernel
def _quadratic_terms(gram: Real, points: Real, own: Real, cross: Real) -> None:
    """Each hypothesis's own share of s' gram s, and that of each outer and inner pair."""
    outer, axes, columns = len(cross), len(gram), np.ascontiguousarray(points.T)
    weighted = np.zeros_like(columns)
    own[:] = 0
    for a in range(axes):
        for b in range(axes):
            entry = gram[a, b]
            for h in range(len(points)):
                weighted[a, h] += entry * columns[b, h]
        for h in range(len(points)):
            own[h] += weighted[a, h] * columns[a, h]
    for o in range(outer):
        row = cross[o]
        row[:] = 0
        for a in range(axes):
            weight, inner = points[o, a] + points[o, a], weighted[a, outer:]
            for i in range(len(row) if weight else 0):
                row[i] += weight * inner[i]


@inline
def _decide(
    vectors: _Vectors,
    metric: Real,
    cross: Real,
    shares: Real,
    edges: Integer,
    nearest: Real,
    scratch: Real,
    marginal: Real,
) -> None:
    """Put the best word's share into the first row of `scratch`.

    `nearest` gets each group's least metric for each outer hypothesis, and `marginal` how much
    farther than the best word each outer hypothesis leads.
    """
    block, outer, groups = len(vectors) * LANES, edges[0], len(edges) - 1
    best, candidate = block, 2 * block
    _fill(scratch, 0, 1, 0)
    _fill(scratch, 1, 2, np.inf)
    for o in range(outer):
        for v in range(0, block, LANES):
            simd.store(marginal, o * block + v, simd.load(metric, o * block + v))
            simd.store(scratch, candidate + v, simd.splat(shares[o]))
        for g in range(groups):
            start, stop = edges[g], edges[g + 1]
            for v in range(0, block, LANES):
                # Groups have an even size, and pairs halve the chain of dependent comparisons.
                least, share = _nearer(metric, cross, shares, o, start, v)
                i = start + 2
                while i < stop:
                    value, its_share = _nearer(metric, cross, shares, o, i, v)
                    share = simd.where_less(value, least, its_share, share)
                    least, i = simd.minimum(value, least), i + 2
                simd.store(nearest, (o * groups + g) * block + v, least)
                _add(marginal, o * block + v, least)
                _add(scratch, candidate + v, share)
        for v in range(0, block, LANES):
            distance, before = simd.load(marginal, o * block + v), simd.load(scratch, best + v)
            word = simd.load(scratch, candidate + v)
            simd.store(scratch, v, simd.where_less(distance, before, word, simd.load(scratch, v)))
            simd.store(scratch, best + v, simd.minimum(distance, before))
    for o in range(outer):
        for v in range(0, block, LANES):
            _add(marginal, o * block + v, 0 - simd.load(scratch, best + v))


@inline
def _nearer(metric: Real, cross: Real, shares: Real, o: int, i: int, v: int) -> tuple[Any, Any]:
    """The metric and the share of the nearer of inner hypotheses i and i + 1, given outer o."""
    row, column = np.uint64(o), np.uint64(i - len(cross))  # unsigned: no test for negative indices
    first = simd.load(metric, i * metric.shape[1] + v) + cross[row, column]
    second = simd.load(metric, (i + 1) * metric.shape[1] + v) + cross[row, column + np.uint64(1)]
    share = simd.where_less(second, first, shares[np.uint64(i + 1)], shares[np.uint64(i)])
    return simd.minimum(second, first), share


@inline
def _distances(
    vectors: _Vectors, metric: Real, cross: Real, nearest: Real, edges: Integer, marginal: Real
) -> None:
    """Extend the outer hypotheses' least distances in `marginal` to the inner ones."""
    block = len(vectors) * LANES
    outer, groups = edges[0], len(edges) - 1
    _fill(marginal, outer, len(marginal), np.inf)
    for o in range(outer):
        for g in range(groups):
            for i in range(edges[g], edges[g + 1]):
                both, least = cross[o, np.uint64(i - outer)], (o * groups + g) * block
                for v in range(0, block, LANES):
                    rest = simd.load(marginal, o * block + v) - simd.load(nearest, least + v)
                    before = simd.load(marginal, i * block + v)
                    simd.store(marginal, i * block + v, simd.minimum(rest + both, before))
    for place in range(outer * block, metric.size, LANES):
        _add(marginal, place, simd.load(metric, place))


@inline
def _probabilities(
    vectors: _Vectors,
    metric: Real,
    cross: Real,
    nearest: Real,
    edges: Integer,
    scratch: Real,
    marginal: Real,
) -> None:
    """Turn the outer hypotheses' least distances in `marginal` into every one's probability.

    Every term is a probability against the best word's, so none is subnormal or overflows.
    """
    block = len(vectors) * LANES
    outer, groups, masses = edges[0], len(edges) - 1, metric.size
    peak = masses + groups * block
    scale, product, base = peak + block, peak + 2 * block, peak + 3 * block
    _fill(marginal, outer, len(marginal), 0)
    for o in range(outer):
        for v in range(0, block, LANES):
            own = simd.exp(0 - simd.load(marginal, o * block + v))
            simd.store(scratch, peak + v, own)
            simd.store(scratch, scale + v, simd.where_less(0, own, 1 / own, 0))
            simd.store(scratch, product + v, simd.splat(1))
        for g in range(groups):
            mass, least = masses + g * block, (o * groups + g) * block
            for v in range(0, block, LANES):
                excess = simd.load(marginal, o * block + v)
                simd.store(scratch, base + v, simd.load(nearest, least + v) - excess)
                simd.store(scratch, mass + v, simd.splat(0))
            for i in range(edges[g], edges[g + 1]):
                both = cross[o, np.uint64(i - outer)]
                for v in range(0, block, LANES):
                    distance = simd.load(metric, i * block + v) + both
                    term = simd.exp(simd.load(scratch, base + v) - distance)
                    simd.store(scratch, i * block + v, term)
                    _add(scratch, mass + v, term)
            for v in range(0, block, LANES):
                ratio = simd.maximum(
                    simd.load(scratch, mass + v) * simd.load(scratch, scale + v), 1
                )
                simd.store(scratch, mass + v, ratio)
                simd.store(scratch, product + v, simd.load(scratch, product + v) * ratio)
        for v in range(0, block, LANES):
            whole = simd.load(scratch, peak + v) * simd.load(scratch, product + v)
            simd.store(marginal, o * block + v, whole)
        for g in range(groups):
            for v in range(0, block, LANES):
                others = simd.load(scratch, product + v) / simd.load(
                    scratch, masses + g * block + v
                )
                simd.store(scratch, base + v, others)
            for i in range(edges[g], edges[g + 1]):
                for v in range(0, block, LANES):
                    term = simd.load(scratch, i * block + v) * simd.load(scratch, base + v)
                    _add(marginal, i * block + v, term)


@inline
def _ratios(
    vectors: _Vectors,
    marginal: Real,
    is_exact: bool,
    bits: Integer,
    members: Integer,
    llr: Real,
    first: int,
) -> None:
    """Each bit's LLRs, from the sums of probabilities, or else from the least distances."""
    block = len(vectors) * LANES
    for b in range(len(bits)):
        start, half = bits[b, 1], (bits[b, 2] - bits[b, 1]) // 2
        for v in range(0, block, LANES):
            zero = one = simd.splat(0 if is_exact else np.inf)
            for m in range(start, start + half):
                with_zero = simd.load(marginal, members[np.uint64(m)] * block + v)
                with_one = simd.load(marginal, members[np.uint64(m + half)] * block + v)
                zero = zero + with_zero if is_exact else simd.minimum(with_zero, zero)
                one = one + with_one if is_exact else simd.minimum(with_one, one)
            if is_exact:
                ratio = simd.minimum(simd.maximum(simd.log(one / zero), -LLR_LIMIT), LLR_LIMIT)
            else:
                ratio = zero - one
            simd.store(llr, first + bits[b, 0] * llr.shape[2] + v, ratio)
