"""The PDL of a loop's element, from the PDLs of its captures, and whether that model holds."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, ndimage, special

from labdsp._types import Real
from labdsp.analysis.estimates import TAIL, Bounded
from labdsp.analysis.pdl_law import PdlDistribution, repeating_law, scrambled_law

REJECTED_BELOW = 0.002
"""The p-value under which the captures reject the law."""
_BINS, _CELLS_A_BIN, _ELEMENTS, _TRIALS = 128, 4, 31, 1999
_ERRORS = (0.005, 0.02, 0.05)
"""The errors of a capture's PDL that are tried, as shares of the mean PDL."""
_STRAYS = 1e-5
"""The share of captures that may lie anywhere, so that one of them cannot ruin the fit."""


@dataclass(frozen=True)
class LoopFit:
    """Equal elements with uniformly random coupling, fitted by maximum likelihood.

    Attributes:
        circulations: How many elements; this is given, and not fitted.
        element_db: The PDL of each, with its interval from the likelihood ratio.
        p_value: Of Anderson and Darling's test, from simulated fits. It is never below 0.0005.
        beyond: How many captures have more PDL than the elements can make together.
    """

    circulations: int
    element_db: Bounded
    p_value: float
    beyond: int

    @property
    def law(self) -> PdlDistribution:
        """That of the fitted loop."""
        return _scrambled(self.element_db.value, self.circulations)


def fit_loop(pdl_db: Real, circulations: int) -> LoopFit:
    """For the PDLs of independent captures after two circulations or more."""
    counts, elements_db, chances = _candidates(pdl_db, lambda x: _scrambled(x, circulations))
    scores = np.log(chances) @ counts
    fine_db = np.linspace(elements_db[0], elements_db[-1], 1001)
    profile = interpolate.Akima1DInterpolator(elements_db, scores.max(axis=0))(fine_db)
    likely_db = fine_db[profile > profile.max() - special.ndtri(TAIL) ** 2 / 2]
    element_db = Bounded(*map(float, (fine_db[profile.argmax()], likely_db[0], likely_db[-1])))

    chances = chances.reshape(-1, _BINS)
    rng = np.random.default_rng(0)  # a fixed table: the same data always get the same p-value
    trials = np.vstack([counts, rng.multinomial(len(pdl_db), chances[scores.argmax()], _TRIALS)])
    fitted = chances[(trials @ np.log(chances).T).argmax(axis=1)]
    below = np.cumsum(fitted, axis=1)[:, :-1]
    gaps = np.cumsum(trials, axis=1)[:, :-1] / len(pdl_db) - below
    distances = (gaps**2 * (fitted[:, 1:] + fitted[:, :-1]) / (below * (1 - below))).sum(axis=1)
    most_db = circulations * element_db.high + 4 * _ERRORS[-1] * pdl_db.mean()
    p_value = float(np.mean(distances >= distances[0]))
    return LoopFit(circulations, element_db, p_value, int(np.count_nonzero(pdl_db > most_db)))


def evidence_of_repeating(pdl_db: Real, circulations: int | None) -> float:
    """The log-likelihood ratio of a scrambler that repeats its rotation, against a sound one.

    The faulty loop's likelihood is averaged over its unknowns, and the sound one's is maximised.
    A sound loop therefore exceeds ln K in at most one of K campaigns, by Markov's inequality. It is
    also tried with more elements than circulations, since a loop may hold several.
    """
    if circulations and circulations < 3:
        return -math.inf  # two elements have only one coupling

    def scores(law: Callable[[float, int], PdlDistribution], count: int) -> Real:
        counts, _, chances = _candidates(pdl_db, lambda element_db: law(element_db, count))
        return np.asarray(np.log(chances) @ counts)

    sound_counts = (circulations, 4 * circulations) if circulations else (2, 3, 5, 10, 40)
    sound = max(scores(_scrambled, min(n, 40)).max() for n in sound_counts)
    faulty = np.array(
        [scores(_repeating, n) for n in ([circulations] if circulations else (3, 5, 10))]
    )
    return float(special.logsumexp(faulty) - math.log(faulty.size) - sound)


@functools.lru_cache(maxsize=1024)
def _scrambled(element_db: float, circulations: int) -> PdlDistribution:
    return scrambled_law(np.full(circulations, element_db), max(1024, 32 * circulations))


@functools.lru_cache(maxsize=1024)
def _repeating(element_db: float, circulations: int) -> PdlDistribution:
    return repeating_law(element_db, circulations, 256)


def _candidates(pdl_db: Real, law: Callable[[float], PdlDistribution]) -> tuple[Real, Real, Real]:
    """The captures' histogram, the elements near the best, and (errors, elements, bins) chances."""
    mean_db, side = float(pdl_db.mean()), _ELEMENTS // 2
    reach = 0.05 + 2.5 / math.sqrt(len(pdl_db))  # six standard errors of the mean
    # Elements lie on a fixed lattice, so that the points of a sweep share their laws.
    step = 2.0 ** math.ceil(math.log2(reach / side))
    centre = round(math.log(0.1) / step)
    for _ in range(5):
        centre += round(math.log(mean_db / law(math.exp(centre * step)).mean()) / step)
    elements_db = np.array([math.exp(n * step) for n in range(centre - side, centre + side + 1)])
    edges_db = np.linspace(0, min(1.3 * pdl_db.max(), 6 * mean_db), _BINS * _CELLS_A_BIN + 1)
    counts, _ = np.histogram(pdl_db.clip(0, edges_db[-1]), edges_db[::_CELLS_A_BIN])
    masses = np.diff([np.append(law(each).cdf(edges_db[:-1]), 1) for each in elements_db])
    blurred = [ndimage.gaussian_filter1d(masses, x * mean_db / edges_db[1]) for x in _ERRORS]
    chances = np.reshape(blurred, (len(_ERRORS), _ELEMENTS, _BINS, -1)).sum(axis=3).clip(0)
    chances += _STRAYS / _BINS
    return counts.astype(float), elements_db, chances / chances.sum(axis=2, keepdims=True)
