"""The figures of one polarization's symbols."""

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.coding.constellation import gray_labels
from labdsp.systems.result import SchemeResult

_PIECE = 1 << 15
_LEAST_LIKELIHOOD = 1e-200


def count(outputs: Complex, noise: float, levels: Real, sent: Integer) -> SchemeResult:
    """Count errors under Gray labels on each axis.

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
    sums = np.zeros(2)
    for start in range(0, len(axes), _PIECE):
        piece = slice(start, start + _PIECE)
        distance = np.square(axes[piece] - levels[:, None]) / noise
        weights = priors[:, None] * np.exp(distance.min(axis=0) - distance)
        ones, zeros = (np.log(each @ weights + _LEAST_LIKELIHOOD) for each in (bits, 1 - bits))
        sums += soft_sums((ones - zeros)[None], labels[indices[piece]][None])
    soft_ber, ngmi = sums / counted.bits
    entropy = -2 * float(priors @ np.log2(np.maximum(priors, _LEAST_LIKELIHOOD)))
    gmi = entropy - 2 * axis_bits * (1 - ngmi)
    return SchemeResult(counted, soft_ber, -10 * np.log10(noise), gmi, {"ngmi": ngmi})
