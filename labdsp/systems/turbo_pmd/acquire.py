"""From a raw record to one reading a bit, in the order of the period."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from labdsp._refusals import NoSignalError, TooShortError, UnusableError
from labdsp._types import Array, Integer, Real
from labdsp.dsp.chi_square import learn_channel
from labdsp.dsp.clock import find_clock
from labdsp.dsp.resample import resample
from labdsp.dsp.turbo import Equaliser
from labdsp.systems.turbo_pmd.frame import Frame
from labdsp.systems.turbo_pmd.settings import ReceiverSettings

_LEAST_SAMPLES_PER_BIT = 1.5
_WORKING_SAMPLES_PER_BIT = 4
_MARGIN_BITS = 16
_LEAST_PEAK = 7.0
"""The training's correlation over its r.m.s. value; noise reaches this once in 1e11 places."""
_PHASES = 16
_PULSE_BITS = 4
"""The pulse is measured this far to either side of its peak."""
_PULSE_FLOOR = 0.05
"""Of the pulse's peak; what lies under it is noise, or tails that should not move the centre."""
_PULL_TO_CENTROID = 0.03
"""The share of the pulse's energy that leaving its centroid by a bit must bring into the table."""


@dataclass(frozen=True, eq=False)
class BitStream:
    """A record after the integrate-and-dump filter, with its clock.

    Attributes:
        signal: float32, finely sampled.
        step: Its samples a bit.
        upsampling: Its samples for each one of the record.
        period_bits: Those of the transmitter's period.
        periods: How many whole ones the record holds.
        sfo_ppm: How fast the AWG's clock is against the scope's.
    """

    signal: Real
    step: float
    upsampling: int
    period_bits: int
    periods: int
    sfo_ppm: float

    def readings(self, start: float) -> Real:
        """(periods, period bits): column n is read `start` + n bits into a period's length.

        The waveform repeats, so each row wraps around and needs no particular start in the record.
        """
        whole = math.floor(start)
        first = (_MARGIN_BITS + start - whole) * self.step
        values = resample(self.signal, first, self.step, self.periods * self.period_bits)
        return np.roll(values.reshape(self.periods, -1), -whole, axis=1)

    def next_piece(self, start: float) -> int:
        """The record's sample at which to cut, so that the next readings follow these.

        The cut lies midway between two readings, so a slightly different instant in the next
        piece neither repeats a bit nor skips one.
        """
        bits = self.periods * self.period_bits + start % 1 - 0.5
        return round(bits * self.step / self.upsampling)


@dataclass(frozen=True, eq=False)
class Pulse:
    """The response to one bit.

    Attributes:
        time: In bits, ascending, as the `start` of `BitStream.readings`.
        height: Over that of its peak.
    """

    time: Real
    height: Real


def samples_for(periods: int, sample_rate_hz: float, frame: Frame) -> int:
    """The length of record that holds this many whole periods, whatever the clock's offset."""
    nominal = sample_rate_hz / frame.block.settings.line_rate_bps
    return math.ceil((periods * frame.period_bits + 2 * _MARGIN_BITS) * nominal * 1.001)


def recover_clock(counts: Array, sample_rate_hz: float, frame: Frame) -> BitStream:
    """Find the bit rate, and average the record over a bit."""
    line_rate_bps = frame.block.settings.line_rate_bps
    nominal = sample_rate_hz / line_rate_bps
    if nominal < _LEAST_SAMPLES_PER_BIT:
        raise UnusableError(
            f"{line_rate_bps / 1e9:.4g} Gb/s needs a scope rate of "
            f"{_LEAST_SAMPLES_PER_BIT * line_rate_bps / 1e9:.4g} GS/s or more, "
            f"got {sample_rate_hz / 1e9:.4g}"
        )

    def periods_at(samples_per_bit: float) -> int:
        periods = int((len(counts) / samples_per_bit - 2 * _MARGIN_BITS) // frame.period_bits)
        if periods < 1:
            raise TooShortError(
                f"the record is too short: it has {len(counts)} samples, "
                f"and one period of the waveform needs {samples_for(1, sample_rate_hz, frame)}"
            )
        return periods

    periods_at(nominal)
    signal = counts.astype(np.float32)
    signal -= signal.mean()
    clock = find_clock(signal, nominal)
    size = scipy.fft.next_fast_len(len(signal), real=True)
    spectrum = scipy.fft.rfft(signal, size)
    spectrum *= np.sinc(np.arange(len(spectrum), dtype=np.float32) * (clock.step / size))
    factor = math.ceil(_WORKING_SAMPLES_PER_BIT / nominal)
    signal = scipy.fft.irfft(spectrum, factor * size)
    return BitStream(
        signal, factor * clock.step, factor, frame.period_bits, periods_at(clock.step), clock.ppm
    )


def find_pulse(stream: BitStream, training: Integer) -> Pulse:
    """Find the training in the period, and measure the response to its first bit."""
    signs = 2 * training.astype(np.float32) - 1
    template = scipy.fft.rfft(signs - signs.mean(), stream.period_bits).conj()
    folded = np.stack([stream.readings(half).mean(axis=0) for half in (0, 0.5)])
    match = np.abs(scipy.fft.irfft(scipy.fft.rfft(folded) * template, stream.period_bits))
    if not match.max() > _LEAST_PEAK * np.median(match) / 0.6745:
        raise NoSignalError(
            "the training was not found: the record has the right bit rate, but is too noisy or "
            "not of this transmit file"
        )
    peak = int(match.max(axis=0).argmax())

    # Least squares at each phase: column k of the windows is the bit sent k - reach bits earlier.
    reach, phases = _PULSE_BITS, np.arange(_PHASES) / _PHASES
    windows = np.lib.stride_tricks.sliding_window_view(signs, 2 * reach + 1)[:, ::-1]
    design = np.column_stack([windows, np.ones(len(windows))])
    seen = [stream.readings(peak + reach + each)[:, : len(design)].mean(axis=0) for each in phases]
    height = np.linalg.lstsq(design, np.transpose(seen))[0][:-1].ravel()
    time = peak - reach + np.arange(len(height)) / _PHASES
    return Pulse(time, height / height[np.abs(height).argmax()])


def choose_instant(
    stream: BitStream, pulse: Pulse, training: Integer, receiver: ReceiverSettings
) -> float:
    """The `start` at which reading n ends with bit n, as `learn_channel` wants it."""
    start = _centre(pulse, receiver.memory) - receiver.memory // 2
    if receiver.sampling == "centre":
        return start

    def loss(candidate: float) -> float:
        """The information that BCJR fails to deliver of the training."""
        readings = stream.readings(candidate)[:, : len(training)]
        learnt = learn_channel(readings, training, receiver.memory, receiver.degrees)
        equaliser = Equaliser(learnt.channel.metrics(learnt.samples(readings.ravel())))
        agreement = equaliser.detect(readings.size).reshape(readings.shape) * (2.0 * training - 1)
        return float(np.logaddexp(0, -agreement[:, _MARGIN_BITS:-_MARGIN_BITS]).mean())

    return min((start + eighths / 8 for eighths in range(-4, 5)), key=loss)


def _centre(pulse: Pulse, memory: int) -> float:
    """The pulse's centroid, or as near it as leaves little of the pulse outside the table."""
    height = np.maximum(pulse.height - _PULSE_FLOOR, 0)
    centroid = float(np.average(pulse.time, weights=height))
    shifts = np.arange(-_PHASES, _PHASES + 1) / _PHASES
    ages = np.arange(-_PULSE_BITS, _PULSE_BITS + 1) + memory // 2
    taps = np.interp(centroid + shifts[:, None] + ages - memory // 2, pulse.time, height, 0, 0)
    outside = np.square(taps[:, (ages < 0) | (ages > memory)]).sum(axis=1)
    cost = outside / np.square(taps).sum(axis=1).max() + _PULL_TO_CENTROID * shifts**2
    return centroid + float(shifts[cost.argmin()])
