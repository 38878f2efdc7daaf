"""Between OFDM symbols on an RF carrier and baseband."""

import numpy as np
import scipy.fft

from labdsp._types import Array, Complex, Integer, Real
from labdsp.dsp.downconvert import Baseband
from labdsp.dsp.resample import COMPLEX_BAND

SKIRT = 1.6
"""`extract_band` is flat to 1.1 times the band's edge, and closed at this many times."""

_FLAT = 1.1
_BLACKMAN_HARRIS = (0.35875, -0.48829, 0.14128, -0.01168)
_GUARD_FRACTION = 16
_BLOCK_CYCLES = 2000
"""A block of the filter lasts at least this many cycles of the band's edge."""


def windowed_ofdm(
    values: Complex, subcarriers: Integer, size: int, guard: int, ramp: int
) -> Complex:
    """Symbols in turn, each extended cyclically at both ends and faded in and out beyond that.

    Args:
        values: (symbols, subcarriers), each subcarrier's amplitude.
        subcarriers: Their indices, about zero.
        size: Samples of the transform.
        guard: Samples of each extension.
        ramp: Samples of each half of the Blackman-Harris window.

    Returns:
        complex64 (symbols * (size + 2 * guard + 2 * ramp),).
    """
    grid = np.zeros((len(values), size), np.complex64)
    grid[:, subcarriers] = values
    places = np.arange(-guard - ramp, size + guard + ramp)
    angle = np.pi * (np.arange(ramp) + 0.5) / max(ramp, 1)
    rise = np.cos(np.outer(angle, np.arange(len(_BLACKMAN_HARRIS)))) @ _BLACKMAN_HARRIS
    window = np.concatenate([rise, np.ones(size + 2 * guard), rise[::-1]]).astype(np.float32)
    symbols = scipy.fft.ifft(grid, norm="forward").take(places, axis=1, mode="wrap")
    return np.asarray(symbols * window).ravel()


def extract_band(lane: Array, sample_rate_hz: float, centre_hz: float, edge_hz: float) -> Baseband:
    """Both quadratures of the band `centre_hz` ± `edge_hz` in a real record (samples,).

    The record is filtered in overlapping blocks, so little more than the result is held.
    """
    block = 1 << int(_BLOCK_CYCLES * sample_rate_hz / edge_hz).bit_length()
    spacing_hz = sample_rate_hz / block
    wanted = SKIRT * edge_hz / COMPLEX_BAND / spacing_hz
    size = _GUARD_FRACTION * scipy.fft.next_fast_len(int(wanted / _GUARD_FRACTION) + 1)
    # This carrier makes whole cycles in a guard, so the blocks join up without a phase step.
    shift = _GUARD_FRACTION * round(centre_hz / spacing_hz / _GUARD_FRACTION)
    bins = np.arange(1, block // 2)
    distance = np.abs(bins * spacing_hz - centre_hz) / edge_hz
    bins, distance = bins[distance < SKIRT], distance[distance < SKIRT]
    response: Real = np.cos(np.pi / 2 * np.maximum(distance - _FLAT, 0) / (SKIRT - _FLAT)) ** 2

    guard, trim, mean = block // _GUARD_FRACTION, size // _GUARD_FRACTION, lane.mean()
    parts = []
    for start in range(-guard, len(lane) - guard, block - 2 * guard):
        part = lane[max(start, 0) : start + block]
        padded, band = np.zeros(block, np.float32), np.zeros(size, np.complex64)
        padded[max(-start, 0) :][: len(part)] = part - mean
        band[bins - shift] = 2 * response * scipy.fft.rfft(padded, norm="forward")[bins]
        parts.append(scipy.fft.ifft(band, norm="forward")[trim:-trim])
    samples = np.concatenate(parts)[: len(lane) * size // block]
    return Baseband(samples[None], size * spacing_hz, shift * spacing_hz)
