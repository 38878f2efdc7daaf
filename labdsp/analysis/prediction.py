"""The BER and the NGMI that a code would have on known channels in Gaussian noise.

For maximum likelihood, random codewords go through the receiver's own detector. The noise is drawn
stronger than it is, and each codeword is weighted back, so that rare errors are met as often as
common ones (importance sampling). The linear detectors have closed forms.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import BLOCK, LANES
from labdsp._types import Complex, Integer, Real
from labdsp.analysis import snr_matrix
from labdsp.analysis.gmi import gmi
from labdsp.analysis.soft import agree
from labdsp.analysis.union_bound import gray_ber, predicted_ber
from labdsp.coding.constellation import Constellation
from labdsp.coding.detection import detect_soft
from labdsp.coding.linear_detection import Detector, lmmse_filters, symbol_energy
from labdsp.coding.pt_codes import Code
from labdsp.dsp.grids import apply_matrices

_BAND_ROWS = 24
"""How many frequencies stand for a band."""
_POOL_ROWS, _POOL_CODEWORDS = 128, 512
_BOUND_IS_TIGHT = 1e-7
TABLE_DB = np.arange(-30, 50, 0.25)


class Rates(NamedTuple):
    """The figures on each of several channels."""

    ber: Real
    ngmi: Real


class Predictor:
    """The figures of one code and one detector, on channels given as in `snr_matrix`.

    Args:
        code: The code.
        detector: With "sic" the first layer is taken to be cancelled perfectly, as after its FEC.
        rng: Draws the codewords and the noise.
    """

    def __init__(self, code: Code, detector: Detector, rng: np.random.Generator) -> None:
        self.code, self.detector, self._rng = code, detector, rng

    def of_bands(self, bands: Sequence[Real], codewords: int) -> Rates:
        """The mean figures of each band (frequencies, 4), from about this many codewords each."""
        if self.detector != "ml":
            return Rates(*np.array([np.mean(self.of_channels(x, 0), axis=1) for x in bands]).T)
        rows, weights, dangers = zip(*map(self._pick, bands), strict=True)
        picked = np.concatenate([band[own] for band, own in zip(bands, rows, strict=True)])
        bers, ngmis = np.reshape(
            self.of_channels(picked, codewords // _BAND_ROWS), (2, len(bands), -1)
        )
        ber, loss = (bers * weights).sum(axis=1), ((1 - ngmis) * weights).sum(axis=1)
        for n in np.flatnonzero(ber < _BOUND_IS_TIGHT).tolist():
            own = np.unique(rows[n])
            ber[n] = predicted_ber(self.code, snr_matrix.as_channel(bands[n][own]))
            ber[n] *= dangers[n].mean() / dangers[n][own].mean()  # from these rows to the band
        return Rates(ber.clip(0, 0.5), 1 - loss.clip(0, 1))

    def _pick(self, band: Real) -> tuple[Integer, Real, Real]:
        """The frequencies that stand for a band, their weights, and how its errors are spread.

        Half of them go where the errors are, which may be a few poor subcarriers.
        """
        exponents = self._distance(band) / 4
        danger = np.exp(exponents.min() - exponents)
        chances = (danger / danger.sum() + 1 / len(band)) / 2
        marks = (np.arange(_BAND_ROWS) + self._rng.random()) / _BAND_ROWS
        rows = np.minimum(np.searchsorted(np.cumsum(chances), marks), len(band) - 1)
        return rows, 1 / (chances[rows] * len(band) * _BAND_ROWS), danger

    def of_channels(self, snr: Real, codewords: int) -> Rates:
        """The figures on each of (channels, 4), from about this many codewords each."""
        if self.detector != "ml":
            return Rates(*(each.mean(axis=1) for each in self.of_axes(snr)))
        repeats = -(-codewords // _POOL_CODEWORDS)
        count = simd.padded(max(codewords // repeats, 1), BLOCK)
        rows = np.repeat(snr, repeats, axis=0)
        parts = [
            self._simulate(rows[first : first + _POOL_ROWS], count)
            for first in range(0, len(rows), _POOL_ROWS)
        ]
        ber, loss = np.concatenate(parts).reshape(len(snr), repeats, 2).mean(axis=1).T
        return Rates(ber, 1 - loss)

    def of_axes(self, snr: Real) -> Rates:
        """(channels, axes): the figures of each real symbol after a linear detector."""
        shape, channel = self.code.constellation, snr_matrix.as_channel(snr)
        variance = lmmse_filters(self.code, channel, self.detector == "sic").variance
        sinr_db = 10 * np.log10(symbol_energy(shape) / variance)
        return Rates(gray_ber(shape, variance), np.interp(sinr_db, TABLE_DB, ngmi_table(shape)))

    def _distance(self, snr: Real) -> Real:
        """(channels,): about the least squared distance between two received codewords."""
        least = (snr @ self._steps.T).min(axis=1)
        if self.code.axes > 4:  # steps on several axes can then hide in the weak polarization
            volume = np.sqrt(snr_matrix.determinant(snr)) * self._steps[:, 0].min()
            least = np.minimum(least, volume)
        return np.asarray(least)

    @functools.cached_property
    def _steps(self) -> Real:
        """(axes, 4): the energy and the Stokes vector of the least step on each axis."""
        basis = self.code.basis * np.diff(np.unique(self.code.constellation.levels)).min()
        return 2 * snr_matrix.of_matrices(basis @ basis.conj().swapaxes(1, 2))

    @functools.cached_property
    def _pool(self) -> tuple[Complex, Complex, Real]:
        """Random codewords, noise of unit variance, and the energy of each codeword's noise."""
        shape, rng = (_POOL_ROWS, _POOL_CODEWORDS), self._rng
        words = rng.integers(0, 1 << self.code.bits, shape, np.int32)
        noise = rng.standard_normal((_POOL_ROWS, 2, _POOL_CODEWORDS, 4), np.float32) * 0.5**0.5
        energy = np.square(noise).sum(axis=(1, 3))
        return (
            self.code.encode(words),
            noise.view(np.complex64).reshape(-1, 2, 2 * shape[1]),
            energy,
        )

    def _simulate(self, snr: Real, count: int) -> Real:
        """(channels, 2): the BER, and the information that a bit loses."""
        rng, rows = self._rng, len(snr)
        picks, first = rng.permutation(_POOL_ROWS)[:rows], rng.integers(_POOL_CODEWORDS - count + 1)
        symbols, noise, energy = self._pool
        span = np.s_[picks, :, 2 * first : 2 * (first + count)]
        # The nearest boundary is Q deviations away, and the noise has eight dimensions.
        boost = 1 + np.maximum(self._distance(snr) / 2 - 2, 0).clip(0, 60) / 9
        # A random rotation at the output makes the pool's noise new to each channel.
        a, b = rng.standard_normal((rows, 4)).view(complex).T
        turns = np.array([[a, -b.conj()], [b, a.conj()]]) / np.hypot(abs(a), abs(b))
        channel = turns.transpose(2, 0, 1) @ snr_matrix.as_channel(snr)
        received = apply_matrices(channel, symbols[span])
        received += noise[span] * np.sqrt(boost, dtype=np.float32)[:, None, None]
        excess = (1 - boost).astype(np.float32)[:, None] * energy[picks, first : first + count]
        weights = np.exp(excess.clip(-60)) * (boost**4).astype(np.float32)[:, None]
        words, llr = detect_soft(self.code, received, channel, "pruned")
        return _posterior_sums(llr, words, weights) / (count * self.code.bits)


@functools.lru_cache(maxsize=16)
def ngmi_table(constellation: Constellation) -> Real:
    """The NGMI on a scalar Gaussian channel, at each SNR of `TABLE_DB`."""
    shift_db = 10 * np.log10(2 * symbol_energy(constellation))
    bits = 2 * constellation.bits_per_axis
    return np.array([gmi(constellation, snr_db - shift_db) / bits for snr_db in TABLE_DB])


@kernel
def _posterior_sums(llr: Real, words: Integer, weights: Real) -> Real:
    """(rows, 2): the weighted errors that the LLRs expect of the decided words, and their entropy.

    With true LLRs both have the mean of the counted figures, and less scatter.
    """
    rows, bits, count = llr.shape
    sums, counted = np.empty((rows, 2)), np.ones(count, np.bool_)
    agreement = np.empty((bits, count), np.float32)
    for row in range(rows):
        for bit in range(bits):
            agree(llr[row, bit], words[row], bits - 1 - bit, counted, agreement[bit])
        errors, entropy = simd.splat(0), simd.splat(0)
        for n in range(0, count, LANES):
            wrong, surprise, product = simd.splat(0), simd.splat(0), simd.splat(1)
            for bit in range(bits):
                value = simd.load(agreement, bit * count + n)
                size = simd.minimum(simd.absolute(value), 40)
                odds = simd.exp(0 - size)
                doubt = odds / (1 + odds)
                wrong += simd.where_less(value, 0, 1 - doubt, doubt)
                surprise += size * doubt
                product *= 1 + odds
            weight = simd.load(weights, row * count + n)
            errors += wrong * weight
            entropy += (surprise + simd.log(product)) * weight
        sums[row, 0], sums[row, 1] = simd.total(errors), simd.total(entropy) / np.log(2)
    return sums
