"""The search over the hypotheses of one `Part` of a code, for many codewords side by side.

The short loops, over axes and bits, each serve a block of codewords. The long ones, over outer and
inner hypotheses, serve one register of them and four inner hypotheses, which fit in the processor.
"""

import math
from typing import Any

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import BLOCK, LANES, REGISTER, get_row, set_row
from labdsp._types import Integer, Real
from labdsp.coding._pruning import LLR_LIMIT

HARD, MAX_LOG, EXACT = range(3)
_LEAST = math.exp(simd.EXP_FLOOR)
"""Sums of probabilities start from this, which keeps slow subnormal numbers out of them."""
_TILE = 16
"""So many outer hypotheses meet all the inner ones while their tables are in the cache."""


@kernel
def search(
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
    axes, width = matched.shape[1:]
    outer, groups, hypotheses = edges[0], len(edges) - 1, len(points)
    own, cross = np.empty(hypotheses, np.float32), simd.rows(outer, simd.padded(hypotheses - outer))
    # A block for each hypothesis, and a register for each of the others.
    metric, marginal = simd.rows(hypotheses, BLOCK), simd.rows(hypotheses, BLOCK)
    nearest, spare = simd.rows(groups * outer, REGISTER), simd.rows(cross.shape[1], REGISTER)
    odds = simd.rows(_TILE * (hypotheses - outer + groups), REGISTER)
    winners = np.empty(REGISTER, np.int32)
    columns, weighted = simd.rows(axes, hypotheses), simd.rows(axes, hypotheses)
    for h in range(hypotheses):
        for a in range(axes):
            columns[a, h] = points[h, a]
    marginal[:] = cross[:] = 1  # their unused lanes must hold no slow subnormal numbers
    for c in range(len(matched)):
        if counts[c]:
            _quadratic_terms(gram[c], columns, weighted, own, cross)
        for n in range(0, counts[c], BLOCK):
            for h in range(hypotheses):
                value = simd.splat_block(own[h])
                for a in range(axes):
                    weight = points[np.uint64(h), np.uint64(a)]
                    if weight:
                        value += simd.load_block(matched, (c * axes + a) * width + n) * weight
                simd.store(metric, h * BLOCK, value)
            for lane in range(0, min(BLOCK, counts[c] - n), REGISTER):
                _nearest(metric, cross, edges, lane, nearest)
                best, word = _decide(metric, cross, shares, edges, lane, nearest, spare, winners)
                at = c * width + n + lane
                simd.store(words, at, simd.load_register(words, at) + word)
                if mode == EXACT:
                    _probabilities(metric, cross, nearest, edges, lane, best, odds, marginal)
                elif mode == MAX_LOG:
                    _distances(metric, cross, nearest, edges, lane, best, marginal)
            if mode != HARD:
                _ratios(marginal, mode == EXACT, bits, members, llr, c * llr.shape[1] * width + n)


@inline
def _quadratic_terms(gram: Real, columns: Real, weighted: Real, own: Real, cross: Real) -> None:
    """Each hypothesis's own share of s' gram s, and that of each outer and inner pair."""
    outer, axes = len(cross), len(gram)
    own[:] = 0
    for a in range(axes):
        weighted[a] = 0
        for b in range(axes):
            entry = gram[a, b]
            for h in range(len(own)):
                weighted[a, h] += entry * columns[b, h]
        for h in range(len(own)):
            own[h] += weighted[a, h] * columns[a, h]
    for o in range(outer):
        row = cross[o, : len(own) - outer]
        row[:] = 0
        for a in range(axes):
            weight, inner = columns[a, o] + columns[a, o], weighted[a, outer:]
            for i in range(len(row) if weight else 0):
                row[i] += weight * inner[i]


@inline
def _inner(metrics: Any, cross: Real, o: int, i: int) -> tuple[Any, Any, Any, Any]:
    """What the four inner hypotheses from i on add to the distance, given outer o."""
    # Unsigned indices are not tested for being negative.
    row, at, one = np.uint64(o), np.uint64(i - len(cross)), np.uint64(1)
    a, b = metrics[0] + cross[row, at], metrics[1] + cross[row, at + one]
    at += one + one
    return a, b, metrics[2] + cross[row, at], metrics[3] + cross[row, at + one]


@inline
def _nearest(metric: Real, cross: Real, edges: Integer, lane: int, nearest: Real) -> None:
    """For each group and outer hypothesis, the least that the group adds to the distance."""
    outer = len(cross)
    for first in range(0, outer, _TILE):
        for g in range(len(edges) - 1):
            start, stop = edges[g], edges[g + 1]
            i = start
            while i < stop:
                metrics = simd.four_registers(metric, i * BLOCK + lane, BLOCK)
                for o in range(first, min(first + _TILE, outer)):
                    a, b, c, d = _inner(metrics, cross, o, i)
                    if i > start:  # as the last step, this would become a slow masked store
                        a = simd.minimum(a, get_row(nearest, g * outer + o))
                    least = simd.minimum(simd.minimum(a, b), simd.minimum(c, d))
                    set_row(nearest, g * outer + o, least)
                i += 4


@inline
def _decide(
    metric: Real,
    cross: Real,
    shares: Real,
    edges: Integer,
    lane: int,
    nearest: Real,
    spare: Real,
    winners: Integer,
) -> tuple[Any, Any]:
    """The best word's distance and share. The outer hypotheses' `metric` becomes their least."""
    outer, groups = len(cross), len(edges) - 1
    for g in range(groups):
        for o in range(outer):
            at, least = o * BLOCK + lane, get_row(nearest, g * outer + o)
            simd.store(metric, at, simd.load_register(metric, at) + least)
    best, word = simd.splat_register(np.inf), simd.splat_register(0)
    place = winner = word
    for o in range(outer):
        distance = simd.load_register(metric, o * BLOCK + lane)
        word = simd.where_less(distance, best, shares[np.uint64(o)], word)
        winner = simd.where_less(distance, best, place, winner)
        best, place = simd.minimum(distance, best), place + cross.shape[1]

    # Each codeword's inner hypotheses are compared again, given its best outer one.
    set_row(spare, 0, winner)
    for first in range(0, cross.shape[1], LANES):
        for n in range(REGISTER):
            winners[n] = winners[n] + LANES if first else np.int32(spare[0, n])
        for n, column in enumerate(simd.load_columns(cross, winners, 0)):
            set_row(spare, first + n, column)
    for g in range(groups):
        least, share = simd.splat_register(np.inf), simd.splat_register(0)
        for i in range(edges[g], edges[g + 1]):
            value = simd.load_register(metric, i * BLOCK + lane) + get_row(spare, i - outer)
            share = simd.where_less(value, least, shares[np.uint64(i)], share)
            least = simd.minimum(value, least)
        word += share
    return best, word


@inline
def _distances(
    metric: Real, cross: Real, nearest: Real, edges: Integer, lane: int, best: Any, marginal: Real
) -> None:
    """Each hypothesis's least distance, less the best word's."""
    outer = len(cross)
    for o in range(outer):
        simd.store(marginal, o * BLOCK + lane, simd.load_register(metric, o * BLOCK + lane) - best)
    for g in range(len(edges) - 1):
        for i in range(edges[g], edges[g + 1], 4):
            metrics = simd.four_registers(metric, i * BLOCK + lane, BLOCK)
            a = b = c = d = simd.splat_register(np.inf)
            for o in range(outer):
                rest = simd.load_register(marginal, o * BLOCK + lane)
                rest -= get_row(nearest, g * outer + o)
                w, x, y, z = _inner(metrics, cross, o, i)
                a, b = simd.minimum(rest + w, a), simd.minimum(rest + x, b)
                c, d = simd.minimum(rest + y, c), simd.minimum(rest + z, d)
            for n, least in enumerate((a, b, c, d)):
                simd.store(marginal, (i + n) * BLOCK + lane, least)


@inline
def _probabilities(
    metric: Real,
    cross: Real,
    nearest: Real,
    edges: Integer,
    lane: int,
    best: Any,
    odds: Real,
    marginal: Real,
) -> None:
    """Each hypothesis's probability against the best word's.

    For each outer hypothesis of a tile, `odds` holds the inner ones' odds, and after them the sum
    of each group. They are against the best of the group, so none overflows.
    """
    outer, groups = len(cross), len(edges) - 1
    sums = (len(marginal) - outer) * _TILE
    for i in range(outer, len(marginal)):
        simd.store(marginal, i * BLOCK + lane, simd.splat_register(_LEAST))
    for first in range(0, outer, _TILE):
        count, anything = min(_TILE, outer - first), simd.splat_register(0)
        tile = first * BLOCK + lane
        for t in range(count):
            whole = simd.exp(best - simd.load_register(metric, tile + t * BLOCK))
            simd.store(marginal, tile + t * BLOCK, whole)
            anything += whole
        if outer > _TILE and not simd.total(anything):
            continue
        for g in range(groups):
            start, stop = edges[g], edges[g + 1]
            i = start
            while i < stop:
                metrics = simd.four_registers(metric, i * BLOCK + lane, BLOCK)
                for t in range(count):
                    least, at = get_row(nearest, g * outer + first + t), (i - outer) * _TILE + 4 * t
                    a, b, c, d = _inner(metrics, cross, first + t, i)
                    a, b = simd.exp(least - a), simd.exp(least - b)
                    c, d = simd.exp(least - c), simd.exp(least - d)
                    for n, term in enumerate((a, b, c, d)):
                        set_row(odds, at + n, term)
                    total = (a + b) + (c + d)
                    if i > start:
                        total += get_row(odds, sums + g * _TILE + t)
                    set_row(odds, sums + g * _TILE + t, total)
                i += 4
            for t in range(count):
                whole = simd.load_register(marginal, tile + t * BLOCK)
                simd.store(marginal, tile + t * BLOCK, whole * get_row(odds, sums + g * _TILE + t))
        for g in range(groups):
            for t in range(count):
                whole, at = simd.load_register(marginal, tile + t * BLOCK), sums + g * _TILE + t
                set_row(odds, at, whole / get_row(odds, at))
            i = edges[g]
            while i < edges[g + 1]:
                a, b, c, d = simd.four_registers(marginal, i * BLOCK + lane, BLOCK)
                for t in range(count):
                    others, at = get_row(odds, sums + g * _TILE + t), (i - outer) * _TILE + 4 * t
                    a, b = a + get_row(odds, at) * others, b + get_row(odds, at + 1) * others
                    c, d = c + get_row(odds, at + 2) * others, d + get_row(odds, at + 3) * others
                for n, total in enumerate((a, b, c, d)):
                    simd.store(marginal, (i + n) * BLOCK + lane, total)
                i += 4


@inline
def _ratios(
    marginal: Real, is_exact: bool, bits: Integer, members: Integer, llr: Real, first: int
) -> None:
    """Each bit's LLRs, from the sums of probabilities, or else from the least distances."""
    for b in range(len(bits)):
        m, half = bits[b, 1], (bits[b, 2] - bits[b, 1]) // 2
        zero = one = simd.splat_block(0 if is_exact else np.inf)
        while m < bits[b, 1] + half:
            with_zero = simd.load_block(marginal, members[np.uint64(m)] * BLOCK)
            with_one = simd.load_block(marginal, members[np.uint64(m + half)] * BLOCK)
            zero = zero + with_zero if is_exact else simd.minimum(with_zero, zero)
            one = one + with_one if is_exact else simd.minimum(with_one, one)
            m += 1
        if is_exact:
            ratio = simd.minimum(simd.maximum(simd.log(one / zero), -LLR_LIMIT), LLR_LIMIT)
        else:
            ratio = zero - one
        simd.store(llr, first + bits[b, 0] * llr.shape[2], ratio)
