"""The measured levels of a PAM signal, and decisions that follow them.

A modulator that compresses moves the levels, and optical noise beats with the signal, so that the
upper levels are wider. Thresholds halfway between the nominal levels then lose much.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage, special

from labdsp._types import Integer, Real

_POOLED = 8
"""Each class is measured as if it had this many more symbols, which are as expected."""
_REACH = 3.0
_AT_ONCE = 1 << 14
_MOST_LLR = 80.0
_STEPS, _PRIOR_ERRORS = 256, 4.0
_SMOOTHING = 0.2
"""In deviations. It keeps a threshold from fitting itself to single errors."""
_BINS = 24
"""Of a histogram, from one level to the next."""


@dataclass(frozen=True, eq=False)
class Levels:
    """A Gaussian for each class of symbols. A class is a label, or the branch of a trellis.

    Attributes:
        means: (classes,).
        deviations: (classes,).

    Example:
        >>> levels = Levels(np.array([0.0, 3.0]), np.array([0.25, 0.75]))  # a Q-factor of 3
        >>> round(levels.ber(np.full(2, 0.5)), 5)
        0.00135
    """

    means: Real
    deviations: Real

    @classmethod
    def measure(cls, samples: Real, classes: Integer, expected: Real) -> Self:
        """From samples and the class of each. A rare class stays near its `expected` mean."""
        counts = np.bincount(classes, minlength=len(expected)) + _POOLED
        errors = samples - expected[classes]
        shifts = np.bincount(classes, errors, len(expected)) / counts
        squares = np.bincount(classes, np.square(errors - shifts[classes]), len(expected))
        variances = (squares + _POOLED * squares.sum() / len(samples)) / counts
        return cls(expected + shifts, np.sqrt(variances.clip(1e-12)))

    @cached_property
    def order(self) -> Integer:
        """The classes from the lowest to the highest."""
        return np.argsort(self.means)

    def log_likelihoods(self, samples: Real) -> Real:
        """float32 (classes, samples), less a constant.

        Samples are first limited to a few deviations beyond the outer levels. Far outside a narrow
        level, a wider one would otherwise be the likelier.
        """
        ends = (self.means + np.array([[-_REACH], [_REACH]]) * self.deviations)[
            [0, 1], self.order[[0, -1]]
        ]
        means, deviations = (x.astype(np.float32)[:, None] for x in (self.means, self.deviations))
        values = samples.clip(*ends.tolist()).astype(np.float32, copy=False) - means
        values *= 0.5**0.5 / deviations
        return np.subtract(-np.log(deviations), np.square(values, out=values), out=values)

    def llr(self, samples: Real, priors: Real) -> Real:
        """float32 (bits, samples), for classes that are labels, sent as often as `priors`."""
        weights = (self._bits * priors.clip(1e-9)).astype(np.float32)
        found = np.empty((weights.shape[1], len(samples)), np.float32)
        for start in range(0, len(samples), _AT_ONCE):
            logs = self.log_likelihoods(samples[start : start + _AT_ONCE])
            logs -= logs.max(axis=0)
            one, zero = np.log(weights @ np.exp(logs.clip(-_MOST_LLR, out=logs)) + 1e-37)
            found[:, start : start + _AT_ONCE] = one - zero
        return found

    def histogram_llr(self, samples: Real, labels: Integer, priors: Real) -> Real:
        """As `llr`, for noise of any law, from how often each of `labels` occurs near a sample.

        Each bin gets one more symbol, shared out as the Gaussians expect. So where no errors are
        counted, the Gaussians decide.
        """
        spacing, count = np.ptp(self.means) / (len(self.means) - 1), _BINS * (len(self.means) + 1)
        low, width = self.means.min() - spacing, spacing / _BINS
        bins = ((samples - low) / width).clip(0, count - 1).astype(np.int32)
        counts = np.bincount(labels * count + bins, minlength=len(self.means) * count)
        logs = self.log_likelihoods(low + width * (np.arange(count) + 0.5)).astype(float)
        expected = special.softmax(logs + np.log(priors.clip(1e-9))[:, None], axis=0)
        one, zero = np.log(self._bits @ (counts.reshape(-1, count) + expected) + 1e-37)
        return np.asarray((one - zero).astype(np.float32).take(bins, axis=1))

    @property
    def _bits(self) -> Real:
        """(2, bits, labels): whether each bit of each label is a one, and whether it is a zero."""
        labels, bits = np.arange(len(self.means)), len(self.means).bit_length() - 1
        ones = labels >> np.arange(bits)[::-1, None] & 1
        return np.array([ones, 1 - ones], float)

    def ber(self, priors: Real) -> float:
        """In Gaussian noise, from the Q-factor of each two neighbours."""
        lower, upper = self.order[:-1], self.order[1:]
        spreads = self.deviations[lower] + self.deviations[upper]
        tails = special.ndtr((self.means[lower] - self.means[upper]) / spreads)
        wrong = (priors[lower] + priors[upper]) * np.bitwise_count(lower ^ upper)
        return float(wrong @ tails) / (len(self.means).bit_length() - 1)


@dataclass(frozen=True, eq=False)
class Slicer:
    """Decides by thresholds.

    Attributes:
        labels: (levels,), from the lowest level to the highest.
        thresholds: (levels - 1,), ascending.

    Example:
        >>> sent = np.arange(2000) % 2
        >>> samples = 4 * sent + np.random.default_rng(0).normal(0, 0.1 + 0.2 * sent)
        >>> slicer = Slicer.fit(Levels.measure(samples, sent, np.array([0, 4])), samples, sent)
        >>> slicer.thresholds.round(1).tolist(), slicer.decide(np.array([0.8, 1.3])).tolist()
        ([1.0], [0, 1])
    """

    labels: Integer
    thresholds: Real

    @classmethod
    def fit(cls, levels: Levels, samples: Real, labels: Integer) -> Self:
        """Put each threshold where it gives the fewest errors on `samples`, which have `levels`.

        Distortion is not Gaussian, so the errors are counted. The counts are smoothed, and the
        Gaussians' errors are added with a small weight. Those decide where few errors are counted.
        """
        thresholds = []
        for pair in itertools.pairwise(levels.order):
            (low, high), deviations = levels.means[[*pair]], levels.deviations[[*pair]]
            edges, step = np.linspace(low, max(high, low + 1e-6), _STEPS + 1, retstep=True)
            distances = np.array([edges - low, high - edges]) / deviations[:, None]
            expected = np.logaddexp(*special.log_ndtr(-distances))
            errors = _PRIOR_ERRORS * np.exp(np.minimum(expected - expected.min(), _MOST_LLR))
            for label, deviation, side in zip(pair, deviations, (-1, 1), strict=True):
                steps = (samples[labels == label] - low) * (1 / step) + 1
                counts = np.bincount(steps.clip(0, _STEPS + 1).astype(int), minlength=_STEPS + 2)
                beyond = counts[::side].cumsum()[:-1][::side].astype(float)
                width = min(_SMOOTHING * deviation / step, _STEPS)
                errors += ndimage.gaussian_filter1d(beyond, width, mode="nearest")
            thresholds.append(edges[errors.argmin()])
        return cls(levels.order.astype(np.int32), np.array(thresholds))

    def decide(self, samples: Real) -> Integer:
        """The label of each sample."""
        ranks = np.zeros(len(samples), np.int16)
        for threshold in self.thresholds.tolist():
            ranks += samples > threshold
        return self.labels.take(ranks)
