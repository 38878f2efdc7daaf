"""Finding known single-carrier symbols in a signal of two samples a symbol.

Products of samples two symbols apart do not depend on the carrier's frequency or phase, so those
are correlated. One symbol apart, the two polarizations of an Alamouti pair would cancel.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from labdsp._types import Complex, Real
from labdsp.dsp.sync import peak_offset
from labdsp.dsp.wide_fft import fast_size, fft, ifft

SIGNIFICANT = 35.0
"""A peak counts if its power is this many times the mean; noise gets there once in 10^12 tries."""

_LAG_SYMBOLS = 2
_FREQUENCY_SYMBOLS = 1 << 16
_JUDGED_SYMBOLS = 1024


@dataclass(frozen=True, eq=False)
class Match:
    """How well a signal matches each row of known symbols.

    Attributes:
        power: (2, polarizations, rows, 2 x period), over that of noise. The first axis is for the
            signal and for its conjugate, and the last for the sample of the period's first symbol.
        conjugated: Whether the conjugate matches better.
        delay: The sample, within one period, at which all rows together match best.
    """

    power: Real
    conjugated: bool
    delay: int

    @property
    def by_row(self) -> Real:
        """(rows, 2 x period), over all polarizations."""
        return np.asarray(self.power[int(self.conjugated)].sum(axis=0))

    @property
    def lanes_differ(self) -> bool:
        """Whether one polarization matches as it is, and the other only when conjugated."""
        plain, mirror = self.power.max(axis=(2, 3))
        pairs = ((plain, mirror), (mirror, plain))
        return all((one > SIGNIFICANT + 2 * other).any() for one, other in pairs)

    @property
    def strength(self) -> float:
        """The power of the best row at `delay`."""
        return float(self.by_row[:, self.delay].max())


def find_symbols(signal: Complex, known: Complex, lag: int | None = None) -> Match:
    """Correlate (polarizations, samples) with one period (rows, symbols), zero where not known.

    Where only pilots are known, the products' `lag` must be their spacing.
    """
    period, lag = 2 * known.shape[1], lag or _LAG_SYMBOLS
    seen = _products(signal, 2 * lag)
    seen -= seen.mean(axis=1, keepdims=True)
    both = np.stack([seen, seen.conj()])[:, :, None]
    power = np.square(np.abs(correlate(both, _products(known, lag), 2)))
    # Where a short record misses the known symbols there is no noise, so no median will do.
    ceiling = 10 * _live_mean(power)
    power /= _live_mean(np.minimum(power, ceiling))
    conjugated, delay = divmod(int(power.sum(axis=(1, 2)).argmax()), period)
    return Match(power, bool(conjugated), delay)


def correlate(signal: Complex, period: Complex, per_symbol: int = 1, start: int = 0) -> Complex:
    """(..., samples of a period): the match with a repeating `period` that starts at each sample.

    Args:
        signal: (..., samples), whose first is the sample `start`.
        period: (..., symbols).
        per_symbol: The samples in a symbol.
        start: See `signal`.
    """
    size, count = per_symbol * period.shape[-1], signal.shape[-1]
    if count > size:
        signal = np.pad(signal, [(0, 0)] * (signal.ndim - 1) + [(0, -count % size)])
        signal, count = signal.reshape(*signal.shape[:-1], -1, size).sum(axis=-2), size
    symbols = period.shape[-1]
    if scipy.fft.next_fast_len(symbols) != symbols:  # a large prime factor is slow
        symbols = fast_size(symbols + count // per_symbol + 1)
    wanted = np.tile(fft(period, symbols).conj(), per_symbol)
    match = ifft(fft(signal, per_symbol * symbols) * wanted)
    if match.shape[-1] > size:
        match[..., -size:][..., :count] += match[..., :count]
    return np.roll(match[..., -size:], start, axis=-1) if start else match[..., -size:]


def agreement(signal: Complex, sent: Complex) -> Complex:
    """(symbols,), whose mean is zero where (polarizations, symbols) does not hold `sent`."""
    seen, wanted = (_products(each, _LAG_SYMBOLS).sum(axis=0) for each in (signal, sent))
    return np.asarray(seen * wanted.conj())


def best_stretch(agreeing: Complex) -> tuple[int, int]:
    """The start and the end of the longest run of `agreement` near its best level."""
    values = (agreeing * np.exp(-1j * np.angle(agreeing.sum()))).real
    sums, size = np.r_[0, values.cumsum(dtype=float)], min(_JUDGED_SYMBOLS, len(values))
    best = (sums[size:] - sums[:-size]).max() / size - 3 * values.std() / size**0.5
    sums -= max(best, values.mean()) / 2 * np.arange(len(sums))
    stop = max(int((sums - np.minimum.accumulate(sums)).argmax()), size)
    return int(sums[: stop - size + 1].argmin()), stop


def carrier_offset(signal: Complex, sent: Complex) -> float:
    """Cycles a symbol of (polarizations, symbols) against `sent` (rows, symbols).

    It is the peak of the periodogram, over the stretch in which the two agree best.
    """
    firsts = np.arange(0, sent.shape[1], _FREQUENCY_SYMBOLS)
    first = firsts[np.abs(np.add.reduceat(agreement(signal, sent), firsts)).argmax()]
    part = slice(first, first + _FREQUENCY_SYMBOLS)
    tones = signal[:, None, part] * sent[:, part].conj()
    return strongest_tone(tones.reshape(-1, tones.shape[2]))


def strongest_tone(signals: Complex) -> float:
    """Cycles a sample at the peak of the summed periodograms of (signals, samples)."""
    size = fast_size(2 * signals.shape[1])
    power = np.square(np.abs(fft(signals, size))).sum(axis=0)
    peak = int(power.argmax())
    offset = peak_offset(*np.sqrt(power.take(peak + np.arange(-1, 2), mode="wrap")))
    return float(scipy.fft.fftfreq(size)[peak] + offset / size)


def _products(signal: Complex, lag: int) -> Complex:
    return np.asarray(signal * np.roll(signal, lag, axis=1).conj())


def _live_mean(power: Real) -> Real:
    """The mean over the delays at which there is more than rounding error."""
    live = power > 1e-9 * power.max(axis=-1, keepdims=True)
    total = power.sum(axis=-1, keepdims=True)
    return np.asarray(np.maximum(total / np.maximum(live.sum(axis=-1, keepdims=True), 1), 1e-30))
