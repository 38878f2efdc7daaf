"""Distances and error bounds of polarization-time codes under lumped PDL.

The channel is H = R diag(sqrt(1 + gamma), sqrt(1 - gamma)) R^H. A codeword difference D with rows
x1 and x2 arrives with the squared length ||D||^2 + gamma p.s, where p is the Stokes direction of
the PDL and s = (||x1||^2 - ||x2||^2, 2 Re<x1, x2>, 2 Im<x1, x2>) is the Stokes vector of D. Real
rotations R keep p on the equator; a scrambler puts it anywhere on the sphere.

An SNR is the mean energy of a codeword's entry over N0.
"""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy import optimize, special

from labdsp._types import Real
from labdsp.coding.constellation import Constellation
from labdsp.coding.pt_codes import Code, named_code
from labdsp.errors import SettingsError

Rotations = Literal["real", "any"]
"""The polarization states considered: real rotations of the PDL's axes, or all states."""

_MAX_DIFFERENCES = 1 << 26
_CHUNK = 1 << 16
_CRAIG_NODES = 16
_NEGLIGIBLE = 40.0
"""Terms of a bound that are this many nepers below the largest are left out."""


class Differences(NamedTuple):
    """Differences between two words, one of each pair ±d.

    Attributes:
        steps: (differences, axes), in the real symbols.
        weights: (differences,), the share of the BER that each one's pairwise error adds.
    """

    steps: Real
    weights: Real


def differences(constellation: Constellation, axes: int) -> Iterator[Differences]:
    """Every difference between two words of `axes` real symbols, in chunks."""
    levels = constellation.by_label
    if len(np.unique(levels)) < len(levels):
        raise SettingsError("two labels share a level, so the code has no distance")
    labels = np.arange(len(levels))
    gaps, kind = np.unique((levels[:, None] - levels).ravel().round(12), return_inverse=True)
    pairs = np.bincount(kind)
    flips = np.bincount(kind, np.bitwise_count(labels[:, None] ^ labels).ravel()) / pairs
    if len(gaps) ** axes > _MAX_DIFFERENCES:
        raise SettingsError(
            f"{len(levels) ** 2} points on {axes // 2} symbols have too many differences to list; "
            "choose a smaller constellation"
        )
    half = len(gaps) ** axes // 2
    for first in range(0, half, _CHUNK):
        numbers = np.arange(first, min(first + _CHUNK, half))
        digits = np.stack(np.unravel_index(numbers, (len(gaps),) * axes), axis=1)
        chance = (pairs / len(levels))[digits].prod(axis=1)
        wrong_share = flips[digits].sum(axis=1) / (axes * constellation.bits_per_axis)
        yield Differences(gaps[digits], 2 * chance * wrong_share)


def pdl_gamma(pdl_db: float) -> float:
    """The difference between the two power gains, over their sum.

    >>> round(pdl_gamma(6), 4)
    0.5985
    """
    if not 0 <= pdl_db < math.inf:
        raise SettingsError(f"the PDL must be 0 dB or more, and finite, got {pdl_db}")
    return math.tanh(pdl_db * math.log(10) / 20)


def energy_and_stokes(codewords: Real) -> tuple[Real, Real]:
    """||D||^2 (...) and s (..., 3) of real codewords (..., 8), ordered as a generator's rows."""
    entries = np.ascontiguousarray(codewords, np.float64).view(np.complex128)
    power = entries.real**2 + entries.imag**2
    first, second = power[..., 0] + power[..., 1], power[..., 2] + power[..., 3]
    inner = 2 * (
        entries[..., 0] * entries[..., 2].conj() + entries[..., 1] * entries[..., 3].conj()
    )
    return first + second, np.stack([first - second, inner.real, inner.imag], axis=-1)


def minimum_distance(code: Code, pdl_db: float, rotations: Rotations = "any") -> float:
    """The least squared distance d²min between two received codewords, in the worst state.

    Args:
        code: A polarization-time code. More than four 16-point symbols are refused.
        pdl_db: The PDL of one lumped element, in dB.
        rotations: "any" for all polarization states, as a scrambler gives them, or "real" for
            real rotations of the PDL's axes only.

    Returns:
        d²min, in units of the mean energy of one entry of a codeword.

    Examples:
        >>> from labdsp import codes
        >>> silver = codes.named_code("silver")
        >>> [round(codes.minimum_distance(silver, 6, each), 3) for each in ("real", "any")]
        [1.977, 1.784]

    References:
        E. Awwad, Y. Jaouën and G. Rekaya-Ben Othman, Optics Express 21(19), 22773 (2013).
    """
    gamma = pdl_gamma(pdl_db)
    return min(float((energy - gamma * s).min()) for energy, s, _ in _spectrum(code, rotations))


def is_pdl_immune(code: Code, rotations: Rotations = "any") -> bool:
    """Whether PDL leaves every distance between two codewords unchanged.

    This is so when every difference between two codewords has the Stokes vector s = 0.

    Args:
        code: A polarization-time code.
        rotations: "any" for all polarization states, or "real" for real rotations only.

    Returns:
        True if no amount of PDL changes any distance.

    Examples:
        >>> from labdsp import codes
        >>> [codes.is_pdl_immune(codes.named_code(name)) for name in ("alamouti", "silver")]
        [True, False]
    """
    return all((s <= 1e-9 * energy).all() for energy, s, _ in _spectrum(code, rotations))


def minimum_determinant(code: Code) -> float:
    """The least |det D|^2 over differences whose symbols have parts of -1, 0 and 1."""
    ((steps, _),) = differences(Constellation((0.0, 1.0)), code.axes)
    energy, stokes = energy_and_stokes(steps @ code.generator.T)
    return max(float((energy**2 - (stokes**2).sum(axis=1)).min()) / 4, 0.0)


def pairwise_bound(
    difference: Real, pdl_db: float, snr_db: float, rotations: Rotations = "any"
) -> Real:
    """Chernoff's bound on the probability of mistaking one codeword for another.

    It is the mean over the polarization states of exp(-||HD||^2 / 4 N0), for the difference D.

    Args:
        difference: (..., 8), real: Re D11, Im D11, Re D12, ..., Im D22, as a generator's rows.
        pdl_db: The PDL of one lumped element, in dB.
        snr_db: The mean energy of a codeword's entry over N0, in dB.
        rotations: "any" for all polarization states, or "real" for real rotations only.

    Returns:
        (...), the bound for each difference.

    Examples:
        Without PDL, a difference of unit length at an SNR of 10 dB gives exp(-10 / 4).

        >>> from labdsp import codes
        >>> float(codes.pairwise_bound(np.eye(8)[0], pdl_db=0, snr_db=10).round(4))
        0.0821

    References:
        E. Awwad, Y. Jaouën and G. Rekaya-Ben Othman, Optics Express 21(19), 22773 (2013).
    """
    energy, stokes = energy_and_stokes(difference)
    swing = pdl_gamma(pdl_db) * _reach(stokes, rotations)
    return _mean_exponential(energy, swing, 10 ** (snr_db / 10) / 4, rotations)


def union_bound(
    code: Code,
    pdl_db: float,
    snr_db: Real | float,
    rotations: Rotations = "any",
    pairwise: Literal["exact", "chernoff"] = "exact",
) -> Real:
    """An upper bound on the BER of maximum-likelihood detection, averaged over the states.

    Args:
        code: A polarization-time code. More than four 16-point symbols are refused.
        pdl_db: The PDL of one lumped element, in dB.
        snr_db: The mean energy of a codeword's entry over N0, in dB; a number or an array.
        rotations: "any" for all polarization states, or "real" for real rotations only.
        pairwise: With "exact" pairwise error probabilities, the bound is close to the BER below
            1e-3. "chernoff" sums `pairwise_bound` instead, which is about ten times higher.

    Returns:
        The bound, in the shape of `snr_db`.

    Examples:
        Uncoded 4-QAM without PDL has the BER erfc(sqrt(SNR / 2)) / 2.

        >>> from labdsp import codes
        >>> float(codes.union_bound(codes.named_code("uncoded"), 0, 13.0).round(7))
        4e-06

    References:
        J. W. Craig, "A new, simple and exact result for calculating the probability of error
        for two-dimensional signal constellations", IEEE MILCOM (1991), for the exact terms.
    """
    if pairwise not in ("exact", "chernoff"):
        raise SettingsError(f"pairwise must be 'exact' or 'chernoff', got {pairwise!r}")
    scales, shares = craig_rule(_CRAIG_NODES) if pairwise == "exact" else (np.ones(1), np.ones(1))
    gamma = pdl_gamma(pdl_db)
    bound = np.zeros(np.shape(snr_db))
    for energy, s, weights in _spectrum(code, rotations):
        worst = energy - gamma * s
        for index, level_db in np.ndenumerate(snr_db):
            rate = 10 ** (level_db / 10) / 4
            near = rate * (worst - worst.min()) < _NEGLIGIBLE
            terms = _mean_exponential(
                energy[near], gamma * s[near], rate * scales[:, None], rotations
            )
            bound[index] += shares @ terms @ weights[near]
    return bound


def snr_for_bound_db(code: Code, pdl_db: float, ber: float, rotations: Rotations = "any") -> float:
    """The SNR at which `union_bound` is `ber`: a little more than the code needs for that BER.

    >>> round(snr_for_bound_db(named_code("uncoded"), 0, 1e-6), 2)
    13.54
    """
    if not 1e-30 <= ber <= 0.1:
        raise SettingsError(f"the BER must be from 1e-30 to 0.1, got {ber}")

    def excess(snr_db: float) -> float:
        return math.log(union_bound(code, pdl_db, snr_db, rotations) / ber + 1e-300)

    return float(optimize.brentq(excess, -10, 60 + pdl_db, xtol=1e-4))


def craig_rule(nodes: int) -> tuple[Real, Real]:
    """Scales and shares with which Q(x) is the sum of share * exp(-scale * x^2 / 2).

    This is the midpoint rule on Craig's integral. It turns a Chernoff bound into the exact value.
    """
    angles = (np.arange(nodes) + 0.5) * np.pi / (2 * nodes)
    return 1 / np.sin(angles) ** 2, np.full(nodes, 1 / (2 * nodes))


def asymptotic_gain_db(code: Code, pdl_db: float, rotations: Rotations = "any") -> float:
    """The gain of a code over uncoded QAM at high SNR, at equal energy per bit.

    The reference has as many bits in a codeword. If no square QAM has that, it is 4-QAM.

    Args:
        code: A polarization-time code.
        pdl_db: The PDL of one lumped element, in dB, which both signals pass through.
        rotations: "any" for all polarization states, or "real" for real rotations only.

    Returns:
        The ratio of the two values of d²min, in dB.

    Examples:
        >>> from labdsp import codes
        >>> round(codes.asymptotic_gain_db(codes.named_code("silver"), 6, "real"), 2)
        3.91
    """
    plain = named_code("uncoded", 2 ** (code.bits // 4) if code.bits % 8 == 0 else None)
    distance, reference = (
        each.bits * minimum_distance(each, pdl_db, rotations) for each in (code, plain)
    )
    return 10 * math.log10(distance / reference)


def block_code_gain_db(rate: float, distance: int, *, soft: bool) -> float:
    """The gain of a binary block code at high SNR. It adds to `asymptotic_gain_db`.

    Args:
        rate: The code rate k / n.
        distance: The code's minimum Hamming distance d.
        soft: Whether the decoder takes LLRs, or only hard decisions.

    Returns:
        In dB, 10 log10(rate * d) for soft decoding, and else 10 log10(rate * ceil(d / 2)).

    Examples:
        >>> from labdsp import codes
        >>> [round(codes.block_code_gain_db(45 / 63, 7, soft=x), 2) for x in (False, True)]
        [4.56, 6.99]
    """
    if not (0 < rate <= 1 and distance >= 1):
        raise SettingsError(f"wanted 0 < rate <= 1 and distance >= 1, got {rate} and {distance}")
    return 10 * math.log10(rate * (distance if soft else math.ceil(distance / 2)))


def _spectrum(code: Code, rotations: Rotations) -> Iterator[tuple[Real, Real, Real]]:
    """The energy, the largest p.s and the weight of each difference, in chunks."""
    for steps, weights in differences(code.constellation, code.axes):
        energy, stokes = energy_and_stokes(steps @ code.generator.T)
        yield energy, _reach(stokes, rotations), weights


def _reach(stokes: Real, rotations: Rotations) -> Real:
    if rotations not in ("real", "any"):
        raise SettingsError(f"rotations must be 'real' or 'any', got {rotations!r}")
    return np.linalg.norm(stokes[..., : 2 if rotations == "real" else 3], axis=-1)


def _mean_exponential(energy: Real, swing: Real, rate: Real | float, rotations: Rotations) -> Real:
    """The mean over the states of exp(-rate * ||HD||^2): with I0(x), or with sinh(x) / x."""
    x = rate * swing
    spread = special.i0e(x) if rotations == "real" else special.exprel(-2 * x)
    return np.exp(x - rate * energy) * spread
