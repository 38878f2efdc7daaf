"""Parity-check matrices built from combinatorial designs (Djordjevic, 2007)."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from labdsp._types import Integer
from labdsp.coding.fec.parity_check import ParityCheck
from labdsp.errors import SettingsError

_CIRCULANT = 407
_BAND_FACTORS = (0, 1, 5, 6)
_BLOCK_FACTORS = (
    *(0, 1, 2, 11, 24, 36, 40, 42, 90, 130, 186),
    *(194, 204, 212, 225, 236, 329, 365, 369, 375, 388),
)


def difference_sets(t: int) -> Integer:
    """(t, 5): sets whose differences hit each non-zero residue modulo 20t + 1 once.

    >>> sorted(difference_sets(14)[0].tolist())
    [1, 86, 90, 153, 232]
    """
    v = 20 * t + 1
    advice = "t = 2, 3, 12, 14, 21, 30, 32, 33, 35, 41, 44, 59 and 60 work"
    if not _is_prime(v):
        raise SettingsError(f"t = {t} gives no difference system: {v} is not prime; {advice}")
    factors = [p for p in range(2, v) if (v - 1) % p == 0 and _is_prime(p)]
    root = next(g for g in range(2, v) if all(pow(g, (v - 1) // p, v) != 1 for p in factors))
    sets = np.array([[pow(root, 2 * i + 4 * t * j, v) for j in range(5)] for i in range(t)])
    if len(np.unique((sets[:, :, None] - sets[:, None]) % v)) < v:
        raise SettingsError(
            f"t = {t} gives no difference system: differences modulo {v} repeat, "
            f"which makes 4-cycles; {advice}"
        )
    return sets


def difference_system(t: int, circulants: int | None = None) -> ParityCheck:
    """An LDPC matrix that is one row of circulants, with column weight 5 and no 4-cycles.

    Args:
        t: Each circulant has the size 20t + 1. Up to 60, the values that give a code are 2, 3, 12,
            14, 21, 30, 32, 33, 35, 41, 44, 59 and 60. The others are refused.
        circulants: How many to use, from 2 to t; by default all t.

    Returns:
        A matrix of 20t + 1 checks and `circulants` * (20t + 1) bits.

    Examples:
        >>> from labdsp import fec
        >>> matrix = fec.difference_system(14)
        >>> matrix.n, matrix.n - matrix.rank
        (3934, 3653)

    References:
        I. B. Djordjevic, "PMD compensation in fiber-optic communication systems with direct
        detection using LDPC-coded OFDM" (2007).
    """
    sets, v = difference_sets(t), 20 * t + 1
    count = t if circulants is None else circulants
    if not 2 <= count <= t:
        raise SettingsError(f"circulants must be from 2 to t = {t}, got {count}")
    columns = np.arange(count * v).reshape(count, v, 1)
    return ParityCheck.of_ones((sets[:count, None] + columns) % v, columns, (v, count * v))


def affine_plane(order: int) -> Integer:
    """The lines of a finite affine plane, as a design for `product_of_designs`.

    Args:
        order: A prime number q. The plane has q² points, which are counted from 0.

    Returns:
        (q² + q, q), the points on each line. Each q successive lines are parallel.

    Examples:
        >>> from labdsp import fec
        >>> fec.affine_plane(2).tolist()
        [[0, 2], [1, 3], [0, 3], [1, 2], [0, 1], [2, 3]]
    """
    if not _is_prime(order):
        raise SettingsError(f"the order of an affine plane must be prime, got {order}")
    slope, intercept, x = np.ogrid[:order, :order, :order]
    sloping = (x * order + (slope * x + intercept) % order).reshape(-1, order)
    return np.concatenate([sloping, np.arange(order**2).reshape(order, order)])


def product_of_designs(designs: Sequence[Integer], classes: int | None = None) -> ParityCheck:
    """An LDPC matrix without 4-cycles, as the product of designs (1-configurations).

    Args:
        designs: Two or more. Each is (blocks, k) and holds points counted from 0, with no pair of
            points in two blocks. Each k successive blocks form a class, and must be disjoint.
        classes: How many classes to use; by default as many as every design has.

    Returns:
        A matrix with one bit for each combination of points, one from each design.

    Examples:
        >>> from labdsp import fec
        >>> matrix = fec.product_of_designs([fec.affine_plane(5), fec.affine_plane(17)])
        >>> matrix.n, matrix.n - matrix.rank
        (7225, 6720)

    References:
        I. B. Djordjevic, "PMD compensation in fiber-optic communication systems with direct
        detection using LDPC-coded OFDM" (2007).
    """
    if len(designs) < 2:
        raise SettingsError(f"a product needs at least two designs, got {len(designs)}")
    most = min(len(design) // design.shape[1] for design in designs)
    count = most if classes is None else classes
    if not 1 <= count <= most:
        raise SettingsError(f"classes must be from 1 to {most} for these designs, got {count}")
    factors = [_classes(design, count, number) for number, design in enumerate(designs, 1)]
    checks, n = functools.reduce(_multiply, factors)
    return ParityCheck.of_rows(checks.reshape(-1, checks.shape[2]).tolist(), n)


def girth_8() -> ParityCheck:
    """The matrix of a (8547, 6922) LDPC code of girth 8.

    It has the size and the girth of the code in Djordjevic's paper (see `difference_system`), but
    it is not the same matrix, because the recipe in that paper cannot give girth 8.

    Returns:
        An array of 4 by 21 circulant permutation matrices, each of size 407.

    Examples:
        >>> from labdsp import fec
        >>> matrix = fec.girth_8()
        >>> matrix.checks, matrix.n
        (1628, 8547)
    """
    shifts = np.outer(_BAND_FACTORS, _BLOCK_FACTORS)
    bands, blocks = shifts.shape
    rows = np.arange(bands * _CIRCULANT).reshape(bands, _CIRCULANT, 1)
    columns = _CIRCULANT * np.arange(blocks) + (rows + shifts[:, None]) % _CIRCULANT
    return ParityCheck.of_ones(rows, columns, (bands * _CIRCULANT, blocks * _CIRCULANT))


def _classes(design: Integer, count: int, number: int) -> tuple[Integer, int]:
    """A design's first classes, (count, k, k), and how many points it has."""
    size = design.shape[1]
    classes = design[: count * size].reshape(count, size, size)
    for index, blocks in enumerate(classes, 1):
        if len(np.unique(blocks)) < blocks.size:
            raise SettingsError(f"the blocks of class {index} of design {number} are not disjoint")
    points = int(design.max()) + 1
    low, high = (np.sort(design)[:, side] for side in np.triu_indices(size, 1))
    if len(np.unique(low * points + high)) < low.size:
        raise SettingsError(f"design {number} holds a pair of points twice")
    return classes, points


def _multiply(first: tuple[Integer, int], second: tuple[Integer, int]) -> tuple[Integer, int]:
    (outer, outer_points), (inner, inner_points) = first, second
    blocks = outer[:, :, None, :, None] * inner_points + inner[:, None, :, None, :]
    size = outer.shape[1] * inner.shape[1]
    return blocks.reshape(-1, size, size), outer_points * inner_points


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % p for p in range(2, math.isqrt(number) + 1))
