"""The receiver's block diagram, for a stretch of record over which the channel holds still."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.dsp import iq, ofdm
from labdsp.dsp.block_spectra import BlockSpectra
from labdsp.dsp.iq import LaneErrors
from labdsp.systems.lanes import RawLanes
from labdsp.systems.ofdm import bursts, checks, front_end
from labdsp.systems.ofdm.acquire import Acquisition, acquire
from labdsp.systems.ofdm.cells import believed, decide_cells, is_modelled
from labdsp.systems.ofdm.clock import refine_clock, search_clock
from labdsp.systems.ofdm.decode import remodulate, unmodelled
from labdsp.systems.ofdm.estimate import (
    ChannelEstimate,
    allow_for_spurs,
    estimate_channel,
    fit_to_decisions,
    refine_with_decisions,
)
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.timing import Lock, cut_offset, cut_symbols, track_clock
from labdsp.systems.ofdm.track import derotate, fine_phase, frequency_wander, pilot_phase

_DECISION_ROUNDS = 12
_SETTLED = 0.005
"""Decisions are repeated until the noise falls by less than this share, or the gain moves less."""
_IMAGE_SYMBOLS = 256
_WANDER_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Synchronised:
    """A record cut into symbols.

    Attributes:
        spectra: The record, conjugated if `acquisition.inverted`.
        acquisition: The first estimates.
        errors: The lane errors that were removed.
        lock: The final carrier, dispersion and clock.
        symbols: The number of each symbol, counted from the start of a frame.
        windows: complex64 (FFT size, outputs, symbols).
        offsets: (outputs,), the DC offset that decisions showed, and that `windows` are without.
    """

    spectra: BlockSpectra
    acquisition: Acquisition
    errors: LaneErrors
    lock: Lock
    symbols: Integer
    windows: Complex
    offsets: Complex | float = 0.0


@dataclass(frozen=True, eq=False)
class Equalised:
    """Symbols ready for decoding.

    Attributes:
        grid: complex64 (FFT bins, outputs, symbols), with the lasers' phase removed.
        channel: Its channel and noise.
        phase_rad: (segments, symbols), the phase that was removed.
        warnings: What the checks found.
        expected: Like `grid`: what the channel would deliver of the decisions, without noise.
            It is kept only for frames whose cut `revise` may change.
        fitted: (used,), the share of the noise's power that the estimates have taken for signal.
    """

    grid: Complex
    channel: ChannelEstimate
    phase_rad: Real
    warnings: tuple[str, ...]
    expected: Complex | None = None
    fitted: Real | float = 0.0


def synchronise(lanes: RawLanes, frame: Frame, length_km: float | None = None) -> Synchronised:
    """Correct the lanes, find carrier, dispersion, frame and clock, and cut out the symbols."""
    lanes, padding_s = bursts.pad(lanes, frame) if frame.may_burst else (lanes, 0.0)
    spectra = front_end.transform(lanes, frame, length_km)
    errors = LaneErrors.from_delays(np.resize(lanes.delay_s, 2 * len(spectra.power)))
    acquisition = acquire(spectra, frame, errors, length_km)
    if acquisition.inverted:
        spectra = spectra.conjugated()
    lock = replace(acquisition.lock, padding_s=padding_s)
    errors = front_end.estimate_lane_errors(spectra, frame, lock, errors)
    if not frame.may_burst:
        front_end.check_pairing(spectra, frame, lock, errors)
    field = front_end.tune(spectra, frame, lock, errors)
    lock = (bursts.find_frames if frame.may_burst else track_clock)(field, frame, lock)
    symbols = lock.symbols(field, frame)
    checks.check_data(frame, symbols)
    windows = cut_symbols(field, frame, lock, symbols)
    if not lock.has_clock:
        grid = ofdm.to_grid(windows)
        lock = search_clock(grid, frame, symbols, estimate_channel(grid, frame, symbols), lock)
        windows = cut_symbols(field, frame, lock, symbols)
    return Synchronised(spectra, acquisition, errors, lock, symbols, windows)


def equalise(record: Synchronised, frame: Frame, combine: bool = False) -> Equalised:
    """Estimate the channel and the phase, refine the phase with decisions, and estimate again."""
    symbols, windows = record.symbols, record.windows
    grid, channel, common_rad = _from_known_symbols(windows, frame, symbols)
    removed_rad: Real | float = 0.0
    for _ in range(_WANDER_ROUNDS):
        wander_rad = frequency_wander(common_rad, frame, symbols)
        if wander_rad is None:
            break
        windows, removed_rad = derotate(windows, wander_rad), removed_rad + wander_rad
        grid, channel, common_rad = _from_known_symbols(windows, frame, symbols)
    checks.check_channel(channel, frame)
    derotate(grid, common_rad, out=grid)

    refine = _with_cells if frame.cells else _with_codewords
    result = refine(windows, frame, symbols, Equalised(grid, channel, common_rad, ()), combine)
    assert result.expected is not None
    residual = ofdm.error_power(result.grid, result.expected)[frame.subcarriers]
    judged = result.channel if frame.cells else channel
    return replace(
        result,
        channel=allow_for_spurs(result.channel, residual, len(symbols)),
        phase_rad=result.phase_rad + removed_rad,
        expected=result.expected if frame.cells else None,
        warnings=checks.band_warnings(record.spectra, frame, record.lock, judged),
    )


def _from_known_symbols(
    windows: Complex, frame: Frame, symbols: Integer
) -> tuple[Complex, ChannelEstimate, Real]:
    grid = ofdm.to_grid(windows)
    channel = estimate_channel(grid, frame, symbols)
    return grid, channel, pilot_phase(grid, frame, symbols, channel)


def _with_codewords(
    windows: Complex, frame: Frame, symbols: Integer, first: Equalised, combine: bool
) -> Equalised:
    """One round of hard decisions serves, since these frames' training is ample."""
    expected = remodulate(first.grid, frame, symbols, first.channel, combine)
    noise_power = first.channel.noise_power
    phase_rad, fitted = fine_phase(windows, expected, frame, first.phase_rad, noise_power)
    grid = ofdm.to_grid(derotate(windows, phase_rad, out=first.grid), overwrite=True)

    channel = estimate_channel(grid, frame, symbols)
    channel = refine_with_decisions(channel, grid, expected, first.channel.matrices, frame, symbols)
    # The fit hid some noise from the known symbols, and adds as much to a doubtful decision.
    channel = replace(channel, noise=channel.noise * (1 + fitted) / (1 - fitted))
    return Equalised(grid, channel, phase_rad, (), expected, fitted)


def _with_cells(
    windows: Complex, frame: Frame, symbols: Integer, first: Equalised, combine: bool
) -> Equalised:
    """Soft decisions make up for training that is short, weak or overlaid with data."""
    grid, channel, phase_rad, share = first.grid, first.channel, first.phase_rad[None], 0.0
    expected, modelled = unmodelled(grid, frame), is_modelled(frame, symbols)
    data = ~frame.is_training(symbols[modelled])
    for _ in range(_DECISION_ROUNDS):
        sent, spread = believed(
            decide_cells(grid, frame, symbols, channel, combine), frame, symbols
        )
        if not frame.is_real:
            expected[frame.subcarriers] = ofdm.apply_matrices(channel.matrices, sent)
            tracking = (frame, phase_rad.mean(axis=0), channel.noise_power, symbols)
            phase_rad, share = fine_phase(windows, expected, *tracking)
            grid = ofdm.to_grid(derotate(windows, phase_rad), overwrite=True)
        seen, decided = (np.compress(modelled, x, 2) for x in (grid[frame.subcarriers], sent))
        before, (channel, fitted) = (
            channel,
            fit_to_decisions(channel, seen, decided, spread, data, frame),
        )
        channel = replace(channel, noise=channel.noise / (1 - share))
        moved = np.square(np.abs(channel.matrices - before.matrices)).sum(axis=2).mean()
        change = abs(channel.noise_power / before.noise_power - 1)
        if moved < _SETTLED * channel.noise_power and change < 10 * _SETTLED:
            break
    expected[frame.subcarriers] = ofdm.apply_matrices(channel.matrices, sent)
    return Equalised(grid, channel, phase_rad, (), expected, fitted + share)


def revise(record: Synchronised, equalised: Equalised, frame: Frame) -> Synchronised:
    """Cut the record again if its decisions show a better clock, lanes or DC; else keep it."""
    grid, expected, symbols = equalised.grid, equalised.expected, record.symbols
    assert expected is not None
    noise = np.einsum("kpp->k", equalised.channel.noise).real / grid.shape[1]
    lock = refine_clock(grid, expected, frame, symbols, noise, record.lock)
    errors = _revised_errors(record, equalised, frame)
    offsets = _revised_offsets(record, equalised, frame)
    if lock is record.lock and errors is record.errors and offsets is record.offsets:
        return record
    field = front_end.tune(record.spectra, frame, lock, errors)
    windows = cut_symbols(field, frame, lock, symbols)
    windows -= (cut_offset(frame, lock, symbols) * np.reshape(offsets, (-1, 1))).astype(
        np.complex64
    )
    return replace(record, errors=errors, lock=lock, windows=windows, offsets=offsets)


def _revised_offsets(record: Synchronised, equalised: Equalised, frame: Frame) -> Complex | float:
    """A short record's mean holds some signal, and removing it left a tone on one subcarrier."""
    if frame.is_real or abs(record.lock.carrier_hz) > frame.edge_hz:
        return record.offsets
    assert equalised.expected is not None
    tone = derotate(cut_offset(frame, record.lock, record.symbols), equalised.phase_rad)
    tone = ofdm.to_grid(tone)[frame.subcarriers]
    residual = (equalised.grid - equalised.expected)[frame.subcarriers]
    energy = np.square(np.abs(tone)).sum() + 1e-3 * frame.fft_size * len(record.symbols)
    left = (residual * tone.conj()).sum(axis=(0, 2)) / energy
    gain = np.square(np.abs(left)).sum() * energy / equalised.channel.noise_power
    return record.offsets + left if gain > 10 + _SETTLED * residual.size else record.offsets


def _revised_errors(record: Synchronised, equalised: Equalised, frame: Frame) -> LaneErrors:
    """Lane errors leak the record's conjugate into what the decisions leave unexplained."""
    lock, errors, channel = record.lock, record.errors, equalised.channel
    if frame.is_real or not front_end.is_circular(frame, lock.carrier_hz):
        return errors
    assert equalised.expected is not None
    symbols, early = record.symbols[:_IMAGE_SYMBOLS], np.s_[..., :_IMAGE_SYMBOLS]
    until_s = lock.starts_s(frame, symbols)[-1] + 3 * frame.symbol_s
    field = front_end.tune(record.spectra, frame, lock, errors.mirroring(), until_s)
    windows = derotate(cut_symbols(field, frame, lock, symbols), equalised.phase_rad[early])
    residual = (equalised.grid[early] - equalised.expected[early])[frame.subcarriers]
    frequency_hz = lock.carrier_hz + frame.subcarriers * frame.spacing_hz
    image = ofdm.to_grid(windows)[frame.subcarriers]
    better = iq.refine_from_residuals(errors, residual, image, frequency_hz)
    front_end.check_errors(better)
    leak = better.correction(frequency_hz)[1] - errors.correction(frequency_hz)[1]
    gain = np.square(np.abs(leak)).mean() * channel.signal_power / channel.noise_power
    return better if gain > _SETTLED else errors
