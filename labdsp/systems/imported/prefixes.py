"""Following the cyclic prefixes through a waveform, for one FFT size and symbol length."""

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Complex, Integer, Mask, Real
from labdsp.systems.imported.baseband import SILENT, sample_power

_GAP_PRICE = 1.5
"""A gap is believed if it brings this many symbols' worth of matching prefixes."""
_MATCHED = 0.3
"""Unrelated samples have a squared distance as large as their power. A prefix has under this."""
_LEAST_FILLER = 4
_PROFILED_SYMBOLS = 256
_SHORTEST_RUN = 3


def find_starts(
    field: Complex, size: int, length: int, period: float, prefix: int | None
) -> tuple[Integer, int]:
    """The first sample of each symbol's prefix, and the prefix's length.

    Args:
        field: (polarizations, samples), one period.
        size: The FFT's.
        length: From one symbol to the next, where there is no gap. It includes any filler.
        period: Its length, of which `field` may hold a little more.
        prefix: Its length, if that was stated.
    """
    extended = field.take(np.arange(-length, field.shape[1] + 2 * length), axis=1, mode="wrap")
    distance, power = mismatch(extended, size)
    width, matching = _matching_part(distance, power, length, length - size)
    if prefix is None:
        has_filler = length - size - matching >= max(_LEAST_FILLER, (length - size) / 4)
        prefix = matching if has_filler else length - size
    width = min(width, prefix)

    places = follow(rewards(distance, power, width), length)
    starts = places + (width + 1) // 2 - (prefix - prefix // 2)
    inside = (starts >= length - length // 2) & (starts < period + length - length // 2)
    places, starts = places[inside], starts[inside]
    if not len(starts):
        return starts, prefix
    # Whatever has no prefix at either end of a burst is a header of another kind, or a remnant.
    ratio = _ratios(distance, power, width)[places]
    is_sound = ratio < max(0.25, 10 * float(np.median(ratio)))
    spans = [run[is_sound[run]] for run in runs(starts, length)]
    kept = [starts[each[0] : each[-1] + 1] for each in spans if len(each)]
    if not kept:
        return starts[:0], prefix
    whole = _ratios(distance, power, prefix)
    level = sample_power(extended)
    is_lit = window_sums(level, size) > 100 * SILENT * size
    # Oversampling leaks into the ends of an empty symbol, whose prefix then matches nothing.
    starts, middle = np.concatenate(kept), window_sums(level, size // 2)
    is_empty = middle[starts + prefix + size // 4] < 100 * SILENT * (size // 2)
    whole[starts[is_empty]], is_lit[starts[is_empty]] = 0, False
    return _with_preambles(starts, whole, is_lit, size, length) - length, prefix


def runs(starts: Integer, length: int) -> list[Integer]:
    """The indices of each run of symbols that follow each other without a gap."""
    return np.split(np.arange(len(starts)), np.flatnonzero(np.diff(starts) != length) + 1)


def _matching_part(distance: Real, power: Real, length: int, guard: int) -> tuple[int, int]:
    """How many samples of the guard match best, and how many match at all.

    Filters and windows spoil the ends of a prefix, and filler may take up most of the guard.
    """
    first = max(0, int((power > SILENT).argmax()) - length)
    distance, power = (x[first : first + _PROFILED_SYMBOLS * length] for x in (distance, power))
    width = guard
    while True:
        rough = follow(rewards(distance, power, width), length)
        rough = rough[window_sums(power, width)[rough] > SILENT * width]
        if not len(rough):
            return guard, guard
        if width < 4 or np.median(_ratios(distance, power, width)[rough]) < _MATCHED / 2:
            break
        width //= 2
    around = rough[:, None] + np.arange(-guard, guard + width)
    ratios = distance.take(around, mode="clip") / (power.take(around, mode="clip") + 1e-7)
    profile = np.log(np.median(ratios, axis=0) + 1e-6)
    best = guard + int(profile[guard : guard + width].argmin())
    is_good = profile < profile[best] + max(2.0, 0.25 * -profile[best])
    ends = np.flatnonzero(~np.pad(is_good | (profile < np.log(_MATCHED)), 1))
    first, stop = ends[np.searchsorted(ends, best + 1) - 1 :][:2] - [0, 1]
    good = np.flatnonzero(is_good[first:stop])
    return min(int(np.ptp(good)) + 1, guard), min(int(stop - first), guard)


def _with_preambles(starts: Integer, ratios: Real, is_lit: Mask, size: int, length: int) -> Integer:
    """Put right the symbols that are off the grid, by stepping back from each run of data.

    A long training symbol that is sent twice has the end of its first copy for a prefix.

    Args:
        starts: As `follow` found them.
        ratios: For each sample, the mismatch of a prefix that starts there.
        is_lit: For each sample, whether a symbol that starts there holds anything.
        size: The FFT's.
        length: From one symbol to the next.
    """
    if not is_lit[starts].any():
        return starts
    usual = float(np.median(ratios[starts][is_lit[starts]]))
    starts = starts[ratios[starts] < max(_MATCHED, 30 * usual)]
    groups = [starts[run] for run in runs(starts, length)]
    fewest = min(_SHORTEST_RUN, max(is_lit[each].sum() for each in groups))
    matches = (ratios[: len(is_lit)] < min(_MATCHED / 3, 1e-3 + 5 * usual)) & is_lit[: len(ratios)]
    found, end = [], length - length // 2
    for run in (each for each in groups if is_lit[each].sum() >= fewest):
        earlier = [int(run[0])]
        while len(places := np.flatnonzero(matches[end : max(end, earlier[-1] - size + 1)])):
            on_grid = earlier[-1] - length
            earlier.append(on_grid if on_grid >= end and matches[on_grid] else end + places[-1])
        found += [*earlier[:0:-1], *run]
        end = int(run[is_lit[run]][-1]) + size
    return np.unique(np.array(found, np.int64))


def _ratios(distance: Real, power: Real, width: int) -> Real:
    return window_sums(distance, width) / (window_sums(power, width) + SILENT * width)


def mismatch(field: Complex, lag: int) -> tuple[Real, Real]:
    """For each sample, its squared distance from the one `lag` later, and the power of both."""
    power = sample_power(field)
    return sample_power(field[:, lag:] - field[:, :-lag]), power[lag:] + power[:-lag]


def window_sums(values: Real, count: int) -> Real:
    """The sum of every `count` values in a row, along the last axis."""
    running = np.cumulative_sum(values, axis=-1, dtype=float, include_initial=True)
    return np.maximum(running[..., count:] - running[..., :-count], 0)


def rewards(distance: Real, power: Real, width: int) -> Real:
    """Up to 0.65 where `width` samples match, about -0.35 where they do not, and 0 in silence."""
    total = window_sums(power, width)
    is_lit = total > SILENT * width
    level = -np.log(window_sums(distance, width) / (total + 1e-30) + 1e-6)
    typical = max(float(np.quantile(level[is_lit], 1 - 2e-4)), 1.0) if is_lit.any() else 1.0
    reward = np.where(is_lit, np.clip(level / typical, 0, 1) - 0.35, 0.0)
    # What leaks into an empty symbol says little against a prefix there.
    return np.maximum(reward, -total / width)


@kernel
def follow(rewards: Real, length: int) -> Integer:
    """The places, each `length` after the last or else further at a price, that gain the most."""
    totals, before = rewards.copy(), np.full(len(rewards), -1)
    best = 0
    for n in range(length, len(rewards)):
        if totals[n - length] > totals[best]:
            best = n - length
        before[n] = n - length if totals[n - length] >= totals[best] - _GAP_PRICE else best
        totals[n] += max(totals[n - length], totals[best] - _GAP_PRICE)
    last = len(rewards) - length + np.argmax(totals[-length:])
    path = np.empty(len(rewards) // length + 2, np.int64)
    count = 0
    while last >= 0:
        path[count], count, last = last, count + 1, before[last]
    return path[:count][::-1]
