"""Which symbol of the pattern each symbol of the record is, where the pattern may jump or pause."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Integer, Mask
from labdsp.dsp.cpe import phase_factors
from labdsp.errors import DecodeError
from labdsp.systems.single_carrier.coherent import align
from labdsp.systems.single_carrier.coherent.carrier_leak import carrier_leak
from labdsp.systems.single_carrier.coherent.synchronise import Synchronised

LOCK_SYMBOLS = 128
"""A shorter mismatch, away from the pattern's ends, is a burst of errors and is counted."""
_SEAM_SYMBOLS = 16
_STRONG_CARRIER = 0.3
"""A residual carrier of this amplitude, against the r.m.s. symbol, gives its own phase."""


@dataclass(frozen=True, eq=False)
class Placement:
    """A record's symbols against the patterns. Arrays are (streams, symbols).

    Attributes:
        found: The record.
        places: Each symbol's place in its pattern.
        jumps: Where that does not follow the place before.
        matched: Where the record holds the symbol of that place.
    """

    found: Synchronised
    places: Integer
    jumps: Mask
    matched: Mask

    @classmethod
    def seamless(cls, found: Synchronised) -> "Placement":
        """That of patterns which repeat without a seam, taken to match everywhere."""
        places = found.places()
        return cls(found, places, np.zeros(places.shape, bool), np.ones(places.shape, bool))

    @property
    def usable(self) -> Mask:
        """The matched symbols for which all of the equaliser's taps lie within the record."""
        return self.matched & inner(self.found)

    @property
    def left_out(self) -> Mask:
        """Those within the record that do not match."""
        return ~self.matched & inner(self.found)

    def matching(self, outputs: Complex, known: Complex) -> Mask:
        """Where equalised `outputs` are related to `known`, however short the stretch."""
        stretch, rows = self.found.trained.stretch, zip(outputs, known, self.jumps, strict=True)
        return np.array([align.matching(y, x, stretch, at) for y, x, at in rows])

    def judged(self, outputs: Complex, known: Complex) -> "Placement":
        """With `matched` from `outputs`. A short mismatch at no end or seam is taken as errors."""
        judged = replace(self, matched=self.matching(outputs, known))
        for row, start, stop in judged.unexplained():
            judged.matched[row, start:stop] = stop - start < LOCK_SYMBOLS
        return judged

    def unexplained(self) -> list[tuple[int, int, int]]:
        """The stream, start and end of each mismatch at no end of the record or the pattern."""
        margin = self.found.trained.taps.shape[2] // 2 + _SEAM_SYMBOLS
        return [
            (row, start, stop)
            for row, each in enumerate(self.matched)
            for start, stop in align.runs(~each)
            if margin < start < stop < len(each) - margin
            and not self.jumps[row, start:stop].any()
            and self.places[row, start - _SEAM_SYMBOLS : stop + _SEAM_SYMBOLS].all()
        ]


def inner(found: Synchronised) -> Mask:
    """(symbols,): those for which all of the equaliser's taps lie within the record."""
    mask, margin = np.ones(found.acquired.signal.shape[1] // 2, bool), found.trained.taps.shape[2]
    mask[: margin // 4 + 1] = mask[-(margin // 4 + 1) :] = False
    return mask


def follow_jumps(seamless: Placement, outputs: Complex) -> Placement:
    """The placement of patterns that do not repeat seamlessly, from the equaliser's first run.

    From the first mismatch on, wrong symbols have misled the equaliser. So the trained taps are
    used there as they were.

    Raises:
        DecodeError: Some stretch matches the patterns nowhere.
    """
    found, trained = seamless.found, seamless.found.trained
    trusted = np.logical_and.accumulate(~seamless.left_out, axis=1)
    trusted &= trusted[:, (trained.stretch.start + trained.stretch.stop) // 2, None]
    leak = carrier_leak(found, found.target(found.sent(seamless.places)))
    frozen = trained.filter(found.acquired.signal, 0, outputs.shape[1])

    def mended(known: Complex) -> Complex:
        phasors = phase_factors(frozen, known + leak) if trained.has_phase else 1
        return np.where(trusted, outputs, frozen * phasors - leak)

    has_own_phase = not trained.has_phase or np.abs(leak).max() > _STRONG_CARRIER
    rough = mended(0 * frozen) if has_own_phase else np.where(trusted, outputs, frozen)
    places = _places(found, rough)
    jumps = np.diff(places, prepend=places[:, :1] - 1) % len(found.streams[0].pattern.values) != 1
    target = found.target(found.sent(places))
    placement = replace(seamless, places=places, jumps=jumps).judged(mended(target), target)
    for row, start, stop in placement.unexplained():
        raise DecodeError(
            f"loss of lock in {stop - start} symbols of {found.streams[row].name.upper()}, "
            f"{2e6 * start * found.acquired.step_s:.3g} us into the record: the signal is too weak "
            "or was interrupted, or the reference differs from it in part"
        )
    return placement


def _places(found: Synchronised, outputs: Complex) -> Integer:
    every = np.arange(len(found.streams[0].pattern.values))
    periods = found.target(found.sent(np.tile(every, (len(outputs), 1))))
    rows = zip(outputs, periods, found.streams, strict=True)
    stretch = found.trained.stretch
    return np.array([align.follow(row, period, x.delay // 2, stretch) for row, period, x in rows])
