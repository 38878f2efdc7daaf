"""Merging the pieces of a record into one result."""

import functools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._refusals import DoubtError
from labdsp.analysis.counting import Tally
from labdsp.analysis.measured_channel import MeasuredChannel
from labdsp.systems.receiver import Piece, Totals
from labdsp.systems.result import Result, Signals
from labdsp.systems.segments import Missed, Plan


def merge(plan: Plan, length: int) -> Result:
    """Decode and add up all pieces of a record of `length` samples. Only the first is kept."""
    tallies: dict[str, Tally] = {}
    figures, used, details, warnings = [], [], [], list[str]()
    channels: list[tuple[MeasuredChannel, float]] = []
    first, missed, after_fec = None, 0, plan.receiver.after_fec()
    for piece in plan.pieces(has_fec=after_fec is not None):
        if isinstance(piece, Missed):
            missed += piece.samples
            continue
        warnings += [*piece.warnings, *(x.text for x in piece.doubts if x.outcome == "warn")]
        for name, tally in piece.tallies.items():
            tallies[name] = tallies[name] + tally if name in tallies else tally
        for stream in piece.streams:
            assert after_fec is not None
            after_fec.add(*stream)
        figures.append(piece.figures)
        used.append(piece.used)
        details.append(piece.detail)
        channels += [(piece.channel, piece.used)] if piece.channel else []
        first = first or piece
        del piece
    assert first is not None
    if missed:
        text = (
            f"the signal was not found in a stretch ({missed / length:.0%} of the record), and "
            "that was left out"
        )
        if not plan.is_final:
            raise DoubtError(text)
        warnings.append(text)

    result = plan.receiver.summarise(Totals(tallies, mean_figures(figures, used), details))
    facts = {"used_fraction": min(1.0, sum(used) / length), "pieces": len(figures)}
    if channels:
        measured, weights = zip(*channels, strict=True)
        facts["capacity"] = float(np.average([each.capacity for each in measured], weights=weights))
        result = replace(result, measured_channel=MeasuredChannel.merged(measured, weights))
    result = replace(
        result,
        figures={**result.figures, **facts},
        warnings=(*distinct(warnings), *result.warnings, *_contradictions(tallies)),
        panels=first.panels,
        optics=first.optics,
        signals=first.signals if len(figures) == 1 else functools.partial(_signals, plan),
    )
    return after_fec.added_to(result) if after_fec else result


def _contradictions(tallies: Mapping[str, Tally]) -> Iterator[str]:
    for name, tally in tallies.items():
        if tally.is_overconfident:
            yield (
                f"the LLRs of {name} are so often both sure and wrong that they deliver nothing, "
                "so its GMI is given as zero: the noise is far from what the receiver took it for"
            )
        if tally.misjudged_noise != 1:
            yield (
                f"the receiver misjudged the noise of {name} (by "
                f"{10 * np.log10(tally.misjudged_noise):+.1f} dB), so its SNR was corrected with "
                "the sent symbols, and its GMI and soft Q are less sure"
            )


def _signals(plan: Plan) -> Signals:
    return Signals.joined([each.signals() for each in plan.pieces() if isinstance(each, Piece)])


def mean_figures(pieces: Sequence[Mapping[str, Any]], weights: Sequence[float]) -> dict[str, Any]:
    """Each measured number's mean over the pieces that have it; anything else as it comes first.

    >>> mean_figures([{"a": 1.0, "b": "x"}, {"a": 4.0, "c": None}], [2, 1])
    {'a': 2.0, 'b': 'x', 'c': None}
    """
    mean: dict[str, Any] = {}
    for key in dict.fromkeys(key for each in pieces for key in each):
        known = [
            (x[key], w) for x, w in zip(pieces, weights, strict=True) if x.get(key) is not None
        ]
        values, own = zip(*known, strict=True) if known else ((None,), ())
        if isinstance(values[0], Mapping):
            mean[key] = mean_figures(values, own)
        elif isinstance(values[0], float | np.floating | np.ndarray):
            mean[key] = np.asarray(np.average(values, 0, own) if own[1:] else values[0]).tolist()
        else:
            mean[key] = values[0]
    return mean


def distinct(warnings: Iterable[str]) -> tuple[str, ...]:
    """The first of each kind of warning, whatever figures the others hold.

    >>> distinct(["1.5 % clip", "it drifts", "12.0 % clip"])
    ('1.5 % clip', 'it drifts')
    """
    kinds: dict[str, str] = {}
    for warning in warnings:
        kinds.setdefault(re.sub(r"[+-]?\d[\d.e+-]*", "", warning), warning)
    return tuple(kinds.values())
