"""Fitting spans and losses to the marks of the power, and reading the power in short cells."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from labdsp._types import Real
from labdsp.tomography.events import DB, Event, threshold
from labdsp.tomography.marks import Evidence, Grid
from labdsp.tomography.spans import Spans

_LEAST_EIGENVALUE = 1e-5
"""Of the largest. The Gram matrix is summed in single precision."""
_LEAST_SHARE, _MOST_SHARE = 1e-3, 100.0


@dataclass(frozen=True, eq=False)
class PowerFit:
    """A fitted model.

    Attributes:
        spans: The model.
        residual: What it leaves of the whitened data, and then its deviations from the description.
        jacobian: (residuals, values).
    """

    spans: Spans
    residual: Real
    jacobian: Real

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residual @ self.residual)

    @property
    def misfit(self) -> float:
        """By how much the residual exceeds the noise. All variances are raised by this."""
        return max(1.0, self.chi_square / (len(self.residual) - len(self.spans.values)))

    @property
    def covariance(self) -> Real:
        """Of the model's values."""
        spreads = self.spans.spreads()
        scaled = self.jacobian * spreads
        inverse = np.linalg.inv(scaled.T @ scaled + 1e-2 * np.eye(len(spreads)))
        return np.asarray(self.misfit * inverse * np.outer(spreads, spreads))


class PowerData:
    """All observations together, as independent numbers of unit variance."""

    def __init__(self, grid: Grid, gram: Real, evidence: Sequence[Evidence]) -> None:
        """`evidence` is for weights in km."""
        matches = sum(each.matches[0] for each in evidence)
        values, vectors = np.linalg.eigh(sum(each.information for each in evidence) * gram)
        kept = values > _LEAST_EIGENVALUE * values[-1]
        self._grid, self._response = grid, (vectors[:, kept] * np.sqrt(values[kept])).T
        self._measured = matches @ vectors[:, kept] / np.sqrt(values[kept])

    def fit(self, start: Spans) -> PowerFit:
        """Add the likeliest loss for as long as that is significant, and then drop idle ones."""
        best = self._refined(start)
        limit = threshold(1, start.starts_km[-1] / self._grid.step_km)
        for _ in range(start.count + 3):
            trial = self._refined(self._with_likeliest_loss(best))
            if best.chi_square - trial.chi_square < limit * trial.misfit:
                break
            best = trial
        for number in reversed(range(len(best.spans.lossy))):
            trial = self._refined(best.spans.without_loss(number))
            best = trial if trial.chi_square - best.chi_square < limit * best.misfit else best
        return best

    def cells(self, fit: PowerFit, edges_km: Real) -> tuple[Real, Real]:
        """The power in each cell over the model's, and its standard deviation.

        Every cell is free. The model gives only the shape of the power within a cell.
        """
        columns = np.transpose([self._seen(fit.spans, *x) for x in itertools.pairwise(edges_km)])
        # A cell without light could otherwise take any value, and spoil its neighbours.
        covariance = np.linalg.inv(columns.T @ columns + np.eye(len(columns.T)))
        factors = 1 - covariance @ columns.T @ fit.residual[: len(columns)]
        return factors, np.sqrt(fit.misfit * covariance.diagonal())

    def _seen(self, spans: Spans, start_km: float = 0.0, stop_km: float = np.inf) -> Real:
        slices_km = spans.slices_km(self._grid, start_km, stop_km)
        return np.asarray(self._response @ (self._grid.weights @ slices_km))

    def _refined(self, start: Spans) -> PowerFit:
        def residual(values: Real) -> Real:
            spans = start.changed(values)
            return np.r_[self._seen(spans) - self._measured, spans.deviations()]

        low, high = (start.changed(np.full(len(start.values), x)) for x in (0.0, np.inf))
        low.values[0] = -np.inf
        # A loss at the very start of a span is that span's level.
        low.losses[:], high.losses[:, 1] = (self._grid.step_km, _LEAST_SHARE), _MOST_SHARE
        high.losses[:, 0] = [start.fibre.spans[each].length_km for each in start.lossy]
        found = optimize.least_squares(
            residual,
            start.values.clip(low.values, high.values),
            bounds=(low.values, high.values),
            x_scale="jac",
            ftol=1e-4,
            max_nfev=40,
        )
        return PowerFit(start.changed(found.x), found.fun, found.jac)

    def _with_likeliest_loss(self, fit: PowerFit) -> Spans:
        """By the score test, which allows for all that the model could do without it."""
        spans, step_km = fit.spans, self._grid.step_km
        places = [
            (z_km, stop_km)
            for start_km, stop_km in itertools.pairwise(spans.starts_km)
            for z_km in np.arange(start_km + step_km, stop_km, step_km / 2)
        ]
        columns = np.zeros((len(fit.residual), len(places)))
        columns[: len(self._measured)] = np.transpose([self._seen(spans, *x) for x in places])
        basis = np.linalg.qr(fit.jacobian)[0]
        columns -= basis @ (basis.T @ columns)
        matches, energies = fit.residual @ columns, np.square(columns).sum(axis=0) + 1
        best = int((np.square(matches) / energies).argmax())
        return spans.with_loss(places[best][0], max(1 - matches[best] / energies[best], 0.1))


def losses(fit: PowerFit, resolution_km: float) -> list[Event]:
    """The losses within the spans, and the spans that start dim. A rise has a negative size."""
    spans, errors = fit.spans, np.sqrt(fit.covariance.diagonal())
    dim = dict(_dim_spans(fit, resolution_km))
    events = []
    for span, (into_km, share), (error_km, error) in zip(
        spans.lossy, spans.losses, spans.changed(errors).losses, strict=True
    ):
        start_km, stop_km = spans.starts_km[span : span + 2]
        size_db, error_db = -DB * np.log(share), DB * error / share
        if into_km < 1.25 * resolution_km and span in dim:  # one loss, which the fit has split
            other = dim.pop(span)
            into_km *= max(size_db, 0) / (max(size_db, 0) + other.size_db)
            size_db, error_km = size_db + other.size_db, resolution_km / 2
        # The covariance knows nothing of how well dispersion measures a distance.
        error_km = np.hypot(error_km, resolution_km / 4)
        places_km = start_km + into_km + np.array([0, -1.96, 1.96]) * error_km
        z_km, low_km, high_km = spans.as_described_km(places_km.clip(start_km, stop_km))
        events.append(Event("loss", z_km, low_km, high_km, size_db, error_db))
    return [*events, *dim.values()]


def _dim_spans(fit: PowerFit, resolution_km: float) -> Iterator[tuple[int, Event]]:
    """Those below the usual level, unless an amplifier of fixed gain has only passed a loss on.

    The usual level is the median, or the first span's if that is higher.
    """
    spans, covariance = fit.spans, fit.covariance
    values = spans.values.clip(_LEAST_SHARE)
    logs, level_at = np.log(values), 1 + np.arange(spans.count)
    share_at = len(values) - spans.losses.size + 1 + 2 * np.arange(len(spans.lossy))
    usual = level_at[max(0, spans.levels.argsort()[spans.count // 2], key=spans.levels.__getitem__)]
    for span in range(spans.count):
        before = [level_at[span - 1], *share_at[np.equal(spans.lossy, span - 1)]]
        is_passed_on = span > 0 and logs[before].sum() < logs[usual]
        contrast = np.zeros(len(values))
        contrast[before if is_passed_on else usual] += 1
        contrast[level_at[span]] -= 1
        size_db, slopes = DB * contrast @ logs, DB * contrast / values
        error_db = np.sqrt(slopes @ covariance @ slopes)
        # The test is on the share of the power, since a dark span's level in dB is ill defined.
        if DB * np.expm1(size_db / DB) > np.sqrt(threshold(1, spans.count)) * error_db:
            z_km = float(spans.as_described_km(spans.starts_km[span]))
            yield span, Event("loss", z_km, z_km, z_km + resolution_km, size_db, error_db)
