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
    """A row of circulants of size 20t + 1 and column weight 5; by default all t of them."""
    sets, v = difference_sets(t), 20 * t + 1
    count = t if circulants is None else circulants
    if not 2 <= count <= t:
        raise SettingsError(f"circulants must be from 2 to t = {t}, got {count}")
    columns = np.arange(count * v).reshape(count, v, 1)
    return ParityCheck.of_ones((sets[:count, None] + columns) % v, columns, (v, count * v))


def affine_plane(order: int) -> Integer:
    """(lines, order): the points, from 0, on each line of a plane of prime order, by class."""
    if not _is_prime(order):
        raise SettingsError(f"the order of an affine plane must be prime, got {order}")
    slope, intercept, x = np.ogrid[:order, :order, :order]
    sloping = (x * order + (slope * x + intercept) % order).reshape(-1, order)
    return np.concatenate([sloping, np.arange(order**2).reshape(order, order)])


def product_of_designs(designs: Sequence[Integer], classes: int | None = None) -> ParityCheck:
    """The product of 1-configurations, which has no 4-cycles.

    Args:
        designs: Each is (blocks, k) of points counted from 0, with no pair of points twice. Each
            k consecutive blocks are a class, and must be disjoint.
        classes: How many to use; by default all that every design has.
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
    """The (8547, 6922) code: a 4 by 21 array of circulant permutation matrices."""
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
