"""Fitting a `PairFilter` by least squares to known symbols, however few and scattered they are.

The taps and the carrier's phase are fitted in turn. LMS would need a known symbol at nearly every
step, and would learn the phase of each subcarrier apart.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from labdsp._jit import kernel
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.pilot_phase import pilot_factors
from labdsp.dsp.response import least_squares, loaded_gram
from labdsp.dsp.single_carrier.pair_filter import BLOCK_SYMBOLS, PairFilter, Parts

RUN = 64
"""Known symbols are taken in groups of this many, in each of which the channel holds still."""
_MOST_RUNS = 256
_ROUGH_TAPS, _ROUGH_RUN, _ROUGH_MEMORY = 9, 16, 16
_LOADING = 1e-4
_KNOWN_A_WEIGHT = 6
_SPARE_TAPS, _EXPLAINED = 4, 1.4
"""A tap is of use if it explains this many times what chance does."""
_WORTH_TRACKING = 0.005
"""The share of the error that following the channel must remove: 0.02 dB."""
_TRACKED_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Training:
    """A signal and what is known of it.

    Attributes:
        signal: complex64 (branches, polarizations, samples), with symbol n at the sample 2 n.
        known: complex64 (branches, rows, known).
        at: (known,), the ascending numbers of those symbols.
        mirrors: (branches,), each one's mirror; None to equalise each alone.
    """

    signal: Complex
    known: Complex
    at: Integer
    mirrors: Integer | None

    @property
    def inputs(self) -> int:
        """Of each branch's filter."""
        return int(self.signal.shape[1] * (1 if self.mirrors is None else 2))

    def thinned(self, most: int) -> "Training":
        """With at most about `most` known symbols, in whole runs that are spread evenly."""
        length = _run(min(most, len(self.at)))
        runs = min(most, len(self.at)) // length
        starts = np.linspace(0, len(self.at) - length, runs).astype(int)
        kept = (starts[:, None] + np.arange(length)).ravel()
        return replace(self, known=self.known.take(kept, 2), at=self.at[kept])

    def terms(self, branch: int, taps: int, factors: Complex) -> Complex:
        """(known, taps x inputs), the middle tap first, turned by `factors` (branches, known)."""
        lanes, offsets = self.signal.shape[1], _outwards(taps)
        terms = np.empty((len(self.at), taps, self.inputs), np.complex64)
        _gather(self.signal[branch], self.at, offsets, factors[branch], 0, terms)
        if self.mirrors is not None:
            other = self.mirrors[branch]
            _gather(self.signal[other], self.at, offsets, factors[other], lanes, terms)
        return terms.reshape(len(terms), -1)


@dataclass(frozen=True, eq=False)
class _Phase:
    """The factors that undo the carrier: one walk, and for each branch a line against it."""

    common: Complex
    lines: Real

    def of_lines(self, at: Real | Integer) -> Complex:
        return phasor(self.lines[:, :1] + self.lines[:, 1:] * at)

    def factors(self, at: Integer) -> Complex:
        return self.of_lines(at) * self.common


def fit_filter(training: Training, taps: int, track: bool = True) -> PairFilter:
    """The filter of least error. It follows the channel if that changes and `track` allows it.

    Args:
        training: From `Training.thinned`.
        taps: Of each filter, half a symbol apart.
        track: Whether the taps may change along the record.
    """
    rough = _rough_phase(training)
    phase = _aligned(training, min(taps, _ROUGH_TAPS + (taps - _ROUGH_TAPS) // 4 * 2), rough)[0]
    weights, changes, error = _fixed(training, taps, phase)
    blocks = (np.arange(-(-training.signal.shape[2] // (2 * BLOCK_SYMBOLS))) + 0.5) * BLOCK_SYMBOLS
    spans = training.at.reshape(changes.shape[1], -1)[:, [0, -1]]
    width = None
    if track and _smoothing(changes, spans, training.inputs, 4)[0] > _WORTH_TRACKING * error:
        # Fixed taps may have led the phase astray, so this starts from the rough one.
        moving, width, left = _tracked(training, taps, rough, spans, blocks)
        phase, weights, width = (rough, moving, width) if left < error else (phase, weights, None)
    weights = weights.reshape(*weights.shape[:2], taps, training.inputs, -1)
    natural = weights[:, :, _outwards(taps).argsort()].transpose(0, 1, 4, 3, 2)
    lanes, turns = training.signal.shape[1], phase.of_lines(blocks)[..., None, None, None]
    parts = [natural[..., :lanes, :] * turns]
    if training.mirrors is not None:
        parts.append(natural[..., lanes:, :].conj() * turns[training.mirrors])
    return PairFilter(np.concatenate(parts, 3, dtype=np.complex64), training.mirrors, width)


def needed_taps(training: Training, most: int) -> int:
    """How many taps do best, by Akaike's final prediction error, with a few to spare.

    With few known symbols, each tap that is not needed costs SNR.
    """
    count, inputs = len(training.at), training.inputs
    most = min(most, max(count // (_KNOWN_A_WEIGHT * inputs), _ROUGH_TAPS) - 1 | 1)
    phase, outputs = _aligned(training, min(most, _ROUGH_TAPS), _rough_phase(training))
    factors = phase.factors(training.at)
    most = min(most, _reach(training, most, factors, training.known - outputs) + 2 * _SPARE_TAPS)
    errors = np.zeros(most * inputs)
    for branch, known in enumerate(training.known):
        terms = training.terms(branch, most, factors)
        explained = np.square(np.abs(_whitened(_root(terms), terms, known[None])[0])).cumsum(axis=0)
        errors += np.log(np.maximum(np.square(np.abs(known)).mean(1) - explained, 1e-6)).mean(1)
    sizes = inputs * np.arange(1, most + 1, 2)
    # Akaike's 2 is too much, since many of the weights lie outside the band and fit no noise.
    costs = errors[sizes - 1] / len(training.known) + _EXPLAINED * sizes / count
    return min(2 * int(costs.argmin()) + 1 + _SPARE_TAPS, most)


def _reach(training: Training, most: int, factors: Complex, error: Complex) -> int:
    """Roughly as `needed_taps`, and far faster, from what each tap alone explains of an error."""
    excess = np.zeros(most)
    for branch, own in enumerate(error):
        terms = training.terms(branch, most, factors)
        by_chance = np.vdot(own, own).real * np.square(np.abs(terms[:, : training.inputs])).mean()
        explained = np.square(np.abs(own.conj() @ terms)).sum(axis=0) / by_chance
        excess += explained.reshape(most, -1).mean(axis=1) - _EXPLAINED
    return max(2 * int(excess.cumsum()[::2].argmax()) + 1, _ROUGH_TAPS)


def _run(known: int) -> int:
    """The known symbols of one run: more than `RUN` where there would be too many runs."""
    return RUN * max(known // (_MOST_RUNS * RUN), 1)


def _outwards(taps: int) -> Integer:
    steps = np.arange(taps)
    return np.where(steps % 2, steps // 2 + 1, -(steps // 2))


def _root(terms: Complex) -> Complex:
    """The Cholesky factor of the terms' covariance. It keeps their order, so shorter fits nest."""
    return np.linalg.cholesky(loaded_gram(terms, _LOADING) / len(terms))


def _whitened(root: Complex, terms: Complex, wanted: Complex) -> Complex:
    """(runs, terms, rows): the best weights for each run of `wanted` (runs, rows, known)."""
    sums = (wanted.conj() @ terms.reshape(len(wanted), -1, len(root))).conj() / wanted.shape[2]
    solved = scipy.linalg.solve_triangular(root, sums.reshape(-1, len(root)).T, lower=True)
    return np.asarray(solved.T.reshape(sums.shape).swapaxes(1, 2), np.complex64)


def _unwhitened(root: Complex, white: Complex) -> Complex:
    return np.asarray(np.linalg.inv(root).conj().T.astype(np.complex64) @ white)


def _in_runs(values: Complex, runs: int) -> Complex:
    return values.reshape(len(values), runs, -1).swapaxes(0, 1)


def _parts(terms: Complex, weights: Complex, lanes: int, inputs: int) -> tuple[Complex, Complex]:
    """(rows, known) from the direct terms and from the mirror's, for (runs, terms, rows)."""
    is_direct = (np.arange(weights.shape[1]) % inputs < lanes)[:, None]
    both = np.concatenate([weights * is_direct, weights * ~is_direct], axis=2)
    outputs = (terms.reshape(len(weights), -1, terms.shape[1]) @ both).reshape(len(terms), 2, -1)
    return outputs[:, 0].T, outputs[:, 1].T


def _rough_phase(training: Training) -> _Phase:
    """From the channel's strongest taps alone, since no equaliser exists yet."""
    alone, products = replace(training, mirrors=None), []
    ones = np.ones((len(training.known), len(training.at)), np.complex64)
    for branch, known in enumerate(training.known):
        terms = alone.terms(branch, _ROUGH_TAPS, ones)
        runs = _in_runs(known.conj(), len(terms) // _ROUGH_RUN)
        responses = runs @ terms.reshape(len(runs), _ROUGH_RUN, -1)
        products.append(_against_recent(responses.reshape(len(runs), -1)).repeat(_ROUGH_RUN))
    lines = _lines(np.array(products), training.at)
    total = (products * _Phase(ones[0], -lines).of_lines(training.at)).sum(axis=0)
    return _Phase(total / (np.abs(total) + 1e-20), lines)


def _lines(products: Complex, at: Integer) -> Real:
    """(branches, 2): each one's phase against the middle branch's, as a constant and a slope.

    The AWG's clock sets the subcarriers' spacing, and no estimate of it is exact enough.
    """
    sums = products.reshape(len(products), -1, RUN).sum(axis=2)
    turns_rad = np.unwrap(np.angle(sums * sums[len(sums) // 2].conj()).astype(float))
    return np.asarray(np.polyfit(at.reshape(-1, RUN).mean(axis=1), turns_rad.T, 1)[::-1].T)


def _aligned(training: Training, taps: int, rough: _Phase) -> tuple[_Phase, Complex]:
    """The phase and the outputs after a first fit, in which each branch stands alone."""
    alone, at, outputs = replace(training, mirrors=None), training.at, []
    factors = rough.factors(at)
    for branch, known in enumerate(training.known):
        terms = alone.terms(branch, taps, factors)
        outputs.append((terms @ least_squares(terms, known, _LOADING)).T)
    turns = _lines((training.known * np.conj(outputs)).sum(axis=1), at)
    direct = outputs * _Phase(rough.common, turns).of_lines(at)[:, None]
    common = _common(training, Parts(np.ascontiguousarray(direct), None), rough.common)
    return _Phase(common, rough.lines + turns), direct * (common * rough.common.conj())


def _fixed(training: Training, taps: int, phase: _Phase) -> tuple[Complex, Complex, float]:
    """The weights (branches, 1, terms, rows), what each run would change of them, and the error."""
    factors, weights, changes, error = phase.factors(training.at), [], [], 0.0
    for branch, known in enumerate(training.known):
        terms = training.terms(branch, taps, factors)
        root = _root(terms)
        weights.append(_unwhitened(root, _whitened(root, terms, known[None])))
        left = known - (terms @ weights[-1][0]).T
        changes.append(_whitened(root, terms, _in_runs(left, len(terms) // _run(len(terms)))))
        error += np.vdot(left, left).real / training.known.size
    return np.array(weights), np.array(changes), error


def _common(training: Training, parts: Parts, before: Complex) -> Complex:
    return pilot_factors(parts.products(training.known) * before, training.at, leaves_out=True)


def _tracked(
    training: Training, taps: int, phase: _Phase, spans: Integer, blocks: Real
) -> tuple[Complex, float, float]:
    """The weights (branches, blocks, terms, rows), the time that they rest on, and the error.

    Each run's best weights are smoothed over the other runs, so that no symbol's own noise is
    fitted. The covariance of the whole record stands in for each run's, so this is repeated.
    """
    at, lanes, inputs, runs = training.at, training.signal.shape[1], training.inputs, len(spans)
    shape = (len(training.known), runs, taps * inputs, training.known.shape[1])
    smooth, raw, times = np.zeros(shape, np.complex64), np.empty(shape, np.complex64), spans.mean(1)
    roots = [_root(training.terms(x, taps, phase.factors(at))) for x in range(len(raw))]
    for number in range(_TRACKED_ROUNDS + 1):
        factors, parts = phase.factors(at), []
        for branch, (known, root) in enumerate(zip(training.known, roots, strict=True)):
            terms = training.terms(branch, taps, factors)
            parts.append(_parts(terms, _unwhitened(root, smooth[branch]), lanes, inputs))
            left = _in_runs(known - sum(parts[-1]), runs)
            raw[branch] = smooth[branch] + _whitened(root, terms, left)
        direct, image = np.array(parts).swapaxes(0, 1)
        _, width, order = _smoothing(raw, spans, inputs)
        smooth = _smoothed(raw, _smoother(times, spans, width), order)
        if number:
            both = Parts(np.ascontiguousarray(direct), np.ascontiguousarray(image.conj()))
            phase = replace(phase, common=_common(training, both, phase.common))
    white = _smoothed(raw, _smoother(blocks, spans, width), order)
    weights = np.array([_unwhitened(*each) for each in zip(roots, white, strict=True)])
    return weights, width, float(np.square(np.abs(training.known - direct - image)).mean())


def _smoothing(
    raw: Complex, spans: Integer, inputs: int, ratio: int = 2
) -> tuple[float, float, int]:
    """The error that the best smoothing removes, its width, and how many weights it moves.

    Each is judged by how well it predicts a run's weights (branches, runs, terms, rows) from
    those of the other runs. The widths that are tried differ by `ratio`.
    """
    times, moving = spans.mean(axis=1), raw - raw.mean(axis=1, keepdims=True)
    least, longest = 0.7 * np.median(np.diff(times)), float(times[-1] - times[0])
    best = (0.0, longest, 0)
    for width in np.geomspace(longest / 2, least, 2 + int(np.log(longest / least) / np.log(ratio))):
        predicted = _smoothed(moving, _smoother(times, spans, width), raw.shape[2])
        gains = ((2 * moving - predicted) * predicted.conj()).real.mean(axis=(0, 1, 3))
        gains = gains.cumsum()[inputs - 1 :: inputs]
        best = max(best, (float(gains.max()), float(width), inputs * (int(gains.argmax()) + 1)))
        if best[1] > 7 * width and best[0]:
            break
    return best


def _smoother(times: Real, spans: Integer, width: float) -> Real:
    """(times, runs): a local straight line in a Gaussian window, without a time's own run."""
    apart = ((spans.mean(axis=1) - times[:, None]) / width).astype(np.float32)
    weights = np.exp(np.maximum(-0.5 * np.square(apart), -30))
    is_own = (spans[:, 0] < times[:, None] + BLOCK_SYMBOLS / 2) & (
        times[:, None] - BLOCK_SYMBOLS / 2 <= spans[:, 1]
    )
    weights *= np.where(is_own, np.float32(1e-20), np.float32(1))
    weights /= weights.sum(axis=1, keepdims=True)
    centre = (weights * apart).sum(axis=1, keepdims=True)
    spread = (weights * np.square(apart - centre)).sum(axis=1, keepdims=True) + 0.02
    return np.asarray(weights * (1 - centre * (apart - centre) / spread))


def _smoothed(raw: Complex, smoother: Real, order: int) -> Complex:
    """The first `order` weights through `smoother`, and the mean of the others."""
    result = np.empty((len(raw), len(smoother), *raw.shape[2:]), np.complex64)
    result[:] = raw.mean(axis=1, keepdims=True)
    moving = np.ascontiguousarray(raw[:, :, :order]).view(np.float32).reshape(*raw.shape[:2], -1)
    result[:, :, :order] = (
        (smoother @ moving).view(np.complex64).reshape(result[:, :, :order].shape)
    )
    return result


@kernel
def _gather(
    signal: Complex, at: Integer, offsets: Integer, factors: Complex, first: int, terms: Complex
) -> None:
    """Fill the inputs from `first` on; those after the branch's own are conjugated."""
    last, sign = signal.shape[1] - 1, np.float32(-1 if first else 1)
    for lane in range(len(signal)):
        source = signal[lane]
        for n in range(len(at)):
            middle, factor, row = 2 * at[n], factors[n], terms[n]
            for t in range(len(offsets)):  # the ends repeat the first and the last sample
                value = source[np.uint64(min(max(middle + offsets[t], 0), last))] * factor
                row[t, np.uint64(first + lane)] = complex(value.real, sign * value.imag)


@kernel
def _against_recent(responses: Complex) -> Complex:
    """(runs,): the factor that turns each of (runs, taps) into line with the runs before it."""
    factors, recent = np.empty(len(responses), np.complex64), responses[0].copy()
    for step in range(-min(4 * _ROUGH_MEMORY, len(responses) - 1), len(responses)):
        response, match = responses[abs(step)], 0j  # it settles on its way back to the first run
        for n in range(len(recent)):
            match += recent[n] * response[n].conjugate()
        factors[abs(step)] = factor = match / (abs(match) + 1e-30)
        for n in range(len(recent)):
            recent[n] += (response[n] * factor - recent[n]) / _ROUGH_MEMORY
    return factors
