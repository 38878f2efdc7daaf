"""Where a measured curve crosses a limit: a required OSNR, a sensitivity or a reach."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from labdsp._types import Real
from labdsp.analysis.estimates import Bounded
from labdsp.analysis.measured_curve import MeasuredCurve

_STEPS = 32
"""Between two points, the curve and its interval are computed at this many places."""


@dataclass(frozen=True, eq=False)
class Crossing:
    """One crossing.

    Attributes:
        x: Where it is. An end of the interval that lies beyond the measured points is NaN.
        is_rising: Whether the figure rises there.
        place: That of the last point before it.
        shares: (points,), how far one standard error of each point moves it.
        curve: What it was read from.
    """

    x: Bounded
    is_rising: bool
    place: int
    shares: Real
    curve: MeasuredCurve


def find_crossings(curve: MeasuredCurve, limit: float) -> list[Crossing]:
    """Those between the measured points, in ascending order.

    The interval holds every x around a crossing at which the curve does not differ significantly
    from the limit, as in Fieller's method. So it widens as it should where the curve is flat. Noise
    can make a dense sweep cross several times within one interval, which counts as one crossing.

    Example:
        >>> from labdsp.analysis.measured_curve import Point
        >>> points = [Point(np.array([x]), np.array([2.0 * x]), 2.0 * x, 1e-4) for x in (1, 2, 3)]
        >>> (crossing,) = find_crossings(MeasuredCurve(points), 5.0)
        >>> [round(each, 3) for each in crossing.x]
        [2.5, 2.492, 2.508]
    """
    if not np.diff(curve.y >= limit).any():
        return []
    pieces = [_piece(curve, place) for place in range(len(curve.x) - 1)]
    x, weights, reach = (
        np.concatenate([each[:-1] for each in parts] + [parts[-1][-1:]])
        for parts in zip(*pieces, strict=True)
    )
    excess = weights @ curve.y - limit
    sides = np.sign(excess) * (np.abs(excess) > reach)
    changes = np.flatnonzero(np.diff(excess >= 0))
    sure = np.flatnonzero(sides)
    found = []
    for gap, members in itertools.groupby(changes, lambda n: np.searchsorted(sure, n, "right")):
        ends = [math.nan, math.nan]
        if reach.any() and gap > 0:
            ends[0] = _zero(x, sides[sure[gap - 1]] * excess - reach, sure[gap - 1])
        if reach.any() and gap < len(sure):
            ends[1] = _zero(x, sides[sure[gap]] * excess - reach, sure[gap] - 1)
        steps = list(map(int, members))
        for step in [steps[0], steps[-1]] if len(steps) % 2 == 0 else [steps[len(steps) // 2]]:
            is_rising = bool(excess[steps[0] if len(steps) % 2 else step] < 0)
            place, slope = step // _STEPS, np.diff(excess)[step] / np.diff(x)[step]
            errors = np.sqrt(curve.variances(curve.around(place + 0.5))[0])
            where = Bounded(_zero(x, excess, step), *ends)
            found.append(Crossing(where, is_rising, place, -weights[step] * errors / slope, curve))
    return found


def _piece(curve: MeasuredCurve, place: int) -> tuple[Real, Real, Real]:
    """From one point to the next: x, the weights (x, points) that give y, and half its interval.

    The piece is a parabola through both points. The point before and the point after each give a
    curvature, and the better known counts more. What they disagree by, beyond their noise, is taken
    as the error of the interpolation.
    """
    ends, near = [place, place + 1], curve.around(place + 0.5)
    share, width = np.linspace(0, 1, _STEPS + 1), curve.x[place + 1] - curve.x[place]
    weights = np.zeros((len(share), len(curve.x)))
    weights[:, ends] = np.column_stack([1 - share, share])
    bow, doubt = share * (share - 1) * width**2, 0.0
    outer = [n for n in (place - 1, place + 2) if 0 <= n < len(curve.x)]
    if outer:
        bends = np.array([_second_difference(curve.x, [*ends, n]) for n in outer])
        values, noise = bends @ curve.y, bends**2 @ curve.variances(near)[0]
        apart = np.ptp(values) if len(outer) > 1 else values[0]
        doubt = math.sqrt(max(apart**2 - noise.sum(), 0)) / 2
        trust = 1 / (noise + doubt**2 + np.finfo(float).eps)
        bend = trust @ bends / trust.sum()
        # A stronger curvature would overshoot one of the two points, as beside a cliff.
        most = abs(curve.y[place + 1] - curve.y[place]) / width**2
        weights += np.outer(bow, bend * min(1.0, most / (abs(bend @ curve.y) or 1.0)))
    noise = curve.reach(weights, near)
    return curve.x[place] + share * width, weights, np.hypot(noise, bow * doubt * noise.any())


def _second_difference(x: Real, places: list[int]) -> Real:
    """(points,): the weights that give the coefficient of x² of the parabola through three."""
    weights = np.zeros(len(x))
    for place in places:
        weights[place] = 1 / math.prod(x[place] - x[n] for n in places if n != place)
    return weights


def _zero(x: Real, y: Real, step: int) -> float:
    """Where the straight line from this step to the next is zero."""
    return float(x[step] + (x[step + 1] - x[step]) * y[step] / (y[step] - y[step + 1]))


def distance(crossing: Crossing, other: Crossing) -> Bounded:
    """The x of `other` less that of `crossing`, such as a scheme's gain in OSNR.

    Two schemes in the same captures meet the same link, so part of their errors cancels. The two
    intervals are combined with that correlation (Zou and Donner, Statistics in Medicine 27, 1693,
    2008).
    """
    value, related = other.x.value - crossing.x.value, _correlation(crossing, other)

    def reach(one: float, two: float) -> float:
        return math.sqrt(abs(one**2 + two**2 - 2 * related * one * two))

    ours, theirs = crossing.x, other.x
    below = reach(theirs.value - theirs.low, ours.high - ours.value)
    above = reach(theirs.high - theirs.value, ours.value - ours.low)
    return Bounded(value, value - below, value + above)


def _correlation(one: Crossing, two: Crossing) -> float:
    sums, overlap = np.zeros(3), 0.0
    near = (each.curve.around(each.place + 0.5) for each in (one, two))
    for m, n in itertools.product(*near):
        ours, theirs = one.curve.points[m].captures, two.curve.points[n].captures
        if ours is not None and theirs is not None and np.array_equal(ours, theirs):
            a, b = one.curve.residuals[m], two.curve.residuals[n]
            sums += a @ b, a @ a, b @ b
            overlap += one.shares[m] * two.shares[n]
    sizes = sums[1] * sums[2] * (one.shares @ one.shares) * (two.shares @ two.shares)
    return float(sums[0] * overlap / math.sqrt(sizes)) if sizes else 0.0
