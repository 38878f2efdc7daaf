"""Root-raised-cosine pulses: shaping one period, and matched filtering with a change of rate."""

import numpy as np
import scipy.fft

from labdsp._types import Array, Complex, Real


def root_raised_cosine(frequency: Real, roll_off: float) -> Real:
    """The pulse's spectrum, 1 at DC, at `frequency` in units of the symbol rate.

    >>> (root_raised_cosine(np.array([0.0, 0.5, 0.6]), 0.1) ** 2).round(6)
    array([1. , 0.5, 0. ])
    """
    edge = np.clip((np.abs(frequency) - 0.5) / max(roll_off, 1e-12) + 0.5, 0, 1)
    return np.asarray(np.sin(np.pi / 2 * (1 - edge)))


def shape_periodic(symbols: Array, samples: int, roll_off: float) -> Complex:
    """One seamless period of `symbols` (..., symbols) on RRC pulses, as (..., samples).

    Symbol 0 peaks at sample 0, and the waveform has the symbols' mean power. There must be at
    least 1 + `roll_off` samples a symbol, but no whole number of them.
    """
    return shape_subcarriers(symbols[None], samples, roll_off, np.zeros(1, int))


def shape_subcarriers(symbols: Array, samples: int, roll_off: float, cycles: Array) -> Complex:
    """As `shape_periodic`, for the sum of (subcarriers, ..., symbols) at `cycles` a period.

    >>> field = shape_subcarriers(np.ones((2, 4)), 16, 0.1, np.array([-3, 3]))
    >>> np.flatnonzero(np.abs(np.fft.fft(field)) > 1).tolist()
    [3, 13]
    """
    count, bins = symbols.shape[-1], _signed_bins(samples)
    pulse = root_raised_cosine(bins / count, roll_off).astype(np.float32)
    bins, pulse = bins[pulse > 0], pulse[pulse > 0]
    spectra = scipy.fft.fft(symbols.astype(np.complex64), norm="forward")
    total = np.zeros((*symbols.shape[1:-1], samples), np.complex64)
    for spectrum, shift in zip(spectra, cycles, strict=True):
        total[..., (bins + shift) % samples] += spectrum[..., bins % count] * pulse
    return np.asarray(scipy.fft.ifft(total, norm="forward"))


def resample_band(
    spectrum: Complex, samples: int, centre_bin: int = 0, response: Array | float = 1.0
) -> Complex:
    """The band around `centre_bin` of an FFT (..., bins), as (..., samples) over the same time.

    `response` (samples,), in FFT order, filters the band. What lies beyond the FFT's Nyquist
    frequency is zero.
    """
    count = spectrum.shape[-1]
    bins = _signed_bins(samples) + centre_bin
    weights = np.where(2 * np.abs(bins) <= count, response / count, 0).astype(np.complex64)
    return np.asarray(scipy.fft.ifft(spectrum[..., bins % count] * weights, norm="forward"))


def matched_filter(
    spectrum: Complex, samples: int, samples_per_symbol: float, roll_off: float, centre_bin: int = 0
) -> Complex:
    """`resample_band` through the RRC filter, with `samples_per_symbol` in the output.

    >>> symbols = np.array([1, -1j, 1j, -1])
    >>> waveform = shape_periodic(symbols, 11, 0.5)
    >>> np.allclose(matched_filter(np.fft.fft(waveform), 8, 2, 0.5)[::2], symbols, atol=1e-6)
    True
    """
    pulse = root_raised_cosine(scipy.fft.fftfreq(samples, 1 / samples_per_symbol), roll_off)
    return resample_band(spectrum, samples, centre_bin, pulse)


def _signed_bins(count: int) -> Array:
    return np.asarray(scipy.fft.ifftshift(np.arange(count) - count // 2))
