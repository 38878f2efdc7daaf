"""The search for full-rate polarization-time codes that withstand a given PDL in any state.

The candidates are the rotations of four 4-QAM symbols in eight real dimensions. A rotation keeps
the energy of every entry, and without PDL it has the BER of no code at all.

What is minimised is always a union bound, which is smooth in the generator. As the SNR rises the
nearest pair outweighs all others, so following the bound's minimum up to a very high SNR
maximises the minimum distance.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import optimize

from labdsp._types import Real
from labdsp.analysis import code_theory, snr_matrix
from labdsp.analysis.code_theory import Differences
from labdsp.coding.constellation import Constellation
from labdsp.coding.pt_codes import Code, named_code
from labdsp.errors import SettingsError

_QPSK = Constellation.qam(4)
_ANGLES = np.triu_indices(8, 1)
_RISING_SNRS_DB = (11, 17, 23, 31, 41)
_CRAIG_NODES = 6
_ITERATIONS = 100
_CHANNEL_ROUNDS = ((64, 3), (1024, 1))
"""How many channels each round takes, and how many codes it passes on."""
_MOST_AXES = 4
_TAIL_RATE = 0.275
"""Near 1e-3, a pairwise error falls as the exponential of this times the squared distance."""
_NEGLIGIBLE = 12.0
"""Pairs whose term no rotation can bring within this many nepers of the largest are left out."""


def design_for_distance(pdl_db: float, starts: int, rng: np.random.Generator) -> Code:
    """The code of the greatest d²min found from `starts` random rotations.

    At 6 and at 10 dB about one start in three ends at the best distance known. Among codes of
    equal distance, the one of the lowest union bound wins.
    """
    codes = _random_codes(starts, rng)
    for snr_db in _RISING_SNRS_DB:
        codes = [_descend(code, pdl_db, snr_db, np.ones(1), np.ones(1)) for code in codes]
    distances = np.array([code_theory.minimum_distance(code, pdl_db) for code in codes])
    best = [codes[index] for index in np.flatnonzero(distances > distances.max() - 1e-3)]
    return _lowest_bound(best, pdl_db, _RISING_SNRS_DB[0])


def design_for_ber(pdl_db: float, snr_db: float, starts: int, rng: np.random.Generator) -> Code:
    """The code of the lowest union bound at `snr_db` found from `starts` random rotations."""
    codes = _random_codes(starts, rng)
    codes = [_descend(code, pdl_db, _RISING_SNRS_DB[0], np.ones(1), np.ones(1)) for code in codes]
    rule = code_theory.craig_rule(_CRAIG_NODES)
    return _lowest_bound([_descend(code, pdl_db, snr_db, *rule) for code in codes], pdl_db, snr_db)


def design_for_channels(snr: Real, starts: int, rng: np.random.Generator) -> Code:
    """The code of the lowest union bound on (channels, 4), given as in `snr_matrix`.

    Each start, and the Silver code, descends on a few of the channels. The best go on with many.
    """
    codes = [*_random_codes(starts, rng), named_code("silver")]
    exponents = np.sqrt(snr_matrix.determinant(snr)) / 2
    danger = np.exp(exponents.min() - exponents)
    chances = (danger / danger.sum() + 1 / len(snr)) / 2
    for count, survivors in _CHANNEL_ROUNDS:
        marks = (np.arange(count) + rng.random()) / count
        rows = np.searchsorted(np.cumsum(chances), marks).clip(0, len(snr) - 1)
        rows, repeats = np.unique(rows, return_counts=True)
        steps, weights = _all_pairs()
        near = np.count_nonzero(steps, axis=1) <= _MOST_AXES
        bound = functools.partial(
            _log_bound_on,
            pairs=Differences(steps[near], weights[near]),
            snr=snr[rows],
            shares=repeats / chances[rows],
        )
        codes = [_minimise(code, bound, 1.0) for code in codes]
        codes = sorted(codes, key=lambda code: bound(code.generator)[0])[:survivors]
    return codes[0]


def _random_codes(count: int, rng: np.random.Generator) -> list[Code]:
    if count < 1:
        raise SettingsError(f"the search needs at least one start, got {count}")
    return [Code(np.linalg.qr(draw)[0], _QPSK) for draw in rng.standard_normal((count, 8, 8))]


def _lowest_bound(codes: list[Code], pdl_db: float, snr_db: float) -> Code:
    return min(codes, key=lambda code: float(code_theory.union_bound(code, pdl_db, snr_db)))


def _descend(code: Code, pdl_db: float, snr_db: float, scales: Real, shares: Real) -> Code:
    """Turn `code` to a local minimum of its bound for one element in any state."""
    gamma, rate = code_theory.pdl_gamma(pdl_db), 10 ** (snr_db / 10) / 4
    steps, weights = _all_pairs()
    energy = (steps**2).sum(axis=1)
    near = energy * (1 - gamma) < energy.min() + _NEGLIGIBLE / rate
    pairs = Differences(steps[near], weights[near])
    return _minimise(code, lambda x: _log_bound(x, pairs, gamma, rate * scales, shares), rate)


def _minimise(code: Code, bound: Callable[[Real], tuple[float, Real]], rate: float) -> Code:
    """Descend a bound, with its slope, in Cayley's coordinates around `code`."""

    def turn(angles: Real) -> tuple[Real, Real]:
        upper = np.zeros((8, 8))
        upper[_ANGLES] = angles
        inverse = np.linalg.inv(np.eye(8) - upper + upper.T)
        return code.generator @ (2 * inverse - np.eye(8)), inverse

    def cost(angles: Real) -> tuple[float, Real]:
        generator, inverse = turn(angles)
        value, slope = bound(generator)
        slope = 2 * inverse.T @ code.generator.T @ slope @ inverse.T
        return value / rate, (slope - slope.T)[_ANGLES] / rate

    start = np.zeros(len(_ANGLES[0]))
    options = {"maxiter": _ITERATIONS, "ftol": 1e-8}
    found = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=options)
    return Code(turn(found.x)[0], _QPSK)


def _log_bound(
    generator: Real, pairs: Differences, gamma: float, rates: Real, shares: Real
) -> tuple[float, Real]:
    """The logarithm of the bound for any state, and its slope (8, 8) along rotations.

    Each pair adds weight * share * exp(-rate ||D||^2) * sinh(x) / x, with x = rate gamma |s|.
    """
    codewords = generator @ pairs.steps.T
    half_slopes = _stokes_forms() @ codewords
    stokes = np.einsum("kip,ip->kp", half_slopes, codewords)
    length = np.sqrt((stokes**2).sum(axis=0)) + 1e-9
    x = rates[:, None] * gamma * length + 1e-6
    exponents = x - rates[:, None] * (codewords**2).sum(axis=0)
    largest, rise = exponents.max(), -np.expm1(-2 * x)
    # The floor keeps the terms out of the denormal range, where arithmetic is slow.
    terms = np.exp(np.maximum(exponents - largest, -200)) * rise / (2 * x) * pairs.weights
    total = shares @ terms.sum(axis=1)
    pull = (shares * rates * gamma) @ (terms * (2 / rise - 1 - 1 / x)) / total
    slope = 2 * np.einsum("kip,kp->ip", half_slopes, stokes * (pull / length)) @ pairs.steps
    return float(largest + np.log(total)), slope


def _log_bound_on(
    generator: Real, pairs: Differences, snr: Real, shares: Real
) -> tuple[float, Real]:
    """As `_log_bound`, on given channels. An exponential stands for each pairwise error."""
    codewords = generator @ pairs.steps.T
    half_slopes = _stokes_forms() @ codewords
    lengths = np.vstack([(codewords**2).sum(axis=0), (half_slopes * codewords).sum(axis=1)])
    exponents = -_TAIL_RATE * snr @ lengths
    largest = exponents.max()
    terms = np.exp(np.maximum(exponents - largest, -200)) * pairs.weights
    total = shares @ terms.sum(axis=1)
    pull = -_TAIL_RATE * (shares * snr[:, 1:].T) @ terms / total
    slope = 2 * np.einsum("kip,kp->ip", half_slopes, pull) @ pairs.steps
    return float(largest + np.log(total)), slope


@functools.cache
def _all_pairs() -> Differences:
    (pairs,) = code_theory.differences(_QPSK, 8)
    return pairs


@functools.cache
def _stokes_forms() -> Real:
    """(3, 8, 8): the symmetric matrices F with s = d' F d for a real codeword d."""
    units = np.eye(8)
    plus = code_theory.energy_and_stokes(units[:, None] + units)[1]
    minus = code_theory.energy_and_stokes(units[:, None] - units)[1]
    return np.ascontiguousarray(np.moveaxis(plus - minus, -1, 0)) / 4
