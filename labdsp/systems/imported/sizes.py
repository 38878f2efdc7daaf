"""The FFT sizes and symbol lengths that a waveform's cyclic prefixes suggest."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
import scipy.fft

from labdsp._ranks import median
from labdsp._types import Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.sync import find_peaks, peak_offset
from labdsp.systems.imported.baseband import SILENT, sample_power
from labdsp.systems.imported.prefixes import follow, mismatch, rewards, window_sums
from labdsp.systems.imported.settings import FrameSettings

_SEARCHED_SAMPLES = 1 << 17
_SIZES = (16, 1 << 15)
_USUAL = frozenset(m << n for m in (4, 5, 6) for n in range(2, 14))
_LAGS, _LENGTHS = 10, 3
_USUAL_LAGS, _FINALISTS = 8, 12
_MULTIPLES = 4
_FOLDS = (4, 24)
_LEAST_EVIDENCE = 12.0
"""In nats, that prefixes match their symbols' ends better than chance would have it."""


class SizeSearch:
    """Weighs sizes on the start of a field (polarizations, samples).

    Where it is not tuned, a prefix matches the end of its symbol only after some turn.
    """

    def __init__(self, field: Complex, is_tuned: bool) -> None:
        self.field = field[:, int((sample_power(field) > SILENT).argmax()) :]
        self.is_tuned = is_tuned
        self._most = min(_SIZES[1], self.field.shape[1] // 3)
        self._correlation = _autocorrelation(self.field[:, : 2 * _SEARCHED_SAMPLES], True)
        shape = np.abs(self._correlation[:64] / (self._correlation[0] or 1))
        rails = len(field) / (1 if field.imag.any() else 2)
        self._independent = rails / max(2 * np.square(shape).sum() - 1, 1)

    def likely_sizes(self) -> list[int]:
        """The lags at which the field repeats most, and the likeliest of the usual sizes."""
        level = self._correlation.real if self.is_tuned else np.abs(self._correlation)
        if self._most <= _SIZES[0] + 2:
            return []
        lags = {*_highest(level, _SIZES[0], self._most, _LAGS)}
        lags |= {*_highest(level, _SIZES[0], min(self._most, 1200), _LAGS)}
        usual = sorted((lag for lag in _USUAL if lag <= self._most), key=lambda lag: -level[lag])
        return sorted({*usual[:_USUAL_LAGS], *lags})

    def ranked(self, sizes: Iterable[int], prefix_share: float | None) -> list[tuple[int, int]]:
        """Sizes with their lengths, the likeliest first. A stated prefix is always tried."""
        evidence: dict[tuple[int, int], float] = {}
        for size in (each for each in sizes if each <= self._most):
            distance, power = mismatch(self.excerpt(size), size)
            matched = np.exp(-3 * distance / (power + 0.02)) * (power > SILENT)
            recurrence = _autocorrelation((matched - matched.mean())[None]).real
            middle, stop = (min(n, len(recurrence)) for n in (size + size // 2 + 2, 2 * size + 1))
            lengths = _highest(recurrence, size + 1, middle, _LENGTHS)
            lengths += _highest(recurrence, middle - 1, stop, 1)  # with long filler
            guards = {n - size for each in lengths for n in _steadiest(recurrence, each, size)}
            for guard in {*guards, round((prefix_share or 0) * size)} - {0}:
                weight = _evidence(distance, power, size, guard, self._independent)
                evidence[size, size + guard] = weight
        # Part of a waveform may repeat at other lags too, as a preamble does, and whole frames
        # repeat as prefixes do. So the smallest size that covers the waveform well goes first.
        rising = sorted(evidence, key=evidence.__getitem__)
        by_size = {(size, 2 * length > 3 * size): (size, length) for size, length in rising}
        hopeful = sorted(by_size.values(), key=evidence.__getitem__, reverse=True)[:_FINALISTS]
        covered = {
            key: _coverage(self.excerpt(key[0]), *key) for key in hopeful if evidence[key] > 0
        }
        if not covered:
            return []
        sound = [key for key, share in covered.items() if share >= 0.8 * max(covered.values())]
        smallest = [key for key in sound if key[0] < 1.1 * min(sound)[0]]
        rest = sorted(
            covered, key=lambda key: (key[0] not in _USUAL, -covered[key] * evidence[key])
        )
        size, length = smallest[0]
        beside = [(size, each) for each in (length + 1, length - 1) if each > size]
        return list(dict.fromkeys([smallest[0], *rest[:2], *beside, *rest]))

    def excerpt(self, size: int) -> Complex:
        """Enough symbols of this size, turned so that their prefixes match."""
        field = self.field[:, : max(min(200 * size, _SEARCHED_SAMPLES), 12 * size)]
        if self.is_tuned:
            return field
        cycles = np.angle(self._correlation[size]) / (2 * np.pi * size)
        return field * phasor(-2 * np.pi * cycles * np.arange(field.shape[1]))


def silent_guards(field: Complex) -> tuple[int, int] | None:
    """The size and the length of symbols that have zeros between them, if there are such."""
    is_silent = sample_power(field[:, :_SEARCHED_SAMPLES]) < SILENT
    is_silent &= np.roll(is_silent, 1) | np.roll(is_silent, -1)
    edges = np.flatnonzero(np.diff(is_silent, prepend=True, append=True)).reshape(-1, 2)
    if len(edges) < 4:
        return None
    size, length = (np.bincount(x).argmax() for x in (np.diff(edges)[:, 0], np.diff(edges[:, 0])))
    is_regular = (np.diff(edges[:, 0]) == length).mean() > 0.5
    return (int(size), int(length)) if is_regular and _SIZES[0] <= size < length else None


def _autocorrelation(signal: Complex | Real, without_tones: bool = False) -> Complex:
    power = sample_power(scipy.fft.fft(signal, scipy.fft.next_fast_len(2 * signal.shape[1])))
    if without_tones:  # constant pilots correlate at many lags
        power = np.minimum(power, 2 * np.quantile(power, 0.98))
    return np.asarray(scipy.fft.ifft(power)[: signal.shape[1]])


def _highest(values: Real, first: int, stop: int, count: int) -> list[int]:
    if stop < first + 3:
        return []
    peaks = find_peaks(values[first:stop], float(np.quantile(values[first:stop], 0.7)), 1) + first
    return peaks[np.argsort(-values[peaks])[:count]].tolist()


def _steadiest(recurrence: Real, length: int, size: int) -> list[int]:
    """The length near this one whose multiples recur most; a few, if the waveform is too short."""
    trials = np.arange(max(length - 3, size + 1), length + 4)
    multiples = np.arange(1, min(_MULTIPLES, len(recurrence) // (3 * length)) + 1)
    scores = recurrence[np.outer(trials, multiples)].sum(axis=1)
    is_sure = len(multiples) == _MULTIPLES
    return [int(trials[scores.argmax()])] if is_sure else [length - 1, length, length + 1]


def _coverage(field: Complex, size: int, length: int) -> float:
    """The share of the waveform's energy that lies in symbols whose prefix matches."""
    field, width = field[:, : 100 * length], (length - size + 3) // 4
    distance, power = mismatch(field, size)
    places = follow(rewards(distance, power, width), length)
    agreement = 1 - 2 * window_sums(distance, width)[places] / (
        window_sums(power, width)[places] + 1e-30
    )
    energy = window_sums(np.pad(sample_power(field), (0, length)), length)[places]
    return float(energy @ np.maximum(agreement, 0) / sample_power(field).sum())


def _evidence(distance: Real, power: Real, size: int, prefix: int, independent: float) -> float:
    """In nats a sample, that excerpts of several symbols each have one place that matches."""
    length, found = size + prefix, [0.0]
    widths = {max(1, prefix // 4), prefix}
    for folds in {min(each, len(distance) // length) for each in _FOLDS} - {0, 1}:
        count = min(len(distance) // (folds * length), 16)
        shape = (count, folds, length)
        folded = np.array([x[: math.prod(shape)].reshape(shape).sum(1) for x in (distance, power)])
        for width in widths:
            around = np.concatenate([folded, folded[..., : width - 1]], axis=2)
            wrong, total = window_sums(around, width) if width > 1 else folded
            ranked = np.sort((wrong + 1e-4 * total + SILENT) / (total + SILENT))
            contrast = np.log(ranked[:, round(0.7 * (length - 1))] / ranked[:, 0], dtype=float)
            freedom = folds * max(width * independent, 0.5)
            nats = float(median(freedom * (contrast - 1 + np.exp(-contrast)) - np.log(length)))
            if nats * count > _LEAST_EVIDENCE and nats > 2:
                found.append(nats / (folds * length))
    return max(found)


def resampling(
    field: Complex, size: int, length: int, period: int, given: FrameSettings
) -> tuple[int, int, Fraction] | None:
    """Where symbols are not whole samples long: a size, a length and the factor that gives them."""
    distance, power = mismatch(field, size)
    matched = np.exp(-3 * distance / (power + 0.02)) * (power > SILENT)
    count = len(matched) / length
    prefixes = window_sums(matched, length - size)
    best = prefixes > np.quantile(prefixes, 1 - 0.5 / length)
    inside = (np.flatnonzero(best)[:, None] + np.arange(length - size)).ravel()[:20_000]
    inside = inside[inside + size + 1 < field.shape[1]]
    misses = [
        sample_power(field[:, inside + size + n] - field[:, inside]).sum() for n in (-1, 0, 1)
    ]
    exact = size + peak_offset(*(-float(miss) for miss in misses))
    padded = 1 << (16 * len(matched)).bit_length() - 1
    tapered = (matched - matched.mean()) * np.hanning(len(matched))
    line = np.abs(scipy.fft.rfft(tapered.astype(np.float32), padded))
    # Short prefixes have many harmonics, which together give their spacing far better than one.
    harmonics = np.arange(1, min(length // (length - size), length // 3) + 1)
    trials = length + np.linspace(-1, 1, 4001)
    score = np.square(line[np.rint(padded / trials[:, None] * harmonics).astype(int)]).sum(axis=1)
    spacing = float(trials[score >= 0.999 * score.max()].mean())
    is_exact = misses[1] < 1e-3 * min(misses[0], misses[2])
    if abs(spacing - length) * count < 3 and (is_exact or abs(exact - size) < 0.1):
        return None
    native = given.fft_size or 1 << int(math.log2(exact * 1.01))
    whole = round(spacing / exact * native)
    # The ratio is a simple fraction, and exactly known if whole symbols fill the period.
    ratios = [Fraction(spacing / whole).limit_denominator(most) for most in range(2, 200)]
    filling = Fraction(period, round(period / spacing) * whole)
    for ratio in sorted(
        {filling, *ratios}, key=lambda each: each.denominator / (1 + 9 * (each == filling))
    ):
        if abs(ratio * whole - spacing) * count < 0.03 * (length - size) + 0.5:
            is_whole = (ratio * whole).denominator == (ratio * native).denominator == 1
            if is_whole or abs(ratio * native - exact) > 0.25:
                return None
            return native * math.ceil(ratio), whole * math.ceil(ratio), math.ceil(ratio) / ratio
    return None
