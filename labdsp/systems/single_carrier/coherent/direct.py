"""Direct detection's nonlinear equalisers, with taps fitted on other symbols than they decide."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import TooShortError
from labdsp._types import Integer, Mask, Real
from labdsp.analysis.measured_channel import spread_over
from labdsp.dsp.pam_equaliser import Decisions, PamEqualiser
from labdsp.dsp.sync import chi2_threshold
from labdsp.dsp.volterra import Expansion, VolterraTerms
from labdsp.errors import SettingsError
from labdsp.systems.single_carrier.coherent.align import runs
from labdsp.systems.single_carrier.coherent.pattern import Pattern
from labdsp.systems.single_carrier.coherent.settings import EqualiserSettings
from labdsp.systems.single_carrier.coherent.synchronise import Synchronised

_USUAL_FEEDBACK, _USUAL_STATE_BITS, _MOST_STATE_BITS = 8, 4, 8
_USUAL_QUADRATIC, _USUAL_CUBIC = 7, 7
_FEWEST_A_WEIGHT, _ENOUGH_A_WEIGHT = 4, 400
"""A fit to N symbols for each weight raises the error by 1/N, which for 400 is 0.01 dB."""
_PATTERN_A_WEIGHT = 40
"""A pattern with fewer symbols for each weight lets a fit learn over 0.1 dB of its distortion."""
_CONTEXT_BITS, _TESTED_SYMBOLS, _FALSE_ALARM = 48, 8192, 1e-9


@dataclass(frozen=True, eq=False)
class Detected:
    """One stream after a nonlinear equaliser.

    Attributes:
        decisions: For all symbols of the record, with the outputs at unit gain.
        linear_outputs: (symbols,), those of the linear equaliser, to compare with.
        warnings: Why the figures may be too good.
    """

    decisions: Decisions
    linear_outputs: Real
    warnings: tuple[str, ...]


def check_kind(settings: EqualiserSettings, found: Synchronised, is_blind: bool = False) -> None:
    """Refuse a nonlinear equaliser where it cannot serve."""
    if settings.kind != "linear" and (is_blind or found.trained.has_phase):
        needs = "the sent symbols" if is_blind else "PAM or on-off keying at baseband, on one lane"
        raise SettingsError(
            f"equaliser.kind {settings.kind!r} is for direct detection, and needs {needs}: "
            "use 'linear' for this record"
        )


def detect(
    found: Synchronised,
    linear_outputs: Real,
    labels: Integer,
    places: Integer,
    settings: EqualiserSettings,
) -> Detected:
    """Fit and run the equaliser of `settings.kind`.

    Args:
        found: A record of one real lane.
        linear_outputs: (symbols,), which are only passed on.
        labels: (symbols,), of the data symbols that were sent; -1 elsewhere.
        places: (symbols,), of each in the pattern.
        settings: Those of the equaliser.
    """
    pattern, step = found.streams[0].pattern, 2 if found.record.is_symbol_spaced else 1
    terms, taps = _shape(settings, 2 // step, pattern.points.bits)
    samples, has_trellis = found.acquired.signal[0, ::step].real, settings.kind == "mlse"
    weights = len(terms) + taps + has_trellis * len(pattern.priors) ** (taps + 1)
    is_short = (distinct := _distinct_symbols(pattern)) < _PATTERN_A_WEIGHT * weights
    is_known, count = labels >= 0, len(labels)
    outputs, decided = np.zeros(count, np.float32), np.zeros(count, np.int32)
    llr = np.zeros((pattern.points.bits, count), np.float32) if has_trellis else None
    values = pattern.points.values.real
    for is_fitted, is_decided in _folds(found, is_known, None if is_short else places, settings):
        fitted = _fitted(is_fitted & is_known, taps, len(terms) + taps, weights)
        signal = _expanded(samples, terms, labels, fitted, values)
        equaliser = PamEqualiser.fit(signal, labels, fitted, values, taps, has_trellis)
        for start, stop in runs(is_decided):
            if llr is None:
                part = equaliser.by_feedback(signal, start, stop)
            else:
                part = equaliser.by_trellis(signal, start, stop, pattern.priors)
                llr[:, start:stop] = part.llr
            outputs[start:stop], decided[start:stop] = part.outputs, part.labels
    is_counted = is_known & (outputs != 0)  # which leaves out a training
    sent = values[labels[is_counted]]
    outputs *= sent @ sent / (sent @ outputs[is_counted])
    warnings = []
    if is_short:
        warnings.append(
            f"the pattern is short enough to be learnt: it repeats after about {distinct} symbols, "
            f"as a short PRBS does, and the equaliser has {weights} weights. Random data may give "
            f"more errors, so send {_PATTERN_A_WEIGHT * weights} random symbols or more"
        )
    elif _is_predictable(pattern, terms):
        warnings.append(
            "the pattern's rule can be learnt: as in a PRBS, each symbol follows from neighbours "
            "that the equaliser takes. Random data may give more errors"
        )
    return Detected(Decisions(outputs, decided, llr), linear_outputs, tuple(warnings))


def _shape(settings: EqualiserSettings, oversampling: int, bits: int) -> tuple[VolterraTerms, int]:
    """The forward filter's terms, and the earlier symbols that it leaves in its output."""
    kind, quadratic, cubic = settings.kind, settings.quadratic_symbols, settings.cubic_symbols
    quadratic = _USUAL_QUADRATIC * (kind == "volterra") if quadratic is None else quadratic
    cubic = _USUAL_CUBIC * (kind == "volterra") if cubic is None else cubic
    taps = settings.feedback_taps or _USUAL_FEEDBACK * (kind == "dfe")
    if kind == "mlse":
        taps = settings.memory_symbols or max(_USUAL_STATE_BITS // bits, 1)
        if taps * bits > _MOST_STATE_BITS:
            raise SettingsError(
                f"equaliser.memory_symbols = {taps} gives a trellis of {2 ** (taps * bits)} "
                f"states, and at most {2**_MOST_STATE_BITS} are possible"
            )
    return VolterraTerms(settings.taps, oversampling, quadratic, cubic), taps


def _expanded(
    samples: Real, terms: VolterraTerms, labels: Integer, fitted: Integer, values: Real
) -> Expansion:
    """A third order takes the outputs of a linear equaliser, fitted to the same symbols."""
    if not terms.cubic:
        return terms.of(samples)
    linear = replace(terms, quadratic=0, cubic=0).of(samples)
    taps = PamEqualiser.fit(linear, labels, fitted, values).forward
    return terms.of(samples, linear.filtered(taps, 0, linear.symbols))


def _folds(
    found: Synchronised, is_known: Mask, places: Integer | None, settings: EqualiserSettings
) -> Iterator[tuple[Mask, Mask]]:
    """The symbols to fit, and those that the fit decides.

    Without a training, each half is decided by taps from the other. The halves are those of the
    pattern if `places` are given, so that no repeat of a counted symbol is fitted either.
    """
    symbols = np.arange(len(is_known))
    if settings.training_symbols:
        start = found.trained.stretch.start
        is_training = (start <= symbols) & (symbols < start + settings.training_symbols)
        yield is_training, ~is_training
        return
    order = symbols if places is None else places
    is_first = order < np.median(order[is_known])
    yield is_first, ~is_first
    yield ~is_first, is_first


def _fitted(is_usable: Mask, taps: int, terms: int, weights: int) -> Integer:
    """Enough of the symbols whose `taps` earlier ones are usable too, spread over the record."""
    gaps = np.cumsum(~is_usable)
    symbols = np.flatnonzero(gaps[taps + 1 :] == gaps[: -taps - 1]) + taps + 1
    if len(symbols) < _FEWEST_A_WEIGHT * terms:
        raise TooShortError(
            f"the record is too short: {len(symbols)} symbols can teach the equaliser's {terms} "
            f"taps, which need {_FEWEST_A_WEIGHT * terms}. Take a longer one, or use fewer taps"
        )
    if len(symbols) <= (enough := _ENOUGH_A_WEIGHT * min(weights, max(terms, 128))):
        return symbols
    return symbols[np.unique((spread_over(enough) * len(symbols)).astype(int))]


def _distinct_symbols(pattern: Pattern) -> int:
    """How many differ in their surroundings. A file may hold a short pattern many times over."""
    labels, bits = pattern.labels[: 1 << 18].clip(0).astype(np.int64), pattern.points.bits
    contexts = np.zeros_like(labels)
    for age in range(_CONTEXT_BITS // bits):
        contexts = contexts << bits | np.roll(labels, age)
    return 1 + int(np.count_nonzero(np.diff(np.sort(contexts))))


def _is_predictable(pattern: Pattern, terms: VolterraTerms) -> bool:
    """Whether any of the filter's terms that hold only other symbols correlates with the symbol."""
    sent: Real = pattern.values.real[pattern.labels >= 0][:_TESTED_SYMBOLS]
    spaced = replace(terms, taps=terms.taps // terms.oversampling, oversampling=1)
    if not (others := [n for n, x in enumerate(spaced.delays) if x and 0 not in x]):
        return False
    sent = sent - sent.mean()
    table = spaced.of(sent).at(np.arange(len(sent)))[:, others] * sent[:, None]
    scores = np.square(table.sum(axis=0)) / np.square(table).sum(axis=0)
    return bool(scores.max() > 2 * chi2_threshold(1, _FALSE_ALARM / len(others)))
