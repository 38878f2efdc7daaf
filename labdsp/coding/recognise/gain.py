"""The complex gain that puts cells on the points of a constellation."""

import numpy as np

from labdsp._jit import inline, kernel
from labdsp._types import Complex, Integer
from labdsp.coding.points import Points, look_up

NEAR = 0.35
"""A cell within this many spacings of a point is taken to be that point."""
_LARGEST_SCALE = 1.7
_FIRST_CELLS = 16


def best_gains(cells: Complex, points: Points, least_scale: float) -> Complex:
    """(rows,): the gain of each row of cells (rows, count), which have unit power.

    Of the turns that leave the constellation in place, each gain takes the least.

    Args:
        cells: Their order should be random, since a gain is dropped after its first misses.
        points: The constellation.
        least_scale: The lowest r.m.s. value that the points in use may have.
    """
    sector = np.mod(np.angle(points.values) + 1e-6, 2 * np.pi) < 2 * np.pi / points.symmetry
    anchors = points.values[sector]
    anchors = anchors[np.abs(anchors).argsort(kind="stable")]
    shape = (points.values, points.table, points.reach, (NEAR * points.spacing) ** 2)
    gains = _search(np.ascontiguousarray(cells, np.complex128), anchors, least_scale, *shape)
    step_rad = 2 * np.pi / points.symmetry
    return np.asarray(gains * np.exp(-1j * step_rad * np.rint(np.angle(gains) / step_rad)))


@kernel
def _search(
    cells: Complex,
    anchors: Complex,
    least_scale: float,
    points: Complex,
    table: Integer,
    reach: float,
    cap: float,
) -> Complex:
    """A large cell must be some point, so each point in turn gives a gain to try."""
    rows, count = cells.shape
    gains = np.ones(rows, np.complex128)
    for row in range(rows):
        own, best, scale = cells[row], np.inf, 1 + 0j
        order = np.argsort(-np.abs(own))
        for anchor in (order[0], order[count // 8], order[count // 3]):
            for point in anchors:
                trial = point / (own[anchor] + 1e-30)
                if not least_scale < abs(trial) < _LARGEST_SCALE:
                    continue
                # Of two scales that fit alike, the smaller uses the inner points.
                total = 0.01 * cap * count * abs(trial)
                for n in range(count):
                    miss = own[n] * trial - points[look_up(table, reach, own[n] * trial)]
                    total += min(miss.real**2 + miss.imag**2, cap)
                    if total >= best or (
                        n == _FIRST_CELLS and total > (best / count + cap / 8) * n
                    ):
                        total = np.inf
                        break
                if total < best:
                    best, scale = total, trial
        for _ in range(3):
            scale = _least_squares(own, scale, points, table, reach, cap)
        gains[row] = 1 / scale
    return gains


@inline
def _least_squares(
    cells: Complex, scale: complex, points: Complex, table: Integer, reach: float, cap: float
) -> complex:
    match, energy = 1e-12 / scale, 1e-12
    for cell in cells:
        point = points[look_up(table, reach, cell * scale)]
        miss = cell * scale - point
        if miss.real**2 + miss.imag**2 < cap:
            match += cell * point.conjugate()
            energy += point.real**2 + point.imag**2
    return energy / match
