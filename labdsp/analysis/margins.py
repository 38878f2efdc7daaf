"""The SNR margin that covers all polarization states but a given share of them.

A state's margin is the SNR that a scheme needs in it, less what it needs without PDL. That depends
smoothly on three numbers, the PDL vector. So it is worked out in a few hundred states, and a
polynomial carries it to all the others. The states that decide the answer are then worked out
afresh, which corrects the polynomial and tells its error.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from labdsp._types import Real
from labdsp.analysis import snr_matrix
from labdsp.analysis.estimates import TAIL, Bounded
from labdsp.analysis.prediction import TABLE_DB, Predictor, ngmi_table
from labdsp.analysis.union_bound import gray_ber
from labdsp.coding.linear_detection import symbol_energy
from labdsp.errors import LabdspError, SettingsError

_RANGES = {"ber": (1e-7, 0.1), "ngmi": (0.3, 0.9999)}
_Z = float(-special.ndtri(TAIL))
_FEWEST_BEYOND = 10
_DEGREE, _DESIGN_STATES, _CHECK_STATES, _PLAIN_STATES = 6, 420, 128, 48
_CODEWORDS = (*[256] * 7, 1024, 4096)
"""In each step of the search for a state's SNR, for 4-QAM. Larger words take a quarter of it."""
_UNSETTLED_DB, _LEVEL_DB = 0.25, 0.1


class UnresolvedError(LabdspError):
    """A figure that the sampled states cannot give."""


class States(NamedTuple):
    """A weighted sample of a link's polarization states.

    Attributes:
        snr: (states, 4), as in `snr_matrix`, over the SNR of the same link without PDL.
        pdl_db: (states,), of the Jones matrix.
        weights: (states,). The mean of a figure times these is its true mean.
    """

    snr: Real
    pdl_db: Real
    weights: Real


@dataclass(frozen=True)
class Limit:
    """What a scheme must reach: a BER of at most `value`, or an NGMI of at least that."""

    figure: Literal["ber", "ngmi"]
    value: float

    def __post_init__(self) -> None:
        low, high = _RANGES[self.figure]
        if not low <= self.value <= high:
            raise SettingsError(
                f"the {self.figure.upper()} limit must be from {low:g} to {high:g}, "
                f"got {self.value:g}"
            )

    @property
    def code_rate(self) -> float:
        """That of an ideal FEC with this limit: a soft one for NGMI, and a hard one for BER."""
        if self.figure == "ngmi":
            return self.value
        return float(1 - special.entr([self.value, 1 - self.value]).sum() / math.log(2))


def exceeded(values: Real, weights: Real, probability: float) -> Bounded:
    """The value that a weighted sample exceeds with this probability, and its sampling interval."""
    order = np.argsort(-values)
    values, weights = values[order], weights[order] / len(values)
    tails = np.cumsum(weights)
    squares, place = (
        np.cumsum(weights**2),
        min(int(np.searchsorted(tails, probability)), len(tails) - 1),
    )
    effective = tails**2 / squares.clip(1e-300)
    if effective[place] < _FEWEST_BEYOND:
        # The answer is still known if the values level off, as they do at the worst state of all.
        known = values[place + int(np.argmax(effective[place:] >= 3 * _FEWEST_BEYOND))]
        if (gap := values[0] - known) > _LEVEL_DB or effective.max() < 3 * _FEWEST_BEYOND:
            raise UnresolvedError(f"too few of the sampled states are as rare as {probability:g}")
        return Bounded(float(values[place]), float(known), float(values[0] + gap))
    error = math.sqrt(max(squares[place] - probability**2 / len(values), 0))
    levels = probability + _Z * error * np.array([0, 1, -1])
    return Bounded(*np.interp(levels, tails, values).tolist())


def needed_snr_db(predictor: Predictor, limit: Limit, vectors_db: Real) -> Real:
    """(states,): the mean SNR at which each PDL vector of (states, 3) just meets the limit.

    Each step moves the SNR by what a scalar Gaussian channel would need to close the gap.
    """
    shape, code = predictor.code.constellation, predictor.code
    if limit.figure == "ber":
        bers = gray_ber(shape, symbol_energy(shape) / 10 ** (TABLE_DB / 10))
        table = -np.log(bers.clip(1e-300))
    else:
        table = -np.log((1 - ngmi_table(shape)).clip(1e-12))

    def as_scalar_db(figures: Real | float) -> Real:
        shortfall = figures if limit.figure == "ber" else 1 - figures
        return np.asarray(np.interp(-np.log(np.clip(shortfall, 1e-11, 1)), table, TABLE_DB))

    target_db, unit = as_scalar_db(limit.value), snr_matrix.of_decibels(0, vectors_db)
    # The search starts where the capacity is that of the scalar channel.
    bits = code.axes / 4 * math.log2(1 + 10 ** (target_db / 10))
    snr_db = 10 * np.log10(snr_matrix.gain_for_capacity(unit, bits))
    for codewords in _CODEWORDS:
        snr = unit * 10 ** (snr_db[:, None] / 10)
        rates = predictor.of_channels(snr, codewords if code.bits <= 8 else codewords // 4)
        step_db = target_db - as_scalar_db(getattr(rates, limit.figure))
        snr_db += step_db.clip(-6, 12)
    if abs(step_db.mean()) > _UNSETTLED_DB:
        raise UnresolvedError(
            f"no SNR was found at which the {limit.figure.upper()} reaches {limit.value:g}: "
            "the PDL is too high for this scheme"
        )
    return np.asarray(snr_db)


def capacity_margin_db(states: States, bits: float, probability: float) -> tuple[Bounded, float]:
    """The margin of an ideal code of `bits` a symbol, and the SNR that it needs without PDL."""
    plain_db = 10 * math.log10(2 ** (bits / 2) - 1)
    needed_db = 10 * np.log10(snr_matrix.gain_for_capacity(states.snr, bits))
    return exceeded(needed_db - plain_db, states.weights, probability), plain_db


def scheme_margins_db(
    predictor: Predictor,
    limit: Limit,
    samples: Sequence[States],
    probability: float,
    rng: np.random.Generator,
) -> tuple[list[Bounded], float]:
    """A scheme's margin on each of several similar links, and the SNR that it needs without PDL.

    The first link's states correct the polynomial, for all of them.
    """
    vectors = [snr_matrix.pdl_vector_db(each.snr) for each in samples]
    pool = np.concatenate(vectors)
    scale_db = max(float(np.linalg.norm(pool, axis=1).max()), 1.0)
    plain = needed_snr_db(predictor, limit, np.zeros((_PLAIN_STATES, 3)))
    design = pool[rng.integers(len(pool), size=_DESIGN_STATES)]
    found_db = needed_snr_db(predictor, limit, design)
    terms = np.linalg.lstsq(_powers(design / scale_db), found_db, rcond=1e-6)[0]
    fitted = [
        np.concatenate([_powers(x) @ terms for x in np.array_split(each / scale_db, 32)])
        for each in vectors
    ]
    needs = [x - 10 * np.log10(each.snr[:, 0]) for x, each in zip(fitted, samples, strict=True)]
    ends = [exceeded(x, each.weights, probability) for x, each in zip(needs, samples, strict=True)]

    weights = samples[0].weights
    order = np.argsort(-needs[0])
    levels = probability * len(weights) * np.array([0.7, 1.4])
    places = np.searchsorted(np.cumsum(weights[order]), levels).clip(0, len(order) - 1)
    upper, lower = needs[0][order[places]]
    chances = weights * ((lower - 1e-6 <= needs[0]) & (needs[0] <= upper + 1e-6))
    deciding = rng.choice(len(weights), _CHECK_STATES, p=chances / chances.sum())
    misses = needed_snr_db(predictor, limit, vectors[0][deciding]) - fitted[0][deciding]
    error_db = math.sqrt(misses.var() / len(misses) + plain.var() / len(plain))
    # Scatter about the polynomial lifts an exponential tail by half its variance times its slope.
    slope = math.log(2) / max(upper - lower, 1e-9)
    lift_db = min(slope * misses.var() / 2, float(misses.std()))
    shift_db, margins = float(misses.mean() - plain.mean()), []
    for value, low, high in ends:
        below, above = (math.hypot(end - value, _Z * error_db) for end in (low, high))
        value += shift_db
        margins.append(Bounded(value, value - below, value + above + float(lift_db)))
    return margins, float(plain.mean())


def _powers(points: Real) -> Real:
    """(points, terms): the products of Chebyshev polynomials of (points, 3), up to `_DEGREE`."""
    x, y, z = np.polynomial.chebyshev.chebvander(points.T, _DEGREE).swapaxes(1, 2)
    orders = (n for n in itertools.product(range(_DEGREE + 1), repeat=3) if sum(n) <= _DEGREE)
    return np.array([x[i] * y[j] * z[k] for i, j, k in orders]).T
