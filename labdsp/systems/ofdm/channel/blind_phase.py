"""Phase without pilots, from the symmetry of the data's constellations."""

import functools

import numpy as np

from labdsp._types import Complex, Integer
from labdsp.coding.points import Points
from labdsp.dsp.grids import apply_matrices
from labdsp.systems.ofdm.frame import Frame

_RADII, _REACH = 256, 2.0


def symmetry(frame: Frame) -> int:
    """The power that takes the modulation off most of the frame's cells."""
    assert frame.cells is not None
    kinds = frame.cells.kinds[frame.cells.kinds >= 0]
    name = frame.cells.constellations[np.bincount(kinds).argmax()].name
    return {"8psk": 8, "16psk": 16}.get(name, 4)


def blind_matches(
    grid: Complex, frame: Frame, symbols: Integer, matrices: Complex, noise_power: float
) -> Complex:
    """(used, polarizations, symbols): phasors at `symmetry` times each data cell's phase error.

    Each is weighted by how well its amplitude tells its angle, as in QPSK partitioning (Fatadin,
    Ives and Savory, 2010). Other cells are zero.
    """
    assert frame.cells is not None
    cells, order = frame.cells, symmetry(frame)
    gains = np.where(cells.gains == 0, 1, cells.gains)
    inverse = np.linalg.pinv(matrices)
    noise = noise_power * np.square(np.abs(inverse)).sum(axis=2)
    if cells.precoding:
        points = apply_matrices(inverse, grid, frame.subcarriers)
        points = cells.precoding.undo(points, frame.subcarriers, symbols)
        points /= gains[..., None].astype(np.complex64)
    else:
        points = apply_matrices(inverse / gains[..., None], grid, frame.subcarriers)
    noise = cells.precoding.block_means(noise, frame.subcarriers) / np.square(np.abs(gains))
    radius = np.maximum(np.abs(points), 1e-9)
    steps = np.minimum(radius * (_RADII / _REACH), _RADII - 1).astype(np.intp)
    weights = np.zeros(points.shape, np.complex64)
    for kind, each in enumerate(cells.constellations):
        rows = cells.kinds == kind
        level = round(float(np.log2(np.median(noise[rows])))) if rows.any() else 0
        trust = np.exp(-(order**2) / 4 * noise[rows] / (1 + 4 * noise[rows]))[:, None]
        nu = 0.0 if cells.shaping is None or not rows.any() else np.median(cells.shaping[rows])
        weights[rows] = trust * _weights(each, order, level, float(nu))[steps[rows]]
    points /= radius
    for _ in range(order.bit_length() - 1):
        points *= points
    return np.asarray(points * weights * (frame.kinds(symbols) >= 0))


@functools.lru_cache(maxsize=64)
def _weights(points: Points, order: int, noise_log2: int, nu: float) -> Complex:
    """By radius, the conjugate of the mean phasor that a point of this radius gives."""
    variance = 2.0**noise_log2 + 1e-3
    radius = (np.arange(_RADII)[:, None] + 0.5) * (_REACH / _RADII)
    distance = np.square(radius - np.abs(points.values)) / variance
    distance += nu * np.square(np.abs(points.values))
    likelihood = np.exp(distance.min(axis=1, keepdims=True) - distance)
    firmness = np.exp(
        -(order**2) * variance / (4 * np.square(np.abs(points.values)) + 16 * variance)
    )
    phasors = firmness * np.exp(-1j * order * np.angle(points.values))
    return np.asarray(likelihood @ phasors / likelihood.sum(axis=1))
