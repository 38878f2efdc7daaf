"""Cutting a record again, where its decisions show a better clock, lanes or DC offset."""

from dataclasses import replace

import numpy as np

from labdsp._types import Complex
from labdsp.dsp import grids, iq, ofdm
from labdsp.dsp.iq import LaneErrors
from labdsp.systems.ofdm import front_end
from labdsp.systems.ofdm.chain import Synchronised
from labdsp.systems.ofdm.clock import refine_clock
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.refine import SETTLED, Equalised
from labdsp.systems.ofdm.timing import cut_offset, cut_symbols
from labdsp.systems.ofdm.track import derotate

_IMAGE_SYMBOLS = 256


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
    tone = ofdm.to_grid(tone, overwrite=True)
    own, seen, explained = (
        grids.correlation(each, tone)[frame.subcarriers].sum(axis=(0, 2))
        for each in (tone, equalised.grid, equalised.expected)
    )
    energy = own[0].real + 1e-3 * frame.fft_size * len(record.symbols)
    left, cells = (seen - explained) / energy, len(frame.subcarriers) * equalised.grid[0].size
    gain = np.square(np.abs(left)).sum() * energy / equalised.channel.noise_power
    return record.offsets + left if gain > 10 + SETTLED * cells else record.offsets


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
    return better if gain > SETTLED else errors
