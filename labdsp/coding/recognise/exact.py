"""Which constellation a lab's list of symbols is drawn from, at any scale, offset and angle."""

from dataclasses import dataclass

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.coding.constellation import gray_labels
from labdsp.coding.points import MOST_POINTS, POINTS_NAMES, Points, named_points
from labdsp.coding.recognise.gain import best_gains

SAME_POINT = 0.012
"""Of the r.m.s. value: files round their numbers."""
_GRIDS = ("4qam", "16qam", "64qam", "256qam", "1024qam", "bpsk", "4pam", "8pam")
_EXPECTED = 12
"""A point that should occur this often, and never does, is not in the constellation."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Values as points: `points.values[labels] = gain * values + offset`."""

    points: Points
    labels: Integer
    gain: complex
    offset: complex


def distinct(symbols: Complex) -> tuple[Complex, Integer] | None:
    """The different values of (symbols,) of unit power, and each symbol's; None if too many."""
    cells, index = np.unique(
        np.rint(symbols.real * 500) * 1e6 + np.rint(symbols.imag * 500), return_inverse=True
    )
    values = np.empty(len(cells), complex)
    values[index] = symbols
    groups, found = np.full(len(cells), -1), 0
    while len(left := np.flatnonzero(groups < 0)):
        if found > MOST_POINTS + 16 or len(cells) > 64 * MOST_POINTS:
            return None
        groups[left[np.abs(values[left] - values[left[0]]) < SAME_POINT]] = found
        found += 1
    sums = np.bincount(groups, values.real) + 1j * np.bincount(groups, values.imag)
    return np.asarray(sums / np.bincount(groups), complex), groups[index]


def recognise(values: Complex, counts: Integer, given: Points | None = None) -> Fit | None:
    """The constellation of these different values, which occur `counts` times; None if none fits.

    Without a `given` one, it is a full grid of any spacing, a named shape, or part of a square
    grid whose outer points shaping has left out.
    """
    if len(values) < 2:
        return None
    if given:
        return _fit(values, counts, given)
    grid = _grid(values, counts)
    if grid and len(grid.points.values) == len(values):
        return grid
    is_even = counts.min() > counts.mean() / 4
    shapes = [each for each in map(named_points, POINTS_NAMES) if len(each.values) == len(values)]
    grids = [each for each in map(named_points, _GRIDS) if len(each.values) > len(values)]
    for points in shapes * int(is_even):  # a turned shape can pass for a few points of a fine grid
        if fit := _fit(values, counts, points):
            return fit
    if grid:
        return grid
    for points in grids + shapes:
        fit = _fit(values, counts, points)
        inner = np.abs(points.values) < 1.01 * np.abs(points.values).min()
        if fit and np.isin(np.flatnonzero(inner), fit.labels).all():
            return fit
    return None


def label_by_halves(values: Complex) -> Fit:
    """Labels for 2**n values of no known shape: each bit halves the points across their longest
    side, and the second half is mirrored, as in a Gray code.
    """

    def order(members: Integer, turn: complex) -> Integer:
        if len(members) == 1:
            return members
        part = values[members]
        across_i = np.ptp(part.real) >= np.ptp(part.imag)
        key = part.real * turn.real if across_i else part.imag * turn.imag
        low, high = np.split(members[key.argsort(kind="stable")], 2)
        return np.r_[
            order(low, turn), order(high, -turn.conjugate() if across_i else turn.conjugate())
        ]

    members, gain = order(np.arange(len(values)), 1 + 1j), 1 / values.std()
    points = Points(f"{len(values)} points", (values[members] - values.mean()) * gain)
    return Fit(points, members.argsort(), gain, -values.mean() * gain)


def _grid(values: Complex, counts: Integer) -> Fit | None:
    """Each of 2**i levels of I with each of 2**q of Q, under Gray labels on each axis."""
    for turn in (1, np.exp(0.25j * np.pi), np.exp(-0.25j * np.pi), -1j):
        (i, columns), (q, rows) = _levels((values * turn).real), _levels((values * turn).imag)
        if len(i) & (len(i) - 1) or len(q) & (len(q) - 1) or not len(q) <= len(i) <= 32:
            continue
        table = np.zeros((len(i), len(q)))
        table[columns, rows] = counts
        due = np.outer(table.sum(axis=1), table.sum(axis=0)) / counts.sum()
        plane = np.add.outer(i, 1j * q)
        is_off = np.abs(plane[columns, rows] - values * turn).max() > SAME_POINT
        if is_off or (due[table == 0] > _EXPECTED).any() or not _is_symmetric(i, q):
            continue
        labels = np.add.outer(gray_labels(len(i)).astype(int) * len(q), gray_labels(len(q)))
        name = f"{plane.size}{'qam' if len(q) > 1 else 'pam'}"
        gain, centre = 1 / plane.std(), plane.mean()
        points = Points(name, (plane.ravel()[labels.argsort(axis=None)] - centre) * gain)
        return Fit(points, labels[columns, rows], turn * gain, -centre * gain)
    return None


def _is_symmetric(i: Real, q: Real) -> bool:
    """A square grid that lacks an outer level on one side only is not a smaller grid."""
    return len(q) == 1 or all(np.ptp(axis + axis[::-1]) < 4 * SAME_POINT for axis in (i, q))


def _levels(axis: Real) -> tuple[Real, Integer]:
    """The ascending levels, and each value's."""
    ordered = np.sort(axis)
    index = np.searchsorted(ordered[:-1][np.diff(ordered) > SAME_POINT], axis)
    return np.bincount(index, axis) / np.bincount(index), index


def _fit(values: Complex, counts: Integer, points: Points) -> Fit | None:
    is_partial = len(values) < len(points.values)
    centred = values - (values @ counts / counts.sum() if is_partial else values.mean())
    mixed = np.random.default_rng(0).permutation(centred) / np.linalg.norm(centred)
    gain = best_gains(mixed[None] * len(values) ** 0.5, points, 0)[0]
    labels = points.nearest(centred * len(values) ** 0.5 / np.linalg.norm(centred) / gain)
    wanted, centred = points.values[labels], values - values.mean()
    # numpy's polyfit divides by the sum of the squares, which is zero for square symmetry.
    gain = np.vdot(centred, wanted) / np.vdot(centred, centred)
    offset = wanted.mean() - gain * values.mean()
    miss = np.abs(gain * values + offset - wanted).max()
    is_exact = miss < min(2 * SAME_POINT * abs(gain), 0.3 * points.spacing)
    return (
        Fit(points, labels, gain, offset) if is_exact and len(set(labels)) == len(values) else None
    )
