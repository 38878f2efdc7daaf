"""Extrinsic information transfer: curves of soft-in, soft-out parts, and the gap between two."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from labdsp._types import Integer, Real
from labdsp.analysis.soft import soft_sums
from labdsp.errors import SettingsError

HIGHEST_PRIOR = 0.97
"""A tunnel is tested up to this a priori information."""
_HISTOGRAM_BINS = 64


def information(llr: Real, bits: Integer) -> float:
    """The mutual information of bits and their true log-likelihood ratios, in bits."""
    return soft_sums(llr[None, None], bits[None])[1] / len(bits)


def histogram_information(values: Real, bits: Integer) -> float:
    """As `information`, for soft values of any scale, such as those of a max-log detector."""
    edges = np.quantile(values, np.arange(1, _HISTOGRAM_BINS) / _HISTOGRAM_BINS)
    cells = 2 * np.searchsorted(edges, values) + bits
    joint = np.bincount(cells, minlength=2 * _HISTOGRAM_BINS).reshape(-1, 2) / len(bits)
    independent = np.outer(joint.sum(axis=1), joint.sum(axis=0))
    return float(special.rel_entr(joint, independent).sum() / math.log(2))


def gaussian_deviation(wanted: float) -> float:
    """The deviation s at which Gaussian LLRs of mean ±s²/2 carry this information.

    >>> round(gaussian_deviation(0.5), 2)
    2.04
    """
    if not 0 <= wanted < 1:
        raise SettingsError(f"a priori information must be from 0 to under 1, got {wanted}")
    return float(np.interp(wanted**0.5, *_gaussian_table()))


@functools.cache
def _gaussian_table() -> tuple[Real, Real]:
    """The root of the information, which starts as a straight line, at each deviation."""
    deviations = np.linspace(0, 12, 601)
    nodes, weights = special.roots_hermitenorm(200)
    llr = deviations[:, None] ** 2 / 2 + deviations[:, None] * nodes
    loss = np.logaddexp(0, -llr) @ weights / weights.sum() / math.log(2)
    return np.sqrt(np.maximum(1 - loss, 0)), deviations


def gaussian_priors(bits: Integer, wanted: Iterable[float], rng: np.random.Generator) -> list[Real]:
    """float32 LLRs of `bits` for each information. They share their noise: curves are smooth."""
    signs, noise = 2 * bits.astype(np.float32) - 1, rng.standard_normal(len(bits), np.float32)
    return [each * (each / 2 * signs + noise) for each in map(gaussian_deviation, wanted)]


@dataclass(frozen=True, eq=False)
class ExitCurve:
    """Information at a part's input and output, ascending in the first."""

    prior: Real
    extrinsic: Real

    @classmethod
    def measure(
        cls,
        part: Callable[[Real], Real],
        bits: Integer,
        priors: Iterable[Real],
        meter: Callable[[Real, Integer], float] = information,
    ) -> "ExitCurve":
        """Feed each of `priors` to `part`, which returns extrinsic LLRs of the same `bits`."""
        points = sorted((meter(prior, bits), meter(part(prior), bits)) for prior in priors)
        return cls(*np.array(points).T)

    def needs(self, extrinsic: Real) -> Real:
        """The a priori information that gives `extrinsic`: the curve with its axes swapped."""
        return np.interp(extrinsic, np.maximum.accumulate(self.extrinsic), self.prior)


def tunnel_gap(inner: ExitCurve, outer: ExitCurve) -> float:
    """The least height of the inner curve over the swapped outer one; negative where they cross."""
    prior = np.linspace(0, HIGHEST_PRIOR, 195)
    return float(np.min(np.interp(prior, inner.prior, inner.extrinsic) - outer.needs(prior)))


def trajectory(from_inner: Real, from_outer: Real) -> tuple[Real, Real]:
    """The corners (x, y) of the staircase through the information after each half iteration.

    >>> [each.tolist() for each in trajectory(np.array([0.6, 0.8]), np.array([0.3, 0.9]))]
    [[0.0, 0.0, 0.3, 0.3, 0.9], [0.0, 0.6, 0.6, 0.8, 0.8]]
    """
    x, y = (np.repeat(np.append(0.0, each), 2) for each in (from_outer, from_inner))
    return x[:-1], y[1:]
