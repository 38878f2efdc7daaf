"""Finding a known signal in time and in frequency."""

import numpy as np
from scipy import ndimage, special

from labdsp._jit import kernel
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.wide_fft import Plan, fast_size, fft, row_plan, transform_row, work_row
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
    size = fast_size(min(samples, 4 * length))
    unit = templates / np.linalg.norm(templates, axis=1 if apart else None, keepdims=True)
    wanted = fft(unit.astype(np.complex64), size).conj() / np.float32(size)
    signal = np.ascontiguousarray(signal, np.complex64)
    explained = np.zeros((len(templates), samples - length + 1), np.float32)
    _add_matches(signal, wanted, length, row_plan(size), row_plan(size, inverse=True), explained)
    spans = [np.flatnonzero(each)[[0, -1]] if apart else (0, length - 1) for each in templates]
    return _moving_sum(_shares(signal, explained, np.array(spans)), spread)


@kernel
def _add_matches(
    signal: Complex, wanted: Complex, length: int, plan: Plan, inverse: Plan, explained: Real
) -> None:
    """Add the power of the correlation with each template, whose conjugate spectra are `wanted`."""
    size = wanted.shape[1]
    row, spectrum, match = work_row(size), work_row(size), work_row(size)
    for first in range(0, explained.shape[1], size - length + 1):
        for lane in range(len(signal)):
            part = signal[lane, first : first + size]
            for n in range(len(part)):
                row[n] = part[n]
            row[len(part) :] = 0
            transform_row(row, plan, spectrum)
            for t in range(len(wanted)):
                for k in range(size):
                    row[k] = spectrum[k] * wanted[t, k]
                transform_row(row, inverse, match)
                target = explained[t, first : first + size - length + 1]
                for n in range(len(target)):
                    target[n] += match[n].real * match[n].real + match[n].imag * match[n].imag


@kernel
def _shares(signal: Complex, explained: Real, spans: Integer) -> Real:
    """The sum of what each template explains of the energy between its first and last samples."""
    running, shares = np.zeros(signal.shape[1] + 1), np.zeros(explained.shape[1])
    for lane in range(len(signal)):
        for n in range(signal.shape[1]):
            running[n + 1] += signal[lane, n].real ** 2 + signal[lane, n].imag ** 2
    for n in range(signal.shape[1]):
        running[n + 1] += running[n]
    for t in range(len(explained)):
        after, before, most = running[spans[t, 1] + 1 :], running[spans[t, 0] :], 0.0
        for n in range(len(shares)):
            most = max(most, after[n] - before[n])
        for n in range(len(shares)):
            shares[n] += explained[t, n] / max(after[n] - before[n], 1e-9 * most + 1e-38)
    return shares


def chi2_threshold(looks: float, false_alarm: float) -> float:
    """The mean power of `looks` complex Gaussian values exceeds this many times its own that often.

    >>> round(chi2_threshold(1, 1e-6), 1)
    13.8
    """
    return float(special.gammainccinv(looks, false_alarm) / looks)


def find_peaks(metric: Real, threshold: float, spacing: int) -> Integer:
    """The indices, ascending, of the values above `threshold` that lead within ±`spacing`.

    Importing `scipy.signal` for its peak finder takes 0.8 s, or ten times as long as a decoding.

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
    margin = edge + width + 1
    level = np.pad(ndimage.median_filter(level, 5, mode="nearest"), margin, mode="edge")
    sums = _moving_sum(level, width)
    centres = np.flatnonzero(np.abs(frequency_hz) <= limit_hz)
    low, high = centres + margin - edge, centres + margin + edge
    score = sums[low + 1] - sums[low - width] + sums[high - width] - sums[high + 1]
    peaks = find_peaks(score, max(0.3 * score.max(), 0), width)
    return frequency_hz[centres[peaks[np.argsort(-score[peaks])]]]


@kernel
def _moving_sum(values: Real, count: int) -> Real:
    running, sums = np.zeros(len(values) + 1), np.zeros(max(0, len(values) + 1 - count))
    for n in range(len(values)):
        running[n + 1] = running[n] + values[n]
    for n in range(len(sums)):
        sums[n] = running[n + count] - running[n]
    return sums
