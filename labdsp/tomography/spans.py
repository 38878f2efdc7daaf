"""The power along one circulation, as spans whose light decays, and lumped losses within them."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Integer, Real
from labdsp.frontend.fibre import Fibre
from labdsp.tomography.marks import Grid

_OFFSET_KM, _LENGTH_SHARE, _LOSS_DB_KM = 1.0, 0.03, 0.015
"""How well a description is taken to hold: the transmitter's chirp as a length of fibre, each
span's length, and each span's attenuation."""
_VAGUE = 10.0


@dataclass(frozen=True, eq=False)
class Spans:
    """A model of the power, in units of the described launch power.

    Attributes:
        fibre: The description, which the model starts from.
        values: The offset in km. Then each span's level, each one's length in km, and each one's
            attenuation in dB/km. Then for each loss its distance from its span's start in km, and
            the share of the power that it passes.
        lossy: The span of each loss.
    """

    fibre: Fibre
    values: Real
    lossy: tuple[int, ...] = ()

    @classmethod
    def as_described(cls, fibre: Fibre) -> "Spans":
        """With no loss."""
        rows = np.transpose([(1, each.length_km, each.loss_db_km) for each in fibre.spans])
        return cls(fibre, np.r_[0.0, rows.ravel()])

    @property
    def count(self) -> int:
        """Of the spans of a circulation."""
        return len(self.fibre.spans)

    @property
    def levels(self) -> Real:
        """(spans,), the power into each."""
        return self.values[1 : 1 + self.count]

    @property
    def losses(self) -> Real:
        """(losses, 2), the end of `values`."""
        return self.values[1 + 3 * self.count :].reshape(-1, 2)

    @property
    def starts_km(self) -> Real:
        """(spans + 1,), where each span starts, and where the last one ends."""
        return np.cumsum(np.r_[0, self.values[1 + self.count : 1 + 2 * self.count]])

    def with_loss(self, z_km: float, share: float) -> "Spans":
        """With one more."""
        span = int(self.span_at(np.array(z_km)))
        values = np.r_[self.values, z_km - self.starts_km[span], share]
        return Spans(self.fibre, values, (*self.lossy, span))

    def without_loss(self, number: int) -> "Spans":
        """With one fewer."""
        values = np.delete(self.values, 1 + 3 * self.count + 2 * number + np.arange(2))
        return Spans(self.fibre, values, self.lossy[:number] + self.lossy[number + 1 :])

    def deviations(self) -> Real:
        """Of each of `values` from the description, in units of how well that is known."""
        described = Spans.as_described(self.fibre)
        known = len(described.values)
        return (self.values[:known] - described.values) / described.spreads()

    def spreads(self) -> Real:
        """How far each of `values` may well be off, before anything is measured."""
        lengths_km = np.array([each.length_km for each in self.fibre.spans])
        own = [_VAGUE] * self.count, _LENGTH_SHARE * lengths_km, [_LOSS_DB_KM] * self.count
        return np.r_[_OFFSET_KM, *own, [lengths_km.max(), _VAGUE] * len(self.lossy)]

    def span_at(self, z_km: Real) -> Integer:
        """The number of the span at these places of a circulation."""
        return np.asarray(np.searchsorted(self.starts_km[1:-1], z_km, "right"))

    def power(self, z_km: Real) -> Real:
        """At these places of a circulation."""
        span = self.span_at(z_km)
        into_km = z_km - self.starts_km[span]
        power = self.levels[span] * np.exp(-self._alphas[span] * into_km)
        for own, (at_km, share) in zip(self.lossy, self.losses, strict=True):
            power = np.where((span == own) & (into_km >= at_km), share * power, power)
        return np.asarray(power)

    def along_km(self, grid: Grid) -> Real:
        """The grid's `edges_km`, from the start of the fibre and no further than its end."""
        whole_km = self.fibre.settings.circulations * self.starts_km[-1]
        return np.asarray(np.clip(grid.edges_km - self.values[0], 0, whole_km))

    def slices_km(self, grid: Grid, start_km: float = 0.0, stop_km: float = np.inf) -> Real:
        """The integral of the power over each slice, between two places of every circulation."""
        length_km = self.starts_km[-1]
        rounds, z_km = np.divmod(self.along_km(grid), length_km)
        integral = self.integral_km(np.clip(np.r_[z_km, 0, length_km], start_km, stop_km))
        return np.diff(integral[:-2] + rounds * (integral[-1] - integral[-2]))

    def integral_km(self, z_km: Real) -> Real:
        """Of the power, from the start of a circulation to these places in it."""
        starts_km = self.starts_km
        at_km = starts_km[list(self.lossy)] + self.losses[:, 0]
        breaks_km = np.sort(np.r_[starts_km, np.minimum(at_km, starts_km[-1])])
        middles_km = (breaks_km[:-1] + breaks_km[1:]) / 2
        alphas = self._alphas[self.span_at(middles_km)]
        heights_km = self.power(middles_km) * np.exp(alphas * np.diff(breaks_km) / 2) / alphas
        before_km = np.cumsum(np.r_[0, -heights_km * np.expm1(-alphas * np.diff(breaks_km))])
        part = np.searchsorted(breaks_km[1:-1], z_km, "right")
        within = np.expm1(-alphas[part] * (z_km - breaks_km[part]))
        return np.asarray(before_km[part] - heights_km[part] * within)

    def as_described_km(self, z_km: Real | float) -> Real:
        """Places of a circulation, on the scale that puts each amplifier where it is described."""
        return np.asarray(np.interp(z_km, self.starts_km, self.as_described(self.fibre).starts_km))

    def changed(self, values: Real) -> "Spans":
        """With other `values`."""
        return replace(self, values=values)

    @property
    def _alphas(self) -> Real:
        alphas = self.values[1 + 2 * self.count : 1 + 3 * self.count] * np.log(10) / 10
        return np.where(np.abs(alphas) < 1e-9, 1e-9, alphas)
