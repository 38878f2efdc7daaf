"""The sent waveform, in the one form that the front end needs of any system."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from labdsp._types import Complex, Integer, Real

_LONGEST_DELAY_S, _LEAST_REACH = 125e-9, 64
_OUT_OF_BAND = 0.005
"""The share of the power that may lie beyond each edge of the band."""


@dataclass(frozen=True, eq=False)
class Template:
    """One period of what was sent. It serves to diagnose the bench, and never to decode.

    Attributes:
        samples: complex64 (polarizations, samples), of unit mean power and without strong lines.
        rate_hz: Their rate.
        awg_rate_hz: The rate that the AWG should be set to.
        has_carrier: False for direct detection. `samples` then hold only positive frequencies.
        is_bursty: Whether the AWG may play it in bursts, with anything between them.
        may_be_copied: Whether, if it has one polarization, the other may carry a late copy.
    """

    samples: Complex
    rate_hz: float
    awg_rate_hz: float
    has_carrier: bool = True
    is_bursty: bool = False
    may_be_copied: bool = False

    @classmethod
    def of(
        cls,
        field: Complex | Real,
        rate_hz: float,
        awg_rate_hz: float | None = None,
        *,
        has_carrier: bool = True,
        is_bursty: bool = False,
    ) -> "Template":
        """From the sent field (polarizations, samples), or the power that a photodiode sees."""
        spectrum = scipy.fft.fft(np.asarray(field, np.complex64))
        spectrum[:, 0] = 0
        if not has_carrier:
            spectrum[:, spectrum.shape[1] // 2 :] = 0
        # A clock tone or a pilot tone would match at every delay.
        size = np.abs(spectrum)
        spectrum *= np.minimum(1, 3 * np.quantile(size, 0.999) / (size + 1e-30))
        samples = scipy.fft.ifft(spectrum)
        samples /= np.sqrt(np.square(np.abs(samples)).mean()) + 1e-30
        template = cls(samples, rate_hz, awg_rate_hz or rate_hz, has_carrier, is_bursty)
        if template._copy_delay < 2 * _LEAST_REACH:  # no delay could tell Y from X
            return replace(template, samples=samples[:1])
        return template

    @property
    def period(self) -> int:
        """Samples in a period."""
        return int(self.samples.shape[1])

    @functools.cached_property
    def spectrum(self) -> Complex:
        """(polarizations, samples), the FFT of a period."""
        return np.asarray(scipy.fft.fft(self.samples))

    @functools.cached_property
    def band_hz(self) -> tuple[float, float]:
        """The lowest and the highest frequency that hold signal."""
        power = np.fft.fftshift(np.square(np.abs(self.spectrum)).sum(axis=0)).cumsum(dtype=float)
        ends = np.searchsorted(power, power[-1] * np.array([_OUT_OF_BAND, 1 - _OUT_OF_BAND]))
        low, high = (ends - self.period // 2 + [-0.5, 0.5]) * self.rate_hz / self.period
        return float(low), float(high)

    @property
    def bandwidth_hz(self) -> float:
        """The width of the band."""
        return self.band_hz[1] - self.band_hz[0]

    @property
    def edge_hz(self) -> float:
        """How far the band reaches from the carrier."""
        return max(map(abs, self.band_hz))

    @functools.cached_property
    def is_real(self) -> bool:
        """Whether it equals its own mirror image, as Hermitian OFDM and PAM do."""
        return bool(np.abs(np.square(self.samples).mean(axis=1)).mean() > 0.5)

    @property
    def reach(self) -> int:
        """The longest delay between two paths that can be measured, in samples."""
        wanted = max(_LONGEST_DELAY_S * self.rate_hz, _LEAST_REACH)
        return int(min(wanted, self._copy_delay / 2, self.period / 2.2))

    @functools.cached_property
    def _copy_delay(self) -> float:
        """After how many samples Y repeats X; infinite if it never does."""
        if len(self.samples) == 1:
            return np.inf
        match = np.abs(scipy.fft.ifft(self.spectrum[0] * self.spectrum[1].conj())) / self.period
        delays = np.flatnonzero(match > 0.3)
        return float(np.minimum(delays, self.period - delays).min(initial=1 << 62))

    def at(self, places: Integer) -> Complex:
        """(polarizations, *places.shape): the samples there, with the period repeating."""
        return self.samples.take(places, axis=1, mode="wrap")

    def offset(self, first: float, second: float, slack: int) -> int | None:
        """By how many samples `second` lies after `first`, or after a repeat of the signal there.

        It is None if that is more than `slack`.
        """
        count, slack = min(4096, self.period), min(slack, self.period // 2)
        one = self.at(round(first) + np.arange(count))
        other = self.at(round(second) - slack + np.arange(count + 2 * slack))
        match = np.abs(correlate(one, other).sum(axis=0))
        offsets = np.flatnonzero(match > 0.97 * np.square(np.abs(one)).sum()) - slack
        if not len(offsets):
            return None
        nearest = int(offsets[np.abs(offsets).argmin()]) + slack
        near = slice(max(nearest - 4, 0), nearest + 5)
        return int(near.start + match[near].argmax() - slack)


def correlate(seen: Complex, sent: Complex) -> Complex:
    """(..., delays): how `seen` matches the longer `sent`, from the earliest arrival to the latest.

    The middle delay is that at which `seen` lies in the middle of `sent`.

    >>> sent = np.array([0, 0, 1j, 0, 0, 0])
    >>> np.abs(correlate(np.array([0, 1j]), sent)).argmax().item()
    3
    """
    size, delays = scipy.fft.next_fast_len(sent.shape[-1]), sent.shape[-1] - seen.shape[-1] + 1
    match = scipy.fft.ifft(scipy.fft.fft(sent, size) * scipy.fft.fft(seen, size).conj())
    return np.asarray(match[..., delays - 1 :: -1].conj())
