"""The samples of a preamplified direct-detection receiver: their likelihood, and its estimation."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from labdsp._jit import kernel
from labdsp._types import Integer, Real
from labdsp.coding.trellis import branches_of
from labdsp.errors import DecodeError, SettingsError

MOST_DEGREES = 100
_LOG_STEP = 1 / 128
_LOG_ARGUMENTS = np.arange(-12, 20, _LOG_STEP)
"""The Bessel function is tabulated at these. Its logarithm is a straight line beyond both ends."""
_SHORTCUT_ABOVE = 100.0
_LEAST_SAMPLES = 8
_LEAST_SLOPE = 1e-3
"""In deviations: noise that grows more slowly than this with the level is Gaussian in effect."""


@dataclass(frozen=True, eq=False)
class ChiSquareChannel:
    """On-off keying with intersymbol interference and amplifier noise, after a photodiode.

    A sample is `variance` times a chi-square variable, whose non-centrality is the level over
    `variance`. A *branch* is a pattern of the newest bit and the M bits before it, read as a binary
    number with the newest bit most significant.

    Attributes:
        levels: (2, 2**M): the sample without noise, by the newest bit and by the M bits before it.
            These are powers, in any unit. Any table with M of 1 or more is allowed.
        variance: The variance of the field's noise in each degree of freedom, in the same unit.
        degrees: The noise's degrees of freedom, from 2 to 100.

    Examples:
        >>> from labdsp import turbo
        >>> channel = turbo.ChiSquareChannel(np.array([[0, 0.25], [0.75, 1]]), 1e-3, degrees=12)
        >>> channel.memory, channel.taps.tolist()
        (1, [0.75, 0.25])
        >>> channel.metrics(np.array([0.76, 0.27])).argmax(axis=1).tolist()  # the best branches
        [2, 1]

    References:
        Jäger, Rankl, Speidel, Bülow and Buchali, J. Lightwave Technol. 24, 1226 (2006).
    """

    levels: Real
    variance: float
    degrees: float

    def __post_init__(self) -> None:
        if self.memory < 1 or self.levels.shape != (2, 1 << self.memory):
            raise SettingsError(f"levels must be (2, 2**M) with M >= 1, got {self.levels.shape}")
        if not (np.isfinite(self.levels).all() and self.levels.min() >= 0):
            raise SettingsError("levels are powers: they must be finite and not negative")
        if not (0 < self.variance < math.inf and 2 <= self.degrees <= MOST_DEGREES):
            raise SettingsError(
                f"wanted a positive variance and 2 to {MOST_DEGREES} degrees of freedom, "
                f"got {self.variance} and {self.degrees}"
            )

    @property
    def memory(self) -> int:
        """M: how many earlier bits a sample depends on."""
        return self.levels.size.bit_length() - 2

    @property
    def taps(self) -> Real:
        """(M + 1,), newest first: what each bit adds to the level on average."""
        cube = self.levels.reshape((2,) * (self.memory + 1))
        return np.array([np.diff(cube, axis=age).mean() for age in range(cube.ndim)])

    @property
    def snr_db(self) -> float:
        """The variance of the levels over the mean variance of the noise, in dB."""
        noise = self.variance * (2 * self.degrees * self.variance + 4 * self.levels.mean())
        return float(10 * np.log10(self.levels.var() / noise))

    def metrics(self, samples: Real, *, shortcut: bool = False) -> Real:
        """The branch metrics of received samples, as `Equaliser` takes them.

        Args:
            samples: (samples,), one for each bit, in the unit of `levels`.
            shortcut: Whether to approximate ln I(x) by x - ln(2 pi x) / 2 for x over 100.

        Returns:
            (samples, 2**(M + 1)), the log-likelihood of each branch, accurate to 1e-4, without a
                term that all branches share.
        """
        if not np.isfinite(samples).all():
            raise SettingsError("the samples must be finite")
        received, sent = (
            np.sqrt(np.maximum(np.divide(power, self.variance, dtype=np.float64), 1e-30))
            for power in (samples, self.levels.ravel())
        )
        return _metrics(received, sent, np.log(sent), _bessel_table(self.degrees, shortcut))

    def log_density(self, samples: Real) -> Real:
        """The natural logarithm of the probability density of samples, for each branch.

        Args:
            samples: (samples,), positive, in the unit of `levels`.

        Returns:
            (samples, 2**(M + 1)), `metrics`, with the shared term included.
        """
        shared = (self.degrees / 2 - 1) * np.log(samples / self.variance)
        return self.metrics(samples) + shared[:, None] - math.log(2 * self.variance)


@dataclass(frozen=True, eq=False)
class LearntChannel:
    """A channel, and how a receiver's readings become its samples.

    Attributes:
        channel: Scaled so that its levels span 1.
        gain: Negative where more light gives a lower reading.
        offset: Added after the gain.
    """

    channel: ChiSquareChannel
    gain: float
    offset: float

    def samples(self, readings: Real) -> Real:
        """What `channel.metrics` takes."""
        return self.gain * readings + self.offset


def learn_channel(readings: Real, training: Integer, memory: int, degrees: float) -> LearntChannel:
    """Fit the table and the noise to readings of any gain, polarity and offset.

    Each level follows from the mean of its readings. The variance of a sample is a straight line in
    its mean, whose slope gives the noise and the polarity and whose intercept gives the offset.
    Noise that does not depend on the light thus appears as a floor under all levels.

    Args:
        readings: (repeats, bits): reading n ends with bit n. The first `memory` are not used.
        training: (bits,): what was sent.
        memory: M of the table.
        degrees: Of freedom. Two moments cannot tell them from the offset, so they are given.
    """
    branches = np.tile(branches_of(training, memory)[memory:], len(readings))
    values = readings[:, memory:].astype(np.float64).ravel()
    counts = np.bincount(branches, minlength=2 << memory)
    if counts.min() < _LEAST_SAMPLES:
        raise DecodeError(
            f"the training is too short for a memory of {memory}: "
            f"one pattern of bits occurs only {counts.min()} times"
        )
    means = np.bincount(branches, values) / counts
    span = float(np.ptp(means))
    if not span:
        raise DecodeError("the readings do not depend on the training bits")
    means, values = means / span, values / span
    variances = np.bincount(branches, (values - means[branches]) ** 2) / (counts - 1) + 1e-12
    # A variance is known to a share of itself, so the smaller ones weigh more.
    weights = counts / variances**2
    centre, typical = (float(np.average(each, weights=weights)) for each in (means, variances))
    apart = means - centre
    slope = float(np.sum(weights * apart * variances) / np.sum(weights * apart**2))
    sign = math.copysign(1.0, slope)
    variance = max(abs(slope), _LEAST_SLOPE * math.sqrt(typical)) / 4

    # Var z = 2 N v^2 + 4 v S. The noise is lowered where that would put a level below zero.
    depth = -float(np.min(sign * apart))
    variance = min(variance, (math.sqrt(depth**2 + degrees * typical / 2) - depth) / degrees)
    level = (typical - 2 * degrees * variance**2) / (4 * variance)
    levels = np.maximum(level + sign * apart, 0).reshape(2, -1)
    channel = ChiSquareChannel(levels, variance, degrees)
    return LearntChannel(channel, sign / span, level + degrees * variance - sign * centre)


@functools.cache
def _bessel_table(degrees: float, shortcut: bool) -> Real:
    """ln(I(x) exp(-x) / x**order), which stays finite where there is no light."""
    order, arguments = degrees / 2 - 1, np.exp(_LOG_ARGUMENTS)
    scaled = special.ive(order, arguments)
    if shortcut:
        scaled = np.where(arguments > _SHORTCUT_ABOVE, (2 * np.pi * arguments) ** -0.5, scaled)
    # A high order underflows at small arguments, where the power series serves.
    small = arguments < 1
    series = special.hyp0f1(order + 1, arguments[small] ** 2 / 4) / special.gamma(order + 1)
    low = np.log(series) - arguments[small] - order * math.log(2)
    return np.append(low, np.log(scaled[~small]) - order * _LOG_ARGUMENTS[~small])


@kernel
def _metrics(received: Real, sent: Real, log_sent: Real, table: Real) -> Real:
    metrics = np.empty((len(received), len(sent)))
    for n in range(len(received)):
        start = math.log(received[n]) - _LOG_ARGUMENTS[0]
        for branch in range(len(sent)):
            place = max((start + log_sent[branch]) / _LOG_STEP, 0.0)
            below = min(int(place), len(table) - 2)
            bessel = table[below] + (place - below) * (table[below + 1] - table[below])
            metrics[n, branch] = bessel - (received[n] - sent[branch]) ** 2 / 2
    return metrics
