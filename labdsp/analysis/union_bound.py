"""The error ratio that a known channel predicts, where errors are too rare to observe."""

import functools

import numpy as np
from scipy import special

from labdsp._types import Complex, Real
from labdsp.coding.pt_codes import Code

_NEGLIGIBLE = 50.0
"""Differences this much farther, in squared distance, than the nearest add under e^-12 each."""


def predicted_ber(code: Code, channel: Complex) -> float:
    """The union bound over words that differ by at most one level on each axis.

    It is tight where errors are rare. `channel` is (channels, outputs, 2), for white noise of
    unit variance, and the result is the mean over the channels.
    """
    outer, multiplicity = _differences(code)
    gram = np.einsum("crp,crq->cpq", channel.conj(), channel.astype(np.complex128))
    distance = gram.reshape(-1, 4).view(np.float64) @ outer
    near = np.flatnonzero(distance < distance.min() + _NEGLIGIBLE)
    tails = special.ndtr(-np.sqrt(np.maximum(distance.ravel()[near], 0) / 2))
    return float((tails * multiplicity[near % len(multiplicity)]).sum() / len(channel))


@functools.lru_cache(maxsize=8)
def _differences(code: Code) -> tuple[Real, Real]:
    """DD' (8 real parts, differences) for one of each pair ±D, and what each adds to the BER."""
    levels = code.constellation.levels
    steps = (np.indices((3,) * code.axes).reshape(code.axes, -1).T - 1.0)[: 3**code.axes // 2]
    weight = np.count_nonzero(steps, axis=1)
    # A step is open to all but one level, and each step costs one Gray-coded bit.
    multiplicity = 2 * weight * (1 - 1 / len(levels)) ** weight / code.bits
    difference = (np.diff(levels).min() * steps @ code.generator.T).view(np.complex128)
    rows = difference.reshape(-1, 2, 2)
    outer = (rows[:, :, None] * rows[:, None].conj()).sum(axis=3)
    return outer.reshape(-1, 4).view(np.float64).T.copy(), multiplicity
