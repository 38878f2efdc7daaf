"""Maxwell's distribution, which the PDL in dB of many weak elements follows."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from labdsp._types import Real

_NULL_SAMPLES, _NULL_TRIALS = 100, 1999


@dataclass(frozen=True)
class Maxwellian:
    """The length of a vector of three normal components, each of standard deviation `scale`."""

    scale: float

    @classmethod
    def fit(cls, values: Real) -> "Maxwellian":
        """By maximum likelihood."""
        return cls(math.sqrt(np.square(values).mean() / 3))

    @property
    def mean(self) -> float:
        """The mean length."""
        return self.scale * math.sqrt(8 / math.pi)

    def density(self, values: Real) -> Real:
        """The probability density."""
        squares = np.square(values / self.scale)
        return math.sqrt(2 / math.pi) / self.scale * squares * np.exp(-squares / 2)

    def survival(self, values: Real) -> Real:
        """The probability of exceeding each value."""
        return special.chdtrc(3, np.square(values / self.scale))


def goodness(values: Real) -> tuple[float, float]:
    """Kolmogorov and Smirnov's distance from the fitted Maxwellian, and its p-value.

    The scale is fitted to the same values, which makes the textbook p-value far too kind. This
    one comes from simulated fits, after Lilliefors, and is never below 0.0005.
    """
    distance = _distance(values)
    worse = np.count_nonzero(_null() >= _standardised(distance, len(values)))
    return distance, (worse + 1) / (_NULL_TRIALS + 1)


def _distance(values: Real) -> float:
    below = 1 - Maxwellian.fit(values).survival(np.sort(values))
    middles = (np.arange(len(values)) + 0.5) / len(values)
    return float(np.abs(below - middles).max() + 0.5 / len(values))


def _standardised(distance: float, count: int) -> float:
    """Bolshev's form, whose distribution hardly depends on the number of values."""
    return (distance + 1 / (6 * count)) * math.sqrt(count)


@functools.cache
def _null() -> Real:
    rng = np.random.default_rng(0)  # a fixed table: the same data always get the same p-value
    trials = np.sqrt(rng.chisquare(3, (_NULL_TRIALS, _NULL_SAMPLES)))
    return np.array([_standardised(_distance(trial), _NULL_SAMPLES) for trial in trials])
