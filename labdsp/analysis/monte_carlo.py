"""Error ratios by simulation: counts that stop on enough errors, curves, and thresholds."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from labdsp._types import Real
from labdsp.analysis.q_factor import ErrorCount
from labdsp.errors import SettingsError

Trial = Callable[[float], ErrorCount]
"""Simulates one fresh batch at a setting (an SNR, say) whose rise makes errors rarer.

For a frame error ratio, count frames as bits: ``ErrorCount.of_blocks(failed, 1)``.
"""

_MAX_STEPS = 40
_MAX_HALVINGS = 4
_SCOUTING_SHARE = 8


@dataclass(frozen=True)
class Estimate:
    """A simulated figure and its standard error. Differences take the two as independent.

    >>> Estimate(5.0, 3.0) - Estimate(1.0, 4.0)
    Estimate(value=4.0, standard_error=5.0)
    """

    value: float
    standard_error: float = 0.0

    @classmethod
    def of_mean(cls, samples: Real) -> "Estimate":
        """The mean of independent samples."""
        return cls(float(samples.mean()), float(samples.std(ddof=1) / math.sqrt(samples.size)))

    @classmethod
    def of_deviation(cls, samples: Real) -> "Estimate":
        """The standard deviation of independent samples, which need not be Gaussian."""
        variance = cls.of_mean((samples - samples.mean()) ** 2)
        deviation = math.sqrt(variance.value)
        return cls(deviation, variance.standard_error / (2 * deviation) if deviation else 0.0)

    @classmethod
    def of_ratio(cls, count: ErrorCount) -> "Estimate":
        """The error ratio of a count, allowing for errors that come in bursts."""
        return cls(count.ber, math.sqrt(count.ber * (1 - count.ber) * count.burst / count.bits))

    @classmethod
    def of_q(cls, count: ErrorCount) -> "Estimate":
        """Linear Q. A count of none or of all is moved in by half an error, to keep Q finite."""
        ratio = min(max(count.errors, 0.5), count.bits - 0.5) / count.bits
        q = float(-special.ndtri(ratio))
        density = math.exp(-(q**2) / 2) / math.sqrt(2 * math.pi)
        return cls(q, math.sqrt(ratio * (1 - ratio) * count.burst / count.bits) / density)

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        other = other if isinstance(other, Estimate) else Estimate(other)
        error = math.hypot(self.standard_error, other.standard_error)
        return Estimate(self.value - other.value, error)

    def __rsub__(self, other: float) -> "Estimate":
        return Estimate(other) - self


@dataclass(frozen=True)
class Curve:
    """Errors counted at each of several settings."""

    settings: tuple[float, ...]
    counts: tuple[ErrorCount, ...]

    @property
    def ber(self) -> Real:
        """The error ratio at each setting."""
        return np.array([count.ber for count in self.counts])

    @property
    def interval(self) -> Real:
        """(2, settings): the lower and upper ends of each ratio's 95 % interval."""
        return np.array([count.interval() for count in self.counts]).T


def count_errors(
    trial: Trial, setting: float, errors: int, max_bits: float, earlier: ErrorCount | None = None
) -> ErrorCount:
    """Repeat `trial`, adding to an `earlier` count, until it holds `errors` or `max_bits`."""
    if errors < 1 or not 1 <= max_bits < math.inf:
        raise SettingsError(f"errors and max_bits must be 1 or more, got {errors} and {max_bits}")
    count = earlier or ErrorCount()
    while count.errors < errors and count.bits < max_bits:
        count += trial(setting)
    return count


def ber_curve(trial: Trial, settings: Iterable[float], errors: int, max_bits: float) -> Curve:
    """Count errors at each of several settings, such as SNRs.

    Args:
        trial: A function that simulates one new batch at a setting, such as `lumped_trial` makes.
        settings: In ascending order. Errors must become rarer as the setting rises.
        errors: A point is complete when it has this many errors.
        max_bits: A point also ends after this many bits, and the curve then ends with it.

    Returns:
        A curve with the `settings` that were reached, their `counts`, their `ber` (points,) and
            its 95 % confidence `interval` (2, points).

    Examples:
        >>> from labdsp import codes
        >>> code, rng = codes.named_code("uncoded"), np.random.default_rng(0)
        >>> trial = codes.lumped_trial(code, 0, "any", rng)
        >>> codes.ber_curve(trial, [0, 6], errors=1000, max_bits=1e6).ber.round(2).tolist()
        [0.16, 0.02]
    """
    counts: dict[float, ErrorCount] = {}
    for setting in map(float, settings):
        counts[setting] = count_errors(trial, setting, errors, max_bits)
        if counts[setting].errors < errors:
            break
    return Curve(tuple(counts), tuple(counts.values()))


def find_threshold(trial: Trial, target: float, start: float, step: float, errors: int) -> Estimate:
    """Find the setting, such as an SNR, at which the error ratio falls to a target.

    Short counts first walk from `start` to the two settings that enclose the target. Both are then
    counted in full, and Q is interpolated between them. The step is halved while one of the two
    has no errors, or only errors, as happens on the steep waterfall of a long code.

    Args:
        trial: A function that simulates one new batch at a setting, such as `lumped_trial` makes.
        target: The wanted error ratio, between 0 and 1.
        start: The first setting to try.
        step: In the setting's unit. The error ratio should change by a factor of 2 to 10 over it.
        errors: How many to count on each side. A count also ends after `errors / target` bits.

    Returns:
        The setting as `value`, with its `standard_error`. The value is NaN if the target is not
            within 40 steps of `start`.

    Examples:
        Uncoded 4-QAM needs 7.3 dB for a BER of 1e-2.

        >>> from labdsp import codes
        >>> code, rng = codes.named_code("uncoded"), np.random.default_rng(0)
        >>> trial = codes.lumped_trial(code, 0, "any", rng)
        >>> needs = codes.find_threshold(trial, target=1e-2, start=6, step=1, errors=1000)
        >>> abs(needs.value - 7.33) < 4 * needs.standard_error < 0.3
        True
    """
    if not (0 < target < 1 and step > 0):
        raise SettingsError(f"wanted 0 < target < 1 and step > 0, got {target} and {step}")
    counts: dict[float, ErrorCount] = {}

    def above(steps: float, wanted: int) -> bool:
        setting = start + steps * step
        counts[steps] = count_errors(trial, setting, wanted, wanted / target, counts.get(steps))
        return counts[steps].ber > target

    low, width = 0.0, 1.0
    for wanted in (math.ceil(errors / _SCOUTING_SHARE), errors):
        while True:
            if abs(low) > _MAX_STEPS:
                return Estimate(math.nan)
            if not above(low, wanted):
                low -= width
            elif above(low + width, wanted):
                low += width
            elif width > 2**-_MAX_HALVINGS and wanted == errors and _saturated(counts, low, width):
                width /= 2
            else:
                break
    share = _crossing(counts[low], counts[low + width], target)
    return Estimate(start + (low + share.value * width) * step, share.standard_error * width * step)


def _saturated(counts: dict[float, ErrorCount], low: float, width: float) -> bool:
    return counts[low].ber == 1 or counts[low + width].ber == 0


def _crossing(before: ErrorCount, after: ErrorCount, target: float) -> Estimate:
    """Where between two counts, from 0 to 1, a straight line in Q meets the target."""
    first, second = Estimate.of_q(before), Estimate.of_q(after)
    rise = second.value - first.value
    if rise <= 0:
        return Estimate(0.5, 0.5)
    share = min(max((-special.ndtri(target) - first.value) / rise, 0.0), 1.0)
    error = math.hypot((1 - share) * first.standard_error, share * second.standard_error)
    return Estimate(float(share), error / rise)
