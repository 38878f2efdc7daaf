"""Refining the phase and the channel with decisions."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.analysis.pdl import pdl_db
from labdsp.dsp import grids, ofdm
from labdsp.dsp.whitening import adjoint
from labdsp.systems.ofdm.channel.estimate import (
    ChannelEstimate,
    estimate_channel,
    excess_noise,
    fit_to_decisions,
    refine_with_decisions,
)
from labdsp.systems.ofdm.channel.modulator import ModulatorErrors, mirror_rows
from labdsp.systems.ofdm.channel.phase import derotate, fine_phase, steady_grid
from labdsp.systems.ofdm.channel.polarization import Motion
from labdsp.systems.ofdm.channel.slips import may_slip, slips_rad
from labdsp.systems.ofdm.detect.cells import believed, decide_cells, is_modelled
from labdsp.systems.ofdm.detect.codewords import remodulate, unmodelled
from labdsp.systems.ofdm.frame import Frame

_DECISION_ROUNDS, _CODEWORD_ROUNDS = 12, 3
_CURED = 0.95
"""A residual that a further round leaves above this share of itself has another cause."""
SETTLED = 0.005
"""Decisions are repeated until the noise falls by less than this share, or the gain moves less."""


@dataclass(frozen=True, eq=False)
class Equalised:
    """Symbols ready for decoding.

    Attributes:
        grid: complex64 (FFT bins, outputs, symbols), with the lasers' phase removed.
        channel: Its channel and noise.
        phase_rad: (segments, symbols), the phase that was removed.
        warnings: What the checks found.
        expected: Like `grid`: what the channel would deliver of the decisions, without noise.
        fitted: (used,), the share of the noise's power that the estimates have taken for signal.
        modulator: The transmitter's IQ errors, where the frame can tell them.
        motion: The channel as it moved, if it did. `grid` and `channel` are then held still.
        sop_rad_s: How fast the polarization turned on the Poincaré sphere, where that can be told.
    """

    grid: Complex
    channel: ChannelEstimate
    phase_rad: Real
    warnings: tuple[str, ...]
    expected: Complex | None = None
    fitted: Real | float = 0.0
    modulator: ModulatorErrors | None = None
    motion: Motion | None = None
    sop_rad_s: float | None = None

    @property
    def pdl_db(self) -> Real:
        """The PDL on each used subcarrier, or (some subcarriers, steps) if the channel moved."""
        if self.motion is None:
            return self.channel.pdl_db
        return pdl_db(self.motion.as_it_was(self.channel.matrices, some=True), self.motion.variance)

    @property
    def matrices(self) -> Complex:
        """(used, outputs, polarizations): H, in the middle of the piece if it moved."""
        if self.motion is None:
            return self.channel.matrices
        matrices = self.motion.as_it_was(self.channel.matrices)
        return matrices[:, matrices.shape[1] // 2]


def refine(
    windows: Complex, frame: Frame, symbols: Integer, first: Equalised, combine: bool
) -> Equalised:
    """Decide the data of `first`, and track the phase of `windows` within each symbol.

    The grid of `first` is overwritten.
    """
    return (_with_cells if frame.cells else _with_codewords)(
        windows, frame, symbols, first, combine
    )


def refine_unmixed(
    windows: Complex,
    frame: Frame,
    symbols: Integer,
    first: Equalised,
    combine: bool,
    modulator: ModulatorErrors,
) -> Equalised:
    """As `refine`, with the modulator's errors undone.

    Undoing them mirrors whatever phase noise is left, so it is done again with the finer phase.
    """
    result = first
    for _ in range(2):
        grid = steady_grid(windows, result.phase_rad)
        grid = modulator.undo(grid, frame, result.channel.matrices)
        unmixed = derotate(ofdm.to_windows(grid), -result.phase_rad)
        start = Equalised(grid, result.channel, np.atleast_2d(result.phase_rad).mean(axis=0), ())
        result = refine(unmixed, frame, symbols, start, combine)
    channel = result.channel
    if not frame.cells:  # a codeword gains from knowing the noise that its mirror met
        assert result.expected is not None
        predictor, shrink = modulator.shared_noise(first.channel.noise, frame, channel.matrices)
        mirrors = frame.subcarriers[mirror_rows(frame)]
        residual = (result.grid[mirrors] - result.expected[mirrors]).conj()
        result.grid[frame.subcarriers] -= grids.apply_matrices(predictor, residual)
        channel = replace(channel, noise=shrink @ channel.noise @ adjoint(shrink))
    return replace(result, channel=channel)


def residual_power(result: Equalised, frame: Frame) -> Real:
    """(used,): the mean power of what the decisions leave over, as `allow_for_spurs` takes it.

    Under a very high PDL, the bounded search that serves a linear detector leaves more than the
    noise on all of a scheme's subcarriers. That is no spur, so it is taken out.
    """
    assert result.expected is not None
    residual = grids.error_power(result.grid, result.expected)[frame.subcarriers]
    for scheme in (each for each in frame.schemes.values() if each.detector != "ml"):
        rows = frame.rows(frame.both_sidebands(scheme.subcarriers))
        residual[rows] /= np.median(
            excess_noise(result.channel, residual, result.grid.shape[2])[rows]
        )
    return residual


def _with_codewords(
    windows: Complex, frame: Frame, symbols: Integer, first: Equalised, combine: bool
) -> Equalised:
    """One round of hard decisions mostly serves, since these frames' training is ample.

    Right decisions leave only the noise, and those that the noise made wrong leave less. But at a
    high SNR, the phase noise that is not yet removed makes wrong ones that leave far more. They
    would pass for noise, so the data are then decided again.
    """

    def decided(start: Equalised) -> tuple[Equalised, Real]:
        result = _decide_codewords(windows, frame, symbols, start, combine)
        assert result.expected is not None
        return result, grids.error_power(result.grid, result.expected)[frame.subcarriers]

    best, residual = decided(first)
    for _ in range(_CODEWORD_ROUNDS - 1):
        if np.median(excess_noise(best.channel, residual, len(symbols))) == 1:
            break
        again, left = decided(replace(best, grid=best.grid.copy()))
        if np.median(left / residual) > _CURED:
            break
        best, residual = again, left
    return best


def _decide_codewords(
    windows: Complex, frame: Frame, symbols: Integer, first: Equalised, combine: bool
) -> Equalised:
    expected = remodulate(first.grid, frame, symbols, first.channel, combine)
    noise_power = first.channel.noise_power
    common_rad = np.atleast_2d(first.phase_rad).mean(axis=0)
    phase_rad, fitted = fine_phase(windows, expected, frame, common_rad, noise_power, symbols)
    grid = steady_grid(windows, phase_rad, out=first.grid)

    channel = estimate_channel(grid, frame, symbols)
    channel = refine_with_decisions(channel, grid, expected, first.channel.matrices, frame, symbols)
    # The fit hid some noise from the known symbols, and adds as much to a doubtful decision.
    channel = replace(channel, noise=channel.noise * (1 + fitted) / (1 - fitted))
    return Equalised(grid, channel, phase_rad, (), expected, fitted)


def _without_slips(
    windows: Complex, frame: Frame, symbols: Integer, first: Equalised, combine: bool
) -> Equalised:
    sent, _ = believed(
        decide_cells(first.grid, frame, symbols, first.channel, combine), frame, symbols
    )
    expected = unmodelled(first.grid, frame)
    grids.apply_into(first.channel.matrices, sent, expected, frame.subcarriers)
    more_rad = slips_rad(windows, expected, frame, symbols, first.phase_rad)
    grid = derotate(first.grid, more_rad, out=first.grid)
    return replace(first, grid=grid, phase_rad=first.phase_rad + more_rad)


def _with_cells(
    windows: Complex, frame: Frame, symbols: Integer, first: Equalised, combine: bool
) -> Equalised:
    """Soft decisions make up for training that is short, weak or overlaid with data."""
    if not frame.is_real and may_slip(frame, symbols, first.phase_rad):
        first = _without_slips(windows, frame, symbols, first, combine)
    grid, channel, phase_rad, share = first.grid, first.channel, first.phase_rad[None], 0.0
    expected, modelled = unmodelled(grid, frame), is_modelled(frame, symbols)
    data = modelled & ~frame.is_training(symbols)
    for _ in range(_DECISION_ROUNDS):
        sent, spread = believed(
            decide_cells(grid, frame, symbols, channel, combine), frame, symbols
        )
        if not frame.is_real:
            grids.apply_into(channel.matrices, sent, expected, frame.subcarriers)
            tracking = (frame, phase_rad.mean(axis=0), channel.noise_power, symbols)
            phase_rad, share = fine_phase(windows, expected, *tracking)
            grid = steady_grid(windows, phase_rad, out=grid)
        before = channel
        channel, fitted = fit_to_decisions(before, grid, sent, spread, modelled, data, frame)
        channel = replace(channel, noise=channel.noise / (1 - share))
        moved = np.square(np.abs(channel.matrices - before.matrices)).sum(axis=2).mean()
        change = abs(channel.noise_power / before.noise_power - 1)
        if moved < SETTLED * channel.noise_power and change < 10 * SETTLED:
            break
    grids.apply_into(channel.matrices, sent, expected, frame.subcarriers)
    return Equalised(grid, channel, phase_rad, (), expected, fitted + share)
