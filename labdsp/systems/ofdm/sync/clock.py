"""The AWG's clock from within frames, where their starts do not tell it."""

from dataclasses import replace

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.phase import phasor
from labdsp.systems.ofdm.channel.estimate import ChannelEstimate
from labdsp.systems.ofdm.channel.phase import phase_evidence
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.timing import MOST_CLOCK_OFFSET, Lock

_STEP_RAD = 0.25
_MOST_SYMBOLS = 48
_SIGNIFICANT = 12.0
_WORTHWHILE = 0.005
"""A timing error is left while it adds less than this share to the noise."""


def search_clock(
    grid: Complex, frame: Frame, symbols: Integer, channel: ChannelEstimate, lock: Lock
) -> Lock:
    """The rate at which the pilots, or the data's symmetry, stay in phase across the band.

    The search starts near the training, where even the largest offset has turned little, and
    narrows as it takes in later symbols.
    """
    subcarriers, evidence, order = phase_evidence(grid, frame, symbols, channel)
    if len(subcarriers) < 2 and not frame.is_real:
        return lock
    since = _since_training(frame, symbols)
    is_spread = order > 1 and frame.cells is not None and bool(frame.cells.precoding.blocks)
    lever = 2 * np.pi * order * subcarriers / frame.fft_size
    offset, reach = 0.0, MOST_CLOCK_OFFSET
    span = max(4 / (reach * np.abs(lever).max()), 6.0 * frame.symbol_samples)
    while True:
        taken = np.flatnonzero(np.abs(since) <= span)
        taken = taken[:: 1 + len(taken) // _MOST_SYMBOLS]
        step = _STEP_RAD / (np.abs(lever).max() * np.abs(since[taken]).max())
        trials = offset + step * np.arange(-int(reach / step), int(reach / step) + 1)
        turns = np.outer(lever, since[taken])
        if is_spread:  # the symmetry shows only if the tilt is removed before the despreading
            some = (grid[..., taken], frame, symbols[taken], channel)
            sums = np.array([_tilted_evidence(*some, -x * turns / order) for x in trials])
        else:
            sums = np.array([(evidence[:, taken] * phasor(-x * turns)).sum(0) for x in trials])
        offset = float(trials[(sums.real if frame.is_real else np.abs(sums)).sum(axis=1).argmax()])
        if span >= since.max():
            lock = _retimed(lock, frame, offset, np.zeros(len(lock.frames)))
            return replace(lock, has_clock=not frame.cells)  # labdsp's own pilots are ample
        span, reach = 3 * span, min(reach, 6 * step)


def _tilted_evidence(
    grid: Complex, frame: Frame, symbols: Integer, channel: ChannelEstimate, tilt_rad: Real
) -> Complex:
    """(symbols,): the sum of `phase_evidence`, with the cells turned by (used, symbols)."""
    grid = grid.copy()
    grid[frame.subcarriers] *= phasor(tilt_rad)[:, None]
    return np.asarray(phase_evidence(grid, frame, symbols, channel)[1].sum(axis=0))


def refine_clock(
    grid: Complex, expected: Complex, frame: Frame, symbols: Integer, noise: Real, lock: Lock
) -> Lock:
    """Fit the rate and each burst's start to the decisions; `lock` itself if nothing is gained.

    `noise` (used,) is the variance on each subcarrier.
    """
    tilt, weight = _tilts(grid, expected, frame.subcarriers, noise)
    lever = 2 * np.pi * frame.subcarriers / frame.fft_size
    if not frame.is_real:  # the common phase has been fitted already
        lever = lever - lever @ weight.sum(axis=1) / weight.sum()
    lever = lever.astype(np.float32)
    pull, precision = (lever @ tilt).astype(float), (lever**2 @ weight).astype(float)

    burst = np.append(0, np.cumsum(np.diff(symbols) > 1))
    totals = np.bincount(burst, precision) + 1e-30
    time = frame.first_samples(symbols).astype(float)
    middle = np.bincount(burst, precision * time) / totals
    time -= middle[burst]
    stiffness = precision @ time**2
    offset, early = pull @ time / stiffness, np.bincount(burst, pull) / totals
    early -= early @ totals / totals.sum()
    gains = 2 * offset**2 * stiffness, 2 * early**2 @ totals
    if sum(gains) < max(
        _SIGNIFICANT + 2 * len(totals), 2 * _WORTHWHILE * tilt.size * grid.shape[1]
    ):
        return lock
    if gains[0] < _SIGNIFICANT:
        offset = 0.0
    numbers = np.array([number for number, _ in lock.frames])
    trained = numbers * frame.frame_samples + frame.training_middle
    own = burst[np.searchsorted(symbols, numbers * frame.frame_symbols).clip(max=len(burst) - 1)]
    lock = _retimed(lock, frame, offset, early[own] + offset * (trained - middle[own]))
    return replace(lock, has_clock=lock.has_clock or bool(offset))


@kernel
def _tilts(grid: Complex, expected: Complex, subcarriers: Integer, noise: Real) -> Real:
    """(2, used, symbols): how far each cell is turned, and how much it counts; over the noise."""
    sums = np.zeros((2, len(subcarriers), grid.shape[2]), np.float32)
    for k, p in np.ndindex(len(subcarriers), grid.shape[1]):
        seen, wanted = grid[subcarriers[k], p], expected[subcarriers[k], p]
        scale = np.float32(1 / noise[k])
        for s in range(len(seen)):
            sums[0, k, s] += scale * (seen[s] * wanted[s].conjugate()).imag
            sums[1, k, s] += scale * (wanted[s] * wanted[s].conjugate()).real
    return sums


def _since_training(frame: Frame, symbols: Integer) -> Real:
    """In samples, within each symbol's own frame; the frame that a record opens in has none."""
    within = np.where(symbols < 0, symbols, symbols % frame.frame_symbols)
    return frame.first_samples(within) - frame.training_middle


def _retimed(lock: Lock, frame: Frame, offset: float, early: Real) -> Lock:
    """With a clock faster by the fraction `offset`, and each training `early` by some samples."""
    shifts_s = (offset * frame.training_middle - early) / lock.sample_rate_hz
    frames = [(n, s + float(shift)) for (n, s), shift in zip(lock.frames, shifts_s, strict=True)]
    rate_hz = lock.sample_rate_hz * (1 + offset)
    if frames[0][0] < 0 and len(frames) > 1 and frames[1][0] == 0:
        frames[0] = (-1, frames[1][1] - frame.frame_samples / rate_hz)
    return replace(lock, sample_rate_hz=rate_hz, frames=tuple(frames))
