"""Finding known single-carrier symbols in a signal of two samples a symbol.

Products of samples two symbols apart do not depend on the carrier's frequency or phase, so those
are correlated. One symbol apart, the two polarizations of an Alamouti pair would cancel.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from labdsp._types import Complex, Real

SIGNIFICANT = 35.0
"""A peak counts if its power is this many times the mean; noise gets there once in 10^12 tries."""

_LAG_SYMBOLS = 2
_FREQUENCY_SYMBOLS = 1 << 16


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
    def strength(self) -> float:
        """The power of the best row at `delay`."""
        return float(self.by_row[:, self.delay].max())


def find_symbols(signal: Complex, known: Complex) -> Match:
    """Correlate (polarizations, samples) with one period (rows, symbols), zero where not known."""
    period = 2 * known.shape[1]
    seen = _products(signal, 2 * _LAG_SYMBOLS)
    seen = np.pad(seen - seen.mean(axis=1, keepdims=True), ((0, 0), (0, -seen.shape[1] % period)))
    folded = seen.reshape(len(seen), -1, period).sum(axis=1)
    wanted = np.tile(scipy.fft.fft(_products(known, _LAG_SYMBOLS)).conj(), 2)
    both = scipy.fft.fft(np.stack([folded, folded.conj()]))
    power = np.square(np.abs(scipy.fft.ifft(both[:, :, None] * wanted)))
    # Where a short record misses the known symbols there is no noise, so no median will do.
    ceiling = 10 * _live_mean(power)
    power /= _live_mean(np.minimum(power, ceiling))
    conjugated, delay = divmod(int(power.sum(axis=(1, 2)).argmax()), period)
    return Match(power, bool(conjugated), delay)


def agreement(signal: Complex, sent: Complex) -> Complex:
    """(symbols,), whose mean is zero where (polarizations, symbols) does not hold `sent`."""
    seen, wanted = (_products(each, _LAG_SYMBOLS).sum(axis=0) for each in (signal, sent))
    return np.asarray(seen * wanted.conj())


def carrier_offset(signal: Complex, sent: Complex) -> float:
    """Cycles a symbol of (polarizations, symbols) against `sent` (rows, symbols).

    It is the peak of the periodogram, over the stretch in which the two agree best.
    """
    firsts = np.arange(0, sent.shape[1], _FREQUENCY_SYMBOLS)
    first = firsts[np.abs(np.add.reduceat(agreement(signal, sent), firsts)).argmax()]
    part = slice(first, first + _FREQUENCY_SYMBOLS)
    tones = signal[:, None, part] * sent[:, part].conj()
    size = scipy.fft.next_fast_len(2 * tones.shape[2])
    power = np.square(np.abs(scipy.fft.fft(tones, size))).sum(axis=(0, 1))
    return float(scipy.fft.fftfreq(size)[power.argmax()])


def _products(signal: Complex, lag: int) -> Complex:
    return np.asarray(signal * np.roll(signal, lag, axis=1).conj())


def _live_mean(power: Real) -> Real:
    """The mean over the delays at which there is more than rounding error."""
    live = power > 1e-9 * power.max(axis=-1, keepdims=True)
    total = power.sum(axis=-1, keepdims=True)
    return np.asarray(np.maximum(total / np.maximum(live.sum(axis=-1, keepdims=True), 1), 1e-30))
