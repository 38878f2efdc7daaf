"""Cutting a waveform into OFDM symbols, in each way that its samples or its owner suggest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import scipy.fft

from labdsp._types import Array, Complex, Integer, Mask
from labdsp.errors import SettingsError
from labdsp.systems.imported.baseband import SILENT, Baseband, sample_power
from labdsp.systems.imported.precoding import carrier_subcarrier
from labdsp.systems.imported.prefixes import find_starts, runs
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.imported.sizes import SizeSearch, resampling, silent_guards

_MOST_OVERSAMPLING = 16
_RESAMPLING_SAMPLES = 1 << 17


@dataclass(frozen=True, eq=False)
class Symbols:
    """A waveform cut into symbols.

    Attributes:
        baseband: The samples, which are resampled if a symbol is not a whole number of them.
        fft_size: Samples in a symbol, without its prefix.
        cyclic_prefix: Samples in the prefix.
        length: From one symbol to the next where there is no gap, with any filler.
        starts: (symbols,), the first sample of each one's prefix.
        period: The waveform's length in these samples.
    """

    baseband: Baseband
    fft_size: int
    cyclic_prefix: int
    length: int
    starts: Integer
    period: float

    def grid(self) -> Complex:
        """(FFT bins, polarizations, symbols)."""
        windows = self._windows(self.baseband.field, self.starts)
        return np.asarray(scipy.fft.fft(windows, axis=0, norm="ortho"))

    def clipped(self, starts: Integer) -> Mask:
        """(samples of a window, polarizations, ...), for the symbols with these starts."""
        return self._windows(self.baseband.clipped, starts)

    def _windows(self, samples: Array, starts: Integer) -> Array:
        """Each starts halfway through its prefix, and is rolled as if it started at the end."""
        early, size = self.cyclic_prefix // 2, self.fft_size
        within = (np.arange(size) + early) % size + self.cyclic_prefix - early
        return samples.take(np.add.outer(within, starts), axis=1, mode="wrap").swapaxes(0, 1)

    def agrees_with(self, given: FrameSettings) -> bool:
        """The settings may count samples before the waveform was oversampled."""
        factor = self.fft_size / given.fft_size if given.fft_size else 1
        if given.cyclic_prefix is None:
            return factor % 1 == 0
        if not given.fft_size:
            return self.cyclic_prefix % max(given.cyclic_prefix, 1) == 0
        return factor >= 1 and abs(given.cyclic_prefix * factor - self.cyclic_prefix) < 1e-6


def stated_symbols(baseband: Baseband, given: FrameSettings, starts: Integer) -> Symbols:
    """The symbols at the places that the settings give, in the waveform's samples."""
    assert given.fft_size is not None
    assert given.cyclic_prefix is not None
    size, prefix = (round(n * baseband.scale) for n in (given.fft_size, given.cyclic_prefix))
    starts, period = np.rint(starts * baseband.scale).astype(int), baseband.field.shape[1]
    steps = np.diff(starts)
    if len(starts) < 2 or steps.min() < size or starts[0] < -prefix or starts[-1] >= period:
        raise SettingsError(
            f"symbol_starts needs two or more of the waveform's {round(period / baseband.scale)} "
            "samples, counted from 0, and each at least fft_size after the one before"
        )
    length = max(int(np.bincount(steps).argmax()), size + prefix)
    return Symbols(baseband, size, prefix, length, starts, period)


class Candidates:
    """The ways to cut one reading of a waveform, the likeliest first and `most` of each kind."""

    def __init__(self, baseband: Baseband, given: FrameSettings, most: int) -> None:
        self._baseband, self._given, self._most = baseband, given, most
        self._search = SizeSearch(baseband.field, baseband.is_tuned)
        self._tried: set[tuple[int, int]] = set()

    def stated(self) -> Iterator[Symbols]:
        """Those with the stated sizes, at any whole oversampling."""
        size, prefix, baseband = self._given.fft_size, self._given.cyclic_prefix, self._baseband
        if not size:
            period = baseband.field.shape[1]
            sizes = [m << n for n in range(2, 11) for m in (4, 6) if period % (m << n) == 0]
            yield from self._without_prefix(sizes) if prefix == 0 else ()
            return
        # A reading at half the rate has half the samples.
        sizes = [round(size * n * baseband.scale) for n in range(1, _MOST_OVERSAMPLING + 1)]
        share = None if prefix is None else prefix / size
        ranked = self._search.ranked(sizes, share)[: self._most] if prefix != 0 else []
        for own, length in ranked + ([(sizes[0], round(sizes[0] * (1 + share)))] if share else []):
            stated = None if share is None else round(share * own)
            if (stated or 0) <= length - own:
                yield from self._cut(own, length, stated)
        if not prefix:
            yield from self._without_prefix(sizes[: self._most if prefix == 0 else 1])

    def found(self) -> Iterator[Symbols]:
        """Those that the samples suggest."""
        for size, length in self._search.ranked(self._search.likely_sizes(), None)[: self._most]:
            yield from self._cut(size, length, None)
        yield from self._without_prefix([])

    def _without_prefix(self, sizes: list[int]) -> Iterator[Symbols]:
        if not self._baseband.is_tuned:
            return
        field = self._baseband.field
        first, period = int((sample_power(field) > SILENT).argmax()), field.shape[1]
        zeros = silent_guards(field)
        for size, length in [*([zeros] if zeros else []), *zip(sizes, sizes, strict=True)]:
            if (size, length) not in self._tried:
                self._tried.add((size, length))
                origin = first if period % size or length > size else 0
                starts = np.arange(origin, period - size + 1, length)
                if len(starts) > 1:
                    yield Symbols(self._baseband, size, 0, length, starts, period)

    def _cut(self, size: int, length: int, prefix: int | None) -> Iterator[Symbols]:
        baseband, period = self._baseband, float(self._baseband.field.shape[1])
        if (size, length) in self._tried or 3 * length > period:
            return
        self._tried.add((size, length))
        if not baseband.is_tuned:
            baseband, size = _tuned(baseband, self._search.excerpt(size), size, length)
        lit = baseband.field[:, -self._search.field.shape[1] :]
        lit = lit[:, : min(max(_RESAMPLING_SAMPLES, 100 * length), 4 * _RESAMPLING_SAMPLES)]
        if ratio := resampling(lit, size, length, int(period), self._given):
            size, length, scale = ratio
            baseband, period, prefix = _resampled(baseband, scale), period * scale, None
        if length == size:
            return
        starts, prefix = find_starts(baseband.field, size, length, period, prefix)
        if len(starts) < 2:
            return
        symbols = Symbols(baseband, size, prefix, length, starts, period)
        if not baseband.is_tuned:
            longest = starts[max(runs(starts, length), key=len)]
            offset = carrier_subcarrier(replace(symbols, starts=longest).grid(), length)
            symbols = replace(symbols, baseband=baseband.moved_down(offset / size))
        yield symbols


def _tuned(baseband: Baseband, excerpt: Complex, size: int, length: int) -> tuple[Baseband, int]:
    """Move the carrier onto a subcarrier, where prefixes match without a turn.

    Oversampling blurs the lag at which they match best, so that is settled here too.
    """
    starts, prefix = find_starts(excerpt, size, length, excerpt.shape[1], None)
    first = int((sample_power(baseband.field) > SILENT).argmax())
    places = first + np.add.outer(starts, np.arange(prefix // 4, prefix - prefix // 4)).ravel()
    before = baseband.field.take(places, axis=1, mode="wrap").astype(complex)

    def match(lag: int) -> complex:
        after = baseband.field.take(places + lag, axis=1, mode="wrap")
        return complex(np.vdot(before, after) / (np.linalg.norm(after) + 1e-30))

    size = max(range(size - 3, min(size + 4, length)), key=lambda n: abs(match(n)))
    return baseband.moved_down(float(np.angle(match(size))) / (2 * np.pi * size)), size


def _resampled(baseband: Baseband, scale: Fraction) -> Baseband:
    from scipy import signal  # slow to import

    field = np.pad(baseband.field, [(0, 0), (0, -baseband.field.shape[1] % scale.denominator)])
    field = signal.resample(field, int(field.shape[1] * scale), axis=1)
    field = (field.real if baseband.hermitian else field).astype(np.complex64)
    nearest = np.rint(np.arange(field.shape[1]) / float(scale)).astype(int)
    clipped = baseband.clipped.take(nearest, axis=1, mode="clip")
    return replace(baseband, field=field, clipped=clipped, scale=baseband.scale * float(scale))
