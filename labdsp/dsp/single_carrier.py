"""From a raw single-carrier record to two samples a symbol, aligned with known symbols.

The band's centre, the dispersion and the clock are first found blind. The known symbols then give
the delay, the conjugation and the exact frequency, and the record is filtered again about that.
"""

import contextlib
from dataclasses import dataclass

import numpy as np
import scipy.fft

from labdsp._types import Complex, Real
from labdsp.dsp import symbol_sync
from labdsp.dsp.clock import SymbolClock, find_clock
from labdsp.dsp.dispersion import delay_spread_s, dispersion_response
from labdsp.dsp.phase import phasor
from labdsp.dsp.pulses import resample_band, root_raised_cosine
from labdsp.dsp.resample import resample
from labdsp.errors import DecodeError

LEAST_SYMBOLS = 2048

_OVERSAMPLING = 3
_EDGE_SYMBOLS = 16
"""Left out at each end of a record, where the filters have not settled."""
_SPECTRUM_POINTS = 2048
_DISPERSION_BLOCK_SYMBOLS, _DISPERSION_BLOCKS = 4096, 16
_LEFT_TO_EQUALISER_SYMBOLS = 2
"""A smaller delay spread than this is within the error of its estimate."""


@dataclass(frozen=True, eq=False)
class Record:
    """A record of one complex signal a polarization, or of one real heterodyne lane.

    Attributes:
        spectrum: (polarizations, bins), the FFT of the record padded with zeros.
        samples: The record's own length.
        sample_rate_hz: The scope's.
        is_real: Whether only positive frequencies count.
    """

    spectrum: Complex
    samples: int
    sample_rate_hz: float
    is_real: bool

    @classmethod
    def of_lanes(
        cls, lanes: list[Real], gains: Real, delay_s: Real, sample_rate_hz: float
    ) -> "Record":
        """From one lane, or from I and Q in turn, which are deskewed and made orthogonal."""
        size = scipy.fft.next_fast_len(len(lanes[0]), real=True)
        spectra = []
        for lane, gain, late_s in zip(lanes, gains, delay_s, strict=True):
            volts = np.multiply(lane, gain, dtype=np.float32)
            volts -= volts.mean(dtype=np.float64)
            spectrum = scipy.fft.fft(volts, size)
            if late_s:
                spectrum *= phasor(2 * np.pi * late_s * sample_rate_hz * scipy.fft.fftfreq(size))
            spectra.append(spectrum)
        if len(lanes) > 1:
            spectra = [_joined(*spectra[k : k + 2]) for k in range(0, len(lanes), 2)]
        joined = np.stack(spectra)
        joined /= np.abs(joined).max()
        return cls(joined, len(lanes[0]), sample_rate_hz, len(lanes) == 1)

    @property
    def bin_hz(self) -> float:
        """The spacing of `spectrum`."""
        return self.sample_rate_hz / int(self.spectrum.shape[1])

    def density(self) -> tuple[Real, Real]:
        """Ascending frequencies, and the mean power of the bins around each."""
        power = scipy.fft.fftshift(np.square(np.abs(self.spectrum)).sum(axis=0))
        edges = np.linspace(0, len(power), min(_SPECTRUM_POINTS, len(power)) + 1).astype(int)
        frequency_hz = ((edges[:-1] + edges[1:] - 1) / 2 - len(power) // 2) * self.bin_hz
        density = np.add.reduceat(power, edges[:-1]) / np.diff(edges)
        kept = frequency_hz > (0 if self.is_real else -np.inf)
        return frequency_hz[kept], density[kept]


@dataclass(frozen=True, eq=False)
class Acquired:
    """A record at baseband. Frequency and dispersion are the record's, before any conjugation.

    Attributes:
        signal: complex64 (polarizations, samples) at two a symbol, of unit mean power, and
            conjugated if `match` says so.
        match: Where the known symbols are in it.
        centre_hz: The carrier's frequency, which has been removed.
        dispersion_s2: What has been undone.
        clock: None if none was found, and the nominal rate was used.
        start_s: The time of the first sample, from the start of the record.
        step_s: The time between samples.
    """

    signal: Complex
    match: symbol_sync.Match
    centre_hz: float
    dispersion_s2: float
    clock: SymbolClock | None
    start_s: float
    step_s: float

    def aligned(self, period: Complex) -> tuple[Complex, Complex]:
        """The signal at the symbols' instants, and `period` (rows, symbols) repeated beside it."""
        seen = self.signal[:, self.match.delay % 2 :: 2]
        return seen, period.take(np.arange(seen.shape[1]) - self.match.delay // 2, 1, mode="wrap")


def acquire(
    record: Record,
    known: Complex,
    symbol_rate_hz: float,
    roll_off: float,
    dispersion_s2: float | None = None,
) -> Acquired:
    """Find one period of symbols (rows, symbols), zero where not known, in a record.

    `dispersion_s2` is estimated unless it is given. Its sign is found either way.
    """
    symbols = record.samples / record.sample_rate_hz * symbol_rate_hz
    if symbols < LEAST_SYMBOLS:
        raise DecodeError(
            f"the record is too short: it holds {symbols:.0f} symbols, "
            f"and at least {LEAST_SYMBOLS} are needed"
        )
    least_hz = (1 + roll_off) * symbol_rate_hz * (2 if record.is_real else 1)
    if record.sample_rate_hz < least_hz:
        raise DecodeError(
            f"{record.sample_rate_hz / 1e9:g} GS/s cannot hold this signal, which needs "
            f"{least_hz / 1e9:g} GS/s or more: check the sample rate and the symbol rate"
        )
    band = _Band(record, known, symbol_rate_hz, roll_off)
    # Neighbouring channels mislead the search for the band, so the oscillator is tried too.
    for centre_hz in [band.centre_hz()] + [0.0] * (not record.is_real):
        if dispersion_s2 is None:
            trials = {0.0, band.dispersion_s2(centre_hz)}
        else:
            trials = {dispersion_s2, -dispersion_s2}
        views = (band.view(centre_hz, each) for each in sorted(trials))
        best = max(views, key=lambda view: view.match.strength)
        if best.match.strength > symbol_sync.SIGNIFICANT:
            offset_hz = symbol_sync.carrier_offset(*best.aligned(known)) * symbol_rate_hz
            centre_hz += -offset_hz if best.match.conjugated else offset_hz
            return band.view(centre_hz, best.dispersion_s2)
    if best.clock is None:
        raise DecodeError(
            f"no signal of {symbol_rate_hz / 1e9:g} GBd was found: the record holds only noise "
            "or another signal, or its sample rate is wrong"
        )
    raise DecodeError(
        "no synchronisation: the record has the right symbol rate, but not the known symbols. "
        "Check the transmit file, take a record longer than its period, or give --length-km"
    )


@dataclass(frozen=True, eq=False)
class _Band:
    """A record, and the signal that is sought in it."""

    record: Record
    known: Complex
    symbol_rate_hz: float
    roll_off: float

    def centre_hz(self) -> float:
        """Where the pulse's spectrum covers most of the record's."""
        frequency_hz, density = self.record.density()
        offsets = frequency_hz[:, None] - frequency_hz
        cover = np.abs(offsets) < self.symbol_rate_hz / 2
        return float(frequency_hz[(cover @ np.sqrt(density)).argmax()])

    def dispersion_s2(self, centre_hz: float) -> float:
        """From the delay between the band's two edges, which carry the same data."""
        signal, per_symbol = self._filtered(centre_hz, 0.0)
        size = min(int(_DISPERSION_BLOCK_SYMBOLS * per_symbol), signal.shape[1])
        count = min(signal.shape[1] // size, _DISPERSION_BLOCKS)
        blocks = scipy.fft.fft(signal[:, : count * size].reshape(len(signal), count, size))
        symbols = round(size / per_symbol)
        reach = int(self.roll_off / 2 * symbols) + 1
        upper = symbols // 2 + np.arange(-reach, reach)
        power = np.zeros(2 * _DISPERSION_BLOCK_SYMBOLS)
        for clock_error in (-1, 0, 1):
            beats = blocks[:, None, :, upper] * blocks[..., upper - symbols + clock_error].conj()
            power += np.square(np.abs(scipy.fft.ifft(beats, len(power)))).sum(axis=(0, 1, 2))
        spread = float(scipy.fft.fftfreq(len(power))[power.argmax()]) * symbols
        is_small = abs(spread) < _LEFT_TO_EQUALISER_SYMBOLS
        return 0.0 if is_small else spread / (2 * np.pi * self.symbol_rate_hz**2)

    def view(self, centre_hz: float, dispersion_s2: float) -> Acquired:
        """The record as it looks if this frequency and this dispersion are right."""
        signal, per_symbol = self._filtered(centre_hz, dispersion_s2)
        clock = None
        with contextlib.suppress(DecodeError):  # a narrow roll-off leaves no tone to find
            clock = find_clock(signal, per_symbol, reach=min(max(self.roll_off / 2, 0.01), 0.25))
        first, step = (clock.first, clock.step) if clock else (0.0, per_symbol)
        spread = delay_spread_s(dispersion_s2, self.symbol_rate_hz) * self.symbol_rate_hz
        edge = _EDGE_SYMBOLS + int(min(spread * (1 + self.roll_off) / 2, signal.shape[1] / 8))
        count = 2 * (int(signal.shape[1] / step) - 2 * edge)
        instants = (first + edge * step, step / 2, count)
        timed = np.stack(
            [resample(z.real, *instants) + 1j * resample(z.imag, *instants) for z in signal]
        )
        left_hz = centre_hz - round(centre_hz / self.record.bin_hz) * self.record.bin_hz
        timed *= phasor(-np.pi * left_hz / self.symbol_rate_hz * np.arange(count))
        timed /= np.sqrt(np.square(np.abs(timed)).mean()) or 1.0
        match = symbol_sync.find_symbols(timed, self.known)
        timed = timed.conj() if match.conjugated else timed
        start_s, step_s = (each / per_symbol / self.symbol_rate_hz for each in instants[:2])
        return Acquired(timed, match, centre_hz, dispersion_s2, clock, start_s, step_s)

    def _filtered(self, centre_hz: float, dispersion_s2: float) -> tuple[Complex, float]:
        """After the matched filter, about the nearest bin; and its nominal samples a symbol."""
        record = self.record
        symbols = self.symbol_rate_hz / record.bin_hz
        size = scipy.fft.next_fast_len(int(_OVERSAMPLING * symbols))
        frequency = scipy.fft.fftfreq(size, symbols / size)
        response: Real | Complex = root_raised_cosine(frequency, self.roll_off)
        if dispersion_s2:
            undo = dispersion_response(-dispersion_s2, frequency * self.symbol_rate_hz)
            response = response * undo
        signal = resample_band(record.spectrum, size, round(centre_hz / record.bin_hz), response)
        signal = signal[:, : size * record.samples // record.spectrum.shape[1]]
        return signal / (np.abs(signal).max() or 1.0), size / symbols


def _joined(i: Complex, q: Complex) -> Complex:
    """I + jQ after Gram-Schmidt orthogonalisation, at the lanes' mean power."""

    def inner(a: Complex, b: Complex) -> float:
        return float((a.conj() * b).real.sum(dtype=np.float64))

    power_i, power_q = inner(i, i), inner(q, q)
    q = q - inner(i, q) / power_i * i
    if not (left := inner(q, q)) > 1e-3 * power_q:
        raise DecodeError("an I lane and its Q lane hold the same signal: check their channels")
    mean = (power_i + power_q) / 2
    return np.asarray((mean / power_i) ** 0.5 * i + 1j * (mean / left) ** 0.5 * q)
