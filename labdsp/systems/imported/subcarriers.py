"""Which of a waveform's subcarriers are in use, and which of those are pilots."""

import numpy as np
import scipy.fft

from labdsp._types import Complex, Integer, Mask, Real
from labdsp.coding.recognise.gain import NEAR
from labdsp.coding.recognise.rows import RowFit
from labdsp.systems.imported.framing import EMPTY, power
from labdsp.systems.imported.settings import FrameSettings

FEWEST_SUBCARRIERS = 6
STRAY = 0.08
"""A subcarrier that fits no constellation is distortion if it has under this share of the power."""
_MOST_SYMBOLS = 64
_ALIKE = 0.99
_FEW = 0.25
"""Pilots take no more than this share of the subcarriers."""


def listed(indices: tuple[int, ...] | None, hermitian: bool) -> Integer:
    """Those of a setting, ascending; of the upper sideband if the lower one mirrors it."""
    found = np.array(indices or (), np.int64)
    return np.unique(np.abs(found) if hermitian else found)


def usual_level(level: Real) -> float:
    """The median power of those subcarriers that are in use."""
    return float(np.median(level[level >= level.mean() / 4]))


def candidates(cells: Complex, hermitian: bool, given: FrameSettings) -> tuple[Integer, Integer]:
    """The signed bins of (FFT bins, polarizations, symbols) that hold anything, and those to fit.

    Only one sideband is fitted if the other mirrors it.
    """
    size, level = len(cells), power(cells).mean(axis=2).max(axis=1)
    bins = np.arange(1 - (size + 1) // 2, (size + 1) // 2)
    sent = bins[level[bins] > EMPTY / 2 * usual_level(level[1:])]
    used = np.setdiff1d(sent, images(cells, sent))
    if hermitian and _is_asymmetrically_clipped(cells):
        used = used[used % 2 == 1]
    # A bias or a clipped peak moves the carrier's cell, so it counts only if it is like the rest.
    has_carrier = not hermitian and cells[0].var(axis=1).mean() > 0.2 * usual_level(level[1:])
    used = used[(used > 0) | ((used < 0) & (not hermitian)) | ((used == 0) & has_carrier)]
    stated = listed((given.data_subcarriers or ()) + (given.pilot_subcarriers or ()), hermitian)
    stated = stated[np.isin(stated, bins) & ((stated != 0) | (not hermitian))]
    is_complete = given.data_subcarriers and given.pilot_subcarriers is not None
    return sent, stated if is_complete else np.union1d(used, stated)


def _is_asymmetrically_clipped(cells: Complex) -> bool:
    """ACO-OFDM sends the odd subcarriers and cuts off one sign, which fills the even ones."""
    if len(cells) % 2:
        return False
    odd, even = cells[:, 0, -_MOST_SYMBOLS:].copy(), cells[2::2, 0, -_MOST_SYMBOLS:]
    odd[::2] = 0
    filled = scipy.fft.fft(np.abs(scipy.fft.ifft(odd, axis=0)), axis=0)[2::2]
    return bool(abs(np.vdot(filled, even)) > 0.7 * np.linalg.norm(filled) * np.linalg.norm(even))


def distortion(fit: RowFit, cells: Complex, subcarriers: Integer) -> Real:
    """(subcarriers,): the mean squared error of the nearest ones that have a constellation."""
    fitted = fit.kinds >= 0
    if not fitted.any():
        return np.full(len(cells), np.inf)
    own = fit.only(fitted)
    errors = np.minimum(power(own.decide(cells[fitted, -2 * _MOST_SYMBOLS :])[1]), NEAR**2)
    # Clipping spoils a few symbols only. Training among the cells would count for too much.
    level = np.minimum(errors.mean(axis=1), 30 * np.median(errors, axis=1)) * own.spacings**2
    return np.asarray(np.interp(subcarriers, subcarriers[fitted], level))


def bias_on_carrier(cells: Complex, beside: RowFit) -> complex:
    """The offset that puts cells (symbols,) on the constellation of a neighbour; else zero."""
    best = (0.5 * NEAR**2, 0j)
    for row in np.flatnonzero(beside.kinds >= 0):
        points, gain = beside.choices[beside.kinds[row]], beside.gains[row]
        some = cells[-_MOST_SYMBOLS:] / gain
        offsets = np.subtract.outer(some[-3:], points.values).ravel()
        offsets = offsets[np.argsort(np.abs(offsets - some.mean()))[:_MOST_SYMBOLS]]
        moved = some - offsets[:, None]
        errors = (moved - points.values[points.look_up(moved)]) / points.spacing
        costs = np.minimum(power(errors), NEAR**2).mean(axis=1)
        nearest = int(np.argmax(costs < costs.min() + 1e-3))
        if costs[nearest] < best[0]:
            left = errors[nearest][np.abs(errors[nearest]) < NEAR].mean() * points.spacing
            best = (costs[nearest], complex((offsets[nearest] + left) * gain))
    return best[1]


def pilots(
    cells: Complex, subcarriers: Integer, fit: RowFit, is_sent: Mask, mirrored: bool
) -> Mask:
    """(subcarriers,): the pilots among (subcarriers, frames, symbols)."""
    flat = cells.reshape(len(cells), -1)
    level, found = power(flat).mean(axis=1), np.zeros(len(cells), bool)
    is_strong = level > STRAY * usual_level(level)
    found[is_strong] = repeating_pilots(cells[is_strong], subcarriers[is_strong], mirrored)
    rest = ~found & is_sent & ((fit.kinds >= 0) | is_strong)
    if rest.sum() > 4:
        others = fit.only(rest)
        found[rest] = _odd_pilots(flat[rest], others, others.decide(flat[rest])[1])
    return found & is_strong


def images(cells: Complex, subcarriers: Integer) -> Integer:
    """Those subcarriers that only repeat a stronger one, as oversampling leaves them."""
    size, flat = len(cells), cells[..., :_MOST_SYMBOLS].reshape(len(cells), -1)
    level, found = power(flat).sum(axis=1), np.zeros(0, np.int64)
    for step in (size // factor for factor in range(2, 17) if size % factor == 0):
        nearest = (subcarriers + step // 2) % step - step // 2
        outer = subcarriers[(nearest != subcarriers) & np.isin(nearest, subcarriers)]
        inner = (outer + step // 2) % step - step // 2
        likeness = power((flat[outer] * flat[inner].conj()).sum(axis=1))
        is_image = likeness > 0.8 * level[outer] * level[inner]
        if len(outer) >= 4 and is_image.mean() > 0.7 and len(outer) > len(found):
            found = outer
    return found


def repeating_pilots(cells: Complex, subcarriers: Integer, mirrored: bool) -> Mask:
    """(subcarriers,): those of (subcarriers, frames, symbols) that chance would not repeat so.

    A pilot is the same in every frame, or repeats every few symbols, or follows another pilot.
    """
    rows, frames, count = cells.shape
    level = power(cells).mean(axis=(1, 2)) + 1e-30
    found, needed = np.zeros(rows, bool), np.log2(rows) + 10
    if (frames - 1) * count >= np.log2(rows) + 3:  # a slip costs only a few counted bits
        same = power(cells - cells.mean(axis=1, keepdims=True)).mean(axis=(1, 2)) < 0.03 * level
        found |= same & (same.mean() < 2 * _FEW)
    for lag in (lag for lag in range(1, 9) if count - lag >= needed):
        match = (cells[..., lag:] * cells[..., :-lag].conj()).mean(axis=(1, 2))
        found |= np.abs(match) > 0.97 * level
    if frames * count >= needed + np.log2(rows):
        flat = cells.reshape(rows, -1)[:, :_MOST_SYMBOLS]
        flat = flat / (np.linalg.norm(flat, axis=1, keepdims=True) + 1e-30)
        for some in np.array_split(np.arange(rows), 1 + rows // 512):
            apart = subcarriers[some, None] != subcarriers
            apart &= (subcarriers[some, None] != -subcarriers) | (not mirrored)
            found[some] |= ((np.abs(flat[some] @ flat.conj().T) > _ALIKE) & apart).any(axis=1)
    return found & (level > EMPTY * np.median(level))


def _odd_pilots(cells: Complex, fit: RowFit, errors: Complex) -> Mask:
    """(subcarriers,): lone ones of constant amplitude, in a frame that is otherwise uniform.

    They differ from their neighbours in constellation or in power.
    """
    amplitude = np.abs(cells)
    is_steady = amplitude.std(axis=1) < 0.12 * amplitude.mean(axis=1)
    misses = (np.abs(errors) > 0.3).mean(axis=1) > 0.7
    usual = np.bincount(fit.kinds + 1).argmax() - 1
    other = (fit.kinds != usual) | misses
    level = np.pad(np.log(np.abs(fit.gains)), 2, "reflect")
    bump = np.abs(
        level[2:-2] - np.median([level[:-4], level[1:-3], level[3:-1], level[4:]], axis=0)
    )
    beside = np.minimum(np.abs(level[2:-2] - level[1:-3]), np.abs(level[2:-2] - level[3:-1]))
    odd = other | (np.minimum(bump, beside) > 0.05 + 12 * np.median(bump))
    is_alone = ~np.pad(odd, 1)[2:] & ~np.pad(odd, 1)[:-2]
    is_uniform = odd.mean() <= _FEW and (is_steady & is_alone)[other].all()
    return np.asarray(is_steady & (misses | (odd & is_alone & is_uniform)))
