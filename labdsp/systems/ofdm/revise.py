"""Cutting a record again, where its decisions show a better clock, lanes or DC offset."""

from dataclasses import replace

import numpy as np

from labdsp._types import Complex
from labdsp.dsp import grids, iq
from labdsp.dsp.iq import LaneErrors
from labdsp.systems.ofdm.chain import Synchronised
from labdsp.systems.ofdm.channel.burst_gains import levelled
from labdsp.systems.ofdm.channel.phase import steady_grid
from labdsp.systems.ofdm.channel.refine import SETTLED, Equalised
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync import tuning
from labdsp.systems.ofdm.sync.clock import refine_clock
from labdsp.systems.ofdm.sync.timing import cut_offset, cut_symbols

_FIRST_SYMBOLS = 256


def revise(record: Synchronised, equalised: Equalised, frame: Frame) -> Synchronised:
    """Cut the record again if its decisions show a better clock, lanes or DC; else keep it."""
    grid, expected, symbols = equalised.grid, equalised.expected, record.symbols
    assert expected is not None
    noise = np.einsum("kpp->k", equalised.channel.noise).real / grid.shape[1]
    lock = refine_clock(grid, expected, frame, symbols, noise, record.lock)
    errors, offsets = record.errors, record.offsets
    if equalised.motion is None:  # a grid that was held still is no longer in the lanes' axes
        errors = _revised_errors(record, equalised, frame)
        offsets = _revised_offsets(record, equalised, frame)
    if lock is record.lock and errors is record.errors and offsets is record.offsets:
        return record
    field = tuning.tune(record.spectra, frame, lock, errors)
    windows = cut_symbols(field, frame, lock, symbols)
    windows -= (cut_offset(frame, lock, symbols) * np.reshape(offsets, (-1, 1))).astype(
        np.complex64
    )
    windows = levelled(windows, frame, lock, symbols)
    return replace(record, errors=errors, lock=lock, windows=windows, offsets=offsets)


def _revised_offsets(record: Synchronised, equalised: Equalised, frame: Frame) -> Complex | float:
    """A short record's mean holds some signal, and removing it left a tone on one subcarrier."""
    if frame.is_real or abs(record.lock.carrier_hz) > frame.edge_hz:
        return record.offsets
    # The first symbols show well enough that there is none, as there seldom is in a long record.
    for count in sorted({min(_FIRST_SYMBOLS, len(record.symbols)), len(record.symbols)}):
        tone = cut_offset(frame, record.lock, record.symbols[:count])
        tone = steady_grid(tone, equalised.phase_rad[..., :count], out=tone)[frame.subcarriers]
        residual = _residual(equalised, frame, count)
        energy = np.square(np.abs(tone)).sum() + 1e-3 * frame.fft_size * count
        left = grids.correlation(residual, tone).sum(axis=(0, 2)) / energy
        gain = np.square(np.abs(left)).sum() * energy / equalised.channel.noise_power
        if gain <= 10 + SETTLED * residual.size:
            return record.offsets
    return np.asarray(record.offsets + left)


def _residual(equalised: Equalised, frame: Frame, count: int) -> Complex:
    """(used, outputs, symbols): what the decisions leave unexplained of the first symbols."""
    assert equalised.expected is not None
    first = np.s_[frame.subcarriers, :, :count]
    return equalised.grid[first] - equalised.expected[first]


def residual_and_mirror(
    record: Synchronised, equalised: Equalised, frame: Frame, count: int
) -> tuple[Complex, Complex]:
    """(used, outputs, symbols): what the first decisions leave, and the record's conjugate."""
    lock, symbols = record.lock, record.symbols[:count]
    until_s = lock.starts_s(frame, symbols)[-1] + 3 * frame.symbol_s
    field = tuning.tune(record.spectra, frame, lock, record.errors.mirroring(), until_s)
    windows = cut_symbols(field, frame, lock, symbols)
    image = steady_grid(windows, equalised.phase_rad[..., : len(symbols)], out=windows)
    return _residual(equalised, frame, len(symbols)), image[frame.subcarriers]


def _revised_errors(record: Synchronised, equalised: Equalised, frame: Frame) -> LaneErrors:
    """Lane errors leak the record's conjugate into what the decisions leave unexplained."""
    lock, errors, channel = record.lock, record.errors, equalised.channel
    if not tuning.is_circular(frame, lock.carrier_hz):
        return errors
    residual, image = residual_and_mirror(record, equalised, frame, _FIRST_SYMBOLS)
    frequency_hz = lock.carrier_hz + frame.subcarriers * frame.spacing_hz
    better = iq.refine_from_residuals(errors, residual, image, frequency_hz)
    tuning.check_errors(better)
    leak = better.correction(frequency_hz)[1] - errors.correction(frequency_hz)[1]
    gain = np.square(np.abs(leak)).mean() * channel.signal_power / channel.noise_power
    return better if gain > SETTLED else errors
