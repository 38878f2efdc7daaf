"""Grouping a waveform's symbols into frames, and telling the training from the data."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.errors import SettingsError
from labdsp.systems.imported.prefixes import runs
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.imported.symbols import Symbols

EMPTY = 1e-3
"""A cell or a symbol with less than this share of the usual power holds nothing."""
_SAME = 5e-3
_SAME_GAIN = 0.01
_SPARE_SYMBOLS = 4
_REAL, _DEVIATIONS = 0.75, 5.0
_COMPARED_FRAMES = 16


@dataclass(frozen=True, eq=False)
class Frames:
    """Symbols in frames.

    Attributes:
        grid: (FFT bins, polarizations, frames, symbols).
        starts: (frames, symbols), each one's first sample.
        is_closed: Whether the symbols fill the period, so that a frame may start at any of them.
        is_levelled: Whether the frames had gains or phases of their own, which `grid` is without.
    """

    grid: Array
    starts: Integer
    is_closed: bool
    is_levelled: bool = False

    def rolled(self, first: int, period: float) -> "Frames":
        """With frames that start at what was their symbol `first`."""
        grid = np.roll(self.grid.reshape(*self.grid.shape[:2], -1), -first, axis=2)
        starts = np.append(self.starts.ravel()[first:], self.starts.ravel()[:first] + round(period))
        return replace(
            self, grid=grid.reshape(self.grid.shape), starts=starts.reshape(self.starts.shape)
        )

    def cut(self, count: int) -> "Frames":
        """With only the first `count` symbols of each frame."""
        return replace(self, grid=self.grid[..., :count], starts=self.starts[:, :count])


def power(values: Complex) -> Real:
    """The squared magnitudes."""
    return np.asarray(np.square(values.real) + np.square(values.imag))


def is_lit(grid: Complex) -> Mask:
    """Which symbols, along the last axis, hold anything."""
    level = power(grid).reshape(-1, grid.shape[-1]).mean(axis=0)
    return level > EMPTY * level.mean()


def group_frames(symbols: Symbols, given: FrameSettings) -> Frames:
    """The shortest frame in which some symbol recurs; else the whole period is one."""
    grid, starts = symbols.grid(), symbols.starts
    lit = is_lit(grid)
    if given.training_symbols == 0:
        given = given.model_copy(update={"frame_symbols": None})
    is_unbroken = (np.diff(starts) == symbols.length).all()
    if is_unbroken and len(starts) * symbols.length == symbols.period:
        if found := _divide(grid, starts, given, is_closed=True):
            return found
        if lit[0] and lit[-1] and not given.frame_symbols:
            return Frames(grid[:, :, None], starts[None], True)

    # Silence beside a gap, or at either end, is padding.
    keep = np.zeros(len(starts), bool)
    for burst in runs(starts, symbols.length):
        if len(own := burst[lit[burst]]):
            keep[own[0] : own[-1] + 1] = True
    grid, starts = grid[:, :, keep], starts[keep]
    # Frames may end in empty symbols, which the last one's padding has swallowed.
    longest = np.diff(np.flatnonzero(is_lit(grid)), prepend=0).max()
    for spare in dict.fromkeys([*range(_SPARE_SYMBOLS + 1), longest - 1]):
        longer = np.pad(grid, [(0, 0), (0, 0), (0, spare)]) if spare else grid
        later = np.append(starts, starts[-1] + symbols.length * np.arange(1, spare + 1))
        if found := _divide(longer, later, given, is_closed=False):
            return found
    if given.frame_symbols:
        raise SettingsError(
            f"the waveform's {len(starts)} symbols are no whole number of frames of "
            f"frame_symbols = {given.frame_symbols}"
        )
    return Frames(grid[:, :, None], starts[None], False)


def _divide(grid: Complex, starts: Integer, given: FrameSettings, is_closed: bool) -> Frames | None:
    count = len(starts)
    sizes = [given.frame_symbols] if given.frame_symbols else range(2, count // 2 + 1)
    for size in (each for each in sizes if count % each == 0):
        frames = Frames(
            grid.reshape(*grid.shape[:2], -1, size), starts.reshape(-1, size), is_closed
        )
        first = replace(frames, grid=frames.grid[:, :, :_COMPARED_FRAMES])
        alike = _alike(first.grid)
        if alike.any() and (recurs(_levelled(first, alike)) & alike).any():
            return _levelled(frames, alike)
        if given.frame_symbols:
            return frames
    return None


def _alike(grid: Complex) -> Mask:
    """(symbols,): those that are lit, and the same in every frame apart from a gain."""
    cells = grid.reshape(-1, *grid.shape[2:])
    alike = np.ones(grid.shape[3], bool)
    for other in range(1, grid.shape[2]):
        if not alike.any():
            break
        first, own = cells[:, 0, alike], cells[:, other, alike]
        energies = power(first).sum(axis=0), power(own).sum(axis=0)
        is_lit = np.minimum(*energies) > EMPTY * len(cells) / grid.shape[1]
        match = power((own * first.conj()).sum(axis=0))
        alike[alike] = is_lit & (match > (1 - 2 * _SAME) * energies[0] * energies[1])
    return alike


def _levelled(frames: Frames, alike: Mask) -> Frames:
    """Scripts often scale each frame to its own peak, and a carrier gives each its own phase."""
    cells = frames.grid[..., alike.argmax()].reshape(-1, frames.grid.shape[2])
    gains = cells[:, 0].conj() @ cells / power(cells[:, 0]).sum()
    if np.abs(gains - 1).max() < _SAME_GAIN or np.abs(gains).min() ** 2 < EMPTY:
        return frames
    return replace(frames, grid=frames.grid / gains[:, None], is_levelled=True)


def recurs(frames: Frames) -> Mask:
    """(symbols,): those that are the same in every frame."""
    some = frames.grid[:, :, :_COMPARED_FRAMES]
    scatter = power(some - some[:, :, :1]).mean(axis=(0, 1)).max(axis=0)
    return scatter <= _SAME * power(some).mean(axis=(0, 1, 2)) + EMPTY * power(some).mean()


def stands_out(cells: Complex) -> Mask:
    """(symbols,): those of (subcarriers, polarizations, symbols) that cannot be data.

    They leave subcarriers empty, differ in power, repeat the symbol beside them, or are BPSK
    among symbols that are not.
    """
    level, lit = power(cells), np.flatnonzero(is_lit(cells))
    later = lit[len(lit) // 2 :]
    usual = level[:, :, later].mean(axis=2, keepdims=True)
    in_use = usual > 10 * EMPTY * usual.mean()
    count = np.maximum(in_use.sum(axis=0), 1)
    scaled = np.where(in_use, cells / np.sqrt(usual + 1e-30), 0)
    is_sparse = ((power(scaled) < 5 * EMPTY) & in_use).sum(axis=0) > 0.25 * count
    mean = power(scaled).sum(axis=0) / count + 1e-9
    deviation = np.abs(np.log(mean / np.median(mean[:, later], axis=1, keepdims=True)))
    likeness = np.abs((scaled[..., 1:] * scaled[..., :-1].conj()).sum(axis=0)) / count
    repeats = np.pad(likeness > 0.97 * np.sqrt(mean[:, 1:] * mean[:, :-1]), [(0, 0), (1, 1)])
    is_odd = is_sparse | (deviation > 0.15 + 5 / np.sqrt(count)) | repeats[:, 1:] | repeats[:, :-1]
    # The squares of BPSK cells all have one phase. Those of other data sum to little, by chance.
    realness = np.abs(np.square(scaled).sum(axis=0)) / count / mean
    usual_realness = np.median(realness[:, later], axis=1, keepdims=True)
    is_odd |= realness > np.maximum(usual_realness + _DEVIATIONS / np.sqrt(count), _REAL)
    return np.asarray(is_odd.any(axis=0))


def first_of_training(special: Mask, lit: Mask) -> int:
    """In a closed period, the first lit symbol of the first run of special ones."""
    places = np.flatnonzero(special & lit)
    if not len(places) or special.all():
        return 0
    first = int(places[0])
    while special[first - 1]:
        first -= 1
    while not lit[first]:
        first += 1
    return first % len(special)
