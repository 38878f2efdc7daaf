"""Importance sampling of the couplings between PDL elements.

Whether a state is bad depends on how each element's axis lies to the PDL before it. So the cosine c
between the two is drawn with a density in proportion to exp(kappa c), and not uniformly, and each
state carries the weight that undoes this. The kappa of each coupling is learnt by the cross-entropy
method (R. Y. Rubinstein, Eur. J. Oper. Res. 99, 89, 1997), for each of several figures, and the
results are mixed with plain sampling.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage, special

from labdsp._types import Complex, Real
from labdsp.analysis import snr_matrix
from labdsp.dsp.whitening import product
from labdsp.link import jones

_CHUNK = 8192
_LEAST_KAPPA = 1e-6
_SMOOTHING = 12
"""Of many couplings of one kind, about this many are learnt, and the rest lie smoothly between."""


@dataclass(eq=False)
class Tilt:
    """Draws the couplings of a batch of states one after another, and keeps their weights.

    Attributes:
        kappas: (mixed, couplings), the tilts that are mixed; None for plain sampling.
        count: How many states.
        rng: The source of the rotations.
        apart: For each coupling so far, the states' 1 - c.
        kinds: For each, the name that it shares with those like it.
    """

    kappas: Real | None
    count: int
    rng: np.random.Generator
    apart: list[Real] = field(default_factory=list)
    kinds: list[str] = field(default_factory=list)

    def axes(self, so_far: Complex, kind: str) -> Complex:
        """(states, 1, 2, 2): unitary, with a first column at c to the strong output of `so_far`."""
        own = np.zeros(1) if self.kappas is None else self.kappas[:, len(self.apart)]
        kappa = np.resize(own, self.count)
        size = np.maximum(np.abs(kappa), _LEAST_KAPPA)
        apart = -np.log1p(self.rng.random(self.count) * np.expm1(-2 * size)) / size
        apart = np.where(kappa < 0, 2 - apart, apart).clip(0, 2)
        self.apart.append(apart)
        self.kinds.append(kind)
        phases = np.exp(2j * np.pi * self.rng.random((2, self.count)))
        a, b = phases * np.sqrt([1 - apart / 2, apart / 2])
        turn = np.stack([a, -b.conj(), b, a.conj()], -1).reshape(self.count, 1, 2, 2)
        return product(strong_output(so_far), turn)

    def weights(self) -> Real:
        """(states,): the true density over that of the mixture. Their mean is about one."""
        if self.kappas is None:
            return np.ones(self.count)
        kappas = self.kappas
        norms = np.log(special.exprel(-2 * np.abs(kappas))) - 2 * np.minimum(kappas, 0)
        logs = -kappas @ np.array(self.apart) - norms.sum(axis=1, keepdims=True)
        shares = (
            np.bincount(np.arange(self.count) % len(kappas), minlength=len(kappas)) / self.count
        )
        return np.asarray(np.exp(-special.logsumexp(logs, axis=0, b=shares[:, None])))

    def matched(self, weights: Real) -> Real:
        """(couplings,): the kappas that give the mean cosines of these weighted states."""
        apart, kinds = np.array(self.apart) @ weights / weights.sum(), np.array(self.kinds)
        for kind in set(self.kinds):
            own = kinds == kind
            apart[own] = ndimage.gaussian_filter1d(apart[own], own.sum() / (2 * _SMOOTHING))
        c = (1 - apart).clip(-1 + 1e-14, 1 - 1e-14)
        return np.asarray(c * (3 - c**2) / (1 - c**2))  # Cohen's inverse of Langevin's function


def sample(
    draw: Callable[[Tilt], Real],
    badness: Callable[[Real], Real],
    probability: float,
    count: int,
    rng: np.random.Generator,
) -> tuple[Real, Real]:
    """States among which those as rare as `probability` are common, and their weights.

    Args:
        draw: Makes (states, ...) from the couplings that it takes from a `Tilt`.
        badness: Gives (figures, states) for those. The rare states are where a figure is high.
        probability: The rarest that matters. At 1 the sample is plain.
        count: How many states.
        rng: The source of all randomness.
    """
    kappas, steps = None, math.ceil(-math.log10(probability) - 1e-9)
    for level in np.geomspace(1, probability, steps + 1)[1:]:
        figures = badness(draw(tilt := Tilt(kappas, _CHUNK, rng)))
        if not tilt.apart:
            break
        weights, found = tilt.weights(), []
        for values in figures:
            order = np.argsort(-values)
            count_worst = np.searchsorted(np.cumsum(weights[order]), level * _CHUNK)
            is_worst = values >= values[order[np.clip(count_worst, _CHUNK // 100, _CHUNK - 1)]]
            # Capping the heaviest weights keeps a few states from deciding the tilt.
            capped = np.minimum(weights, np.percentile(weights[is_worst], 95))
            found.append(tilt.matched(capped * is_worst))
        kappas = np.vstack([np.zeros_like(found[0]), found, np.divide(found, 2)])
    tilts = (Tilt(kappas, int(size), rng) for size in np.diff(np.r_[0:count:_CHUNK, count]))
    parts = [(draw(tilt), tilt.weights()) for tilt in tilts]
    return np.concatenate([x[0] for x in parts]), np.concatenate([x[1] for x in parts])


def strong_output(matrices: Complex) -> Complex:
    """Unitary matrices whose first column is the state in which most light leaves `matrices`."""
    stokes = snr_matrix.of_matrices(product(matrices, jones.adjoint(matrices)))
    _, m1, m2, m3 = np.moveaxis(stokes, -1, 0)
    half_rad = np.arctan2(np.hypot(m2, m3), m1) / 2
    a, b = np.cos(half_rad) + 0j, np.sin(half_rad) * np.exp(-1j * np.arctan2(m3, m2))
    return np.stack([a, -b.conj(), b, a], -1).reshape(matrices.shape)
