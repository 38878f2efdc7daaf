"""The symbol clock of a record, from its cyclostationarity.

The spectrum of a linearly modulated signal repeats at the symbol rate, so its parts near plus and
minus half that rate beat at the clock's frequency. PMD can cancel the sum of those beats. They are
therefore taken in several sub-bands and between every two lanes, and their powers are added.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import special

from labdsp._types import Array, Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.sync import peak_offset
from labdsp.dsp.wide_fft import ABREAST, fast_size, fft, ifft
from labdsp.errors import DecodeError, SettingsError

MOST_PPM = 300
"""The largest error of a nominal rate that is looked for."""

_SUB_BANDS = 4
"""On each side of half the symbol rate."""
_LEAST_BINS, _WIDE_BINS = 16, 2048
_FALSE_ALARMS = 1e-6
_PADDING = 4
_BLOCK = 1 << 15
"""A long record is transformed in blocks of this many samples, which fit the cache."""


@dataclass(frozen=True)
class SymbolClock:
    """A steady clock: symbol k is at the sample index `first + step * k`.

    Attributes:
        first: From 0 up to `step`: where the signal's mean power peaks. That is the centre of a
            symbol for a symmetric pulse, but means little after a DGD of half a symbol or more.
        step: Samples a symbol.
        ppm: How fast the symbols come against their nominal rate.
    """

    first: float
    step: float
    ppm: float


def find_clock(
    signal: Real | Complex, samples_per_symbol: float, *, reach: float = 0.25
) -> SymbolClock:
    """The clock of a baseband signal. Gain, polarity, DC and carrier phase do not matter.

    Args:
        signal: (samples,) or (lanes, samples), real or complex.
        samples_per_symbol: Nominal, and at least 1 + 2 `reach`.
        reach: How far the signal extends beyond half the symbol rate, in units of that rate: half
            the roll-off of a raised cosine.

    Raises:
        DecodeError: The record is too short, or has no clock within `MOST_PPM`.
    """
    if not 0 < reach < 0.5 or not samples_per_symbol >= 1 + 2 * reach:
        raise SettingsError(
            "clock recovery needs 0 < reach < 0.5 and 1 + 2 reach samples a symbol or more, "
            f"got {reach:g} and {samples_per_symbol:g}"
        )
    lanes = np.atleast_2d(signal)
    block = fast_size(lanes.shape[1]) if lanes.shape[1] < 4 * _BLOCK else _BLOCK
    blocks = -(-lanes.shape[1] // block)
    size, shift = blocks * block, round(block / samples_per_symbol)
    nominal, removed = size / samples_per_symbol, blocks * shift
    if nominal * reach < _SUB_BANDS * (_LEAST_BINS + 1):
        raise DecodeError(f"the record is too short to find its clock: {nominal:.0f} symbols")
    beats = _beats(lanes, block, shift, reach)

    # Frequencies are in cycles over `size` samples, above those removed.
    count = fast_size(_PADDING * beats.shape[1])
    cycles = scipy.fft.fftfreq(count, 1 / beats.shape[1])
    near = np.flatnonzero(np.abs(cycles + removed - nominal) <= MOST_PPM * 1e-6 * nominal + 1)
    power = sum(np.square(np.abs(fft(beat, count)[near])) for beat in beats)
    if not np.max(power) > special.gammainccinv(len(beats), _FALSE_ALARMS / len(near)):
        raise DecodeError(
            f"no symbol clock within ±{MOST_PPM} ppm of the expected rate: the record holds only "
            "noise or another signal, or its sample rate is wrong"
        )
    found, tones = _refine(beats, cycles[near[np.argmax(power)]])
    step = size / (removed + found)
    own = tones.reshape(len(lanes), len(lanes), -1).trace().sum()
    return SymbolClock(
        first=float(-np.angle(own) / (2 * np.pi) % 1 * step),
        step=float(step),
        ppm=float((samples_per_symbol / step - 1) * 1e6),
    )


def _beats(lanes: Array, block: int, shift: int, reach: float) -> Complex:
    """(lanes x lanes x sub-bands, instants), each scaled so that noise sums to unit power."""
    padded = np.zeros((len(lanes), -(-lanes.shape[1] // block) * block), np.complex64)
    np.subtract(lanes, lanes.mean(axis=1, keepdims=True), out=padded[:, : lanes.shape[1]])
    spectrum = fft(padded.reshape(len(lanes), -1, block))
    width = max(int(shift * reach / _SUB_BANDS), 1)
    step = ABREAST if width > _WIDE_BINS else 1
    width = step * scipy.fft.prev_fast_len(width // step, real=step > 1)
    # A real signal's sub-bands below half the rate would only repeat those above.
    lowest = -_SUB_BANDS if np.iscomplexobj(lanes) else 0
    bins = (shift + 1) // 2 + np.arange(lowest * width, _SUB_BANDS * width).reshape(-1, width)
    upper, lower = (
        ifft(spectrum.take(x, 2)).swapaxes(1, 2).reshape(len(lanes), len(bins), -1)
        for x in (bins, bins - shift)
    )
    for side in (upper, lower):
        side /= np.maximum(np.linalg.norm(side, axis=-1, keepdims=True), 1e-30)
    return (upper[:, None] * lower.conj()).reshape(-1, upper.shape[2]) * upper.shape[2] ** 0.5


def _refine(beats: Complex, cycles: float) -> tuple[float, Complex]:
    """The frequency near `cycles` at which the beats are strongest, and each one's tone there."""
    turn = -2 * np.pi * np.arange(beats.shape[1]) / beats.shape[1]
    for spacing in (0.5 / _PADDING, 0.02):
        trials = phasor(np.outer(turn, cycles + spacing * np.arange(-1, 2)))
        cycles += spacing * peak_offset(*np.square(np.abs(beats @ trials), dtype=float).sum(axis=0))
    return cycles, beats @ phasor(turn * cycles)
