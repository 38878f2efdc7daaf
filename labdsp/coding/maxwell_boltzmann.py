"""Probabilistic shaping, in which a point x is sent with a probability that goes as exp(-nu |x|^2).

That law has the most entropy for its energy (Kschischang and Pasupathy, 1993).
"""

import functools

import numpy as np
from scipy import special

from labdsp._types import Real
from labdsp.coding.points import Points


def priors(points: Points, nu: Real | float) -> Real:
    """(..., points): how often each point is sent, for each of `nu`."""
    exponent = -np.multiply.outer(nu, np.square(np.abs(points.values)))
    return np.asarray(special.softmax(exponent, axis=-1))


def nu_for_energy(points: Points, energy: Real) -> Real:
    """The likeliest nu for symbols of this mean energy; zero if equal priors give no more."""
    nu, energies, _ = _curve(points)
    return np.asarray(np.interp(energy, energies, nu))


def cross_entropy_nats(points: Points, energy: Real) -> Real:
    """What a symbol takes under the likeliest law, for symbols of this mean energy.

    >>> from labdsp.coding.points import named_points
    >>> (cross_entropy_nats(named_points("16qam"), np.array([0.2, 1.0])) / np.log(2)).round(2)
    array([2., 4.])
    """
    _, energies, entropies = _curve(points)
    return np.asarray(np.interp(energy, energies, entropies))


@functools.lru_cache(maxsize=32)
def _curve(points: Points) -> tuple[Real, Real, Real]:
    """Values of nu, from where only the innermost points are left to zero; energy and entropy."""
    nu = np.append(np.geomspace(12 / points.spacing**2, 1e-2, 600), 0)
    law = priors(points, nu)
    return nu, law @ np.square(np.abs(points.values)), special.entr(law).sum(axis=1)
