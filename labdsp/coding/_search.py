"""The search over the hypotheses of one `Part` of a code, for a block of codewords side by side.

A code's loops are short, so each step of them serves several vectors of codewords. Every scratch
array has one row, which is one block, for each hypothesis or group.
"""

import math
from typing import Any

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES
from labdsp._types import Integer, Real
from labdsp.coding._pruning import LLR_LIMIT

WIDE, NARROW = (0,) * simd.BLOCK_VECTORS, (0,)
"""A block has as many vectors as one of these has items, which the compiler then knows."""
_Vectors = tuple[int, ...]
HARD, MAX_LOG, EXACT = range(3)
_LEAST = math.exp(simd.EXP_FLOOR)
"""Sums of probabilities start from this, which keeps slow subnormal numbers out of them."""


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
    nearest, odds = simd.rows(outer * groups, block), simd.rows(hypotheses + groups, block)
    for c in range(len(matched)):
        if counts[c]:
            _quadratic_terms(gram[c], points, own, cross)
        for n in range(0, counts[c], block):
            for h in range(hypotheses):
                value = simd.splat_block(own[h], vectors)
                for a in range(axes):
                    weight, place = points[h, a], (c * axes + a) * width + n
                    if weight:
                        value += simd.load_block(matched, place, vectors) * weight
                _set(metric, h, value)
            best, word = _decide(vectors, metric, cross, shares, edges, nearest, marginal)
            simd.store(words, c * width + n, simd.load_block(words, c * width + n, vectors) + word)
            first = c * llr.shape[1] * width + n
            if mode == EXACT:
                _probabilities(vectors, metric, cross, nearest, edges, best, odds, marginal)
                _ratios(vectors, marginal, True, bits, members, llr, first)
            elif mode == MAX_LOG:
                _distances(vectors, metric, cross, nearest, edges, best, marginal)
                _ratios(vectors, marginal, False, bits, members, llr, first)


@inline
def _get(vectors: _Vectors, rows: Real, row: int) -> Any:
    return simd.load_block(rows, row * len(vectors) * LANES, vectors)


@inline
def _set(rows: Real, row: int, value: Any) -> None:
    simd.store(rows, row * rows.shape[1], value)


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
def _inner(vectors: _Vectors, metric: Real, cross: Real, o: int, i: int) -> Any:
    """What inner hypothesis i adds to the distance, given outer o."""
    # Unsigned indices are not tested for being negative.
    return _get(vectors, metric, i) + cross[np.uint64(o), np.uint64(i - len(cross))]


@inline
def _nearer(
    vectors: _Vectors, metric: Real, cross: Real, shares: Real, o: int, i: int
) -> tuple[Any, Any]:
    """The distance and the share of the nearer of inner hypotheses i and i + 1."""
    first, second = _inner(vectors, metric, cross, o, i), _inner(vectors, metric, cross, o, i + 1)
    share = simd.where_less(second, first, shares[np.uint64(i + 1)], shares[np.uint64(i)])
    return simd.minimum(second, first), share


@inline
def _decide(
    vectors: _Vectors,
    metric: Real,
    cross: Real,
    shares: Real,
    edges: Integer,
    nearest: Real,
    marginal: Real,
) -> tuple[Any, Any]:
    """The best word's distance and share.

    For each outer hypothesis, `marginal` gets the least distance and `nearest` each group's part.
    """
    outer, groups = edges[0], len(edges) - 1
    best, word = simd.splat_block(np.inf, vectors), simd.splat_block(0, vectors)
    for o in range(outer):
        distance, candidate = _get(vectors, metric, o), simd.splat_block(shares[o], vectors)
        for g in range(groups):
            # Groups have an even size, and pairs halve the chain of dependent comparisons.
            least, share = _nearer(vectors, metric, cross, shares, o, edges[g])
            i = edges[g] + 2
            while i < edges[g + 1]:
                value, its_share = _nearer(vectors, metric, cross, shares, o, i)
                share = simd.where_less(value, least, its_share, share)
                least, i = simd.minimum(value, least), i + 2
            _set(nearest, o * groups + g, least)
            distance, candidate = distance + least, candidate + share
        _set(marginal, o, distance)
        word, best = simd.where_less(distance, best, candidate, word), simd.minimum(distance, best)
    return best, word


@inline
def _distances(
    vectors: _Vectors,
    metric: Real,
    cross: Real,
    nearest: Real,
    edges: Integer,
    best: Any,
    marginal: Real,
) -> None:
    """Turn the outer hypotheses' least distances in `marginal` into every one's, less the best."""
    outer, groups = edges[0], len(edges) - 1
    for i in range(outer, len(marginal)):
        _set(marginal, i, simd.splat_block(np.inf, vectors))
    for o in range(outer):
        _set(marginal, o, _get(vectors, marginal, o) - best)
        for g in range(groups):
            rest = _get(vectors, marginal, o) - _get(vectors, nearest, o * groups + g)
            for i in range(edges[g], edges[g + 1]):
                distance = rest + _inner(vectors, metric, cross, o, i)
                _set(marginal, i, simd.minimum(distance, _get(vectors, marginal, i)))


@inline
def _probabilities(
    vectors: _Vectors,
    metric: Real,
    cross: Real,
    nearest: Real,
    edges: Integer,
    best: Any,
    odds: Real,
    marginal: Real,
) -> None:
    """Turn the outer hypotheses' least distances in `marginal` into every one's probability.

    That is against the best word's. `odds` are against the best of a group, so none overflows.
    """
    outer, groups, sums = edges[0], len(edges) - 1, len(marginal)
    for i in range(outer, len(marginal)):
        _set(marginal, i, simd.splat_block(_LEAST, vectors))
    for o in range(outer):
        whole = simd.exp(best - _get(vectors, marginal, o))
        for g in range(groups):
            i = edges[g]
            if edges[g + 1] == i + 2:  # one of the two is the best
                lead = _inner(vectors, metric, cross, o, i + 1) - _inner(
                    vectors, metric, cross, o, i
                )
                other = simd.exp(0 - simd.absolute(lead))
                _set(odds, i, simd.where_less(lead, 0, other, 1))
                _set(odds, i + 1, simd.where_less(lead, 0, 1, other))
                total = 1 + other
            else:
                least, total = _get(vectors, nearest, o * groups + g), simd.splat_block(0, vectors)
                while i < edges[g + 1]:
                    term = simd.exp(least - _inner(vectors, metric, cross, o, i))
                    _set(odds, i, term)
                    total, i = total + term, i + 1
            _set(odds, sums + g, total)
            whole *= total
        _set(marginal, o, whole)
        for g in range(groups):
            others, i = whole / _get(vectors, odds, sums + g), edges[g]
            while i < edges[g + 1]:
                for each in (i, i + 1):
                    term = _get(vectors, odds, each) * others
                    _set(marginal, each, _get(vectors, marginal, each) + term)
                i += 2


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
    for b in range(len(bits)):
        m, half = bits[b, 1], (bits[b, 2] - bits[b, 1]) // 2
        zero = one = simd.splat_block(0 if is_exact else np.inf, vectors)
        while m < bits[b, 1] + half:
            with_zero = _get(vectors, marginal, members[np.uint64(m)])
            with_one = _get(vectors, marginal, members[np.uint64(m + half)])
            zero = zero + with_zero if is_exact else simd.minimum(with_zero, zero)
            one = one + with_one if is_exact else simd.minimum(with_one, one)
            m += 1
        if is_exact:
            ratio = simd.minimum(simd.maximum(simd.log(one / zero), -LLR_LIMIT), LLR_LIMIT)
        else:
            ratio = zero - one
        simd.store(llr, first + bits[b, 0] * llr.shape[2], ratio)
