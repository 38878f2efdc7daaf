"""Making polarized noise white."""

import numpy as np

from labdsp._types import Complex


def whitening_matrices(covariance: Complex) -> Complex:
    """C^(-1/2) for each positive definite matrix of (..., 2, 2) or (..., 1, 1).

    >>> np.abs(whitening_matrices(np.diag([4.0, 0.25]))).round(6).tolist()
    [[0.5, 0.0], [0.0, 2.0]]
    """
    if covariance.shape[-1] == 1:
        return np.asarray(covariance**-0.5)
    a, b, c, d = (covariance[..., row, column] for row in (0, 1) for column in (0, 1))
    root = np.sqrt((a * d - b * c).real)
    adjugate = np.stack([d + root, -b, -c, a + root], axis=-1).reshape(covariance.shape)
    return np.asarray(adjugate / (root * np.sqrt((a + d).real + 2 * root))[..., None, None])
