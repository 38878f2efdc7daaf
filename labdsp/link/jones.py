"""Jones matrices of polarization effects, as arrays (..., 2, 2)."""

import functools
import math

import numpy as np

from labdsp._types import Complex, Real


def rotation(angle_rad: Real | float) -> Complex:
    """Real rotations of the axes."""
    cosine, sine = np.cos(angle_rad), np.sin(angle_rad)
    return np.stack([cosine, -sine, sine, cosine], -1).reshape(*np.shape(angle_rad), 2, 2) + 0j


def turn(theta_rad: float, phi_rad: float) -> Complex:
    """The unitary matrix whose first row is (cos theta, sin theta exp(-j phi))."""
    cross = np.sin(theta_rad) * np.exp(-1j * phi_rad)
    return np.array([[np.cos(theta_rad), cross], [-cross.conjugate(), np.cos(theta_rad)]])


def random_unitary(rng: np.random.Generator, shape: tuple[int, ...] = ()) -> Complex:
    """What a scrambler does: rotations that are uniform on the Poincaré sphere."""
    point = rng.standard_normal((*shape, 4))
    a, b = np.moveaxis((point / np.linalg.norm(point, axis=-1, keepdims=True)).view(complex), -1, 0)
    return np.stack([a, -b.conj(), b, a.conj()], -1).reshape(*shape, 2, 2)


def limited_unitary(rng: np.random.Generator, shape: tuple[int, ...], reach_rad: float) -> Complex:
    """Those of `random_unitary` that turn the sphere by at most `reach_rad`. Pi gives them all."""
    angles_rad = np.linspace(0, reach_rad, 257)
    below = angles_rad - np.sin(angles_rad)
    half_rad = np.interp(rng.uniform(0, below[-1], shape), below, angles_rad) / 2
    axes = random_unitary(rng, shape)
    return np.asarray((axes * np.exp(half_rad[..., None, None] * [1j, -1j])) @ adjoint(axes))


def element_axes(kind: str, rng: np.random.Generator, shape: tuple[int, ...]) -> Complex:
    """(*shape, 2, 2): "random" axes, "real" rotations, or those "aligned" with X and Y."""
    if kind == "random":
        return random_unitary(rng, shape)
    return rotation(rng.uniform(0, 2 * np.pi, shape) if kind == "real" else np.zeros(shape))


def pdl_element(pdl_db: float, axes: Complex) -> Complex:
    """A loss of unit mean power gain that favours the first column of the unitary `axes`."""
    ratio = 10 ** (pdl_db / 10)
    return np.asarray((axes * np.sqrt(2 * np.array([ratio, 1]) / (ratio + 1))) @ adjoint(axes))


def dgd_element(dgd_s: float, axes: Complex, frequency_hz: Real) -> Complex:
    """(..., frequencies, 2, 2): first-order PMD whose slow state is the first column of `axes`."""
    slow = np.exp(-1j * np.pi * dgd_s * frequency_hz)[:, None, None]
    projector = axes[..., None, :, :1] @ adjoint(axes[..., None, :, :1])
    return np.asarray(slow * projector + slow.conj() * (np.eye(2) - projector))


def section_share(sections: int) -> float:
    """One randomly turned section's DGD or PDL, over the mean of all of them together."""
    return math.sqrt(3 * math.pi / (8 * sections))


def pmd_sections(
    mean_dgd_s: float, sections: int, frequency_hz: Real, rng: np.random.Generator
) -> Complex:
    """(frequencies, 2, 2): equal, randomly turned sections, whose total DGD is Maxwellian."""
    dgd_s = mean_dgd_s * section_share(sections)
    elements = dgd_element(dgd_s, random_unitary(rng, (sections,)), frequency_hz)
    return functools.reduce(lambda response, element: element @ response, elements)


def mean_gain(matrices: Complex) -> float:
    """The power gain for unpolarized light, averaged over the matrices."""
    return 2 * float(np.vdot(matrices, matrices).real) / matrices.size


def mean_variance(covariances: Complex) -> float:
    """The power in one polarization, averaged over both and over the matrices."""
    return float(covariances.diagonal(0, -2, -1).real.mean())


def band_gain(matrices: Complex) -> Real:
    """(..., 1, 1, 1): `mean_gain` over the frequencies of each of (..., frequencies, 2, 2)."""
    return np.asarray(2 * (matrices.real**2 + matrices.imag**2).mean((-3, -2, -1), keepdims=True))


def band_variance(covariances: Complex) -> Real:
    """(..., 1, 1, 1): `mean_variance`, likewise."""
    traces = (covariances[..., :1, :1] + covariances[..., 1:, 1:]).real
    return np.asarray(traces.mean(axis=-3, keepdims=True) / 2)


def adjoint(matrices: Complex) -> Complex:
    """The conjugate transposes."""
    return matrices.conj().swapaxes(-1, -2)
