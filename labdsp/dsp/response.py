"""A single carrier's channel, from the signal that arrived and the symbols that were sent."""

import numpy as np
import scipy.fft

from labdsp._types import Complex

POINTS = 128
"""Frequencies of a response. Its echoes should lie within a sixteenth as many symbols."""


def channel_response(signal: Complex, sent: Complex) -> Complex:
    """(POINTS, lanes, rows), from minus to plus half the symbol rate, by Welch's method.

    Args:
        signal: (lanes, 2 x symbols), at two samples a symbol and free of the carrier's phase.
        sent: (rows, symbols).
    """
    seen, wanted = block_spectra(signal, 2), block_spectra(sent, 1)
    adjoint = wanted.conj().swapaxes(1, 2)
    return np.asarray(seen @ adjoint @ np.linalg.pinv(wanted @ adjoint, 1e-6), np.complex64)


def block_spectra(signal: Complex, per_symbol: int) -> Complex:
    """(POINTS, rows, blocks): the band of half-overlapping Hann-windowed blocks."""
    size = per_symbol * POINTS
    window = np.square(np.sin(np.pi * np.arange(size, dtype=np.float32) / size))
    blocks = np.lib.stride_tricks.sliding_window_view(signal, size, axis=1)[:, :: size // 2]
    spectra = scipy.fft.fft(blocks * window)[..., np.arange(POINTS) - POINTS // 2]
    return np.ascontiguousarray(spectra.transpose(2, 0, 1))
