"""The error ratio that a known channel predicts, where errors are too rare to observe."""

import functools
import itertools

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
    levels = code.constellation.levels
    steps = _steps(code.axes)
    weight = np.count_nonzero(steps, axis=1)
    # A step is open to all but one level, each step costs one Gray-coded bit, and -d mirrors d.
    multiplicity = 2 * weight * (1 - 1 / len(levels)) ** weight / code.bits
    difference = (np.diff(levels).min() * steps @ code.generator.T).view(np.complex128)
    rows = difference.reshape(-1, 2, 2)
    outer = (rows[:, :, None] * rows[:, None].conj()).sum(axis=3)
    gram = np.einsum("crp,crq->cpq", channel.conj(), channel.astype(np.complex128))
    distance = gram.reshape(-1, 4).view(np.float64) @ outer.reshape(-1, 4).view(np.float64).T
    near = np.flatnonzero(distance < distance.min() + _NEGLIGIBLE)
    tails = special.ndtr(-np.sqrt(np.maximum(distance.ravel()[near], 0) / 2))
    return float((tails * multiplicity[near % len(steps)]).sum() / len(channel))


@functools.cache
def _steps(axes: int) -> Real:
    """One of each pair ±d of non-zero vectors with entries -1, 0 and 1."""
    return np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=axes)))[: 3**axes // 2]
