"""Smoothing estimates across subcarriers."""

import functools

import numpy as np

from labdsp._types import Array, Complex, Integer, Real


def smooth_response(
    response: Complex, subcarriers: Integer, noise_variance: float
) -> tuple[Complex, Real]:
    """Fit polynomials of the order that minimises the expected error (Mallows' Cp).

    The order follows the data: a few terms for a plain fibre, and up to about one for every two
    subcarriers for a bench full of ripple.

    Args:
        response: (subcarriers, ...), estimates with independent noise.
        subcarriers: Their indices.
        noise_variance: The mean variance of one estimate.

    Returns:
        The smoothed response, and (subcarriers,) the share of the noise's variance left in it.
    """
    basis = _polynomial_basis(tuple(subcarriers.tolist()))
    parts = np.ascontiguousarray(response, np.complex128).reshape(len(basis), -1).view(np.float64)
    coefficients = basis @ parts
    power = np.square(coefficients).sum(axis=1)
    # Distortion that repeats with the training escapes `noise_variance`, but fills every degree.
    benefit = power - max(noise_variance * parts.shape[1], 2 * float(np.median(power)))
    order = int(np.cumsum(benefit).argmax()) + 1
    smoothed = (basis[:order].T @ coefficients[:order]).view(np.complex128)
    return smoothed.reshape(response.shape), np.square(basis[:order]).sum(axis=0)


def local_mean(values: Array, subcarriers: Integer, width: float) -> Array:
    """Average (subcarriers, ...) with Gaussian weights; positive matrices stay positive."""
    weights = _gaussian_weights(tuple(subcarriers.tolist()), width)
    parts = np.ascontiguousarray(values, np.complex128).reshape(len(values), -1).view(np.float64)
    mean = (weights @ parts).view(np.complex128).reshape(values.shape)
    return mean if np.iscomplexobj(values) else mean.real


@functools.lru_cache(maxsize=8)
def _gaussian_weights(subcarriers: tuple[int, ...], width: float) -> Real:
    distance = np.subtract.outer(subcarriers, subcarriers) / width
    weights = np.exp(-0.5 * np.minimum(distance**2, 200))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@functools.lru_cache(maxsize=8)
def _polynomial_basis(subcarriers: tuple[int, ...]) -> Real:
    """Rows of rising degree, orthonormal on these points; Arnoldi's method keeps them so."""
    x = np.array(subcarriers) / np.abs(subcarriers).max()
    basis = np.empty((len(x), len(x)))
    basis[0] = len(x) ** -0.5
    for degree in range(1, len(x)):
        row = x * basis[degree - 1]
        for _ in range(2):
            row -= (basis[:degree] @ row) @ basis[:degree]
        basis[degree] = row / np.linalg.norm(row)
    return basis
