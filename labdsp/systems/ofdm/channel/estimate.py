"""The channel and the noise, from training and pilots, and then from decisions."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from labdsp._ranks import median
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.analysis.pdl import pdl_db
from labdsp.dsp.dispersion import dispersion_response
from labdsp.dsp.grids import apply_matrices, by_symbol, correlation, error_correlation
from labdsp.dsp.phase import phasor
from labdsp.dsp.smoothing import local_mean, smooth_response, white_variance
from labdsp.dsp.whitening import product, whitening_matrices
from labdsp.systems.ofdm.channel.blind_phase import blind_matches, symmetry
from labdsp.systems.ofdm.channel.training import Training, align_phases, training_looks, training_of
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.delays import pair_response
from labdsp.systems.ofdm.sync.timing import early_start, fit_response

_NOISE_SAMPLES = 1500
"""The noise's covariance is averaged over enough subcarriers to hold about this many samples."""
_NOISE_FLOOR = 1e-6
"""The least noise assumed, over the signal, so that a noiseless record can be whitened."""
_LEAST_EXCESS = 1e-3
"""Keeps the noise's covariance invertible where the pilots show none."""
_FEWEST_PILOTS = 100
"""Fewer pilot cells than this say less of the gain and the noise than soft decisions will."""
_DISTORTED = 1.5
"""Training this many times rougher than its noise explains counts as distorted."""
_NOTCH_NATS = 9.0
"""Noise takes one estimate in 8000 this many variances from the smooth response."""
_SOUND_DECISIONS = 0.95
"""Wrong decisions hide noise. With less than this share of it left, they are too many to fit to."""


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """Y = HX + N on each used subcarrier.

    Attributes:
        matrices: (used, outputs, polarizations), H.
        noise: (used, outputs, outputs), the covariance of N.
        variance: (used,), the variance that noise leaves in each entry of `matrices`.
        dispersion_s2: The dispersion that is still in H.
        training: (used, outputs, polarizations, frames), each frame's own estimate, aligned.
        distorted: Whether the training is rougher across subcarriers than its noise explains.
        whiteners: (used, blocks, 2, 2). Where the noise changes with time, these whiten each
            block of symbols after `noise` has been whitened.
        block_symbols: The length of those blocks.
        may_have_notch: Whether the carrier lies at zero frequency, which AC coupling removes.
    """

    matrices: Complex
    noise: Complex
    variance: Real
    dispersion_s2: float
    training: Complex
    distorted: bool
    whiteners: Complex | None = None
    block_symbols: int = 0
    may_have_notch: bool = False

    @property
    def pdl_db(self) -> Real:
        """(used,), the PDL of H, less the bias due to its noise."""
        return pdl_db(self.matrices, self.variance)

    @property
    def precision(self) -> Complex:
        """(used, outputs, outputs), the inverse of the noise's covariance, averaged over time."""
        if self.whiteners is None:
            return np.asarray(np.linalg.inv(self.noise))
        whitener = whitening_matrices(self.noise)
        mean = product(self.whiteners, self.whiteners).mean(axis=1)
        return np.asarray(whitener @ mean @ whitener)

    def with_noise_blocks(self, noise: Complex, symbols: int) -> "ChannelEstimate":
        """With noise that changes as covariances (used, blocks, 2, 2) do, but keeps its mean."""
        mean = whitening_matrices(noise.mean(axis=1, keepdims=True))
        whiteners = whitening_matrices(product(product(mean, noise), mean))
        return replace(self, whiteners=whiteners, block_symbols=symbols)

    @functools.cached_property
    def signal_power(self) -> float:
        """The mean signal power of a subcarrier in one polarization."""
        return float(np.square(np.abs(self.matrices)).mean() * self.matrices.shape[2])

    @functools.cached_property
    def noise_power(self) -> float:
        """The mean noise power of a subcarrier in one polarization."""
        return float(_mean_variance(self.noise).mean())


def estimate_channel(grid: Complex, frame: Frame, symbols: Integer) -> ChannelEstimate:
    """Estimate H and the noise from a grid, whether or not its phase has been tracked.

    Args:
        grid: complex64 (FFT bins, outputs, symbols), from `to_grid`.
        frame: The frame that was sent, from `frame_and_payload`.
        symbols: (symbols,), the number of each symbol, counted from the start of a frame.

    Returns:
        The channel's `matrices` (used subcarriers, outputs, polarizations), and the covariance of
        the `noise` (used subcarriers, outputs, outputs).

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> channel = stages.estimate_channel(x.grid, x.frame, x.record.symbols)
        >>> strong, weak = np.linalg.svd(channel.matrices, compute_uv=False).T
        >>> round(float(np.mean(20 * np.log10(strong / weak))))  # the PDL in dB
        3
    """
    training, early = training_of(frame), early_start(frame)[:, None, None, None]
    looks = training_looks(grid, frame, symbols) * early.conj()
    looks *= align_phases(looks)
    mean, frames = looks.mean(axis=3, keepdims=True), looks.shape[3]
    response = training.solve(mean)
    noise = _training_noise(training, looks, mean, response, frame)
    noise += _NOISE_FLOOR * np.square(np.abs(response)).mean() * np.eye(noise.shape[1])

    variance = _mean_variance(noise) * training.noise_gain / frames
    matrices, left, dispersion_s2, distorted = _smooth(
        (response * early)[..., 0], frame, variance, training.noise_gain
    )
    each = training.solve(looks) * early
    estimate = ChannelEstimate(matrices, noise, left, dispersion_s2, each, distorted)
    if len(frame.pilot_subcarriers):
        return _calibrate_on_pilots(estimate, grid, frame, symbols)
    return _calibrate_blindly(estimate, grid, frame, symbols)


def _training_noise(
    training: Training, looks: Complex, mean: Complex, response: Complex, frame: Frame
) -> Complex:
    """From the scatter between frames; of one frame, from what H does not explain."""
    clean, frames = training.weights == 1, looks.shape[3]
    if frames > 1:
        scatter, freedom = (looks - mean)[:, :, clean], clean.sum() * (frames - 1)
    elif training.kernels or clean.sum() > frame.polarizations:
        scatter = (training.aligned(looks, response) - training.expected(response))[:, :, clean]
        freedom = max(clean.sum() - frame.polarizations, clean.sum() / 2)
    else:  # white errors give a second difference 6 times their power
        bends = np.diff(response / np.sqrt(training.noise_gain.mean()), 2, axis=0)
        scatter, freedom = np.pad(bends, [(1, 1), *[(0, 0)] * 3], "edge"), 6 * bends.shape[2]
    scatter = scatter.reshape(*looks.shape[:2], -1)
    return _local_covariance(
        scatter @ scatter.conj().swapaxes(1, 2) / freedom, frame, scatter.shape[2]
    )


def _local_covariance(covariance: Complex, frame: Frame, samples: int) -> Complex:
    """Average covariances, each of this many samples, over neighbouring subcarriers."""
    width = max(1.0, _NOISE_SAMPLES / (samples * 2 * np.sqrt(np.pi)))
    return local_mean(covariance, frame.subcarriers, min(width, len(covariance) / 8))


def fit_to_decisions(
    estimate: ChannelEstimate,
    grid: Complex,
    sent: Complex,
    spread: Complex,
    modelled: Mask,
    data: Mask,
    frame: Frame,
) -> tuple[ChannelEstimate, Real]:
    """One step of expectation-maximisation for H and the noise.

    Soft decisions, unlike hard ones, neither hide noise nor inflate a weak polarization's gain.

    Args:
        estimate: The one with which the cells were decided.
        grid: (FFT bins, outputs, symbols).
        sent: (used, polarizations, symbols), the mean of what the receiver believes was sent.
        spread: (used, polarizations, polarizations), its covariance, summed over the symbols.
        modelled: (symbols,), those that tell H.
        data: (symbols,), those that tell the noise. Distortion may spare a weak preamble.
        frame: The frame.

    Returns:
        The new estimate, and (used,) the share of the noise's power that H has fitted.
    """
    count, gram = modelled.sum(), correlation(sent, sent, modelled) + spread
    # The earlier estimate holds where a subcarrier never shows one of the polarizations.
    prior = 1e-4 * _mean_variance(gram)[:, None, None] + 1e-30
    inverse = np.linalg.inv(gram + prior * np.eye(frame.polarizations))
    cross = correlation(grid, sent, modelled, frame.subcarriers)
    matrices = (cross + prior * estimate.matrices) @ inverse
    shape = _mean_variance(inverse)
    variance = _mean_variance(estimate.noise) * shape
    smooth, left, dispersion_s2, _ = _smooth(matrices, frame, variance, variance)
    # The notch of AC coupling is no polynomial, so the subcarriers beside it keep their estimates.
    # With a carrier offset, a lone misfit is more likely the tone of a DC offset.
    misfit = np.square(np.abs(matrices - smooth)).mean(axis=(1, 2)) / variance
    is_notch = misfit > _NOTCH_NATS * max(1, float(median(misfit)) / np.log(2))
    is_notch &= estimate.may_have_notch
    matrices = np.where(is_notch[:, None, None], matrices, smooth)
    left = np.where(is_notch, variance, left)

    covariance = error_correlation(matrices, sent, grid, frame.subcarriers, data)
    covariance += matrices @ spread @ matrices.conj().swapaxes(1, 2)
    fitted = np.minimum(left / variance, 1) * frame.polarizations / count
    noise = _local_covariance(
        covariance / (data.sum() * (1 - fitted))[:, None, None], frame, int(data.sum())
    )
    noise += _NOISE_FLOOR * np.square(np.abs(matrices)).mean() * np.eye(noise.shape[1])
    refitted = replace(estimate, matrices=matrices, variance=left, dispersion_s2=dispersion_s2)
    return replace(refitted, noise=noise), fitted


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
    error = grid - expected
    residual = _mean_variance(correlation(error, error, data)[frame.subcarriers]).mean()
    if residual / data.sum() < _SOUND_DECISIONS * estimate.noise_power:
        return estimate
    cross, own = (correlation(x, expected, data)[frame.subcarriers] for x in (grid, expected))
    matrices = cross @ np.linalg.pinv(own) @ assumed
    variance = _mean_variance(estimate.noise) / data.sum()
    matrices, left, *_ = _smooth(matrices, frame, variance)
    refined = replace(estimate, matrices=matrices, variance=left)
    return _calibrate_on_pilots(refined, grid, frame, symbols)


def _mean_variance(noise: Complex) -> Real:
    """(used,): that of one polarization, from covariances (used, outputs, outputs)."""
    return np.asarray(np.einsum("kpp->k", noise).real / noise.shape[1])


def _smooth(
    matrices: Complex, frame: Frame, variance: Real, shape: Real | None = None
) -> tuple[Complex, Real, float, bool]:
    """Smoothed matrices, the variance left, their dispersion, and whether they were distorted."""
    # Delay and dispersion would cost the smoother many terms, so they are set aside meanwhile.
    arms = pair_response(frame.xy_delay_s, frame, frame.polarizations)[:, None]
    delay_s, dispersion_s2 = fit_response(matrices * arms.conj(), frame)
    frequency_hz = frame.subcarriers * frame.spacing_hz
    delay = np.exp(-2j * np.pi * delay_s * frequency_hz)
    bulk = (dispersion_response(dispersion_s2, frequency_hz) * delay)[:, None, None] * arms
    # Distortion shows only as roughness.
    usual = variance.mean() if shape is None else median(shape) * (variance / shape).mean()
    roughness = float(white_variance(matrices / bulk) / usual)
    variance = variance * max(roughness, 1)
    smooth, share = smooth_response(matrices / bulk, frame.subcarriers, variance.mean(), shape)
    return smooth * bulk, share * variance, dispersion_s2, roughness > _DISTORTED


def _calibrate_on_pilots(
    estimate: ChannelEstimate, grid: Complex, frame: Frame, symbols: Integer
) -> ChannelEstimate:
    """Take from the pilots what the training cannot tell.

    X and Y may be trained at different times, so the phase between H's columns is unknown. And the
    training meets the modulator's nonlinearity differently from the data, so its gain and its
    noise are not quite the data's. The pilots travel with the data, on X and Y at once.
    """
    data, rows = ~frame.is_training(symbols), frame.rows(frame.pilot_subcarriers)
    seen = np.compress(data, grid[frame.pilot_subcarriers], axis=2)
    sent, channel = frame.known_pilots(symbols[data]), estimate.matrices[rows]

    columns = np.ones(frame.polarizations)
    if frame.polarizations == 2:
        adjoint = channel.conj().swapaxes(1, 2)
        gram = adjoint @ channel + 1e-2 * estimate.noise_power * np.eye(2)
        x, y = (apply_matrices(np.linalg.solve(gram, adjoint), seen) * sent.conj()).sum(axis=0)
        columns = np.array([1, np.exp(1j * np.angle((y * x.conj()).sum()))])

    expected = apply_matrices(channel * columns, sent)
    energy, match = by_symbol(expected, expected).real, by_symbol(seen, expected)
    size = float(np.abs(match).sum() / energy.sum())
    # Noise adds to |match|.
    size /= 1 + min(estimate.noise_power / (4 * float(energy.mean()) * size**2), 0.1)
    turn = 1 if frame.is_real else np.exp(1j * np.angle(match.sum()))
    matrices = estimate.matrices * columns * size * turn
    is_pilot = sent.any(axis=1, keepdims=True)
    if frame.cells and is_pilot.sum() < _FEWEST_PILOTS:
        return replace(estimate, matrices=matrices / size)

    error = (seen - expected * (size * phasor(np.angle(match)))) * is_pilot
    whitener, outputs = whitening_matrices(estimate.noise), seen.shape[1]
    covariance = whitener[rows] @ correlation(error, error) @ whitener[rows]
    # Fitting each symbol's phase took one real degree of freedom from its pilots.
    excess = covariance.sum(axis=0) / (is_pilot.sum() - np.count_nonzero(energy) / (2 * outputs))
    root = estimate.noise @ whitener
    noise = root @ (excess + _LEAST_EXCESS * np.eye(outputs)) @ root
    return replace(estimate, matrices=matrices, noise=noise)


def _calibrate_blindly(
    estimate: ChannelEstimate, grid: Complex, frame: Frame, symbols: Integer
) -> ChannelEstimate:
    """Without pilots, the phase between H's columns comes from the data's symmetry."""
    if frame.polarizations == 1:
        return estimate
    matches = blind_matches(grid, frame, symbols, estimate.matrices, estimate.noise_power)
    x, y = matches.sum(axis=0)
    columns = np.array([1, np.exp(1j * np.angle(np.vdot(x, y)) / symmetry(frame))])
    return replace(estimate, matrices=estimate.matrices * columns)


def allow_for_spurs(estimate: ChannelEstimate, residual: Real, symbols: int) -> ChannelEstimate:
    """Raise the noise of subcarriers that a tone or a spur has hit.

    `residual` (used,) is the mean power of Y - HX for the decided X. Decisions make it as small
    as can be, so where it clearly exceeds the smoothed noise, the noise is at least that.
    """
    scale = excess_noise(estimate, residual, symbols)
    return replace(estimate, noise=estimate.noise * scale[:, None, None])


def excess_noise(estimate: ChannelEstimate, residual: Real, symbols: int) -> Real:
    """(used,): `residual` over the estimated noise where it is clearly more, and elsewhere 1."""
    ratio = residual / _mean_variance(estimate.noise)
    return np.where(ratio > 1.05 + 3 / np.sqrt(symbols), ratio, 1.0)


def drift_power(estimate: ChannelEstimate) -> Real:
    """(frames,): the power of the error made by taking each frame's channel as the mean.

    Only changes common to all subcarriers count (the polarization state, or the power), so
    that noise adds almost nothing.
    """
    training = estimate.training
    mean = training.mean(axis=3)
    gram = np.einsum("kpc,kqc->pq", mean, mean.conj()).astype(np.complex128)
    gram += 1e-6 * np.trace(gram).real * np.eye(len(gram))
    change = np.tensordot(training - mean[..., None], mean.conj(), ([0, 2], [0, 2])).swapaxes(0, 1)
    power = np.einsum("mpq,qr,mpr->m", change, np.linalg.inv(gram), change.conj()).real
    return np.asarray(power / (len(gram) * len(mean)))
