"""Reading the cells of a waveform's frames: which are known, and what the rest carry."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Integer, Mask
from labdsp.coding.recognise.gain import NEAR
from labdsp.coding.recognise.rows import RowFit, fit_rows, named_choices
from labdsp.dsp.precoding import Precoding
from labdsp.errors import SettingsError
from labdsp.systems.imported import subcarriers as rows_of
from labdsp.systems.imported.clipping import cut_off
from labdsp.systems.imported.framing import EMPTY, Frames, power
from labdsp.systems.imported.precoding import find_spreading, turn_per_symbol
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.imported.subcarriers import STRAY
from labdsp.systems.imported.symbols import Symbols

DOUBTFUL = 0.42
"""A cell this far from its point, in spacings along one axis, might have been its neighbour."""
_PROBED_ROWS, _PROBED_SYMBOLS = 16, 128
_FITTING = 0.25
"""With under this share of the probed subcarriers on a constellation, the symbols are wrong."""
_ABOVE_DISTORTION = 20.0
"""A weak subcarrier carries data only if it has this many times its neighbours' distortion."""
_CLEAR = 0.9
_RESTORATIONS = 4
_BLIND_STEPS, _DECIDED_STEPS = 16, 4


class NoFitError(SettingsError):
    """These symbols show no constellation, so they were probably cut at the wrong places."""


class PoorFitError(NoFitError):
    """They show constellations in part. The message says what would help if they are right."""


@dataclass(frozen=True, eq=False)
class Rows:
    """One polarization's subcarriers; `labels` and `errors` are (subcarriers, frames, symbols)."""

    fit: RowFit
    is_pilot: Mask
    labels: Integer
    errors: Complex

    @property
    def is_data(self) -> Mask:
        """(subcarriers,)."""
        return (self.fit.kinds >= 0) & ~self.is_pilot

    def sent(self) -> Complex:
        """Like `labels`, the points that were decided, with their gains."""
        flat = self.labels.reshape(len(self.labels), -1)
        return self.fit.sent(flat).reshape(self.labels.shape)


class Reader:
    """Reads the data of some frames. It finds their precoding, and restores clipped samples.

    Attributes:
        used: The subcarriers that may carry anything; of one sideband if the other mirrors it.
        grid: (FFT bins, polarizations, frames, symbols), without bias or a spread band's response.
        precoding: What was done to the data.

    Raises:
        NoFitError: The cells of the symbols `data` lie on no constellation.
    """

    def __init__(self, frames: Frames, symbols: Symbols, data: Mask, given: FrameSettings) -> None:
        self._symbols, self._starts, self._given = symbols, frames.starts, given
        self._hermitian, self._choices = (
            symbols.baseband.hermitian,
            named_choices(given.constellation),
        )
        self.grid, self.precoding = frames.grid, Precoding(hermitian=self._hermitian)
        flat = self.grid[..., data].reshape(*self.grid.shape[:2], -1)
        self.sent, self.used = rows_of.candidates(flat, self._hermitian, given)
        if len(self.used) < rows_of.FEWEST_SUBCARRIERS:
            raise NoFitError(
                f"only {len(self.used)} subcarriers are in use at an fft_size of {len(flat)}, and "
                f"the receiver needs {rows_of.FEWEST_SUBCARRIERS}"
            )
        level = power(flat).mean(axis=2)
        usual = rows_of.usual_level(level[self.used])
        self._is_empty = level < STRAY / 4 * usual
        self._is_empty[0] = False
        self._strong = self.used[(level[self.used] > STRAY * usual).all(axis=1)]
        self._change: Complex | float = 0.0
        self._find_precoding(data)
        if 0 in self.used and not self.precoding:
            self._remove_bias(data)

    def values(self, rows: Integer | None = None) -> Complex:
        """(used or `rows`, polarizations, frames, symbols), restored and without precoding."""
        cells = (self.grid - self._change if np.ndim(self._change) else self.grid)[self.used]
        values = self.precoding.undo(cells, self.used, np.arange(cells.shape[3]))
        return values if rows is None else values[np.searchsorted(self.used, rows)]

    def read(self, data: Mask) -> list[Rows]:
        """As `fit`, with clipped samples restored for as long as that helps."""
        rows = self.fit(data)
        for _ in range(_RESTORATIONS):
            if not (doubts := self._doubts(rows, data)):
                break
            before = self._change
            self._restore(rows, data)
            again = self.fit(data, rows)
            if self._doubts(again, data) >= doubts:
                self._change = before
                break
            rows = again
        return rows

    def fit(self, data: Mask, earlier: list[Rows] | None = None) -> list[Rows]:
        """Each polarization, from the symbols `data` as they are restored so far.

        A subcarrier whose cells lay clearly on their points `earlier` keeps its constellation.
        """
        cells = self.values().swapaxes(0, 1)
        return [
            self._fit_one(x, data, earlier[p] if earlier else None) for p, x in enumerate(cells)
        ]

    def _fit_one(self, cells: Complex, data: Mask, earlier: Rows | None) -> Rows:
        own, given, used = cells[..., data], self._given, self.used
        if (power(own - own[:, :1]).mean() < EMPTY * power(own).mean()) and own.shape[1] > 1:
            own = own[:, :1]  # copies of one frame tell nothing new
        flat = own.reshape(len(own), -1)
        level = power(flat).mean(axis=1)
        is_strong = level > STRAY * rows_of.usual_level(level)
        fit = RowFit(self._choices, np.full(len(used), -1), np.ones(len(used), complex))
        if earlier:
            is_clear = (np.abs(earlier.errors[..., data]) < DOUBTFUL).mean(axis=(1, 2)) > _CLEAR
            is_clear &= is_strong & (own[0].size == earlier.errors[0][:, data].size >= _PROBED_ROWS)
            fit = replace(earlier.fit, kinds=np.where(is_clear, earlier.fit.kinds, -1)).refined(
                flat
            )
        fit = self._with_rows(fit, flat, is_strong & (fit.kinds < 0))
        # Clipping and filters leak into every empty bin, as much as into its neighbours.
        distortion = rows_of.distortion(fit, flat, used)
        fit = self._with_rows(fit, flat, ~is_strong & (level > _ABOVE_DISTORTION * distortion))
        is_absent = ~is_strong & (level < EMPTY / 2 * rows_of.usual_level(level))
        is_absent |= ~is_strong & (fit.spacings**2 < _ABOVE_DISTORTION * distortion)

        listed = np.isin(used, rows_of.listed(given.data_subcarriers, self._hermitian))
        if given.pilot_subcarriers is not None:
            is_pilot = np.isin(used, rows_of.listed(given.pilot_subcarriers, self._hermitian))
        elif self.precoding.blocks:
            is_pilot = is_strong & ~np.isin(used, np.concatenate(self.precoding.blocks))
        else:
            is_pilot = rows_of.pilots(own, used, fit, ~is_absent, self._hermitian) & ~listed
        if given.data_subcarriers:
            is_absent = ~is_pilot & ~listed
        fit = replace(fit, kinds=np.where(is_absent, -1, fit.kinds))
        labels, errors = fit.decide(cells.reshape(len(cells), -1))
        return Rows(fit, is_pilot, labels.reshape(cells.shape), errors.reshape(cells.shape))

    def _with_rows(self, fit: RowFit, cells: Complex, rows: Mask) -> RowFit:
        if not rows.any():
            return fit
        own = fit_rows(cells[rows], self.used[rows], self._choices)
        kinds, gains = fit.kinds.copy(), fit.gains.copy()
        kinds[rows], gains[rows] = own.kinds, own.gains
        return RowFit(fit.choices, kinds, gains)

    def _probe(self, data: Mask) -> bool:
        """Whether some subcarriers across the band lie on constellations."""
        if len(self._strong) < rows_of.FEWEST_SUBCARRIERS:
            return False
        count = data.sum() * self.grid.shape[2]
        # A few symbols show a constellation only where neighbours are pooled.
        step = max(1, len(self._strong) // _PROBED_ROWS) if count >= _PROBED_ROWS else 1
        rows = self._strong[::step][: 8 * _PROBED_ROWS]
        cells = self.values(rows)[:, 0][..., data].reshape(len(rows), -1)[:, -_PROBED_SYMBOLS:]
        is_varied = cells.var(axis=1) > 0.1 * power(cells).mean(axis=1)
        fits = fit_rows(cells, rows, self._choices).kinds >= 0
        return bool((fits & (is_varied | (count < _PROBED_ROWS))).mean() > _FITTING)

    def _find_precoding(self, data: Mask) -> None:
        plain, blocks = self.precoding, self._given.dft_blocks
        if not blocks and len(self._strong):
            cells = self.grid[self._strong, :, :4].reshape(-1, len(data))
            if step_rad := turn_per_symbol(cells, data):
                self.precoding = replace(plain, turns_rad=step_rad * np.arange(len(data)))
                if self._probe(data):
                    return
            self.precoding = plain
            if self._probe(data):
                return
        if blocks != 0 and self._is_spread(data):
            return
        if not blocks and self._is_empty.any():
            self._restore([], data)
            if self._probe(data):
                return
        raise NoFitError(
            f"the symbols seem to have fft_size = {self._symbols.fft_size} and cyclic_prefix = "
            f"{self._symbols.cyclic_prefix}, but their cells fit no constellation"
        )

    def _is_spread(self, data: Mask) -> bool:
        given, hermitian, rows = self._given, self._hermitian, self._strong
        if given.data_subcarriers:
            rows = rows_of.listed(given.data_subcarriers, hermitian)
        elif given.pilot_subcarriers is not None:
            rows = np.setdiff1d(rows, rows_of.listed(given.pilot_subcarriers, hermitian))
        elif len(rows):
            rows = rows[~rows_of.repeating_pilots(self.grid[rows, 0][..., data], rows, hermitian)]
        if len(rows) < rows_of.FEWEST_SUBCARRIERS:
            return False
        cells, size = self.grid[rows, 0][..., data].reshape(len(rows), -1), len(self.grid)
        reach = self._symbols.cyclic_prefix / 2
        if not (found := find_spreading(cells, rows, size, reach, given.dft_blocks)):
            return False
        before = self.grid, self.precoding
        self.precoding = replace(self.precoding, blocks=found[0])
        self._divide(rows, found[1])
        if not self._probe(data):
            self.grid, self.precoding = before
            return False
        # The decisions show the response far better than the cells' power did.
        wanted = self._wanted(self.fit(data))[..., data]
        seen = self.grid[self.used][..., data]
        match = (seen * wanted.conj()).sum(axis=(1, 2, 3)) / (power(wanted).sum((1, 2, 3)) + 1e-30)
        if wanted[0].size >= _PROBED_ROWS:
            self._divide(rows, match[np.isin(self.used, rows)])
        return True

    def _divide(self, rows: Integer, response: Complex) -> None:
        """Leave a response to the receiver's channel estimate. Pilots take their neighbours'."""
        size = np.interp(self.used, rows, np.abs(response))
        angle = np.interp(self.used, rows, np.unwrap(np.angle(response)))
        self.grid = self.grid.copy()
        self.grid[self.used] /= (size * np.exp(1j * angle))[:, None, None, None]

    def _remove_bias(self, data: Mask) -> None:
        """Data on the carrier's own bin has lost its mean with the bias, or has kept some bias."""
        near = self.used[np.argsort(np.abs(self.used), kind="stable")[1:5]]
        self.grid = self.grid.copy()
        for p in range(self.grid.shape[1]):
            cells = self.values(np.append(np.sort(near), 0))[:, p][..., data].reshape(5, -1)
            fit = fit_rows(cells[:4], np.sort(near), self._choices)
            self.grid[0, p] -= rows_of.bias_on_carrier(cells[4], fit)

    def _wanted(self, rows: list[Rows]) -> Complex:
        sent = np.stack([each.sent() for each in rows], axis=1)
        return self.precoding.apply(sent, self.used, np.arange(sent.shape[3]))

    def _doubts(self, rows: list[Rows], data: Mask) -> int:
        """How many cells of the strong subcarriers are not clearly any point."""
        total = 0
        for each in rows:
            errors = each.errors[np.isin(self.used, self._strong) & ~each.is_pilot][..., data]
            total += int((np.maximum(abs(errors.real), abs(errors.imag)) > NEAR).sum())
        return total

    def _restore(self, rows: list[Rows], data: Mask) -> None:
        """From the empty bins, and from the decisions of `rows` if there are any."""
        errors = self.grid[..., data]
        is_trusted = np.broadcast_to(self._is_empty[:, :, None, None], errors.shape).copy()
        if rows:
            errors[self.used] -= self._wanted(rows)[..., data]
            is_data = np.stack([each.is_data for each in rows], axis=1)[..., None, None]
            is_near = np.stack([abs(each.errors[..., data]) < DOUBTFUL for each in rows], axis=1)
            is_near |= bool(self.precoding.blocks)
            is_trusted[self.used] = np.where(is_data, is_near, is_trusted[self.used])
            if self._hermitian:
                errors[-self.used], is_trusted[-self.used] = (
                    errors[self.used].conj(),
                    is_trusted[self.used],
                )
        steps = _DECIDED_STEPS if is_trusted.mean() > 0.8 else _BLIND_STEPS
        clipped = self._symbols.clipped(self._starts[:, data])
        self._change = np.zeros_like(self.grid)
        self._change[..., data] = cut_off(errors, is_trusted, clipped, steps)
