"""Following a polarization that turns within a record.

One scrambler, wherever it stands among PDL and DGD, makes each column of H a mix of at most four
fixed spectra. The training gives those spectra. Their weights are smooth in time, and come from
the pilots or from decisions. The record is then changed to what a still channel would have given,
so that only its noise still moves.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.dsp.smoothing import smooth_response, white_variance
from labdsp.dsp.splines import SplineFit
from labdsp.dsp.whitening import adjoint, inverse, product, whitening_matrices
from labdsp.systems.ofdm.channel.training import training_of, training_places
from labdsp.systems.ofdm.frame import Frame

_MOST_SPECTRA = 4
_KNOTS = (16, 32, 64, 128, 256, 512, 1024)
"""The distances between the spline's knots that are tried, in symbols."""
_STEP = 16
"""The channel is looked at every this many symbols, for its PDL, its speed and its noise."""
_UNEVEN_NOISE = 0.015
"""The variance of the noise's polarization within a block that costs about 0.03 dB."""
_LOOKS = 8


@dataclass(frozen=True, eq=False)
class Motion:
    """A channel that changes from symbol to symbol.

    Attributes:
        spectra: (used, 2, polarizations, terms).
        weights: (symbols, polarizations, terms). H is the sum of their products over the terms.
        noise: (steps, 2, 2), the noise's covariance up to a factor.
        variance: The variance of an entry of H.
    """

    spectra: Complex
    weights: Complex
    noise: Complex
    variance: float = 0.0

    def _square(self) -> tuple[Complex, Complex]:
        """One polarization gets an orthogonal partner, so that H has an inverse."""
        if self.spectra.shape[2] == 2:
            return self.spectra, self.weights
        partner = self.spectra[:, ::-1].conj() * np.array([[[-1]], [[1]]], np.float32)
        weights = np.concatenate([self.weights, self.weights.conj()], axis=1)
        return np.concatenate([self.spectra, partner], axis=2), weights

    def matrices(self, rows: slice = slice(None)) -> Complex:
        """(rows, steps, 2, 2): H in the middle of every step."""
        spectra, weights = self._square()
        columns = spectra[rows].transpose(2, 0, 1, 3).reshape(2, -1, spectra.shape[3])
        values = columns @ weights[_middles(len(weights))].transpose(1, 2, 0)
        return np.asarray(values.reshape(2, -1, 2, values.shape[2]).transpose(1, 3, 2, 0))

    @functools.cached_property
    def some_matrices(self) -> Complex:
        """`matrices` on a few subcarriers across the band."""
        return self.matrices(self._some).astype(np.complex128)

    @property
    def _some(self) -> slice:
        step = max(1, len(self.spectra) // _LOOKS)
        return slice(step // 2, None, step)

    def as_it_was(self, held: Complex, some: bool = False) -> Complex:
        """`matrices`, with what an estimate (used, 2, polarizations) after `hold_still` adds."""
        rows = self._some if some else slice(None)
        return np.asarray(self.matrices(rows) @ (inverse(self.still) @ held)[rows, None])

    def speed_rad(self, times: Real) -> float:
        """The mean turn in a symbol's time, on the Poincaré sphere."""
        matrices = self.some_matrices
        turns = whitening_matrices(product(matrices, adjoint(matrices))) @ matrices
        cosine = np.abs((turns[:, 1:] * turns[:, :-1].conj()).sum(axis=(2, 3))) / 2
        span = np.ptp(times[_middles(len(times))])
        return float(2 * np.arccos(cosine.clip(max=1)).mean(axis=0).sum() / max(span, 1))

    @functools.cached_property
    def still(self) -> Complex:
        """(used, 2, 2): the channel that `hold_still` gives. Its noise is white on average."""
        some = self.some_matrices
        moves = some[:, some.shape[1] // 2, None] @ inverse(some)
        whitener = whitening_matrices((moves @ self.noise @ adjoint(moves)).mean(axis=(0, 1)))
        spectra, weights = self._square()
        middle = (spectra * weights[_middles(len(weights))[some.shape[1] // 2]]).sum(axis=3)
        return np.asarray(whitener @ middle * np.sqrt(np.einsum("npp->n", self.noise).mean() / 2))

    def hold_still(self, grid: Complex, frame: Frame) -> Complex:
        """The grid as if the channel had not moved. Empty bins follow the nearest used one."""
        bins = np.fft.fftfreq(len(grid), 1 / len(grid))
        rows = np.searchsorted((frame.subcarriers[1:] + frame.subcarriers[:-1]) / 2, bins)
        spectra, weights = self._square()
        planar = np.stack([weights.real, weights.imag]).transpose(2, 3, 0, 1)
        result = np.empty_like(grid)
        _hold_still(
            grid.view(np.float32),
            rows,
            np.ascontiguousarray(spectra, np.complex64),
            np.ascontiguousarray(planar, np.float32),
            self.still.astype(np.complex64),
            result.view(np.float32),
        )
        return result

    def noise_blocks(self) -> tuple[Complex, int] | None:
        """The covariance (used, blocks, 2, 2) after `hold_still`, and the symbols in a block.

        None where it hardly changes, as when the scrambler follows all the PDL.
        """
        moves = self.still[self._some, None] @ inverse(self.some_matrices)
        some = moves @ self.noise @ adjoint(moves)
        some /= np.einsum("knpp->k", some).real[:, None, None, None] / (2 * some.shape[1])

        def unevenness(steps: int) -> float:
            means = _block_means(some, steps).repeat(steps, axis=1)[:, : some.shape[1]]
            return float(2 * np.square(np.abs(some - means)).mean())

        if unevenness(some.shape[1]) < _UNEVEN_NOISE / 3:
            return None
        steps = next((n for n in (16, 8, 4, 2) if unevenness(n) < _UNEVEN_NOISE), 1)
        every = product(self.still.astype(np.complex64)[:, None], inverse(self.matrices()))
        noise = product(product(every, self.noise.astype(np.complex64)), adjoint(every))
        return _block_means(noise, steps), steps * _STEP


def follow(
    grid: Complex, frame: Frame, symbols: Integer, times: Real, responses: Complex, bulk: Complex
) -> Motion:
    """The motion that the training and the pilots show.

    Args:
        grid: (FFT bins, 2, symbols).
        frame: The frame.
        symbols: Their numbers.
        times: (symbols,), in lengths of a symbol.
        responses: (used, 2, polarizations, frames), from each whole training.
        bulk: (used, polarizations), the delay and dispersion that `responses` are without.
    """
    spectra = _spectra(responses, frame)
    at_training = np.einsum("kpcr,kpcm->mcr", spectra.conj(), responses)
    spectra = (spectra * bulk[:, None, :, None]).astype(np.complex64)
    white = np.tile(np.eye(2, dtype=complex), (len(_middles(len(symbols))), 1, 1))
    rows, trained = frame.rows(frame.pilot_subcarriers), frame.is_training(symbols)
    seen, sent = grid[frame.pilot_subcarriers], frame.known_pilots(symbols)
    matched, gram = _evidence(spectra[rows], seen, sent)
    low, *_, high = np.linalg.eigvalsh(gram[~trained].mean(axis=0))
    if low <= 0.02 * high:  # no pilots, or ones that show too little of H
        centres = times[training_places(frame, symbols)].mean(axis=0)
        return Motion(spectra, _between(centres, at_training, times), white)

    # The lasers' phase is whatever turns all the weights alike from one symbol to the next.
    data = np.flatnonzero(~trained & sent.any(axis=(0, 1)))
    ridge = 0.1 * high * np.eye(gram.shape[1])
    own = np.linalg.solve(gram[data] + ridge, matched[data, :, None])[..., 0]
    turned = np.zeros_like(matched)
    turned[data] = matched[data] * _common_turn(own).conj()
    start = SplineFit(times, gram * ~trained[:, None, None], _KNOTS[1]).solve(turned)

    places = symbols[trained] % frame.frame_symbols
    known = (frame.known * frame.is_known.all(axis=1, keepdims=True))[:, :, places]
    looks = np.compress(trained, grid, axis=2)[frame.subcarriers]
    matched[trained], gram[trained] = _evidence(spectra, looks, known)
    motion = Motion(spectra, start.reshape(len(times), frame.polarizations, -1), white)
    return _fit(motion, matched, gram, times, rows, seen, sent)


def refit(motion: Motion, grid: Complex, frame: Frame, times: Real, sent: Complex) -> Motion:
    """Fit the weights again, to decided cells (used, polarizations, symbols)."""
    seen, rows = grid[frame.subcarriers], np.arange(len(sent))[:: 1 + len(sent) // 64]
    return _fit(motion, *_evidence(motion.spectra, seen, sent), times, rows, seen[rows], sent[rows])


def _spectra(responses: Complex, frame: Frame) -> Complex:
    """(used, 2, polarizations, terms): for each column, an orthonormal basis of what it was."""
    used, _, count, frames = responses.shape
    shape = training_of(frame).noise_gain
    variance = white_variance(responses)
    smooth, share = smooth_response(responses, frame.subcarriers, variance, shape)
    by_chance = 1.2 * np.sqrt(variance) * (np.sqrt(2 * share.sum()) + np.sqrt(frames))
    # Where the training has seen little motion, the other polarization says where it may lead.
    other = (
        smooth[:, :, ::-1, :1] if count == 2 else smooth[:, ::-1, :, :1].conj() * [[[-1]], [[1]]]
    )
    other = other * by_chance / np.linalg.norm(other, axis=(0, 1))
    columns = np.concatenate([smooth, other], axis=3).transpose(2, 0, 1, 3)
    vectors, sizes, _ = np.linalg.svd(columns.reshape(count, 2 * used, -1), full_matrices=False)
    terms = int(np.clip((sizes > by_chance).sum(axis=1).max(), 2, _MOST_SPECTRA))
    return np.asarray(vectors[..., :terms].reshape(count, used, 2, terms).transpose(1, 2, 0, 3))


def _evidence(spectra: Complex, seen: Complex, sent: Complex) -> tuple[Complex, Complex]:
    """The normal equations for the weights of each symbol: (symbols, n) and (symbols, n, n)."""
    rows, _, count, terms = spectra.shape
    length = seen.shape[2]
    matched = np.empty((length, count, terms), np.complex128)
    gram = np.empty((length, count, terms, count, terms), np.complex128)
    for c in range(count):
        own = spectra[:, :, c].conj()
        products = (seen * sent[:, c, None].conj()).reshape(2 * rows, length)
        matched[:, c] = products.T @ own.reshape(2 * rows, terms)
        for d in range(count):
            overlap = (own.swapaxes(1, 2) @ spectra[:, :, d]).reshape(rows, terms**2)
            gram[:, c, :, d] = ((sent[:, c].conj() * sent[:, d]).T @ overlap).reshape(
                -1, terms, terms
            )
    return matched.reshape(length, -1), gram.reshape(length, count * terms, -1)


def _common_turn(weights: Complex) -> Complex:
    """(symbols, 1): the phasor by which all of (symbols, n) have turned since the first."""
    steps = np.angle((weights[1:] * weights[:-1].conj()).sum(axis=1))
    return np.exp(1j * np.append(0, np.cumsum(steps)))[:, None]


def _between(centres: Real, weights: Complex, times: Real) -> Complex:
    """Interpolate the weights (frames, polarizations, terms) of the trainings."""
    from scipy.interpolate import make_interp_spline  # slow to import, and seldom needed

    flat = weights.reshape(len(weights), -1)
    flat = flat * _common_turn(flat).conj()
    if len(flat) == 1:
        return weights.repeat(len(times), axis=0)
    curve = make_interp_spline(centres, flat, k=min(2, len(flat) - 1))(times)
    return np.asarray(curve).reshape(len(times), *weights.shape[1:])


def _fit(
    motion: Motion,
    matched: Complex,
    gram: Complex,
    times: Real,
    rows: Integer,
    seen: Complex,
    sent: Complex,
) -> Motion:
    """Splines with the knots that minimise the expected error (Mallows' Cp), and the noise.

    `seen` and `sent` are the cells on `rows`, which tell the noise.
    """

    def turns(weights: Complex) -> Complex:
        return np.exp(1j * np.angle((matched * weights.conj()).sum(axis=1, keepdims=True)))

    weights = motion.weights.reshape(len(times), -1)
    turn = turns(weights * _common_turn(weights).conj())
    spectra = motion.spectra[rows].reshape(len(rows), 2, -1)
    terms = sent[:, :, None] * (weights * turns(weights)).T.reshape(sent.shape[1], -1, len(times))
    residual = seen - spectra @ terms.reshape(len(rows), -1, len(times)).astype(np.complex64)
    noise = _noise(residual, np.asarray(sent.any(axis=1)))
    level = float(np.einsum("npp->n", noise).real.mean() / 2)

    def trial(knots: int) -> tuple[float, SplineFit, Complex]:
        fit = SplineFit(times, gram, knots)
        values = fit.solve(matched * turn.conj())
        return 2 * level * fit.unknowns - np.vdot(values, matched * turn.conj()).real, fit, values

    best = trial(_KNOTS[2])
    for choices in (_KNOTS[3:], _KNOTS[1::-1]):
        before = best
        for knots in choices:
            if (other := trial(knots))[0] >= best[0]:
                break
            best = other
        if best is not before:
            break
    _, fit, weights = best
    weights = fit.solve(matched * turns(weights).conj())
    variance = level * fit.unknowns / np.einsum("snn->", gram).real * gram.shape[1]
    variance /= 2 * len(motion.spectra) * sent.shape[1]
    return replace(
        motion, weights=weights.reshape(motion.weights.shape), noise=noise, variance=float(variance)
    )


def _noise(residual: Complex, counts: Mask) -> Complex:
    """(steps, 2, 2). Noise that has passed PDL turns too, so it is followed as far as it shows."""
    residual = residual * counts[:, None]
    starts = np.arange(0, residual.shape[2], _STEP)
    outer = np.einsum("kps,kqs->spq", residual, residual.conj())
    sums, cells = np.add.reduceat(outer, starts), np.add.reduceat(counts.sum(axis=0), starts)
    mean = sums.sum(axis=0) / cells.sum()
    mean += 1e-3 * np.trace(mean).real * np.eye(2)
    near = np.abs(np.subtract.outer(starts, starts)) <= _STEP
    cells = np.maximum(near @ cells, 1)
    change = np.tensordot(near, sums, 1) / cells[:, None, None] - mean
    by_chance = np.trace(mean).real ** 2 * np.mean(1 / cells)
    shown = np.square(np.abs(change)).sum(axis=(1, 2)).mean()
    return np.asarray(mean + change * np.clip(1 - 1.5 * by_chance / shown, 0, 0.9))


def _middles(symbols: int) -> Integer:
    return np.minimum(np.arange(0, symbols, _STEP) + _STEP // 2, symbols - 1)


def _block_means(values: Complex, steps: int) -> Complex:
    starts = np.arange(0, values.shape[1], steps)
    counts = np.diff(starts, append=values.shape[1]).astype(np.float32)
    return np.asarray(np.add.reduceat(values, starts, axis=1) / counts[:, None, None])


@kernel
def _hold_still(
    grid: Real, rows: Integer, spectra: Complex, weights: Real, still: Complex, result: Real
) -> None:
    """`still @ inverse(H) @ grid`, with weights (2, terms, real and imaginary, symbols)."""
    count = weights.shape[3]
    h = np.empty((8, count), np.float32)
    for k in range(len(rows)):
        row = rows[k]
        for entry in range(4):
            real, imaginary = h[2 * entry], h[2 * entry + 1]
            for s in range(count):
                real[s] = imaginary[s] = 0
            for term in range(weights.shape[1]):
                value = spectra[row, entry // 2, entry % 2, term]
                u, v = weights[entry % 2, term, 0], weights[entry % 2, term, 1]
                for s in range(count):
                    real[s] += value.real * u[s] - value.imag * v[s]
                    imaginary[s] += value.real * v[s] + value.imag * u[s]
        upper, lower = grid[k, 0], grid[k, 1]
        for p in range(2):
            from_x, from_y, target = still[row, p, 0], still[row, p, 1], result[k, p]
            for s in range(count):
                a, b = complex(h[0, s], h[1, s]), complex(h[2, s], h[3, s])
                c, d = complex(h[4, s], h[5, s]), complex(h[6, s], h[7, s])
                x = complex(upper[2 * s], upper[2 * s + 1])
                y = complex(lower[2 * s], lower[2 * s + 1])
                divisor = a * d - b * c
                value = (from_x * (d * x - b * y) + from_y * (a * y - c * x)) * divisor.conjugate()
                scale = np.float32(1) / (divisor.real * divisor.real + divisor.imag * divisor.imag)
                target[2 * s], target[2 * s + 1] = value.real * scale, value.imag * scale
