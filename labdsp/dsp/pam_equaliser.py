"""Equalisers for PAM that go beyond a linear filter: decision feedback, and sequence estimation.

All start from one least-squares fit of a forward filter and of feedback from the earlier symbols.
That is the decision-feedback equaliser (DFE) of least mean square error. Its forward filter also
shortens the channel and whitens the noise, which is what a trellis needs. See J. G. Proakis and
M. Salehi, Digital Communications, 5th edition (McGraw-Hill, 2008), chapter 9.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Integer, Real
from labdsp.coding.levels import Levels, Slicer
from labdsp.coding.trellis import best_sequences
from labdsp.dsp.volterra import Expansion

_LOADING = 1e-6
_FITTED_AT_ONCE = 2048
_LEAD = 64
"""The symbols over which feedback or a trellis forgets its unknown start."""
_BLOCK = 641
"""Of a trellis. With the leads it is no power of two, whose rows would crowd the cache."""


class Decisions(NamedTuple):
    """What an equaliser makes of some symbols.

    Attributes:
        outputs: (symbols,), after the filter, less the interference of the decided symbols.
        labels: (symbols,), decided.
        llr: (bits, symbols), from a trellis; None from thresholds.
    """

    outputs: Real
    labels: Integer
    llr: Real | None = None


@dataclass(frozen=True, eq=False)
class PamEqualiser:
    """Fixed taps, and thresholds for the levels that they gave on the symbols of their fit.

    Attributes:
        values: (labels,), the nominal levels.
        forward: (terms,), the weights of the signal's terms.
        feedback: (taps,), how much of each earlier symbol the filter leaves; the latest first.
        slicer: For the outputs, once that interference is subtracted.
        branches: The filter's output for each symbol with its earlier ones, for a trellis.

    Example:
        >>> from labdsp.dsp.volterra import VolterraTerms
        >>> sent, values = np.random.default_rng(0).integers(2, size=2000), np.array([-1.0, 1.0])
        >>> signal = VolterraTerms(5, 1).of(values[sent] + np.roll(values[sent], 1))  # duobinary
        >>> fitted = PamEqualiser.fit(signal, sent, np.arange(1, 1000), values, feedback_taps=1)
        >>> bool((fitted.by_feedback(signal, 1000, 1990).labels == sent[1000:1990]).all())
        True
    """

    values: Real
    forward: Real
    feedback: Real
    slicer: Slicer
    branches: Levels | None

    @classmethod
    def fit(
        cls,
        signal: Expansion,
        labels: Integer,
        fitted: Integer,
        values: Real,
        feedback_taps: int = 0,
        has_trellis: bool = False,
    ) -> Self:
        """By least squares.

        Args:
            signal: The terms of the forward filter.
            labels: (symbols,), those that were sent. Only `fitted` and those before are read.
            fitted: Which symbols to fit.
            values: (labels,), the nominal levels.
            feedback_taps: How many earlier symbols are left to feedback or to a trellis.
            has_trellis: Whether `by_trellis` will be used.
        """
        words = labels[fitted[:, None] - np.arange(feedback_taps + 1)]
        sent, count = values.astype(np.float32)[words], len(signal.starts)
        parts = [np.s_[n : n + _FITTED_AT_ONCE] for n in range(0, len(fitted), _FITTED_AT_ONCE)]
        terms = [np.hstack([signal.at(fitted[x]), -sent[x, 1:], sent[x, :1]]) for x in parts]
        gram = np.sum([each.T @ each for each in terms], axis=0, dtype=float)
        loading = np.diag(_LOADING * gram.diagonal()[:-1] + 1e-9)
        weights = np.linalg.solve(gram[:-1, :-1] + loading, gram[:-1, -1])
        forward, feedback = weights[:count], weights[count:]
        outputs = np.concatenate([each[:, :-1] @ weights.astype(np.float32) for each in terms])
        gain = float(outputs @ sent[:, 0] / (sent[:, 0] @ sent[:, 0]))
        levels, branches = Levels.measure(outputs, words[:, 0], gain * values), None
        if has_trellis:
            # A branch is its symbols' labels read as one number, with the newest most significant.
            shape = (len(values),) * (feedback_taps + 1)
            own, *earlier = np.indices(shape).reshape(len(shape), -1)
            expected = levels.means[own] + feedback @ values[np.array(earlier)]
            classes = np.ravel_multi_index(tuple(words.T), shape)
            branches = Levels.measure(outputs + sent[:, 1:] @ feedback, classes, expected)
        return cls(values, forward, feedback, Slicer.fit(levels, outputs, words[:, 0]), branches)

    def by_feedback(self, signal: Expansion, start: int, stop: int) -> Decisions:
        """Decide by thresholds, and feed back only these decisions."""
        if not len(self.feedback):
            outputs = signal.filtered(self.forward, start, stop)
            return Decisions(outputs, self.slicer.decide(outputs))
        first, order = max(start - _LEAD, 0), self.slicer.labels
        outputs = signal.filtered(self.forward, first, stop)
        ranks = np.empty(len(outputs), np.int32)
        tables = (self.feedback[::-1], self.slicer.thresholds, self.values[order])
        feedback, thresholds, values = (each.astype(np.float32) for each in tables)
        _feed_back(outputs, feedback, thresholds, values, ranks)
        return Decisions(outputs[start - first :], order[ranks[start - first :]])

    def by_trellis(self, signal: Expansion, start: int, stop: int, priors: Real) -> Decisions:
        """Decide for the most likely sequence, with max-log LLRs.

        Args:
            signal: As for `fit`.
            start: The first symbol.
            stop: The one after the last.
            priors: (labels,), how often each is sent.
        """
        assert self.branches is not None
        bits, memory = len(self.values).bit_length() - 1, len(self.feedback)
        first, last = max(start - _LEAD, 0), min(stop + _LEAD, signal.symbols)
        outputs = signal.filtered(self.forward, first, last)
        llr = _bit_llr(outputs, self.branches, priors)
        labels = ((1 << np.arange(bits)[::-1]) @ (llr > 0)).astype(np.int32)
        interference = np.convolve(self.values[labels], np.r_[0, self.feedback])[:-memory]
        own = np.s_[start - first : stop - first]
        return Decisions((outputs - interference.astype(np.float32))[own], labels[own], llr[:, own])


def _bit_llr(outputs: Real, branches: Levels, priors: Real) -> Real:
    """(bits, symbols). The trellis runs over overlapping blocks, several at a time."""
    count, bits = len(priors), len(priors).bit_length() - 1
    log_priors = np.log(priors.clip(1e-9)).astype(np.float32)
    places = np.arange(-_LEAD, _BLOCK + _LEAD)[:, None] + _BLOCK * np.arange(LANES)
    llr = np.empty((bits, -(-len(outputs) // (_BLOCK * LANES)), LANES, _BLOCK), np.float32)
    for group in range(llr.shape[1]):
        own = (places + group * _BLOCK * LANES).ravel()
        logs = branches.log_likelihoods(outputs.take(own, mode="clip"))
        if np.ptp(priors):
            logs += log_priors.repeat(len(logs) // count)[:, None]
        logs[:, np.flatnonzero((own < 0) | (own >= len(outputs)))] = 0
        best = best_sequences(logs.reshape(-1, *places.shape), count)[:, _LEAD:-_LEAD]
        for bit in range(bits):
            zero, one = best.reshape(1 << bit, 2, -1, _BLOCK, LANES).max(axis=(0, 2))
            llr[bit, group] = (one - zero).T
    return llr.reshape(bits, -1)[:, : len(outputs)]


@kernel
def _feed_back(
    outputs: Real, feedback: Real, thresholds: Real, values: Real, ranks: Integer
) -> None:
    """`feedback` has the earliest symbol's tap first, and `values` ascend like `thresholds`."""
    taps = len(feedback)
    decided = np.zeros(taps + len(outputs), np.float32)
    for n in range(len(outputs)):
        output = outputs[n]
        for tap in range(taps):
            output -= feedback[tap] * decided[n + tap]
        rank = 0
        for threshold in thresholds:
            rank += output > threshold
        outputs[n], ranks[n], decided[n + taps] = output, rank, values[rank]
