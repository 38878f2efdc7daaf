"""Which of the reference's polarizations a record holds, and over what stretch."""

from dataclasses import dataclass

import numpy as np

from labdsp._types import Complex, Integer
from labdsp.dsp.single_carrier import Acquired
from labdsp.dsp.symbol_sync import SIGNIFICANT, Match, agreement
from labdsp.errors import DecodeError
from labdsp.systems.single_carrier.coherent.symbols import Symbols

_NEAR_SAMPLES = 8
"""A polarization that arrives within this of the other is left to the equaliser."""
_LEAST_PASS, _LEAST_MATCHED = 256, 4096


@dataclass(frozen=True, eq=False)
class Aligned:
    """The stretch of a record that matches the reference.

    Attributes:
        names: "x", "y" or both: the reference's polarizations that were found.
        sent: Their symbols over the stretch.
        first: The sample of its first symbol.
        warnings: What was left out.
    """

    names: str
    sent: Symbols
    first: int
    warnings: list[str]


def align(acquired: Acquired, reference: Symbols, taps: int) -> Aligned:
    """Pair the record with the reference, wherever an equaliser's `taps` lie within it."""
    match, period = acquired.match, reference.indices.shape[1]
    _refuse_mixed_conjugation(match)
    shifts = _shifts(match)
    names = "".join("xy"[row] for row in shifts)
    warnings = []
    if len(shifts) < len(reference.indices):
        warnings.append(f"only the reference's {names.upper()} polarization was decoded")
    rolled = np.stack([np.roll(reference.indices[row], by, 0) for row, by in shifts.items()])

    seen, sent = acquired.aligned(Symbols(reference.levels, rolled).values)
    places = (np.arange(seen.shape[1]) - match.delay // 2) % period
    start, stop = _matching_passes(agreement(seen, sent), places)
    left, margin = len(places) - (stop - start), taps // 4 + 1
    start, stop = max(start, margin), min(stop, len(places) - margin)
    if stop - start < _LEAST_MATCHED:
        raise DecodeError(
            f"the record is too short: {stop - start} of its symbols match the reference, "
            f"and at least {_LEAST_MATCHED} are needed"
        )
    if left >= 2 * _LEAST_PASS:
        warnings.append(
            f"{left} of the record's {len(places)} symbols were left out, because the reference "
            "does not repeat there: a preamble, or an interruption"
        )
    stretch = Symbols(reference.levels, rolled[:, places[start:stop]])
    return Aligned(names, stretch, match.delay % 2 + 2 * start, warnings)


def _refuse_mixed_conjugation(match: Match) -> None:
    plain, conjugate = match.power.max(axis=(2, 3))
    if (plain > SIGNIFICANT + 2 * conjugate).any() and (conjugate > SIGNIFICANT + 2 * plain).any():
        raise DecodeError(
            "one received polarization is conjugated against the other: exchange its I and Q "
            "lanes (labdsp import --channels XI,XQ,YQ,YI)"
        )


def _shifts(match: Match) -> dict[int, int]:
    """For each row that is decoded, the symbols by which it lags `match.delay`."""
    power = np.roll(match.by_row, _NEAR_SAMPLES - match.delay, axis=1)
    near = power[:, : 2 * _NEAR_SAMPLES + 1].max(axis=1)
    if match.power.shape[1] == 1:  # one received polarization can give only one
        return {int(near.argmax()): 0}
    return {
        row: 0 if near[row] > each.max() / 2 else (int(each.argmax()) - _NEAR_SAMPLES) // 2
        for row, each in enumerate(power)
        if each.max() > SIGNIFICANT
    }


def _matching_passes(agreeing: Complex, places: Integer) -> tuple[int, int]:
    """The best pass through the reference, and its neighbours as far as they match too."""
    edges = np.union1d(np.flatnonzero(places == 0), [0, len(places)])
    totals, lengths = np.abs(np.add.reduceat(agreeing, edges[:-1])), np.diff(edges)
    best = int(totals.argmax())
    matches = (totals / lengths > totals[best] / lengths[best] / 2) & (lengths >= _LEAST_PASS)
    others = np.flatnonzero(~matches)
    first, last = (
        others[others < best].max(initial=-1),
        others[others > best].min(initial=len(totals)),
    )
    return int(edges[first + 1]), int(edges[last])
