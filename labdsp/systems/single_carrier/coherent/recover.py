"""From a synchronised record to the symbols that count."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask
from labdsp.dsp.cpe import phase_factors
from labdsp.dsp.single_carrier.record import NoSignalError
from labdsp.errors import DecodeError
from labdsp.systems.single_carrier.coherent import align, blind, iq
from labdsp.systems.single_carrier.coherent.equalise import Recovered, equalise, nearest, track
from labdsp.systems.single_carrier.coherent.settings import LEAST_SYMBOLS, EqualiserSettings
from labdsp.systems.single_carrier.coherent.synchronise import (
    SLIGHT_SKEW,
    TRAINED_SYMBOLS,
    Synchronised,
)
from labdsp.systems.single_carrier.common import unbiased

_LEAST_MATCHED = 4096
_LOCK_SYMBOLS = 128
"""A shorter mismatch, away from the pattern's ends, is a burst of errors and is counted."""
_SEAM_SYMBOLS = 16
_WEAK_CARRIER, _STRONG_CARRIER = 0.08, 0.3
"""Amplitudes of a residual carrier, against the r.m.s. symbol."""
_JUDGED_SYMBOLS = 1 << 14


@dataclass(frozen=True, eq=False)
class Decoded:
    """What the receiver makes of a record. Arrays are (streams, symbols).

    Attributes:
        found: What it started from.
        recovered: The equaliser's own outputs and state.
        outputs: After any widely linear filter, at unit gain and no longer conjugated.
        labels: Of the symbols that were sent, or when blind of the decisions; -1 where a symbol
            does not count.
        known: What the equaliser should give where that is known or decided, and zero elsewhere.
        left_out: Where the record does not match the pattern.
        widely_linear_noise: (streams,), the noise after that filter, whether it was used or not.
    """

    found: Synchronised
    recovered: Recovered
    outputs: Array
    labels: Integer
    known: Complex
    left_out: Mask
    widely_linear_noise: list[float]


def recover(found: Synchronised, settings: EqualiserSettings | None = None) -> Decoded:
    """Equalise, recover the carrier, and keep the data symbols that match the patterns.

    Args:
        found: From `synchronise`.
        settings: Those of the equaliser.

    Raises:
        DecodeError: Lock was lost, or too little matches.

    Returns:
        The `outputs` at unit gain, and the `labels` that they are counted against. Both are
        (polarizations, symbols), and a label of -1 marks a symbol that does not count.

    Example:
        `decoded = recover(synchronise(record, patterns))`
    """
    settings = settings or EqualiserSettings()
    places, inner = found.places(), _inner(found)
    sent = found.sent(places)
    target = found.target(sent)
    run = _Run(found, known := target * inner, settings)
    jumps = np.zeros(places.shape, bool)
    matched = _matching(found, run.outputs, target, jumps, places)
    if (inner & ~matched).any():
        found, places, jumps, matched = _follow(found, run.outputs, matched, settings)
        sent = found.sent(places)
        run = _Run(found, known := found.target(sent) * (matched & inner), settings)
    labels = np.array(
        [x.pattern.labels.take(row) for x, row in zip(found.streams, places, strict=True)]
    )
    left_out, taught = ~matched & inner, matched & inner
    if (most := int(taught.sum(axis=1).min())) < _LEAST_MATCHED:
        raise NoSignalError(
            f"the record is too short: {most} of its symbols match the reference, "
            f"and at least {_LEAST_MATCHED} are needed"
        )
    counted = taught & (labels >= 0)
    if settings.training_symbols is None:
        labels = np.where(counted, labels, -1)
        return _finish(found, run.tracked(), sent, known, taught, labels, left_out, settings)

    start = found.trained.stretch.start
    counted[:, start : start + settings.training_symbols] = False
    if counted.sum(axis=1).min() < LEAST_SYMBOLS:
        raise DecodeError(
            f"the record is too short: its {most} symbols leave too few to count after "
            f"the {settings.training_symbols} of equaliser.training_symbols"
        )
    recovered, decided = _decide(found, sent * (taught & ~counted), settings)
    locked = _matching(found, recovered.outputs, sent, jumps, None) | ~taught
    for stream, row in zip(found.streams, locked, strict=True):
        if any(stop - start >= _LOCK_SYMBOLS for start, stop in align.runs(~row)):
            raise DecodeError(
                f"loss of lock on {stream.name.upper()}: the carrier's phase slipped, or the "
                "signal is too weak for decisions to guide the receiver"
            )
    labels = np.where(counted, labels, -1)
    return _finish(found, recovered, decided, decided, taught, labels, left_out, settings)


def recover_blindly(found: Synchronised, settings: EqualiserSettings | None = None) -> Decoded:
    """As `recover`, after `synchronise_blindly`. The labels are those of the decisions.

    Args:
        found: From `synchronise_blindly`.
        settings: Those of the equaliser.

    Returns:
        The `outputs` at unit gain, and the `labels` that they are counted against. Both are
        (polarizations, symbols), and a label of -1 marks a symbol that does not count.

    Example:
        `decoded = recover_blindly(synchronise_blindly(record, patterns[0].points))`
    """
    settings, stretch = settings or EqualiserSettings(), found.trained.stretch
    sent = np.zeros((len(found.streams), len(inner := _inner(found))), np.complex64)
    sent[:, stretch] = [each.pattern.values[stretch] for each in found.streams]
    recovered, decided = _decide(found, sent, settings)
    taught, points = np.broadcast_to(inner, sent.shape), found.streams[0].pattern.points
    labels = np.where(taught, points.nearest(decided), -1)
    done = _finish(found, recovered, decided, decided, taught, labels, ~taught & inner, settings)
    for stream, row in zip(found.streams, done.outputs, strict=True):
        blind.check_lock(row[inner], points, stream.name)
    return replace(done, labels=np.where(taught, points.nearest(done.outputs), -1))


def _inner(found: Synchronised) -> Mask:
    """(symbols,): those for which all of the equaliser's taps lie within the record."""
    inner, margin = (
        np.ones(found.acquired.signal.shape[1] // 2, bool),
        found.trained.taps.shape[2] // 4 + 1,
    )
    inner[:margin] = inner[-margin:] = False
    return inner


class _Run:
    """The equaliser's run. A residual carrier passes it, and is then taken away.

    It first runs with its least step, because a fast one would follow a jump of the pattern.
    """

    def __init__(
        self,
        found: Synchronised,
        known: Complex,
        settings: EqualiserSettings,
        points: Complex | None = None,
    ) -> None:
        self._leak, self._may_track = _leak(found, known), settings.track
        if found.trained.has_phase and not settings.widely_linear:
            # A weak one is a fault of the transmitter, which a linear receiver counts as noise.
            self._leak *= np.abs(self._leak) > _WEAK_CARRIER
        known = known + self._leak * (known != 0)
        points = None if points is None else points + self._leak
        self._arguments = (found.acquired.signal, found.trained, known, points)
        self._first = equalise(*self._arguments, settings.step)
        self.outputs = self._first.outputs - self._leak

    def tracked(self) -> Recovered:
        best = track(*self._arguments, self._first) if self._may_track else self._first
        return replace(
            best, outputs=self.outputs if best is self._first else best.outputs - self._leak
        )


def _leak(found: Synchronised, known: Complex) -> Complex:
    """(streams, 1): the mean that the trained equaliser gives beyond the known symbols'."""
    part = known[:, found.trained.stretch]
    return np.asarray(np.mean(found.trained.outputs - part, 1, keepdims=True, where=part != 0))


def _decide(
    found: Synchronised, sent: Complex, settings: EqualiserSettings
) -> tuple[Recovered, Complex]:
    """A run that follows its own decisions where `sent` is zero; and `sent` with those."""
    values = [
        x.pattern.points.values.conj() if x.conjugated else x.pattern.points.values
        for x in found.streams
    ]
    points = np.array([np.resize(each, max(map(len, values))) for each in values])
    recovered = _Run(found, sent, settings, points).tracked()
    decided = np.array([nearest(*each) for each in zip(recovered.outputs, points, strict=True)])
    return recovered, np.where(sent != 0, sent, decided)


def _matching(
    found: Synchronised, outputs: Complex, known: Complex, jumps: Mask, places: Integer | None
) -> Mask:
    """Given the `places`, a short mismatch that is not at an end or a seam is taken as errors."""
    rows = zip(outputs, known, jumps, strict=True)
    matched = np.array([align.matching(y, x, found.trained.stretch, at) for y, x, at in rows])
    if places is not None:
        for row, start, stop in _unexplained(found, matched, jumps, places):
            matched[row, start:stop] = stop - start < _LOCK_SYMBOLS
    return matched


def _unexplained(
    found: Synchronised, matched: Mask, jumps: Mask, places: Integer
) -> list[tuple[int, int, int]]:
    """The stream, start and end of each mismatch that is at no end of the record or the pattern."""
    margin = found.trained.taps.shape[2] // 2 + _SEAM_SYMBOLS
    return [
        (row, start, stop)
        for row, each in enumerate(matched)
        for start, stop in align.runs(~each)
        if margin < start < stop < len(each) - margin
        and not jumps[row, start:stop].any()
        and places[row, start - _SEAM_SYMBOLS : stop + _SEAM_SYMBOLS].all()
    ]


def _follow(
    found: Synchronised, outputs: Complex, matched: Mask, settings: EqualiserSettings
) -> tuple[Synchronised, Integer, Mask, Mask]:
    """Where a seamless pattern fails: the retrained taps, the places, their jumps, and the match.

    From the first mismatch on, wrong symbols have misled the equaliser. So the trained taps are
    used there as they were.
    """
    trained, count = found.trained, outputs.shape[1]
    matched = np.logical_and.accumulate(matched | ~_inner(found), axis=1)
    matched &= matched[:, (trained.stretch.start + trained.stretch.stop) // 2, None]
    leak = _leak(found, found.target(found.sent(found.places())))
    frozen = trained.filter(found.acquired.signal, 0, count)
    if trained.has_phase and np.abs(leak).max() > _STRONG_CARRIER:  # it gives its own phase
        outputs = np.where(
            matched, outputs, frozen * phase_factors(frozen, leak + 0 * frozen) - leak
        )
    else:
        outputs = np.where(matched, outputs, frozen - leak * (not trained.has_phase))
    every = np.arange(len(found.streams[0].pattern.values))
    periods = found.target(found.sent(np.tile(every, (len(outputs), 1))))
    places = np.array(
        [
            align.follow(row, period, stream.delay // 2, trained.stretch)
            for row, period, stream in zip(outputs, periods, found.streams, strict=True)
        ]
    )
    jumps = np.diff(places, prepend=places[:, :1] - 1) % periods.shape[1] != 1
    target = found.target(found.sent(places))
    if trained.has_phase:
        outputs = np.where(matched, outputs, frozen * phase_factors(frozen, target + leak) - leak)
    matched = _matching(found, outputs, target, jumps, places)
    for row, start, stop in _unexplained(found, matched, jumps, places):
        raise DecodeError(
            f"loss of lock in {stop - start} symbols of {found.streams[row].name.upper()}, "
            f"{2e6 * start * found.acquired.step_s:.3g} us into the record: the signal is too weak "
            "or was interrupted, or the reference differs from it in part"
        )
    start = trained.stretch.start
    known = (target * matched)[
        :, start : start + min(settings.training_symbols or count, TRAINED_SYMBOLS)
    ]
    is_better = known.all(axis=0).sum() > 0.8 * (trained.stretch.stop - start)
    return found.retrained(known, start) if is_better else found, places, jumps, matched


def _finish(
    found: Synchronised,
    recovered: Recovered,
    sent: Complex,
    known: Complex,
    taught: Mask,
    labels: Integer,
    left_out: Mask,
    settings: EqualiserSettings,
) -> Decoded:
    """Filter out the transmitter's image if that is asked for, and scale to unit gain."""
    outputs, noises = [], []
    for row, stream in enumerate(found.streams):
        seen, wanted, used = recovered.outputs[row], sent[row], taught[row]
        if found.trained.has_phase:
            part = slice(None if settings.widely_linear else int(used.argmax()) + _JUDGED_SYMBOLS)
            wide, kept = iq.widely_linear_filter(seen[part], wanted[part], used[part], stream.skew)
            judged = used[part] & (wanted[part] != 0)
            noises.append(unbiased(wide[judged], wanted[part][judged])[1] / kept)
            if settings.widely_linear:
                seen = wide
            elif abs(stream.skew) > SLIGHT_SKEW:
                seen, _ = iq.widely_linear_filter(seen, wanted, used, stream.skew, conjugates=False)
        seen, counted = seen.conj() if stream.conjugated else seen, labels[row] >= 0
        points = stream.pattern.points.values.astype(np.complex64).take(labels[row][counted])
        seen = seen * (np.vdot(points, points) / np.vdot(points, seen[counted]))
        outputs.append(seen if found.trained.has_phase else seen.real)
    return Decoded(found, recovered, np.array(outputs), labels, known, left_out, noises)
