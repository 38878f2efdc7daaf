"""Cheap checks that the signal is there in every symbol, and that the channel holds still."""

from dataclasses import dataclass

import numpy as np

from labdsp._ranks import median, quantile
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.dsp.grids import apply_matrices, by_symbol
from labdsp.dsp.whitening import adjoint, inverse, whitening_matrices
from labdsp.systems.ofdm.frame import Frame

LOST = (
    "the signal is lost or changes abruptly within the record: check the trigger delay, the "
    "transmit file, and that the record is shorter than a circulation"
)
_BLOCK = 64
_MISFIT = 0.25
"""Pilots that err by this much more than usual, over their own power, are not the same signal."""
_DIM = 0.5
_JUMP = 0.02
_GUARD = 2
"""The symbols beside a lost stretch may hold part of it."""


@dataclass(frozen=True, eq=False)
class Lost:
    """Some symbols are dark, or belong to another circulation.

    Attributes:
        symbols: (symbols,), which.
        is_dark: Whether they are merely dark.
    """

    symbols: Mask
    is_dark: bool


def lost_symbols(grid: Complex, frame: Frame, symbols: Integer, matrices: Complex) -> Lost | None:
    """The stretches that the pilots, or else the power, show to be without signal.

    Decisions play no part, so symbols are never left out for having errors.
    """
    sent = frame.known_pilots(symbols)
    judged = ~frame.is_training(symbols)
    if len(sent):
        judged &= sent.any(axis=(0, 1))
        seen = grid[frame.pilot_subcarriers] * sent.any(axis=1, keepdims=True)
        expected = apply_matrices(matrices[frame.rows(frame.pilot_subcarriers)], sent)
        energy = by_symbol(expected, expected).real[judged] + 1e-30
        match = np.abs(by_symbol(seen, expected))[judged] / energy
        power = by_symbol(seen, seen).real[judged] / energy
        size = quantile(match, 0.6)
        misfit, limit = (power - 2 * size * match) / size**2, _MISFIT
    else:
        assert frame.cells is not None
        is_full = np.asarray(frame.cells.is_counted.any(axis=0).all(axis=0))
        judged &= is_full[symbols % frame.frame_symbols]
        rows = frame.subcarriers[:: 1 + len(frame.subcarriers) // 64]
        power = np.square(np.abs(grid[rows])).sum(axis=(0, 1))[judged]
        misfit, limit = -power / quantile(power, 0.6) if len(power) else power, _DIM
    bad = _bad_stretches(misfit, limit)
    if not bad.any():
        return None
    lost = np.interp(np.arange(len(symbols)), np.flatnonzero(judged), bad) > 0
    lost = np.convolve(lost, np.ones(2 * _GUARD + 1))[_GUARD:-_GUARD] > 0
    return Lost(lost, bool(median(power[bad]) < 0.7 * median(power[~bad])))


def _bad_stretches(misfit: Real, limit: float) -> Mask:
    """Where `misfit` stays well above its usual level: at either end, or three times in a row."""
    bad = np.zeros(len(misfit), bool)
    if len(misfit) < 8:
        return bad
    deviation = float(median(np.abs(np.diff(misfit)))) * 1.05
    excess = np.minimum(misfit - quantile(misfit, 0.4) - max(limit, 3 * deviation), 1)
    if excess.max() <= 0:
        return bad
    for order in (np.s_[:], np.s_[::-1]):
        evidence = np.cumsum(excess[order])
        if evidence.max() > 5 * deviation:
            bad[order][: evidence.argmax() + 1] = True
    threes = np.lib.stride_tricks.sliding_window_view(excess, 3)
    inside = (threes.min(axis=1) > 0) & (threes.sum(axis=1) > 8 * deviation)
    return np.asarray(bad | (np.convolve(inside, np.ones(3)) > 0))


def channel_steps(before: Complex, after: Complex) -> Real:
    """(pairs,): how much two responses (used, outputs, polarizations, pairs) differ, from 0 to 1.

    The phase of each polarization does not count, and noise hardly does.
    """

    def match(a: Complex, b: Complex) -> Real:  # neighbours share their channel, but no noise
        both = a[1:] * b[:-1].conj() + a[:-1] * b[1:].conj()
        return np.asarray(np.abs(both.sum(axis=(0, 1))).sum(axis=0))

    energy = match(before, before) + match(after, after)
    return np.asarray(np.clip(1 - 2 * match(before, after) / (energy + 1e-30), 0, 1))


def abrupt(steps: Real) -> Mask:
    """Which of `channel_steps` stand out from the rest."""
    usual = np.sort(steps)[(len(steps) - 1) * 2 // 3] if len(steps) > 1 else 1.0
    return np.asarray(steps > 4 * usual + _JUMP)


def turning(
    seen: Complex, expected: Complex, matrices: Complex, times: Real
) -> tuple[float, float]:
    """The cheap check on a channel that was taken as still.

    Args:
        seen: (rows, 2, symbols), on a few subcarriers whose cells are known or decided.
        expected: The same without noise.
        matrices: (rows, 2, polarizations), the channel there.
        times: (symbols,), in lengths of a symbol.

    Returns:
        The share of the residual that motion clearly explains, and the turn in a symbol's time
        on the Poincaré sphere.
    """
    if matrices.shape[2] == 1:
        partner = matrices[:, ::-1].conj() * [[-1], [1]]
        matrices = np.concatenate([matrices, partner], axis=2)
    gram = adjoint(matrices) @ matrices
    gram = gram + 1e-6 * np.abs(gram).max() * np.eye(2)
    sent = apply_matrices(inverse(gram) @ adjoint(matrices), expected)
    residual = seen - expected
    # Matching, unlike inverting, does not let a weak polarization's noise drown the rest.
    scale = np.sqrt(np.einsum("kpp->", gram).real / len(gram) / 2)
    error = apply_matrices(whitening_matrices(gram) @ adjoint(matrices), residual)
    pull = (error[:, :, None] * sent.conj()[:, None]).sum(axis=0).reshape(4, -1).T
    energy = np.square(np.abs(sent)).sum(axis=(0, 1)) / 2

    starts = np.arange(0, len(times), min(_BLOCK, max(len(times) // 4, 1)))
    blocks = np.add.reduceat(energy, starts) + 1e-30
    explained = (np.square(np.abs(np.add.reduceat(pull, starts))).sum(axis=1) / blocks).sum()
    explained -= np.square(np.abs(pull.sum(axis=0))).sum() / energy.sum()
    total, terms = np.square(np.abs(residual)).sum(), 4 * (len(starts) - 1)
    by_chance = total / residual.size * (terms + 8 * np.sqrt(terms) + 8)

    lever = times - np.average(times, weights=energy)
    slope = (lever @ pull).reshape(2, 2) / (energy @ lever**2 * scale)
    turn = (slope - slope.conj().T) / 2
    turn -= np.trace(turn) / 2 * np.eye(2)
    return float(max(explained - by_chance, 0) / total), float(np.sqrt(2) * np.linalg.norm(turn))
