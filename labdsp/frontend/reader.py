"""Reading any stretch of a record at baseband, without dispersion, and on the template's clock."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from labdsp._types import Complex
from labdsp.dsp.block_spectra import block_spectra
from labdsp.dsp.dispersion import delay_spread_s
from labdsp.dsp.downconvert import SKIRT, Baseband, downconvert
from labdsp.dsp.iq import LaneErrors
from labdsp.dsp.ofdm import cut_windows
from labdsp.dsp.phase import phasor
from labdsp.frontend.lanes import RawLanes
from labdsp.frontend.locate import Location
from labdsp.frontend.template import Template

_WINDOW = 256
_STRETCH = 1 << 17
"""So many of the template's samples are transformed at once, and kept for the next read."""


class Reader:
    """The fields of a record: each real lane's own, or I + jQ of each pair.

    Attributes:
        rate_hz: The template's rate, as the scope's clock measures it.
        duration_s: How long the record lasts.
    """

    def __init__(
        self,
        cut: Callable[[int, int], RawLanes],
        length: int,
        template: Template,
        location: Location,
        *,
        is_paired: bool,
    ) -> None:
        """`cut` gives the lanes between two of the record's `length` samples."""
        self._cut, self._length, self._is_paired = cut, length, is_paired
        self._location, self._edge_hz = location, template.edge_hz
        sample = cut(0, 1)
        self._scope_hz, self._count = sample.sample_rate_hz, len(sample.counts) // (1 + is_paired)
        self.rate_hz = template.rate_hz * location.ratio
        self.duration_s = length / self._scope_hz
        self._memory_s = delay_spread_s(location.dispersion_s2, SKIRT * self._edge_hz)
        self._memory_s += 10 / self._edge_hz + float(np.abs(sample.delay_s).max())
        self._span_s, self._origin_s = (np.inf, -np.inf), 0.0
        self._field: Baseband | None = None

    def read(self, start_s: float, count: int) -> Complex:
        """(fields, count) from `start_s` on, and zero outside the record."""
        starts_s = start_s + np.arange(0, count, _WINDOW) / self.rate_hz
        inside = (starts_s > -_WINDOW / self.rate_hz) & (starts_s < self.duration_s)
        windows = np.zeros((self._count, len(starts_s), _WINDOW), np.complex64)
        if inside.any():
            starts_s, carrier_hz = starts_s[inside], self._location.carrier_hz
            field = self._covering(starts_s[0], starts_s[-1] + _WINDOW / self.rate_hz)
            cut = cut_windows(field, starts_s - self._origin_s, self.rate_hz, _WINDOW, carrier_hz)
            turn = phasor(np.array(-2 * np.pi * (carrier_hz * self._origin_s % 1)))
            windows[:, inside] = cut.transpose(1, 2, 0) * turn
        return windows.reshape(self._count, -1)[:, :count]

    def _covering(self, first_s: float, last_s: float) -> Baseband:
        if self._field is None or first_s < self._span_s[0] or last_s > self._span_s[1]:
            spare_s = max(_STRETCH / self.rate_hz - (last_s - first_s), 0)
            is_backwards = last_s < self._span_s[1]
            self._span_s = first_s - spare_s * is_backwards, last_s + spare_s * (not is_backwards)
            self._field = self._transformed()
        return self._field

    def _transformed(self) -> Baseband:
        padding = int((self._memory_s + 2 * _WINDOW / self.rate_hz) * self._scope_hz)
        first, stop = (int(time_s * self._scope_hz) for time_s in self._span_s)
        first, stop = max(first - padding, 0), min(stop + padding, self._length)
        lanes, location = self._cut(first, stop), self._location
        if not self._is_paired:  # each lane becomes an I beside a Q of no gain
            counts = [lane for lane in lanes.counts for _ in "IQ"]
            gains, delay_s = np.kron(lanes.gains, [1, 0]), lanes.delay_s.repeat(2)
            lanes = replace(lanes, counts=counts, gains=gains, delay_s=delay_s)
        highest_hz = abs(location.carrier_hz) + SKIRT * self._edge_hz
        spectra = block_spectra(
            lanes.counts, lanes.gains, self._scope_hz, highest_hz, self._memory_s, padding
        )
        self._origin_s = (first - padding) / self._scope_hz
        errors = LaneErrors.from_delays(lanes.delay_s)
        return downconvert(
            spectra, errors, location.carrier_hz, self._edge_hz, location.dispersion_s2
        )
