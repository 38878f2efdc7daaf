"""The matched filter, and sampling twice a symbol on the signal's own clock."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._types import Complex, Real
from labdsp.dsp.block_spectra import GUARD_FRACTION
from labdsp.dsp.clock import SymbolClock, find_clock
from labdsp.dsp.dispersion import delay_spread_s
from labdsp.dsp.downconvert import Baseband, downconvert
from labdsp.dsp.phase import phasor
from labdsp.dsp.pulses import root_raised_cosine
from labdsp.dsp.resample import COMPLEX_BAND, complex_filter_bank, fine_place, interpolate
from labdsp.dsp.single_carrier.record import Record
from labdsp.dsp.wide_fft import ABREAST
from labdsp.errors import DecodeError

_ROOM = 1.3
"""The filtered signal's rate is this much above the least that can be interpolated."""
EDGE_SYMBOLS = 16
"""Left out at each end of a record, where the filters have not settled."""
_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Acquired:
    """A record after the matched filter. Frequency and dispersion are as the lanes show them.

    Attributes:
        signal: complex64 (polarizations, samples) at two a symbol, of unit mean power. A record
            of one sample a symbol has zeros in between.
        centre_hz: The carrier's frequency, which has been removed.
        dispersion_s2: What has been undone.
        clock: None if none was found, and the nominal rate was used.
        start_s: The time of the first sample, from the start of the record.
        step_s: The time between samples.
        scale: What the filtered record was multiplied by.
    """

    signal: Complex
    centre_hz: float
    dispersion_s2: float
    clock: SymbolClock | None
    start_s: float
    step_s: float
    scale: float = 1.0


def baseband(
    record: Record,
    centre_hz: float,
    dispersion_s2: float = 0.0,
    start_s: float = 0.0,
    symbols: float = np.inf,
) -> Acquired:
    """Remove a carrier and dispersion, filter, and sample twice a symbol on the signal's clock.

    Args:
        record: From `front_end`.
        centre_hz: The carrier's frequency.
        dispersion_s2: The dispersion to undo, as beta2 times the length.
        start_s: Roughly where to start.
        symbols: Roughly how many to take; by default all.

    Returns:
        The `signal`, complex64 (polarizations, samples) of unit mean power, with its timing.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> signal = sc.baseband(x.record, 4e8).signal
        >>> len(signal), round(float(np.mean(np.abs(signal) ** 2)), 1)
        (2, 1.0)
    """
    rate_hz = record.symbol_rate_hz
    if record.is_symbol_spaced:
        return _symbol_spaced(record, centre_hz, start_s, symbols)
    spread = delay_spread_s(dispersion_s2, rate_hz) * rate_hz * (1 + record.roll_off)
    filtered, origin_s = matched_filter(record, centre_hz, dispersion_s2, start_s, symbols + spread)
    is_real = record.is_real and not centre_hz
    per_symbol, length = filtered.sample_rate_hz / rate_hz, filtered.samples.shape[1]
    clock = _clock(record, filtered.samples.real if is_real else filtered.samples, per_symbol)
    first, step = (clock.first, clock.step) if clock else (0.0, per_symbol)
    edge = EDGE_SYMBOLS + int(min(spread / 2, length / step / 3))
    times_s = ((first + edge * step) / filtered.sample_rate_hz, step / 2 / filtered.sample_rate_hz)
    signal = resampled(filtered, centre_hz, *times_s, 2 * (int(length / step) - 2 * edge))
    if is_real:
        signal.imag = 0
    scale = _unit_power(signal)
    return Acquired(
        signal, centre_hz, dispersion_s2, clock, origin_s + times_s[0], times_s[1], scale
    )


def clock_of(record: Record, centre_hz: float, dispersion_s2: float) -> SymbolClock | None:
    """That of the whole record's signal at `centre_hz`; None if none is found."""
    filtered, _ = matched_filter(record, centre_hz, dispersion_s2, 0.0, np.inf)
    return _clock(record, filtered.samples, filtered.sample_rate_hz / record.symbol_rate_hz)


def _clock(record: Record, lanes: Complex | Real, per_symbol: float) -> SymbolClock | None:
    if record.seeks_clock:
        with contextlib.suppress(DecodeError):  # a narrow roll-off leaves no tone to find
            return find_clock(lanes, per_symbol, reach=min(max(record.roll_off / 2, 0.01), 0.25))
    return None


def sampled_like(record: Record, acquired: Acquired, samples: int) -> Complex:
    """The first `samples` of `acquired.signal`, made from a record with other lane errors."""
    rate_hz = record.symbol_rate_hz
    symbols = (acquired.start_s + samples * acquired.step_s) * rate_hz + EDGE_SYMBOLS
    filtered, _ = matched_filter(record, acquired.centre_hz, acquired.dispersion_s2, 0.0, symbols)
    signal = resampled(filtered, acquired.centre_hz, acquired.start_s, acquired.step_s, samples)
    return np.asarray(signal * np.float32(acquired.scale))


def matched_filter(
    record: Record, centre_hz: float, dispersion_s2: float, start_s: float, symbols: float
) -> tuple[Baseband, float]:
    """After the matched filter, from the block that holds `start_s`; and that block's time."""
    # PAM is seldom shaped, so its filter is wide, and the equaliser does the matching.
    roll_off = 1.0 if record.is_real and not centre_hz else record.roll_off
    rate_hz, edge_hz = record.symbol_rate_hz, (1 + roll_off) * record.symbol_rate_hz / 2
    spectra = record.spectra(
        min(delay_spread_s(dispersion_s2, 2 * edge_hz) * rate_hz, record.symbols)
    )
    hop = spectra.block - 2 * spectra.block // GUARD_FRACTION
    skipped = int(start_s * record.sample_rate_hz / hop)
    spectra = replace(spectra, bins=spectra.bins[skipped:], length=spectra.length - skipped * hop)
    left_hz = centre_hz - round(centre_hz / spectra.spacing_hz) * spectra.spacing_hz

    def pulse(frequency_hz: Real) -> Real:
        return root_raised_cosine((frequency_hz - left_hz) / rate_hz, roll_off)

    band = (centre_hz, _ROOM * edge_hz, dispersion_s2, symbols / rate_hz)
    return downconvert(
        spectra, record.errors, *band, pulse=pulse
    ), skipped * hop / record.sample_rate_hz


def resampled(
    filtered: Baseband,
    centre_hz: float,
    start_s: float,
    step_s: float,
    count: int,
    out: Complex | None = None,
) -> Complex:
    """(polarizations, count): `filtered` at these instants, with the exact centre removed."""
    signal = np.empty((len(filtered.samples), count), np.complex64) if out is None else out
    bank = complex_filter_bank(COMPLEX_BAND / _ROOM)
    turn = 2 * np.pi * (filtered.centre_hz - centre_hz) * step_s
    turns = phasor(turn * np.arange(_AT_ONCE)), phasor(turn * np.arange(0, count, _AT_ONCE))
    first, step = start_s * filtered.sample_rate_hz, step_s * filtered.sample_rate_hz
    for source, target in zip(filtered.samples, signal, strict=True):
        _resample(source, first, step, *turns, bank, target)
    return signal


@kernel
def _resample(
    source: Complex,
    first: float,
    step: float,
    within: Complex,
    across: Complex,
    bank: Real,
    target: Complex,
) -> None:
    places, values = np.empty(_AT_ONCE, np.int64), np.empty(_AT_ONCE, np.complex64)
    for run in range(len(across)):
        start, turn, part = run * _AT_ONCE, across[run], target[run * _AT_ONCE :]
        for n in range(_AT_ONCE):
            places[n] = fine_place(first + step * min(start + n, len(target) - 1))
        for n in range(0, _AT_ONCE, ABREAST):
            simd.store(values, 2 * n, interpolate(source, places, n, bank))
        for n in range(min(_AT_ONCE, len(part))):
            part[n] = values[n] * within[n] * turn


def _symbol_spaced(record: Record, centre_hz: float, start_s: float, symbols: float) -> Acquired:
    start, period_s = int(start_s * record.sample_rate_hz), 1 / record.sample_rate_hz
    parts = [lane[start : start + int(min(symbols, len(lane)))] for lane in record.lanes]
    signal = np.zeros((-(-len(parts) // 2), 2 * len(parts[0])), np.complex64)
    for n, (part, gain) in enumerate(zip(parts, record.gains, strict=True)):
        signal[n // 2].view(np.float32)[n % 2 :: 4] = (part - part.mean(dtype=float)) * gain
    if centre_hz:
        signal[:, ::2] *= phasor(-2 * np.pi * centre_hz * period_s * np.arange(len(parts[0])))
    return Acquired(
        signal, centre_hz, 0.0, None, start * period_s, period_s / 2, _unit_power(signal)
    )


def _unit_power(signal: Complex) -> float:
    """Scale `signal` in place, and return the factor."""
    scale = float(np.sqrt(signal.size / (np.vdot(signal, signal).real or 1.0)))
    signal *= np.float32(scale)
    return scale
