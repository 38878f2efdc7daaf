"""A channel in its noise, as the matrix M = H' Q^-1 H for symbols of unit energy.

M is all that decides how any code performs. It is Hermitian, so it is held as an *SNR vector* of
four real numbers (t, m1, m2, m3): M = [[t + m1, m2 + j m3], [m2 - j m3, t - m1]]. Here t is the
mean SNR of the two polarizations, and m is the Stokes vector of the PDL at the transmitter. A
codeword difference of energy E and Stokes vector s arrives with the squared length t E + m.s.
"""

import numpy as np

from labdsp._types import Complex, Real
from labdsp.analysis.pdl_law import NEPERS_PER_DB
from labdsp.errors import SettingsError

CONJUGATE = np.array([1, 1, 1, -1])
"""Times an SNR vector, it gives that of the conjugate channel."""
_MOST_GAMMA = 1 - 1e-9


def of_matrices(matrices: Complex) -> Real:
    """(..., 4), from Hermitian matrices (..., 2, 2)."""
    if np.shape(matrices)[-2:] != (2, 2):
        raise SettingsError(f"SNR matrices are (..., 2, 2), got {np.shape(matrices)}")
    x, y, cross = matrices[..., 0, 0].real, matrices[..., 1, 1].real, matrices[..., 0, 1]
    return np.stack([(x + y) / 2, (x - y) / 2, cross.real, cross.imag], axis=-1).astype(float)


def of_channel(whitened: Complex) -> Real:
    """(..., 4), from a channel (..., outputs, 2) whose noise is white and of unit variance.

    >>> of_channel(np.diag([3.0, 1.0])).tolist()
    [5.0, 4.0, 0.0, 0.0]
    """
    return of_matrices(np.einsum("...rp,...rq->...pq", whitened.conj(), whitened))


def as_matrices(snr: Real) -> Complex:
    """M (..., 2, 2)."""
    t, m1, m2, m3 = np.moveaxis(snr, -1, 0)
    return np.stack([t + m1, m2 + 1j * m3, m2 - 1j * m3, t - m1], -1).reshape(*t.shape, 2, 2)


def as_channel(snr: Real) -> Complex:
    """(..., 2, 2): the Hermitian root of M, a channel that performs alike in unit white noise."""
    root = np.sqrt(determinant(snr))[..., None, None]
    return np.asarray(
        (as_matrices(snr) + root * np.eye(2)) / np.sqrt(2 * (snr[..., :1, None] + root))
    )


def determinant(snr: Real) -> Real:
    """(...), that of M."""
    return np.asarray(np.maximum(snr[..., 0] ** 2 - np.square(snr[..., 1:]).sum(axis=-1), 0))


def pdl_vector_db(snr: Real) -> Real:
    """(..., 3): along the best polarization's Stokes vector, and as long as M's PDL in dB."""
    length = np.linalg.norm(snr[..., 1:], axis=-1, keepdims=True).clip(1e-300)
    gamma = np.minimum(length / snr[..., :1], _MOST_GAMMA)
    return np.asarray(snr[..., 1:] / length * np.arctanh(gamma) / NEPERS_PER_DB)


def of_decibels(snr_db: Real | float, vector_db: Real) -> Real:
    """(..., 4), from the mean SNR (...) and the `pdl_vector_db`."""
    length_db = np.linalg.norm(vector_db, axis=-1, keepdims=True).clip(1e-300)
    stokes = vector_db / length_db * np.tanh(length_db * NEPERS_PER_DB)
    unit = np.concatenate([np.ones_like(length_db), stokes], axis=-1)
    return np.asarray(10 ** (np.asarray(snr_db)[..., None] / 10) * unit)


def capacity(snr: Real) -> Real:
    """(...): log2 det(I + M), in bits a dual-polarization symbol, with equal power on both.

    >>> round(float(capacity(of_decibels(13, np.array([6.0, 0, 0])))), 4)
    8.2115
    """
    return np.asarray(np.log2(1 + 2 * snr[..., 0] + determinant(snr)))


def gain_for_capacity(snr: Real, bits: float) -> Real:
    """(...): the factor on M at which the capacity is `bits`."""
    t, rise = snr[..., 0], 2**bits - 1
    return np.asarray(rise / (t + np.sqrt(t**2 + rise * determinant(snr))))


def gain_for_band_capacity(snr: Real, bits: Real) -> Real:
    """Like `bits`: the factor on M (frequencies, 4) at which the mean capacity is `bits`.

    >>> band = np.array([[1.0, 0, 0, 0], [5.0, 0, 0, 0]])
    >>> gain_for_band_capacity(band, np.array([6.0])).round(4).tolist()
    [3.0]
    """
    twice, det = 2 * snr[:, 0], determinant(snr)
    gain = np.ones(len(bits))
    for _ in range(50):  # Newton's method on ln(gain), in which the capacity rises and is convex
        first, second = np.outer(gain, twice), np.outer(gain**2, det)
        volume = 1 + first + second
        excess = np.log(volume).sum(axis=1) - bits * (len(snr) * np.log(2))
        step = (excess / ((first + 2 * second) / volume).sum(axis=1)).clip(-5)
        gain *= np.exp(-step)
        if np.abs(step).max() < 1e-3:
            break
    return gain


def equalised(snr: Real) -> Real:
    """(4,): the flat channel that performs as (frequencies, 4) do after a linear MMSE equaliser."""
    errors = np.linalg.inv(np.eye(2) + as_matrices(snr)).mean(axis=0)
    return of_matrices(np.asarray(np.linalg.inv(errors) - np.eye(2), complex))
