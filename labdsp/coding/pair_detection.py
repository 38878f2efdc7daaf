"""Joint detection of the two symbols that share a cell's place on X and Y, of any constellations.

The search starts at the zero-forced estimate and tries the points around it. Up to 16 points a
polarization that is all of them, so decisions are exactly maximum likelihood.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from labdsp._jit import kernel
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.coding._nearest_pairs import NEGLIGIBLE, quick_tables, search_nearest
from labdsp.coding.points import TABLE_SIZE, Points, look_up

NO_SYMBOL = -1
"""The kind of a cell that holds nothing to decide."""

_NEIGHBOURS = 25


class PairDetection(NamedTuple):
    """Decisions on cells.

    Attributes:
        labels: int16 (rows, 2, symbols), the most likely.
        llr: float32 (rows, 2, most bits, symbols), least significant bit first, or with no bits
            where they were not asked for.
        means: complex64 (rows, 2, symbols), each symbol's posterior mean.
        spread: (rows, 2, 2), their posterior covariance, summed over the marked symbols.
    """

    labels: Integer
    llr: Real
    means: Complex
    spread: Complex


def detect_pairs(
    matched: Complex,
    gram: Complex,
    kinds: Integer,
    constellations: tuple[Points, ...],
    marked: Mask,
    with_llr: bool = False,
) -> PairDetection:
    """Decide x in y = Hx + n, where n is white and of unit variance.

    Args:
        matched: (rows, 2, symbols), H'y.
        gram: (rows, 2, 2), H'H.
        kinds: (rows, 2, symbols), an index into `constellations`, or `NO_SYMBOL`.
        constellations: Those in use.
        marked: (symbols,), which add to the result's `spread`.
        with_llr: Whether to give each bit's log-likelihood ratio.
    """
    bits = max(each.bits for each in constellations) * with_llr
    result = PairDetection(
        np.empty(matched.shape, np.int16),
        np.empty((len(matched), 2, bits, matched.shape[2]), np.float32),
        np.empty(matched.shape, np.complex64),
        np.empty(gram.shape, np.complex128),
    )
    matched = np.ascontiguousarray(matched, np.complex64)
    gram, kinds = np.ascontiguousarray(gram, np.complex128), np.ascontiguousarray(kinds, np.int8)
    packed, pending = _pack(constellations), np.empty(matched.shape[::2], bool)
    quick = quick_tables(constellations)
    search_nearest(matched, gram, kinds, marked, quick, packed[-1], *result, pending)
    _search(matched, gram, kinds, marked, pending, *packed, *result)
    return result


@functools.lru_cache(maxsize=4)
def _pack(constellations: tuple[Points, ...]) -> tuple[Complex, Integer, Integer, Integer, Real]:
    """Points, neighbours, their count, tables and reaches. The last entry is `NO_SYMBOL`'s."""
    kinds, most = len(constellations) + 1, max(len(each.values) for each in constellations)
    points, counts = np.zeros((kinds, most), np.complex128), np.ones(kinds, np.int64)
    near = np.zeros((kinds, most, _NEIGHBOURS), np.int16)
    tables, reaches = np.zeros((kinds, TABLE_SIZE, TABLE_SIZE), np.int16), np.ones(kinds)
    for kind, each in enumerate(constellations):
        size = len(each.values)
        counts[kind], tables[kind], reaches[kind] = min(size, _NEIGHBOURS), each.table, each.reach
        points[kind, :size] = each.values
        near[kind, :size, : counts[kind]] = each.neighbours(_NEIGHBOURS)
    return points, near, counts, tables, reaches


@kernel
def _search(
    matched: Complex,
    gram: Complex,
    kinds: Integer,
    marked: Mask,
    pending: Mask,
    points: Complex,
    near: Integer,
    counts: Integer,
    tables: Integer,
    reaches: Real,
    labels: Integer,
    llr: Real,
    means: Complex,
    spread: Complex,
) -> None:
    found = np.empty((_NEIGHBOURS**2, 2), np.int64)
    costs = np.empty(_NEIGHBOURS**2)
    odds = np.empty((2, llr.shape[2], 2))
    least_odds = math.exp(-NEGLIGIBLE)
    for k in range(len(matched)):
        cross, gain_y = gram[k, 0, 1], gram[k, 1, 1].real + 1e-30
        gain_x = max(gram[k, 0, 0].real - abs(cross) ** 2 / gain_y, 1e-30)
        over_x, over_y = 1 / gain_x, 1 / gain_y
        for s in range(matched.shape[2]):
            if not pending[k, s]:
                continue
            a, b = kinds[k, 0, s], kinds[k, 1, s]
            alone_x = (matched[k, 0, s] - cross * matched[k, 1, s] * over_y) * over_x
            around_x = near[a, look_up(tables[a], reaches[a], alone_x)]
            best, count = np.inf, 0
            for m in range(counts[a]):
                x = points[a, around_x[m]]
                cost_x = gain_x * ((alone_x - x).real ** 2 + (alone_x - x).imag ** 2)
                if cost_x > best + NEGLIGIBLE:
                    continue
                given_x = (matched[k, 1, s] - cross.conjugate() * x) * over_y
                around_y = near[b, look_up(tables[b], reaches[b], given_x)]
                for n in range(counts[b]):
                    miss = given_x - points[b, around_y[n]]
                    cost = cost_x + gain_y * (miss.real**2 + miss.imag**2)
                    if cost <= best + NEGLIGIBLE:
                        found[count, 0], found[count, 1] = around_x[m], around_y[n]
                        costs[count] = cost
                        count += 1
                        if cost < best:
                            best, labels[k, 0, s], labels[k, 1, s] = cost, around_x[m], around_y[n]

            total = xx = yy = 0.0
            mean_x = mean_y = xy = 0j
            odds[:] = least_odds
            for c in range(count):
                weight = math.exp(best - costs[c])
                x, y = points[a, found[c, 0]], points[b, found[c, 1]]
                total, mean_x, mean_y = total + weight, mean_x + weight * x, mean_y + weight * y
                xx += weight * (x.real**2 + x.imag**2)
                yy += weight * (y.real**2 + y.imag**2)
                xy += weight * x * y.conjugate()
                for p in range(2):
                    for bit in range(llr.shape[2]):
                        odds[p, bit, found[c, p] >> bit & 1] += weight
            share = 1 / total
            mean_x, mean_y = mean_x * share, mean_y * share
            means[k, 0, s], means[k, 1, s] = mean_x, mean_y
            for p in range(2):
                for bit in range(llr.shape[2]):
                    llr[k, p, bit, s] = math.log(odds[p, bit, 1] / odds[p, bit, 0])
            if marked[s]:
                spread[k, 0, 0] += xx * share - mean_x.real**2 - mean_x.imag**2
                spread[k, 1, 1] += yy * share - mean_y.real**2 - mean_y.imag**2
                spread[k, 0, 1] += xy * share - mean_x * mean_y.conjugate()
        spread[k, 1, 0] = spread[k, 0, 1].conjugate()


def predicted_errors(gram: Complex, kinds: Integer, constellations: Sequence[Points]) -> Real:
    """(rows,): the union bound on a pair's bit errors, over steps to neighbouring points.

    It is tight where errors are rare. `kinds` is (rows, 2).
    """
    errors = np.zeros(len(gram))
    for pair in np.unique(kinds, axis=0):
        rows = (kinds == pair).all(axis=1)
        x, y = (_steps(None if kind == NO_SYMBOL else constellations[kind]) for kind in pair)
        steps = np.stack(np.broadcast_arrays(x[0][:, None], y[0])).reshape(2, -1)
        wrong_bits = (np.outer(x[2], y[1]) + np.outer(x[1], y[2])).ravel()
        distance = np.einsum("pe,kpq,qe->ke", steps.conj(), gram[rows], steps).real
        errors[rows] = special.ndtr(-np.sqrt(np.maximum(distance, 0) / 2)) @ wrong_bits
    return errors


@functools.cache
def _steps(points: Points | None) -> tuple[Complex, Real, Real]:
    """Each step to a neighbour or to itself, the share of points open to it, and its bit errors."""
    if points is None:
        return np.zeros(1, complex), np.ones(1), np.zeros(1)
    differences = points.values - points.values[:, None]
    sent, taken = np.nonzero(np.abs(differences) < 1.5 * points.spacing)
    steps, which = np.unique(differences[sent, taken].round(6), return_inverse=True)
    wrong = np.bincount(which, np.bitwise_count(sent ^ taken))
    return steps, np.bincount(which) / len(points.values), wrong / len(points.values)
