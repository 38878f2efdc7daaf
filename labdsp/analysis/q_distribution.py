"""The distribution of Q over captures that each hold few errors, or none."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from labdsp._types import Mask, Real
from labdsp.analysis import estimates
from labdsp.analysis.estimates import TAIL, Bounded
from labdsp.analysis.q_factor import ErrorCount, ber_from_q_db, q_db_from_ber

SOFT_VARIANCE = 1 - math.pi / 4
"""The sampling variance of a sum of posterior error probabilities, over that of the count.

It is the mean of p² over the mean of p, for Gaussian log-likelihood ratios and rare errors.
"""
_HIGHEST_BER = 0.49
_MOST_ERROR_FREE = 1 / 3
_FEWEST_WITH_ERRORS = 10
_FEWEST_FOR_SHAPE = 200
_SHAPES = (0.001, 0.2, 0.4, 0.6, 0.8)
_GRID_POINTS = 160
_BEYOND_RESOLUTION_DB = 3.0
"""This far above an error-free capture's Q, errors are as good as impossible."""


@dataclass(frozen=True, eq=False)
class Counts:
    """One scheme's error counts.

    Attributes:
        bits: (captures,)
        errors: (captures,)
        bursts: (captures,), as `ErrorCount.burst`.
    """

    bits: Real
    errors: Real
    bursts: Real

    @cached_property
    def total(self) -> ErrorCount:
        """The counts of all captures together."""
        sums = self.bits.sum(), self.errors.sum(), self.errors @ self.bursts
        return ErrorCount(*(round(float(total)) for total in sums))

    @cached_property
    def q_db(self) -> Real:
        """Each capture's Q, with half an error added to its count (half a burst, with bursts).

        The logarithm of a Poisson count is too low by 1/(2 mean) on average, and the added half
        cancels just that. So Q is finite with no errors, and its mean is nearly unbiased.
        """
        ber = (self.errors + self.total.burst / 2) / (self.bits + self.total.burst)
        return q_db_from_ber(np.minimum(ber, _HIGHEST_BER))

    @cached_property
    def least_q_db(self) -> Real:
        """`q_db`, with each error-free capture at its own `q_db_low`: the end of its interval."""
        bounds = {bits: ErrorCount(int(bits)).interval()[1] for bits in set(self.bits)}
        least = q_db_from_ber(np.minimum([bounds[bits] for bits in self.bits], _HIGHEST_BER))
        return np.where(self.errors == 0, least, self.q_db)

    @property
    def unresolved(self) -> bool:
        """Whether so many captures are error-free that the mean of `q_db` is only a lower limit."""
        return bool(np.mean(self.errors == 0) > _MOST_ERROR_FREE)

    @cached_property
    def noise_db(self) -> Real:
        """The standard deviation that counting alone gives each of `q_db`."""
        events = np.maximum(self.errors / self.total.burst + 0.5, 1)
        return _db_per_neper(self.q_db) / np.sqrt(events)

    def ber(self) -> Bounded:
        """All errors over all bits. The interval covers both counting and the link's changes."""
        ber, (low, high) = self.total.ber, self.total.interval(1 - 2 * TAIL)
        if ber and len(self.bits) > 1:
            excess = estimates.mean((self.errors - ber * self.bits) / self.errors.mean())
            factor = 1 + excess.high
            low, high = min(low, ber / factor), max(high, min(ber * factor, 1.0))
        return Bounded(ber, low, high)

    def soft_noise_db(self, q_soft_db: Real, posterior: Mask) -> Real:
        """The sampling noise of soft estimates. Those from a bound, not `posterior`, have none."""
        expected = np.maximum(ber_from_q_db(q_soft_db) * self.bits, 1.0)
        variance = SOFT_VARIANCE * self.total.burst / expected
        return np.where(posterior, _db_per_neper(q_soft_db) * np.sqrt(variance), 0.0)

    def link(self) -> tuple[float, Bounded]:
        """The mean and the standard deviation of the link's own Q, without counting noise.

        This is empirical Bayes, from the distribution of Q under which the counts, zeros included,
        are most likely: a normal one or, given enough captures, one with a tail to low Q. The
        interval comes from the profile likelihood, widened for heavy tails.
        """
        if np.count_nonzero(self.errors) < _FEWEST_WITH_ERRORS:
            return math.nan, Bounded()
        above = np.where(self.errors > 0, 4 * self.noise_db, _BEYOND_RESOLUTION_DB)
        lowest = max((self.q_db - 4 * self.noise_db).min(), self.q_db.min() - 6)
        highest = min((self.q_db + above).max(), self.q_db.max() + 6)
        grid, step = np.linspace(lowest, highest, _GRID_POINTS, retstep=True)
        shapes = np.array(_SHAPES if len(self.bits) >= _FEWEST_FOR_SHAPE else _SHAPES[:1])
        fit = _Fit(grid, *self._likelihoods(grid), shapes, max(self.q_db.std(), step))
        allowed = special.ndtri(TAIL) ** 2 / 2 * estimates.tail_weight(self.q_db)

        ends, centre = (step, highest - lowest), self.q_db.mean()
        for _ in range(3):  # each pass closes in on the deviations that the counts allow
            spreads = np.geomspace(*ends, 16)
            centres, log = fit.profile(centre, spreads)
            shape, best = np.unravel_index(log.argmax(), log.shape)
            shortfall = log.max() - log.max(axis=0)
            first, last = np.flatnonzero(shortfall <= allowed)[[0, -1]]
            before, after = max(first - 1, 0), min(last + 1, len(spreads) - 1)
            ends, centre = (spreads[before], spreads[after]), centres[shape, best]
        low = np.interp(allowed, shortfall[[first, before]], spreads[[first, before]])
        high = np.interp(allowed, shortfall[[last, after]], spreads[[last, after]])
        fit = replace(fit, shapes=shapes[[shape]])
        centre, spread = fit.posterior_moments(centre, spreads[best])
        correction = spread / spreads[best] * math.sqrt(len(self.bits) / (len(self.bits) - 1))
        found = np.array([spreads[best], low, high])
        value, low, high = np.where(found > 1.001 * step, correction * found, 0.0)
        # Where counting noise is slight, the counted deviation bounds it better than the fit.
        least = estimates.deviation(self.q_db).low ** 2 - 2 * np.square(self.noise_db).mean()
        return centre, Bounded(value, min(max(low, math.sqrt(max(least, 0))), value), high)

    def _likelihoods(self, q_db: Real) -> tuple[Real, Real]:
        """(distinct counts, Q), each row up to a factor; and how many captures gave each count.

        This is Poisson's, to the power 1 / `burst`, which needs only the variance of the bursts.
        """
        distinct, repeats = np.unique(self.errors + 1j * self.bits, return_counts=True)
        expected = distinct.imag[:, None] * ber_from_q_db(q_db).clip(1e-200)
        log = (distinct.real[:, None] * np.log(expected) - expected) / self.total.burst
        return np.exp(np.maximum(log - log.max(axis=1, keepdims=True), -300)), repeats * 1.0


@dataclass(frozen=True, eq=False)
class _Fit:
    """The likelihood of counts whose true Q is a ceiling less a log-normal loss.

    Attributes:
        grid: (Q,), evenly spaced, in dB.
        likelihoods: (distinct counts, Q)
        repeats: (distinct counts,)
        shapes: The standard deviations of the loss's logarithm to try; near 0, Q is normal.
        scale: Roughly the scatter of the counted Q.
    """

    grid: Real
    likelihoods: Real
    repeats: Real
    shapes: Real
    scale: float

    def profile(self, start: float, spreads: Real) -> tuple[Real, Real]:
        """(shapes, spreads) each: the best mean, by Newton's method, and its log-likelihood."""
        centres, probe = np.full((len(self.shapes), len(spreads)), start), self.scale / 10
        for _ in range(2):
            left, middle, right = (self._log(centres + k * probe, spreads) for k in (-1, 0, 1))
            curvature = np.maximum(2 * middle - left - right, 1e-9)
            centres += (probe * (right - left) / (2 * curvature)).clip(-self.scale, self.scale)
        return centres, self._log(centres, spreads)

    def posterior_moments(self, centre: float, spread: float) -> tuple[float, float]:
        """Mean and deviation of the captures' own Q, which lean on the fit only where they must."""
        (prior,) = self._priors(np.array(centre), np.array([spread])).T
        weights = prior * (self.repeats / (self.likelihoods @ prior) @ self.likelihoods)
        mean = np.average(self.grid, weights=weights)
        return float(mean), math.sqrt(np.average((self.grid - mean) ** 2, weights=weights))

    def _log(self, centres: Real, spreads: Real) -> Real:
        marginals = self.likelihoods @ self._priors(centres, spreads)
        return (self.repeats @ np.log(marginals)).reshape(centres.shape)

    def _priors(self, centres: Real, spreads: Real) -> Real:
        """(Q, shapes * spreads); the grid's ends stand for all that lies beyond them."""
        edges = (self.grid[1:] + self.grid[:-1])[:, None, None] / 2
        shapes = self.shapes[:, None]
        loss = 1 - (edges - centres) / spreads * np.sqrt(np.expm1(shapes**2))
        below = special.ndtr(-np.log(loss.clip(1e-9)) / shapes - shapes / 2)
        return np.diff(below.reshape(len(edges), -1), axis=0, prepend=0, append=1).clip(1e-100)


def _db_per_neper(q_db: Real) -> Real:
    """How far Q moves for a relative change of the BER; about 8.7 / (Q² + 1)."""
    q = 10 ** (q_db / 20)
    return 20 / math.log(10) * math.sqrt(math.pi / 2) * special.erfcx(q / math.sqrt(2)) / q
