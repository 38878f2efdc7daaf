"""Each subcarrier's constellation and gain, from its cells alone.

The constellation that describes the cells in the fewest nats wins (minimum description length).
"""

import math
from dataclasses import dataclass

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Complex, Integer, Real
from labdsp.coding.points import POINTS_NAMES, Points, look_up, named_points

_MOST_CELLS = 128
_FEWEST_CELLS, _ENOUGH_CELLS = 5, 10
"""Short of enough symbols, neighbours are fitted together. Bit loading needs the fewest."""
_POOLED_CELLS = 24
_FINEST = 1e-5
"""Errors below this share of the power tell constellations apart no further."""
_GAUSSIAN = math.log(math.pi * math.e)
_OUTLIER = _GAUSSIAN + 3
_CHANGE = 4.0
"""The price in nats of a constellation that differs from the neighbour's."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Constellations for rows of cells.

    Attributes:
        choices: The constellations that were tried.
        kinds: (rows,), an index into them, or -1 where none fits.
        gains: (rows,).
    """

    choices: tuple[Points, ...]
    kinds: Integer
    gains: Complex

    def decide(self, cells: Complex) -> tuple[Integer, Complex]:
        """The label of each cell (rows, symbols), and its error over the points' spacing."""
        labels, errors = np.zeros(cells.shape, np.int16), np.ones(cells.shape, np.complex64)
        for kind in np.unique(self.kinds[self.kinds >= 0]):
            rows, points = self.kinds == kind, self.choices[kind]
            scaled = cells[rows] / self.gains[rows, None]
            labels[rows] = points.nearest(scaled)
            errors[rows] = (scaled - points.values[labels[rows]]) / points.spacing
        return labels, errors

    def refined(self, cells: Complex) -> "Fit":
        """With the least-squares gains for all of these cells that lie near a point."""
        labels, errors = self.decide(cells)
        gains = self.gains.copy()
        for kind in np.unique(self.kinds[self.kinds >= 0]):
            rows = self.kinds == kind
            sent = self.choices[kind].values[labels[rows]] * (np.abs(errors[rows]) < 0.35)
            energy = np.square(np.abs(sent)).sum(axis=1)
            fitted = (cells[rows] * sent.conj()).sum(axis=1) / np.maximum(energy, 1e-30)
            gains[rows] = np.where(energy > 0, fitted, gains[rows])
        return Fit(self.choices, self.kinds, gains)


def fit_constellations(cells: Complex, subcarriers: Integer, size: int, name: str | None) -> Fit:
    """Fit cells (subcarriers, symbols) of an FFT of this size; a few may be of another kind."""
    named = [named_points(each) for each in ([name] if name else POINTS_NAMES)]
    choices = tuple(sorted(named, key=lambda each: each.bits))
    if cells.shape[1] < _ENOUGH_CELLS:
        pooled = _fit_pooled(cells, subcarriers, size, choices)
        is_usual = pooled.kinds == np.bincount(pooled.kinds + 1).argmax() - 1
        if is_usual.all() or cells.shape[1] < _FEWEST_CELLS:
            return Fit(choices, np.where(is_usual, pooled.kinds, -1), pooled.gains)
    some = np.random.default_rng(0).permutation(cells.shape[1])[:_MOST_CELLS]
    return Fit(choices, *_fit_rows(cells[:, some], choices)).refined(cells)


def _fit_pooled(
    cells: Complex, subcarriers: Integer, size: int, choices: tuple[Points, ...]
) -> Fit:
    """Neighbours share a gain, once the delay that turns it across the band is out of the way."""
    fourth = np.zeros(16 * size, complex)
    fourth[subcarriers] = (cells**4 / (np.square(np.abs(cells)).mean() + np.abs(cells) ** 2)).sum(1)
    cycles = np.fft.fftfreq(len(fourth))[np.abs(np.fft.fft(fourth)).argmax()] / 4
    turn = np.exp(2j * np.pi * cycles * subcarriers)
    width = min(len(cells), -(-_POOLED_CELLS // cells.shape[1]))
    firsts = np.clip(np.arange(len(cells)) - width // 2, 0, len(cells) - width)
    pooled = (cells / turn[:, None])[firsts[:, None] + np.arange(width)].reshape(len(cells), -1)
    kinds, gains = _fit_rows(pooled, choices)
    return Fit(choices, kinds, gains * turn).refined(cells)


def _fit_rows(cells: Complex, choices: tuple[Points, ...]) -> tuple[Integer, Complex]:
    rms = np.sqrt(np.square(np.abs(cells)).mean(axis=1)) + 1e-30
    cells, count = (cells / rms[:, None]).astype(np.complex128), cells.shape[1]
    costs = np.full((len(cells), len(choices) + 1), np.inf)
    costs[:, -1] = (_GAUSSIAN - 0.4) * count
    gains = np.ones(costs.shape, complex)
    for kind, each in enumerate(choices):
        least = count * math.log(len(each.values) * math.pi * _FINEST)
        rows = np.flatnonzero(costs.min(axis=1) + 2 * _CHANGE > least)
        shape = (each.values, each.table, each.reach, each.spacing)
        gains[rows, kind], costs[rows, kind] = _best_gains(cells[rows], *shape)

    # Viterbi's algorithm lets a subcarrier whose cells leave doubt follow its neighbours.
    totals = costs.copy()
    for row in range(1, len(cells)):
        totals[row] += np.minimum(totals[row - 1], totals[row - 1].min() + _CHANGE)
    kinds = totals.argmin(axis=1)
    for row in range(len(cells) - 2, -1, -1):
        if totals[row, kinds[row + 1]] <= totals[row].min() + _CHANGE:
            kinds[row] = kinds[row + 1]
    return np.where(kinds < len(choices), kinds, -1), gains[np.arange(len(cells)), kinds] * rms


@kernel
def _best_gains(
    cells: Complex, points: Complex, table: Integer, reach: float, spacing: float
) -> tuple[Complex, Real]:
    """A large cell must be some point, so each point in turn gives a gain to try."""
    rows, count = cells.shape
    gains, costs = np.ones(rows, np.complex128), np.zeros(rows)
    errors, cap = np.empty(count), 0.12 * spacing**2
    for row in range(rows):
        order, best, scale = np.argsort(-np.abs(cells[row])), np.inf, 1 + 0j
        for anchor in (order[0], order[count // 8], order[count // 3]):
            for point in points:
                trial = point / (cells[row, anchor] + 1e-30)
                if point.imag < -1e-9 or not 0.6 < abs(trial) < 1.7:
                    continue
                total = 0.0
                for cell in cells[row]:
                    miss = cell * trial - points[look_up(table, reach, cell * trial)]
                    total += min(miss.real**2 + miss.imag**2, cap)
                    if total >= best:
                        break
                if total < best:
                    best, scale = total, trial
        for _ in range(3):
            match, energy = 1e-12 / scale, 1e-12
            for n in range(count):
                point = points[look_up(table, reach, cells[row, n] * scale)]
                errors[n] = abs(cells[row, n] - point / scale) ** 2
                if errors[n] * abs(scale) ** 2 < cap:
                    match, energy = (
                        match + cells[row, n] * point.conjugate(),
                        energy + abs(point) ** 2,
                    )
            scale = energy / match
        variance = max(np.sort(errors)[count // 2] / math.log(2), _FINEST)
        inlier = math.log(len(points) * math.pi * variance)
        # Clipping spoils some symbols far more than others, hence the tail.
        for error in errors:
            tail = math.log(len(points) * math.pi * (error + variance)) + 3
            costs[row] += min(inlier + error / variance, tail, _OUTLIER)
        gains[row], costs[row] = 1 / scale, costs[row] + 2 * math.log(len(points))
    return gains, costs
