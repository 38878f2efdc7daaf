"""PDL, DGD and the speed of the polarization, from a channel measured again and again.

Each function takes Jones matrices (times, frequencies, 2, 2). The polarization may turn before or
after the fibre's PDL and DGD. Seen from the other side those hold still and can be averaged, so
both sides are tried, and the larger result is the one that was not smeared.
"""

import numpy as np

from labdsp._types import Complex
from labdsp.analysis.pdl import pdl_db
from labdsp.errors import SettingsError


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


def turn_rad(channel: Complex, noise_variance: float = 0.0) -> float:
    """The r.m.s. angle on the Poincaré sphere from each time to the next.

    `noise_variance`, that of an entry's mean over the band at unit gain, is allowed for. An angle
    that noise alone could give is zero.
    """
    after, before = channel[1:], _adjoint(channel[:-1])
    left, _, right = np.linalg.svd(np.sum([after @ before, before @ after], axis=2))
    cosine = np.abs(np.trace(left @ right, axis1=-2, axis2=-1)) / 2
    squared = np.square(2 * np.arccos(cosine.clip(0, 1))).mean(axis=1).max()
    return float(np.sqrt(squared - 6 * noise_variance)) if squared > 18 * noise_variance else 0.0


def _adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)
