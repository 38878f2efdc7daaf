"""Linear algebra over GF(2), on rows packed 64 bits to a word.

numpy and scipy have none, and importing the `galois` package alone takes over a second.
"""

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Integer


def pack(bits: Integer) -> Integer:
    """(rows, columns) of 0 and 1 to int64 (rows, words); column c is bit c % 64 of word c // 64."""
    padded = np.pad(bits, ((0, 0), (0, -bits.shape[1] % 64)))
    return np.ascontiguousarray(np.packbits(padded, axis=1, bitorder="little")).view("<i8")


@kernel
def reduce_rows(rows: Integer, columns: int) -> Integer:
    """Gauss-Jordan elimination in place, taking pivots from the last column backwards.

    Returns:
        (rank,): the pivot column of each of the first rows. The other rows end as zero.
    """
    pivots, rank = np.empty(len(rows), np.int64), 0
    pivot = np.empty(rows.shape[1], np.int64)
    for column in range(columns - 1, -1, -1):
        word, bit, found = column >> 6, column & 63, rank
        while found < len(rows) and not rows[found, word] >> bit & 1:
            found += 1
        if found == len(rows):
            continue
        for w in range(word + 1):  # rows without a pivot are zero beyond this column
            pivot[w] = rows[found, w]
            rows[found, w] = rows[rank, w]
            rows[rank, w] = pivot[w]
        for row in range(len(rows)):
            if row != rank and rows[row, word] >> bit & 1:
                for w in range(word + 1):
                    rows[row, w] ^= pivot[w]
        pivots[rank] = column
        rank += 1
    return pivots[:rank]


@kernel
def inner_products(left: Integer, right: Integer) -> Integer:
    """uint8 (rows of `left`, rows of `right`)."""
    products = np.empty((len(left), len(right)), np.uint8)
    for i in range(len(left)):
        for j in range(len(right)):
            folded = 0
            for w in range(left.shape[1]):
                folded ^= left[i, w] & right[j, w]
            for step in range(6):
                folded ^= folded >> (32 >> step)
            products[i, j] = folded & 1
    return products
