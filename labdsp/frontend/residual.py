"""Checking an answer against its record: what the decisions leave over should look like noise."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from labdsp._types import Array, Complex

_DEVIATIONS, _BLOCK = 8.0, 64
_SLIGHT, _COSTLY = 0.02, 0.07
"""Shares of the noise that cost 0.1 dB and 0.3 dB."""
_FAINT, _RUINOUS = 10**-2.5, 0.1
"""An image's power over the signal's. A good hybrid leaves the first, a broken one the other."""
_WORST_TRANSMITTER = 10**-1.5
"""Distortion over the signal. It is an EVM of 18 %, which is more than a working transmitter's."""


@dataclass(frozen=True)
class Doubt:
    """A reason to diagnose the bench and to decode again.

    Attributes:
        text: What was found.
        outcome: What becomes of the result if the doubt remains after that.
    """

    text: str
    outcome: Literal["accept", "warn", "refuse"] = "accept"


def explained_share(residual: Complex, suspect: Complex) -> float:
    """The share of a residual's power that a suspect explains; zero if chance would explain it.

    Args:
        residual: (groups, rows, looks). Each group, such as a frequency, has its own gains.
        suspect: (groups, other rows, looks), each row fitted alone.

    >>> noise, other = np.random.default_rng(0).normal(size=(2, 50, 1, 400)).view(complex)
    >>> explained_share(noise, other), round(explained_share(noise + other, other), 1)
    (0.0, 0.5)
    """
    own, other = (np.square(np.abs(each)).sum(axis=2, dtype=float) for each in (residual, suspect))
    if not own.any() or not other.any():
        return 0.0
    common = np.square(np.abs(residual @ suspect.conj().swapaxes(1, 2)).astype(float))
    share = (common / (other[:, None] + 1e-9 * other.mean())).sum() / own.sum()
    by_chance = suspect.shape[1] / residual.shape[2]
    deviation = by_chance * np.linalg.norm(own.sum(axis=1)) / own.sum()
    return float(min(share - by_chance, 1)) if share > by_chance + _DEVIATIONS * deviation else 0.0


def mirror_doubts(residual: Complex, mirror: Complex, snr: float) -> list[Doubt]:
    """Whether a residual holds the record's mirror image, as it does if a lane is late or dark.

    The arrays are as for `explained_share`, with frequencies for groups.
    """
    share = explained_share(residual, mirror)
    if share < _SLIGHT or share / snr < _FAINT:
        return []
    text = (
        f"the signal's mirror image is left in the record ({share:.0%} of the noise): check the "
        "order of the lanes (XI, XQ, YI, YQ), their skew, and that each is connected"
    )
    if share < _COSTLY:
        return [Doubt(text)]
    return [Doubt(text, "refuse" if share / snr > _RUINOUS else "warn")]


def distortion_doubts(share: float, snr: float, is_misjudged: bool) -> list[Doubt]:
    """Whether an unexplained `share` of the noise is more than a transmitter would add.

    A broken lane can turn so many decisions that its image is not found in what they leave over.
    They then flatter the SNR as well, so the image reads weaker than it is. Any costly share is
    therefore doubted where the count shows that the noise `is_misjudged`.
    """
    is_ruinous = is_costly(share) and (is_misjudged or share / snr > _WORST_TRANSMITTER)
    return [Doubt("much of the noise is neither optical nor the scope's")] * is_ruinous


def end_doubts(errors: Array, text: str) -> list[Doubt]:
    """Whether errors, or their powers, gather at either end beyond what their scatter allows.

    >>> errors = np.random.default_rng(0).random(20_000) < 0.04
    >>> len(end_doubts(errors, "dark")), len(end_doubts(errors | (np.arange(20_000) < 200), "dark"))
    (0, 1)
    """
    if len(errors) < 2 * _BLOCK:
        return []
    edges = np.linspace(0, len(errors), len(errors) // _BLOCK + 1).astype(int)
    blocks = np.add.reduceat(errors, edges[:-1], dtype=float) * _BLOCK / np.diff(edges)
    # One error is added to the scatter, so that a few in a clean record are no evidence.
    variance = np.square(np.diff(blocks)).mean() / 2 * np.arange(1, len(blocks) + 1) + 1
    excess = np.cumsum(np.array([blocks, blocks[::-1]]) - blocks.mean(), axis=1)
    return [Doubt(text)] * bool((excess > _DEVIATIONS * np.sqrt(variance)).any())


def is_costly(share: float) -> bool:
    """Whether this share of the noise is worth a warning."""
    return share > _COSTLY
