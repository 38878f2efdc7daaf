"""OSNR from an optical spectrum analyser's trace."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Array, Real
from labdsp.analysis.osa_skirts import Floor, Skirt, relative_scatter
from labdsp.errors import DecodeError

REFERENCE_NM = 0.1

_FLOOR_DBM = -200.0
"""Analysers write a level below this where they read nothing."""
_WIDEST_NM = 1.2
"""Anything wider is taken for a band of amplifier noise."""
_LEAST_CONTRAST = 10**0.15
_POINTS_IN_LINE, _JAGGED_DB = 8, 0.5
"""Over that many points a resolution, the narrowest steady line bends by 0.38 dB a point."""
_MOST_DARK, _MOST_ERROR = 0.05, 0.04
"""The share of a floor's points with no reading, and the relative error of its mean."""
_CLEANEST_DB, _CLEANEST_ON_RAGGED_DB = 41.0, 35.0
"""A modulated channel that reads higher has more likely lost the noise beside it to a filter."""
_SIGNAL_OFF = "use a finer resolution, measure before the filter, or use the signal-off method"
_NO_CHANNEL = "the trace shows no channel above the noise"


class HiddenNoiseError(DecodeError):
    """The trace shows a channel, but not the noise under it."""


@dataclass(frozen=True)
class OsnrReading:
    """What a trace tells of a channel's OSNR.

    Attributes:
        ratio_db: Signal over what was taken as noise, in 0.1 nm. It is the OSNR if there is no
            `doubt`.
        signal_nm: The wavelengths between which the signal was integrated.
        noise_nm: The stretches from which the noise was read.
        noise_dbm: The noise under the channel, at each end of `signal_nm`.
        doubt: Why the trace does not tell the OSNR; empty if it does.
        is_bound: Whether the OSNR is at least `ratio_db`, in spite of the doubt.
    """

    ratio_db: float
    signal_nm: tuple[float, float]
    noise_nm: tuple[tuple[float, float], ...]
    noise_dbm: tuple[float, float]
    doubt: str = ""
    is_bound: bool = False

    @property
    def why_not(self) -> str:
        """The doubt, with the bound where there is one."""
        return self.doubt + f"; the OSNR is at least {self.ratio_db:.1f} dB" * self.is_bound

    def osnr_db(self) -> float:
        """The OSNR, or a `HiddenNoiseError` that says why there is none."""
        if self.doubt:
            raise HiddenNoiseError(self.why_not)
        return self.ratio_db


def measure_osnr_db(
    wavelength_nm: Real,
    level_dbm: Real,
    resolution_nm: float | None = None,
    *,
    centre_nm: float | None = None,
    noise_offset_nm: float | None = None,
) -> float:
    """The OSNR in 0.1 nm: a channel's power, integrated above the noise interpolated under it.

    The analyser's noise bandwidth scales signal and noise alike, so the result does not depend
    on it. Behind a channel filter the noise is read on the shoulders inside the passband.

    Args:
        wavelength_nm: (points,).
        level_dbm: (points,).
        resolution_nm: The analyser's resolution; the trace is averaged over at least this much.
        centre_nm: Picks one channel of several; by default the highest.
        noise_offset_nm: How far either side of the centre the noise is read; by default where
            the channel's skirts level out.

    Returns:
        The OSNR in dB.

    Raises:
        DecodeError: The trace shows no channel, or does not show the noise under it.

    >>> nm = np.linspace(1549, 1551, 2001)
    >>> round(measure_osnr_db(nm, np.where(abs(nm - 1550) < 0.0995, -20.0, -40.0), 0.02), 1)
    22.9
    """
    return read_osnr(wavelength_nm, level_dbm, resolution_nm, centre_nm, noise_offset_nm).osnr_db()


def read_osnr(
    wavelength_nm: Real,
    level_dbm: Real,
    resolution_nm: float | None = None,
    centre_nm: float | None = None,
    noise_offset_nm: float | None = None,
) -> OsnrReading:
    """As `measure_osnr_db`, but with what was taken as signal and noise, and any doubt."""
    trace = _Trace(wavelength_nm, level_dbm, resolution_nm)
    peak = trace.peak(trace.smooth, centre_nm)
    middle_nm, skirts = trace.skirts(peak)
    if noise_offset_nm is None:
        ends = [skirt.end() for skirt in skirts]
    else:
        places_nm = (centre_nm or middle_nm) + np.array([-1, 1]) * noise_offset_nm
        if places_nm[0] < trace.nm[0] or places_nm[1] > trace.nm[-1]:
            raise DecodeError(f"the trace does not reach {noise_offset_nm:g} nm from the channel")
        ends = [s.at(abs(nm - middle_nm)) for s, nm in zip(skirts, places_nm, strict=True)]
    floors = [skirt.floor(end) for skirt, end in zip(skirts, ends, strict=True)]
    found = [s.shoulder(min(end, s.border)) for s, end in zip(skirts, ends, strict=True)]
    inner = [shoulder for shoulder in found if shoulder]
    is_inside = len(inner) == 2 or any(is_level for _, is_level in inner)
    if noise_offset_nm is None or not is_inside:
        found = [f or s.passband(end) for f, s, end in zip(found, skirts, ends, strict=True)]
    tops = [top for top, is_level in filter(None, found) if is_level]
    is_filtered = len(tops) == 2 and not (is_inside and noise_offset_nm)
    reading = trace.reading(peak, middle_nm, skirts, tops if is_filtered else floors, is_filtered)
    trace.refuse_unsteady(peak)
    left, right = tops if is_filtered else floors
    has_neighbour = any(skirt.border < len(skirt.power) - 1 for skirt in skirts)
    if abs(_db(left.power / right.power)) > (1 if is_filtered else 4) and (
        is_filtered or not has_neighbour
    ):
        return replace(reading, doubt=f"the noise differs on the two sides: {_SIGNAL_OFF}")
    if is_filtered:
        return reading
    if (is_inside or all(found)) and not trace.is_line(peak):
        doubt = f"a filter hides the noise under the channel: {_SIGNAL_OFF}"
        if len(tops) == 2:
            doubt = "the noise offset lies outside the channel filter: lower it, or leave it out"
        return replace(reading, doubt=doubt)
    doubt, is_bound = _doubt(trace, peak, reading, skirts, floors)
    return replace(reading, doubt=doubt, is_bound=is_bound)


def read_signal_off(
    wavelength_nm: Real,
    level_dbm: Real,
    off: tuple[Real, Real],
    resolution_nm: float | None = None,
    centre_nm: float | None = None,
) -> OsnrReading:
    """The OSNR from a trace and a second one, `off`, that was swept with the channel blocked.

    The signal is the difference of the two, and the noise is the second one under the channel.
    This holds behind any filter, provided that blocking the channel leaves the noise as it was.
    """
    trace, dark = _Trace(wavelength_nm, level_dbm, resolution_nm), _Trace(*off, resolution_nm)
    nm = trace.nm
    if max(dark.nm[0] - nm[0], nm[-1] - dark.nm[-1]) > trace.window_nm:
        raise DecodeError("the trace with the signal off does not cover the same wavelengths")
    noise = np.interp(nm, dark.nm, dark.power)
    excess = _averaged(nm, trace.power - noise, trace.window_nm)
    peak = trace.peak(excess, centre_nm)
    top, whole = (_stretch(excess > share * excess[peak], peak) for share in (0.5, 1e-3))
    core = slice((3 * top.start + top.stop) // 4, (top.start + 3 * top.stop) // 4 + 1)
    under = float(noise[core].mean())
    if excess[peak] < (_LEAST_CONTRAST - 1) * under:
        raise DecodeError("the trace shows no channel that goes out with the signal")
    signal = float(np.trapezoid((trace.power - noise)[whole], nm[whole]))
    doubt = ""
    lit = _averaged(nm, noise, trace.window_nm) > under / 4
    if np.mean(noise[top] < 10 ** (_FLOOR_DBM / 10)) > _MOST_DARK:
        doubt = "with the signal off, the noise is below the analyser's sensitivity"
    elif np.mean(excess[lit] < -0.07 * noise[lit]) > 0.2:
        doubt = "the noise rises when the signal is off: hold the amplifiers' gain constant"
    return OsnrReading(
        _db(max(signal, 1e-30) / (under * REFERENCE_NM)),
        (float(nm[whole][0]), float(nm[whole][-1])),
        ((float(nm[core][0]), float(nm[core][-1])),),
        (_db(under), _db(under)),
        doubt,
    )


def _doubt(
    trace: "_Trace", peak: int, reading: OsnrReading, skirts: list[Skirt], floors: list[Floor]
) -> tuple[str, bool]:
    """Why the floors may not be the noise under the channel; and whether they are above it."""
    beside = np.concatenate(
        [s.power[f.start : max(f.stop, f.start + 20)] for s, f in zip(skirts, floors, strict=True)]
    )
    dark = np.mean(beside < 10 ** (_FLOOR_DBM / 10))
    if dark > _MOST_DARK:
        doubt = "the floor is the analyser's own, as the noise is below its sensitivity"
        return doubt, bool(dark < 0.6 and (reading.ratio_db < _CLEANEST_DB or trace.is_line(peak)))
    if not all(skirt.is_level(floor) for skirt, floor in zip(skirts, floors, strict=True)):
        has_neighbour = any(skirt.border < len(skirt.power) - 1 for skirt in skirts)
        doubt = "the trace is not level beside the channel: " + (
            "its neighbours are too close for this resolution"
            if has_neighbour
            else "the noise would be read on a skirt"
        )
        at_borders = all(f.start <= s.border + 1 for s, f in zip(skirts, floors, strict=True))
        return doubt, has_neighbour and at_borders
    if np.hypot(floors[0].error, floors[1].error) / 2 > _MOST_ERROR:
        return "the floor is too ragged: raise the analyser's sensitivity or the span", False
    top = _stretch(trace.smooth > trace.smooth[peak] / 2, peak)
    # The analyser's own noise adds to the light, so it shows on a low floor and not on the peak.
    is_ragged = floors[0].scatter > max(0.03, 5 * relative_scatter(trace.power[top]))
    cleanest_db = _CLEANEST_ON_RAGGED_DB if is_ragged else _CLEANEST_DB
    is_laser = trace.is_line(peak) or all(map(Skirt.has_tail, skirts, floors))
    if reading.ratio_db > cleanest_db and not is_laser:
        doubt = f"the floor is {reading.ratio_db:.0f} dB down, so it is the analyser's own"
        return f"{doubt} or a filter hides the noise: {_SIGNAL_OFF}", False
    return "", False


class _Trace:
    """A trace in ascending order and in mW."""

    def __init__(self, wavelength_nm: Real, level_dbm: Real, resolution_nm: float | None) -> None:
        known = np.isfinite(wavelength_nm) & (np.asarray(level_dbm) < np.inf)
        nm, order = np.unique(np.asarray(wavelength_nm, float)[known], return_index=True)
        if len(nm) < 20:
            raise DecodeError(f"the trace has {len(nm)} points, too few for an OSNR")
        level = np.asarray(level_dbm, float)[known][order]
        self.nm, self.level_dbm = nm, np.clip(level, 2 * _FLOOR_DBM, -_FLOOR_DBM)
        self.power = 10 ** (self.level_dbm / 10)
        self.resolution_nm = resolution_nm
        self.window_nm = max(resolution_nm or 0.0, 4 * float(nm[-1] - nm[0]) / len(nm))
        self.smooth = _averaged(nm, self.power, self.window_nm)

    def peak(self, power: Real, centre_nm: float | None) -> int:
        """The index of the highest point, near `centre_nm` if that is given."""
        reach_nm = max(self.window_nm, REFERENCE_NM) if centre_nm else np.inf
        near = np.abs(self.nm - (centre_nm or 0)) <= reach_nm
        if not near.any():
            raise DecodeError(f"the trace does not reach {centre_nm:g} nm")
        return int(np.argmax(np.where(near, power, -np.inf)))

    def skirts(self, peak: int) -> tuple[float, list[Skirt]]:
        """The channel's middle, and its skirts towards shorter and longer wavelengths."""
        nm, smooth = self.nm, self.smooth
        top = _stretch(smooth >= (smooth[peak] + np.percentile(smooth, 10)) / 2, peak)
        if top.start == 0 or top.stop == len(nm):
            raise DecodeError("the trace shows no channel with noise on both sides of it")
        if (width_nm := nm[top.stop] - nm[top.start - 1]) > _WIDEST_NM:
            raise DecodeError(f"the trace shows no channel, only a band {width_nm:.1f} nm wide")
        middle_nm = float(nm[top.stop] - width_nm / 2)
        away_nm, fine, height = np.abs(nm - middle_nm), self._fine(), float(smooth[peak])
        return middle_nm, [
            Skirt(away_nm[side], self.power[side], smooth[side], fine[side], height, self.window_nm)
            for side in (slice(top.start - 1, None, -1), slice(top.stop, None))
        ]

    def reading(
        self, peak: int, middle_nm: float, skirts: list[Skirt], floors: list[Floor], flat: bool
    ) -> OsnrReading:
        """The signal above the line that joins the floors' levels in dB."""
        stretches, limits = [], []
        for sign, skirt, floor in zip((-1, 1), skirts, floors, strict=True):
            places = [floor.start, floor.stop - 1, min(floor.start, skirt.border)]
            first, last, limit = (middle_nm + sign * skirt.distance_nm[places]).tolist()
            stretches.append((min(first, last), max(first, last)))
            limits.append(limit)
        anchors_nm = limits if flat else np.mean(stretches, axis=1)
        noise = np.exp(np.interp(self.nm, anchors_nm, np.log([floor.power for floor in floors])))
        inside = (self.nm >= limits[0]) & (self.nm <= limits[1])
        signal = float(np.trapezoid((self.power - noise)[inside], self.nm[inside]))
        signal += sum(floor.power * floor.droop_nm for floor in floors)
        roughness = 8 * min(floor.scatter for floor in floors)
        if signal <= 0 or self.smooth[peak] < max(_LEAST_CONTRAST, roughness) * noise[peak]:
            raise DecodeError(_NO_CHANNEL)
        return OsnrReading(
            _db(signal / (noise[peak] * REFERENCE_NM)),
            (limits[0], limits[1]),
            tuple(stretches),
            (_db(noise[inside][0]), _db(noise[inside][-1])),
        )

    def is_line(self, peak: int) -> bool:
        """Whether the peak is an unmodulated laser's: 10 dB down, as narrow as the resolution."""
        width = self.nm[_stretch(self.power > self.smooth[peak] / 10, peak)]
        return bool(np.ptp(width) <= np.clip(1.9 * (self.resolution_nm or 0), 0.07, 0.19))

    def refuse_unsteady(self, peak: int) -> None:
        """Refuse a peak that no steady light can give."""
        top = self.level_dbm[np.abs(self.nm - self.nm[peak]) <= (self.resolution_nm or 0) / 2]
        if len(top) > _POINTS_IN_LINE and np.median(np.abs(np.diff(top, 2))) > _JAGGED_DB:
            raise DecodeError(
                "the trace shows no steady channel: its peak has detail finer than the "
                "resolution, so the light changed during the sweep"
            )

    def _fine(self) -> Real:
        return _averaged(self.nm, self.power, max(self.window_nm / 3, 0.006))


def _db(ratio: float) -> float:
    return float(10 * np.log10(ratio))


def _stretch(mask: Array, index: int) -> slice:
    """The run of true values around an index."""
    outside = np.flatnonzero(~mask)
    before, after = outside[outside < index], outside[outside > index]
    return slice(int(before.max(initial=-1)) + 1, int(after.min(initial=len(mask))))


def _averaged(nm: Real, power: Real, window_nm: float) -> Real:
    """A running mean in linear units, in which a point at the floor simply counts as nothing."""
    kernel = np.ones(min(round(window_nm / (nm[-1] - nm[0]) * len(nm)), len(nm) // 4) | 1)
    return np.convolve(power, kernel, "same") / np.convolve(np.ones(len(nm)), kernel, "same")
