"""Finding the OFDM symbols in a waveform, from their cyclic prefixes."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy.fft

from labdsp._jit import kernel
from labdsp._ranks import median
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.sync import find_peaks, peak_offset
from labdsp.errors import SettingsError
from labdsp.systems.imported.settings import FrameSettings

_SEARCHED_SAMPLES = 1 << 19
_SIZES = (16, 1 << 15)
_LAGS, _LENGTHS = 10, 4
_FINALISTS = 24
_FOLDS = (4, 24)
_LEAST_EVIDENCE = 12.0
"""In nats, that prefixes match their symbols' ends better than chance would have it."""
_SILENT = 1e-5
_GAP_PRICE = 1.5
"""A gap is believed if it brings this many symbols' worth of matching prefixes."""


@dataclass(frozen=True, eq=False)
class Symbols:
    """A waveform cut into symbols.

    Attributes:
        fft_size: Samples in a symbol, without its prefix.
        cyclic_prefix: Samples in the prefix.
        starts: (symbols,), each one's first sample.
        grid: (FFT bins, polarizations, symbols).
        period: The waveform's length in samples.
        scale: These samples for each of the waveform's, which is resampled if a symbol is not a
            whole number of them.
    """

    fft_size: int
    cyclic_prefix: int
    starts: Integer
    grid: Complex
    period: float
    scale: float

    @property
    def length(self) -> int:
        """Samples in a symbol, with its prefix."""
        return self.fft_size + self.cyclic_prefix


def find_symbols(field: Complex, given: FrameSettings) -> Symbols:
    """Cut a period (polarizations, samples) into symbols."""
    field = field.astype(np.complex64)
    is_flat = np.abs(np.diff(field)).sum(axis=0) == 0
    # A bias is no part of the signal, and padding lies exactly on it.
    flat = field[:, 1:][:, is_flat & np.roll(is_flat, 1) & np.roll(is_flat, 2)]
    field -= (flat if flat.shape[1] > 8 else field).mean(axis=1, keepdims=True)
    field /= np.sqrt(_power(field).mean()) or 1
    period, scale = float(field.shape[1]), Fraction(1)
    if given.fft_size and given.cyclic_prefix == 0:
        size, prefix = given.fft_size, 0
        first = int((_power(field) > _SILENT).argmax())
        starts: Integer = np.arange(first * bool(period % size), int(period) - size + 1, size)
    else:
        lit = field[:, int((_power(field) > _SILENT).argmax()) :][:, :_SEARCHED_SAMPLES]
        size, length = _size_and_length(lit, given)
        if ratio := _resampling(lit, size, length, field.shape[1], given):
            size, length, scale = ratio
            field, period = _resampled(field, scale), period * scale
        prefix = length - size
        _check_given(size, prefix, given)
        starts = _starts(field, size, length, period)
    if len(starts) < 2:
        raise SettingsError(f"the waveform holds under two symbols of fft_size {size}")
    early = prefix // 2
    windows = field.take(starts + prefix - early + np.arange(size)[:, None], axis=1, mode="wrap")
    turn = np.exp(2j * np.pi * np.arange(size) * early / size).astype(np.complex64)
    grid = scipy.fft.fft(windows, axis=1, norm="ortho").swapaxes(0, 1) * turn[:, None, None]
    return Symbols(size, prefix, starts, grid, period, float(scale))


def _power(field: Complex) -> Real:
    return np.asarray((np.square(field.real) + np.square(field.imag)).sum(axis=0))


def _mismatch(field: Complex, lag: int) -> tuple[Real, Real]:
    """For each sample, its squared distance from the one `lag` later, and the power of both."""
    power = _power(field)
    return _power(field[:, lag:] - field[:, :-lag]), power[lag:] + power[:-lag]


def _sums(values: Real, count: int) -> Real:
    running = np.cumulative_sum(values, axis=-1, dtype=float, include_initial=True)
    return np.maximum(running[..., count:] - running[..., :-count], 0)


def _autocorrelation(signal: Complex | Real, without_tones: bool = False) -> Complex:
    power = _power(scipy.fft.fft(signal, scipy.fft.next_fast_len(2 * signal.shape[1])))
    if without_tones:  # constant pilots correlate at many lags
        power = np.minimum(power, 2 * np.quantile(power, 0.98))
    return np.asarray(scipy.fft.ifft(power)[: signal.shape[1]])


def _highest(values: Real, first: int, stop: int, count: int) -> list[int]:
    peaks = find_peaks(values[first:stop], float(np.quantile(values[first:stop], 0.7)), 1) + first
    return peaks[np.argsort(-values[peaks])[:count]].tolist()


def _size_and_length(field: Complex, given: FrameSettings) -> tuple[int, int]:
    """The smallest FFT size that is well supported, since whole frames repeat as prefixes do."""
    correlation = _autocorrelation(field, without_tones=True).real
    least, most = _SIZES[0], min(_SIZES[1], field.shape[1] // 3)
    if most <= least:
        raise SettingsError(f"{field.shape[1]} samples are too few for an OFDM frame")
    lags = {
        *_highest(correlation, least, most, _LAGS),
        *(m << n for m in (4, 5, 6) for n in range(2, 14)),
    }
    lags |= {*_highest(correlation, least, min(most, 1200), _LAGS), given.fft_size or least}
    shape = correlation[:64] / correlation[0]
    independent = len(field) / (2 * np.square(shape).sum() - 1) / (1 if field.imag.any() else 2)
    evidence = {}
    for size in (lag for lag in sorted(lags) if lag <= most):
        distance, power = _mismatch(field[:, : 200 * size], size)
        matched = np.exp(-3 * distance / (power + 0.02)) * (power > _SILENT)
        recurrence = _autocorrelation((matched - matched.mean())[None]).real
        lengths = _highest(recurrence, size + 1, size + size // 2 + 2, _LENGTHS)
        prefixes = {each - size + step for each in lengths for step in (-1, 0, 1)}
        for prefix in {*prefixes, given.cyclic_prefix or 1} - {0}:
            evidence[size, size + prefix] = _evidence(distance, power, size, prefix, independent)
    best = max(evidence.values(), default=0.0)
    if best <= 0:
        raise SettingsError(
            "no OFDM symbols were found: no stretch of the waveform repeats as a cyclic prefix "
            "does. If there is no prefix, give fft_size and cyclic_prefix = 0; if the signal is on "
            "a carrier, import it at baseband"
        )
    stated = (given.fft_size or 0, (given.fft_size or 0) + (given.cyclic_prefix or 0))
    if evidence.get(stated, 0) > 0.7 * best:
        return stated
    # Part of a waveform may repeat at other lags too, as a preamble does.
    hopeful = sorted(evidence, key=evidence.__getitem__, reverse=True)[:_FINALISTS]
    covered = {key: _coverage(field, *key) for key in hopeful if evidence[key] > 0}
    sound = [key for key, share in covered.items() if share > 0.8 * max(covered.values())]
    return max((key for key in sound if key[0] < 1.1 * min(sound)[0]), key=evidence.__getitem__)


def _coverage(field: Complex, size: int, length: int) -> float:
    """The share of the waveform's energy that lies in symbols whose prefix matches."""
    field, width = field[:, : 100 * length], (length - size + 1) // 2
    distance, power = _mismatch(field, size)
    places = _follow(_rewards(distance, power, width), length)
    agreement = 1 - 2 * _sums(distance, width)[places] / (_sums(power, width)[places] + 1e-30)
    energy = _sums(np.pad(_power(field), (0, length)), length)[places]
    return float(energy @ np.maximum(agreement, 0) / _power(field).sum())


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
            wrong, total = _sums(around, width) if width > 1 else folded
            ranked = np.sort((wrong + 1e-4 * total + _SILENT) / (total + _SILENT))
            contrast = np.log(ranked[:, round(0.7 * (length - 1))] / ranked[:, 0], dtype=float)
            freedom = folds * max(width * independent, 0.5)
            nats = float(median(freedom * (contrast - 1 + np.exp(-contrast)) - np.log(length)))
            if nats * count > _LEAST_EVIDENCE and nats > 2:
                found.append(nats / (folds * length))
    return max(found)


def _resampling(
    field: Complex, size: int, length: int, period: int, given: FrameSettings
) -> tuple[int, int, Fraction] | None:
    """Where symbols are not whole samples long: a size, a length and the factor that gives them."""
    distance, power = _mismatch(field, size)
    matched = np.exp(-3 * distance / (power + 0.02)) * (power > _SILENT)
    count = len(matched) / length
    prefixes = _sums(matched, length - size)
    best = prefixes > np.quantile(prefixes, 1 - 0.5 / length)
    inside = (np.flatnonzero(best)[:, None] + np.arange(length - size)).ravel()[:20_000]
    inside = inside[inside + size + 1 < field.shape[1]]
    misses = [_power(field[:, inside + size + n] - field[:, inside]).sum() for n in (-1, 0, 1)]
    exact = size + peak_offset(*(-float(miss) for miss in misses))
    padded = 1 << (16 * len(matched)).bit_length() - 1
    line = np.abs(scipy.fft.rfft((matched - matched.mean()) * np.hanning(len(matched)), padded))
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


def _resampled(field: Complex, scale: Fraction) -> Complex:
    from scipy import signal  # slow to import

    field = np.pad(field, [(0, 0), (0, -field.shape[1] % scale.denominator)])
    return np.asarray(signal.resample(field, int(field.shape[1] * scale), axis=1), np.complex64)


def _check_given(size: int, prefix: int, given: FrameSettings) -> None:
    """The settings may count samples before the waveform was oversampled."""
    factor = size / given.fft_size if given.fft_size else 1
    stated = prefix if given.cyclic_prefix is None else given.cyclic_prefix * factor
    is_guess = factor % 1 and given.cyclic_prefix is None
    if factor < 1 or is_guess or abs(stated - prefix) > 1e-6:
        raise SettingsError(
            f"the waveform's symbols have fft_size = {size} and cyclic_prefix = {prefix}, which "
            "the settings contradict: correct these keys or leave them out"
        )


def _starts(field: Complex, size: int, length: int, period: float) -> Integer:
    """Follow the prefixes through the period. Between symbols there may be gaps of any length."""
    extended = field.take(np.arange(-length, field.shape[1] + 2 * length), axis=1, mode="wrap")
    distance, power = _mismatch(extended, size)
    prefix = length - size
    # Filters and windows spoil the ends of a prefix, so first find which part of it matches.
    costs = np.log((distance + 1e-7) / (power + 1e-7) + 1e-6)
    rough = _follow(_rewards(distance, power, prefix), length)
    rough = rough[_sums(power, prefix)[rough] > _SILENT * prefix]
    around = np.arange(-prefix, 2 * prefix)
    profile = np.median(costs.take(rough[:, None] + around, mode="clip"), axis=0)
    good = around[profile < profile.min() + max(2.0, 0.25 * -profile.min())]
    width = int(np.clip(np.ptp(good) + 1, 1, prefix))

    places = _follow(_rewards(distance, power, width), length)
    starts = places + (width + 1) // 2 - (prefix - prefix // 2) - length
    inside = (starts >= -length // 2) & (starts < period - length // 2)
    places, starts = places[inside], starts[inside]
    # Whatever has no prefix at either end of a burst is a header of another kind, or a remnant.
    ratio = _sums(distance, width)[places] / (_sums(power, width)[places] + _SILENT * width)
    is_sound = ratio < max(0.25, 10 * np.median(ratio))
    bursts = np.split(np.arange(len(starts)), np.flatnonzero(np.diff(starts) != length) + 1)
    spans = (burst[is_sound[burst]] for burst in bursts)
    return np.concatenate([starts[each[0] : each[-1] + 1] for each in spans if len(each)])


def _rewards(distance: Real, power: Real, width: int) -> Real:
    """Up to 0.65 where `width` samples match, about -0.35 where they do not, and 0 in silence."""
    total = _sums(power, width)
    is_lit = total > _SILENT * width
    level = -np.log(_sums(distance, width) / (total + 1e-30) + 1e-6)
    typical = max(float(np.quantile(level[is_lit], 1 - 2e-4)), 1.0)
    return np.where(is_lit, np.clip(level / typical, 0, 1) - 0.35, 0.0)


@kernel
def _follow(rewards: Real, length: int) -> Integer:
    """The places, each `length` after the last or else further at a price, that gain the most."""
    totals, before = rewards.copy(), np.full(len(rewards), -1)
    best = 0
    for n in range(length, len(rewards)):
        if totals[n - length] > totals[best]:
            best = n - length
        before[n] = n - length if totals[n - length] >= totals[best] - _GAP_PRICE else best
        totals[n] += max(totals[n - length], totals[best] - _GAP_PRICE)
    last = len(rewards) - length + np.argmax(totals[-length:])
    path = np.empty(len(rewards) // length + 2, np.int64)
    count = 0
    while last >= 0:
        path[count], count, last = last, count + 1, before[last]
    return path[:count][::-1]
