"""Where the symbols lie in a record, and how fast the AWG's clock runs."""

import functools
import statistics
from dataclasses import dataclass, replace

import numpy as np

from labdsp._ranks import median
from labdsp._refusals import TooShortError
from labdsp._types import Complex, Integer, Real
from labdsp.dsp import dispersion, ofdm
from labdsp.dsp.downconvert import SKIRT, Baseband
from labdsp.dsp.phase import phasor
from labdsp.errors import DecodeError
from labdsp.systems.ofdm.channel.training import align_phases, training_of, training_places
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.delays import pair_response

MOST_CLOCK_OFFSET = 3e-4
_EDGE_SAMPLES = 48
"""AWG samples left unused at each end of a record, where the filters have not settled."""
_FIRST_SYMBOLS = 256
_SLIP = 0.06
"""A timing error of this many periods of the band's edge is more than a clock's jitter."""
SYNC_LOST = (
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
        frames: Where frames were sought one by one, each one's number and its start after
            `start_s`. Numbers skip one at every gap. Otherwise they follow each other for ever.
        padding_s: The silence that was added at each end of the record.
        has_clock: Whether `sample_rate_hz` was measured.
        xy_delay_s: How much later Y's symbols start than X's. `start_s` lies halfway between.
        slip_s: How far a training clearly lies from where the clock puts it, if any does.
    """

    carrier_hz: float
    dispersion_s2: float
    start_s: float
    sample_rate_hz: float
    left_s2: float = 0.0
    frames: tuple[tuple[int, float], ...] = ()
    padding_s: float = 0.0
    has_clock: bool = False
    xy_delay_s: float = 0.0
    slip_s: float = 0.0

    def symbol_s(self, frame: Frame) -> float:
        """How long a symbol lasts by the scope's clock."""
        return frame.symbol_samples / self.sample_rate_hz

    def starts_s(self, frame: Frame, symbols: Integer) -> Real:
        """When these symbols start."""
        if not self.frames:
            return self.start_s + symbols * self.symbol_s(frame)
        number, within = np.divmod(symbols, frame.frame_symbols)
        numbers, delays_s = np.transpose(self.frames)
        within_s = frame.first_samples(within) / self.sample_rate_hz
        return self.start_s + np.interp(number, numbers, delays_s) + within_s

    def symbols(self, field: Baseband, frame: Frame) -> Integer:
        """The numbers of the record's whole symbols; the earliest may be negative.

        They are whole pairs where the frame has codewords.
        """
        edge_s = dispersion.delay_spread_s(self.dispersion_s2, SKIRT * frame.edge_hz)
        if self.frames:
            firsts = np.array([number for number, _ in self.frames]) * frame.frame_symbols
            symbols = np.add.outer(firsts, np.arange(frame.frame_symbols)).ravel()
            # Half of the prefix before a window, and as much after it, may be missing.
            edge_s += self.padding_s - (frame.cyclic_prefix / 2 + 1) / self.sample_rate_hz
            edge_s = max(edge_s, _EDGE_SAMPLES / 4 / field.sample_rate_hz)
            length_s = (frame.symbol_samples - frame.filler) / frame.sample_rate_hz
            starts_s, last_s = self.starts_s(frame, symbols), field.duration_s - length_s
            return symbols[frame.whole_words((starts_s > edge_s) & (starts_s < last_s - edge_s))]
        edge_s += _EDGE_SAMPLES / self.sample_rate_hz
        ends_s = np.array([edge_s, field.duration_s - edge_s]) - self.start_s
        first, last = ends_s / (2 * self.symbol_s(frame))
        return np.arange(2 * int(np.ceil(first)), 2 * int(np.floor(last)))


def cut_symbols(field: Baseband, frame: Frame, lock: Lock, symbols: Integer) -> Complex:
    """The windows (FFT size, outputs, symbols) of these symbols.

    A window starts halfway through the prefix, which leaves the most room on both sides. The
    channel estimate takes up that early start as a delay.

    Args:
        field: The corrected field, from `downconvert`.
        frame: The frame that was sent, from `frame_and_payload`.
        lock: The carrier, the dispersion and the timing, from `acquire` or `track_clock`.
        symbols: (symbols,), the number of each symbol, counted from the start of a frame.

    Returns:
        complex64 (FFT size, outputs, symbols), sampled on the AWG's clock.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> symbols = x.lock.symbols(x.field, x.frame)[:10]
        >>> stages.cut_symbols(x.field, x.frame, x.lock, symbols).shape
        (256, 2, 10)
    """
    early = frame.cyclic_prefix // 2
    offset_s = (frame.cyclic_prefix - early) / lock.sample_rate_hz
    starts_s = lock.starts_s(frame, symbols) + offset_s
    size = frame.fft_size
    return ofdm.cut_windows(field, starts_s, lock.sample_rate_hz, size, lock.carrier_hz)


def cut_offset(frame: Frame, lock: Lock, symbols: Integer) -> Complex:
    """(FFT size, 1, symbols): what `cut_symbols` makes of a DC offset of 1."""
    samples = frame.cyclic_prefix - frame.cyclic_prefix // 2 + np.arange(frame.fft_size)
    turn = -2 * np.pi * lock.carrier_hz
    within = phasor(turn * samples / lock.sample_rate_hz)
    return within[:, None, None] * phasor(turn * lock.starts_s(frame, symbols))


@functools.lru_cache(maxsize=2)
def early_start(frame: Frame) -> Complex:
    """(used,): the response of the delay that the windows' early start puts into a grid."""
    return phasor(-2 * np.pi * frame.subcarriers * (frame.cyclic_prefix // 2) / frame.fft_size)


def training_responses(
    field: Baseband, frame: Frame, lock: Lock, frames: int | None = None
) -> Complex:
    """(used, outputs, polarizations, frames): the channel as each whole training shows it.

    The windows' early start and any known dispersion are taken out. `frames` limits how many.
    """
    return _responses(field, frame, lock, _training_symbols(field, frame, lock)[:frames])


def fit_response(responses: Complex, frame: Frame) -> tuple[float, float]:
    """The delay (s) and the dispersion (s^2) in responses (used, ...)."""
    size, (places, rest) = frame.fft_size, np.divmod(frame.subcarriers, frame.stride)
    spread = np.zeros((size, *responses.shape[1:]), responses.dtype)
    spread[places + size // 2] = responses
    step_hz = frame.stride * frame.spacing_hz
    delay_s, dispersion_s2 = dispersion.estimate_delay_and_dispersion(spread, step_hz)
    return delay_s - 2 * np.pi * rest[0] * frame.spacing_hz * dispersion_s2, dispersion_s2


def track_clock(field: Baseband, frame: Frame, lock: Lock) -> Lock:
    """Fit the frame's start and the AWG's rate to the delay of every training.

    The span grows from a few frames to all, so the training never drifts out of its window.

    Args:
        field: The corrected field, from `downconvert`.
        frame: The frame that was sent, from `frame_and_payload`.
        lock: The carrier, the dispersion and the timing, from `acquire` or `track_clock`.

    Returns:
        The lock, with `start_s` and the AWG's `sample_rate_hz` as the scope's clock sees them.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> lock = stages.track_clock(x.field, x.frame, x.lock)
        >>> round(float(lock.sample_rate_hz) / 1e9, 2)
        12.0
    """
    for count in (max(3, _FIRST_SYMBOLS // frame.frame_symbols), None)[lock.has_clock :]:
        symbols = _training_symbols(field, frame, lock)[:count]
        if len(symbols) < 2:
            raise TooShortError("the record is too short: it holds the training of only one frame")
        delay_s = training_delays_s(_responses(field, frame, lock, symbols), frame)
        middles = symbols.mean(axis=1) + 0.5
        drift_s, offset_s = statistics.linear_regression(middles.tolist(), delay_s.tolist())
        symbol_s = lock.symbol_s(frame) + drift_s
        lock = replace(
            lock,
            start_s=float(lock.start_s + offset_s),
            sample_rate_hz=float(frame.symbol_samples / symbol_s),
            has_clock=True,
        )
        if abs(symbol_s / frame.symbol_s - 1) > 1e-3:
            raise DecodeError(SYNC_LOST)
    slip_s = np.abs(delay_s - offset_s - drift_s * middles).max()
    jitter_s = median(np.abs(np.diff(delay_s, 2))) if len(delay_s) > 6 else 0.0
    if slip_s > _SLIP / frame.edge_hz + 3 * jitter_s:
        lock = replace(lock, slip_s=float(slip_s))
    return _rounded(lock, frame.sample_rate_hz)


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
    """(frames, training symbols)."""
    symbols = lock.symbols(field, frame)
    places = training_places(frame, symbols)
    if not places.size:
        raise DecodeError(SYNC_LOST)
    return symbols[places.T]


def _responses(field: Baseband, frame: Frame, lock: Lock, symbols: Integer) -> Complex:
    """For whole trainings (frames, training symbols)."""
    windows = cut_symbols(field, frame, lock, symbols.T.ravel())
    return _solved(windows.reshape(*windows.shape[:2], *symbols.T.shape), frame, lock)


def responses_in(windows: Complex, frame: Frame, lock: Lock, symbols: Integer) -> Complex:
    """As `training_responses`, from windows that have been cut already."""
    return _solved(windows.take(training_places(frame, symbols), axis=2), frame, lock)


def _solved(windows: Complex, frame: Frame, lock: Lock) -> Complex:
    """From (FFT size, outputs, training symbols, frames), which are overwritten."""
    looks = ofdm.to_grid(windows, overwrite=True)[frame.subcarriers]
    looks *= _common_response(frame, lock).conj()[:, None, None, None]
    responses = training_of(frame).solve(looks)
    if lock.xy_delay_s:
        responses *= pair_response(-lock.xy_delay_s, frame)[:, None, :, None]
    return responses


def known_response(frame: Frame, lock: Lock) -> Complex:
    """(used, polarizations): the part of the channel that `training_responses` leaves out."""
    arms = pair_response(lock.xy_delay_s, frame, frame.polarizations)
    return _common_response(frame, lock)[:, None] * arms


def _common_response(frame: Frame, lock: Lock) -> Complex:
    if not lock.left_s2:
        return early_start(frame)
    left_rad = dispersion.dispersion_rad(lock.left_s2, frame.subcarriers * frame.spacing_hz)
    return early_start(frame) * phasor(left_rad)


def training_delays_s(responses: Complex, frame: Frame) -> Real:
    """(frames,): the delay in each of `training_responses`."""
    frames = responses.shape[3]
    places, entries = frame.subcarriers - frame.subcarriers[0], responses[0, ..., 0].size
    spread = np.zeros((frames, places[-1] + 1, entries), np.complex64)
    spread[:, places] = responses.reshape(len(responses), -1, frames).transpose(2, 0, 1)
    cycles, steps = np.zeros(frames), int(places[-1]) // frame.stride
    for lag in frame.stride * np.maximum([1, steps // 16, steps // 4], 1):
        turn = np.vecdot(spread[:, :-lag].reshape(frames, -1), spread[:, lag:].reshape(frames, -1))
        cycles -= np.angle(turn * np.exp(2j * np.pi * lag * cycles)) / (2 * np.pi * lag)

    # One Newton step against the mean response makes the differences as precise as noise allows.
    omega = 2 * np.pi * frame.subcarriers
    level = responses * phasor(omega[:, None, None, None] * cycles)
    level *= align_phases(level)
    mean = level.mean(axis=3)
    weight = np.square(np.abs(mean)).sum(axis=1)
    lever = omega[:, None] - omega @ weight / weight.sum(axis=0)
    tilt = (level * (lever[:, None] * mean.conj()).astype(np.complex64)[..., None]).imag
    cycles -= tilt.sum(axis=(0, 1, 2)) / (lever**2 * weight).sum()
    return np.asarray(cycles / frame.spacing_hz)
