"""Whether a campaign's channels are those that a working polarization scrambler gives.

Behind a sound scrambler, the PDL's axis at the transmitter is uniform on the Poincaré sphere, and
the PDL of a loop follows the law of independent couplings. Each of three tests raises a false alarm
in at most one of 1000 sound campaigns.
"""

import math
from typing import Literal

import numpy as np
from scipy import optimize, special

from labdsp._types import Real
from labdsp.analysis import snr_matrix
from labdsp.analysis.loop_fit import evidence_of_repeating
from labdsp.analysis.pdl_law import NEPERS_PER_DB

Fault = Literal["still", "partial", "repeating"]
FEWEST_CAPTURES = 10
LEAST_PDL_DB = 0.7
"""The axis of less PDL is mostly the noise of its estimate, so it tells nothing."""
WARNINGS: dict[Fault, str] = {
    "still": "The scrambler stands still, or there is none: the PDL and its axis hardly change "
    "from capture to capture, so these figures are those of one polarization state.",
    "partial": "The scrambler covers only part of the Poincaré sphere, or moves too slowly: the "
    "PDL's axis favours some directions, so these distributions lack some of the link's states.",
    "repeating": "The scrambler does not change between circulations: the PDL follows the law of "
    "one repeated rotation. Such a loop has more PDL than the straight line that it stands for.",
}
_FALSE_ALARM = 1e-3
_UNSCRAMBLED_DB = 0.3
"""The fixed PDL that the parts in front of the scrambler may have."""
_STEADY_SHARE, _STEADY_DB = 0.1, 0.15


def scrambler_fault(snr: Real, pdl_db: Real, circulations: int | None) -> Fault | None:
    """What the scrambler does wrong, if the captures show anything.

    Args:
        snr: (captures, 4), each one's channel at one frequency, as in `snr_matrix`.
        pdl_db: (captures,), of the Jones matrices.
        circulations: Those of the loop, if they are known.
    """
    if len(snr) < FEWEST_CAPTURES or pdl_db.mean() < LEAST_PDL_DB:
        return None
    vectors_db = snr_matrix.pdl_vector_db(_balanced(snr))
    if np.linalg.norm(vectors_db, axis=1).mean() < LEAST_PDL_DB:
        return None
    steady_db = _STEADY_SHARE * pdl_db.mean() + _STEADY_DB
    is_steady = pdl_db.std() < steady_db
    if not is_steady and evidence_of_repeating(pdl_db, circulations) > -math.log(_FALSE_ALARM):
        return "repeating"
    if _is_uniform(vectors_db):
        return None
    # The phase between the X and Y arms turns the axis about the first Stokes axis by itself.
    return "still" if is_steady and vectors_db[:, 0].std() < 2 * steady_db else "partial"


def _balanced(snr: Real) -> Real:
    """Without the difference between the transmitter's X and Y powers, which nothing scrambles."""

    def tilted(imbalance_db: float) -> Real:
        c, s = (f(imbalance_db * NEPERS_PER_DB) for f in (math.cosh, math.sinh))
        return np.column_stack([snr[:, :2] @ [[c, -s], [-s, c]], snr[:, 2:]])

    def bias_db(imbalance_db: float) -> float:
        return float(snr_matrix.pdl_vector_db(tilted(imbalance_db))[:, 0].mean())

    return tilted(optimize.brentq(bias_db, -150, 150, xtol=1e-3))


def _is_uniform(vectors_db: Real) -> bool:
    """Rayleigh's test of the mean direction, and Bingham's of the second moments.

    See K. V. Mardia and P. E. Jupp, Directional Statistics (Wiley, 2000). Both allow for what a
    little fixed PDL in front of the scrambler would do.
    """
    count, lengths_db = len(vectors_db), np.linalg.norm(vectors_db, axis=1).clip(1e-9)
    directions = vectors_db / lengths_db[:, None]
    pull = float(np.minimum(_UNSCRAMBLED_DB / lengths_db, 1).mean())
    first = max(float(np.linalg.norm(directions.mean(axis=0))) - 2 / 3 * pull, 0)
    moments = directions.T @ directions / count - np.eye(3) / 3
    second = max(float(np.linalg.norm(moments)) - pull**2 / 2, 0)
    chances = special.chdtrc([3, 5], [3 * count * first**2, 7.5 * count * second**2])
    return bool(chances.min() > _FALSE_ALARM)
