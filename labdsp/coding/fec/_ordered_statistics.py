"""Ordered-statistics decoding (Fossorier and Lin, 1995), worked on the parity-check matrix.

A codeword's cost is the summed reliability of the hard decisions that it contradicts; the most
likely codeword is the cheapest.
"""

import numpy as np

from labdsp._jit import inline, kernel
from labdsp._types import Integer, Real


@kernel
def improve(
    words: Integer, mended: Integer, llr: Real, columns: Integer, distance: int, order: int
) -> None:
    """Replace each word by a cheaper codeword, where the search finds one.

    Args:
        words: uint8 (frames, n), from an algebraic decoder.
        mended: (frames,), the bits that it changed; negative where it failed.
        llr: (frames, n).
        columns: (n, words), the packed columns of a full-rank parity-check matrix.
        distance: At most the code's minimum distance.
        order: The most bits to flip outside the least reliable independent set.
    """
    n, width = columns.shape
    weight = np.empty(n, np.float32)
    least = np.empty(distance + 1, np.float32)
    for frame in range(len(words)):
        if mended[frame] == 0:
            continue
        word, cost = words[frame], 0.0
        least[:] = np.inf
        for i in range(n):
            weight[i] = abs(llr[frame, i])
            if word[i] != (llr[frame, i] > 0):
                cost += weight[i]
            else:
                _keep_least(least, weight[i])
        # Any other codeword contradicts at least distance - mended decisions that this one keeps.
        bound = 0.0
        for i in range(distance - mended[frame] if mended[frame] > 0 else 0):
            bound += least[i]
        if mended[frame] < 0:
            cost = np.inf
        if cost <= bound:
            continue

        matrix = np.zeros((n + 1, width), np.int64)  # the last column is the syndrome
        for i in range(n):
            for w in range(width):
                matrix[i, w] = columns[i, w]
                matrix[n, w] ^= columns[i, w] if llr[frame, i] > 0 else 0
        pivots, free = _eliminate(matrix, weight)
        flips = _search(matrix, pivots, free, weight, cost, order)
        if len(flips):
            for i in range(n):
                word[i] = llr[frame, i] > 0
            for i in flips:
                word[i] ^= 1


@inline
def _keep_least(least: Real, value: float) -> None:
    """Insert `value` into an ascending list whose last place is spare."""
    place = len(least) - 1
    while place and least[place - 1] > value:
        least[place] = least[place - 1]
        place -= 1
    least[place] = value


@kernel
def _eliminate(matrix: Integer, weight: Real) -> tuple[Integer, Integer]:
    """Turn the least reliable independent columns into unit vectors.

    Returns:
        The column that each row's unit vector is in; and the other columns, least reliable first.
    """
    n, width = len(weight), matrix.shape[1]
    pivots, free = np.empty(64 * width, np.int64), np.empty(n, np.int64)
    taken, rest = np.zeros(width, np.int64), np.empty(width, np.int64)
    rows = count = 0
    for column in np.argsort(weight):
        row = -1
        for w in range(width):
            fresh = matrix[column, w] & ~taken[w]
            if fresh:
                row = 64 * w
                while not fresh >> (row & 63) & 1:
                    row += 1
        if row < 0:
            free[count] = column
            count += 1
            continue
        home, bit = row >> 6, row & 63
        pivots[row], rows = column, rows + 1
        taken[home] |= 1 << bit
        for w in range(width):
            rest[w] = matrix[column, w]
        rest[home] ^= 1 << bit
        for other in range(n + 1):
            mask = -(matrix[other, home] >> bit & 1)
            for w in range(width):
                matrix[other, w] ^= rest[w] & mask
    return pivots[:rows], free[:count]


@kernel
def _search(
    matrix: Integer, pivots: Integer, free: Integer, weight: Real, best: float, order: int
) -> Integer:
    """The decisions to flip for the cheapest codeword that costs under `best`; none if none does.

    Depth first over sets of free columns. They ascend in weight, so a branch ends as soon as its
    own flips cost too much.
    """
    width = matrix.shape[1]
    flips, count = np.empty(order + len(pivots), np.int64), 0
    chosen, spent = np.full(order + 2, -1, np.int64), np.zeros(order + 1)
    syndrome = np.empty((order + 1, width), np.int64)
    for w in range(width):
        syndrome[0, w] = matrix[-1, w]
    depth = 0
    while True:
        cost = spent[depth]
        for row in range(len(pivots)):
            cost += weight[pivots[row]] * (syndrome[depth, row >> 6] >> (row & 63) & 1)
        if cost < best:
            best, count = cost, depth
            for level in range(depth):
                flips[level] = free[chosen[level + 1]]
            for row in range(len(pivots)):
                if syndrome[depth, row >> 6] >> (row & 63) & 1:
                    flips[count] = pivots[row]
                    count += 1
        chosen[depth + 1] = chosen[depth]
        depth += 1
        while depth:
            chosen[depth] += 1
            if depth <= order and chosen[depth] < len(free):
                spent[depth] = spent[depth - 1] + weight[free[chosen[depth]]]
                if spent[depth] < best:
                    break
            depth -= 1
        if not depth:
            return flips[:count]
        for w in range(width):
            syndrome[depth, w] = syndrome[depth - 1, w] ^ matrix[free[chosen[depth]], w]
