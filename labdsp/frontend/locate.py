"""Finding the sent waveform in real lanes, at any carrier, dispersion and AWG rate.

The record and the template are both cut into narrow bands. The power in a narrow band rises and
falls in the same way whatever the carrier, the polarization and the wiring are, and dispersion
only delays it. So the bands' powers are correlated first. The best match is then tried on the
fields, whose product is a tone if the match is true.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d

from labdsp._types import Complex, Real
from labdsp.dsp.phase import phasor
from labdsp.dsp.pulses import resample_band
from labdsp.dsp.sync import peak_offset
from labdsp.frontend.lanes import RawLanes
from labdsp.frontend.template import Template, correlate

_WIDEST_HZ = 1e9
"""A band this narrow is hardly spread by 20,000 km of standard fibre."""
_CELLS, _RATE_CELLS, _LEAST_CELLS = 4096, 1024, 256
"""A cell is one sample of a band. The search for the rate takes few, so that it needs few steps."""
_BLOCK_CELLS = 128
"""The lasers' phase holds over this many cells."""
RATIOS = (0.4, 2.5)
"""The least and the most rate of the AWG that are tried, over the right one."""
_RATE_WORK = 1e9
"""The search for the rate ends after this many cells have been correlated: a few seconds."""
_SIGNIFICANT = 35.0
"""A periodogram of noise exceeds its mean this many times in one of 10^15 bins."""
_FINE = 8


@dataclass(frozen=True)
class Location:
    """Every lane holds the template at `carrier_hz`, and its mirror image at minus that.

    Attributes:
        carrier_hz: From the local oscillator. Its sign is arbitrary for a real template.
        dispersion_s2: The fibre's beta2 times its length, to about 0.1 ns across the band.
        ratio: The rate at which the AWG plays, over the rate at which it should.
        time_s: An instant in the record.
        place: The template's sample that arrives then, on the strongest path.
    """

    carrier_hz: float
    dispersion_s2: float
    ratio: float
    time_s: float
    place: float


@dataclass(frozen=True)
class _Hit:
    """The record's cell k matches the template's cell k + `lag`, in the band at `offset_hz`."""

    strength: float
    carrier_hz: float
    offset_hz: float
    lag: int
    ratio: float
    lane: int
    polarization: int


class Locator:
    """Finds one template in any excerpts."""

    def __init__(self, template: Template) -> None:
        self._template = template
        period_s = template.period / template.rate_hz
        bins = template.bandwidth_hz * period_s
        cells = max(min(_WIDEST_HZ * period_s, bins / 4), min(_LEAST_CELLS, bins / 2), 4)
        self._cells = int(scipy.fft.next_fast_len(int(cells), True))
        self._width_hz, self._bin_hz = self._cells / period_s, 1 / period_s
        low, high = template.band_hz
        count = max(int(3 * template.bandwidth_hz / self._width_hz), 1)
        self._offsets_hz = low + (np.arange(count) + 0.5) * (high - low) / count

    @property
    def duration_s(self) -> float:
        """How much of a record `find` can use."""
        return _CELLS / self._width_hz

    def find(self, lanes: RawLanes, start_s: float) -> Location | None:
        """The copy nearest to the local oscillator, in an excerpt that starts at `start_s`."""
        excerpt, hits = _Excerpt(lanes, self._width_hz, _CELLS), list[_Hit]()
        centre_hz, step_hz, span_hz = (
            self._width_hz / 2,
            self._width_hz,
            self._template.bandwidth_hz,
        )
        last_hz = lanes.sample_rate_hz / 2 if excerpt.cells >= _LEAST_CELLS else 0
        while centre_hz < last_hz:
            if hit := self._match(excerpt, centre_hz, excerpt.cells):
                hits.append(hit)
                last_hz, step_hz = min(last_hz, centre_hz + 0.6 * span_hz), span_hz / 8
            centre_hz += step_hz
        # A single carrier's band edge also matches a symbol rate away, but its middle does not.
        hits.sort(key=lambda each: each.strength)
        carriers = {round(abs(each.carrier_hz) / self._width_hz * 4): each for each in hits}
        fits = [(*self._dispersion(excerpt, each), each) for each in carriers.values()]
        fits = [each for each in fits if each[0] > max(other[0] for other in fits) / 3]
        if not fits:
            return None
        _, dispersion_s2, hit = min(fits, key=lambda each: abs(each[2].carrier_hz))
        carrier_hz, dispersion_s2 = (
            self._template.has_carrier * np.r_[hit.carrier_hz, dispersion_s2]
        )
        middle_s = 0.5 / excerpt.bin_hz
        place_s = middle_s + hit.lag / self._width_hz + 2 * np.pi * dispersion_s2 * hit.offset_hz
        place = place_s * self._template.rate_hz
        return Location(float(carrier_hz), float(dispersion_s2), 1.0, start_s + middle_s, place)

    def find_ratio(self, lanes: RawLanes, ratios: tuple[float, float]) -> float | None:
        """The AWG's rate over the template's, where `find` has failed."""
        excerpt = _Excerpt(lanes, self._width_hz, _RATE_CELLS)
        centre_hz = excerpt.strongest_hz() if excerpt.cells >= _LEAST_CELLS else None
        if centre_hz is None:
            return None
        # One step moves the excerpt's ends by a cell against its middle.
        trials = np.arange(int(ratios[0] * excerpt.cells), int(ratios[1] * excerpt.cells), 2)
        trials = trials[np.abs(np.log(trials / excerpt.cells)).argsort()]
        for cells in trials[: int(_RATE_WORK / self._envelopes.size / 2) + 1].tolist():
            if self._match(excerpt, centre_hz, cells):
                near = (self._match(excerpt, centre_hz, cells + n) for n in range(-8, 9))
                best = max(filter(None, near), key=lambda each: each.strength)
                return self._exact_ratio(excerpt, best)
        return None

    def _band(self, offset_hz: float) -> tuple[Complex, float]:
        return _band(self._template.spectrum, offset_hz, self._bin_hz, self._cells)

    @functools.cached_property
    def _envelopes(self) -> Complex:
        """(bands, bins): the spectra of the template's envelopes."""
        return np.array([scipy.fft.rfft(_envelope(self._band(hz)[0])) for hz in self._offsets_hz])

    def _match(self, excerpt: "_Excerpt", centre_hz: float, cells: int) -> _Hit | None:
        """The template in one band of the record, if `cells` of it last as long as the excerpt."""
        seen, centre_hz = _band(excerpt.spectrum, centre_hz, excerpt.bin_hz, cells)
        folded = np.pad(_envelope(seen), (0, -cells % self._cells)).reshape(-1, self._cells)
        spectrum = scipy.fft.rfft(folded.sum(axis=0)).conj()
        match = scipy.fft.irfft(self._envelopes * spectrum, self._cells)
        band, lag = divmod(int(match.argmax()), self._cells)

        sent, offset_hz = self._band(self._offsets_hz[band])
        sent = sent.take(lag + np.arange(cells), axis=1, mode="wrap").conj()
        products = np.stack([seen, seen.conj()])[:, :, None] * sent
        tones = np.square(np.abs(scipy.fft.fft(products, scipy.fft.next_fast_len(2 * cells))))
        total = tones.sum(axis=(1, 2))
        is_mirrored, peak = divmod(int(total.argmax()), total.shape[1])
        # Where the period repeats within the excerpt, its products gather in fewer bins.
        strength = total.max() / (total.mean() + 1e-30) / max(1, cells / self._cells)
        if not strength > _SIGNIFICANT:
            return None
        ratio = cells * excerpt.bin_hz / self._width_hz
        tone_hz = np.fft.fftfreq(total.shape[1])[peak] * cells * excerpt.bin_hz
        carrier_hz = (-centre_hz if is_mirrored else centre_hz) - ratio * offset_hz + tone_hz
        path = divmod(int(tones[is_mirrored, ..., peak].argmax()), len(sent))
        return _Hit(float(strength), float(carrier_hz), offset_hz, lag, ratio, *path)

    def _profiles(self, excerpt: "_Excerpt", hit: _Hit, offset_hz: float, reach: int) -> Real:
        """(blocks, delays): the match in another band, in `_FINE` steps a cell out to ±`reach`."""
        sent, offset_hz = self._band(offset_hz)
        wanted_hz = hit.carrier_hz + hit.ratio * offset_hz
        cells = round(hit.ratio * self._width_hz / excerpt.bin_hz)
        seen, centre_hz = _band(excerpt.spectrum[hit.lane], wanted_hz, excerpt.bin_hz, cells)
        seen = seen * phasor(
            2 * np.pi * (centre_hz - wanted_hz) / excerpt.bin_hz / cells * np.arange(cells)
        )
        blocks = seen[: cells - cells % _BLOCK_CELLS].reshape(-1, _BLOCK_CELLS)
        firsts = hit.lag - reach + _BLOCK_CELLS * np.arange(len(blocks))[:, None]
        around = sent[hit.polarization].take(
            firsts + np.arange(_BLOCK_CELLS + 2 * reach), mode="wrap"
        )
        match = scipy.fft.fft(correlate(blocks, around))
        return np.square(np.abs(resample_band(match, _FINE * match.shape[1])))

    def _exact_ratio(self, excerpt: "_Excerpt", hit: _Hit) -> float:
        """That of the straight line through every block's delay."""
        reach = 8
        profiles = self._profiles(excerpt, hit, hit.offset_hz, reach)
        middles = (np.arange(len(profiles)) + 0.5) * _BLOCK_CELLS
        delays = np.arange(profiles.shape[1]) / _FINE - reach
        lever = (middles - middles.mean()) / (len(profiles) * _BLOCK_CELLS)
        lates, drifts = np.meshgrid(np.linspace(-1.5, 1.5, 97), np.linspace(-3, 3, 97))
        score = sum(
            np.interp(lates + drifts * x, delays, y) for x, y in zip(lever, profiles, strict=True)
        )
        best = np.unravel_index(np.argmax(score), lates.shape)
        slope = drifts[best] / (len(profiles) * _BLOCK_CELLS)
        return float(hit.ratio * (1 - slope))

    def _dispersion(self, excerpt: "_Excerpt", hit: _Hit) -> tuple[float, float]:
        """The most of all bands' match that one dispersion gathers, and that dispersion."""
        low, high = self._template.band_hz
        reach = max(min(self._cells // 2, 1024), 8)
        spreads = np.arange(-reach * _FINE, reach * _FINE + 1) / _FINE
        lates = np.arange(-2 * _FINE, 2 * _FINE + 1)[:, None] / _FINE
        scores = np.zeros((len(lates), len(spreads)))
        for offset_hz in np.linspace(low, high, 11)[1:-1]:
            profile = self._profiles(excerpt, hit, offset_hz, reach).sum(axis=0)
            profile = profile / (np.median(profile) or 1) - 1
            delays = lates + spreads * (offset_hz - hit.offset_hz) / (high - low)
            scores += np.interp(delays, np.arange(len(profile)) / _FINE - reach, profile)
        score = scores.max(axis=0)
        best = int(score[1:-1].argmax()) + 1
        spread = spreads[best] + peak_offset(*score[best - 1 : best + 2]) / _FINE
        return float(score[best]), float(spread / self._width_hz / (2 * np.pi * (high - low)))


class _Excerpt:
    """The spectra (lanes, bins) of the first `cells` of a record, each lane at unit power."""

    def __init__(self, lanes: RawLanes, width_hz: float, cells: int) -> None:
        per_cell = lanes.sample_rate_hz / width_hz
        self.cells = min(cells, int(len(lanes.counts[0]) / per_cell))
        count = max(round(self.cells * per_cell), 1)
        volts = np.array([lane[:count] for lane in lanes.counts], np.float32)
        volts -= volts.mean(axis=1, keepdims=True)
        volts /= volts.std(axis=1, keepdims=True) + 1e-30
        self.spectrum: Complex = scipy.fft.fft(volts, norm="ortho")
        self.bin_hz = lanes.sample_rate_hz / count

    def strongest_hz(self) -> float | None:
        """The middle of the band with the most power; None if the spectrum is flat like noise."""
        power = np.square(np.abs(self.spectrum[:, : self.spectrum.shape[1] // 2])).sum(axis=0)
        size = self.cells // 2
        levels = np.median(power[: len(power) // size * size].reshape(-1, size), axis=1)
        if len(levels) < 3 or not levels.max() > 1.5 * levels.min():
            return None
        best = int(np.convolve(levels, [1, 2, 1], "valid").argmax()) + 1.5
        return best * size * self.bin_hz


def _band(spectrum: Complex, centre_hz: float, bin_hz: float, cells: int) -> tuple[Complex, float]:
    """(..., cells): the field in `cells` bins of an FFT, under a cosine; and their true centre."""
    bins, centre = np.fft.ifftshift(np.arange(cells) - cells // 2), round(centre_hz / bin_hz)
    taper = np.cos(np.pi * bins / cells).astype(np.float32)
    return scipy.fft.ifft(spectrum.take(centre + bins, -1, mode="wrap") * taper), centre * bin_hz


def _envelope(fields: Complex) -> Real:
    """The power of (rows, cells), less its slow changes, which a frame repeats in many places."""
    power = np.square(np.abs(fields)).sum(axis=0)
    return np.asarray(power - uniform_filter1d(power, 16, mode="wrap"), np.float32)
