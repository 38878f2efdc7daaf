"""The mark that the Kerr effect at each place leaves on the received symbols.

Seen from the transmitter, the Kerr effect at z turns the phase of the dispersed sent field u(z) by
w · S, where S holds its four Stokes parameters. w0 follows the power there, and the other three
weights follow the PDL so far. To first order the marks add up, so least squares give the weights
(T. Sasai and others, arXiv 2310.04936). Higher orders would bias that. So the marks are matched
here against what a split-step model with the weights so far leaves unexplained.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from labdsp._types import Complex, Mask, Real
from labdsp.dsp.dispersion import dispersion_rad
from labdsp.dsp.phase import phasor
from labdsp.dsp.pulses import root_raised_cosine
from labdsp.dsp.split_step import split_step
from labdsp.dsp.wide_fft import fft, ifft
from labdsp.tomography.observation import (
    PHASE_SYMBOLS,
    Block,
    Observation,
    at_unit_gain,
    without_slow_phase,
)

_LOBES, _FINE = 4, 8
"""The reach of the interpolation in steps of the grid, and how many slices make one step."""
_GRAM_SYMBOLS = 8192
_LINEAR_REACH = 3


class Grid:
    """Places so close that the mark of any place between them is an interpolation of theirs.

    Attributes:
        step_km: Their distance.
        places_km: (places,), which reach a little beyond both ends of the link.
        edges_km: (slices + 1,), those of the much thinner slices in which a profile is given.
        weights: (places, slices), from what each slice holds to the weights at the places.
    """

    def __init__(self, length_km: float, step_km: float) -> None:
        spare = _LOBES + 2
        count = math.ceil(length_km / step_km) + 2 * spare + 1
        self.step_km, self.places_km = step_km, (np.arange(count) - spare) * step_km
        edges = np.arange((_LOBES - 1) * _FINE, (count - _LOBES) * _FINE + 1) / _FINE
        self.edges_km: Real = (edges - spare) * step_km
        middles = (edges[:-1] + edges[1:]) / 2
        near = middles.astype(int) + np.arange(1 - _LOBES, _LOBES + 1)[:, None]
        lanczos = np.sinc(near - middles) * np.sinc((near - middles) / _LOBES)
        where = near.ravel(), np.tile(np.arange(len(middles)), 2 * _LOBES)
        self.weights = sparse.csc_array(
            ((lanczos / lanczos.sum(axis=0)).ravel(), where), (count, len(middles))
        )


@dataclass(frozen=True, eq=False)
class Evidence:
    """The normal equations of one observation, `information` · Gram · weights = `matches`.

    Attributes:
        information: Its symbols over the variance of their noise.
        matches: (4, places), for each Stokes parameter.
    """

    information: float
    matches: Real

    def in_units_of(self, unit: float) -> "Evidence":
        """For weights that are given as multiples of this."""
        return Evidence(self.information * unit**2, self.matches * unit)

    def in_more_noise(self, factor: float) -> "Evidence":
        """If the noise's variance is so many times larger than it seems."""
        return Evidence(self.information / factor, self.matches / factor)


class Marks:
    """Those of one signal on one grid.

    Attributes:
        power_gram: (places, places), the products of the marks of S0, for one symbol.
        pdl_gram: The same for any other Stokes parameter. Marks of different ones are orthogonal.
    """

    def __init__(
        self, grid: Grid, beta2_s2_per_km: float, rate_hz: float, roll_off: float, typical: Block
    ) -> None:
        """The Gram matrices depend only on the statistics of the symbols, which `typical` shows."""
        self._rate_hz, self._roll_off = rate_hz, roll_off
        self._dispersions_s2 = beta2_s2_per_km * np.diff([0, *grid.places_km, 0])
        sent = np.ascontiguousarray(typical.sent[:, :_GRAM_SYMBOLS])
        pulse = _Pulse(sent.shape[1], rate_hz, roll_off, typical.y_delay)
        self.power_gram = self._gram(sent, pulse, 0)
        self.pdl_gram = np.mean([self._gram(sent, pulse, n) for n in (1, 2, 3)], axis=0)

    def evidence(self, observation: Observation, weights_rad: Real) -> Evidence:
        """What it says of the weights (4, places), which are thought to be near `weights_rad`."""
        matches, energy = np.zeros(weights_rad.shape), 0.0
        for block in observation.blocks:
            pulse = _Pulse(block.sent.shape[1], self._rate_hz, self._roll_off, block.y_delay)
            modelled = self._modelled(block, pulse, weights_rad)
            error = _Unrelated(block.sent, block.used, pulse)(block.seen - modelled)
            energy += float(np.vdot(error, error).real)
            both = pulse.shaped(np.array([block.sent, error]))
            for place, spectra in enumerate(self._dispersed(both, pulse)):
                field, back = ifft(spectra)
                turned = (field * back.conj()).imag.sum(axis=0)
                matches[:, place] += _stokes(field) @ turned * (pulse.samples**2 / pulse.per_symbol)
        symbols, rows = observation.symbols, 1 if observation.end_pdl is None else 2
        variance = energy / (2 * rows * symbols)
        matches[0] += symbols * self.power_gram @ weights_rad[0]
        matches[1:] += symbols * weights_rad[1:] @ self.pdl_gram
        return Evidence(symbols / variance, matches / variance)

    def _modelled(self, block: Block, pulse: "_Pulse", weights_rad: Real) -> Complex:
        """The symbols through a fibre with these weights, and through the same receiver."""
        weights = weights_rad.T.astype(np.float32)
        (arrived,) = split_step(
            pulse.shaped(block.sent)[None],
            pulse.frequency_hz[None],
            self._dispersions_s2,
            np.ones(len(weights)),
            lambda place, field: weights[place] @ _stokes(field),
        )
        sent = block.sent * block.used
        seen = at_unit_gain(pulse.sampled(arrived) * block.used, sent)
        return at_unit_gain(without_slow_phase(seen, sent), sent)

    def _dispersed(self, spectra: Complex, pulse: "_Pulse") -> Iterator[Complex]:
        """The spectra at each place in turn."""
        first, step = (
            phasor(dispersion_rad(each, pulse.frequency_hz)) for each in self._dispersions_s2[:2]
        )
        yield (spectra := spectra * first)
        for _ in self._dispersions_s2[2:]:
            yield (spectra := spectra * step)

    def _gram(self, sent: Complex, pulse: "_Pulse", parameter: int) -> Real:
        unrelated = _Unrelated(sent, np.ones(sent.shape[1], bool), pulse)
        launched = pulse.shaped(sent)
        marks = np.empty((len(self._dispersions_s2) - 1, *sent.shape), np.complex64)
        responses = self._dispersed(np.ones(pulse.samples, np.complex64), pulse)
        for mark, response in zip(marks, responses, strict=True):
            field = ifft(launched * response)
            turned = fft(field * (_stokes(field)[parameter] * np.float32(pulse.samples)))
            mark[:] = unrelated(-1j * pulse.sampled(turned * response.conj()))
        parts = marks.reshape(len(marks), -1).view(np.float32)
        return np.asarray(parts @ parts.T, float) / sent.shape[1]


class _Pulse:
    """Between symbols and the unitary spectrum of their waveform, which has their power."""

    def __init__(self, symbols: int, rate_hz: float, roll_off: float, y_delay: float) -> None:
        # All but the faint ends of the third-order products then alias only outside the band.
        self.per_symbol = math.ceil(1.6 + 2 * roll_off)
        self.samples = self.per_symbol * symbols
        frequency = np.fft.fftfreq(self.samples, 1 / self.per_symbol)
        self.frequency_hz: Real = frequency * rate_hz
        delays = phasor(np.outer([0, -2 * np.pi * y_delay], frequency))
        response, scale = delays * root_raised_cosine(frequency, roll_off), self.samples**0.5
        self._shaping = (response * self.per_symbol / scale).astype(np.complex64)
        self._matched = (response.conj() * scale / self.per_symbol).astype(np.complex64)

    def shaped(self, symbols: Complex) -> Complex:
        return np.tile(fft(symbols), self.per_symbol) * self._shaping

    def sampled(self, spectra: Complex) -> Complex:
        return ifft((spectra * self._matched).reshape(2, self.per_symbol, -1).sum(axis=1))


class _Unrelated:
    """Takes out of an error what the transmitter and the receiver could have made as well.

    That is any short linear filter, IQ imbalance, a residual carrier, the compression of the
    modulators' arms, and a slow phase.
    """

    def __init__(self, sent: Complex, used: Mask, pulse: _Pulse) -> None:
        lags = range(-_LINEAR_REACH, _LINEAR_REACH + 1)
        terms = [np.roll(sent, lag, axis=1) for lag in lags]
        terms += [each.conj() for each in terms[_LINEAR_REACH - 1 : _LINEAR_REACH + 2]]
        field = ifft(pulse.shaped(sent)) * np.float32(pulse.samples**0.5)
        terms += [
            pulse.sampled(fft(arm**3)) / pulse.samples**0.5 for arm in (field.real, field.imag)
        ]
        rows = (np.vstack([*terms, np.ones(len(used))]) * used).astype(np.complex64)
        values, vectors = np.linalg.eigh((rows @ rows.conj().T).astype(complex))
        kept = values > 1e-5 * values.max()
        self._basis = (vectors[:, kept] / np.sqrt(values[kept])).conj().T.astype("F") @ rows
        self._adjoint = np.ascontiguousarray(self._basis.conj().T)
        turned = (1j * sent * used).reshape(2, -1, PHASE_SYMBOLS).view(np.float32)
        self._turned = turned / (np.linalg.norm(turned, axis=2, keepdims=True) + np.float32(1e-9))

    def __call__(self, error: Complex) -> Complex:
        error = error - error @ self._adjoint @ self._basis
        parts = error.view(np.float32).reshape(self._turned.shape)
        parts -= self._turned * np.vecdot(self._turned, parts)[..., None]
        return error


def _stokes(field: Complex) -> Real:
    """float32 (4, samples)."""
    x, y = np.square(field.real) + np.square(field.imag)
    cross = 2 * field[0] * field[1].conj()
    return np.array([x + y, x - y, cross.real, cross.imag])
