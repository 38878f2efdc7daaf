"""The generalised mutual information of a constellation on the scalar Gaussian channel."""

import math

import numpy as np
from scipy import optimize, special

from labdsp.coding.constellation import Constellation
from labdsp.errors import SettingsError

_NOISE, _WEIGHTS = special.roots_hermite(64)
_SNR_RANGE_DB = (-40.0, 60.0)


def gmi(constellation: Constellation, snr_db: float) -> float:
    """Bits a symbol that a bit-wise decoder can use, by Gauss-Hermite quadrature on one axis.

    >>> round(gmi(Constellation.qam(4), 0.187), 3)  # half a bit from each binary axis
    1.0
    """
    levels = constellation.by_label * 10 ** (snr_db / 20)
    likelihood = -((levels[:, None, None] + _NOISE[:, None] - levels) ** 2)  # sent, noise, assumed
    labels = np.arange(len(levels))
    everything = special.logsumexp(likelihood, axis=2)
    loss = 0.0
    for bit in range(constellation.bits_per_axis):
        agrees = ((labels[:, None] ^ labels) >> bit & 1 == 0)[:, None]
        surprise = everything - special.logsumexp(np.where(agrees, likelihood, -np.inf), axis=2)
        loss += float(surprise.mean(axis=0) @ _WEIGHTS) / math.sqrt(math.pi) / math.log(2)
    return 2 * (constellation.bits_per_axis - loss)


def snr_for_rate_db(constellation: Constellation, rate: float) -> float:
    """The SNR at which `gmi` just carries a binary code of this rate.

    >>> round(snr_for_rate_db(Constellation.qam(16), 4 / 15), 2)
    0.98
    """
    wanted = 2 * constellation.bits_per_axis * rate
    least, most = (gmi(constellation, snr_db) for snr_db in _SNR_RANGE_DB)
    if not least < wanted < most:
        raise SettingsError(
            f"a rate of {rate:g} needs {wanted:g} bits a symbol; "
            f"this constellation carries from 0 to {most:.3g}"
        )
    return float(optimize.brentq(lambda x: gmi(constellation, x) - wanted, *_SNR_RANGE_DB))
