"""A figure of merit along a sweep, with the uncertainty of each point."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from labdsp._types import Integer, Real
from labdsp.analysis.estimates import TAIL
from labdsp.analysis.q_distribution import Counts
from labdsp.analysis.q_factor import q_db_from_ber

_POOLED_FREEDOM = 30
"""A point with this many repeats knows its own scatter, and needs no help from its neighbours."""
_NEIGHBOURS, _NEIGHBOURS_WITHOUT_REPEATS = 4, 6
_SCATTER_LEVEL = 0.25
"""Six points show scatter only faintly, so it is assumed once chance explains it this seldom."""


@dataclass(frozen=True, eq=False)
class Point:
    """The captures at one setting of a sweep.

    Attributes:
        x: (captures,), the setting, or each capture's own measurement of it.
        y: (captures,), each capture's figure.
        value: The figure of all of them together.
        counting: The variance that counting noise alone gives one of `y`, if that is known.
        captures: (captures,), numbers that are equal where two schemes share a capture.
    """

    x: Real
    y: Real
    value: float
    counting: float = 0.0
    captures: Integer | None = None

    @classmethod
    def of_counts(cls, x: Real, counts: Counts, captures: Integer | None = None) -> "Point":
        """The Q in dB of all errors over all bits, with half an error added as for one capture."""
        total = counts.total
        pooled = Counts(*np.array([[total.bits], [total.errors], [total.burst]], np.float64))
        q_db, size = float(pooled.q_db[0]), len(counts.bits)
        # A tail to low Q moves the mean BER more than it moves the mean Q. The larger of the two
        # scatters counts, as a few captures seldom show the tail.
        ber = total.ber or math.nan
        slope = float(q_db_from_ber(min(ber, 0.45) * 1.001) - q_db_from_ber(min(ber, 0.45))) / 1e-3
        linear = (
            slope * (counts.errors - ber * counts.bits) / counts.errors.mean() if ber > 0 else 0
        )
        y = np.asarray(q_db + linear) if np.var(linear) > np.var(counts.q_db) else counts.q_db
        return cls(x, y, q_db, size * float(pooled.noise_db[0]) ** 2, captures)


@dataclass(frozen=True, eq=False)
class MeasuredCurve:
    """Points in ascending order of x.

    Attributes:
        points: At least two, at different x.
    """

    points: Sequence[Point]

    @cached_property
    def x(self) -> Real:
        """(points,)."""
        return np.array([point.x.mean() for point in self.points])

    @cached_property
    def y(self) -> Real:
        """(points,)."""
        return np.array([point.value for point in self.points])

    @cached_property
    def counting(self) -> Real:
        """(points,), the variance that counting noise alone gives each of `y`."""
        return np.array([point.counting / len(point.y) for point in self.points])

    @property
    def has_repeats(self) -> bool:
        """Whether any point has several captures."""
        return any(len(point.y) > 1 for point in self.points)

    @cached_property
    def residuals(self) -> list[Real]:
        """Each capture's distance from the curve, less the mean distance at its point.

        So an OSNR that really varies between captures does no harm, and a noisy reading of it does.
        """
        rests = (p.y - s * p.x for p, s in zip(self.points, self._slopes, strict=True))
        return [rest - rest.mean() for rest in rests]

    @cached_property
    def _slopes(self) -> Real:
        places = np.arange(len(self.x))
        before, after = (places - 1).clip(0), (places + 1).clip(max=places[-1])
        return np.asarray((self.y[after] - self.y[before]) / (self.x[after] - self.x[before]))

    def nearest(self, place: float, count: int) -> Integer:
        """The places of the `count` points around a place, which may lie between two."""
        start = int(np.clip(math.ceil(place - count / 2), 0, max(len(self.x) - count, 0)))
        return np.arange(start, min(start + count, len(self.x)))

    def variances(self, near: Integer) -> tuple[Real, float]:
        """The variance of each of `y`, (points,), as the points `near` show it; and its freedom.

        A few repeats say little, so those points share one estimate of the link's own scatter,
        which adds to the counting noise. The sum is then scaled to the scatter that was seen, which
        lets Student's t apply (Hartung and Knapp, Statistics in Medicine 20, 1771, 2001).
        """
        sizes = np.array([len(point.y) for point in self.points])
        squares = np.array([rest @ rest for rest in self.residuals])
        counting, freedom = self.counting * sizes, sizes[near] - 1
        if not freedom.any():
            return self._without_repeats(float(near.mean()))
        link = max((squares[near].sum() - freedom @ counting[near]) / freedom.sum(), 0)
        each = np.maximum(counting + link, np.finfo(float).tiny)
        each *= (squares / each)[near].sum() / freedom.sum()
        each = np.where(sizes > _POOLED_FREEDOM, squares / (sizes - 1).clip(1), each)
        return each / sizes, float(freedom.sum())

    def _without_repeats(self, place: float) -> tuple[Real, float]:
        """Counting noise, unless the points lie further from a parabola than that explains."""
        near = self.nearest(place, _NEIGHBOURS_WITHOUT_REPEATS)
        if (freedom := len(near) - 3) < 1:
            return self.counting, math.inf
        is_counted = self.counting[near].all()
        shape = self.counting if is_counted else np.ones(len(self.x))
        x, y, weights = self.x[near] - self.x[near].mean(), self.y[near], shape[near] ** -0.5
        misfit = np.square(weights * (y - np.polyval(np.polyfit(x, y, 2, w=weights), x))).sum()
        if not is_counted:
            return shape * misfit / freedom, freedom
        if misfit < special.chdtri(freedom, _SCATTER_LEVEL):
            return self.counting, math.inf
        link = link_variance(
            lambda variances: y - np.polyval(np.polyfit(x, y, 2, w=variances**-0.5), x),
            self.counting[near],
            freedom,
        )
        return self.counting + link, freedom

    def reach(self, weights: Real, near: Integer) -> Real:
        """Half the 95 % interval of `weights @ y`, for weights (..., points).

        It is never less than counting noise allows, however well a few captures happen to agree.
        """
        variances, freedom = self.variances(near)
        seen = student(freedom) * np.sqrt(weights**2 @ variances)
        return np.asarray(np.maximum(seen, student(math.inf) * np.sqrt(weights**2 @ self.counting)))

    def around(self, place: float) -> Integer:
        """The points that tell the scatter at a place."""
        return self.nearest(place, _NEIGHBOURS)


def link_variance(residuals: Callable[[Real], Real], counting: Real, freedom: int) -> float:
    """The variance to add to each point's, so that a fit's misfit is no more than its freedom.

    This is the estimate of Paule and Mandel (J. Res. Natl. Bur. Stand. 87, 377, 1982).

    Args:
        residuals: Fits the points, given their variances.
        counting: (points,), the variances that are known.
        freedom: The points less the fit's parameters.

    Example:
        >>> round(link_variance(lambda _: np.array([-2.0, 0, 2]), np.ones(3), 2), 3)
        3.0
    """

    def solved(squares: Real) -> float:
        if (squares / counting).sum() <= freedom:
            return 0.0
        most = squares.sum() / freedom
        return optimize.brentq(lambda link: (squares / (counting + link)).sum() - freedom, 0, most)

    first = solved(residuals(counting) ** 2)
    return first and solved(residuals(counting + first) ** 2)


def student(freedom: float) -> float:
    """The standard errors that reach to the end of a 95 % interval.

    >>> round(student(math.inf), 2), round(student(4), 2)
    (1.96, 2.78)
    """
    return float(special.stdtrit(min(freedom, 1e9), 1 - TAIL))
