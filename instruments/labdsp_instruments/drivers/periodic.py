"""Fitting one period of a waveform to the rates and lengths that an AWG takes."""

import math
from dataclasses import dataclass

import numpy as np

from labdsp_instruments.protocols import Array

_MOST_REPEATS = 4096
_MOST_REPEATED_SAMPLES = 1 << 26
"""A period is repeated up to this length to meet the step. Beyond it, it is resampled instead."""
_MOST_LEVELS = 16


@dataclass(frozen=True)
class Memory:
    """What an AWG can play in one of its modes.

    Attributes:
        bands_hz: The lowest and highest rate of each band of its clock.
        step: A length is a multiple of this many samples.
        least: The shortest length.
        most: The longest length.
        divider: It reads samples this many times more slowly than its clock runs.
        is_extended: Whether this is its large memory.
    """

    bands_hz: tuple[tuple[float, float], ...]
    step: int
    least: int
    most: int
    divider: int = 1
    is_extended: bool = False

    @property
    def longest_s(self) -> float:
        """The longest period that it holds."""
        return self.most * self.divider / self.bands_hz[0][0]

    def fit(self, samples: int, rate_hz: float) -> "Fit | None":
        """The waveform's own rate if that will do, else the highest; None if it is too long.

        >>> Memory(((54e9, 65e9),), 128, 128, 2**18).fit(1200, 12e9)
        Fit(repeats=1, length=6400, rate_hz=64000000000.0)
        """
        bands = [(low / self.divider, high / self.divider) for low, high in self.bands_hz]
        unit = self.step // math.gcd(samples, self.step)
        repeats = unit * math.ceil(self.least / (unit * samples))
        most = min(self.most, max(samples, _MOST_REPEATED_SAMPLES))
        if repeats * samples <= most and self._takes(rate_hz):
            return Fit(repeats, repeats * samples, rate_hz)
        for repeats in range(1, _MOST_REPEATS + 1):
            for low, high in reversed(bands):
                length = min(int(high * repeats * samples / rate_hz), self.most)
                length -= length % self.step
                new_rate_hz = length * rate_hz / (repeats * samples)
                if length >= self.least and low <= new_rate_hz <= high:
                    return Fit(repeats, length, new_rate_hz)
        return None

    def most_samples(self, rate_hz: float) -> int:
        """The longest period at this rate that it holds; at a rate of its own, sample for sample.

        >>> [Memory(((54e9, 65e9),), 128, 128, 2**18).most_samples(hz) for hz in (12e9, 60e9)]
        [58254, 262144]
        """
        return self.most if self._takes(rate_hz) else int(self.longest_s * rate_hz)

    def _takes(self, rate_hz: float) -> bool:
        return any(low <= rate_hz * self.divider <= high for low, high in self.bands_hz)


@dataclass(frozen=True)
class Fit:
    """`length` samples at `rate_hz` last exactly as long as `repeats` periods."""

    repeats: int
    length: int
    rate_hz: float


def power_above(row: Array, rate_hz: float, frequency_hz: float) -> float:
    """The share of a period's power that lies above a frequency."""
    if frequency_hz >= rate_hz / 2:
        return 0.0
    power = np.square(np.abs(np.fft.rfft(row)[1:]), dtype=np.float64)
    above = power[int(frequency_hz * len(row) / rate_hz) :]
    return float(above.sum() / power.sum()) if power.any() else 0.0


def is_unshaped(waveform: Array) -> bool:
    """Whether it is bare symbols, such as NRZ bits, whose pulses are left to the converter."""
    return all(len(np.unique(part)) <= _MOST_LEVELS for part in (waveform[:, :1024], waveform))


def held(row: Array, fit: Fit, delay_s: float = 0.0) -> Array:
    """A period whose samples are each held, averaged over every new sample; float32 (fit.length,).

    A Fourier series would turn bare symbols into sinc pulses, which ring and carry no clock.
    """
    width = fit.repeats * len(row) / fit.length
    edges = (np.arange(fit.length + 1) - delay_s * fit.rate_hz) * width
    turns, places = np.divmod(edges, len(row))
    area = np.concatenate([[0], np.cumsum(row, dtype=np.float64)])
    below = turns * area[-1] + np.interp(places, np.arange(len(area)), area)
    return (np.diff(below) / width).clip(-1, 1).astype(np.float32)


def resampled(row: Array, fit: Fit, delay_s: float = 0.0) -> Array:
    """A period's Fourier series at the new instants, so that its end still joins its start.

    Returns:
        float32 (fit.length,). Its peaks may be higher than those of `row`.
    """
    if fit.length == fit.repeats * len(row) and not delay_s:
        return row if fit.repeats == 1 else np.tile(row, fit.repeats)
    lines = np.fft.rfft(row.astype(np.float32), norm="forward")
    if len(row) % 2 == 0:
        lines[-1] /= 2  # it stands for both signs of its frequency, as no other line does
    spectrum = np.zeros(fit.length // 2 + 1, np.complex64)
    places = np.arange(0, min(len(spectrum) - 1, fit.repeats * len(lines)), fit.repeats)
    turns = places * (fit.rate_hz / fit.length * delay_s)
    spectrum[places] = lines[: len(places)] * np.exp(-2j * np.pi * turns)
    return np.fft.irfft(spectrum, fit.length, norm="forward")
