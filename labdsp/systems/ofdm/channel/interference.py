"""Cancelling interference that one tap a subcarrier leaves, by regression on what causes it.

Each symbol's share is predicted from a fit to all the other symbols, so the fit hides no noise.
"""

from collections.abc import Iterable

import numpy as np

from labdsp._types import Complex, Integer, Mask
from labdsp.dsp import grids, ofdm
from labdsp.systems.ofdm.channel.phase import derotate
from labdsp.systems.ofdm.channel.refine import SETTLED, Equalised
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.timing import Lock

_REACHES = (1, 2, 4, 8, 16)
"""How many of the AWG's samples are tried on each side of a jump between symbols."""
_WANDERING = 8
"""How many subcarriers on each side of zero frequency are cleared of baseline wander."""
_PRICE = 4.0
"""More terms must save this many times a value's noise, so that chance seldom picks them."""


def missing_prefix(equalised: Equalised, frame: Frame, symbols: Integer, _: Lock) -> Complex | None:
    """(FFT size, outputs, symbols): what symbols without a prefix do to each other's windows.

    A window differs from a circular convolution only through the jumps at its two ends, between
    its own symbol and the neighbours. The decisions show those jumps.
    """
    assert equalised.expected is not None
    if frame.cyclic_prefix:
        return None
    used, inverse = frame.subcarriers, np.linalg.pinv(equalised.channel.matrices)
    sent = _in_time(grids.apply_matrices(inverse, equalised.expected, used), used, frame)
    sent = (sent + sent.conj() if frame.is_real else sent)[:: frame.oversampling]
    errors = _in_time(equalised.grid[used] - equalised.expected[used], used, frame)
    is_joined = np.diff(frame.first_samples(symbols)) == frame.fft_size
    jumps = (_jumps(sent, is_joined, reach) for reach in _REACHES if 4 * reach <= len(sent))
    spill = _predicted(errors, jumps, equalised, frame)
    return None if spill is None else derotate(spill, -equalised.phase_rad)


def baseline_wander(
    equalised: Equalised, frame: Frame, symbols: Integer, lock: Lock
) -> Complex | None:
    """As `missing_prefix`, for the drift of the zero level behind AC coupling or a DC tracker.

    It leaks into the lowest subcarriers, and the empty bin at zero frequency shows it.
    """
    assert equalised.expected is not None
    near = frame.subcarriers[np.abs(frame.subcarriers) <= _WANDERING]
    if abs(lock.carrier_hz) > frame.spacing_hz / 2 or 0 in near or not len(near):
        return None
    level = equalised.grid[0] - equalised.grid[0].mean(axis=1, keepdims=True)
    is_next = np.diff(symbols) == 1
    before, after = np.zeros_like(level), np.zeros_like(level)
    before[:, 1:], after[:, :-1] = level[:, :-1] * is_next, level[:, 1:] * is_next
    errors = equalised.grid[near] - equalised.expected[near]
    wander = _predicted(errors, [level, np.concatenate([before, level, after])], equalised, frame)
    return None if wander is None else derotate(_in_time(wander, near, frame), -equalised.phase_rad)


def _predicted(
    errors: Complex, choices: Iterable[Complex], equalised: Equalised, frame: Frame
) -> Complex | None:
    """Each row of errors (..., symbols), from the choice of terms (terms, symbols) that suits it.

    It is None unless that removes a noticeable share of all the noise.
    """
    rows, count = errors.reshape(-1, errors.shape[-1]), errors.shape[-1]
    predicted, least = np.zeros_like(rows), np.vecdot(rows, rows).real
    before = least.sum()
    for terms in choices:
        if 2 * len(terms) > count:
            break
        left = _left_out_errors(rows, terms)
        energy = np.vecdot(left, left).real
        is_better = energy * (1 + _PRICE / count) < least
        predicted[is_better], least[is_better] = (rows - left)[is_better], energy[is_better]
    noise = equalised.channel.noise_power * len(frame.subcarriers) * errors[0].size
    return predicted.reshape(errors.shape) if before - least.sum() > SETTLED * noise else None


def _in_time(cells: Complex, subcarriers: Integer, frame: Frame) -> Complex:
    grid = np.zeros((frame.fft_size, *cells.shape[1:]), np.complex64)
    grid[subcarriers] = cells
    return np.ascontiguousarray(ofdm.to_windows(grid))


def _jumps(sent: Complex, is_joined: Mask, reach: int) -> Complex:
    """(terms, symbols): around both ends, each symbol's cyclic extension less its neighbour's."""
    own = sent[np.arange(-reach, reach)].reshape(-1, sent.shape[2])
    before, after = own.copy(), own.copy()
    before[:, 1:] -= own[:, :-1] * is_joined
    after[:, :-1] -= own[:, 1:] * is_joined
    return np.concatenate([before, after])


def _left_out_errors(values: Complex, terms: Complex) -> Complex:
    """What is left of each column of `values` after a regression on `terms` over the others.

    >>> _left_out_errors(np.array([[1.0, 2.0, 6.0]]), np.ones((1, 3))).round(2).tolist()
    [[-3.0, -1.5, 4.5]]
    """
    _, sizes, basis = np.linalg.svd(terms, full_matrices=False)
    basis = basis[sizes > 1e-3 * sizes[0]]
    leverage = np.square(np.abs(basis)).sum(axis=0)
    return np.asarray((values - values @ basis.conj().T @ basis) / np.maximum(1 - leverage, 1e-3))
