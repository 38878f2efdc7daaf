"""The Manakov equation by the symmetric split-step Fourier method, forwards or backwards.

After D. Marcuse, C. R. Menyuk and P. K. A. Wai, J. Lightwave Technol. 15, 1735 (1997).
Each WDM channel has a field of its own, only as wide as it needs. The channels turn each other's
phase and polarization but do not mix into new frequencies, which dispersion suppresses. A single
field obeys the whole equation, so a comb given as one wide field has four-wave mixing too.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Complex, Real
from labdsp.dsp._turns import cos_sin
from labdsp.dsp.dispersion import beta2_s2_per_km
from labdsp.dsp.wide_fft import fft, ifft

MANAKOV = 8 / 9
"""The share of the Kerr effect that is left when the polarization changes fast along the fibre."""


@dataclass(frozen=True)
class Span:
    """A length of fibre, without its amplifier."""

    length_km: float
    loss_db_km: float
    dispersion_ps_nm_km: float
    gamma_per_w_km: float

    @property
    def alpha_per_km(self) -> float:
        """The rate at which power decays."""
        return self.loss_db_km * math.log(10) / 10

    def effective_km(self, start_km: float, stop_km: float) -> float:
        """The integral over a stretch of the power, in units of the launched power."""
        alpha, length_km = self.alpha_per_km, stop_km - start_km
        own_km = -math.expm1(-alpha * length_km) / alpha if alpha else length_km
        return math.exp(-alpha * start_km) * own_km

    def place_km(self, shares: Real) -> Real:
        """Where these shares of the span's nonlinear phase have built up.

        >>> Span(80, 0.2, 17, 1.3).place_km(np.array([0, 0.5, 1])).round(1).tolist()
        [0.0, 14.5, 80.0]
        """
        if not (alpha := self.alpha_per_km):
            return shares * self.length_km
        return np.asarray(-np.log1p(shares * math.expm1(-alpha * self.length_km)) / alpha)


def step_edges(span: Span, power_w: float, step_rad: float, step_km: float) -> Real:
    """(steps + 1,), in km: steps that grow as the power falls, within both limits.

    >>> step_edges(Span(100, 0.2, 17, 1.3), 1e-3, 0.01, 50).round().tolist()
    [0.0, 9.0, 22.0, 45.0, 95.0, 100.0]
    """
    rad_per_km = MANAKOV * span.gamma_per_w_km * power_w
    edges = [0.0]
    while edges[-1] < span.length_km * (1 - 1e-9):
        rate = rad_per_km * math.exp(-span.alpha_per_km * edges[-1])
        edges.append(edges[-1] + (step_km if rate * step_km <= step_rad else step_rad / rate))
    return np.array([*edges[:-1], span.length_km])


def manakov(spectra: Complex, frequency_hz: Real, span: Span, edges_km: Real) -> Complex:
    """Propagate over a span, or a part of it, and make up the loss without noise.

    Args:
        spectra: (channels, 2, samples), the unitary spectra of periodic fields in √W.
        frequency_hz: (channels, samples), that of each bin from the comb's centre.
        span: The fibre.
        edges_km: Those of the steps, from the start of the span, as `step_edges` gives them.

    Returns:
        complex64 spectra of the same shape.
    """
    middles_km = (edges_km[:-1] + edges_km[1:]) / 2
    lengths_km = np.diff(np.r_[edges_km[0], middles_km, edges_km[-1]])
    effective_km = np.array([span.effective_km(*each) for each in itertools.pairwise(edges_km)])
    dispersions_s2 = beta2_s2_per_km(span.dispersion_ps_nm_km) * lengths_km
    return split_step(
        spectra, frequency_hz, dispersions_s2, MANAKOV * span.gamma_per_w_km * effective_km
    )


def split_step(
    spectra: Complex,
    frequency_hz: Real,
    dispersions_s2: Real,
    rad_per_w: Real,
    sensed_power: Callable[[int, Complex], Real] | None = None,
) -> Complex:
    """Dispersion and the Kerr effect in turn. Negated and in reverse order, they undo themselves.

    Args:
        spectra: As for `manakov`.
        frequency_hz: As for `manakov`.
        dispersions_s2: (steps + 1,), beta2 times the length before each step, and after the last.
        rad_per_w: (steps,), by how much each step retards the phase.
        sensed_power: For one channel: from a step's number and the field (2, samples) to the
            float32 power (samples,) that turns its phase, in place of the field's own. It must be
            in proportion to the field's square, since that comes at any scale.

    Returns:
        complex64 spectra of the same shape.

    >>> sent, hz = np.eye(2, 64)[None] + 0.1j, np.fft.fftfreq(64, 1e-11)[None]
    >>> s2, rad = np.array([1e-21, 2e-21, 0]), np.array([50.0, 20.0])
    >>> arrived = split_step(sent, hz, s2, rad)
    >>> np.allclose(split_step(arrived, hz, -s2[::-1], -rad[::-1]), sent, atol=1e-5)
    True
    """
    spectra, samples = np.array(spectra, np.complex64, order="C"), spectra.shape[2]
    turns_per_s2 = -np.pi * np.square(frequency_hz)
    stokes = np.empty((4, samples), np.float32)
    for step, rad in enumerate(rad_per_w):
        _disperse(spectra, turns_per_s2, dispersions_s2[step])
        fields = ifft(spectra)  # not unitary: their power is too low by the factor `samples`
        turns_per_w = np.float32(-rad * samples / (2 * np.pi))
        if sensed_power:
            _turn(fields[0], turns_per_w, sensed_power(step, fields[0]))
        elif len(fields) == 1:
            _turn(fields[0], turns_per_w, power(fields[0]))
        else:
            _kerr(fields, turns_per_w, stokes)
        spectra = fft(fields)
    _disperse(spectra, turns_per_s2, dispersions_s2[-1])
    return spectra


@kernel
def power(field: Complex) -> Real:
    """float32 (samples,), that of both rows of a complex64 field together."""
    x, y, total = field[0], field[1], np.empty(field.shape[1], np.float32)
    for n in range(len(x)):
        total[n] = (x[n] * x[n].conjugate()).real + (y[n] * y[n].conjugate()).real
    return total


@kernel
def _turn(field: Complex, turns_per_w: np.float32, power_w: Real) -> None:
    """The Kerr effect of a channel on itself."""
    x, y = field[0], field[1]
    for n in range(len(x)):
        turn = complex(*cos_sin(turns_per_w * power_w[n]))
        x[n] *= turn
        y[n] *= turn


@kernel
def _disperse(spectra: Complex, turns_per_s2: Real, dispersion_s2: float) -> None:
    for channel in range(len(spectra)):
        x, y, turns = spectra[channel, 0], spectra[channel, 1], turns_per_s2[channel]
        for k in range(len(x)):
            turn = complex(*cos_sin(turns[k] * dispersion_s2))
            x[k] *= turn
            y[k] *= turn


@kernel
def _kerr(fields: Complex, turns_per_w: np.float32, stokes: Real) -> None:
    """The Kerr effect alone on several channels, exactly.

    It keeps each channel's power p, and the power P and Stokes vector S of their sum. So each
    channel's phase turns by 3 P / 2 - p, and its polarization about S by |S|.
    """
    half = np.float32(0.5)
    stokes[:] = 0
    s0, s1, s2, s3 = stokes[0], stokes[1], stokes[2], stokes[3]
    for channel in range(len(fields)):
        x, y = fields[channel, 0], fields[channel, 1]
        for n in range(len(x)):
            in_x, in_y = (x[n] * x[n].conjugate()).real, (y[n] * y[n].conjugate()).real
            s0[n] += in_x + in_y
            s1[n] += half * (in_x - in_y)
        for n in range(len(x)):
            cross = x[n] * y[n].conjugate()
            s2[n] += cross.real
            s3[n] += cross.imag
    for channel in range(len(fields)):
        x, y = fields[channel, 0], fields[channel, 1]
        for n in range(len(x)):
            u, v, cross = x[n], y[n], complex(s2[n], s3[n])
            length = np.sqrt(s1[n] * s1[n] + s2[n] * s2[n] + s3[n] * s3[n] + np.float32(1e-36))
            cosine, sine = cos_sin(turns_per_w * length)
            across = complex(np.float32(0), sine / length)
            own = (u * u.conjugate() + v * v.conjugate()).real
            turn = complex(*cos_sin(turns_per_w * (np.float32(1.5) * s0[n] - own)))
            x[n] = turn * (cosine * u + across * (s1[n] * u + cross * v))
            y[n] = turn * (cosine * v + across * (cross.conjugate() * u - s1[n] * v))
