"""Four half-symbol-spaced LMS filters with the carrier's phase tracked inside them.

`Butterfly` is the conventional 2x2 equaliser. `AlamoutiButterfly` joins the two slots of an
Alamouti pair from one polarization. Both put out each estimate before they learn from it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import REGISTER
from labdsp._types import Complex, Mask, Real
from labdsp.errors import SettingsError

_SIGNS = np.tile(np.array([1, -1], np.float32), REGISTER // 2)
_ROOT_HALF = np.float32(0.5**0.5)
_TINY = np.float32(1e-20)
_SLIP_COSINE = np.float32(0.5)
"""A known pair overrules the tracker beyond 60 degrees: a slip is 90, and noise rarely over 45."""


@dataclass(frozen=True, eq=False)
class Equalised:
    """What one pass gives.

    Attributes:
        outputs: complex64 (2, updates).
        phasors: complex64 (trackers, updates), the factor that undid the carrier's phase.
        restarted: (updates,), where a known pair overruled the tracker.
    """

    outputs: Complex
    phasors: Complex
    restarted: Mask


class _Filters:
    """The taps w (outputs, inputs, taps), which act as w^H u and start at zero."""

    def __init__(self, taps: int) -> None:
        if taps < 1 or taps % 2 == 0:
            raise SettingsError(f"an equaliser has an odd number of taps, got {taps}")
        floats = simd.padded(2 * taps, REGISTER)
        self._padded = np.zeros((2, 2, floats // 2), np.complex64)
        self._used = (np.arange(floats) < 2 * taps).astype(np.float32)
        self._count = taps

    @property
    def taps(self) -> Complex:
        """A view, which may be written to."""
        return self._padded[..., : self._count]

    def _inputs(self, signal: Complex, first: int, span: int) -> Complex:
        """Rows in which the window centred on sample `first` starts at 0; zero beyond the ends."""
        inputs = np.zeros((2, span + self._padded.shape[2]), np.complex64)
        start = first - self._count // 2
        part = signal[:, max(start, 0) : max(start + inputs.shape[1], 0)]
        inputs[: len(part), max(-start, 0) :][:, : part.shape[1]] = part
        return inputs


class Butterfly(_Filters):
    """The conventional equaliser, with a first-order phase loop on each output."""

    def __init__(self, taps: int) -> None:
        super().__init__(taps)
        self.phasors = np.ones(2, np.complex64)

    def run(
        self,
        signal: Complex,
        first: int,
        known: Complex,
        points: Complex | None = None,
        *,
        step: float,
        phase_step: float,
        backwards: bool = False,
        modulus: float = 0.0,
    ) -> Equalised:
        """One pass, which goes on from the last one's taps and phases.

        Args:
            signal: (1 or 2, samples), at two samples a symbol.
            first: The sample of the first symbol.
            known: (1 or 2, symbols); zero where not known.
            points: (points,) or (1 or 2, points). The nearest stands in for an unknown symbol.
                Without them nothing is learnt there.
            step: That of the taps.
            phase_step: That of the phase loops.
            backwards: Whether to go from the last symbol to the first.
            modulus: If given, the constant modulus algorithm drives the power towards it instead.
        """
        rows, count = known.shape
        both = np.ascontiguousarray(known if rows == 2 else known[[0, 0]], np.complex64)
        choices = np.atleast_2d(np.array([] if points is None else points, np.complex64))[[0, -1]]
        outputs, phasors = np.empty_like(both), np.empty_like(both)
        inputs = self._inputs(signal, first, 2 * count)
        state = (self._padded, self._used, self.phasors)
        steps = np.array([step, phase_step, modulus], np.float32)
        _conventional(inputs, both, choices, *state, steps, backwards, outputs, phasors)
        return Equalised(outputs[:rows], phasors[:rows], np.zeros(count, bool))


class AlamoutiButterfly(_Filters):
    """The joint equaliser and phase tracker of Faruk et al. (2016).

    The second slot enters conjugated, so one phase factor p serves it as p* and the first as p.

    Args:
        taps: Of each filter.
        published: Whether p learns from the first output alone and keeps a free modulus, as in
            the paper. Otherwise it learns from both, and has unit modulus.
        recover: Whether a known pair that follows an unknown one may overrule the tracker. A slip
            of p by a quarter turn exchanges the outputs where both polarizations arrive equally.
            Decisions cannot see that, but one known pair measures p with no ambiguity.
    """

    def __init__(self, taps: int, *, published: bool = False, recover: bool = True) -> None:
        super().__init__(taps)
        self.phasor = np.ones(1, np.complex64)
        self._rules = (published, recover)

    def run(
        self, signal: Complex, first: int, known: Complex, *, step: float, phase_step: float
    ) -> Equalised:
        """One pass, which goes on from the last one's taps and phase.

        Args:
            signal: (samples,), at two samples a symbol and of about unit power.
            first: The sample of the first pair's first slot.
            known: (2, pairs); zero where the nearest QPSK point has to stand in.
            step: That of the taps.
            phase_step: That of the phase factor.
        """
        known = np.ascontiguousarray(known, np.complex64)
        pairs = known.shape[1]
        inputs = self._inputs(signal[None], first, 4 * pairs)
        np.conjugate(inputs[0, 2:], inputs[1, :-2])
        outputs, phasors = np.empty_like(known), np.empty((1, pairs), np.complex64)
        restarted = np.zeros(pairs, bool)
        state = (self._padded, self._used, self.phasor)
        steps = np.array([step, phase_step], np.float32)
        _alamouti(inputs, known, *state, steps, *self._rules, outputs, phasors, restarted)
        return Equalised(outputs, phasors, restarted)


@inline
def _filter(taps: Complex, source: int, inputs: Complex, start: int) -> tuple[Any, Any]:
    """For each output, terms whose `complex_total` is what one input gives, from `start` on."""
    floats, signs = 2 * taps.shape[2], simd.load_register(_SIGNS, 0)
    real_0 = imag_0 = real_1 = imag_1 = simd.splat_register(0)
    for k in range(0, floats, REGISTER):
        u = simd.load_register(inputs, 2 * (source * inputs.shape[1] + start) + k)
        turned = simd.swap_pairs(u)
        w_0 = simd.load_register(taps, source * floats + k)
        w_1 = simd.load_register(taps, (2 + source) * floats + k)
        real_0, imag_0 = real_0 + w_0 * u, imag_0 + w_0 * turned
        real_1, imag_1 = real_1 + w_1 * u, imag_1 + w_1 * turned
    return _terms(real_0, imag_0, signs), _terms(real_1, imag_1, signs)


@inline
def _terms(real: Any, imag: Any, signs: Any) -> Any:
    return simd.where_less(signs, 0, simd.swap_pairs(imag) - imag, real + simd.swap_pairs(real))


@inline
def _adapt(
    taps: Complex, source: int, inputs: Complex, start: int, used: Real, g_0: complex, g_1: complex
) -> None:
    """Add one input's window, times a gain for each output, to its two filters."""
    floats, signs = 2 * taps.shape[2], simd.load_register(_SIGNS, 0)
    for k in range(0, floats, REGISTER):
        u = simd.load_register(inputs, 2 * (source * inputs.shape[1] + start) + k)
        u *= simd.load_register(used, k)
        turned = simd.swap_pairs(u)
        at_0, at_1 = source * floats + k, (2 + source) * floats + k
        w_0, w_1 = simd.load_register(taps, at_0), simd.load_register(taps, at_1)
        simd.store(taps, at_0, w_0 + g_0.real * u - g_0.imag * signs * turned)
        simd.store(taps, at_1, w_1 + g_1.real * u - g_1.imag * signs * turned)


@inline
def _unit(z: complex) -> complex:
    return z * (np.float32(1) / np.sqrt(z.real * z.real + z.imag * z.imag + _TINY))


@inline
def _nearest_qpsk(z: complex) -> complex:
    real, imag = np.copysign(_ROOT_HALF, z.real), np.copysign(_ROOT_HALF, z.imag)
    return np.complex64(complex(real, imag))  # type: ignore[return-value]


@inline
def _error(z: complex, known: complex, points: Complex, row: int, modulus: float) -> complex:
    if known != 0:
        return known - z
    if modulus:
        return z * (modulus - z.real * z.real - z.imag * z.imag)
    error, least = z - z, np.float32(1e30)
    for k in range(points.shape[1]):
        apart = points[row, k] - z
        distance = apart.real * apart.real + apart.imag * apart.imag
        if distance < least:
            error, least = apart, distance
    return error


@kernel
def _conventional(
    inputs: Complex,
    known: Complex,
    points: Complex,
    taps: Complex,
    used: Real,
    state: Complex,
    steps: Real,
    backwards: bool,
    outputs: Complex,
    phasors: Complex,
) -> None:
    p_x, p_y, step, phase_step = state[0], state[1], steps[0], steps[1]
    for k in range(known.shape[1]):
        n = known.shape[1] - 1 - k if backwards else k
        xx, yx = _filter(taps, 0, inputs, 2 * n)
        xy, yy = _filter(taps, 1, inputs, 2 * n)
        u_x, u_y = simd.complex_total(xx + xy), simd.complex_total(yx + yy)
        x, y = p_x * u_x, p_y * u_y
        outputs[0, n], outputs[1, n], phasors[0, n], phasors[1, n] = x, y, p_x, p_y
        e_x = _error(x, known[0, n], points, 0, steps[2])
        e_y = _error(y, known[1, n], points, 1, steps[2])
        g_x, g_y = step * p_x * e_x.conjugate(), step * p_y * e_y.conjugate()
        for source in range(2):
            _adapt(taps, source, inputs, 2 * n, used, g_x, g_y)
        p_x = _unit(p_x + phase_step * e_x * u_x.conjugate())
        p_y = _unit(p_y + phase_step * e_y * u_y.conjugate())
    state[0], state[1] = p_x, p_y


@kernel
def _alamouti(
    inputs: Complex,
    known: Complex,
    taps: Complex,
    used: Real,
    state: Complex,
    steps: Real,
    published: bool,
    recover: bool,
    outputs: Complex,
    phasors: Complex,
    restarted: Mask,
) -> None:
    p, step, phase_step = state[0], steps[0], steps[1] / np.float32(2 if published else 4)
    was_known = False
    for n in range(known.shape[1]):
        first, second = _filter(taps, 0, inputs, 4 * n), _filter(taps, 1, inputs, 4 * n)
        u11, u21 = simd.complex_total(first[0]), simd.complex_total(first[1])
        u12, u22 = simd.complex_total(second[0]), simd.complex_total(second[1])
        d_o, d_e = known[0, n], known[1, n]
        is_known = d_o != 0
        if recover and is_known and not was_known:
            from_first = d_o * u11.conjugate() + d_e * u21.conjugate()
            measured = from_first + d_o.conjugate() * u12 + d_e.conjugate() * u22
            if (measured * p.conjugate()).real < _SLIP_COSINE * abs(measured * p):
                p, restarted[n] = abs(p) * _unit(measured), True
        was_known = is_known

        v_o, v_e = p * u11 + p.conjugate() * u12, p * u21 + p.conjugate() * u22
        outputs[0, n], outputs[1, n], phasors[0, n] = v_o, v_e, p
        if not is_known:
            d_o, d_e = _nearest_qpsk(v_o), _nearest_qpsk(v_e)
        e_o, e_e = d_o - v_o, d_e - v_e
        turn = step * (_unit(p) if published else p)
        g_o, g_e = e_o.conjugate(), e_e.conjugate()
        _adapt(taps, 0, inputs, 4 * n, used, turn * g_o, turn * g_e)
        _adapt(taps, 1, inputs, 4 * n, used, turn.conjugate() * g_o, turn.conjugate() * g_e)
        # The paper's two factors enter only as (p1 + p2*) / 2, so one stands for both.
        slope = e_o * u11.conjugate() + g_o * u12
        if published:
            p += phase_step * slope
        else:
            p = _unit(p + phase_step * (slope + e_e * u21.conjugate() + g_e * u22))
    state[0] = p
