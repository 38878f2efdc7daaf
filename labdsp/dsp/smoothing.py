"""Smoothing estimates across subcarriers."""

import functools

import numpy as np

from labdsp._ranks import median
from labdsp._types import Array, Complex, Integer, Real

_MOST_TERMS = 256


def smooth_response(
    response: Complex, subcarriers: Integer, noise_variance: float, shape: Real | None = None
) -> tuple[Complex, Real]:
    """Fit polynomials of the order that minimises the expected error (Mallows' Cp).

    The order follows the data: a few terms for a plain fibre, and up to about one for every two
    subcarriers for a bench full of ripple. A response that needs over 256 is left as it is.

    Args:
        response: (subcarriers, ...), estimates with independent noise.
        subcarriers: Their indices.
        noise_variance: The mean variance of one estimate.
        shape: (subcarriers,), each one's variance up to a factor, where they differ.

    Returns:
        The smoothed response, and (subcarriers,) the share of the noise's variance left in it.
    """
    # Weights go in steps of 3 dB, so that the same basis serves many estimates.
    shape = np.ones(len(subcarriers)) if shape is None else shape / shape.mean()
    typical = median(shape)
    steps = np.rint(np.log2(shape / typical))
    basis = _polynomial_basis(tuple(subcarriers.tolist()), tuple(steps.tolist()))
    scale = np.sqrt(typical * 2**steps)[:, None]
    parts = np.ascontiguousarray(response, np.complex128).reshape(len(scale), -1).view(np.float64)
    parts = parts / scale
    coefficients = basis @ parts
    power = np.square(coefficients).sum(axis=1)
    # Distortion that repeats with the training escapes `noise_variance`, but fills every degree.
    price = max(noise_variance * parts.shape[1], 2 * float(median(power)))
    benefit = np.cumsum(power - price)
    beyond = np.square(parts).sum() - power.sum() - price * (len(parts) - len(basis))
    if len(basis) < len(parts) and benefit[-1] + beyond > benefit.max():
        return response, np.ones(len(parts))
    order = int(benefit.argmax()) + 1
    smoothed = (basis[:order].T @ coefficients[:order] * scale).view(np.complex128)
    return smoothed.reshape(response.shape), np.square(basis[:order]).sum(axis=0)


def white_variance(response: Complex) -> float:
    """That of white errors in a smooth (subcarriers, ...). Second differences have 6 times it."""
    bends = np.sort(np.square(np.abs(np.diff(response, 2, axis=0))), axis=0)
    middle = bends[(len(bends) - 1) // 2 : len(bends) // 2 + 1]
    return float(middle.mean() / (6 * np.log(2)))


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
def _polynomial_basis(subcarriers: tuple[int, ...], steps: tuple[float, ...]) -> Real:
    """Rows of rising degree, orthonormal on these points; Arnoldi's method keeps them so."""
    x = np.array(subcarriers) / np.abs(subcarriers).max()
    basis = np.empty((min(len(x), _MOST_TERMS), len(x)))
    weights = 2 ** (-np.array(steps) / 2)
    basis[0] = weights / np.linalg.norm(weights)
    for degree in range(1, len(basis)):
        row = x * basis[degree - 1]
        for _ in range(2):
            row -= (basis[:degree] @ row) @ basis[:degree]
        basis[degree] = row / np.linalg.norm(row)
    return basis
