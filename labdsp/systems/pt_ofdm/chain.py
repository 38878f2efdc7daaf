"""The receiver's block diagram, for a stretch of record over which the channel holds still."""

from dataclasses import dataclass, replace

from labdsp._types import Complex, Integer, Real
from labdsp.dsp import ofdm
from labdsp.dsp.block_spectra import BlockSpectra
from labdsp.dsp.downconvert import downconvert
from labdsp.dsp.iq import LaneErrors
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.lanes import RawLanes
from labdsp.systems.pt_ofdm import checks, front_end
from labdsp.systems.pt_ofdm.acquire import Acquisition, acquire
from labdsp.systems.pt_ofdm.decode import Decoded, decode, remodulate
from labdsp.systems.pt_ofdm.estimate import (
    ChannelEstimate,
    allow_for_spurs,
    estimate_channel,
    refine_with_decisions,
)
from labdsp.systems.pt_ofdm.frame import Frame
from labdsp.systems.pt_ofdm.timing import Lock, cut_symbols, track_clock
from labdsp.systems.pt_ofdm.track import derotate, fine_phase, frequency_wander, pilot_phase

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
        windows: complex64 (FFT size, 2, symbols).
    """

    spectra: BlockSpectra
    acquisition: Acquisition
    errors: LaneErrors
    lock: Lock
    symbols: Integer
    windows: Complex


@dataclass(frozen=True, eq=False)
class Equalised:
    """Symbols ready for decoding.

    Attributes:
        grid: complex64 (FFT bins, 2, symbols), with the lasers' phase removed.
        channel: Its channel and noise.
        phase_rad: (segments, symbols), the phase that was removed.
        warnings: What the checks found.
    """

    grid: Complex
    channel: ChannelEstimate
    phase_rad: Real
    warnings: tuple[str, ...]


def synchronise(lanes: RawLanes, frame: Frame, length_km: float | None = None) -> Synchronised:
    """Correct the lanes, find carrier, dispersion, frame and clock, and cut out the symbols."""
    spectra = front_end.transform(lanes, frame, length_km)
    errors = LaneErrors.from_delays(lanes.delay_s)
    acquisition = acquire(spectra, frame, errors, length_km)
    if acquisition.inverted:
        spectra = spectra.conjugated()
    lock = acquisition.lock
    errors = front_end.estimate_lane_errors(spectra, frame, lock, errors)
    front_end.check_pairing(spectra, frame, lock, errors)
    field = downconvert(spectra, errors, lock.carrier_hz, frame.edge_hz, lock.dispersion_s2)
    lock = track_clock(field, frame, lock)
    symbols = lock.symbols(field, frame)
    windows = cut_symbols(field, frame, lock, symbols)
    return Synchronised(spectra, acquisition, errors, lock, symbols, windows)


def equalise(record: Synchronised, frame: Frame, combine: bool = False) -> Equalised:
    """Estimate the channel and the phase, refine the phase with decisions, and estimate again."""
    symbols, windows = record.symbols, record.windows
    grid, channel, common_rad = _from_known_symbols(windows, frame, symbols)
    removed_rad: Real | float = 0.0
    for _ in range(_WANDER_ROUNDS):
        wander_rad = frequency_wander(common_rad, frame)
        if wander_rad is None:
            break
        windows, removed_rad = derotate(windows, wander_rad), removed_rad + wander_rad
        grid, channel, common_rad = _from_known_symbols(windows, frame, symbols)
    checks.check_channel(channel, frame)
    warnings = checks.band_warnings(record.spectra, frame, record.lock, channel)
    derotate(grid, common_rad, out=grid)

    expected = remodulate(grid, frame, symbols, channel, combine)
    phase_rad, fitted = fine_phase(windows, expected, frame, common_rad, channel.noise_power)
    grid = ofdm.to_grid(derotate(windows, phase_rad, out=grid), overwrite=True)

    assumed, channel = channel.matrices, estimate_channel(grid, frame, symbols)
    channel = refine_with_decisions(channel, grid, expected, assumed, frame, symbols)
    # The fit hid some noise from the known symbols, and adds as much to a doubtful decision.
    channel = replace(channel, noise=channel.noise * (1 + fitted) / (1 - fitted))
    residual = ofdm.error_power(grid, expected)[frame.subcarriers]
    channel = allow_for_spurs(channel, residual, len(symbols))
    return Equalised(grid, channel, phase_rad + removed_rad, warnings)


def _from_known_symbols(
    windows: Complex, frame: Frame, symbols: Integer
) -> tuple[Complex, ChannelEstimate, Real]:
    grid = ofdm.to_grid(windows)
    channel = estimate_channel(grid, frame, symbols)
    return grid, channel, pilot_phase(grid, frame, symbols, channel)


def demodulate(
    lanes: RawLanes, frame: Frame, options: ReceiverOptions
) -> tuple[Synchronised, Equalised, Decoded]:
    """The whole chain. It has no payload to look at."""
    combine = options.sidebands == "combined"
    record = synchronise(lanes, frame, options.length_km)
    equalised = equalise(record, frame, combine)
    return record, equalised, decode(equalised.grid, frame, equalised.channel, combine)
