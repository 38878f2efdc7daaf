"""The 2x2 equaliser's training and its run, and the carrier recovery after it."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from labdsp._types import Complex, Integer, Real
from labdsp.dsp.butterfly import Butterfly
from labdsp.dsp.phase import phasor
from labdsp.errors import DecodeError
from labdsp.systems.single_carrier.coherent.settings import EqualiserSettings
from labdsp.systems.single_carrier.common import unbiased

_FITTED_SYMBOLS = 1 << 14
_TRAINING_STEPS = (0.1, 0.03)
"""Over the number of taps."""
_PHASE_STEPS = (0.01, 0.03, 0.1, 0.3)
_TRAINING_PHASE_STEP = 0.1
_REACHES = (4, 8, 16, 32, 64, 128, 256)
"""The phase is averaged over one of these many symbols either side, whichever does best."""
_IMAGE_TAPS = 21
_LOADING = 1e-3
"""Keeps the taps from growing at frequencies that the matched filter has emptied."""


@dataclass(frozen=True, eq=False)
class Recovered:
    """The symbols after carrier recovery.

    Attributes:
        outputs: (polarizations, symbols).
        phase_rad: (symbols,), the carrier's as the first of them saw it.
        taps: (outputs, inputs, taps) at the end.
    """

    outputs: Complex
    phase_rad: Real
    taps: Complex


def equalise(
    signal: Complex, first: int, known: Complex, levels: Real, settings: EqualiserSettings
) -> Recovered:
    """Equalise (1 or 2, samples), in which the symbols start at `first`.

    `known` is (1 or 2, symbols), and zero after any training.
    """
    rows = len(known)
    both = np.broadcast_to(known, (2, known.shape[1]))  # a lone polarization is decoded twice
    training = both[:, : min(np.count_nonzero(known[0]), _FITTED_SYMBOLS)]
    butterfly = Butterfly(settings.taps)

    def run(known: Complex, step: float, phase_step: float) -> tuple[Complex, Complex]:
        done = butterfly.run(signal, first, known, levels, step=step, phase_step=phase_step)
        butterfly.phasors[:] = done.phasors[:, 64]  # the next pass starts there again
        return done.outputs, done.phasors

    # LMS finds the carrier's phase, and least squares then the taps that it would take long to.
    for step in _TRAINING_STEPS:
        outputs, phasors = run(training, step / max(settings.taps, 17), _TRAINING_PHASE_STEP)
    windows = _windows(signal, settings.taps, first + 2 * np.arange(training.shape[1]))
    phasors = _phase_factors(outputs * phasors.conj(), training)
    fitted = _least_squares(windows, training * phasors.conj())
    butterfly.taps[:, : len(signal)] = fitted.T.conj().reshape(2, len(signal), -1)

    def error(phase_step: float) -> float:
        butterfly.phasors[:] = phasors[:, 0]
        return float(np.square(np.abs(run(training, 0.0, phase_step)[0] - training)).mean())

    phase_step = min(_PHASE_STEPS, key=error)
    butterfly.phasors[:] = phasors[:, 0]
    outputs, phasors = (each[:rows] for each in run(both, settings.step, phase_step))
    if not np.isfinite(outputs).all():
        raise DecodeError("the equaliser diverged: lower equaliser.step")
    wanted = known if known.all() else np.where(known != 0, known, _nearest(outputs, levels))
    carriers = outputs * phasors.conj()
    phasors = _phase_factors(carriers, wanted)
    phase_rad = -np.unwrap(np.angle(phasors[0]).astype(float))
    return Recovered(carriers * phasors, phase_rad, butterfly.taps[:rows, : len(signal)])


def widely_linear_noise(outputs: Complex, sent: Complex) -> list[float]:
    """Each row's noise after a further filter on the outputs, their conjugates and a constant.

    What this gains is the transmitter's IQ imbalance, skew and carrier leak. It is fitted to
    `sent`, and the share of the noise that the fit absorbs is added back.
    """
    count = min(sent.shape[1], 2 * _FITTED_SYMBOLS)
    windows = _windows(outputs[:, :count], _IMAGE_TAPS, np.arange(count))
    terms = np.hstack([windows, windows.conj(), np.ones((count, 1), np.complex64)])
    fitted = (terms @ _least_squares(terms, sent[:, :count])).T
    kept = 1 - terms.shape[1] / count
    return [unbiased(*each)[1] / kept for each in zip(fitted, sent[:, :count], strict=True)]


def _phase_factors(outputs: Complex, wanted: Complex) -> Complex:
    """(rows, symbols), the factor that undoes the phase of `outputs` against `wanted`.

    A symbol has no say in its own factor, which would hide part of its noise.
    """
    products = (wanted * outputs.conj()).astype(np.complex128)
    edge = _REACHES[-1] + 1
    sums = np.pad(products, ((0, 0), (edge, edge))).cumsum(axis=1)

    def factors(reach: int, count: int) -> Complex:
        around = sums[:, edge + reach :][:, :count] - sums[:, edge - reach - 1 :][:, :count]
        return phasor(np.angle(around - products[:, :count]))

    def fit(reach: int) -> float:
        count = min(products.shape[1], _FITTED_SYMBOLS)
        return float(np.vdot(factors(reach, count), products[:, :count]).real)

    return factors(max(_REACHES, key=fit), products.shape[1])


def _nearest(outputs: Complex, levels: Real) -> Complex:
    between = (levels[1:] + levels[:-1]) / 2
    real, imag = (levels[np.searchsorted(between, axis)] for axis in (outputs.real, outputs.imag))
    return np.asarray(real + 1j * imag, np.complex64)


def _windows(signal: Complex, taps: int, centres: Integer) -> Complex:
    """(centres, rows x taps), zero beyond the signal's ends."""
    padded = np.pad(signal[:, : centres[-1] + taps], ((0, 0), (taps // 2, taps // 2)))
    return np.hstack([sliding_window_view(row, taps)[centres] for row in padded])


def _least_squares(terms: Complex, wanted: Complex) -> Complex:
    """(terms, rows): the weights of (symbols, terms) that best give (rows, symbols)."""
    adjoint = terms.conj().T
    gram = (adjoint @ terms).astype(np.complex128)
    gram += _LOADING * gram.diagonal().real.mean() * np.eye(len(gram))
    return np.asarray(np.linalg.solve(gram, adjoint @ wanted.T), np.complex64)
