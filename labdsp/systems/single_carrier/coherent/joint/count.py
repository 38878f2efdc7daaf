"""Detecting and counting the equalised symbols of every subcarrier and scheme."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from labdsp._refusals import WrongPayloadError
from labdsp._types import Complex, Integer, Real
from labdsp.analysis.counting import Tally, count_symbols
from labdsp.coding.detection import detect_soft
from labdsp.dsp.sync import chi2_threshold
from labdsp.dsp.whitening import whitening_matrices
from labdsp.errors import DecodeError
from labdsp.frontend.residual import Doubt
from labdsp.systems.ofdm.detect.codewords import Observation, equalised_symbols
from labdsp.systems.ofdm.detect.count_codewords import tally_codewords
from labdsp.systems.single_carrier.coherent.frame import Frame, Turns
from labdsp.systems.single_carrier.coherent.joint.equalise import Equalised, over
from labdsp.systems.single_carrier.coherent.pattern import Pattern
from labdsp.systems.single_carrier.common import unbiased

_JUDGED, _BLOCK_KNOWN, _MOST_BLOCKS = 1 << 16, 2048, 32
"""The most known symbols that measure a channel, and how a changing one is cut into blocks."""
_LOCK_SYMBOLS, _LOCK_DEVIATIONS = 128, 14.0
_SEAM, _SHIFTS, _FALSE_ALARM = 128, 16, 1e-9
_LEAST_NOISE, _ABSENT = 1e-7, 0.1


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


def check_lock(done: Equalised, frame: Frame, knows_payload: bool) -> None:
    """Refuse a record in which some stretch of a subcarrier does not follow what was sent."""
    for number, (outputs, period) in enumerate(zip(done.outputs, frame.symbols, strict=True)):
        where = f" on subcarrier {number + 1}" * (len(frame.symbols) > 1)
        sent = over(period, done.symbols)
        y, x = (each.take(done.at[: _BLOCK_KNOWN * 4], 1) for each in (outputs, sent))
        gains = np.vecdot(x, y).real / np.vecdot(x, x).real
        gain = gains.mean()
        if frame.patterns and gains.min() < _ABSENT * gain:
            raise DecodeError(
                f"{'XY'[gains.argmin()]} was not found{where}: check that it is sent, that its "
                "modulator's Q is not inverted, and that the symbols are the right ones"
            )
        # An MMSE equaliser's gain is SNR / (1 + SNR). Half of it must stand clear of the noise.
        size = max(int(_LOCK_DEVIATIONS**2 / max(gain, 1e-3) / 2), _LOCK_SYMBOLS)
        whole = outputs.shape[1] // size * size
        y, x = (each[:, :whole].reshape(len(each), -1, size) for each in (outputs, sent))
        is_lost = np.vecdot(x, y).real.sum(axis=0) < gain / 2 * np.vecdot(x, x).real.sum(axis=0)
        if not knows_payload and is_lost.mean() > 0.8:
            raise WrongPayloadError(
                f"the pilots were found, but the payload{where} does not match: this is the wrong "
                "transmit file, or its pilots repeat within the period"
            )
        if is_lost.any() or not whole:
            time_us = 1e6 * size * int(np.r_[is_lost, True].argmax()) * done.comb.symbol_s
            raise DecodeError(
                f"loss of lock{where}, {time_us:.3g} us into the record: the signal is too weak or "
                "was interrupted, the phase slipped, or the AWG did not play the period seamlessly"
            )


def seam_doubts(done: Equalised, frame: Frame) -> list[Doubt]:
    """Whether the error is higher where the period starts again, as if the AWG pads it."""
    seams = np.arange(-done.symbols.start % frame.period, len(done.symbols), frame.period)
    if not len(seams):
        return []
    errors = []
    for shift in np.arange(_SHIFTS) * frame.period // _SHIFTS:
        at = (seams[:16, None] + np.arange(-_SEAM, _SEAM) + shift).ravel() % len(done.symbols)
        sent = frame.symbols.take(at + done.symbols.start, 2, mode="wrap")
        errors.append(unbiased(done.outputs.take(at, 2), sent)[1])
    # The errors are estimates, and after a long fibre the LO's phase noise comes in bursts.
    is_steady = errors[0] < max(errors[1:]) * chi2_threshold(sent.size / 4, _FALSE_ALARM)
    text = (
        "the equaliser's error rises at the start of each period, which lowers every figure: give "
        "the period a length that the AWG plays seamlessly"
    )
    return [] if is_steady else [Doubt(text, "warn")]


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
