"""From a record to the equalised symbols of all its subcarriers, by known symbols alone."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import TooShortError
from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.dsp.cpe import averaged_factors
from labdsp.dsp.pilot_phase import interpolated, pilot_factors, residual_factors
from labdsp.dsp.single_carrier.pair_filter import PairFilter, Parts
from labdsp.dsp.single_carrier.pair_fit import Training, fit_filter, needed_taps
from labdsp.dsp.single_carrier.record import Record
from labdsp.dsp.single_carrier.subcarriers import Comb, clocked, find_comb, split
from labdsp.frontend.residual import Doubt, mirror_doubts
from labdsp.systems.single_carrier.coherent.frame import Frame
from labdsp.systems.single_carrier.coherent.settings import ScCoherentSettings
from labdsp.systems.single_carrier.coherent.synchronise import copy_symbols

_LEAST_SYMBOLS, _LEAST_KNOWN = 4096, 256
_GLANCE_KNOWN, _GLANCE_PILOTS = 4096, 2048
FITTED, _LEAST_FITTED = 1 << 14, 1 << 13
"""The known symbols that all subcarriers' taps are fitted to together, and the fewest for one."""
_KNOWN_A_WEIGHT = 256
"""A long filter gets more, so that fitting it costs about 0.01 dB."""
_KNOWN_IN_WINDOW = 1024
"""So does one that follows the channel with fewer than this many at a time."""
_IN_BAND = 0.7
"""The share of a half-symbol-spaced filter's weights that fit noise."""
_SKEW_PASSES, _NUDGE, _LEAST_SKEW, _SIGNIFICANT = 4, 0.02, 0.002, 5.0
"""Skews are in units of the inverse of the signal's width."""


@dataclass(frozen=True, eq=False)
class Equalised:
    """A record's symbols, with every subcarrier and polarization at the same place in the period.

    Attributes:
        record: With the skew that was measured between its I and Q lanes.
        comb: Where the subcarriers were found.
        symbols: The numbers of the symbols, counted from the start of a period.
        signal: (branches, polarizations, samples), what went into the equaliser.
        filter: The equaliser.
        outputs: (subcarriers, rows, symbols), at the equaliser's own gain.
        factors: (symbols,), those that undid the carrier's phase.
        at: The outputs whose symbols the receiver knew.
        fitted_share: The share of the noise in those that the taps have fitted.
        image_share: The most that any subcarrier took from its mirror, as a share of its power.
    """

    record: Record
    comb: Comb
    symbols: range
    signal: Complex
    filter: PairFilter
    outputs: Complex
    factors: Complex
    at: Integer
    fitted_share: float
    image_share: float

    @property
    def margin(self) -> int:
        """The outputs at each end whose taps reach beyond the signal."""
        return int(self.filter.taps.shape[4]) // 4 + 1


@dataclass(frozen=True, eq=False)
class JointReceiver:
    """The stages, for one frame. They read nothing of it but what `is_known` marks."""

    frame: Frame
    settings: ScCoherentSettings

    @property
    def uses_pilots(self) -> bool:
        """Whether the payload is unknown to the receiver."""
        return bool(self.settings.pilot_spacing) and not self.settings.equaliser.data_aided

    @property
    def is_known(self) -> Mask:
        """(symbols of the period,)."""
        return self.frame.is_known | (not self.uses_pilots)

    def find(self, record: Record, centre_hz: float | None, dispersion_s2: float | None) -> Comb:
        """The carrier, the dispersion and each subcarrier's delay."""
        spacing = self.settings.pilot_spacing if self.uses_pilots else None
        known, offsets_hz = self.frame.symbols * self.is_known, self.frame.offsets_hz
        comb = find_comb(record, known, offsets_hz, spacing, centre_hz, dispersion_s2)
        if (count := len(comb.symbols_within(record))) < _LEAST_SYMBOLS:
            raise TooShortError(
                f"the record is too short: it holds {count} symbols on each subcarrier, "
                f"and at least {_LEAST_SYMBOLS} are needed"
            )
        return clocked(record, comb)

    def deskew(self, record: Record, comb: Comb) -> tuple[Record, int, list[Doubt]]:
        """The record without its lanes' skew, the taps that it needs, and what is still amiss.

        All come from the start of the two outermost subcarriers, which suffer most.
        """
        spacing, outer = self.settings.pilot_spacing or 1, sorted({0, len(comb.centres_hz) - 1})
        glance = _GLANCE_PILOTS * spacing if self.uses_pilots else _GLANCE_KNOWN
        symbols, unit_s = comb.symbols_within(record)[:glance], 1 / self.settings.bandwidth_hz
        taps = self._most_taps()
        for number in range(_SKEW_PASSES):
            training = self._training(split(record, comb, symbols, outer), symbols, outer)
            thinned = training.thinned(_GLANCE_KNOWN)
            if not number and comb.clock:  # without a clock the symbols drift along the taps
                taps = needed_taps(thinned, taps)
            fitted = fit_filter(thinned, taps, self.uses_pilots and self.settings.equaliser.track)
            parts = fitted.run(training.signal).at(training.at)
            factors = pilot_factors(parts.products(training.known), training.at, leaves_out=True)
            error = parts.joined(factors) - training.known
            if record.is_real:
                return record, taps, []
            nudged = split(record.deskewed(_NUDGE * unit_s), comb, symbols, outer)
            skews = _skews(training, fitted, factors, (nudged - training.signal) / _NUDGE, error)
            if not skews.any():
                break
            record = record.deskewed(skews * unit_s).orthogonalised()
        mirrored = split(replace(record, errors=record.errors.mirroring()), comb, symbols, outer)
        return record, taps, _mirror_doubts(replace(training, signal=mirrored), factors, error)

    def equalise(self, record: Record, comb: Comb, taps: int) -> Equalised:
        """Fit the taps, filter, and remove the one phase of all subcarriers."""
        symbols, count = comb.symbols_within(record), len(comb.centres_hz)
        training = self._training(split(record, comb, symbols), symbols, list(range(count)))
        most, track = max(FITTED // count, _LEAST_FITTED), self.settings.equaliser.track
        most = max(most, _KNOWN_A_WEIGHT * taps * training.inputs // count)
        fitted = fit_filter(thinned := training.thinned(most), taps, track)
        is_fast = (fitted.tracked_symbols or np.inf) * most < _KNOWN_IN_WINDOW * len(symbols)
        if is_fast and len(training.at) > 2 * most:
            fitted = fit_filter(thinned := training.thinned(4 * most), taps, track)
        parts, at = fitted.run(training.signal), training.at
        shares = _IN_BAND * taps * training.inputs / len(at), parts.image_share()
        outputs, factors = self._without_phase(parts, training)
        if count % 2:  # the modulator's residual carrier lies in the middle subcarrier
            middle = outputs[count // 2 :: count]
            error = middle.take(thinned.at, 2) - thinned.known[count // 2 :: count]
            middle -= error.mean(axis=2, keepdims=True)
        equalised = (training.signal, fitted, _by_subcarrier(outputs, count), factors, at)
        return Equalised(record, comb, symbols, *equalised, *shares)

    def _most_taps(self) -> int:
        """Taps that reached a delayed copy of X in Y would add the two, and gain 3 dB."""
        copy = None if self.frame.schemes else copy_symbols(self.frame.symbols[0, :, :4096])
        taps = self.settings.equaliser.taps
        return taps if copy is None else min(taps, max(2 * int(4 * copy / 3) + 1, 9))

    def _training(self, signal: Complex, symbols: range, subcarriers: list[int]) -> Training:
        count, groups = len(subcarriers), len(signal) // len(subcarriers)
        sent = self.frame.symbols[subcarriers]
        if self.uses_pilots:
            is_known = over(self.is_known, symbols)
            is_known[: self.settings.equaliser.training_symbols or 0] = True
            at = np.flatnonzero(is_known)
            known = sent.take(at + symbols.start, 2, mode="wrap")
        else:
            at, known = np.arange(len(symbols)), over(sent, symbols)
        if len(at) < _LEAST_KNOWN:
            raise TooShortError(
                f"the record is too short: it holds {len(at)} pilots and header symbols, and at "
                f"least {_LEAST_KNOWN} are needed"
            )
        known = (
            known.reshape(count, groups, -1, len(at))
            .swapaxes(0, 1)
            .reshape(len(signal), -1, len(at))
        )
        mirrors = np.arange(len(signal)).reshape(groups, count)[:, ::-1].ravel()
        has_images = len(self.frame.symbols) > 1 or self.settings.equaliser.widely_linear
        return Training(signal, known, at, mirrors if has_images else None)

    def _without_phase(self, parts: Parts, training: Training) -> tuple[Complex, Complex]:
        """The outputs (branches, rows, symbols), and the factors that all branches share."""
        at, wanted = training.at, training.known
        if self.uses_pilots:
            factors = pilot_factors(parts.at(at).products(wanted), at)
            factors = interpolated(factors, at, parts.direct.shape[2])
            if not self.frame.patterns:
                return parts.joined(factors, in_place=True), factors
            wanted = self._decided(parts.joined(factors), training)
            factors *= residual_factors(parts.products(wanted) * factors.conj())
        else:
            factors = averaged_factors(parts.products(wanted)[None])[0]
        outputs = parts.joined(factors, in_place=True)
        # After dispersion, each subcarrier has met the local oscillator's phase at another time.
        for own, decided in zip(outputs, wanted, strict=True) if len(outputs) > 1 else ():
            own *= residual_factors(Parts(own[None], None).products(decided[None]))
        return outputs, factors

    def _decided(self, outputs: Complex, training: Training) -> Complex:
        """The known symbols, and between them the nearest points, in place of `outputs`."""
        at, known = training.at, training.known
        gains = np.vecdot(known, outputs.take(at, 2)).real / np.vecdot(known, known).real
        count, rows = len(self.frame.patterns), outputs.shape[1]
        for branch, row in np.ndindex(*gains.shape):
            points = self.frame.patterns[branch % count][branch // count * rows + row].points
            outputs[branch, row] = points.decide(outputs[branch, row], gains[branch, row])
        outputs[:, :, at] = known
        return outputs


def over(period: Array, symbols: range) -> Array:
    """A copy of (..., period), repeated over these symbols."""
    size = period.shape[-1]
    result = np.empty((*period.shape[:-1], len(symbols)), period.dtype)
    for start in range(-(symbols.start % size), len(symbols), size):
        part = period[..., max(-start, 0) : len(symbols) - start]
        result[..., max(start, 0) :][..., : part.shape[-1]] = part
    return result


def _by_subcarrier(outputs: Complex, count: int) -> Complex:
    return (
        outputs.reshape(-1, count, *outputs.shape[1:])
        .swapaxes(0, 1)
        .reshape(count, -1, outputs.shape[2])
    )


def _skews(
    training: Training, fitted: PairFilter, factors: Complex, slope: Complex, error: Complex
) -> Real:
    """(pairs of lanes,): the skew that best explains the error, or zero where it is not clear."""
    alone = np.eye(slope.shape[1], dtype=np.float32)[:, :, None]
    traces = np.array(
        [fitted.run(slope * x).at(training.at).joined(factors).ravel() for x in alone]
    )
    terms, wanted = traces.view(np.float32).astype(float), -error.ravel().view(np.float32)
    gram = terms @ terms.T + 1e-5 * len(wanted) * np.eye(len(terms))
    found = np.linalg.solve(gram, terms @ wanted)
    deviation = np.sqrt(np.linalg.inv(gram).diagonal() * np.var(wanted - found @ terms))
    return np.asarray(found * (np.abs(found) > np.maximum(_SIGNIFICANT * deviation, _LEAST_SKEW)))


def _mirror_doubts(mirrored: Training, factors: Complex, error: Complex) -> list[Doubt]:
    """Whether the error holds the lanes' mirror image, at delays a whole symbol apart."""
    alone, turns = replace(mirrored, mirrors=None), np.tile(factors, (len(error), 1))
    terms = np.array([alone.terms(branch, 9, turns) for branch in range(len(error))])
    suspects = terms.reshape(*terms.shape[:2], 9, -1)[:, :, [0, 3, 4, 7, 8]]
    snr = 1 / (float(np.square(np.abs(error)).mean()) + 1e-12)
    return mirror_doubts(error, suspects.reshape(*terms.shape[:2], -1).swapaxes(1, 2), snr)
