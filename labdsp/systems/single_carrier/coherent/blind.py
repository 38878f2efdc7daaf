"""Locking without known symbols: CMA, the CFO from a power of the symbols, and a phase search."""

import numpy as np

from labdsp._types import Array, Complex
from labdsp.coding.points import Points
from labdsp.dsp.butterfly import Butterfly
from labdsp.dsp.cpe import blind_phase_search, symmetry
from labdsp.dsp.phase import phasor
from labdsp.dsp.symbol_sync import strongest_tone
from labdsp.errors import DecodeError
from labdsp.systems.single_carrier.coherent.equalise import nearest

_TAPS = 21
_STEPS = (3e-3, 2e-3, 1e-3, 1e-3, 5e-4, 2e-4)
_LOCKED = 0.65
"""Locked symbols lie at most this far from their decisions, in power, against unlocked ones."""


def constant_modulus(signal: Complex, points: Points) -> Complex:
    """(polarizations, symbols) at unit power, by the constant modulus algorithm (CMA).

    After D. N. Godard, IEEE Trans. Commun. 28, 1867 (1980). Left alone, both outputs may settle
    on one polarization, so the second starts at right angles to where the first has settled.
    """
    power = np.square(np.abs(points.values))
    modulus = float(np.square(power).mean() / power.mean())
    butterfly, unknown = Butterfly(_TAPS), np.zeros((2, signal.shape[1] // 2), np.complex64)
    butterfly.taps[0, int(np.square(np.abs(signal)).sum(axis=1).argmax()), _TAPS // 2] = 0.7
    rows = len(signal)
    for row in range(rows):
        if row:
            butterfly.taps[1] = butterfly.taps[0, ::-1, ::-1].conj() * np.array([[-1], [1]])
        for step in _STEPS:
            done = butterfly.run(signal, 0, unknown, step=step, phase_step=0, modulus=modulus)
    outputs = done.outputs[:rows]
    if not np.isfinite(outputs).all():
        raise DecodeError("the blind equaliser diverged: the record holds bursts or no signal")
    energy = np.square(np.abs(butterfly.taps)).sum(axis=2)
    if rows == 2 and energy.trace() < energy.sum() / 2:
        outputs = outputs[::-1]  # "x" is the one that arrives mostly on the X lanes
    return np.asarray(outputs / (outputs.std(axis=1, keepdims=True) + 1e-20))


def lock(outputs: Complex, points: Points, has_phase: bool) -> tuple[Complex, float]:
    """The decisions on CMA's `outputs` (rows, symbols), and their CFO in cycles a symbol."""
    cycles = 0.0
    if has_phase:
        cycles = strongest_tone(outputs ** symmetry(points)) / symmetry(points)
        outputs = outputs * phasor(-2 * np.pi * cycles * np.arange(outputs.shape[1]))
        outputs = np.array([row * blind_phase_search(row, points) for row in outputs])
    return nearest(outputs, points.values), cycles


def check_lock(outputs: Array, points: Points, name: str) -> None:
    """Refuse outputs (symbols,) that decisions would flatter: a cloud, a ring, or too few points.

    Any signal lies near to some point of a dense constellation, so the SNR alone cannot tell.
    """
    outputs = outputs[:: 1 + len(outputs) // 16384]
    spin = np.exp(2j * np.pi * 0.381966 * np.arange(len(outputs)))
    unlocked: Array = np.linspace(-2, 2, 999) if np.isrealobj(outputs) else outputs * spin
    error, worst = (
        np.square(np.abs(x - nearest(x, points.values))).mean() for x in (outputs, unlocked)
    )
    used = np.bincount(points.nearest(outputs)) > len(outputs) / len(points.values) / 50
    if not error < _LOCKED * worst or used.sum() <= len(points.values) / 2:
        raise DecodeError(
            f"blind decoding does not lock on {name.upper()}: the signal is not {points.name} at "
            "this symbol rate, or is too noisy for it. Give the sent symbols if you have them"
        )
