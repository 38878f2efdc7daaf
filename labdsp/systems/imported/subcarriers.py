"""Which of a waveform's subcarriers are in use, and which of those are pilots."""

import numpy as np

from labdsp._types import Complex, Integer, Mask
from labdsp.systems.imported.constellations import Fit
from labdsp.systems.imported.framing import EMPTY, power

_MOST_SYMBOLS = 64
_ALIKE = 0.99
_FEW = 0.25
"""Pilots take no more than this share of the subcarriers."""


def sent_subcarriers(cells: Complex) -> Integer:
    """The signed bins, ascending, that hold anything in (FFT bins, polarizations, symbols)."""
    level = power(cells).mean(axis=2).max(axis=1)
    typical = np.median(level[level > level.mean() / 4])
    bins = np.arange(1 - (len(level) + 1) // 2, (len(level) + 1) // 2)
    return bins[level[bins] > EMPTY / 2 * typical]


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
        apart = subcarriers[:, None] != subcarriers
        apart &= (subcarriers[:, None] != -subcarriers) | (not mirrored)
        found |= ((np.abs(flat @ flat.conj().T) > _ALIKE) & apart).any(axis=1)
    return found & (level > EMPTY * np.median(level))


def odd_pilots(cells: Complex, fit: Fit, errors: Complex) -> Mask:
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
