"""Differential QPSK: two bits choose a Gray-labelled quarter turn from the symbol before."""

import numpy as np

from labdsp._types import Complex, Integer, Mask, Real

QPSK = np.exp(0.5j * np.pi * (np.arange(4) + 0.5)).astype(np.complex64)
"""The point of each quadrant."""

_GRAY = np.array([0, 1, 3, 2], np.uint8)
"""The label of each number of quarter turns, and the reverse."""
_LEAST = 1e-200


def encode(labels: Integer, quadrants: Integer, is_known: Mask) -> Complex:
    """Streams (..., symbols) in which each symbol that is not known turns from the one before.

    Args:
        labels: (..., unknown symbols), 0 to 3.
        quadrants: (..., known symbols), 0 to 3.
        is_known: (symbols,), true at the start.

    >>> sent = encode(np.array([3, 1]), np.array([0, 2]), np.array([True, False, True, False]))
    >>> decode(sent)[[0, 2]].tolist()
    [3, 1]
    """
    turns = np.zeros((*labels.shape[:-1], len(is_known)), np.int64)
    turns[..., ~is_known] = _GRAY[labels]
    total = turns.cumsum(axis=-1)
    starts = quadrants - total[..., is_known]
    return np.asarray(QPSK[(total + starts[..., is_known.cumsum() - 1]) % 4])


def decode(received: Complex) -> Integer:
    """uint8 (..., symbols - 1): the label of the turn between the decisions on each two symbols."""
    quadrants = _GRAY[2 * (received.imag < 0).astype(np.uint8) + (received.real < 0)]
    return np.asarray(_GRAY[np.diff(quadrants) & 3])


def soft_decode(received: Complex, noise_variance: float) -> Real:
    """(..., 2, symbols - 1): ln(P(1)/P(0)) of each label's two bits, from its two symbols.

    `received` holds unit-energy symbols in Gaussian noise.
    """
    closeness = np.stack([(received * point.conjugate()).real for point in QPSK]).astype(float)
    odds = np.exp((closeness - closeness.max(axis=0)) * (2 / noise_variance))
    before, after = odds[..., :-1], odds[..., 1:]
    turns = [(before * np.roll(after, -turn, axis=0)).sum(axis=0) + _LEAST for turn in range(4)]
    high = (turns[2] + turns[3]) / (turns[0] + turns[1])
    low = (turns[1] + turns[2]) / (turns[0] + turns[3])
    return np.log(np.stack([high, low], axis=-2)).astype(np.float32)
