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
from labdsp._types import Integer, Real
from labdsp.coding.levels import Levels, Slicer
from labdsp.coding.trellis import bcjr
from labdsp.dsp.volterra import Expansion

_LOADING = 1e-6
_FITTED_AT_ONCE = 2048
_LEAD = 128
"""The symbols over which feedback or a trellis forgets its unknown start."""
_TRELLIS_VALUES = 1 << 19
_LEAST_LOG = -180.0
"""Shared by the symbols of a branch, so that a path's probability stays in `bcjr`'s quick range."""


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
        _feed_back(outputs, *(each.astype(np.float32) for each in tables), ranks)
        return Decisions(outputs[start - first :], order[ranks[start - first :]])

    def by_trellis(self, signal: Expansion, start: int, stop: int, priors: Real) -> Decisions:
        """Decide each bit by its probability over all sequences, with the BCJR algorithm.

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
        llr = np.empty((bits, len(outputs)), np.float32)
        block = max(_TRELLIS_VALUES // (bits * len(self.branches.means)), 8 * _LEAD)
        for low in range(0, len(outputs), block):
            lead = min(low, _LEAD)
            found = _bit_llr(outputs[low - lead : low + block + _LEAD], self.branches, priors)
            llr[:, low : low + block] = found[:, lead : lead + block]
        labels = ((1 << np.arange(bits)[::-1]) @ (llr > 0)).astype(np.int32)
        interference = np.convolve(self.values[labels], np.r_[0, self.feedback])[:-memory]
        own = np.s_[start - first : stop - first]
        return Decisions((outputs - interference.astype(np.float32))[own], labels[own], llr[:, own])


def _bit_llr(outputs: Real, branches: Levels, priors: Real) -> Real:
    """(bits, symbols). The binary trellis takes a symbol's bits in turn, the last bit first."""
    bits, width = len(priors).bit_length() - 1, len(branches.means).bit_length() - 1
    logs = branches.log_likelihoods(outputs)
    logs += np.log(priors.clip(1e-9), dtype=np.float32).repeat(len(logs) // len(priors))[:, None]
    logs -= logs.max(axis=0)
    metrics = np.zeros((len(outputs), bits, len(logs)), np.float32)
    metrics[:, -1] = logs.clip(_LEAST_LOG * bits / width, out=logs).T
    steps = len(outputs) * bits
    llr = bcjr(width - 1, [1 << width - 1], np.zeros((1, steps)), metrics.reshape(steps, -1))
    return llr.reshape(-1, bits).T[::-1]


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
