"""Each row's constellation and gain, from cells that clipping, rounding or filters have moved.

The constellation that describes the cells in the fewest nats wins, if it beats Gaussian noise
(minimum description length; Rissanen, 1978).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Integer, Mask, Real
from labdsp.coding.maxwell_boltzmann import cross_entropy_nats
from labdsp.coding.points import POINTS_NAMES, Points, named_points
from labdsp.coding.recognise.gain import NEAR, best_gains

_MOST_CELLS = 128
_FEWEST_CELLS, _ENOUGH_CELLS = 5, 10
"""Short of enough symbols, neighbours are fitted together. Bit loading needs the fewest."""
_POOLED_CELLS = 24
_FINEST = 1e-5
"""Errors below this share of the power tell constellations apart no further."""
_GAUSSIAN = math.log(math.pi * math.e)
_OUTLIER = _GAUSSIAN + 3
_MARGIN = 0.4
"""The nats a cell that a constellation must save. It covers what the search finds in noise."""
_CHANGE = 4.0
"""The price in nats of a constellation that differs from the neighbour's."""
_TIE = 0.01
"""Of two grids that describe a row alike, this price for each bit picks the smaller."""
_SHAPED = ("16qam", "64qam", "256qam", "1024qam")
_ON_A_SQUARE_GRID = (*_SHAPED, "4qam", "32qam", "128qam", "512qam")
_LEAST_SCALE, _LEAST_SHAPED_SCALE = 0.6, 0.2
_SHARP = 0.12
"""A row of unit power whose cells nearly all lie this near a point needs no finer grid."""


@dataclass(frozen=True, eq=False)
class RowFit:
    """Constellations for rows of cells.

    Attributes:
        choices: The constellations that were tried.
        kinds: (rows,), an index into them, or -1 where none fits.
        gains: (rows,).
    """

    choices: tuple[Points, ...]
    kinds: Integer
    gains: Complex

    @property
    def spacings(self) -> Real:
        """(rows,), the least distance between two points, at the cells' scale."""
        spacings = np.array([*(each.spacing for each in self.choices), 0])
        return np.asarray(spacings[self.kinds] * np.abs(self.gains))

    def only(self, rows: Mask) -> "RowFit":
        """That of some rows."""
        return RowFit(self.choices, self.kinds[rows], self.gains[rows])

    def decide(self, cells: Complex) -> tuple[Integer, Complex]:
        """The label of each cell (rows, symbols), and its error over the points' spacing."""
        labels, errors = np.zeros(cells.shape, np.int16), np.ones(cells.shape, np.complex64)
        for kind in np.unique(self.kinds[self.kinds >= 0]):
            rows, points = self.kinds == kind, self.choices[kind]
            scaled = cells[rows] / self.gains[rows, None].astype(np.complex64)
            own, values = points.look_up(scaled), points.values.astype(np.complex64)
            is_far = np.abs(scaled - values[own]) > points.spacing / 2
            own[is_far] = points.nearest(scaled[is_far])
            labels[rows], errors[rows] = own, (scaled - values[own]) / points.spacing
        return labels, errors

    def sent(self, labels: Integer) -> Complex:
        """The cells that labels (rows, symbols) stand for; zero where no constellation fits."""
        cells = np.zeros(labels.shape, np.complex64)
        for kind in np.unique(self.kinds[self.kinds >= 0]):
            rows = self.kinds == kind
            cells[rows] = self.choices[kind].values.astype(np.complex64)[labels[rows]]
        return cells * self.gains[:, None].astype(np.complex64)

    def refined(self, cells: Complex) -> "RowFit":
        """With the least-squares gains for all of these cells that lie near a point."""
        labels, errors = self.decide(cells)
        sent = self.sent(labels) * (np.abs(errors) < NEAR)
        energy = np.vecdot(sent, sent).real
        change = np.vecdot(sent, cells) / np.maximum(energy, 1e-30)
        return replace(self, gains=np.where(energy > 0, self.gains * change, self.gains))


def named_choices(name: str | None = None) -> tuple[Points, ...]:
    """The constellation of this name, or else all, the smallest first."""
    named = [named_points(each) for each in ([name] if name else POINTS_NAMES)]
    return tuple(sorted(named, key=lambda each: each.bits))


def fit_rows(cells: Complex, places: Integer, choices: tuple[Points, ...]) -> RowFit:
    """Fit cells (rows, symbols), of which a few may be of another kind.

    Args:
        cells: They need not have unit power.
        places: (rows,), ascending, such as the subcarriers. A delay turns the gain along them.
        choices: The constellations to try, the smallest first.

    >>> rng = np.random.default_rng(0)
    >>> cells = 0.3j * rng.choice(named_points("32qam").values, (3, 100))
    >>> fit = fit_rows(cells, np.arange(3), named_choices())
    >>> [fit.choices[kind].name for kind in fit.kinds], np.abs(fit.gains).round(3).tolist()
    (['32qam', '32qam', '32qam'], [0.3, 0.3, 0.3])
    """
    if cells.shape[1] < _ENOUGH_CELLS:
        pooled = _fit_pooled(cells, places, choices)
        is_usual = pooled.kinds == np.bincount(pooled.kinds + 1).argmax() - 1
        if is_usual.all() or cells.shape[1] < _FEWEST_CELLS:
            return RowFit(choices, np.where(is_usual, pooled.kinds, -1), pooled.gains)
    some = np.random.default_rng(0).permutation(cells.shape[1])[:_MOST_CELLS]
    return _widened(_fit_each(cells[:, some], choices).refined(cells), cells)


def _fit_pooled(cells: Complex, places: Integer, choices: tuple[Points, ...]) -> RowFit:
    """Neighbours share a gain, once the delay that turns it across the band is out of the way."""
    fourth = np.zeros(32 * (np.ptp(places) + 1), complex)
    level = np.square(np.abs(cells))
    fourth[places - places[0]] = (cells**4 / (level.mean() + level)).sum(axis=1)
    cycles = np.fft.fftfreq(len(fourth))[np.abs(np.fft.fft(fourth)).argmax()] / 4
    turn = np.exp(2j * np.pi * cycles * places)
    width = min(len(cells), -(-_POOLED_CELLS // cells.shape[1]))
    firsts = np.clip(np.arange(len(cells)) - width // 2, 0, len(cells) - width)
    pooled = (cells / turn[:, None])[firsts[:, None] + np.arange(width)].reshape(len(cells), -1)
    fit = _fit_each(pooled, choices)
    return replace(fit, gains=fit.gains * turn).refined(cells)


def _fit_each(cells: Complex, choices: tuple[Points, ...]) -> RowFit:
    rms = np.sqrt(np.square(np.abs(cells)).mean(axis=1)) + 1e-30
    cells, count = (cells / rms[:, None]).astype(np.complex128), cells.shape[1]
    costs = np.full((len(cells), len(choices) + 1), np.inf)
    # Leakage into an empty bin often lies along one line, and must not pass for PAM.
    flatness = np.maximum(1 - np.square(np.abs(np.square(cells).mean(axis=1))), 4 * _FINEST)
    costs[:, -1] = (_GAUSSIAN + np.log(flatness) / 2 - _MARGIN) * count
    gains, enough_bits = np.ones(costs.shape, complex), np.full(len(cells), np.inf)
    for kind, each in enumerate(choices):
        # With few cells a row may fill only part of its neighbours' constellation.
        rows = np.flatnonzero(each.bits <= enough_bits + 2 * _CHANGE / (count * math.log(2)))
        least = _LEAST_SHAPED_SCALE if each.name in _SHAPED else _LEAST_SCALE
        gains[rows, kind] = best_gains(cells[rows], each, least)
        costs[rows, kind], is_sharp = _costs(cells[rows], gains[rows, kind], each)
        sharp = rows[is_sharp & (costs[rows, kind] < costs[rows, -1])]
        enough_bits[sharp] = np.minimum(enough_bits[sharp], each.bits)
    kinds = _cheapest_path(costs, _CHANGE)
    chosen = gains[np.arange(len(cells)), kinds] * rms
    return RowFit(choices, np.where(kinds < len(choices), kinds, -1), chosen)


def _costs(cells: Complex, gains: Complex, points: Points) -> tuple[Real, Mask]:
    """The nats that each row of unit power takes, and whether its cells lie sharply on points."""
    count, sent = cells.shape[1], points.values[points.look_up(cells / gains[:, None])]
    errors = np.square(np.abs(cells - sent * gains[:, None]))
    ranked = np.sort(errors, axis=1)
    variance = np.maximum(ranked[:, count // 2, None] / math.log(2), _FINEST)
    choice = np.full((len(cells), 1), math.log(len(points.values)))
    if points.name in _SHAPED:
        shaped = cross_entropy_nats(points, np.square(np.abs(sent)).mean(axis=1, keepdims=True))
        choice = np.minimum(choice, shaped + _CHANGE / count)
    inlier = np.log(np.pi * variance) + errors / variance
    # Clipping spoils some symbols far more than others, hence the tail.
    tail = np.log(np.pi * (errors + variance)) + 3
    nats = np.minimum(choice + np.minimum(inlier, tail), _OUTLIER).sum(axis=1)
    is_sharp = (
        ranked[:, -1 - count // 32] < np.minimum(_SHARP, points.spacing * abs(gains) / 2) ** 2
    )
    return nats + 2 * math.log(len(points.values)), is_sharp


def _cheapest_path(costs: Real, change: float) -> Integer:
    """Viterbi's algorithm lets a row (rows, kinds) that leaves doubt follow its neighbours."""
    totals = costs.copy()
    for row in range(1, len(costs)):
        totals[row] += np.minimum(totals[row - 1], totals[row - 1].min() + change)
    kinds = totals.argmin(axis=1)
    for row in range(len(costs) - 2, -1, -1):
        if totals[row, kinds[row + 1]] <= totals[row].min() + change:
            kinds[row] = kinds[row + 1]
    return kinds


def _widened(fit: RowFit, cells: Complex) -> RowFit:
    """Shaping may keep a row off the outer points, so that it looks like a smaller grid.

    Where there is shaping, each row of a square grid is weighed again on every larger one.
    """
    squares = [n for n, each in enumerate(fit.choices) if each.name in _SHAPED]
    on_grid = [n for n, each in enumerate(fit.choices) if each.name in _ON_A_SQUARE_GRID]
    rows = np.isin(fit.kinds, on_grid)
    if len(squares) < 2 or not np.isin(fit.kinds, squares).any():
        return fit
    own, count = fit.only(rows), cells.shape[1]
    steps = cells[rows] / (own.spacings * own.gains / np.abs(own.gains))[:, None]
    nearest = np.floor(steps.real) + 1j * np.floor(steps.imag) + (0.5 + 0.5j)
    is_near = np.abs(steps - nearest) < NEAR / 2  # a cell of the training must not choose the grid
    reach = (np.maximum(np.abs(nearest.real), np.abs(nearest.imag)) * is_near).max(axis=1)
    energy = (np.square(np.abs(nearest)) * is_near).sum(axis=1) / np.maximum(is_near.sum(axis=1), 1)
    even = count * math.log(2) * np.array([each.bits for each in fit.choices])[own.kinds]
    costs = np.full((len(steps), len(fit.choices)), np.inf)
    for kind in squares:
        points = fit.choices[kind]
        fits = (reach < math.sqrt(len(points.values)) / 2) & (own.kinds <= kind)
        costs[fits, kind] = count * cross_entropy_nats(points, energy[fits] * points.spacing**2)
        costs[:, kind] += _TIE * points.bits
    is_square = np.isin(own.kinds, squares)
    if np.median((even - costs.min(axis=1))[is_square]) < _CHANGE:
        return fit
    # A row may stay as it is, at a price if some of its cells lie beyond its points.
    beyond = (np.abs(own.decide(cells[rows])[1]) > 0.9).sum(axis=1)
    stay = np.arange(len(steps)), own.kinds
    costs[stay] = np.minimum(costs[stay], even + _CHANGE * beyond)
    kinds, gains = fit.kinds.copy(), fit.gains.copy()
    kinds[rows] = _cheapest_path(costs, _CHANGE + math.log(len(steps)) + math.sqrt(count) / 2)
    gains[rows] *= own.spacings / replace(own, kinds=kinds[rows]).spacings
    return RowFit(fit.choices, kinds, gains)
