"""The channel and the noise, from training and pilots."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.analysis.pdl import pdl_db
from labdsp.dsp.dispersion import dispersion_response
from labdsp.dsp.ofdm import apply_matrices
from labdsp.dsp.smoothing import local_mean, smooth_response
from labdsp.dsp.whitening import whitening_matrices
from labdsp.systems.pt_ofdm.frame import Frame
from labdsp.systems.pt_ofdm.timing import align_phases, divide_training, fit_response

_NOISE_SAMPLES = 1500
"""The noise's covariance is averaged over enough subcarriers to hold about this many samples."""
_NOISE_FLOOR = 1e-6
"""The least noise assumed, over the signal, so that a noiseless record can be whitened."""
_LEAST_EXCESS = 1e-3
"""Keeps the noise's covariance invertible where the pilots show none."""
_DISTORTED = 1.5
"""Training this many times rougher than its noise explains counts as distorted."""
_SOUND_DECISIONS = 0.95
"""Wrong decisions hide noise. With less than this share of it left, they are too many to fit to."""


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """Y = HX + N on each used subcarrier.

    Attributes:
        matrices: (used, 2, 2), H.
        noise: (used, 2, 2), the covariance of N.
        variance: (used,), the variance that noise leaves in each entry of `matrices`.
        dispersion_s2: The dispersion that is still in H.
        training: (used, 2, 2, pairs), each training pair's own estimate, with phases aligned.
        distorted: Whether the training is rougher across subcarriers than its noise explains.
    """

    matrices: Complex
    noise: Complex
    variance: Real
    dispersion_s2: float
    training: Complex
    distorted: bool

    @property
    def pdl_db(self) -> Real:
        """(used,), the PDL of H, less the bias due to its noise."""
        return pdl_db(self.matrices, self.variance)

    @property
    def signal_power(self) -> float:
        """The mean signal power of a subcarrier in one polarization."""
        return float(np.square(np.abs(self.matrices)).mean() * 2)

    @property
    def noise_power(self) -> float:
        """The mean noise power of a subcarrier in one polarization."""
        return float(_mean_variance(self.noise).mean())


def estimate_channel(grid: Complex, frame: Frame, symbols: Integer) -> ChannelEstimate:
    """Estimate H and the noise from a grid, whether or not its phase has been tracked."""
    training = divide_training(grid, frame, symbols)
    training *= align_phases(training)
    pairs, boost = training.shape[3], float(np.square(np.abs(frame.training)).mean())
    mean = training.mean(axis=3, dtype=np.complex128)
    scatter = (training - mean[..., None].astype(np.complex64)).reshape(len(mean), 2, -1)
    covariance = scatter @ scatter.conj().swapaxes(1, 2) * (boost / (2 * pairs - 2))
    width = max(1.0, _NOISE_SAMPLES / (2 * pairs * 2 * np.sqrt(np.pi)))
    noise = local_mean(covariance, frame.subcarriers, min(width, len(mean) / 8))
    noise += _NOISE_FLOOR * np.square(np.abs(mean)).mean() * np.eye(2)

    variance = _mean_variance(noise) / (boost * pairs)
    matrices, left, dispersion_s2, distorted = _smooth(mean, frame, variance)
    estimate = ChannelEstimate(matrices, noise, left, dispersion_s2, training, distorted)
    return _calibrate_on_pilots(estimate, grid, frame, symbols)


def refine_with_decisions(
    estimate: ChannelEstimate,
    grid: Complex,
    expected: Complex,
    assumed: Complex,
    frame: Frame,
    symbols: Integer,
) -> ChannelEstimate:
    """Fit H to the decided data, where the training is distorted and the decisions are sound.

    The Kerr effect and an overdriven modulator distort the training alike in every frame, so no
    averaging removes that, and it reads as PDL. `expected` is `assumed` times the decided X.
    """
    if not estimate.distorted:
        return estimate
    data = ~frame.is_training(symbols)
    seen, decided = (np.compress(data, x[frame.subcarriers], axis=2) for x in (grid, expected))
    if np.square(np.abs(seen - decided)).mean() < _SOUND_DECISIONS * estimate.noise_power:
        return estimate
    adjoint = decided.conj().swapaxes(1, 2)
    matrices = seen @ adjoint @ np.linalg.pinv(decided @ adjoint) @ assumed
    variance = _mean_variance(estimate.noise) / seen.shape[2]
    matrices, left, *_ = _smooth(matrices, frame, variance)
    refined = replace(estimate, matrices=matrices, variance=left)
    return _calibrate_on_pilots(refined, grid, frame, symbols)


def _mean_variance(noise: Complex) -> Real:
    """(used,): that of one polarization, from covariances (used, 2, 2)."""
    return np.trace(noise, axis1=1, axis2=2).real / 2


def _smooth(matrices: Complex, frame: Frame, variance: Real) -> tuple[Complex, Real, float, bool]:
    """Smoothed matrices, the variance left, their dispersion, and whether they were distorted."""
    # Delay and dispersion would cost the smoother many terms, so they are set aside meanwhile.
    delay_s, dispersion_s2 = fit_response(matrices, frame)
    frequency_hz = frame.subcarriers * frame.spacing_hz
    delay = np.exp(-2j * np.pi * delay_s * frequency_hz)
    bulk = (dispersion_response(dispersion_s2, frequency_hz) * delay)[:, None, None]
    # Distortion shows only as roughness: white errors give a second difference 6 times their power.
    bends = np.square(np.abs(np.diff(matrices / bulk, 2, axis=0)))
    roughness = float(np.median(bends, axis=0).mean() / (6 * np.log(2) * variance.mean()))
    variance = variance * max(roughness, 1)
    smooth, share = smooth_response(matrices / bulk, frame.subcarriers, float(variance.mean()))
    return smooth * bulk, share * variance, dispersion_s2, roughness > _DISTORTED


def _calibrate_on_pilots(
    estimate: ChannelEstimate, grid: Complex, frame: Frame, symbols: Integer
) -> ChannelEstimate:
    """Take from the pilots what the training cannot tell.

    X and Y are trained at different times, so the phase between H's columns is unknown. And the
    training meets the modulator's nonlinearity differently from the data, so its gain and its
    noise are not quite the data's. The pilots travel with the data, on X and Y at once.
    """
    data, rows = ~frame.is_training(symbols), frame.rows(frame.pilot_subcarriers)
    seen = np.compress(data, grid[frame.pilot_subcarriers], axis=2)
    sent, channel = frame.known_pilots(symbols[data]), estimate.matrices[rows]

    adjoint = channel.conj().swapaxes(1, 2)
    inverse = np.linalg.solve(adjoint @ channel + 1e-2 * estimate.noise_power * np.eye(2), adjoint)
    x, y = (apply_matrices(inverse, seen) * sent.conj()).sum(axis=0)
    columns = np.array([1, np.exp(1j * np.angle((y * x.conj()).sum()))])

    expected = apply_matrices(channel * columns, sent)
    energy = np.square(np.abs(channel)).sum()
    gain = (seen * expected.conj()).sum(axis=(0, 1)) / np.float32(energy)
    size = float(np.abs(gain).mean())
    # Noise adds to |gain|.
    size /= 1 + min(estimate.noise_power / (4 * float(energy) * size**2), 0.1)
    error = seen - expected * (size * np.exp(1j * np.angle(gain)))
    covariance = error @ error.conj().swapaxes(1, 2) / error.shape[2]
    whitener = whitening_matrices(estimate.noise)
    # Fitting each symbol's phase took one real degree of freedom from its pilots.
    excess = (whitener[rows] @ covariance @ whitener[rows]).sum(axis=0) / (len(rows) - 0.25)
    root = estimate.noise @ whitener
    noise = root @ (excess + _LEAST_EXCESS * np.eye(2)) @ root
    matrices = estimate.matrices * columns * size * np.exp(1j * np.angle(gain.sum()))
    return replace(estimate, matrices=matrices, noise=noise)


def allow_for_spurs(estimate: ChannelEstimate, residual: Real, symbols: int) -> ChannelEstimate:
    """Raise the noise of subcarriers that a tone or a spur has hit.

    `residual` (used,) is the mean power of Y - HX for the decided X. Decisions make it as small
    as can be, so where it clearly exceeds the smoothed noise, the noise is at least that.
    """
    ratio = residual / _mean_variance(estimate.noise)
    scale = np.where(ratio > 1.05 + 3 / np.sqrt(symbols), ratio, 1.0)
    return replace(estimate, noise=estimate.noise * scale[:, None, None])


def drift_power(estimate: ChannelEstimate) -> Real:
    """(pairs,): the power of the error made by taking each training pair's channel as the mean.

    Only changes common to all subcarriers count (the polarization state, or the power), so
    that noise adds almost nothing.
    """
    training = estimate.training
    mean = training.mean(axis=3)
    gram = np.einsum("kpc,kqc->pq", mean, mean.conj()).astype(np.complex128)
    gram += 1e-6 * np.trace(gram).real * np.eye(2)
    change = np.einsum("kpcm,kqc->mpq", training - mean[..., None], mean.conj(), optimize=True)
    power = np.einsum("mpq,qr,mpr->m", change, np.linalg.inv(gram), change.conj()).real
    return np.asarray(power / (2 * len(mean)))
