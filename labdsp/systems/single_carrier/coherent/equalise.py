"""The 2x2 equaliser's training and its run, and the carrier phase estimation after it."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex
from labdsp.coding.points import Points
from labdsp.dsp.butterfly import Butterfly
from labdsp.dsp.cpe import phase_factors
from labdsp.dsp.response import least_squares, windows
from labdsp.errors import DecodeError

_TRAINING_STEPS = (0.1, 0.03)
"""Over the number of taps."""
_PHASE_STEP, _DECIDED_PHASE_STEPS = 0.1, (0.01, 0.03, 0.1, 0.3)
_LOADING = 1e-4
_FASTER = (1, 2.5, 6, 15)
"""The multiples of the step that are tried on a changing channel."""
_MOST_STEP = 0.3
_FITTED_AT_ONCE = 4096
_LAG_BLOCK, _LAG_BLOCKS, _SLIGHT_LAG = 512, 64, 0.02


@dataclass(frozen=True, eq=False)
class Trained:
    """Taps that were fitted to a stretch of known symbols.

    Attributes:
        taps: (outputs, inputs, taps), which act as w^H u.
        stretch: The symbols that they were fitted to.
        outputs: (outputs, symbols of the stretch), after CPE.
        phasors: Likewise, the factors that undid the carrier's phase.
        has_phase: False for a real baseband signal, which has no carrier.
    """

    taps: Complex
    stretch: slice
    outputs: Complex
    phasors: Complex
    has_phase: bool

    def filter(self, signal: Complex, start: int, count: int) -> Complex:
        """(outputs, count): `signal` through the taps from the symbol `start` on, with no CPE."""
        nothing = np.zeros((len(self.taps), count), np.complex64)
        return _butterfly(self.taps).run(signal, 2 * start, nothing, step=0, phase_step=0).outputs


@dataclass(frozen=True, eq=False)
class Recovered:
    """The symbols after the equaliser and CPE.

    Attributes:
        outputs: (outputs, symbols).
        phasors: Likewise, the factors that undid the carrier's phase.
        taps: (outputs, inputs, taps) at the end.
        step: That of the taps.
        is_tracked: Whether the channel changed, so that the equaliser ran both ways.
    """

    outputs: Complex
    phasors: Complex
    taps: Complex
    step: float
    is_tracked: bool = False


def train(
    signal: Complex, known: Complex, start: int, taps: int = 61, has_phase: bool = True
) -> Trained:
    """Fit the equaliser by least squares, after LMS has found the carrier's phase.

    Args:
        signal: (1 or 2, samples) at two a symbol, with symbol 0 at sample 0.
        known: (1 or 2, symbols) from the symbol `start` on; zero where not known.
        start: See `known`.
        taps: Of each filter, half a symbol apart.
        has_phase: False for a real baseband signal.

    Returns:
        The `taps` (outputs, inputs, taps), and the `outputs` that they give for the known symbols.

    Example:
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> sc.train(x.signal, x.known[:, 100:4000], 100).taps.shape
        (2, 2, 61)
    """
    phasors, is_known = np.ones_like(known), known.all(axis=0)
    if has_phase:
        butterfly = Butterfly(taps)
        for backwards, step in zip((True, False), _TRAINING_STEPS, strict=True):
            done = butterfly.run(
                signal,
                2 * start,
                known,
                step=step / max(taps, 17),
                phase_step=_PHASE_STEP,
                backwards=backwards,
            )
        phasors = phase_factors(done.outputs * done.phasors.conj(), known)
    terms = windows(signal, taps, 2 * start, known.shape[1], 2)
    # A constant among the terms spares the taps a notch at any residual carrier.
    terms = np.hstack([terms, phasors[:1].T.conj()])
    kept = slice(None) if is_known.all() else is_known
    fitted = least_squares(terms[kept], (known * phasors.conj())[:, kept], _LOADING)[:-1]
    weights = fitted.T.conj().reshape(len(known), len(signal), taps)
    outputs = (terms[:, :-1] @ fitted).T * phasors
    return Trained(weights, slice(start, start + known.shape[1]), outputs, phasors, has_phase)


def equalise(
    signal: Complex,
    trained: Trained,
    known: Complex,
    points: Complex | None = None,
    step: float = 2e-4,
) -> Recovered:
    """Run the LMS equaliser and CPE over a whole signal.

    Args:
        signal: As for `train`.
        trained: From `train`.
        known: (outputs, symbols); zero where not known.
        points: (outputs, points), the nearest of which stands in for an unknown symbol.
            Without them nothing is learnt there.
        step: That of the taps.

    Returns:
        The equalised `outputs` (outputs, symbols), the `phasors` of the CPE, and the last `taps`.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> outputs = sc.equalise(x.signal, x.trained, x.known).outputs
        >>> bool(np.mean(np.abs(outputs - x.known) ** 2) < 0.1)
        True
    """
    recovered = _Run(signal, trained, known, points).forwards(step)
    if not np.isfinite(recovered.outputs).all():
        raise DecodeError("the equaliser diverged: lower equaliser.step")
    return recovered


def track(
    signal: Complex, trained: Trained, known: Complex, points: Complex | None, best: Recovered
) -> Recovered:
    """Improve on `best`, which `equalise` gave for these arguments, if the channel changes.

    LMS then lags behind. It is run forwards and backwards, so that the two lags cancel in the
    mean, and with the step that gives the least error.

    Args:
        signal: As for `equalise`.
        trained: From `train`.
        known: (outputs, symbols); zero where not known.
        points: (outputs, points) for decisions, or None.
        best: From `equalise`.

    Returns:
        `best`, or a result of the same shapes with less error.

    Example:
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> still = sc.equalise(x.signal, x.trained, x.known)
        >>> sc.track(x.signal, x.trained, x.known, None, still).outputs.shape == x.known.shape
        True
    """
    run, step = _Run(signal, trained, known, points), best.step
    if points is None and not trained.has_phase:
        still = _fixed(signal, known, trained.taps.shape[2])
        best = min(best, still, key=lambda each: run.error(each.outputs))
    if not (step and _lag(best.outputs, run.wanted(best.outputs)) > _SLIGHT_LAG):
        return best
    errors = [run.error(best.outputs)]
    for factor in _FASTER:
        if factor > 1 and factor * step * trained.taps[0].size > _MOST_STEP:
            break
        trial = run.both_ways(factor * step)
        errors.append(run.error(trial.outputs))
        if errors[-1] == min(errors):
            best = trial
        elif factor > 1 and points is None:
            break
    return best


class _Run:
    """Passes over one signal, each of which starts from the training."""

    def __init__(
        self, signal: Complex, trained: Trained, known: Complex, points: Complex | None
    ) -> None:
        self._signal, self._trained, self._known, self._points = signal, trained, known, points
        self._phase_step = _PHASE_STEP * trained.has_phase
        if points is not None and trained.has_phase:
            self._phase_step = min(_DECIDED_PHASE_STEPS, key=self._training_error)

    def forwards(self, step: float) -> Recovered:
        return self._pass(self._rewound(step), step, self._known, False)

    def both_ways(self, step: float) -> Recovered:
        butterfly = self._rewound(step)
        there = self._pass(butterfly, step, self._known, False)
        back = self._pass(butterfly, step, self.wanted(there.outputs), True)
        return replace(there, outputs=(there.outputs + back.outputs) / 2, is_tracked=True)

    def wanted(self, outputs: Complex) -> Complex:
        """The known symbols, and any decisions."""
        if self._points is None:
            return self._known
        decided = np.array([nearest(*each) for each in zip(outputs, self._points, strict=True)])
        return np.where(self._known != 0, self._known, decided)

    def error(self, outputs: Complex) -> float:
        """At the best gain, so that a lag which only shrinks the outputs does not count."""
        wanted = self.wanted(outputs)
        seen = outputs * (wanted != 0)
        match = abs(np.vdot(wanted, seen)) ** 2 / np.vdot(wanted, wanted).real
        return float(np.nan_to_num(np.vdot(seen, seen).real / match, nan=np.inf))

    def _rewound(self, step: float) -> Butterfly:
        """At symbol 0, from the middle of the training, where its taps fit a changing channel."""
        butterfly, stretch = _butterfly(self._trained.taps), self._trained.stretch
        middle = (stretch.stop - stretch.start) // 2
        butterfly.phasors[:] = self._trained.phasors[:, middle]
        known = self._known[:, : stretch.start + middle]
        butterfly.run(
            self._signal,
            0,
            known,
            self._points,
            backwards=True,
            step=step,
            phase_step=self._phase_step,
        )
        return butterfly

    def _pass(self, butterfly: Butterfly, step: float, known: Complex, back: bool) -> Recovered:
        done = butterfly.run(
            self._signal,
            0,
            known,
            self._points,
            backwards=back,
            step=step,
            phase_step=self._phase_step,
        )
        taps = butterfly.taps[: len(known), : len(self._signal)].copy()
        if not (self._trained.has_phase and np.isfinite(done.outputs).all()):
            return Recovered(done.outputs, done.phasors, taps, step)
        carriers = done.outputs * done.phasors.conj()
        phasors = phase_factors(carriers, self.wanted(done.outputs))
        return Recovered(carriers * phasors, phasors, taps, step)

    def _training_error(self, phase_step: float) -> float:
        butterfly, stretch = _butterfly(self._trained.taps), self._trained.stretch
        butterfly.phasors[:] = self._trained.phasors[:, 0]
        known = self._known[:, stretch]
        done = butterfly.run(self._signal, 2 * stretch.start, known, step=0, phase_step=phase_step)
        return float(np.square(np.abs(done.outputs - known)).sum(where=known != 0))


def _fixed(signal: Complex, known: Complex, taps: int) -> Recovered:
    """The best fixed taps for a real signal. Under strong ISI they beat LMS, whose taps jitter."""
    gram, count = np.zeros((taps + 2, taps + 2)), known.shape[1]
    for start in range(0, count, _FITTED_AT_ONCE):
        wanted = known[0, start : start + _FITTED_AT_ONCE].real
        near = windows(signal.real, taps, 2 * start, len(wanted), 2)
        terms = np.column_stack([near, np.ones_like(wanted), wanted]) * (wanted != 0)[:, None]
        gram += terms.T @ terms
    loading = _LOADING * gram[:taps, :taps].trace() / taps * np.eye(taps + 1)
    weights = np.linalg.solve(gram[:-1, :-1] + loading, gram[:-1, -1]).astype(np.complex64)
    fitted = weights[None, None, :-1]
    done = _butterfly(fitted).run(signal, 0, known, step=0, phase_step=0)
    return Recovered(done.outputs + weights[-1], done.phasors, fitted, 0.0)


def nearest(outputs: Complex, points: Complex) -> Complex:
    """The nearest of `points` to each of `outputs`."""
    return np.asarray(points[Points("", points).nearest(outputs)], np.complex64)


def _butterfly(taps: Complex) -> Butterfly:
    butterfly = Butterfly(taps.shape[2])
    butterfly.taps[:, : taps.shape[1]] = taps
    return butterfly


def _lag(outputs: Complex, wanted: Complex) -> float:
    """The share of the error that a turn of the polarization or a delay would remove.

    The error of the best taps is uncorrelated with the outputs, in any block.
    """
    starts = np.linspace(1, outputs.shape[1] - _LAG_BLOCK - 1, _LAG_BLOCKS).astype(int)
    places = starts[:, None] + np.arange(_LAG_BLOCK)
    error = ((wanted[:, places] - outputs[:, places]) * (wanted[:, places] != 0)).swapaxes(0, 1)
    slopes = (outputs[:, places + 1] - outputs[:, places - 1]) * 0.5**0.5
    terms = np.vstack([outputs[:, places], slopes]).transpose(1, 2, 0)
    explained = np.square(np.abs(error @ terms.conj())).sum() / np.square(np.abs(terms)).mean()
    return float((explained / np.square(np.abs(error)).sum() - terms.shape[2]) / _LAG_BLOCK)
