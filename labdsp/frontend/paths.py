"""The impulse response from each sent polarization to each lane, and the delays in it.

Each block of the record has its own response, so the lasers' phase and the scrambler do no harm.
What two lanes have in common is found within each block, and then added up.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from labdsp._types import Complex, Mask, Real
from labdsp.dsp.sync import chi2_threshold, peak_offset
from labdsp.frontend.locate import Location
from labdsp.frontend.reader import Reader
from labdsp.frontend.template import Template, correlate

BLOCK = 2048
_BLOCKS = 24
_FALSE_ALARM = 1e-9
_WEAKEST_PATH = 0.03
"""A path with less than this share of its lane's strongest may be the template's own sidelobe."""
_RAY, _TAIL = 0.25, 12
"""A ray has this share of its path's highest power, and lasts so many samples either side."""
_FAINT_COPY = 0.005
"""The weakest ray that is kept where it may show that Y is a copy of X, and not late lanes."""
_FINE = 16


@dataclass(frozen=True, eq=False)
class Paths:
    """The responses, set to zero wherever they hold only noise.

    Attributes:
        spectra: (blocks, lanes, polarizations, bins) in FFT order.
        energy: (lanes, polarizations), zero where there is no path.
        delay_s: (lanes, polarizations), that of each path's peak; NaN where there is none.
        rate_hz: That of the responses' samples.
    """

    spectra: Complex
    energy: Real
    delay_s: Real
    rate_hz: float

    @property
    def exists(self) -> Mask:
        """(lanes, polarizations): which paths were found."""
        return self.energy > 0

    @property
    def drift(self) -> float:
        """How fast the delay grows with time. The median passes over any jump of the waveform."""
        crosses = (self.spectra[1:] * self.spectra[:-1].conj()).sum(axis=(1, 2))
        if not len(crosses):
            return 0.0
        delays, common = np.transpose([best_delay(cross) for cross in crosses])
        return float(np.median(delays.real[np.abs(common) >= np.abs(common).max() / 3]) / BLOCK)

    def relation(self, first: int, second: int, carrier_hz: float) -> tuple[float, complex]:
        """How much later one lane is than another, and their coherence without that delay."""
        energy = self.energy[[first, second]].sum(axis=1)
        if not energy.all():
            return 0.0, 0j
        cross = (self.spectra[:, second] * self.spectra[:, first].conj()).mean(axis=0).sum(axis=0)
        delay, common = best_delay(cross)
        turn = np.exp(2j * np.pi * carrier_hz * delay / self.rate_hz)
        return delay / self.rate_hz, complex(common * turn / np.sqrt(energy.prod()))

    def pair_delay_s(self, order: tuple[int, ...], skew_s: Real) -> float | None:
        """How late the last two lanes of `order` are against the first two, without `skew_s`.

        It is None unless some polarization reaches both pairs.
        """
        lanes, size = list(order), self.spectra.shape[3]
        if not self.exists[lanes].reshape(2, 2, -1).any(axis=1).all(axis=0).any():
            return None
        advance = np.exp(2j * np.pi * np.outer(skew_s, np.fft.fftfreq(size, 1 / self.rate_hz)))
        spectra = self.spectra[:, lanes] * advance[:, None].astype(np.complex64)
        # Padding doubles the rate, which the power of a response needs.
        power = np.square(np.abs(scipy.fft.ifft(np.fft.fftshift(spectra, 3), 2 * size))).sum(axis=0)
        return profile_delay(power.reshape(2, 2, *power.shape[1:]).sum(axis=1)) / 2 / self.rate_hz


def profile_delay(profiles: Real) -> float:
    """In samples, how much later the second of two power profiles (2, polarizations, delays) is.

    One modulator may feed both polarizations through a delay line. The profiles then match at
    that delay too, so the clear match nearest to zero is taken.
    """
    x, y = scipy.fft.rfft(profiles)
    size = _FINE * profiles.shape[2]
    match = np.fft.fftshift(scipy.fft.irfft((y * x.conj()).sum(axis=0), size))
    is_peak = match == maximum_filter1d(match, 2 * _FINE * _TAIL, mode="wrap")
    least = _FAINT_COPY if profiles.shape[1] == 1 else 1.0
    delays = np.flatnonzero(is_peak & (match >= least * match.max())) - size // 2
    return float(delays[np.abs(delays).argmin()] / _FINE)


def measure_paths(reader: Reader, template: Template, location: Location) -> Paths:
    """From blocks around the location."""
    reach = template.reach
    count = int(np.clip(reader.duration_s * reader.rate_hz / BLOCK, 1, _BLOCKS))
    first = round(location.place) - count * BLOCK // 2
    start_s = location.time_s + (first - location.place) / reader.rate_hz
    seen = reader.read(start_s, count * BLOCK).reshape(-1, 1, count, BLOCK)
    places = first - reach + BLOCK * np.arange(count)[:, None] + np.arange(BLOCK + 2 * reach)
    responses = np.moveaxis(correlate(seen, template.at(places)), 2, 0) / np.float32(BLOCK)

    # Away from a path, the power is chi-square with two degrees of freedom a block. Bursts may
    # leave only a few of the blocks lit.
    power = np.square(np.abs(responses))
    levels = power.mean(axis=(1, 2, 3), dtype=float) + 1e-60
    looks = levels.sum() ** 2 / np.square(levels).sum()
    power = power.mean(axis=0)
    floor, peak = np.median(power, axis=2, keepdims=True), power.max(axis=2, keepdims=True)
    is_clear = power > floor * chi2_threshold(looks, _FALSE_ALARM)
    exists = is_clear.any(axis=2, keepdims=True)
    exists &= peak - floor > _WEAKEST_PATH * peak.max(axis=1, keepdims=True)
    weakest = _FAINT_COPY if template.may_be_copied and len(template.samples) == 1 else _RAY
    rays = exists & is_clear & (power - floor >= weakest * (peak - floor))
    gate = maximum_filter1d(rays, 2 * _TAIL + 1, axis=2)
    delays = np.flatnonzero(gate.any(axis=(0, 1)))
    kept = slice(delays[0], delays[-1] + 1) if len(delays) else slice(1)
    gated = (responses * gate)[..., kept]
    return Paths(
        scipy.fft.fft(gated, scipy.fft.next_fast_len(2 * gated.shape[3])),
        np.maximum(((power - floor) * gate).sum(axis=2), 0),
        np.where(exists[..., 0], power.argmax(axis=2) - reach, np.nan) / reader.rate_hz,
        reader.rate_hz,
    )


def best_delay(cross: Complex) -> tuple[float, complex]:
    """The delay in samples that best explains a cross spectrum in FFT order, and its mean then."""
    size = len(cross)
    bins = np.fft.ifftshift(np.arange(size) - size // 2)
    wide = np.zeros(_FINE * size, np.complex64)
    wide[bins] = cross / (np.abs(cross).max() or 1)
    match = np.abs(scipy.fft.ifft(wide))
    peak = int(match.argmax())
    place = peak + peak_offset(*match.take(peak + np.arange(-1, 2), mode="wrap").tolist())
    delay = (place / _FINE + size / 2) % size - size / 2
    return delay, complex((cross * np.exp(2j * np.pi * delay / size * bins)).mean())
