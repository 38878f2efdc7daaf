"""Band-limited interpolation at any instants, by polyphase filters."""

import functools
from typing import Any

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES
from labdsp._types import Complex, Integer, Real
from labdsp.errors import SettingsError

COMPLEX_TAPS = LANES // 2
COMPLEX_BAND = 0.31
"""`interpolate` errs by under -45 dB for frequencies within this fraction of the rate."""
REAL_BAND = 0.38
"""`resample` errs by under -50 dB for frequencies within this fraction of the rate."""

_PHASE_BITS = 9
_PHASES = 1 << _PHASE_BITS


@functools.cache
def _filter_bank(taps: int, band: float) -> Real:
    """(phases + 1, taps): least-squares fractional delays for a flat spectrum within ±band."""
    places = np.arange(taps) - (taps // 2 - 1)
    fractions = np.arange(_PHASES + 1) / _PHASES
    correlation = np.sinc(2 * band * (places[:, None] - places)) + 1e-8 * np.eye(taps)
    wanted = np.sinc(2 * band * (places[:, None] - fractions))
    return np.ascontiguousarray(np.linalg.solve(correlation, wanted).T, np.float32)


@functools.cache
def complex_filter_bank(band: float = COMPLEX_BAND) -> Real:
    """The `bank` of `interpolate`. A narrower `band` makes it more accurate within that."""
    bank = simd.aligned((_PHASES + 1) * LANES)
    bank[:] = np.repeat(_filter_bank(COMPLEX_TAPS, band), 2)
    return bank


@inline
def fine_place(position: float) -> int:
    """A position in the steps of the filter bank. A loop of these alone can be vectorised."""
    return int(position * _PHASES + 0.5)


@inline
def interpolate(signal: Complex, places: Integer, first: int, bank: Real) -> Any:
    """Inside a kernel: the vector of `signal` at the eight `fine_place`s from `places[first]` on.

    They must lie at least `COMPLEX_TAPS / 2` from either end.
    """
    a, b = _terms(signal, places, first, bank), _terms(signal, places, first + 1, bank)
    c, d = _terms(signal, places, first + 2, bank), _terms(signal, places, first + 3, bank)
    e, f = _terms(signal, places, first + 4, bank), _terms(signal, places, first + 5, bank)
    g, h = _terms(signal, places, first + 6, bank), _terms(signal, places, first + 7, bank)
    return simd.complex_totals((a, b, c, d, e, f, g, h))


@inline
def _terms(signal: Complex, places: Integer, at: int, bank: Real) -> Any:
    place = places[np.uint64(at)]
    near = simd.load(signal, 2 * ((place >> _PHASE_BITS) - COMPLEX_TAPS // 2 + 1))
    return near * simd.load(bank, (place & _PHASES - 1) * LANES)


def resample(signal: Real, first: float, step: float, count: int) -> Real:
    """A real signal at the indices `first + step * arange(count)`, as float32.

    Nothing is filtered out, so a `step` above 1 aliases as a sampling instrument does.
    The indices must stay 8 samples inside the signal.

    >>> resample(np.arange(40.0), 10.5, 2.0, 3).round(1).tolist()
    [10.5, 12.5, 14.5]
    """
    last = first + step * (count - 1)
    if not (signal.ndim == 1 and LANES // 2 <= first <= last < len(signal) - LANES // 2):
        raise SettingsError(f"cannot resample {signal.shape} samples from {first} to {last}")
    result = np.empty(count, np.float32)
    bank = _filter_bank(LANES, REAL_BAND)
    _resample(np.ascontiguousarray(signal, np.float32), float(first), float(step), bank, result)
    return result


@kernel
def _resample(signal: Real, first: float, step: float, bank: Real, result: Real) -> None:
    for n in range(len(result)):
        position = first + step * n
        whole = int(position)
        phase = int((position - whole) * _PHASES + 0.5)
        near = simd.load(signal, whole - LANES // 2 + 1)
        result[n] = simd.total(near * simd.load(bank, phase * LANES))
