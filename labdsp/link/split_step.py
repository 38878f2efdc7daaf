"""The Manakov equation by the symmetric split-step Fourier method.

Each WDM channel has a field of its own, only as wide as it needs. The channels turn each other's
phase and polarization but do not mix into new frequencies, which dispersion suppresses. A single
field obeys the whole equation, so a comb given as one wide field has four-wave mixing too.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from labdsp._jit import kernel
from labdsp._types import Complex, Real
from labdsp.link._turns import cos_sin
from labdsp.link.fibre import beta2_s2_per_km

_MANAKOV = 8 / 9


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


def step_edges(span: Span, power_w: float, step_rad: float, step_km: float) -> Real:
    """(steps + 1,), in km: steps that grow as the power falls, within both limits.

    >>> step_edges(Span(100, 0.2, 17, 1.3), 1e-3, 0.01, 50).round().tolist()
    [0.0, 9.0, 22.0, 45.0, 95.0, 100.0]
    """
    rad_per_km = _MANAKOV * span.gamma_per_w_km * power_w
    edges = [0.0]
    while edges[-1] < span.length_km * (1 - 1e-9):
        rate = rad_per_km * math.exp(-span.alpha_per_km * edges[-1])
        edges.append(edges[-1] + (step_km if rate * step_km <= step_rad else step_rad / rate))
    return np.array([*edges[:-1], span.length_km])


def manakov(spectra: Complex, frequency_hz: Real, span: Span, edges_km: Real) -> Complex:
    """Propagate over a span, and make up its loss without noise.

    Args:
        spectra: (channels, 2, samples), the unitary spectra of periodic fields in √W.
        frequency_hz: (channels, samples), that of each bin from the comb's centre.
        span: The fibre.
        edges_km: From `step_edges`.

    Returns:
        complex64 spectra of the same shape.
    """
    spectra = np.array(spectra, np.complex64, order="C")
    turns_per_km = -np.pi * beta2_s2_per_km(span.dispersion_ps_nm_km) * np.square(frequency_hz)
    stokes = np.empty((4, spectra.shape[2]), np.float32)
    at_km = 0.0
    for start_km, stop_km in itertools.pairwise(edges_km):
        middle_km = (start_km + stop_km) / 2
        _disperse(spectra, turns_per_km, middle_km - at_km)
        fields = scipy.fft.ifft(spectra, norm="ortho", overwrite_x=True)
        rad_per_w = _MANAKOV * span.gamma_per_w_km * span.effective_km(start_km, stop_km)
        _kerr(fields, np.float32(-rad_per_w / (2 * np.pi)), stokes)
        spectra, at_km = scipy.fft.fft(fields, norm="ortho", overwrite_x=True), middle_km
    _disperse(spectra, turns_per_km, span.length_km - at_km)
    return spectra


@kernel
def _disperse(spectra: Complex, turns_per_km: Real, length_km: float) -> None:
    for channel in range(len(spectra)):
        x, y, turns = spectra[channel, 0], spectra[channel, 1], turns_per_km[channel]
        for k in range(len(x)):
            turn = complex(*cos_sin(turns[k] * length_km))
            x[k] *= turn
            y[k] *= turn


@kernel
def _kerr(fields: Complex, turns_per_w: np.float32, stokes: Real) -> None:
    """The Kerr effect alone, exactly.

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
