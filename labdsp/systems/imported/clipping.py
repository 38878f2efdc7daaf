"""Restoring the samples that a transmitter has clipped, so that its payload can be read.

The clipped samples are few and their places are known. So the bins whose content is known, which
are the empty ones and those that have been decided, give what was cut off by least squares.
"""

import numpy as np
import scipy.fft

from labdsp._types import Complex, Mask, Real

_RAIL = 1 - 1e-4
_FEWEST_ON_A_RAIL = 4
_LOUDEST = 0.01
"""Where a filter has rounded the rails off, this share of the samples is under suspicion."""
_RIDGE = 1e-3
"""The rounding noise of an 8-bit waveform over the power of what clipping cuts off."""


def clipped_samples(field: Complex) -> Mask:
    """Those of (polarizations, samples) on a limit of I, Q or the magnitude; else the loudest."""
    found = np.zeros(field.shape, bool)
    for part in (field.real, -field.real, field.imag, -field.imag, np.abs(field)):
        top, bottom = part.max(axis=1, keepdims=True), part.min(axis=1, keepdims=True)
        on_rail = part > bottom + _RAIL * (top - bottom)
        found |= on_rail & (on_rail.sum(axis=1, keepdims=True) >= _FEWEST_ON_A_RAIL)
    if found.any():
        return found
    size = np.abs(field - field.mean(axis=1, keepdims=True))
    return np.asarray(size > np.quantile(size[:, :: 1 + size.size // 50_000], 1 - _LOUDEST))


def cut_off(errors: Complex, is_trusted: Mask, clipped: Mask, steps: int) -> Complex:
    """(FFT bins, ...): the spectrum of the change to the clipped samples that explains `errors`.

    Args:
        errors: (FFT bins, ...), each cell less what it should be.
        is_trusted: Where that is known; it broadcasts to `errors`.
        clipped: (samples of a window, ...).
        steps: Of the conjugate gradient method. Few are needed where most bins are trusted.
    """

    def at_clipped(spectrum: Complex) -> Complex:
        return np.asarray(scipy.fft.ifft(spectrum * is_trusted, axis=0, norm="ortho") * clipped)

    def dot(a: Complex, b: Complex) -> Real:
        return np.asarray((a.real * b.real + a.imag * b.imag).sum(axis=0) + np.float32(1e-20))

    residual = at_clipped(errors)
    change, direction, size = np.zeros_like(residual), residual.copy(), dot(residual, residual)
    for _ in range(steps):
        image = at_clipped(scipy.fft.fft(direction, axis=0, norm="ortho")) + _RIDGE * direction
        step = size / dot(direction, image)
        change += step * direction
        residual -= step * image
        size, before = dot(residual, residual), size
        direction = residual + size / before * direction
    return np.asarray(scipy.fft.fft(change, axis=0, norm="ortho"))
