"""The figures of one polarization's symbols."""

import numpy as np
from scipy import special

from labdsp._types import Complex, Integer, Real
from labdsp.analysis.counting import Tally
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.coding.constellation import gray_labels

_LEAST_LIKELIHOOD = 1e-200


def count(
    outputs: Complex, noise: float, levels: Real, sent: Integer
) -> tuple[Tally, Real, Integer]:
    """The sums, and each axis's LLRs (bits, axes) and Gray label.

    The soft figures take the noise as Gaussian, and each level as likely as it is common.

    Args:
        outputs: (symbols,), at the gain of the constellation.
        noise: Their variance about it.
        levels: Those of an axis.
        sent: (symbols, 2), the level of each real and imaginary part.
    """
    axis_bits = len(levels).bit_length() - 1
    labels = gray_labels(len(levels))
    bits = (labels >> np.arange(axis_bits)[::-1, None] & 1).astype(float)
    axes, indices = np.stack([outputs.real, outputs.imag], axis=-1).ravel(), sent.ravel()
    decided = np.searchsorted((levels[1:] + levels[:-1]) / 2, axes)
    errors = np.bitwise_count(labels[decided] ^ labels[indices])
    counted = ErrorCount.of_blocks(errors.reshape(-1, 2).sum(axis=1), 2 * axis_bits)

    priors = np.bincount(indices, minlength=len(levels)) / len(indices)
    distance = np.square(axes - levels[:, None]) / noise
    weights = priors[:, None] * np.exp(distance.min(axis=0) - distance)
    ones, zeros = (np.log(each @ weights + _LEAST_LIKELIHOOD) for each in (bits, 1 - bits))
    llr, words = ones - zeros, labels[indices]
    crossings = special.ndtr(-np.diff(levels) / (2 * noise) ** 0.5) @ (priors[1:] + priors[:-1])
    redundancy = (axis_bits - special.entr(priors).sum() / np.log(2)) * len(axes)
    sums = (*soft_sums(llr[None], words[None]), crossings * len(axes), 0.0, noise, 1.0, redundancy)
    return Tally(counted, len(outputs), *sums), llr, words
