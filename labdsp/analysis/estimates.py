"""Statistics of independent samples, each with its 95 % confidence interval."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from labdsp._types import Integer, Real
from labdsp.analysis.q_factor import ErrorCount

TAIL = 0.025
"""The probability that lies beyond each end of an interval."""


class Bounded(NamedTuple):
    """A value and the ends of its interval. What the data do not tell is NaN."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan

    def named(self, key: str) -> dict[str, float]:
        """By JSON keys.

        >>> Bounded(2, 1, 3).named("q_db")
        {'q_db': 2, 'q_db_low': 1, 'q_db_high': 3}
        """
        return {key: self.value, f"{key}_low": self.low, f"{key}_high": self.high}


def mean(values: Real) -> Bounded:
    """The mean, with Student's interval."""
    if len(values) < 2:
        return Bounded(*map(float, values))
    return _student(values.mean(), values.std(ddof=1) / math.sqrt(len(values)), len(values) - 1)


def difference(values: Real, others: Real) -> Bounded:
    """The mean of `values` less that of `others`, with Welch's interval (Biometrika 34, 1947)."""
    value = float(values.mean() - others.mean())
    if min(len(values), len(others)) < 2:
        return Bounded(value)
    sizes = np.array([len(values), len(others)])
    variances = np.array([values.var(ddof=1), others.var(ddof=1)]) / sizes
    if not variances.any():
        return Bounded(value, value, value)
    freedom = variances.sum() ** 2 / np.sum(variances**2 / (sizes - 1))
    return _student(value, math.sqrt(variances.sum()), freedom)


def deviation(values: Real) -> Bounded:
    """The standard deviation, with a chi-square interval that heavy tails widen."""
    if len(values) < 2:
        return Bounded()
    value = float(values.std(ddof=1))
    freedom = (len(values) - 1) / tail_weight(values)
    return Bounded(value, *value * np.sqrt(freedom / special.chdtri(freedom, [TAIL, 1 - TAIL])))


def tail_weight(values: Real) -> float:
    """How much more a variance scatters for values like these than for normal ones; at least 1."""
    squares = np.square(values - values.mean())
    return max(1.0, float(squares.var() / (2 * squares.mean() ** 2))) if squares.any() else 1.0


def percentile(values: Real, percent: float) -> Bounded:
    """A percentile between two order statistics, whatever the distribution.

    Too few values leave an end open: the 1st percentile has a lower one only from 368 on.
    """
    count = len(values)
    if not count:
        return Bounded()
    below = special.bdtr(np.arange(count + 1), count, percent / 100)
    padded = np.concatenate([[np.nan], np.sort(values), [np.nan]])
    low, high = np.searchsorted(below, [TAIL, 1 - TAIL])
    return Bounded(float(np.percentile(values, percent)), padded[low], padded[high + 1])


def proportion(events: int, trials: int) -> Bounded:
    """A probability, with Clopper and Pearson's interval."""
    if not trials:
        return Bounded()
    return Bounded(events / trials, *ErrorCount(trials, events, events).interval(1 - 2 * TAIL))


def slope(x: Real, y: Real, groups: Integer) -> Bounded:
    """The least-squares slope that groups share, each with an intercept of its own."""
    x, y = centred(x, groups), centred(y, groups)
    freedom = len(x) - len(np.unique(groups)) - 1
    if freedom < 1 or not x @ x > 0:
        return Bounded()
    value = float(x @ y / (x @ x))
    return _student(value, math.sqrt(np.square(y - value * x).sum() / freedom / (x @ x)), freedom)


def centred(values: Real, groups: Integer) -> Real:
    """Each value less the mean of its group; `groups` numbers them from 0."""
    return values - (np.bincount(groups, values) / np.bincount(groups).clip(1))[groups]


def _student(value: float, error: float, freedom: float) -> Bounded:
    reach = error * special.stdtrit(freedom, 1 - TAIL)
    return Bounded(float(value), float(value - reach), float(value + reach))
