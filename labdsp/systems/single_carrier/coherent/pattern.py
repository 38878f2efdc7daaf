"""A user's reference symbols: their constellation, their labels, and which of them carry data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.coding.points import MOST_POINTS, Points
from labdsp.coding.recognise import SAME_POINT, Fit, distinct, label_by_halves, recognise
from labdsp.errors import SettingsError
from labdsp.systems.single_carrier.coherent.settings import (
    LEAST_SYMBOLS,
    MOST_SYMBOLS,
)

_SHORTEST_PERIOD = 63
_SAME_RING = 0.04
_UNLIKELY = 16.0
"""A pattern in the magnitudes is taken as meant if chance gives it once in e**16 references."""
_WIDEST_PILOT_SPACING = 512
_MOST_STRAYS = 0.25


@dataclass(frozen=True, eq=False)
class Pattern:
    """One period of one polarization's symbols.

    Attributes:
        values: complex64 (symbols,), on the scale of `points`, with pilots, headers and zeros.
        labels: (symbols,), of each data symbol; -1 for those that are not counted.
        points: The constellation, centred, and of unit mean energy under `priors`.
        priors: (points,), how often each is sent: all equal, unless the symbols are shaped.
        has_carrier: Whether the symbols were given with a mean, as on-off keying is.
        has_own_labels: Whether the shape is unknown, so that the labels are labdsp's guess.
    """

    values: Complex
    labels: Integer
    points: Points
    priors: Real
    has_carrier: bool = False
    has_own_labels: bool = False

    @property
    def entropy(self) -> float:
        """In bits a data symbol."""
        return float(-self.priors @ np.log2(self.priors + 1e-300))


def read_patterns(
    symbols: Array,
    constellations: Sequence[Points] = (),
    uncounted: Sequence[Sequence[int]] = (),
) -> list[Pattern]:
    """Find the constellation and the data symbols of each polarization.

    Args:
        symbols: One period at any scale, as (symbols,) or as two rows or columns.
        constellations: One for both or one for each, in place of those that would be found.
        uncounted: Further symbols that are not data, each as the arguments of a `slice`.

    Raises:
        SettingsError: The symbols are no points of a constellation.

    Returns:
        For each polarization, its `values` and `labels` (symbols,), and its constellation `points`.

    Example:
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> patterns = sc.read_patterns(x.capture.reference.arrays["symbols"])
        >>> [(len(each.values), each.points.bits) for each in patterns]
        [(4096, 2), (4096, 2)]
    """
    rows = as_rows(symbols, "the symbols")
    if not LEAST_SYMBOLS <= rows.shape[1] <= MOST_SYMBOLS:
        raise SettingsError(
            f"a period has {LEAST_SYMBOLS} to {MOST_SYMBOLS} symbols, got {rows.shape[1]}; "
            "repeat a shorter one"
        )
    excluded = np.zeros(rows.shape[1], bool)
    for each in uncounted:
        excluded[slice(*each)] = True
    period = _period(np.vstack([rows, excluded]))
    given: list[Points | None] = [*constellations, *constellations] or [None, None]
    return [
        _pattern(row[:period], excluded[:period], x) for row, x in zip(rows, given, strict=False)
    ]


def as_rows(values: Array, what: str, is_real: bool = False) -> Complex:
    """Complex (1 or 2, count), from a vector or from rows or columns.

    Two or four real ones are I and Q in turn, unless the signal `is_real`.
    """
    array = np.atleast_2d(np.squeeze(values))
    if array.dtype.kind not in "biufc":
        raise SettingsError(f"{what} must be numbers, got {array.dtype.name}")
    array = array.T if array.ndim == 2 and len(array) > array.shape[1] else array
    if array.dtype.kind != "c" and len(array) in (2, 4) and not is_real:
        array = array[0::2] + 1j * array[1::2]
    if array.ndim != 2 or len(array) not in (1, 2):
        raise SettingsError(f"{what} must be one or two polarizations, got the shape {array.shape}")
    if not np.isfinite(array).all():
        raise SettingsError(f"{what} must be finite, but there is NaN or infinity")
    return np.ascontiguousarray(array, np.complex64 if array.dtype == np.complex64 else complex)


def _period(rows: Array) -> int:
    """The shortest part of which the rows are whole repeats."""
    count = rows.shape[1]
    sizes = np.arange(_SHORTEST_PERIOD, count // 2 + 1)
    for size in sizes[count % sizes == 0].tolist():
        if all(np.array_equal(rows[:, :n], rows[:, size : size + n]) for n in (32, count - size)):
            return int(size)
    return int(count)


def _pattern(row: Complex, excluded: Mask, given: Points | None) -> Pattern:
    row = row.astype(complex)
    row /= row.std() or 1.0
    found = distinct(row)
    fit, is_guess = None, False
    if found:
        values, index = found
        rings = _rings(values)[index]
        is_data = ~(excluded | _headers(rings))
        is_data &= ~_pilots(rings, is_data)
        counts = np.bincount(index[is_data], minlength=len(values))
        fit, used = _fit_without_strays(values, counts, given)
        if is_guess := not (fit or given) and _could_be_points(counts):
            used = np.flatnonzero(counts)
            fit = label_by_halves(values[used])
    if not fit:
        kind = f"points of {given.name}" if given else "square QAM or any other constellation"
        raise SettingsError(
            f"the symbols are not {kind} (2 to {MOST_POINTS} points, one value a symbol): give "
            "the symbols themselves, or bits with their constellation, not a pulse-shaped waveform"
        )
    label_of = np.full(len(values), -1, np.int32)
    label_of[used] = fit.labels
    labels = np.where(is_data, label_of[index], -1)
    priors = _priors(np.bincount(labels[labels >= 0], minlength=len(fit.points.values)))
    scale = 1 / np.sqrt(priors @ np.square(np.abs(fit.points.values)))
    placed = fit.gain * values + fit.offset
    placed[used] = fit.points.values[fit.labels]
    placed[np.abs(placed) < 2 * SAME_POINT] = 0
    points = Points(fit.points.name, fit.points.values * scale)
    symbols = (placed * scale).astype(np.complex64)[index]
    return Pattern(symbols, labels, points, priors, abs(fit.offset) > 0.2, is_guess)


def _rings(values: Complex) -> Integer:
    """For each value, the number of its magnitude among the different ones."""
    radii = np.sort(np.abs(values))
    return np.searchsorted(radii[:-1][np.diff(radii) > _SAME_RING], np.abs(values))


def _headers(rings: Integer) -> Mask:
    """Runs of one magnitude that are too long for data: zero padding, or a QPSK header."""
    starts = np.flatnonzero(np.diff(rings, prepend=-1))
    lengths, ring = np.diff(starts, append=len(rings)), rings[starts]
    surprise = -np.log(np.bincount(rings)[ring] / len(rings)) * lengths
    is_long = surprise > _UNLIKELY + np.log(len(rings))
    is_payload = np.bincount(ring, lengths * is_long) > len(rings) / 2  # itself PSK
    return np.repeat(is_long & ~is_payload[ring], lengths)


def _pilots(rings: Integer, is_data: Mask) -> Mask:
    """Evenly spaced symbols of one magnitude, within each stretch between headers."""
    found = np.zeros(len(rings), bool)
    shares = np.bincount(rings) / len(rings)
    surprise = np.where(shares > 0.55, 0, -np.log(shares + 1e-30))
    edges = np.flatnonzero(np.diff(is_data, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in edges[:256] if shares.max() < 1 else ():
        part = rings[start:stop]
        for spacing in range(2, min(_WIDEST_PILOT_SPACING, len(part) // 4) + 1):
            table = part[: len(part) // spacing * spacing].reshape(-1, spacing)
            likely = (table[:12] == table[0]).all(axis=0)
            columns = np.flatnonzero(likely & (surprise[table[0]] * len(table) > _UNLIKELY + 12))
            columns = columns[(table[:, columns] == table[0, columns]).all(axis=0)]
            if 2 * len(columns) > spacing:  # the data repeats
                break
            for column in columns:
                found[start + column : stop : spacing] = True
            if len(columns):
                break
    return found


def _fit_without_strays(
    values: Complex, counts: Integer, given: Points | None
) -> tuple[Fit | None, Integer]:
    """The fit and the values in it. Pilots anywhere off the constellation lie on one ring."""
    rings = _rings(values)
    totals = np.bincount(rings, counts)
    rare = [ring for ring in totals.argsort() if 0 < totals[ring] < _MOST_STRAYS * counts.sum()]
    zero = [0] * bool(np.abs(values).min() < _SAME_RING)
    for strays in [[], zero, *([*zero, ring] for ring in rare[:12])]:
        used = np.flatnonzero((counts > 0) & ~np.isin(rings, strays))
        if fit := recognise(values[used], counts[used], given):
            break
    return fit, used


def _could_be_points(counts: Integer) -> bool:
    size = int(np.count_nonzero(counts))
    return size > 1 and not size & (size - 1) and counts.sum() >= 4 * size


def _priors(counts: Integer) -> Real:
    """Equal ones, unless Pearson's statistic is over six deviations from what they give."""
    excess = np.square(counts - counts.mean()).sum() / counts.mean() - len(counts)
    is_shaped = excess > 12 + 6 * np.sqrt(2 * len(counts))
    return np.asarray(counts / counts.sum() if is_shaped else np.full(len(counts), 1 / len(counts)))
