"""Fitting PDL elements to the marks of the polarization, and reading the PDL in short cells.

The link up to a place passes the power S0 + v · (S1, S2, S3) of what was sent. The vector v changes
only at a PDL element, and by a step that differs with the state of the link. So observations share
the places of the elements, but each has its own steps. At the link's end, v is known from the
equaliser as well.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labdsp._types import Integer, Real
from labdsp.tomography.events import DB, Event, threshold
from labdsp.tomography.marks import Evidence, Grid
from labdsp.tomography.spans import Spans

_END_ERROR = 0.01
"""That of each part of the equaliser's vector, which is 0.09 dB."""
_SIZE_ERROR = 0.02
"""The share of a size by which the model itself errs. Up to twice this was seen in simulation."""
_LARGEST_STEP = 0.5
"""A prior, which keeps a step finite where there is no light."""
_LONGEST_VECTOR = 0.995
_Elements = list[tuple[Integer, int]]
"""Each is a table (places, steps) of the steps that it would make, and its own row in that."""


@dataclass(frozen=True, eq=False)
class PdlFit:
    """Fitted elements.

    Attributes:
        events: The elements.
        places_km: (steps,), ascending: where the light meets them, in all circulations.
        vectors: (observations, steps + 1, 3), before each step and after the last.
        weights_km: (observations, 3, places), their marks on the grid.
    """

    events: list[Event]
    places_km: Real
    vectors: Real
    weights_km: Real

    def accumulated_db(self, z_km: Real) -> Real:
        """The PDL up to these places, as the r.m.s. value over the observations."""
        pdl_db = between_db(np.zeros(3), self.vectors[:, np.searchsorted(self.places_km, z_km)])
        return np.asarray(np.sqrt(np.square(pdl_db).mean(axis=0)))


class PdlData:
    """The normal equations for a step of the vector at any place, under one model of the power."""

    def __init__(
        self, grid: Grid, gram: Real, evidence: Sequence[Evidence], ends: Real, spans: Spans
    ) -> None:
        """`evidence` is for weights in km, and `ends` are the equaliser's (observations, 3)."""
        self._grid, self._spans, self._marks_gram = grid, spans, gram
        self._information = np.array([each.information for each in evidence])
        self._marks = np.array([each.matches[1:].T for each in evidence])
        rounds, length_km = spans.fibre.settings.circulations, spans.starts_km[-1]
        count = round(2 * length_km / grid.step_km)
        self._places_km = np.linspace(0, rounds * length_km, rounds * count + 1)
        self._steps = self._behind(self._places_km)
        self._gram = self._steps.T @ gram @ self._steps
        self._matches = self._steps.T @ self._marks + ends[:, None] / _END_ERROR**2
        # An element in a loop is met in every circulation, and one before or after it only once.
        self._kinds = [np.arange(count + 1)[:, None] + count * np.arange(rounds)]
        self._kinds += [np.array([[0]]), np.array([[rounds * count]])] * (rounds > 1)

    def fit(self) -> PdlFit:
        """Add the element that explains most for as long as that is significant."""
        chosen: _Elements = []
        for _ in range(self._spans.count + 3):
            best = self._settled(self._extended(chosen))
            if self._merit(best) <= self._merit(chosen):
                break
            chosen = best
        for number in reversed(range(len(chosen))):
            fewer = self._settled(chosen[:number] + chosen[number + 1 :])
            chosen = max(chosen, fewer, key=self._merit)
        steps = np.sort(_steps_of(chosen))
        moves, _ = self._solved(steps)
        events = [self._event(chosen, number) for number in range(len(chosen))]
        weights_km = (self._steps[:, steps] @ moves).swapaxes(1, 2)
        return PdlFit(events, self._places_km[steps], _summed(moves), weights_km)

    def cells(self, edges_km: Real) -> tuple[Real, Real]:
        """The r.m.s. PDL up to each cell, with every cell free; and its standard deviation."""
        columns = -np.diff(self._behind(edges_km))
        gram, prior = columns.T @ self._marks_gram @ columns, np.eye(len(edges_km) - 1)
        squares, variances = [], []
        for information, marks in zip(self._information, self._marks, strict=True):
            covariance = np.linalg.inv(information * gram + prior / _LARGEST_STEP**2)
            squares.append(np.square(between_db(np.zeros(3), covariance @ columns.T @ marks)))
            variances.append((2 * DB) ** 2 * covariance.diagonal())
        pdl_db, _ = _pooled(np.array(squares), np.array(variances))
        # Near zero, more observations only narrow the square of the PDL.
        return pdl_db, np.sum(np.array(variances) ** -2.0, axis=0) ** -0.25

    def _behind(self, places_km: Real) -> Real:
        """(grid's places, places): the weights of the power from each place to the link's end."""
        grid, spans = self._grid, self._spans
        slices_km, edges_km = spans.slices_km(grid), spans.along_km(grid)
        widths_km = np.diff(edges_km) + 1e-12
        shares = (((edges_km[1:] - z_km) / widths_km).clip(0, 1) for z_km in places_km)
        return np.transpose([grid.weights @ (slices_km * each) for each in shares])

    def _normal(self, steps: Integer) -> Real:
        """(observations, ..., steps, steps), for steps (..., steps)."""
        gram = self._gram[steps[..., :, None], steps[..., None, :]]
        prior = _END_ERROR**-2 + np.eye(steps.shape[-1]) / _LARGEST_STEP**2
        return np.asarray(np.multiply.outer(self._information, gram) + prior)

    def _solved(self, steps: Integer) -> tuple[Real, Real]:
        """How far the vector moves (observations, steps, 3), and the variance of each part."""
        covariance = np.linalg.inv(self._normal(steps))
        return covariance @ self._matches[:, steps], covariance.diagonal(0, 1, 2)

    def _scores(self, others: _Elements, kind: Integer) -> Real:
        """The chi-square that is explained with one more element, at each of its places."""
        steps = np.hstack([np.tile(_steps_of(others), (len(kind), 1)), kind])
        matches = self._matches[:, steps]
        return np.asarray((matches * np.linalg.solve(self._normal(steps), matches)).sum((0, 2, 3)))

    def _extended(self, chosen: _Elements) -> _Elements:
        """With the best further element."""
        trials = ([*chosen, (x, int(self._scores(chosen, x).argmax()))] for x in self._kinds)
        return max(trials, key=self._merit)

    def _settled(self, chosen: _Elements) -> _Elements:
        """With each element in turn chosen anew, three times over."""
        for _ in range(3 * len(chosen)):
            chosen = self._extended(chosen[1:])
        return chosen

    def _merit(self, chosen: _Elements) -> float:
        """The explained chi-square, less what noise could give each element."""
        steps, count = _steps_of(chosen), len(self._information)
        explained = (self._matches[:, steps] * self._solved(steps)[0]).sum()
        # To be put inside a loop, an element must show in the further circulations too.
        further = (threshold(3 * count * (x.shape[1] - 1), 1) for x, _ in chosen if x.shape[1] > 1)
        limit = len(chosen) * threshold(3 * count, len(self._kinds[0])) + sum(further)
        return float(explained - limit)

    def _event(self, chosen: _Elements, number: int) -> Event:
        """Its place and size, from all places at which it may be, each by its likelihood."""
        others, kind = chosen[:number] + chosen[number + 1 :], chosen[number][0]
        scores = self._scores(others, kind)
        chances = np.exp((scores - scores.max()) / 2)
        likely = np.flatnonzero(chances > 1e-3)
        chances = chances[likely] / chances[likely].sum()
        sizes_db, errors_db = np.transpose([self._size(others, kind[n]) for n in likely])
        size_db = chances @ sizes_db
        error_db = np.sqrt(chances @ (errors_db**2 + (sizes_db - size_db) ** 2))
        error_db = np.hypot(error_db, _SIZE_ERROR * size_db)
        picked = likely[np.searchsorted(chances.cumsum(), [0.5, 0.025, 0.975])]
        places_km = self._places_km[kind[picked, 0]]
        places_km += np.array([0, -0.5, 0.5]) * self._grid.step_km
        is_once = kind is not self._kinds[0]
        z_km, low_km, high_km = self._spans.as_described_km(places_km)
        return Event("pdl", z_km, low_km, high_km, size_db, error_db, is_once)

    def _size(self, others: _Elements, own: Integer) -> tuple[Real, Real]:
        steps = np.r_[own, _steps_of(others)]
        order = np.argsort(steps, kind="stable")
        moves, variances = self._solved(steps[order])
        vectors, is_own = _summed(moves), order < len(own)
        sizes_db = between_db(vectors[:, :-1], vectors[:, 1:])[:, is_own]
        # The further the vector is from zero, the more PDL a given move of it takes.
        slopes = sizes_db / (np.linalg.norm(moves[:, is_own], axis=2) + 1e-12)
        return _pooled(np.square(sizes_db).ravel(), (slopes**2 * variances[:, is_own]).ravel())


def between_db(before: Real, after: Real) -> Real:
    """The PDL of what lies between two places, from their vectors (..., 3).

    >>> between_db(np.array([1 / 3, 0, 0]), np.array([-1 / 3, 0, 0])).round(2).item()
    6.02
    """
    a, b = (
        x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True) / _LONGEST_VECTOR, 1)
        for x in (before, after)
    )
    cosh = (1 - np.vecdot(a, b)) / np.sqrt((1 - np.vecdot(a, a)) * (1 - np.vecdot(b, b)))
    return np.asarray(2 * DB * np.arccosh(np.maximum(cosh, 1)))


def _pooled(squares: Real, variances: Real) -> tuple[Real, Real]:
    """The length of noisy vectors, without the noise across them; and its standard deviation."""
    weights = 1 / (variances + 1e-12)
    square = np.average(squares - 2 * variances, 0, weights)
    return np.sqrt(np.maximum(square, 0)), weights.sum(axis=0) ** -0.5


def _steps_of(chosen: _Elements) -> Integer:
    return np.array([step for kind, row in chosen for step in kind[row]], int)


def _summed(moves: Real) -> Real:
    return np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
