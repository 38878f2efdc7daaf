"""One capture's channel in its measured noise, and the few kB in which a result keeps it."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft

from labdsp._types import Complex, Integer, Mask, Real
from labdsp.analysis import snr_matrix
from labdsp.dsp.whitening import adjoint
from labdsp.errors import FileError

_MOST_FREQUENCIES = 256
_STEPS_PER_DB = 200
_LEAST_SNR = 1e-9
_GOLDEN = (5**0.5 - 1) / 2
_SEGMENT, _MOST_SEGMENTS, _FEWEST_SEGMENTS = 32, 1024, 32


def spread_over(count: int) -> Real:
    """Places from 0 to 1, of which any few neighbours cover that range evenly."""
    return np.arange(count) * _GOLDEN % 1


@dataclass(frozen=True, eq=False)
class MeasuredChannel:
    """Both polarizations' channel, for sent symbols of unit mean energy.

    Attributes:
        bins: (frequencies,), ascending, in units of `spacing_hz` from the carrier.
        spacing_hz: The distance between two bins.
        snr: (frequencies, 4), the vectors of `snr_matrix`.
        bandwidth_hz: The band in which each symbol meets noise: an OSNR times 12.5 GHz over this
            is the SNR of an ideal receiver.
        single_carrier: Whether each symbol fills the whole band, or else one frequency.
        hermitian: Whether the lower sideband carries the conjugates of the upper one's symbols.
    """

    bins: Integer
    spacing_hz: float
    snr: Real
    bandwidth_hz: float
    single_carrier: bool = False
    hermitian: bool = False

    @property
    def capacity(self) -> float:
        """In bits a dual-polarization symbol, as the mean over the frequencies."""
        return float(snr_matrix.capacity(self.snr).mean())

    @property
    def as_symbols_see_it(self) -> Real:
        """(channels, 4): each frequency, or for a single carrier the equalised band."""
        if self.single_carrier:
            return snr_matrix.equalised(self.snr)[None]
        return (
            np.where((self.bins[:, None] < 0) & self.hermitian, snr_matrix.CONJUGATE, 1) * self.snr
        )

    @classmethod
    def merged(
        cls, pieces: Sequence["MeasuredChannel"], weights: Sequence[float]
    ) -> "MeasuredChannel":
        """That of a whole record. Its frequencies are dealt out to the pieces by their weights.

        A mean over the pieces would hide the PDL of a channel that turns.
        """
        first = pieces[0]
        is_alike = [np.array_equal(each.bins, first.bins) for each in pieces]
        ends = np.cumsum(np.multiply(weights, is_alike), dtype=float)
        owners = np.searchsorted(ends, spread_over(len(first.bins)) * ends[-1], side="right")
        return replace(first, snr=np.array([pieces[n].snr[row] for row, n in enumerate(owners)]))

    @classmethod
    def of_symbols(
        cls, sent: Complex, received: Complex, is_known: Mask, symbol_rate_hz: float
    ) -> "MeasuredChannel | None":
        """A single carrier's, from the cross-spectra of what was sent and what was equalised.

        An equaliser that is linear and can be inverted changes nothing in M.

        Args:
            sent: (2, symbols).
            received: (2, symbols), aligned with them.
            is_known: (symbols,), where both of `sent` are known.
            symbol_rate_hz: The symbol rate.

        Returns:
            None if too few symbols are known, or if the two rows are not independent.
        """
        whole = len(is_known) // _SEGMENT * _SEGMENT
        usable = np.flatnonzero(is_known[:whole].reshape(-1, _SEGMENT).all(axis=1))
        if len(usable) < _FEWEST_SEGMENTS:
            return None
        usable = usable[:: -(-len(usable) // _MOST_SEGMENTS)]
        parts = [x[:, :whole].reshape(2, -1, _SEGMENT)[:, usable] for x in (sent, received)]
        scale = np.sqrt(np.square(np.abs(parts[0])).mean(axis=(1, 2), keepdims=True))
        x, y = (
            scipy.fft.fftshift(scipy.fft.fft(part, norm="ortho"), -1).transpose(2, 0, 1)
            for part in ((parts[0] / scale).astype(complex), parts[1].astype(complex))
        )
        gram, freedom = x @ adjoint(x), len(usable) - 2
        if np.linalg.cond(gram).max() > len(usable):
            return None
        response = y @ adjoint(x) @ np.linalg.inv(gram)
        error = y - response @ x
        noise = error @ adjoint(error) + _LEAST_SNR * (y @ adjoint(y))
        # The inverse of a sample covariance reads too high, unless it is given two less freedom.
        matrices = adjoint(response) @ np.linalg.pinv(noise) @ response * (freedom - 2)
        snr = snr_matrix.of_matrices(matrices)
        bins = np.arange(_SEGMENT) - _SEGMENT // 2
        return cls(bins, symbol_rate_hz / _SEGMENT, snr, symbol_rate_hz, single_carrier=True)

    def to_json(self) -> dict[str, Any]:
        """As a result keeps it: at most 256 frequencies, in steps of 0.005 dB."""
        count = min(len(self.bins), _MOST_FREQUENCIES)
        rows = ((np.arange(count) + 0.5) * len(self.bins) / count).astype(int)
        snr = np.nan_to_num(self.snr[rows])
        snr[:, 0] = snr[:, 0].clip(_LEAST_SNR, 1 / _LEAST_SNR)
        levels_db = np.column_stack([10 * np.log10(snr[:, 0]), snr_matrix.pdl_vector_db(snr)])
        table = np.column_stack([self.bins[rows], np.rint(levels_db * _STEPS_PER_DB)])
        return {
            "spacing_hz": float(self.spacing_hz),
            "bandwidth_hz": float(self.bandwidth_hz),
            "single_carrier": self.single_carrier,
            "hermitian": self.hermitian,
            "table": base64.b64encode(table.astype("<i2").tobytes()).decode("ascii"),
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "MeasuredChannel":
        """The inverse of `to_json`."""
        try:
            raw = base64.b64decode(stored["table"], validate=True)
            table = np.frombuffer(raw, "<i2").reshape(-1, 5)
            spacing_hz, bandwidth_hz = float(stored["spacing_hz"]), float(stored["bandwidth_hz"])
            kind = bool(stored["single_carrier"]), bool(stored["hermitian"])
        except (KeyError, TypeError, ValueError) as error:
            raise FileError(f"the stored channel is damaged ({error})") from None
        if not (len(table) and spacing_hz > 0 and bandwidth_hz > 0):
            raise FileError("the stored channel is damaged (it is empty)")
        levels_db = table[:, 1:] / _STEPS_PER_DB
        snr = snr_matrix.of_decibels(levels_db[:, 0], levels_db[:, 1:])
        return cls(table[:, 0].astype(int), spacing_hz, snr, bandwidth_hz, *kind)
