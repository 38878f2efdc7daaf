"""Where a channel ends in an optical spectrum, and what lies beside it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labdsp._types import Real
from labdsp.errors import DecodeError

_LOOK_AHEAD_NM = 0.2
_FLAT_RATIO = 10**0.1
_SHOULDER_RATIO = 2.0
_NEIGHBOUR_RATIO = 10**-0.8
"""A second peak this high beside the channel's is another channel, and not a sidelobe."""
_PRECISION, _FLAT_FOR_NM = 0.01, 1.0
"""A ragged floor is averaged until its mean is this certain, but seldom further than that."""
_VALLEY_DB, _SLOPE_DB = 0.2, 0.75
_FILTER_DEPTH_DB = 10.0
_FITTED_DB, _WIDEST_FILTER_NM = 4.0, 1.5
"""A passband is fitted down to that far below the shoulder, if it falls so within that distance."""
_MOST_DROOP_DB = 1.2
"""The most by which that fit may raise the noise above what the trace shows."""


@dataclass(frozen=True)
class Floor:
    """What is taken for noise on one side of a channel.

    Attributes:
        start: The index of its first point in the `Skirt`.
        stop: That after its last.
        power: Its mean, or for a filter's shoulder the level that it has under the channel.
        error: The relative standard error of `power`.
        scatter: The relative scatter of single points.
        droop_nm: Between the channel's middle and `start`, a filter takes away as much noise as
            this width holds.
    """

    start: int
    stop: int
    power: float
    error: float = 0.0
    scatter: float = 0.0
    droop_nm: float = 0.0


@dataclass(frozen=True, eq=False)
class Skirt:
    """One side of a channel, from its half-power point outwards.

    Attributes:
        distance_nm: (points,), from the channel's middle.
        power: (points,), in linear units.
        smooth: `power` averaged over the resolution.
        fine: `power` averaged over a third of that, which keeps narrow shoulders and valleys.
        peak: The channel's highest `smooth`.
        window_nm: The resolution, or a few points if that is more.
    """

    distance_nm: Real
    power: Real
    smooth: Real
    fine: Real
    peak: float
    window_nm: float

    @property
    def width_nm(self) -> float:
        """The channel's, at half power."""
        return 2 * float(self.distance_nm[0])

    def at(self, distance_nm: float) -> int:
        """The index of the point at a distance, or of the nearer end."""
        return min(int(np.searchsorted(self.distance_nm, distance_nm)), len(self.power) - 1)

    @cached_property
    def border(self) -> int:
        """The middle of the valley before the next channel, or else the last point."""
        risen = self.smooth > 1.5 * np.minimum.accumulate(self.smooth)
        neighbour = np.flatnonzero(risen & (self.smooth > _NEIGHBOUR_RATIO * self.peak))
        if not len(neighbour):
            return len(self.power) - 1
        valley = self.smooth[: neighbour[0]]
        return int(np.median(np.flatnonzero(valley <= 1.05 * valley.min())))

    def end(self) -> int:
        """Where the skirt has stopped falling."""
        # A sidelobe's null is not the end, so the fall is taken over some way beyond each point.
        # The skirt ends where that fall ceases, or is least before filtered noise falls away.
        distance_nm, level = self.distance_nm, self.smooth[: self.border + 1]
        ahead_nm = distance_nm[: len(level)] + max(self.width_nm, _LOOK_AHEAD_NM)
        reach = np.searchsorted(distance_nm, ahead_nm)
        fall = np.array([level[i] / level[i:stop].min() for i, stop in enumerate(reach)])
        end = next(
            i
            for i, stop in enumerate(reach)
            if fall[i] <= _FLAT_RATIO or fall[i] <= min(_SHOULDER_RATIO, fall[i:stop].min())
        )
        if distance_nm[-1] - distance_nm[end] < self.window_nm:
            raise DecodeError("the channel's skirts reach the end of the trace: widen the span")
        stop = self.at(distance_nm[end] + max(self.window_nm, self.width_nm / 3))
        end += int(np.argmin(level[end : stop + 1]))
        while (after := max(self._past_sidelobe(end), self._down_the_tail(end))) > end:
            end = after
        is_gap = distance_nm[self.border] - distance_nm[end] < self.width_nm / 2
        return self.border if is_gap and self.border < len(distance_nm) - 1 else end

    def _down_the_tail(self, start: int) -> int:
        """A lower point ahead, if the skirt still sinks there, and not as a filter's edge does."""
        stop = self.at(self.distance_nm[start] + max(self.width_nm, _LOOK_AHEAD_NM))
        if stop >= self.border or self.distance_nm[start] > _FLAT_FOR_NM or self.passband(start):
            return start
        lowest = start + int(self.smooth[start : stop + 1].argmin())
        least = 1.035 + 3 * relative_scatter(self.power[start : start + 64])
        return lowest if self.smooth[start] > least * self.smooth[lowest] else start

    def _past_sidelobe(self, null: int) -> int:
        """The next null, if the trace rises from this point and comes down again."""
        stop = min(self.border, self.at(self.distance_nm[null] + 1.6 * self.width_nm))
        level = self.smooth[null : stop + 1]
        top = int(level.argmax())
        after = top + int(level[top:].argmin())
        least = 1.02 + 5 * relative_scatter(self.power[null : null + 64])
        # Sidelobes fade with distance, unlike a ripple on the floor.
        beyond = self.smooth[null + after : min(self.border, stop + len(level)) + 1].max()
        is_lobe = level[top] > max(least * max(level[0], level[after]), 1.01 * beyond)
        return null + after if is_lobe and level[after] > 0.8 * level[0] else null

    def has_tail(self, floor: Floor) -> bool:
        """Whether it nears the floor slowly, as a laser's line does and a filter's edge cannot."""
        high = int(np.argmax(self.smooth < 10 * floor.power))
        return bool(
            self.distance_nm[np.argmax(self.smooth < 2 * floor.power)]
            > 1.5 * self.distance_nm[high]
        )

    def floor(self, start: int) -> Floor:
        """The mean power from a point outwards, over as many points as its scatter calls for.

        The least or the median of a ragged floor is well below its mean, and so is its mean in dB.
        """
        near = self.power[start : start + 64]
        scatter = relative_scatter(near)
        within = self.at(self.distance_nm[start] + _FLAT_FOR_NM) - start
        wanted = int(min((scatter / _PRECISION) ** 2, max(within, (scatter / 0.05) ** 2)))
        points = max(self.at(self.distance_nm[start] + self.window_nm) - start, 1)
        if (
            start <= self.border < min(start + points, len(self.power) - 1)
        ):  # the gap before a neighbour
            return Floor(start, start + 1, float(self.fine[start]), scatter / points**0.5, scatter)
        wanted = max(wanted, points)
        usual = near[:wanted].mean()
        departs = np.abs(self.smooth[start:] / usual - 1) > 6 * scatter / min(points, 16) ** 0.5
        count = max(min(wanted, int(np.append(departs, True).argmax())), points)
        stretch = self.power[start : start + count]
        error = scatter / len(stretch) ** 0.5
        return Floor(start, start + len(stretch), float(stretch.mean()), error, scatter)

    def is_level(self, floor: Floor) -> bool:
        """Whether a floor is neither a slope nor the bottom of a valley between two skirts."""
        half_nm = max(self.window_nm, self.width_nm / 4) / 2
        offsets_nm = (-half_nm, 0, self.window_nm / 2, half_nm)
        places = [self.at(self.distance_nm[floor.start] + offset) for offset in offsets_nm]
        inner, middle, next_, outer = self._fine_db[places]
        margin_db = 3 * 4.34 * floor.scatter
        is_valley = min(inner, outer) - middle > _VALLEY_DB + margin_db
        return not is_valley and abs(next_ - middle) < _SLOPE_DB + 2 * margin_db

    def passband(self, start: int) -> tuple[Floor, bool] | None:
        """The noise under the channel, if the trace falls away beyond `start` as a filter does.

        It is the top of the super-Gaussian that fits the fall best. With it comes whether that
        top is near enough to the level at `start` to be trusted.
        """
        stop = min(self.border, self.at(self.distance_nm[start] + _WIDEST_FILTER_NM))
        fallen = self.smooth[start:stop] < self.smooth[start] * 10 ** (-_FITTED_DB / 10)
        if not fallen.any():
            return None
        stop = start + max(int(fallen.argmax()), 4)
        if relative_scatter(self.power[start:stop]) > 0.1:
            return None
        distance_nm, level_db = self.distance_nm[start:stop], self._fine_db[start:stop]
        if level_db.mean() < (level_db[0] + level_db[-1]) / 2 - 0.1:
            return None  # a tail flattens as it falls, and a filter's edge steepens
        place = distance_nm / distance_nm[-1]
        fits = {p: np.polyfit(place**p, level_db, 1, full=True) for p in np.geomspace(2, 30, 60)}
        order = min(fits, key=lambda p: fits[p][1].sum())
        fall_db, top_db = fits[order][0].tolist()
        passed = 10 ** (fall_db * np.linspace(0, place[0]) ** order / 10)
        droop_nm = float(distance_nm[0] * (1 - passed.mean()))
        top = Floor(start, stop, 10 ** (top_db / 10), droop_nm=droop_nm)
        return top, bool(abs(top_db - level_db[0]) < _MOST_DROOP_DB)

    def shoulder(self, end: int) -> tuple[Floor, bool] | None:
        """The noise that a channel filter has let through, if the skirt shows it before `end`.

        It is a pause in the skirt's fall, well above what follows. With it comes whether it is
        level enough to tell the noise under the channel.
        """
        level_db, distance_nm = self._fine_db[: end + 1], self.distance_nm[: end + 1]
        span = max(self.at(distance_nm[0] + max(self.window_nm / 4, self.width_nm / 16)), 2)
        if end < 4 * span:
            return None
        fall_db = level_db[: -2 * span] - level_db[2 * span :]
        height_db = level_db[span:-span] - 10 * np.log10(self.smooth[end])
        ragged = relative_scatter(self.power[end : end + 64])
        before, after = (np.maximum.accumulate(fall_db[::s])[::s] for s in (1, -1))
        pauses = (fall_db < np.minimum(before, after) / 2) & (height_db > 3)
        pauses &= np.minimum(before, after) - fall_db > 0.3 + 20 * ragged / 10 ** (height_db / 10)
        if not pauses.any():
            return None
        last = int(np.flatnonzero(pauses)[-1])
        first = last - int(np.append(pauses[last::-1], False).argmin()) + 1
        if _rise_db(level_db[first + span : last + 2 * span]) > 1:
            return None  # a sidelobe, after its null
        flattest = fall_db[first : last + 1].min()
        if height_db[last] < _FILTER_DEPTH_DB and (flattest > 0.1 or pauses[:first].any()):
            return None  # the last of several sidelobes, which the resolution has blurred
        start = span + first + int(np.argmax(fall_db[first : last + 1] <= max(flattest, 0.02)))
        return self.passband(start) or (self.floor(start), False)

    @cached_property
    def _fine_db(self) -> Real:
        return 10 * np.log10(self.fine)


def relative_scatter(power: Real) -> float:
    """The standard deviation of single points about a smooth curve, over their mean."""
    if len(power) < 3:
        return 0.0
    return float(np.median(np.abs(np.diff(power, 2))) / (0.6745 * 6**0.5) / power.mean())


def _rise_db(level_db: Real) -> float:
    return float((level_db - np.minimum.accumulate(level_db)).max())
