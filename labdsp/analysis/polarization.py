"""PDL, DGD and the speed of the polarization, from a channel measured again and again.

Each function takes Jones matrices (times, frequencies, 2, 2). The polarization may turn before or
after the fibre's PDL and DGD. Seen from the other side those hold still and can be averaged, so
both sides are tried, and the larger result is the one that was not smeared.
"""

import numpy as np

from labdsp._types import Complex
from labdsp.analysis.pdl import pdl_db
from labdsp.errors import SettingsError

_MOST_SCATTER_RAD = 0.3
"""The Kerr effect gave 0.05 rad between blocks of 1024 symbols where it left an SNR of 16 dB."""
_WIDEST_RAD = 1.0
"""Longer lags are not used, since a scrambler's axis may have moved by then."""


def mean_pdl_db(channel: Complex) -> float:
    """The mean over the frequencies of the ratio of the best state's power to the worst's.

    >>> round(mean_pdl_db(np.diag([1, 0.5j])[None, None]), 2)
    6.02
    """
    if np.ndim(channel) != 4:
        raise SettingsError(f"wanted (times, frequencies, 2, 2), got {np.shape(channel)}")
    grams = np.mean([channel @ _adjoint(channel), _adjoint(channel) @ channel], axis=1)
    # A Gram matrix has the squares of the channel's singular values, so twice its PDL in dB.
    return float(pdl_db(grams).mean(axis=1).max() / 2)


def mean_dgd_s(channel: Complex, spacing_hz: float) -> float:
    """The mean differential group delay, by Jones matrix eigenanalysis.

    After B. L. Heffner, IEEE Photon. Technol. Lett. 4, 1066 (1992). The frequency step is as wide
    as the DGD allows, because a narrow one magnifies noise.
    """
    inverse = np.linalg.pinv(channel)

    def turn_rad(lag: int) -> float:
        after, before = channel[:, lag:], inverse[:, :-lag]
        steps = np.array([after @ before, before @ after])
        steps /= np.trace(steps, axis1=-2, axis2=-1)[..., None, None]
        values = np.linalg.eigvals(np.nan_to_num(steps.mean(axis=1)))
        return float(np.abs(np.angle(values[..., 0] * values[..., 1].conj())).mean(axis=1).max())

    lag = int(np.clip(2 / max(turn_rad(2), 1e-9), 2, channel.shape[1] // 2))
    return turn_rad(lag) / (2 * np.pi * lag * spacing_hz)


def turn_rad(channel: Complex, noise_variance: float = 0.0) -> float | None:
    """By how much the polarization turns on the Poincaré sphere, from each time to the next.

    The Kerr effect scatters the measured state about a fixed one, as noise does, but by far more.
    A rotation differs in that it goes on: its angle grows in proportion to the time. The result is
    zero unless it does, and None if there are too few times to tell. `noise_variance` is that of
    an entry's mean over the band, at unit gain.

    >>> turns = np.exp(np.outer(np.arange(16), [0.01j, -0.01j]))[:, None, None] * np.eye(2)
    >>> round(turn_rad(turns), 3), turn_rad(turns[np.random.default_rng(0).permutation(16)])
    (0.02, 0.0)
    """
    squares = [0.0, first := _squared_angle(channel, 1)]
    if first > max(_MOST_SCATTER_RAD**2, 18 * noise_variance):
        return float(np.sqrt(first - 6 * noise_variance))
    while len(squares) <= len(channel) // 2 and squares[-1] < _WIDEST_RAD**2:
        squares.append(_squared_angle(channel, len(squares)))
    if (lag := len(squares) - 1) < 3:
        return None if first > 18 * noise_variance else 0.0
    # A steady turn gives lag^2 times the first and four times the middle one; scatter gives once.
    if squares[lag] <= max(4 * first, 2 * squares[lag // 2], 18 * noise_variance):
        return 0.0
    return float(np.sqrt((squares[lag] - first) / (lag**2 - 1)))


def _squared_angle(channel: Complex, lag: int) -> float:
    after, before = channel[lag:], channel[:-lag].conj()
    sides = [np.einsum(x, after, before) for x in ("tfij,tfkj->tik", "tfjk,tfji->tik")]
    left, _, right = np.linalg.svd(np.array(sides))
    cosine = np.abs(np.trace(left @ right, axis1=-2, axis2=-1)) / 2
    return float(np.square(2 * np.arccos(cosine.clip(0, 1))).mean(axis=1).max())


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)
