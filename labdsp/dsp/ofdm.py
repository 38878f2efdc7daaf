"""OFDM modulation and demodulation.

A *grid* is complex64 (FFT bins, polarizations, symbols), so that subcarrier k is `grid[k]` for
negative k as well. Its transform along the first axis holds each symbol's *window* of samples.
"""

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.columns import transform_columns
from labdsp.dsp.downconvert import Baseband
from labdsp.dsp.phase import phasor
from labdsp.dsp.resample import COMPLEX_TAPS, complex_filter_bank, fine_place, interpolate
from labdsp.dsp.wide_fft import ABREAST, ifft
from labdsp.errors import SettingsError

_SYMBOLS_AT_ONCE = 64
_OVERSAMPLING = 16


def to_grid(windows: Complex, overwrite: bool = False) -> Complex:
    """The unitary transform of windows (samples, polarizations, symbols), which it may reuse.

    Args:
        windows: complex64 (FFT size, outputs, symbols), from `cut_symbols`.
        overwrite: Whether the result may take the memory of `windows`.

    Returns:
        complex64 (FFT bins, polarizations, symbols), with the carrier in bin 0.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> stages.to_grid(x.record.windows).shape[:2]  # FFT bins, polarizations
        (256, 2)
    """
    return transform_columns(windows, out=windows if overwrite else None)


def to_windows(grid: Complex) -> Complex:
    """The inverse of `to_grid`."""
    return transform_columns(grid, inverse=True)


def modulate(grid: Complex, prefix: int) -> Complex:
    """(polarizations, samples): the symbols in turn, each behind its cyclic prefix."""
    windows = to_windows(grid)
    extended = np.concatenate([windows[len(windows) - prefix :], windows])
    return extended.transpose(1, 2, 0).reshape(grid.shape[1], -1)


def sample_symbols(cells: Complex, subcarriers: Integer, size: int, cycles: Real) -> Complex:
    """(symbols, instants): symbols at any instants, to a 32nd of a sample, for a matched filter.

    Args:
        cells: (subcarriers, symbols).
        subcarriers: Their indices.
        size: The FFT's.
        cycles: (instants,) or (symbols, instants), the time from the start of the window, in
            lengths of it.
    """
    spectrum = np.zeros((cells.shape[1], _OVERSAMPLING * size), np.complex64)
    spectrum[:, subcarriers] = cells.T
    places = np.rint(np.atleast_2d(cycles) * spectrum.shape[1]).astype(int)
    return np.take_along_axis(ifft(spectrum), places % spectrum.shape[1], axis=1)


def cut_windows(
    field: Baseband,
    starts_s: Real,
    sample_rate_hz: float,
    size: int,
    carrier_hz: float,
) -> Complex:
    """Resample windows on the transmitter's clock, and remove what is left of the carrier.

    Args:
        field: The record.
        starts_s: (symbols,), the time of each window's first sample.
        sample_rate_hz: The transmitter's rate as the scope's clock measures it.
        size: Samples in a window.
        carrier_hz: The carrier's frequency in the record, before downconversion.

    Returns:
        complex64 (size, polarizations, symbols).
    """
    positions, step = starts_s * field.sample_rate_hz, field.sample_rate_hz / sample_rate_hz
    margin = COMPLEX_TAPS // 2
    if (
        not margin
        <= positions.min()
        <= positions.max()
        < len(field.samples.T) - margin - step * size
    ):
        raise SettingsError("a window lies outside the record")
    turn = -2 * np.pi * (carrier_hz - field.centre_hz)
    across = phasor(np.concatenate([turn * starts_s, np.zeros(ABREAST)]))
    within = phasor(turn / sample_rate_hz * np.arange(size))
    windows = np.empty((size, len(field.samples), len(starts_s)), np.complex64)
    for p, samples in enumerate(field.samples):
        signal = np.ascontiguousarray(samples, np.complex64)
        _cut(signal, positions, step, complex_filter_bank(field.band), across, within, p, windows)
    return windows


@kernel
def _cut(
    signal: Complex,
    positions: Real,
    step: float,
    bank: Real,
    across: Complex,
    within: Complex,
    p: int,
    windows: Complex,
) -> None:
    """`across` is padded to whole vectors."""
    size, lanes, count = windows.shape
    places, spare = np.empty(_SYMBOLS_AT_ONCE, np.int64), np.empty(ABREAST, np.complex64)
    for first in range(0, count, _SYMBOLS_AT_ONCE):
        starts = positions[first : first + _SYMBOLS_AT_ONCE]
        places[:] = fine_place(starts[0])
        # The next symbols' samples are fetched meanwhile, a few cache lines in each step.
        ahead, lines = 2 * int(starts[-1]), int(step * _SYMBOLS_AT_ONCE / ABREAST) + 2
        for n in range(size):
            offset, real, imaginary = n * step, within[n].real, within[n].imag
            turn, _ = simd.interleave(simd.splat(real), simd.splat(imaginary))
            for s in range(len(starts)):
                places[s] = fine_place(starts[s] + offset)
            for line in range(n * lines, (n + 1) * lines):
                simd.prefetch(signal, ahead + line * LANES)
            for s in range(0, len(starts), ABREAST):
                phasors = simd.complex_product(simd.load(across, 2 * (first + s)), turn)
                values = simd.complex_product(interpolate(signal, places, s, bank), phasors)
                simd.prefetch(windows, 2 * (((n + 4) * lanes + p) * count + first + s))
                if s + ABREAST <= len(starts):
                    simd.store(windows, 2 * ((n * lanes + p) * count + first + s), values)
                else:
                    simd.store(spare, 0, values)
                    for i in range(len(starts) - s):
                        windows[n, p, first + s + i] = spare[i]
