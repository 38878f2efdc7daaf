"""The peak of a measured curve of Q, such as the best launch power."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from labdsp._types import Integer, Real
from labdsp.analysis.estimates import TAIL, Bounded
from labdsp.analysis.measured_curve import MeasuredCurve, link_variance, student

_WINDOW_DB = 4.0
"""The fit begins with the points that lie within this of the highest."""
_FEWEST = 5
_MISFIT_PROBABILITY = 0.01
_PARAMETERS = 3
_STEP = 1e-5


def _gaussian_noise(x: Real, peak: float, top_db: float, share: float) -> Real:
    """Q² = 1 / (a/P + b + cP²) for a power P of x dBm, where b has 1 - `share` at the peak.

    These are the amplifiers' noise, the transceiver's, and the nonlinear noise of the GN model
    (Poggiolini, Journal of Lightwave Technology 30, 3857, 2012). A `share` above 1 stands for a Q
    that falls faster than the SNR, as that of a dense constellation does.
    """
    power = 10 ** (np.clip(x - peak, -100, 100) / 10)
    return np.asarray(top_db - 10 * np.log10(1 - share + share * (2 / power + power**2) / 3))


def _parabola(x: Real, peak: float, top_db: float, bend: float) -> Real:
    return top_db - bend * (x - peak) ** 2


@dataclass(frozen=True, eq=False)
class Optimum:
    """A fitted peak.

    Attributes:
        x: Where it is. An end of the interval that lies beyond the measured points is NaN.
        y: Its height.
        model: "gaussian-noise" or "parabola".
        fitted: The fitted curve, as a function of x.
        span: The first and the last x that were fitted.
        misfit: The sum of the squared residuals, each over its variance.
    """

    x: Bounded
    y: Bounded
    model: str
    fitted: Callable[[Real], Real]
    span: tuple[float, float]
    misfit: float


def find_optimum(curve: MeasuredCurve, *, is_power_dbm: bool) -> Optimum | None:
    """The peak of a figure in dB, or None unless the measured points fall on both sides of one.

    A parabola is fitted around the highest point, and against a power also the GN model. The
    outermost points are dropped while no model explains them. The better fit gives the value, and
    the interval also covers the other one's unless the data reject that.

    Example:
        >>> from labdsp.analysis.measured_curve import Point
        >>> x = np.arange(-6.0, 3)
        >>> q_db = -10 * np.log10(0.02 / 10 ** (x / 10) + 0.08 * 10 ** (x / 5))
        >>> points = [Point(np.array([a]), np.array([b]), b, 1e-4) for a, b in zip(x, q_db)]
        >>> best = find_optimum(MeasuredCurve(points), is_power_dbm=True)
        >>> best.model, round(best.x.value, 2)
        ('gaussian-noise', -3.01)
    """
    top, count = int(curve.y.argmax()), len(curve.x)
    if not 0 < top < count - 1:
        return None
    high = np.flatnonzero(curve.y > curve.y[top] - _WINDOW_DB)
    core = np.union1d(curve.nearest(top, _FEWEST), [top - 1, top + 1])
    near = np.arange(min(high[0], core[0]), max(high[-1], core[-1]) + 1)
    falls = np.eye(count)[top] - np.eye(count)[[0, -1]]
    if (falls @ curve.y <= curve.reach(falls, near)).any():
        return None
    models = {"parabola": _parabola} | ({"gaussian-noise": _gaussian_noise} if is_power_dbm else {})

    def fits(variances: Real, freedom: float) -> list[Optimum]:
        found = (_fit(curve, near, *each, variances, freedom) for each in models.items())
        return sorted(found, key=lambda fit: fit.misfit)

    def residuals(of_near: Real) -> Real:
        variances = curve.counting.copy()
        variances[near] = of_near
        return curve.y[near] - fits(variances, math.inf)[0].fitted(curve.x[near])

    while True:
        variances, freedom = curve.variances(near)
        spare = len(near) - _PARAMETERS
        if spare and not curve.has_repeats and curve.counting[near].all():
            link = link_variance(residuals, curve.counting[near], spare)
            variances, freedom = curve.counting + link, spare if link else math.inf
        best, *others = fits(variances, freedom)
        outer = np.setdiff1d(near[[0, -1]], core)
        allowed = spare * special.fdtri(spare, min(freedom, 1e9), 1 - _MISFIT_PROBABILITY)
        # Without repeats, a misfit may be the link's scatter, so it only widens the interval.
        if not len(outer) or best.misfit <= allowed or not curve.has_repeats:
            break
        near = near[near != outer[curve.y[outer].argmin()]]
    if not best.span[0] < best.x.value < best.span[1]:
        return None
    margin = special.chdtri(1, 2 * TAIL) * max(best.misfit / max(spare, 1), 1)
    rivals = [fit for fit in others if fit.misfit - best.misfit < margin]
    low = np.min([fit.x.low for fit in (best, *rivals)])
    high = np.max([fit.x.high for fit in (best, *rivals)])
    ends = float(low if low > curve.x[0] else np.nan), float(high if high < curve.x[-1] else np.nan)
    return Optimum(
        Bounded(best.x.value, *ends), best.y, best.model, best.fitted, best.span, best.misfit
    )


def _fit(
    curve: MeasuredCurve,
    near: Integer,
    name: str,
    model: Callable[[Real, float, float, float], Real],
    variances: Real,
    freedom: float,
) -> Optimum:
    """Weighted least squares. A misfit beyond the points' own errors widens the intervals."""
    x, y, is_known = curve.x[near], curve.y[near], bool(variances[near].all())
    errors = np.sqrt(variances[near]) if is_known else np.ones(len(near))
    centre, width = x[y.argmax()], np.ptp(x)
    size = 1.0 if model is _gaussian_noise else 4 * np.ptp(y) / width**2
    scales = np.array([width, 1.0, size])
    found = optimize.least_squares(
        lambda p: (model(x - centre, *p * scales) - y) / errors,
        [0, y.max(), 1],
        bounds=([-1, -np.inf, _STEP], [1, np.inf, np.inf]),
    )
    (peak, top_db, shape), misfit, spare = found.x * scales, 2 * found.cost, len(x) - _PARAMETERS
    allowed = special.fdtri(spare, min(freedom, 1e9), 1 - 2 * TAIL) if curve.has_repeats else 1
    if not is_known or (spare and misfit > spare * allowed):
        scale, freedom = (misfit / spare, spare) if spare else (math.nan, 1)
    else:
        scale = 1.0
    weights = np.zeros((2, len(curve.x)))
    weights[:, near] = (scales[:, None] * np.linalg.pinv(found.jac) / errors)[:2]
    reach = student(freedom) * np.sqrt(scale * weights[:, near] ** 2 @ errors**2)
    reach = np.maximum(reach, curve.reach(weights, near))
    where, height = (
        Bounded(float(value), float(value - half), float(value + half))
        for value, half in zip((centre + peak, top_db), reach, strict=True)
    )
    return Optimum(
        where,
        height,
        name,
        lambda at: model(at - centre, peak, top_db, shape),
        (float(x[0]), float(x[-1])),
        float(misfit),
    )
