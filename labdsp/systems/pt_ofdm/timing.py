"""Where the symbols lie in a record, and how fast the AWG's clock runs."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.dsp import dispersion, ofdm
from labdsp.dsp.downconvert import SKIRT, Baseband
from labdsp.dsp.phase import phasor
from labdsp.errors import DecodeError
from labdsp.systems.pt_ofdm.frame import Frame

_EDGE_SAMPLES = 48
"""AWG samples left unused at each end of a record, where the filters have not settled."""
_FIRST_SYMBOLS = 256
_SYNC_LOST = (
    "frame sync was lost: the training does not recur at the frame's period. Check the transmit "
    "file, the sample rates, and that the signal fills the record"
)


@dataclass(frozen=True)
class Lock:
    """How the signal lies in a record.

    Attributes:
        carrier_hz: The signal's frequency above the local oscillator's.
        dispersion_s2: The dispersion that is removed before the FFT.
        start_s: When symbol 0, the first of some frame, starts.
        sample_rate_hz: The AWG's rate by the scope's clock.
        left_s2: The dispersion that is known to remain, because another length was asked for.
    """

    carrier_hz: float
    dispersion_s2: float
    start_s: float
    sample_rate_hz: float
    left_s2: float = 0.0

    def symbol_s(self, frame: Frame) -> float:
        """How long a symbol lasts by the scope's clock."""
        return frame.symbol_samples / self.sample_rate_hz

    def symbols(self, field: Baseband, frame: Frame) -> Integer:
        """The numbers of the record's whole pairs of symbols; the earliest may be negative."""
        edge_s = _EDGE_SAMPLES / self.sample_rate_hz
        edge_s += dispersion.delay_spread_s(self.dispersion_s2, SKIRT * frame.edge_hz)
        ends_s = np.array([edge_s, field.duration_s - edge_s]) - self.start_s
        first, last = ends_s / (2 * self.symbol_s(frame))
        return np.arange(2 * int(np.ceil(first)), 2 * int(np.floor(last)))


def cut_symbols(field: Baseband, frame: Frame, lock: Lock, symbols: Integer) -> Complex:
    """The windows (FFT size, 2, symbols) of these symbols.

    A window starts halfway through the prefix, which leaves the most room on both sides. The
    channel estimate takes up that early start as a delay.
    """
    early = frame.settings.cyclic_prefix // 2
    offset_s = (frame.settings.cyclic_prefix - early) / lock.sample_rate_hz
    starts_s = lock.start_s + offset_s + symbols * lock.symbol_s(frame)
    size = frame.settings.fft_size
    return ofdm.cut_windows(field, starts_s, lock.sample_rate_hz, size, lock.carrier_hz)


def training_places(frame: Frame, symbols: Integer) -> Integer:
    """(2, pairs): where in `symbols` the training of X, and that of Y, stands."""
    return np.flatnonzero(frame.is_training(symbols)).reshape(-1, 2).T


def divide_training(grid: Complex, frame: Frame, symbols: Integer) -> Complex:
    """(used, 2, 2, pairs): the channel as each pair of training symbols shows it."""
    places = training_places(frame, symbols)
    sent = frame.training[:, symbols[places] % frame.settings.frame_symbols]
    return np.asarray(
        grid.take(places, axis=2)[frame.subcarriers] * (sent.conj() / abs(sent) ** 2)[:, None]
    )


def training_responses(
    field: Baseband, frame: Frame, lock: Lock, pairs: int | None = None
) -> Complex:
    """`divide_training` for a record's training, or its first `pairs`, without the data."""
    symbols = _training_symbols(field, frame, lock)
    return _responses(field, frame, lock, symbols[: pairs and 2 * pairs])


def align_phases(responses: Complex) -> Complex:
    """(2, pairs): the phasors that bring each training symbol's response into line.

    The lasers drift between any two symbols, so each column of the channel is aligned alone.
    """
    columns = np.moveaxis(responses.reshape(-1, *responses.shape[2:]), 1, 0)
    products = columns.conj().swapaxes(1, 2) @ columns
    # Start from the symbol that agrees best with the others, then align with the mean.
    phasors = np.take_along_axis(products, np.abs(products).sum(axis=1).argmax(1)[:, None, None], 2)
    for _ in range(2):
        phasors = products @ np.exp(1j * np.angle(phasors))
    return np.exp(1j * np.angle(phasors[..., 0])).astype(np.complex64)


def fit_response(responses: Complex, frame: Frame) -> tuple[float, float]:
    """The delay (s) and the dispersion (s^2) in responses (used, ...)."""
    size = frame.settings.fft_size
    spread = np.zeros((size, *responses.shape[1:]), responses.dtype)
    spread[frame.subcarriers + size // 2] = responses
    return dispersion.estimate_delay_and_dispersion(spread, frame.spacing_hz)


def track_clock(field: Baseband, frame: Frame, lock: Lock) -> Lock:
    """Fit the frame's start and the AWG's rate to the delay of every training pair.

    The span grows from a few frames to all, so the training never drifts out of its window.
    """
    settings = frame.settings
    first_frames = max(3, _FIRST_SYMBOLS // settings.frame_symbols)
    for count in (first_frames * settings.training_symbols, None):
        symbols = _training_symbols(field, frame, lock)[:count]
        if np.ptp(symbols) < settings.frame_symbols - settings.training_symbols:
            raise DecodeError("the record is too short: it holds the training of only one frame")
        delay_s = _delays_s(_responses(field, frame, lock, symbols), frame)
        drift_s, offset_s = np.polyfit(symbols[::2] + 1, delay_s, 1)
        symbol_s = lock.symbol_s(frame) + drift_s
        lock = replace(
            lock,
            start_s=float(lock.start_s + offset_s),
            sample_rate_hz=float(frame.symbol_samples / symbol_s),
        )
        if abs(symbol_s / frame.symbol_s - 1) > 1e-3:
            raise DecodeError(_SYNC_LOST)
    return _rounded(lock, settings.sample_rate_hz)


def _rounded(lock: Lock, nominal_hz: float) -> Lock:
    """Far finer than the estimates are good for, yet coarser than their float32 rounding.

    A record then meets the same interpolation filters, and so gives the same errors, whether it
    was saved as counts or as volts.
    """
    return replace(
        lock,
        carrier_hz=round(lock.carrier_hz / nominal_hz, 7) * nominal_hz,
        start_s=round(lock.start_s * nominal_hz, 3) / nominal_hz,
        sample_rate_hz=round(lock.sample_rate_hz / nominal_hz, 9) * nominal_hz,
    )


def _training_symbols(field: Baseband, frame: Frame, lock: Lock) -> Integer:
    symbols = lock.symbols(field, frame)
    if not frame.is_training(symbols).any():
        raise DecodeError(_SYNC_LOST)
    return symbols[frame.is_training(symbols)]


def _responses(field: Baseband, frame: Frame, lock: Lock, symbols: Integer) -> Complex:
    """The responses without the delay of the windows' early start, or any known dispersion."""
    grid = ofdm.to_grid(cut_symbols(field, frame, lock, symbols))
    cycles = frame.subcarriers * (frame.settings.cyclic_prefix // 2) / frame.settings.fft_size
    undo = dispersion.dispersion_response(-lock.left_s2, frame.subcarriers * frame.spacing_hz)
    undo = phasor(2 * np.pi * cycles) * undo.astype(np.complex64)
    return divide_training(grid, frame, symbols) * undo[:, None, None, None]


def _delays_s(responses: Complex, frame: Frame) -> Real:
    """(pairs,): each training pair's delay."""
    size, pairs = frame.settings.fft_size, responses.shape[3]
    spread = np.zeros((size, 4, pairs), np.complex64)
    spread[frame.subcarriers + size // 2] = responses.reshape(-1, 4, pairs)
    cycles = np.zeros(pairs)
    for lag in (1, np.ptp(frame.subcarriers) // 16, np.ptp(frame.subcarriers) // 4):
        turn = (spread[lag:] * spread[:-lag].conj()).sum(axis=(0, 1))
        cycles -= np.angle(turn * np.exp(2j * np.pi * lag * cycles)) / (2 * np.pi * lag)

    # One Newton step against the mean response makes the differences as precise as noise allows.
    omega = 2 * np.pi * frame.subcarriers
    level = responses * np.exp(1j * omega[:, None, None, None] * cycles).astype(np.complex64)
    level *= align_phases(level)
    mean = level.mean(axis=3)
    weight = np.square(np.abs(mean)).sum(axis=1)
    lever = omega[:, None] - omega @ weight / weight.sum(axis=0)
    tilt = (level * (lever[:, None] * mean.conj()).astype(np.complex64)[..., None]).imag
    cycles -= tilt.sum(axis=(0, 1, 2)) / (lever**2 * weight).sum()
    return np.asarray(cycles / frame.spacing_hz)
