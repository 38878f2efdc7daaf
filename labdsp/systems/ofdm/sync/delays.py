"""How late Y is against X, in the transmitter's arms and in the scope's lanes.

An arm delays a column of the channel and a pair of lanes delays a row, so the two can be told
apart wherever the fibre mixes the polarizations.
"""

from dataclasses import dataclass

import numpy as np

from labdsp._types import Complex, Integer
from labdsp.dsp.phase import phasor
from labdsp.dsp.sync import chi2_threshold, peak_offset
from labdsp.dsp.wide_fft import ifft
from labdsp.systems.ofdm.frame import Frame

PREFIX_SHARE = 2 / 3
"""The arms may differ by this much of the prefix before symbols interfere."""
_FALSE_ALARM = 1e-7
_NEGLIGIBLE = 0.4
"""A delay under this many periods of the band's edge is left to the channel estimate."""


@dataclass(frozen=True)
class Delays:
    """What one look at the training shows.

    Attributes:
        lanes_s: How late the Y lanes are.
        arms_s: How late Y left the transmitter, or None where that cannot be told.
        unmixed: 1 where each arm reaches only its own lanes, and -1 where only the other's.
            `lanes_s` then holds the delays of both. Otherwise 0.
    """

    lanes_s: float = 0.0
    arms_s: float | None = None
    unmixed: int = 0


def relative_delays(responses: Complex, frame: Frame) -> Delays:
    """From responses (used, outputs, polarizations, frames), whatever their common dispersion."""
    if responses.shape[1] == 1:
        return Delays()

    def between(early: Complex, late: Complex) -> float | None:
        products = (late * early.conj()).reshape(len(late), -1)
        delay_s, height = peak_delay(products, frame.subcarriers, frame.spacing_hz)
        return delay_s if height > chi2_threshold(responses.shape[3], _FALSE_ALARM) else None

    lanes_s = between(responses[:, 0], responses[:, 1])
    if frame.polarizations == 1:
        return Delays(lanes_s or 0.0)
    arms_s = between(responses[:, :, 0], responses[:, :, 1])
    if lanes_s is not None and arms_s is not None:
        return Delays(lanes_s, arms_s)
    power = np.square(np.abs(responses)).sum(axis=(0, 3))
    crossed = int(power[0, 1] + power[1, 0] > power[0, 0] + power[1, 1])
    both_s = between(responses[:, 0, crossed], responses[:, 1, 1 - crossed])
    return Delays() if both_s is None else Delays(both_s, None, 1 - 2 * crossed)


def peak_delay(spectra: Complex, bins: Integer, spacing_hz: float) -> tuple[float, float]:
    """The delay that spectra (bins, looks) share, and its peak's height over the mean."""
    stride = int(np.gcd.reduce(np.diff(bins)))
    places = (bins - bins[0]) // stride
    padded = np.zeros((spectra.shape[1], 4 << int(places[-1]).bit_length()), np.complex64)
    padded[:, places] = spectra.T / (np.abs(spectra).max() + 1e-30)
    profile = np.square(np.abs(ifft(padded))).sum(axis=0)
    peak = int(profile.argmax())
    place = peak + peak_offset(*profile.take([peak - 1, peak, peak + 1], mode="wrap"))
    cycles = (place / len(profile) + 0.5) % 1 - 0.5
    return float(cycles / (stride * spacing_hz)), float(profile[peak] / (profile.mean() + 1e-30))


def worth_removing(delay_s: float | None, frame: Frame) -> float:
    """The delay, or zero if it is too small to matter."""
    return delay_s if delay_s and abs(delay_s) > _NEGLIGIBLE / frame.edge_hz else 0.0


def pair_response(delay_s: float, frame: Frame, count: int = 2) -> Complex:
    """(used, count): X early and Y late by half of `delay_s` each."""
    halves = np.array([-0.5, 0.5])[:count] * delay_s * frame.spacing_hz
    return phasor(-2 * np.pi * frame.subcarriers[:, None] * halves)
