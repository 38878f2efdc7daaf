"""The lasers' phase: one value a symbol, from pilots or blindly; then finer, from decisions."""

import math

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.dsp import columns, grids, phase
from labdsp.systems.ofdm.channel.blind_phase import blind_matches, symmetry
from labdsp.systems.ofdm.channel.estimate import ChannelEstimate
from labdsp.systems.ofdm.frame import Frame

_SEGMENTS = 16
_WANDER_SYMBOLS = 24
_WANDER_SUBCARRIERS = 0.025
_SAFE_VARIANCE = 0.2
"""Phases with less noise than this, in square radians, can be unwrapped."""
_ACROSS_A_GAP = 10**9
"""A pause counts as this many symbols, since the next burst may have any phase."""


def phase_evidence(
    grid: Complex, frame: Frame, symbols: Integer, channel: ChannelEstimate
) -> tuple[Integer, Complex, int]:
    """Subcarriers, phasors (those, symbols), and the multiple of the phase by which they turn."""
    if not len(frame.pilot_subcarriers):
        matches = blind_matches(grid, frame, symbols, channel.matrices, channel.noise_power)
        return frame.subcarriers, matches.sum(axis=1), symmetry(frame)
    matrices = channel.matrices[frame.rows(frame.pilot_subcarriers)]
    expected = grids.apply_matrices(matrices, frame.known_pilots(symbols))
    return frame.pilot_subcarriers, (grid[frame.pilot_subcarriers] * expected.conj()).sum(1), 1


def pilot_phase(grid: Complex, frame: Frame, symbols: Integer, channel: ChannelEstimate) -> Real:
    """(symbols,): the common phase of each symbol, unwrapped and smoothed.

    A frame without pilots gives it through the symmetry of its data, and its training says which
    of the possible angles it is.

    Args:
        grid: complex64 (FFT bins, outputs, symbols), from `to_grid`.
        frame: The frame that was sent, from `frame_and_payload`.
        symbols: (symbols,), the number of each symbol, counted from the start of a frame.
        channel: The channel and the noise, from `estimate_channel`.

    Returns:
        (symbols,), the common phase error (CPE) of each symbol, in radians.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> rest_rad = stages.pilot_phase(x.grid, x.frame, x.record.symbols, x.channel)
        >>> bool(np.abs(rest_rad).max() < 0.1)  # this grid has been derotated
        True
    """
    if frame.is_real:
        return np.zeros(len(symbols))
    _, evidence, order = phase_evidence(grid, frame, symbols, channel)
    if frame.methods.seeks_each_frame or np.diff(symbols).max() > 1:
        return _anchored_phase(grid, frame, symbols, channel, evidence, order)
    match = evidence.sum(axis=0)
    precision = 2 * np.abs(match).mean() / channel.noise_power
    measured = np.unwrap(np.angle(match).astype(np.float64))
    return phase.follow_phase(measured, precision, np.diff(symbols))


def _anchored_phase(
    grid: Complex,
    frame: Frame,
    symbols: Integer,
    channel: ChannelEstimate,
    evidence: Complex,
    order: int,
) -> Real:
    """For evidence that is ambiguous, or that is weak or missing in some symbols."""
    match, trained = evidence.sum(axis=0), frame.is_training(symbols)
    size = np.abs(match[~trained]).mean()
    noise = np.square((evidence * np.exp(-1j * np.angle(match))).imag[:, ~trained]).sum(0).mean()
    if order == 1:
        noise = max(noise, size * channel.noise_power / 2)
    expected = grids.apply_matrices(
        channel.matrices, frame.known.take(symbols[trained], 2, mode="wrap")
    )
    anchors = grids.by_symbol(np.compress(trained, grid, axis=2)[frame.subcarriers], expected)
    match[trained] = size * np.exp(1j * order * np.angle(anchors)) * (anchors != 0)

    bursts = np.split(match, np.flatnonzero(np.diff(symbols) > 1) + 1)
    reach = int(noise / size**2 / _SAFE_VARIANCE)
    if order > 1:
        reach = max(reach, int(_variance(evidence[:, ~trained]) / _SAFE_VARIANCE * 3))
    reach = min(reach, _WANDER_SYMBOLS)
    window = np.hanning(2 * reach + 3)[1:-1]
    guide = np.concatenate([np.convolve(each, window)[reach:][: len(each)] for each in bursts])
    is_blank = np.abs(guide) < 1e-6 * size
    guide = guide[np.maximum.accumulate(np.where(is_blank, is_blank.argmin(), range(len(guide))))]
    measured = np.unwrap(np.angle(guide).astype(np.float64))
    measured = (measured + np.angle(match * guide.conj())) / order

    # Each frame takes the angle that its own training shows, or the nearest training's.
    frames, which = np.unique(symbols[trained] // frame.frame_symbols, return_inverse=True)
    votes = anchors * np.exp(-1j * measured[trained])
    angles = np.arctan2(np.bincount(which, votes.imag), np.bincount(which, votes.real))
    steps = np.rint(np.unwrap(angles) * order / (2 * np.pi))
    own = np.searchsorted(frames, symbols // frame.frame_symbols).clip(max=len(frames) - 1)
    measured += steps[own] * 2 * np.pi / order

    jumps = _jumps(measured, symbols)
    precision = order**2 * size * (np.abs(match) + 1e-3 * size) / max(noise, 1e-12 * size**2)
    return jumps + phase.follow_phase(measured - jumps, precision, _steps(symbols))


def _variance(evidence: Complex) -> float:
    """That of the angle of the sum of phasors (rows, symbols), however weak they are.

    The even and the odd rows share their signal and none of their noise.
    """
    even, odd = evidence[0::2].sum(axis=0), evidence[1::2].sum(axis=0)
    noise = float(np.vdot(even - odd, even - odd).real) / 2
    return noise / max(4 * float(np.vdot(even, odd).real), noise / _WANDER_SYMBOLS, 1e-30)


def _steps(symbols: Integer) -> Integer:
    return np.where(np.diff(symbols) > 1, _ACROSS_A_GAP, 1)


def phase_rate(phase_rad: Real, symbols: Integer) -> float:
    """The mean turn from one symbol to the next, within bursts."""
    return float(np.diff(phase_rad)[np.diff(symbols) == 1].mean())


def _jumps(phase_rad: Real, symbols: Integer) -> Real:
    """(symbols,): the sum so far of the phase's jumps between bursts."""
    steps = np.diff(phase_rad) - phase_rate(phase_rad, symbols)
    return np.append(0, np.cumsum(steps * (np.diff(symbols) > 1)))


def frequency_wander(common_rad: Real, frame: Frame, symbols: Integer) -> Real | None:
    """(segments, symbols): the slow part of the phase, if it turns enough to spoil decisions."""
    reach = min(_WANDER_SYMBOLS, len(common_rad) - 1)
    extended = np.pad(
        common_rad - _jumps(common_rad, symbols), reach, "reflect", reflect_type="odd"
    )
    slow = np.convolve(extended, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid")
    size, slope = frame.fft_size, np.gradient(slow) / frame.symbol_samples
    if np.abs(slope).max() * size / (2 * np.pi) < _WANDER_SUBCARRIERS:
        return None
    return slow + slope * (_segment_places(frame)[:, None] - size / 2)


def _segment_places(frame: Frame) -> Real:
    """Each segment's middle, in samples from the start of its window."""
    size = frame.fft_size
    segments = math.gcd(size, _SEGMENTS)
    return (np.arange(segments) + 0.5) * size / segments


def fine_phase(
    windows: Complex,
    expected: Complex,
    frame: Frame,
    common_rad: Real,
    noise_power: float,
    symbols: Integer | None = None,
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
        symbols: Their numbers, where there may be gaps between them.

    Returns:
        The phases (segments, symbols), and the share of the noise's power that they have fitted.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> clean = stages.remodulate(x.grid, x.frame, x.record.symbols, x.channel)
        >>> known = clean, x.frame, x.phase_rad, x.channel.noise_power
        >>> phase_rad, _ = stages.fine_phase(x.record.windows, *known)
        >>> bool(np.abs(phase_rad.mean(axis=0) - x.phase_rad).max() < 0.3)
        True
    """
    places = _segment_places(frame)
    segments = len(places)
    match = columns.correlate_with_inverse(windows, expected, segments)
    match *= np.exp(-1j * common_rad).astype(np.complex64)
    symbols = np.arange(len(common_rad)) if symbols is None else symbols
    overall = common_rad + np.angle(match.sum(axis=0))
    jumps = _jumps(overall, symbols)
    rate = phase.diffusion_rate(overall - jumps, frame.symbol_s)
    common_rad = common_rad - jumps

    samples = (places + frame.symbol_samples * np.arange(len(common_rad))[:, None]).ravel()
    strength = np.abs(match.T.ravel())
    measured = (common_rad + np.angle(match)).T.ravel()
    trend = samples * (common_rad[-1] - common_rad[0]) / samples[-1]
    step_variance = rate * np.diff(samples) / frame.sample_rate_hz
    usual_variance = step_variance.mean()
    step_variance[segments - 1 :: segments] *= _steps(symbols)
    precision = 2 * (strength + 1e-3 * strength.mean()) / noise_power
    track = trend + phase.smooth_random_walk(measured - trend, precision, step_variance)
    # In its steady state the smoother follows this much of each measurement's own noise.
    freedom = segments / np.sqrt(1 + 4 / (precision.mean() * usual_variance))
    freedom += np.count_nonzero(np.diff(symbols) > 1) / len(symbols)
    values = 2 * windows.shape[1] * len(frame.subcarriers)
    return track.reshape(-1, segments).T + jumps, freedom / values


def untracked_phase(
    phase_rad: Real, symbols: Integer, frame: Frame, snr: float, spread_s: float
) -> tuple[float, float]:
    """The variance that `fine_phase` leaves of the lasers' phase, and that the common phase leaves.

    `phase_rad` is its track, and `snr` the sum of the SNRs of a symbol's cells. Removing a
    dispersion of `spread_s` spreads the local oscillator's phase, taken as half of all, in time.
    """
    overall, segments = phase_rad.mean(axis=0), len(_segment_places(frame))
    rate = phase.diffusion_rate(overall - _jumps(overall, symbols), frame.symbol_s)
    step, noise = rate / frame.spacing_hz / segments, segments / (2 * snr)
    tracked, enhanced = noise / np.sqrt(1 + 4 * noise / step) + step / 6, rate * spread_s / 8
    return float(tracked + enhanced), step * segments / 6 + enhanced


def derotate(values: Complex, phase_rad: Real, out: Complex | None = None) -> Complex:
    """Remove phases (symbols,) from a grid, or phases (segments, symbols) from windows.

    Args:
        values: complex64 (FFT size, outputs, symbols), a grid or windows.
        phase_rad: The phases to remove.
        out: An array like `values` to write into. It may be `values` itself.

    Returns:
        complex64 in the shape of `values`, multiplied by exp(-j `phase_rad`).

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> grid = stages.derotate(stages.to_grid(x.record.windows), x.phase_rad)
        >>> bool(np.allclose(grid, x.grid))
        True
    """
    phase_rad = np.atleast_2d(phase_rad)
    shape = (len(phase_rad), -1, values.shape[2])
    target = None if out is None else out.reshape(shape, copy=False)
    turned = phase.turn_rows(values.reshape(shape), phase.phasor(-phase_rad), target)
    return turned.reshape(values.shape)


def steady_grid(windows: Complex, phase_rad: Real, out: Complex | None = None) -> Complex:
    """The grid of `derotate(windows, phase_rad)`. Given `out`, it has as many bins as that."""
    turns, bins = phase.phasor(-np.atleast_2d(phase_rad)), None if out is None else len(out)
    return columns.transform_columns(windows, turns=turns, bins=bins, out=out)
