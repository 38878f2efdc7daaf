"""The receiver's block diagram, for a stretch of record over which the channel holds still."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.dsp import grids, ofdm
from labdsp.dsp.block_spectra import BlockSpectra
from labdsp.dsp.columns import transform_columns
from labdsp.dsp.iq import LaneErrors
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes
from labdsp.systems.ofdm import checks
from labdsp.systems.ofdm.channel.burst_gains import levelled
from labdsp.systems.ofdm.channel.estimate import (
    allow_for_spurs,
    estimate_channel,
)
from labdsp.systems.ofdm.channel.modulator import ModulatorErrors, measure_modulator
from labdsp.systems.ofdm.channel.phase import derotate, frequency_wander, pilot_phase, steady_grid
from labdsp.systems.ofdm.channel.polarization import follow, refit
from labdsp.systems.ofdm.channel.refine import Equalised, refine, refine_unmixed, residual_power
from labdsp.systems.ofdm.channel.steadiness import LOST, Lost, lost_symbols, turning
from labdsp.systems.ofdm.checks import Unsteady
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync import bursts, tuning
from labdsp.systems.ofdm.sync.acquire import Acquisition, acquire
from labdsp.systems.ofdm.sync.clock import search_clock
from labdsp.systems.ofdm.sync.delays import worth_removing
from labdsp.systems.ofdm.sync.timing import (
    Lock,
    cut_symbols,
    known_response,
    responses_in,
    track_clock,
)

_WANDER_ROUNDS = 4
_MOTION_ROUNDS = 5
_MOTION = (0.01, 0.3)
"""Motion is followed if it makes up the first share of the noise, and refused if it leaves the
second."""
_CHECKED_ROWS = 24
Outcome = Equalised | Lost | Unsteady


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
        lane_delay_s: How late the Y lanes were found to be, beyond any delay that was given.
        bins: How many FFT bins `equalise` keeps, those nearest to the carrier. By default, all.
        blames_modulator: Whether an image that the training shows is taken as the transmitter's.
    """

    spectra: BlockSpectra
    acquisition: Acquisition
    errors: LaneErrors
    lock: Lock
    symbols: Integer
    windows: Complex
    offsets: Complex | float = 0.0
    lane_delay_s: float = 0.0
    bins: int | None = None
    blames_modulator: bool = True


def lock_on(
    lanes: RawLanes,
    frame: Frame,
    length_km: float | None = None,
    carrier_hz: float | None = None,
    likely_km: float = 0.0,
) -> tuple[RawLanes, BlockSpectra, LaneErrors, Acquisition]:
    """Transform the record and acquire its first frame; once more if its Y lanes prove late."""
    for may_repeat in (True, False):
        spectra = tuning.transform(lanes, frame, length_km or likely_km, carrier_hz)
        errors = LaneErrors.from_delays(np.resize(lanes.delay_s, 2 * len(spectra.power)))
        acquisition = acquire(spectra, frame, errors, length_km, carrier_hz, likely_km)
        if not (late_s := may_repeat * worth_removing(acquisition.delays.lanes_s, frame)):
            break
        lanes = lanes.with_late_y(late_s)
    return lanes, spectra, errors, acquisition


def synchronise(
    lanes: RawLanes,
    frame: Frame,
    length_km: float | None = None,
    carrier_hz: float | None = None,
    likely_km: float = 0.0,
) -> Synchronised:
    """Correct the lanes, find carrier, dispersion, frame and clock, and cut out the symbols.

    A carrier offset beyond ±3.5 GHz is found only near a given `carrier_hz`.

    Args:
        lanes: The record's lanes, from `select_lanes`.
        frame: The frame that was sent, from `frame_and_payload`.
        length_km: The length of standard fibre to undo. By default it is estimated.
        carrier_hz: The expected CFO, where one is known.
        likely_km: The length that is tried first, where none is given.

    Returns:
        The `windows`, complex64 (FFT size, outputs, symbols), with the numbers of those `symbols`,
        the final `lock`, and the lane `errors` that were removed.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> record = stages.synchronise(x.lanes, x.frame)
        >>> round(float(record.lock.carrier_hz) / 1e6)
        400
    """
    lanes, padding_s = bursts.pad(lanes, frame) if frame.methods.seeks_each_frame else (lanes, 0.0)
    lanes, spectra, errors, acquisition = lock_on(lanes, frame, length_km, carrier_hz, likely_km)
    if acquisition.inverted:
        spectra = spectra.conjugated()
    lock = replace(acquisition.lock, padding_s=padding_s)
    errors = tuning.estimate_lane_errors(spectra, frame, lock, errors)
    field = tuning.tune(spectra, frame, lock, errors)
    lock = (bursts.find_frames if frame.methods.seeks_each_frame else track_clock)(
        field, frame, lock
    )
    symbols = lock.symbols(field, frame)
    checks.check_data(frame, symbols)
    windows = levelled(cut_symbols(field, frame, lock, symbols), frame, lock, symbols)
    if not lock.has_clock:
        grid = ofdm.to_grid(windows)
        lock = search_clock(grid, frame, symbols, estimate_channel(grid, frame, symbols), lock)
        windows = levelled(cut_symbols(field, frame, lock, symbols), frame, lock, symbols)
    return Synchronised(
        spectra, acquisition, errors, lock, symbols, windows, 0.0, lanes.found_delay_s
    )


def equalise(record: Synchronised, frame: Frame, combine: bool = False) -> Equalised:
    """Estimate the channel and the phase, refine the phase with decisions, and estimate again.

    The transmitter's IQ errors are undone, and a turning polarization is followed, where they show.

    Args:
        record: The record's symbols, from `synchronise`.
        frame: The frame that was sent, from `frame_and_payload`.
        combine: Whether the two sidebands of a Hermitian signal are decoded together.

    Returns:
        The `grid` without the lasers' phase, complex64 (FFT bins, outputs, symbols), with its
        `channel`, the `phase_rad` (segments, symbols) that was removed, and any `warnings`.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> stages.equalise(x.record, x.frame).grid.shape == x.grid.shape
        True
    """
    outcome = try_to_equalise(record, frame, combine)
    if isinstance(outcome, Equalised):
        return outcome
    raise DecodeError(outcome.reason if isinstance(outcome, Unsteady) else LOST)


def try_to_equalise(record: Synchronised, frame: Frame, combine: bool) -> Outcome:
    """As `equalise`, but it says why the symbols cannot all share one channel, if they cannot."""
    symbols, lock, modulator = record.symbols, record.lock, None
    if lock.xy_delay_s:
        frame = replace(frame, xy_delay_s=lock.xy_delay_s)
    if frame.q_delay_s:
        ones = np.ones(frame.polarizations)
        modulator = ModulatorErrors(ones, 0 * ones, frame.q_delay_s * ones, matters=True)
    elif record.blames_modulator and not frame.hermitian and not frame.is_real:
        modulator = measure_modulator(responses_in(record.windows, frame, lock, symbols), frame)
    times = (lock.starts_s(frame, symbols) - lock.start_s) / frame.symbol_s

    outcome = _when_still(record, frame, modulator, combine)
    is_moving = isinstance(outcome, Unsteady)
    if isinstance(outcome, Equalised):
        share, speed_rad = _turning(outcome, frame, times)
        outcome = replace(outcome, sop_rad_s=speed_rad and speed_rad / frame.symbol_s)
        is_moving = share > _MOTION[0]
    can_follow = record.windows.shape[1] == 2 and np.diff(times).max() < 2 * frame.frame_symbols
    if is_moving and can_follow:
        return _when_turning(record, frame, modulator, combine, times)
    return outcome


def _when_still(
    record: Synchronised, frame: Frame, modulator: ModulatorErrors | None, combine: bool
) -> Outcome:
    symbols, windows, sent = record.symbols, record.windows, _as_sent(frame, modulator)
    removed_rad: Real | float = 0.0
    for done in range(_WANDER_ROUNDS + 1):
        grid = transform_columns(windows, bins=record.bins)
        channel = estimate_channel(grid, sent, symbols)
        if not checks.is_still(channel, sent):
            return Unsteady(checks.TOO_FAST)
        common_rad = pilot_phase(grid, sent, symbols, channel)
        wander_rad = frequency_wander(common_rad, frame, symbols)
        if wander_rad is None or done == _WANDER_ROUNDS:
            break
        windows, removed_rad = derotate(windows, wander_rad), removed_rad + wander_rad
    if checks.has_lost_training(channel):
        if frame.methods.seeks_each_frame:  # each burst may have a channel of its own
            return Unsteady(LOST)
        raise DecodeError(LOST)
    checks.check_channel(channel, frame)
    if lost := lost_symbols(grid, sent, symbols, channel.matrices):
        return lost

    channel = replace(channel, may_have_notch=abs(record.lock.carrier_hz) < frame.spacing_hz / 2)
    first = Equalised(derotate(grid, common_rad, out=grid), channel, common_rad, ())
    if modulator and modulator.matters:
        result = refine_unmixed(windows, frame, symbols, first, combine, modulator)
    else:
        result = refine(windows, frame, symbols, first, combine)
    residual = residual_power(result, frame)
    judged = result.channel if frame.cells else channel
    return replace(
        result,
        channel=allow_for_spurs(result.channel, residual, len(symbols)),
        phase_rad=result.phase_rad + removed_rad,
        warnings=checks.band_warnings(record.spectra, frame, record.lock, judged),
        modulator=modulator,
    )


def _when_turning(
    record: Synchronised,
    frame: Frame,
    modulator: ModulatorErrors | None,
    combine: bool,
    times: Real,
) -> Outcome:
    """Follow the channel, and equalise the record as it would have been in a still one."""
    symbols, sent, grid = record.symbols, _as_sent(frame, modulator), ofdm.to_grid(record.windows)
    responses = responses_in(record.windows, sent, record.lock, symbols)
    if checks.jumps_between_bursts(responses, frame, symbols):
        return Unsteady(LOST)
    motion = follow(grid, sent, symbols, times, responses, known_response(frame, record.lock))
    for done in range(_MOTION_ROUNDS):
        held = replace(record, windows=ofdm.to_windows(motion.hold_still(grid, frame)))
        result = _when_still(held, frame, modulator, combine)
        if not isinstance(result, Equalised):
            return result
        share, _ = _turning(result, frame, times)
        if not frame.cells or (done and share < _MOTION[0]) or done == _MOTION_ROUNDS - 1:
            break
        assert result.expected is not None
        inverse = np.linalg.pinv(result.channel.matrices)
        decided = grids.apply_matrices(inverse, result.expected, frame.subcarriers)
        decided = modulator.mix(decided, frame) if modulator and modulator.matters else decided
        steady = steady_grid(record.windows, result.phase_rad)
        motion = refit(motion, steady, frame, times, decided)
    if share > _MOTION[1]:
        return Unsteady(checks.TOO_FAST)

    assert isinstance(result, Equalised)
    channel = result.channel
    if blocks := motion.noise_blocks():
        noise, length = blocks
        if modulator and modulator.matters:
            noise = modulator.undo_noise(noise, frame, channel.matrices)
        channel = channel.with_noise_blocks(noise, length)
    sop_rad_s = motion.speed_rad(times) / frame.symbol_s
    return replace(result, channel=channel, motion=motion, sop_rad_s=sop_rad_s)


def _as_sent(frame: Frame, modulator: ModulatorErrors | None) -> Frame:
    return modulator.as_sent(frame) if modulator and modulator.matters else frame


def _turning(result: Equalised, frame: Frame, times: Real) -> tuple[float, float | None]:
    """`turning`, on the pilots of codewords or on some of the decided cells."""
    assert result.expected is not None
    if result.grid.shape[1] == 1:
        return 0.0, None
    some = frame.subcarriers[:: 1 + len(frame.subcarriers) // _CHECKED_ROWS]
    bins = some if frame.cells else frame.pilot_subcarriers
    matrices = result.channel.matrices[frame.rows(bins)]
    return turning(result.grid[bins], result.expected[bins], matrices, times)
