"""From a raw single-carrier record to two samples a symbol at baseband.

The band's centre, the dispersion and the clock are found blind. Known symbols then confirm them,
and give the exact frequency.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.fft

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._types import Array, Complex, Real
from labdsp.dsp import symbol_sync
from labdsp.dsp.block_spectra import GUARD_FRACTION, BlockSpectra, block_spectra, reflect
from labdsp.dsp.clock import SymbolClock, find_clock
from labdsp.dsp.dispersion import delay_spread_s
from labdsp.dsp.downconvert import Baseband, downconvert
from labdsp.dsp.iq import LaneErrors, lane_powers
from labdsp.dsp.phase import phasor
from labdsp.dsp.pulses import root_raised_cosine
from labdsp.dsp.resample import COMPLEX_BAND, complex_filter_bank, fine_place, interpolate
from labdsp.dsp.wide_fft import ABREAST
from labdsp.errors import DecodeError

LEAST_SYMBOLS = 2048

_ROOM = 1.3
"""The filtered signal's rate is this much above the least that can be interpolated."""
_EDGE_SYMBOLS = 16
"""Left out at each end of a record, where the filters have not settled."""
_PULSE_SYMBOLS = 48
_AT_ONCE = 256
_SPECTRUM_POINTS = 2048
_DISPERSION_BLOCK_SYMBOLS, _DISPERSION_BLOCKS = 4096, 16
_LEFT_TO_EQUALISER_SYMBOLS = 2
"""A smaller delay spread than this is within the error of its estimate."""


class NoSignalError(DecodeError):
    """The signal that is sought is not in this part of the record."""


@dataclass(frozen=True, eq=False)
class Record:
    """A record of I and Q of each polarization, or of one real lane, and the pulses in it.

    Attributes:
        lanes: The raw counts.
        gains: Each lane's scale.
        errors: What is undone of the lanes' delays, gains and phases.
        sample_rate_hz: The scope's.
        symbol_rate_hz: The signal's.
        roll_off: That of the matched filter.
        seeks_clock: False to take the symbol rate on trust.
    """

    lanes: list[Array]
    gains: Real
    errors: LaneErrors
    sample_rate_hz: float
    symbol_rate_hz: float
    roll_off: float
    seeks_clock: bool = True
    _spectra: dict[int, BlockSpectra] = field(default_factory=dict, repr=False)

    @property
    def is_real(self) -> bool:
        """Whether there is one lane, so that only positive frequencies count."""
        return len(self.lanes) == 1

    @property
    def is_symbol_spaced(self) -> bool:
        """Whether there is one sample a symbol, so that the clock has been recovered before."""
        return abs(self.sample_rate_hz / self.symbol_rate_hz - 1) < 1e-6

    @property
    def symbols(self) -> float:
        """How many the record lasts."""
        return len(self.lanes[0]) / self.sample_rate_hz * self.symbol_rate_hz

    def spectra(self, spread_symbols: float = 0.0) -> BlockSpectra:
        """In blocks that are long enough to undo this delay spread."""
        reach = _PULSE_SYMBOLS << int(np.ceil(np.log2(max(spread_symbols / _PULSE_SYMBOLS, 1))))
        if reach not in self._spectra:
            lanes = self.lanes + [np.zeros_like(self.lanes[0])] * self.is_real
            gains, rate_hz = np.resize(self.gains, len(lanes)), self.sample_rate_hz
            memory_s = reach / self.symbol_rate_hz
            self._spectra[reach] = block_spectra(lanes, gains, rate_hz, rate_hz, memory_s)
        return self._spectra[reach]

    def orthogonalised(self) -> "Record":
        """With the gain and phase between I and Q that make a circular signal circular again."""
        spectra = self.spectra()
        power_i, power_q = (each.sum(axis=1) for each in lane_powers(spectra))
        cross = spectra.mirror.imag / 2 - 0.25j * (spectra.power - reflect(spectra.power))
        turns = np.exp(2j * np.pi * spectra.frequency_hz * self.errors.skew_s[:, None])
        sine = (cross * turns).real.sum(axis=1) / np.sqrt(power_i * power_q)
        if not np.abs(sine).max() < 0.999:
            raise DecodeError("an I lane and its Q lane hold the same signal: check their channels")
        gain, phase_rad = np.sqrt(power_q / power_i), np.arcsin(sine)
        return replace(self, errors=replace(self.errors, gain=gain, phase_rad=phase_rad))

    def deskewed(self, skew_s: Real | float) -> "Record":
        """For Q lanes that are this much later still, and so the pairs' mean delays unchanged."""
        delay_s, skew_s = self.errors.delay_s - skew_s / 2, self.errors.skew_s + skew_s
        return replace(self, errors=replace(self.errors, delay_s=delay_s, skew_s=skew_s))

    def density(self) -> tuple[Real, Real]:
        """Ascending frequencies, and the mean power of the bins around each."""
        spectra = self.spectra()
        points = min(_SPECTRUM_POINTS, spectra.block)
        frequency_hz = spectra.frequency_hz.reshape(points, -1).mean(axis=1)
        density = spectra.power.sum(axis=0).reshape(points, -1).mean(axis=1)
        kept = frequency_hz > (0 if self.is_real else -np.inf)
        return frequency_hz[kept], density[kept]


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


@dataclass(frozen=True, eq=False)
class Tuning:
    """Where known symbols were found: the arguments of `baseband`, and when they match best."""

    centre_hz: float
    dispersion_s2: float
    matching_s: tuple[float, float]
    match: symbol_sync.Match


def tune(
    record: Record,
    known: Complex,
    centre_hz: float | None = None,
    dispersion_s2: float | None = None,
    glance_symbols: int = 0,
) -> Tuning:
    """Find one period of known symbols in a record.

    Args:
        record: From `front_end`.
        known: (rows, symbols), zero where not known.
        centre_hz: Roughly the carrier's frequency, and 0 for a real baseband signal. By default
            it is sought.
        dispersion_s2: By default it is estimated. Its sign is found either way.
        glance_symbols: Stretches of this length are tried before the whole record.

    Raises:
        DecodeError: The symbols are not there.

    Returns:
        The `centre_hz` and `dispersion_s2` for `baseband`, and when the symbols match best.

    Example:
        `tuning = tune(record, np.array([each.values for each in patterns]))`
    """
    windows = [(0.0, np.inf)]
    if 0 < 1.5 * glance_symbols < record.symbols:
        starts = (0, (record.symbols - glance_symbols) / 2)
        windows[:0] = [(at / record.symbol_rate_hz, glance_symbols) for at in starts]
    has_clock = False
    trials = candidates(record, centre_hz, dispersion_s2)
    for window, (centre, dispersions) in ((w, trial) for trial in trials for w in windows):
        views = [baseband(record, centre, each, *window) for each in dispersions]
        signals = [
            x.signal[:, ::2].repeat(2, 1) if record.is_symbol_spaced else x.signal for x in views
        ]
        matches = [symbol_sync.find_symbols(signal, known) for signal in signals]
        best = int(np.argmax([each.strength for each in matches]))
        view, match = views[best], matches[best]
        has_clock |= view.clock is not None or record.is_symbol_spaced
        if match.strength <= symbol_sync.SIGNIFICANT:
            continue
        seen = signals[best][:, match.delay % 2 :: 2]
        sent = known.take(np.arange(seen.shape[1]) - match.delay // 2, 1, mode="wrap")
        sent = sent.conj() if match.conjugated else sent
        row = [int(match.by_row[:, match.delay].argmax())]
        start, stop = symbol_sync.best_stretch(symbol_sync.agreement(seen, sent[row]))
        part = slice(start, stop) if glance_symbols else slice(None)
        if centre or not record.is_real:
            centre += (
                symbol_sync.carrier_offset(seen[:, part], sent[:, part]) * record.symbol_rate_hz
            )
        start_s, stop_s = (view.start_s + 2 * each * view.step_s for each in (start, stop))
        return Tuning(centre, view.dispersion_s2, (start_s, stop_s), match)
    if not has_clock:
        raise NoSignalError(
            f"no signal of {record.symbol_rate_hz / 1e9:g} GBd was found: the record holds only "
            "noise or another signal, or its sample rate is wrong"
        )
    raise NoSignalError(
        "no synchronisation: the record has the right symbol rate, but not the known symbols. "
        "Check the transmit file, take a record longer than its period, or give --length-km"
    )


def candidates(
    record: Record, centre_hz: float | None, dispersion_s2: float | None
) -> Iterator[tuple[float, list[float]]]:
    """The centres that are worth trying, each with its dispersions. Arguments are as for `tune`."""
    if record.is_symbol_spaced or (record.is_real and centre_hz == 0):
        yield 0.0, [0.0]
        return
    centres = [_band_centre_hz(record) if centre_hz is None else centre_hz]
    # Neighbouring channels mislead the search for the band, so the oscillator is tried too.
    for centre in centres + [0.0] * (centre_hz is None and not record.is_real):
        if dispersion_s2 is None:
            yield centre, sorted({0.0, _dispersion_s2(record, centre)})
        else:
            yield centre, sorted({dispersion_s2, -dispersion_s2})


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
        `signal = baseband(record, tuning.centre_hz, tuning.dispersion_s2).signal`
    """
    rate_hz = record.symbol_rate_hz
    if record.is_symbol_spaced:
        return _symbol_spaced(record, centre_hz, start_s, symbols)
    spread = delay_spread_s(dispersion_s2, rate_hz) * rate_hz * (1 + record.roll_off)
    filtered, origin_s = _filtered(record, centre_hz, dispersion_s2, start_s, symbols + spread)
    is_real = record.is_real and not centre_hz
    per_symbol, length = filtered.sample_rate_hz / rate_hz, filtered.samples.shape[1]
    clock, reach = None, min(max(record.roll_off / 2, 0.01), 0.25)
    if record.seeks_clock:
        with contextlib.suppress(DecodeError):  # a narrow roll-off leaves no tone to find
            lanes = filtered.samples.real if is_real else filtered.samples
            clock = find_clock(lanes, per_symbol, reach=reach)
    first, step = (clock.first, clock.step) if clock else (0.0, per_symbol)
    edge = _EDGE_SYMBOLS + int(min(spread / 2, length / step / 3))
    times_s = ((first + edge * step) / filtered.sample_rate_hz, step / 2 / filtered.sample_rate_hz)
    signal = _sampled(filtered, centre_hz, *times_s, 2 * (int(length / step) - 2 * edge))
    if is_real:
        signal.imag = 0
    scale = _unit_power(signal)
    return Acquired(
        signal, centre_hz, dispersion_s2, clock, origin_s + times_s[0], times_s[1], scale
    )


def sampled_like(record: Record, acquired: Acquired, samples: int) -> Complex:
    """The first `samples` of `acquired.signal`, made from a record with other lane errors."""
    rate_hz = record.symbol_rate_hz
    symbols = (acquired.start_s + samples * acquired.step_s) * rate_hz + _EDGE_SYMBOLS
    filtered, _ = _filtered(record, acquired.centre_hz, acquired.dispersion_s2, 0.0, symbols)
    signal = _sampled(filtered, acquired.centre_hz, acquired.start_s, acquired.step_s, samples)
    return np.asarray(signal * np.float32(acquired.scale))


def _filtered(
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


def _sampled(
    filtered: Baseband, centre_hz: float, start_s: float, step_s: float, count: int
) -> Complex:
    signal = np.empty((len(filtered.samples), count), np.complex64)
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


def _band_centre_hz(record: Record) -> float:
    """Where the pulse's spectrum covers most of the record's."""
    frequency_hz, density = record.density()
    half = int(record.symbol_rate_hz / 2 / (frequency_hz[1] - frequency_hz[0]))
    cover = np.convolve(np.sqrt(density), np.ones(2 * half + 1))[half:][: len(density)]
    return float(frequency_hz[cover.argmax()])


def _dispersion_s2(record: Record, centre_hz: float) -> float:
    """From the delay between the band's two edges, which carry the same data."""
    filtered, _ = _filtered(
        record, centre_hz, 0.0, 0.0, _DISPERSION_BLOCK_SYMBOLS * _DISPERSION_BLOCKS + 1
    )
    signal, per_symbol = filtered.samples, filtered.sample_rate_hz / record.symbol_rate_hz
    size = scipy.fft.prev_fast_len(
        min(int(_DISPERSION_BLOCK_SYMBOLS * per_symbol), signal.shape[1])
    )
    count = signal.shape[1] // size
    blocks = scipy.fft.fft(signal[:, : count * size].reshape(len(signal), count, size))
    symbols = round(size / per_symbol)
    reach = int(record.roll_off / 2 * symbols) + 1
    upper = symbols // 2 + np.arange(-reach, reach)
    # The power of a transform is the transform of the autocorrelation, which is far shorter.
    power = np.zeros(scipy.fft.next_fast_len(4 * reach))
    for clock_error in (-1, 0, 1):
        beats = blocks[:, None, :, upper] * blocks[..., upper - symbols + clock_error].conj()
        power += np.square(np.abs(scipy.fft.ifft(beats / size, len(power)))).sum(axis=(0, 1, 2))
    fine = scipy.fft.irfft(scipy.fft.rfft(power), max(2 * _DISPERSION_BLOCK_SYMBOLS, len(power)))
    spread = float(scipy.fft.fftfreq(len(fine))[fine.argmax()]) * symbols
    is_small = abs(spread) < _LEFT_TO_EQUALISER_SYMBOLS
    return 0.0 if is_small else spread / (2 * np.pi * record.symbol_rate_hz**2)
