"""Gray-labelled QAM with its own size and power on each subcarrier."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.coding.constellation import Constellation
from labdsp.errors import SettingsError

MOST_BITS = 8


def axes(bits: int) -> list[Constellation]:
    """The real and the imaginary axis of rectangular QAM of unit energy; 1 bit has only the first.

    >>> [len(axis.levels) for axis in axes(5)]
    [8, 4]
    """
    counts = [1 << share for share in ((bits + 1) // 2, bits // 2) if share]
    energy = sum(count**2 - 1 for count in counts) / 3
    return [Constellation((*(np.arange(1 - n, n, 2) / energy**0.5).tolist(),)) for n in counts]


def label_bits(axis: Constellation) -> Integer:
    """(levels, bits): the bits of each label in turn, most significant first."""
    return np.arange(len(axis.levels))[:, None] >> np.arange(axis.bits_per_axis)[::-1] & 1


@dataclass(frozen=True, eq=False)
class LoadedQam:
    """A symbol's bits go up the subcarriers, and on each to the real axis first.

    Attributes:
        bits: (subcarriers,), from 0 to `MOST_BITS`.
        power: (subcarriers,), the mean energy of those that carry any.
    """

    bits: Integer
    power: Real

    def __post_init__(self) -> None:
        if self.bits.shape != self.power.shape:
            raise SettingsError(f"{self.bits.shape} bits do not match {self.power.shape} powers")
        if self.bits.min() < 0 or not 0 < self.bits.max() <= MOST_BITS:
            raise SettingsError(f"a subcarrier takes 0 to {MOST_BITS} bits, and one at least 1")

    @classmethod
    def evenly(cls, bits: Integer) -> "LoadedQam":
        """With unit energy wherever there are bits."""
        return cls(bits, (bits > 0).astype(float))

    @property
    def symbol_bits(self) -> int:
        """On all subcarriers together."""
        return int(self.bits.sum())

    @property
    def first_bits(self) -> Integer:
        """(subcarriers,), the place of each one's first bit in a symbol."""
        return np.cumsum(self.bits, dtype=np.int64) - self.bits

    def map(self, bits: Integer) -> Complex:
        """Bits (symbols, `symbol_bits`) to complex64 (symbols, subcarriers)."""
        values = np.zeros((len(bits), len(self.bits)), np.complex64)
        for subcarriers, direction, axis, places in self._axes():
            labels = bits[:, places] @ (1 << np.arange(axis.bits_per_axis)[::-1])
            values[:, subcarriers] += direction * axis.by_label[labels]
        return values * np.sqrt(self.power, dtype=np.float32)

    def llr(self, received: Complex, channel: Complex | Real, noise: Real | float) -> Real:
        """Exact ln(P(1)/P(0)), float32 (symbols, `symbol_bits`). A zero channel gives zeros.

        Args:
            received: (symbols, subcarriers).
            channel: Each subcarrier's gain; broadcasts to `received`.
            noise: The variance of its complex noise; likewise.
        """
        gain = channel * np.sqrt(self.power)
        matched = (2 * np.conj(gain) / noise).astype(np.complex64) * received
        snr = (np.square(np.abs(gain)) / noise).astype(np.float32)
        llr = np.empty((len(received), self.symbol_bits), np.float32)
        for subcarriers, direction, axis, places in self._axes():
            along = (matched.real if direction == 1 else matched.imag)[:, subcarriers]
            scale = snr[..., subcarriers]
            likelihood = np.stack([a * along - a * a * scale for a in axis.by_label.tolist()])
            for place, is_one in zip(places.T, label_bits(axis).T == 1, strict=True):
                llr[:, place] = _log_sum(likelihood[is_one]) - _log_sum(likelihood[~is_one])
        return llr

    def fourth_moments(self) -> Real:
        """(subcarriers,), the mean of X**4, from which a common phase is found blindly."""
        moments = np.zeros(len(self.bits))
        for bits in np.unique(self.bits[self.bits > 0]).tolist():
            real, imaginary, *_ = [np.array(axis.levels) for axis in axes(bits)] + [np.zeros(1)]
            moments[self.bits == bits] = np.mean(np.add.outer(real, 1j * imaginary) ** 4).real
        return moments * self.power**2

    def _axes(self) -> Iterator[tuple[Integer, complex, Constellation, Integer]]:
        """Subcarriers of one size, an axis of theirs, and its bits' places (subcarriers, bits)."""
        for bits in np.unique(self.bits[self.bits > 0]).tolist():
            subcarriers = np.flatnonzero(self.bits == bits)
            first = self.first_bits[subcarriers, None]
            for direction, axis in zip((1, 1j), axes(bits), strict=False):
                yield subcarriers, direction, axis, first + np.arange(axis.bits_per_axis)
                first = first + axis.bits_per_axis


def _log_sum(terms: Real) -> Real:
    if len(terms) == 1:
        return terms[0]
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0))
