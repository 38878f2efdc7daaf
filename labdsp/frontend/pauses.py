"""Taking the AWG's pauses out of a record of one lane, so that the waveform plays seamlessly."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import scipy.fft

from labdsp._types import Array, Real
from labdsp.records import Capture

_MARGIN = 256


@dataclass(frozen=True)
class Pause:
    """A pause of the waveform.

    Attributes:
        start_s: When it begins in the record.
        duration_s: How long it lasts.
        turn_rad: How far the carrier turns meanwhile, at the lane's positive frequencies.
    """

    start_s: float
    duration_s: float
    turn_rad: float


def without_pauses(capture: Capture, pauses: tuple[Pause, ...]) -> Capture:
    """The record closed up. Its samples are worked out when they are read."""
    return replace(capture, samples=cast("Array", _Spliced(capture, pauses)))


class _Spliced:
    """Stands in for an array (lanes, samples), as an HDF5 dataset does."""

    dtype = np.dtype("float32")

    def __init__(self, capture: Capture, pauses: tuple[Pause, ...]) -> None:
        self._samples, rate_hz = capture.samples, capture.sample_rate_hz
        self._shifts = np.cumsum([0, *(each.duration_s * rate_hz for each in pauses)])
        self._turns_rad = np.cumsum([0, *(each.turn_rad for each in pauses)])
        seams = np.array([each.start_s * rate_hz for each in pauses]) - self._shifts[:-1]
        self.shape = (capture.samples.shape[0], int(capture.length - self._shifts[-1]))
        self._edges = np.r_[0, np.ceil(seams), self.shape[1]].astype(int)

    def __getitem__(self, key: tuple[Any, slice]) -> Real:
        first, stop, step = key[1].indices(self.shape[1])
        spans = np.clip([self._edges[:-1], self._edges[1:]], first, stop).T.tolist()
        parts = [self._run(n, *span) for n, span in enumerate(spans) if span[1] > span[0]]
        return np.hstack([np.empty((self.shape[0], 0), np.float32), *parts])[key[0], ::step]

    def _run(self, number: int, first: int, stop: int) -> Real:
        whole, fraction = int(self._shifts[number]), self._shifts[number] % 1
        start = max(first + whole - _MARGIN, 0)
        samples = np.asarray(self._samples[:, start : stop + whole + _MARGIN], np.float32)
        mean, size = samples.mean(axis=1, keepdims=True), scipy.fft.next_fast_len(len(samples.T))
        phase_rad = 2 * np.pi * np.fft.rfftfreq(size) * fraction - self._turns_rad[number]
        spectrum = scipy.fft.rfft(samples - mean, size) * np.exp(1j * phase_rad).astype("F")
        moved = scipy.fft.irfft(spectrum, size) + mean
        return np.asarray(moved[:, first + whole - start : stop + whole - start])
