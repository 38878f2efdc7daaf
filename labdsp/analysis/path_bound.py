"""Error ratios too low to count, for detectors on a chi-square channel with memory.

For the trellis detectors it is a union bound over pairs of paths that leave a common state, each
pair's probability being a saddle-point approximation. For the PMD channel it is tight below about
1e-3. Where a table's first tap is weak, it can overstate SOVE's errors by a factor of two.
"""

import math
from typing import Literal

import numpy as np
from scipy import special

from labdsp._types import Integer, Mask, Real
from labdsp.dsp.chi_square import ChiSquareChannel
from labdsp.errors import SettingsError

_LONGEST = 22
_TILTS = np.linspace(0, 1, 17)
_NEGLIGIBLE = 1e-6
"""A pair is dropped once all that can follow from it is under this share of the whole."""
MOST_MEMORY = 4


def threshold_ber(channel: ChiSquareChannel) -> float:
    """With the best fixed threshold on the middle bit, from the exact distribution."""
    from scipy import optimize, stats

    levels = channel.levels.ravel() / channel.variance
    is_one = (np.arange(len(levels)) >> (channel.memory + 1) // 2 & 1).astype(bool)
    zeros, ones = (stats.ncx2(channel.degrees, levels[each]) for each in (~is_one, is_one))

    def log_ber(threshold: Real) -> Real:
        at = np.asarray(threshold)[..., None]
        return np.log(np.maximum((zeros.sf(at) + ones.cdf(at)).mean(axis=-1) / 2, 1e-300))

    # A closed eye has several minima, so a grid comes first.
    reach = np.linspace(math.sqrt(levels.min()), math.sqrt(levels.max() + 4 * channel.degrees), 66)
    best = int(log_ber(reach[1:-1] ** 2).argmin())
    return math.exp(optimize.minimize_scalar(log_ber, bounds=reach[[best, best + 2]] ** 2).fun)


def union_bound(channel: ChiSquareChannel, detector: Literal["bcjr", "sove"]) -> float:
    """The bit error ratio of uncoded bits."""
    if channel.memory > MOST_MEMORY:
        raise SettingsError(f"the bound takes a memory up to {MOST_MEMORY}, got {channel.memory}")
    states = 1 << channel.memory
    cumulants = _cumulants(channel)
    # A pair of branches is numbered true * branches + rival, and a pair of states likewise.
    true, rival = np.divmod(np.arange(4 * states**2), 2 * states)
    leaves = true % states * states + rival % states
    enters = true // 2 * states + rival // 2
    onward = np.argsort(leaves, kind="stable").reshape(-1, 4)
    merges, wrong = true // 2 == rival // 2, (true ^ rival) & 1
    # SOVE errs on every branch whose oldest bit differs; BCJR only once the paths have merged.
    counts = wrong > 0 if detector == "sove" else merges
    step = np.exp(cumulants[:, len(_TILTS) // 2]) / 2

    pairs = np.flatnonzero((true != rival) & (true % states == rival % states))
    outlook = _outlook(step, counts, merges, onward[enters])
    floor = _NEGLIGIBLE * float(step[pairs] @ outlook[pairs])
    summed, errors, total = cumulants[pairs], wrong[pairs], 0.0
    for length in range(1, _LONGEST + 1):
        prior = 0.5**length
        kept = prior * np.exp(summed[:, len(_TILTS) // 2]) * outlook[pairs] > floor
        pairs, summed, errors = pairs[kept], summed[kept], errors[kept]
        ended = counts[pairs]
        weights = 1 if detector == "sove" else errors[ended]
        total += prior / states * float(np.sum(weights * _pair_error(summed[ended])))
        apart = ~merges[pairs]
        pairs = onward[enters[pairs[apart]]]
        summed = (summed[apart, None] + cumulants[pairs]).reshape(-1, len(_TILTS))
        errors, pairs = (errors[apart, None] + wrong[pairs]).ravel(), pairs.ravel()
    return total


def _cumulants(channel: ChiSquareChannel) -> Real:
    """(pairs of branches, tilts): ln of the integral of f(z|true)^(1 - s) f(z|rival)^s."""
    top = math.sqrt(channel.levels.max() / channel.variance + channel.degrees) + 10
    radius = np.arange(0.25, top, 0.5)
    log_mass = channel.log_density(channel.variance * radius**2).T + np.log(radius)
    log_mass -= special.logsumexp(log_mass, axis=1, keepdims=True)
    tilts = _TILTS[:, None]
    rows = [special.logsumexp((1 - tilts) * own + tilts * log_mass[:, None], 2) for own in log_mass]
    return np.concatenate(rows)


def _outlook(step: Real, counts: Mask, merges: Mask, following: Integer) -> Real:
    """For each pair of branches, the Bhattacharyya bound on the errors that start from it."""
    outlook = counts.astype(float)
    for _ in range(_LONGEST):
        outlook = counts + ~merges * (step * outlook)[following].sum(axis=1)
    return outlook


def _pair_error(cumulants: Real) -> Real:
    """(pairs,), from a parabola through the three tilts around each minimum."""
    nearest = cumulants[:, 1:-1].argmin(axis=1)
    before, at, after = np.take_along_axis(cumulants, nearest[:, None] + np.arange(3), axis=1).T
    curvature = np.maximum(before - 2 * at + after, 1e-12)
    shift = np.clip((before - after) / (2 * curvature), -1, 1)
    tilt = (nearest + 1 + shift) * _TILTS[1]
    spread = np.sqrt(curvature / 2) / _TILTS[1]
    tails = special.erfcx(tilt * spread) + special.erfcx((1 - tilt) * spread)
    return np.exp(at - curvature * shift**2 / 2) * tails / 4
