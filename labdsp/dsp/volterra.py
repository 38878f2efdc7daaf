"""A real Volterra filter, of which a linear filter is the first order.

Each term is the product of up to three samples near a symbol. The output is linear in the terms'
weights, so least squares fits them. See V. J. Mathews and G. L. Sicuranza, Polynomial Signal
Processing (Wiley, 2000).

Each order is taken where its distortion is shortest. A photodiode squares the signal after the
channel, so the second order takes the received samples. A driver or a modulator compresses it
before the channel, so the third order takes the outputs of a first, linear equaliser.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Integer, Real

_AT_ONCE = 1024


@dataclass(frozen=True)
class VolterraTerms:
    """Which samples a filter takes, and which of their products.

    Attributes:
        taps: The linear terms, centred on the symbol.
        oversampling: The samples in a symbol. Linear taps are one sample apart.
        quadratic: So many symbols, centred likewise, give all products of two samples.
        cubic: So many give all products of three.

    Example:
        >>> len(VolterraTerms(taps=7, oversampling=1, quadratic=7))  # and a constant
        36
    """

    taps: int
    oversampling: int
    quadratic: int = 0
    cubic: int = 0

    def __len__(self) -> int:
        return len(self.delays)

    @cached_property
    def delays(self) -> list[tuple[int, ...]]:
        """For each term, how many samples after the symbol's own each of its factors lies."""

        def around(count: int, step: int) -> range:
            return range(-(count // 2) * step, (count - count // 2) * step, step)

        products = itertools.combinations_with_replacement
        return [
            (),
            *products(around(self.taps, 1), 1),
            *products(around(self.quadratic, self.oversampling), 2),
            *products(around(self.cubic, self.oversampling), 3),
        ]

    def of(self, signal: Real, equalised: Real | None = None) -> "Expansion":
        """The terms of a signal, beyond whose ends are zeros.

        Args:
            signal: (samples,), whose first sample is that of symbol 0.
            equalised: (symbols,), for the third order. By default that takes `signal` too.
        """
        step, symbols = self.oversampling, len(signal) // self.oversampling
        margin = max((abs(x) for each in self.delays for x in each), default=0) // step + 1
        # One row for each sampling phase makes every term a product of unbroken runs.
        rows = np.zeros((step + 2, symbols + 2 * margin), np.float32)
        rows[:step, margin:-margin] = signal[: symbols * step].reshape(-1, step).T
        rows[step] = 1
        rows[-1, margin:-margin] = rows[0, margin:-margin] if equalised is None else equalised
        starts = np.full((len(self), 3), step * rows.shape[1])
        for own, delays in zip(starts, self.delays, strict=True):
            own[: len(delays)] = [x % step * rows.shape[1] + margin + x // step for x in delays]
            own += (len(delays) == 3) * (step + 1) * rows.shape[1]
        return Expansion(rows.ravel(), starts, symbols)


@dataclass(frozen=True, eq=False)
class Expansion:
    """A signal's terms, which are multiplied out only where they are needed.

    Attributes:
        samples: The signal and a row of ones.
        starts: (terms, 3), where each factor of symbol 0 lies in `samples`.
        symbols: How many there are.

    Example:
        >>> expansion = VolterraTerms(taps=1, oversampling=1, quadratic=1).of(np.arange(4.0))
        >>> expansion.at(np.array([3])).tolist()
        [[1.0, 3.0, 9.0]]
        >>> expansion.filtered(np.array([0, 1, 1]), 1, 4).tolist()
        [2.0, 6.0, 12.0]
    """

    samples: Real
    starts: Integer
    symbols: int

    def at(self, symbols: Integer) -> Real:
        """float32 (symbols, terms)."""
        if not 0 <= symbols.min() <= symbols.max() < self.symbols:
            raise IndexError(f"the signal has only {self.symbols} symbols")
        terms = np.empty((len(symbols), len(self.starts)), np.float32)
        _gather(self.samples, self.starts.astype(np.uint64), symbols.astype(np.uint64), terms)
        return terms

    def filtered(self, weights: Real, start: int, stop: int) -> Real:
        """float32 (stop - start,): the sum of the terms under `weights`, for these symbols."""
        if not (0 <= start <= stop <= self.symbols and len(weights) == len(self.starts)):
            raise IndexError(f"the signal has {self.symbols} symbols of {len(self.starts)} terms")
        outputs = np.zeros(stop - start, np.float32)
        _filter(self.samples, self.starts + start, weights.astype(np.float32), outputs)
        return outputs


@kernel
def _gather(samples: Real, starts: Integer, symbols: Integer, terms: Real) -> None:
    for row in range(len(symbols)):
        n = symbols[row]
        for term in range(len(starts)):
            a, b, c = starts[term, 0] + n, starts[term, 1] + n, starts[term, 2] + n
            terms[row, term] = samples[a] * samples[b] * samples[c]


@kernel
def _filter(samples: Real, starts: Integer, weights: Real, outputs: Real) -> None:
    for first in range(0, len(outputs), _AT_ONCE):
        part = outputs[first : first + _AT_ONCE]
        for term in range(len(weights)):
            a = samples[starts[term, 0] + first :]
            b = samples[starts[term, 1] + first :]
            c = samples[starts[term, 2] + first :]
            weight = weights[term]
            for n in range(len(part)):
                part[n] += weight * a[n] * b[n] * c[n]
