"""Finding a known signal in time and in frequency."""

import numpy as np
import scipy.fft

from labdsp._types import Complex, Integer, Real
from labdsp.errors import SettingsError


def training_metric(
    signal: Complex, templates: Complex, spread: int = 1, apart: bool = False
) -> Real:
    """The share of the signal's energy that known templates explain, at each start.

    The metric does not depend on gain, phase or polarization. It is 1 for a clean match of one
    template, and about `spread` over the number of independent samples for anything else.

    Args:
        signal: (polarizations, samples).
        templates: (templates, length), matched one by one and their energies added.
        spread: Add up this many successive starts, to collect a dispersed match.
        apart: Judge each template by the energy where it is not zero. Silence beside a burst then
            cannot stand in for one of several equal symbols.

    Returns:
        (samples - length - spread + 2,), indexed by the first of the starts.
    """
    samples, length = signal.shape[1], templates.shape[1]
    if samples < length + spread:
        raise SettingsError(f"{samples} samples are too few for templates of {length}")
    size = min(scipy.fft.next_fast_len(samples), 1 << (4 * length).bit_length())
    hop, starts = size - length + 1, samples - length + 1
    blocks = -(-starts // hop)
    padded = np.zeros((len(signal), (blocks - 1) * hop + size), np.complex64)
    padded[:, :samples] = signal
    spectra = scipy.fft.fft(np.lib.stride_tricks.sliding_window_view(padded, size, 1)[:, ::hop])
    unit = templates / np.linalg.norm(templates, axis=1 if apart else None, keepdims=True)
    match = scipy.fft.ifft(
        spectra * scipy.fft.fft(unit.astype(np.complex64), size).conj()[:, None, None]
    )
    explained, power = _power(match).sum(axis=1)[..., :hop], _power(signal).sum(axis=0)
    spans = [np.flatnonzero(each)[[0, -1]] if apart else (0, length - 1) for each in templates]
    shares = np.zeros(starts)
    for first, last in set(map(tuple, spans)):
        own = explained[[tuple(span) == (first, last) for span in spans]].sum(axis=0)
        energy = _moving_sum(power, last + 1 - first)[first : first + starts]
        floor = 1e-9 * energy.max() + np.finfo(np.float32).tiny
        shares += own.ravel()[:starts] / np.maximum(energy, floor)
    return _moving_sum(shares, spread)


def find_peaks(metric: Real, threshold: float, spacing: int) -> Integer:
    """The indices, ascending, of the values above `threshold` that lead within ±`spacing`.

    >>> find_peaks(np.array([0, 0.7, 0.9, 0, 0, 0, 0.8, 0.2]), 0.5, 2).tolist()
    [2, 6]
    """
    slope = np.diff(metric, prepend=-np.inf, append=-np.inf)
    peaks = [
        index
        for index in np.flatnonzero((metric > threshold) & (slope[:-1] > 0) & (slope[1:] <= 0))
        if metric[max(0, index - spacing) : index + spacing + 1].argmax() == min(index, spacing)
    ]
    return np.array(peaks, np.int64)


def peak_offset(before: float, at: float, after: float) -> float:
    """Where a parabola through three evenly spaced values peaks, within one step of the middle.

    >>> peak_offset(1.0, 4.0, 3.0), peak_offset(1.0, 2.0, 4.0)
    (0.25, 1.0)
    """
    rise = after - before
    return float(rise / max(2 * (2 * at - before - after), abs(rise), 1e-300))


def repetition_offset(first: Complex, second: Complex, lag_s: float) -> float:
    """The carrier offset in Hz, within ±1/(2 lag_s), from samples that were sent twice.

    >>> tone = np.exp(2j * np.pi * 0.01 * np.arange(32))
    >>> round(repetition_offset(tone[:16], tone[16:], 16.0), 6)
    0.01
    """
    return float(np.angle((second * first.conj()).sum()) / (2 * np.pi * lag_s))


def band_centres(power: Real, frequency_hz: Real, edge_hz: float, limit_hz: float) -> Real:
    """Where a band of half-width `edge_hz` may be centred within ±`limit_hz`, best guess first.

    Only the steps at the two edges count, in decibels and by medians, so neither a tilted
    response nor a strong tone moves the estimate.
    """
    spacing_hz = frequency_hz[1] - frequency_hz[0]
    edge = round(edge_hz / spacing_hz)
    width = max(2, edge // 16)
    level = np.log(power + 1e-9 * power.mean())
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(level, 2, "edge"), 5)
    margin = edge + width + 1
    level = np.pad(np.sort(neighbours, axis=1)[:, 2], margin, "edge")
    sums = _moving_sum(level, width)
    centres = np.flatnonzero(np.abs(frequency_hz) <= limit_hz)
    low, high = centres + margin - edge, centres + margin + edge
    score = sums[low + 1] - sums[low - width] + sums[high - width] - sums[high + 1]
    peaks = find_peaks(score, max(0.3 * score.max(), 0), width)
    return frequency_hz[centres[peaks[np.argsort(-score[peaks])]]]


def _power(values: Complex) -> Real:
    return np.asarray(np.square(values.real) + np.square(values.imag))


def _moving_sum(values: Real, count: int) -> Real:
    running = np.concatenate([[0], np.cumsum(values, dtype=np.float64)])
    return np.asarray(running[count:] - running[:-count])
