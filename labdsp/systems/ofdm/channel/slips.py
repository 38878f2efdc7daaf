"""Cycle slips of a phase that was found without pilots.

The lasers' phase may move too far from one symbol's middle to the next for the nearest of the
equivalent angles to be the right one. It moves far less from the end of one symbol to the start of
the next. Decisions show the phase there, whichever of those angles they were made at.
"""

import math

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.dsp import columns
from labdsp.systems.ofdm.channel.blind_phase import symmetry
from labdsp.systems.ofdm.frame import Frame

_PARTS = 8
"""A symbol's end is its last eighth."""
_SAFE_DEVIATIONS = 5.0
"""Steps that need this many deviations to slip do so less than once in a million."""


def may_slip(frame: Frame, symbols: Integer, common_rad: Real) -> bool:
    """Whether a phase has no pilots to hold it, and takes steps that risk a slip."""
    if len(frame.pilot_subcarriers):
        return False
    return _SAFE_DEVIATIONS * _spread_rad(common_rad, symbols) > np.pi / symmetry(frame)


def _spread_rad(common_rad: Real, symbols: Integer) -> float:
    return float(np.diff(common_rad)[np.diff(symbols) == 1].std())


def slips_rad(
    windows: Complex, expected: Complex, frame: Frame, symbols: Integer, common_rad: Real
) -> Real:
    """(symbols,): the whole turns of the constellation to add to `common_rad`.

    `expected` is the grid HX, for the X that was decided with that phase.
    """
    turn_rad, abut = 2 * np.pi / symmetry(frame), np.diff(symbols) == 1
    match = columns.correlate_with_inverse(windows, expected, math.gcd(frame.fft_size, _PARTS))
    whole = match.sum(axis=0) * np.exp(-1j * common_rad)
    is_lit = np.abs(whole) > np.median(np.abs(whole)) / 4
    abut &= is_lit[1:] & is_lit[:-1]
    anchors = np.flatnonzero(frame.is_training(symbols) & is_lit)
    steps = np.angle(match[0, 1:] * match[-1, :-1].conj()) * abut / turn_rad
    # The ends are noisier than whole symbols, so they count only if they are the steadier guide.
    if not (len(anchors) and abut.any()) or (
        (steps - np.rint(steps))[abut].std() * turn_rad > _spread_rad(common_rad, symbols)
    ):
        return np.zeros(len(symbols))

    # The training is known, so its own match shows whether its phase slipped.
    turns = np.append(0, np.cumsum(np.rint(steps)))
    nearest = np.searchsorted((symbols[anchors[1:]] + symbols[anchors[:-1]]) / 2, symbols)
    own = np.rint(np.angle(whole) / turn_rad) + turns[anchors[nearest]] - turns
    return np.unwrap(own * turn_rad)
