"""OSNR from an optical spectrum analyser's trace."""

import numpy as np

from labdsp._types import Integer, Real
from labdsp.errors import DecodeError

REFERENCE_NM = 0.1

_FLOOR_DBM = -200.0
"""Analysers write a level below this where they read nothing."""
_WIDEST_NM = 1.2
"""Anything wider is taken for a band of amplifier noise."""
_FLAT_RATIO = 10**0.1
_SHOULDER_RATIO = 2.0
_LEAST_CONTRAST = 10**0.15
_POINTS_IN_LINE, _JAGGED_DB = 8, 0.5
"""Over that many points a resolution, the narrowest steady line bends by 0.38 dB a point."""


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
    on it. The noise must be as high beside the channel as under it, which fails behind a filter
    as narrow as the channel.

    Args:
        wavelength_nm: (points,).
        level_dbm: (points,).
        resolution_nm: The analyser's resolution; the trace is averaged over at least this much.
        centre_nm: Picks one channel of several; by default the highest.
        noise_offset_nm: How far either side of the centre the noise is read; by default where
            the channel's skirts level out.

    Raises:
        DecodeError: The trace shows no channel, or no noise beside it.

    >>> nm = np.linspace(1549, 1551, 2001)
    >>> round(measure_osnr_db(nm, np.where(abs(nm - 1550) < 0.0995, -20.0, -40.0), 0.02), 1)
    22.9
    """
    known = np.isfinite(wavelength_nm) & (np.asarray(level_dbm) < np.inf)
    nm, order = np.unique(np.asarray(wavelength_nm, float)[known], return_index=True)
    if len(nm) < 20:
        raise DecodeError(f"the trace has {len(nm)} points, too few for an OSNR")
    level = np.clip(np.asarray(level_dbm, float)[known][order], 2 * _FLOOR_DBM, -_FLOOR_DBM)
    power = 10 ** (level / 10)
    window_nm = max(resolution_nm or 0.0, 4 * (nm[-1] - nm[0]) / len(nm))
    smooth = _averaged(nm, power, window_nm)
    near = np.abs(nm - centre_nm) <= max(window_nm, REFERENCE_NM) if centre_nm else nm == nm
    if not near.any():
        raise DecodeError(f"the trace does not reach {centre_nm:g} nm")
    peak = int(np.argmax(smooth * near))

    if noise_offset_nm is None:
        left, right = _skirts(nm, smooth, peak, window_nm)
    else:
        places_nm = (centre_nm or nm[peak]) + np.array([-1, 1]) * noise_offset_nm
        if places_nm[0] < nm[0] or places_nm[1] > nm[-1]:
            raise DecodeError(f"the trace does not reach {noise_offset_nm:g} nm from the channel")
        left, right = np.searchsorted(nm, places_nm).tolist()

    inside = slice(left, right + 1)
    noise = np.exp(np.interp(nm, nm[[left, right]], np.log(smooth[[left, right]])))
    beside = np.abs(nm[:, None] - nm[[left, right]]).min(axis=1) <= 2 * window_nm
    roughness = float(np.median(np.abs(np.diff(power[beside], 2))))
    signal = float(np.trapezoid((power - noise)[inside], nm[inside]))
    if signal <= 0 or smooth[peak] < max(_LEAST_CONTRAST * noise[peak], 5 * roughness):
        raise DecodeError("the trace shows no channel above the noise")
    if np.mean(level[beside] < _FLOOR_DBM) > 1 / 3:
        raise DecodeError("the noise beside the channel is below the analyser's sensitivity")
    top = level[np.abs(nm - nm[peak]) <= (resolution_nm or 0) / 2]
    if len(top) > _POINTS_IN_LINE and np.median(np.abs(np.diff(top, 2))) > _JAGGED_DB:
        raise DecodeError(
            "the trace shows no steady channel: its peak has detail finer than the resolution, "
            "so the light changed during the sweep"
        )
    return float(10 * np.log10(signal / (noise[peak] * REFERENCE_NM)))


def _averaged(nm: Real, power: Real, window_nm: float) -> Real:
    """A running mean in linear units, in which a point at the floor simply counts as nothing."""
    kernel = np.ones(min(round(window_nm / (nm[-1] - nm[0]) * len(nm)), len(nm) // 4) | 1)
    return np.convolve(power, kernel, "same") / np.convolve(np.ones(len(nm)), kernel, "same")


def _skirts(nm: Real, smooth: Real, peak: int, window_nm: float) -> tuple[int, int]:
    """The index either side of the channel at which only noise is left."""
    low = np.flatnonzero(smooth < (smooth[peak] + np.percentile(smooth, 10)) / 2)
    if not (low < peak).any() or not (low > peak).any():
        raise DecodeError("the trace shows no channel with noise on both sides of it")
    left, right = low[low < peak][-1], low[low > peak][0]
    width_nm = nm[right] - nm[left]
    if width_nm > _WIDEST_NM:
        raise DecodeError(f"the trace shows no channel, only a band {width_nm:.1f} nm wide")

    def walk(outwards: Integer) -> int:
        # A sidelobe's null is not the end, so the fall is taken over some way beyond each point.
        # The skirt ends where that fall ceases, or is least before filtered noise falls away.
        distance_nm, level = np.abs(nm[outwards] - nm[outwards[0]]), smooth[outwards]
        reach = np.searchsorted(distance_nm, distance_nm + max(width_nm, 2 * REFERENCE_NM))
        fall = np.array([level[i] / level[i:stop].min() for i, stop in enumerate(reach)])
        end = next(
            i
            for i, stop in enumerate(reach)
            if fall[i] <= _FLAT_RATIO or fall[i] <= min(_SHOULDER_RATIO, fall[i:stop].min())
        )
        if distance_nm[-1] - distance_nm[end] < window_nm:
            raise DecodeError("the channel's skirts reach the end of the trace: widen the span")
        stop = np.searchsorted(distance_nm, distance_nm[end] + max(window_nm, width_nm / 3))
        return int(outwards[end + np.argmin(level[end:stop])])

    return walk(np.arange(left, -1, -1)), walk(np.arange(right, len(nm)))
