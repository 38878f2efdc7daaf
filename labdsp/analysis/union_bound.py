"""The error ratio that a known channel predicts, where errors are too rare to observe."""

import functools

import numpy as np
from scipy import special

from labdsp._types import Complex, Real
from labdsp.coding.constellation import Constellation, gray_labels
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


def gray_ber(constellation: Constellation, variance: Real | float) -> Real:
    """The BER of one Gray-labelled axis in Gaussian noise, in the shape of `variance`.

    >>> round(float(gray_ber(Constellation((-3.0, 3.0)), 1.0)), 5)
    0.00135
    """
    levels = np.array(constellation.levels)
    labels = gray_labels(len(levels))
    wrong = np.bitwise_count(labels[:, None] ^ labels).astype(np.int64)
    # Crossing a threshold, away from the level sent, changes the number of wrong bits by one.
    offsets = (levels[1:] + levels[:-1]) / 2 - levels[:, None]
    distances, kinds = np.unique(np.abs(offsets).round(12), return_inverse=True)
    counts = np.bincount(kinds.ravel(), (np.diff(wrong) * np.where(offsets < 0, -1, 1)).ravel())
    tails = special.ndtr(-distances / np.sqrt(variance)[..., None])
    return np.asarray(tails @ counts / (len(levels) * constellation.bits_per_axis))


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
