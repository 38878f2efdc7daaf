"""From a synchronised record to the symbols that count."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import TooShortError
from labdsp._types import Array, Complex, Integer, Mask
from labdsp.errors import DecodeError
from labdsp.systems.single_carrier.coherent import align, blind, direct, iq
from labdsp.systems.single_carrier.coherent.carrier_leak import EqualiserRun
from labdsp.systems.single_carrier.coherent.equalise import Recovered, nearest
from labdsp.systems.single_carrier.coherent.placement import (
    LOCK_SYMBOLS,
    Placement,
    follow_jumps,
    inner,
)
from labdsp.systems.single_carrier.coherent.settings import LEAST_SYMBOLS, EqualiserSettings
from labdsp.systems.single_carrier.coherent.synchronise import (
    SLIGHT_SKEW,
    TRAINED_SYMBOLS,
    Synchronised,
)
from labdsp.systems.single_carrier.common import unbiased

_LEAST_MATCHED = 4096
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
        places: Each symbol's place in its pattern.
        detected: What a nonlinear equaliser decided; `outputs` are then its own.
    """

    found: Synchronised
    recovered: Recovered
    outputs: Array
    labels: Integer
    known: Complex
    left_out: Mask
    widely_linear_noise: list[float]
    places: Integer
    detected: direct.Detected | None = None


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
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> sc.count(sc.recover(x.found))["x"][0].count.errors
        0
    """
    settings, placement = settings or EqualiserSettings(), Placement.seamless(found)
    direct.check_kind(settings, found)
    sent = found.sent(placement.places)
    run = EqualiserRun(found, known := (target := found.target(sent)) * inner(found), settings)
    placement = placement.judged(run.outputs, target)
    if placement.left_out.any():
        placement = _retrained(follow_jumps(placement, run.outputs), settings)
        found, sent = placement.found, found.sent(placement.places)
        run = EqualiserRun(found, known := found.target(sent) * placement.usable, settings)

    labels = _data_labels(placement)
    if settings.training_symbols is None or settings.kind != "linear":
        linear = _finish(placement, run.tracked(), sent, known, labels, settings)
        return linear if settings.kind == "linear" else _nonlinear(linear, settings)
    labels = _after_training(labels, found.trained.stretch.start, settings.training_symbols)
    recovered, decided = _decide(found, sent * (placement.usable & (labels < 0)), settings)
    _check_lock(placement, recovered.outputs, sent)
    return _finish(placement, recovered, decided, decided, labels, settings)


def _nonlinear(linear: Decoded, settings: EqualiserSettings) -> Decoded:
    """The linear equaliser has only shown which symbols match, and what there is to gain."""
    found, labels = linear.found, linear.labels
    if settings.training_symbols:
        labels = _after_training(labels, found.trained.stretch.start, settings.training_symbols)
    detected = direct.detect(found, linear.outputs[0], linear.labels[0], linear.places[0], settings)
    return replace(
        linear, outputs=detected.decisions.outputs[None], labels=labels, detected=detected
    )


def _retrained(placement: Placement, settings: EqualiserSettings) -> Placement:
    """With taps fitted to the symbols that are now known, unless those are fewer than before."""
    found, stretch = placement.found, placement.found.trained.stretch
    count = min(settings.training_symbols or TRAINED_SYMBOLS, TRAINED_SYMBOLS)
    known = found.target(found.sent(placement.places)) * placement.matched
    known = known[:, stretch.start : stretch.start + count]
    is_better = known.all(axis=0).sum() > 0.8 * (stretch.stop - stretch.start)
    return (
        replace(placement, found=found.retrained(known, stretch.start)) if is_better else placement
    )


def _data_labels(placement: Placement) -> Integer:
    """(streams, symbols): those of the data symbols that match, and -1 elsewhere."""
    usable = placement.usable
    if (most := int(usable.sum(axis=1).min())) < _LEAST_MATCHED:
        raise TooShortError(
            f"the record is too short: {most} of its symbols match the reference, "
            f"and at least {_LEAST_MATCHED} are needed"
        )
    rows = zip(placement.found.streams, placement.places, strict=True)
    return np.where(usable, [x.pattern.labels.take(row) for x, row in rows], -1)


def _after_training(labels: Integer, start: int, count: int) -> Integer:
    """`labels` without those of the symbols that train the receiver."""
    most, labels = int((labels >= 0).sum(axis=1).min()), labels.copy()
    labels[:, start : start + count] = -1
    if (labels >= 0).sum(axis=1).min() < LEAST_SYMBOLS:
        raise TooShortError(
            f"the record is too short: its {most} symbols leave too few to count after "
            f"the {count} of equaliser.training_symbols"
        )
    return labels


def _check_lock(placement: Placement, outputs: Complex, sent: Complex) -> None:
    """Refuse outputs that their own decisions have led astray."""
    lost = ~placement.matching(outputs, sent) & placement.usable
    for stream, row in zip(placement.found.streams, lost, strict=True):
        if any(stop - start >= LOCK_SYMBOLS for start, stop in align.runs(row)):
            raise DecodeError(
                f"loss of lock on {stream.name.upper()}: the carrier's phase slipped, or the "
                "signal is too weak for decisions to guide the receiver"
            )


def recover_blindly(found: Synchronised, settings: EqualiserSettings | None = None) -> Decoded:
    """As `recover`, after `synchronise_blindly`. The labels are those of the decisions.

    Args:
        found: From `synchronise_blindly`.
        settings: Those of the equaliser.

    Returns:
        The `outputs` at unit gain, and the `labels` that they are counted against. Both are
        (polarizations, symbols), and a label of -1 marks a symbol that does not count.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> found = sc.synchronise_blindly(x.record, x.patterns[0].points)
        >>> np.unique(sc.recover_blindly(found).labels[0, 100:-100]).tolist()
        [0, 1, 2, 3]
    """
    settings, stretch = settings or EqualiserSettings(), found.trained.stretch
    direct.check_kind(settings, found, is_blind=True)
    placement, points = Placement.seamless(found), found.streams[0].pattern.points
    sent, usable = np.zeros(placement.places.shape, np.complex64), placement.usable
    sent[:, stretch] = [each.pattern.values[stretch] for each in found.streams]
    recovered, decided = _decide(found, sent, settings)
    labels = np.where(usable, points.nearest(decided), -1)
    done = _finish(placement, recovered, decided, decided, labels, settings)
    for stream, row in zip(found.streams, done.outputs, strict=True):
        blind.check_lock(row[usable[0]], points, stream.name)
    return replace(done, labels=np.where(usable, points.nearest(done.outputs), -1))


def _decide(
    found: Synchronised, sent: Complex, settings: EqualiserSettings
) -> tuple[Recovered, Complex]:
    """A run that follows its own decisions where `sent` is zero; and `sent` with those."""
    values = [
        x.pattern.points.values.conj() if x.conjugated else x.pattern.points.values
        for x in found.streams
    ]
    points = np.array([np.resize(each, max(map(len, values))) for each in values])
    recovered = EqualiserRun(found, sent, settings, points).tracked()
    decided = np.array([nearest(*each) for each in zip(recovered.outputs, points, strict=True)])
    return recovered, np.where(sent != 0, sent, decided)


def _finish(
    placement: Placement,
    recovered: Recovered,
    sent: Complex,
    known: Complex,
    labels: Integer,
    settings: EqualiserSettings,
) -> Decoded:
    """Filter out the transmitter's image if that is asked for, and scale to unit gain."""
    found, usable, outputs, noises = placement.found, placement.usable, [], []
    for row, stream in enumerate(found.streams):
        seen, wanted, used = recovered.outputs[row], sent[row], usable[row]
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
    return Decoded(
        found,
        recovered,
        np.array(outputs),
        labels,
        known,
        placement.left_out,
        noises,
        placement.places,
    )
