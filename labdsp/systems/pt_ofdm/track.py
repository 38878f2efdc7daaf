"""The lasers' phase: one value a symbol from the pilots, then within symbols from decisions."""

import math

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.dsp import ofdm, phase
from labdsp.systems.pt_ofdm.estimate import ChannelEstimate
from labdsp.systems.pt_ofdm.frame import Frame

_SEGMENTS = 16
_WANDER_SYMBOLS = 24
_WANDER_SUBCARRIERS = 0.025


def pilot_phase(grid: Complex, frame: Frame, symbols: Integer, channel: ChannelEstimate) -> Real:
    """(symbols,): the common phase of each symbol, unwrapped and smoothed."""
    matrices = channel.matrices[frame.rows(frame.pilot_subcarriers)]
    expected = ofdm.apply_matrices(matrices, frame.known_pilots(symbols))
    match = phase.correlate_segments(grid[frame.pilot_subcarriers], expected, 1)[0]
    measured = np.unwrap(np.angle(match).astype(np.float64))
    trend = np.linspace(measured[0], measured[-1], len(measured))
    precision = 2 * np.abs(match).mean() / channel.noise_power
    step_variance = phase.diffusion_rate(measured, frame.symbol_s) * frame.symbol_s
    return trend + phase.smooth_random_walk(measured - trend, precision, step_variance)


def frequency_wander(common_rad: Real, frame: Frame) -> Real | None:
    """(segments, symbols): the slow part of the phase, if it turns enough to spoil decisions."""
    reach = min(_WANDER_SYMBOLS, len(common_rad) - 1)
    extended = np.pad(common_rad, reach, "reflect", reflect_type="odd")
    slow = np.convolve(extended, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid")
    size, slope = frame.settings.fft_size, np.gradient(slow) / frame.symbol_samples
    if np.abs(slope).max() * size / (2 * np.pi) < _WANDER_SUBCARRIERS:
        return None
    return slow + slope * (_segment_places(frame)[:, None] - size / 2)


def _segment_places(frame: Frame) -> Real:
    """Each segment's middle, in samples from the start of its window."""
    size = frame.settings.fft_size
    segments = math.gcd(size, _SEGMENTS)
    return (np.arange(segments) + 0.5) * size / segments


def fine_phase(
    windows: Complex, expected: Complex, frame: Frame, common_rad: Real, noise_power: float
) -> tuple[Real, float]:
    """The phase in each segment of each window.

    The phase moves within a symbol, and that leaks each subcarrier into its neighbours. The
    decided symbols show the movement when they are compared with the record in time.

    Args:
        windows: As received, from `cut_symbols`.
        expected: The grid HX, for the decided X.
        frame: The frame.
        common_rad: The phases from `pilot_phase`, with which X was decided.
        noise_power: That of one subcarrier in one polarization.

    Returns:
        The phases (segments, symbols), and the share of the noise's power that they have fitted.
    """
    places = _segment_places(frame)
    segments = len(places)
    match = phase.correlate_segments(windows, ofdm.to_windows(expected), segments)
    match *= np.exp(-1j * common_rad).astype(np.complex64)
    rate = phase.diffusion_rate(common_rad + np.angle(match.sum(axis=0)), frame.symbol_s)

    samples = (places + frame.symbol_samples * np.arange(len(common_rad))[:, None]).ravel()
    strength = np.abs(match.T.ravel())
    measured = (common_rad + np.angle(match)).T.ravel()
    trend = samples * (common_rad[-1] - common_rad[0]) / samples[-1]
    step_variance = rate * np.diff(samples) / frame.settings.sample_rate_hz
    precision = 2 * (strength + 1e-3 * strength.mean()) / noise_power
    track = trend + phase.smooth_random_walk(measured - trend, precision, step_variance)
    # In its steady state the smoother follows this much of each measurement's own noise.
    freedom = segments / np.sqrt(1 + 4 / (precision.mean() * step_variance.mean()))
    return track.reshape(-1, segments).T, freedom / (4 * len(frame.subcarriers))


def derotate(values: Complex, phase_rad: Real, out: Complex | None = None) -> Complex:
    """Remove phases (symbols,) from a grid, or phases (segments, symbols) from windows."""
    phase_rad = np.atleast_2d(phase_rad)
    shape = (len(phase_rad), -1, values.shape[2])
    target = None if out is None else out.reshape(shape, copy=False)
    turned = np.multiply(values.reshape(shape), phase.phasor(-phase_rad)[:, None], out=target)
    return turned.reshape(values.shape)
