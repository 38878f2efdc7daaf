"""Making polarized noise white, and the algebra of many 2 x 2 matrices at once."""

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Complex


def whitening_matrices(covariance: Complex) -> Complex:
    """C^(-1/2) for each positive definite matrix of (..., 2, 2) or (..., 1, 1).

    >>> np.abs(whitening_matrices(np.diag([4.0, 0.25]))).round(6).tolist()
    [[0.5, 0.0], [0.0, 2.0]]
    """
    if covariance.shape[-1] == 1:
        return np.asarray(covariance**-0.5)
    matrices = np.array(covariance, np.result_type(covariance, np.float32), order="C")
    _whiten(matrices.reshape(-1, 4))
    return matrices


@kernel
def _whiten(matrices: Complex) -> None:
    for n in range(len(matrices)):
        a, b, c, d = matrices[n, 0], matrices[n, 1], matrices[n, 2], matrices[n, 3]
        root = np.sqrt((a * d - b * c).real)
        scale = 1 / (root * np.sqrt((a + d).real + 2 * root))
        matrices[n, 0], matrices[n, 1] = (d + root) * scale, -b * scale
        matrices[n, 2], matrices[n, 3] = -c * scale, (a + root) * scale


def adjoint(matrices: Complex) -> Complex:
    """The conjugate transpose of each matrix of (..., rows, columns)."""
    return matrices.conj().swapaxes(-1, -2)


def inverse(matrices: Complex) -> Complex:
    """The inverse of each matrix of (..., 2, 2), without a call to LAPACK for each.

    >>> inverse(np.array([[2.0, 1.0], [1.0, 1.0]])).tolist()
    [[1.0, -1.0], [-1.0, 2.0]]
    """
    a, b, c, d = (matrices[..., row, column] for row in (0, 1) for column in (0, 1))
    return _matrices(*(entry * (1 / (a * d - b * c)) for entry in (d, -b, -c, a)))


def product(left: Complex, right: Complex) -> Complex:
    """`left @ right` for (..., 2, 2), without a call to BLAS for each."""
    return _matrices(
        *(
            left[..., row, 0] * right[..., 0, column] + left[..., row, 1] * right[..., 1, column]
            for row in (0, 1)
            for column in (0, 1)
        )
    )


def _matrices(*entries: Complex) -> Complex:
    """Each entry stays contiguous, which makes the next operation fast."""
    return np.moveaxis(np.reshape(entries, (2, 2, *entries[0].shape)), (0, 1), (-2, -1))
