"""Linear filters fitted by least squares, and a single carrier's channel as one of them."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from labdsp._types import Array, Complex
from labdsp.dsp.phase import phasor

POINTS = 64
"""Frequencies of a response."""


def windows(signal: Array, taps: int, first: int, count: int, step: int = 1) -> Array:
    """(count, rows x taps): the samples around `first`, `first + step` ...; zero beyond an end."""
    start, stop = first - taps // 2, first + step * (count - 1) + taps // 2 + 1
    part = signal[:, max(start, 0) : stop]
    part = np.pad(part, ((0, 0), (max(-start, 0), stop - max(start, 0) - part.shape[1])))
    return sliding_window_view(part, taps, axis=1)[:, ::step].swapaxes(0, 1).reshape(count, -1)


def least_squares(terms: Complex, wanted: Complex, loading: float = 1e-6) -> Complex:
    """(terms, rows): the weights of (symbols, terms) that best give (rows, symbols).

    `loading`, a share of the terms' power, keeps weights from growing where the terms are empty.
    """
    gram = loaded_gram(terms, loading)
    return np.asarray(np.linalg.solve(gram, (wanted.conj() @ terms).conj().T), np.complex64)


def loaded_gram(terms: Complex, loading: float) -> Complex:
    """(terms, terms): the matrix of the normal equations, with arguments as for `least_squares`."""
    # As real numbers the product is symmetric, which halves the work, and needs no conjugate.
    kind = np.result_type(terms, np.complex64)
    parts = np.ascontiguousarray(terms, kind).view(np.finfo(kind).dtype)
    sums = (parts.T @ parts).astype(float)
    gram = sums[::2, ::2] + sums[1::2, 1::2] + 1j * (sums[::2, 1::2] - sums[1::2, ::2])
    gram += (loading * gram.diagonal().real.mean() + 1e-30) * np.eye(len(gram))
    return np.asarray(gram)


def channel_response(signal: Complex, sent: Complex, reach: int = 12) -> Complex:
    """(POINTS, lanes, rows), from minus to plus half the symbol rate, with the pulse's shape.

    Args:
        signal: (lanes, 2 x symbols), at two samples a symbol and free of the carrier's phase.
        sent: (rows, symbols).
        reach: The symbols either side over which the response lasts. Its outer half is tapered.

    Example:
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> sc.channel_response(x.signal, x.known).shape[1:]  # lanes, polarizations
        (2, 2)
    """
    count, delays = sent.shape[1] - 2 * reach, np.arange(reach, -reach - 1, -1)
    seen = signal[:, 2 * reach :][:, : 2 * count].reshape(len(signal), count, 2)
    weights = least_squares(
        windows(sent, len(delays), reach, count), seen.swapaxes(1, 2).reshape(-1, count)
    )
    times = delays[:, None] + np.array([0, 0.5])
    taper = np.sin(np.pi / 2 * np.clip(2 - 2 * np.abs(times) / (reach + 1), 0, 1)) ** 2
    frequency = scipy.fft.fftshift(scipy.fft.fftfreq(POINTS))
    turns = taper * phasor(-2 * np.pi * frequency[:, None, None] * times)
    impulse = weights.reshape(len(sent), len(delays), len(signal), 2)
    return np.asarray(np.tensordot(turns, impulse, ([1, 2], [1, 3])).swapaxes(1, 2), np.complex64)
