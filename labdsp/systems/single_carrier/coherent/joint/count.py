"""Detecting and counting the equalised symbols of every subcarrier and scheme."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.analysis.counting import Tally, count_symbols
from labdsp.coding.detection import detect_soft
from labdsp.dsp.whitening import whitening_matrices
from labdsp.systems.ofdm.detect.codewords import Observation, equalised_symbols
from labdsp.systems.ofdm.detect.count_codewords import tally_codewords
from labdsp.systems.single_carrier.coherent.frame import Frame, Turns
from labdsp.systems.single_carrier.coherent.joint.equalise import Equalised, over
from labdsp.systems.single_carrier.coherent.pattern import Pattern

_JUDGED, _BLOCK_KNOWN, _MOST_BLOCKS = 1 << 16, 2048, 32
"""The most known symbols that measure a channel, and how a changing one is cut into blocks."""
_LEAST_NOISE = 1e-7


@dataclass(frozen=True, eq=False)
class Counted:
    """One scheme on one subcarrier.

    Attributes:
        tally: Its sums.
        llr: (bits, words).
        words: (words,), those that were sent.
        first: The place of the first among the scheme's words in a period.
        symbols: Computes its equalised symbols at unit gain; for a code, those in its codewords.
        decided: Computes the words that were decided.
    """

    tally: Tally
    llr: Real
    words: Integer
    first: int
    symbols: Callable[[], Complex]
    decided: Callable[[], Integer]


@dataclass(frozen=True, eq=False)
class Residue:
    """What the equaliser leaves of the channel: outputs = gain @ sent + noise.

    Under PDL an MMSE equaliser leaves crosstalk, and noise that is stronger in one state. A code
    gains only if it is detected in just that noise.

    Attributes:
        gain: (subcarriers, rows, rows).
        noise: (subcarriers, rows, rows), its covariance.
    """

    gain: Complex
    noise: Complex

    @classmethod
    def measured(cls, done: Equalised, frame: Frame, at: Integer) -> "Residue":
        """From the known symbols among the outputs `at`."""
        stride = -(-len(at) * len(frame.symbols) // _JUDGED) | 1
        # In a code's turns, the two slots of a codeword belong together.
        at = at[np.arange(len(at)) // 2 % stride == 0]
        y, x = done.outputs.take(at, 2), frame.symbols.take(at + done.symbols.start, 2, mode="wrap")
        adjoint = x.conj().swapaxes(1, 2)
        gain = (y @ adjoint) @ np.linalg.pinv((x @ adjoint).astype(complex))
        error = y - gain.astype(np.complex64) @ x
        noise = error @ error.conj().swapaxes(1, 2) / len(at) + _LEAST_NOISE * np.eye(y.shape[1])
        return cls(gain, noise * (1 + 2 * done.fitted_share))

    def whitened(self) -> tuple[Complex, Complex]:
        """The matrices that make the noise white and of unit variance, and the channel after."""
        whiteners = whitening_matrices(self.noise)
        return whiteners.astype(np.complex64), (whiteners @ self.gain).astype(np.complex64)


def count_points(
    done: Equalised, frame: Frame, own: range, knows_payload: bool
) -> dict[str, list[Counted]]:
    """Each polarization alone, for the outputs `own`. The lists go up the subcarriers."""
    residue, counted = Residue.measured(done, frame, done.at), dict[str, list[Counted]]()
    symbols = done.symbols[own.start : own.stop]
    for k, patterns in enumerate(frame.patterns):
        for row, pattern in enumerate(patterns):
            labels, gain = over(pattern.labels, symbols), residue.gain[k, row, row]
            is_data = labels >= 0
            first = (pattern.labels[: symbols.start % frame.period] >= 0).sum()
            outputs = done.outputs[k, row, own.start : own.stop][is_data] * np.complex64(1 / gain)
            # The other polarization's crosstalk is noise too.
            left = residue.noise[k, row, row].real + np.square(np.abs(residue.gain[k, row])).sum()
            noise = None if knows_payload else float(left / abs(gain) ** 2 - 1)
            labels = labels[is_data]
            tally, llr = count_symbols(outputs, labels, pattern.points, pattern.priors, noise)
            nearest = functools.partial(_nearest, pattern, outputs)
            each = Counted(tally, llr, labels, int(first), outputs.view, nearest)
            counted.setdefault("xy"[row], []).append(each)
    return counted


def _nearest(pattern: Pattern, outputs: Complex) -> Integer:
    return pattern.points.demap(outputs, 1.0, pattern.priors)[0]


def count_codes(done: Equalised, frame: Frame, own: range) -> dict[str, list[Counted]]:
    """Both polarizations and both slots of each codeword that starts in `own`, by ML."""
    edges, residues = zip(*_blocks(done, frame), strict=True)
    whitened, counted = [each.whitened() for each in residues], dict[str, list[Counted]]()
    for name, turns in frame.schemes.items():
        first = done.symbols.start + own.start
        periods = np.arange(first // frame.period, (first + len(own)) // frame.period + 1)
        slots = (turns.slots + frame.period * periods[:, None, None]).reshape(-1, 2)
        slots -= done.symbols.start
        start, stop = np.searchsorted(slots[:, 0], (own.start, own.stop))
        stop = min(stop, np.searchsorted(slots[:, 1], len(done.symbols)))
        cuts = np.searchsorted(slots[:, 0], [*edges, len(done.symbols)]).clip(start, stop)
        for k, words in enumerate(turns.words):
            sent = over(words, range(len(slots)))[None]
            tallies, llr, seen, decided = [], [], [], []
            for (a, b), (whiteners, channel) in zip(
                itertools.pairwise(cuts), whitened, strict=True
            ):
                if a < b:
                    received = whiteners[k] @ done.outputs[k].take(slots[a:b].ravel(), 1)
                    seen.append(Observation(received[None], channel[k : k + 1]))
                    found = detect_soft(turns.code, received[None], channel[k : k + 1], "pruned")
                    sums = (found, channel[k : k + 1], sent[:, a:b], np.ones(b - a, bool), seen[-1])
                    tallies.append(tally_codewords(turns.code, *sums))
                    llr.append(found.llr[0])
                    decided.append(found.words[0])
            tally, points = sum(tallies[1:], tallies[0]), functools.partial(_symbols, seen, turns)
            each = Counted(
                tally,
                np.hstack(llr),
                sent[0, start:stop],
                int(start),
                points,
                np.hstack(decided).copy,
            )
            counted.setdefault(name, []).append(each)
    return counted


def _symbols(seen: list[Observation], turns: Turns) -> Complex:
    return np.concatenate([equalised_symbols(x, turns.code).ravel() for x in seen]).view(
        np.complex64
    )


def _blocks(done: Equalised, frame: Frame) -> Iterator[tuple[int, Residue]]:
    """Where each stretch of a steady channel starts, and its channel."""
    count = min(len(done.at) // _BLOCK_KNOWN, _MOST_BLOCKS) if done.filter.tracked_symbols else 1
    for number, at in enumerate(np.array_split(done.at, max(count, 1))):
        yield int(at[0]) * bool(number), Residue.measured(done, frame, at)
