"""Finding digital subcarriers in a record, and sampling them all on one clock.

A single carrier is the case of one. Only known symbols are used, and those may be pilots.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import TooShortError
from labdsp._types import Complex, Real
from labdsp.dsp.clock import SymbolClock
from labdsp.dsp.dispersion import delay_spread_s
from labdsp.dsp.phase import phasor
from labdsp.dsp.single_carrier.record import Record
from labdsp.dsp.single_carrier.sampling import (
    EDGE_SYMBOLS,
    Acquired,
    baseband,
    clock_of,
    matched_filter,
    resampled,
)
from labdsp.dsp.single_carrier.tuning import band_centre_hz, candidates, no_signal
from labdsp.dsp.symbol_sync import SIGNIFICANT, Match, find_symbols, strongest_tone
from labdsp.dsp.sync import chi2_threshold, peak_offset
from labdsp.dsp.wide_fft import fast_size
from labdsp.errors import DecodeError

REACH_SYMBOLS = 1024
"""Subcarriers and polarizations may arrive this far apart."""
_GLANCE_SYMBOLS, _GLANCE_PILOTS, _HEADER_WITHIN = 4096, 512, 36_864
_SAME_SYMBOLS, _APART_SYMBOLS = 1.0, 4.0
"""A subcarrier nearer than the first to its due time, and X and Y nearer than the second to each
other, are left to the equaliser."""
_FALSE_ALARM = 1e-8


@dataclass(frozen=True, eq=False)
class Comb:
    """Where the subcarriers lie in a record. Frequencies and dispersion are as the lanes show them.

    Attributes:
        centres_hz: (subcarriers,), in the order in which they were sent.
        dispersion_s2: What has to be undone.
        conjugated: Whether the lanes show the conjugate of what was sent.
        starts_s: (groups, subcarriers), a time at which the period starts. X and Y are one group,
            unless they arrive far apart.
        symbol_s: The time of a symbol.
        clock: None if none was found, and the nominal rate was used.
        seen_at_s: The time at which `starts_s` holds best, whatever the clock.
    """

    centres_hz: Real
    dispersion_s2: float
    conjugated: bool
    starts_s: Real
    symbol_s: float
    clock: SymbolClock | None
    seen_at_s: float

    def symbols_within(self, record: Record) -> range:
        """Those that all subcarriers have in the record, counted from the start of a period."""
        width_hz = record.symbol_rate_hz * (1 + record.roll_off)
        edge_s = EDGE_SYMBOLS * self.symbol_s + delay_spread_s(self.dispersion_s2, width_hz) / 2
        end_s = record.symbols / record.symbol_rate_hz
        first, stop = (edge_s - self.starts_s.min(), end_s - edge_s - self.starts_s.max())
        return range(int(np.ceil(first / self.symbol_s)), int(stop // self.symbol_s))


def find_comb(
    record: Record,
    known: Complex,
    offsets_hz: Real,
    spacing: int | None = None,
    centre_hz: float | None = None,
    dispersion_s2: float | None = None,
) -> Comb:
    """Find the middle subcarrier, and from it the others.

    The delay from each subcarrier to the next gives the dispersion far better than any one can.

    Args:
        record: From `front_end`.
        known: (subcarriers, rows, symbols), one period, and zero where not known.
        offsets_hz: (subcarriers,), ascending, from the carrier.
        spacing: That of the pilots, if little else is known.
        centre_hz: Roughly the carrier's frequency. By default it is sought.
        dispersion_s2: By default it is estimated.
    """
    comb = _from_middle(record, known, offsets_hz, spacing, centre_hz, dispersion_s2)
    within = comb.symbols_within(record)
    glance = _GLANCE_PILOTS * spacing if spacing else _GLANCE_SYMBOLS
    found = []
    for trial in (within[:glance], within[: 8 * glance]):
        signals = split(record, comb, trial)
        found = [_located(*x, trial.start, spacing) for x in zip(signals, known, strict=True)]
        if all(np.isfinite(lags).all() for lags, _ in found):
            break
    lags, cycles = (np.array(each) for each in zip(*found, strict=True))
    if len(lost := np.flatnonzero(np.isnan(lags).all(axis=1))):
        raise DecodeError(
            f"subcarrier {lost[0] + 1} of {len(lags)} does not hold its symbols: check "
            "subcarrier_spacing_hz, that the symbols are listed from the lowest subcarrier up, "
            "and that no filter cuts it off"
        )
    lags = np.where(np.isnan(lags), np.nanmean(lags, axis=1, keepdims=True), lags).T
    is_apart = np.median(np.abs(lags[0] - lags[-1])) > _APART_SYMBOLS
    lags = lags if is_apart else lags.mean(axis=0, keepdims=True)
    centres_hz = comb.centres_hz + cycles * (-1 if comb.conjugated else 1) / comb.symbol_s
    starts_s, dispersion_s2 = comb.starts_s + lags * comb.symbol_s, comb.dispersion_s2
    if len(known) > 1:
        omega = 2 * np.pi * (centres_hz - centres_hz.mean())
        first, second = np.triu_indices(len(omega), 1)
        slopes = (starts_s[:, second] - starts_s[:, first]) / (omega[second] - omega[first])
        dispersion_s2 = float(np.median(slopes))
        due_s = (
            np.median(starts_s - dispersion_s2 * omega, 1, keepdims=True) + dispersion_s2 * omega
        )
        starts_s = np.where(abs(starts_s - due_s) > _SAME_SYMBOLS * comb.symbol_s, starts_s, due_s)
    return replace(comb, centres_hz=centres_hz, starts_s=starts_s, dispersion_s2=dispersion_s2)


def split(
    record: Record, comb: Comb, symbols: range, subcarriers: Sequence[int] | None = None
) -> Complex:
    """(groups x subcarriers, polarizations, samples) after the matched filter, two a symbol.

    Sample 0 is the first of `symbols` on every subcarrier, and any conjugation is undone.
    """
    chosen = range(len(comb.centres_hz)) if subcarriers is None else subcarriers
    shape = (len(comb.starts_s), len(chosen), -(-len(record.lanes) // 2), 2 * len(symbols))
    signal = np.empty(shape, np.complex64)
    for n, k in enumerate(chosen):
        starts_s = comb.starts_s[:, k] + symbols.start * comb.symbol_s
        until = starts_s.max() * record.symbol_rate_hz + 1.001 * len(symbols) + EDGE_SYMBOLS
        filtered, _ = matched_filter(record, comb.centres_hz[k], comb.dispersion_s2, 0.0, until)
        for group, start_s in enumerate(starts_s):
            instants = (start_s, comb.symbol_s / 2, shape[3])
            resampled(filtered, comb.centres_hz[k], *instants, signal[group, n])
    if comb.conjugated:
        np.conjugate(signal, out=signal)
    return signal.reshape(-1, *shape[2:])


def clocked(record: Record, comb: Comb) -> Comb:
    """With the clock of the whole record, from the middle subcarrier."""
    middle = len(comb.centres_hz) // 2
    clock = clock_of(record, comb.centres_hz[middle], comb.dispersion_s2)
    symbol_s = 1 / record.symbol_rate_hz / (1 + 1e-6 * (clock.ppm if clock else 0))
    starts_s = comb.seen_at_s + (comb.starts_s - comb.seen_at_s) * symbol_s / comb.symbol_s
    return replace(comb, starts_s=starts_s, symbol_s=symbol_s, clock=clock)


def _from_middle(
    record: Record,
    known: Complex,
    offsets_hz: Real,
    spacing: int | None,
    centre_hz: float | None,
    dispersion_s2: float | None,
) -> Comb:
    """The comb as its middle subcarrier shows it. Conjugated, that is its mirror."""
    middle, has_clock = len(known) // 2, False
    glance = max(_HEADER_WITHIN, 2 * _GLANCE_PILOTS * spacing) if spacing else 2 * _GLANCE_SYMBOLS
    width_hz = float(np.ptp(offsets_hz)) + record.symbol_rate_hz
    centres_hz = [band_centre_hz(record, width_hz), 0.0] if centre_hz is None else [centre_hz]
    for views in _trials(record, centres_hz, offsets_hz, dispersion_s2, glance):
        has_clock |= any(each.clock for each in views)
        for k in dict.fromkeys((middle, len(known) - 1 - middle)):
            matches = [find_symbols(each.signal, known[k], spacing) for each in views]
            view, match = max(zip(views, matches, strict=True), key=lambda x: x[1].strength)
            is_mirrored = match.conjugated and 2 * k + 1 != len(known)
            if match.strength <= SIGNIFICANT or is_mirrored != (k != middle):
                continue
            _check_conjugation(match)
            seen = view.signal[:, match.delay % 2 :: 2]
            sent = known[k].take(np.arange(seen.shape[1]) - match.delay // 2, 1, mode="wrap")
            symbol_s, sign = 2 * view.step_s, -1 if match.conjugated else 1
            left_hz = _tone(seen, sent.conj() if match.conjugated else sent, spacing) / symbol_s
            apart_hz = sign * (offsets_hz - offsets_hz[k]) / (symbol_s * record.symbol_rate_hz)
            walk_s = 2 * np.pi * view.dispersion_s2 * apart_hz
            return Comb(
                view.centre_hz + left_hz + apart_hz,
                view.dispersion_s2,
                match.conjugated,
                (view.start_s + match.delay * view.step_s + walk_s)[None],
                symbol_s,
                view.clock,
                view.start_s + symbol_s * _GLANCE_SYMBOLS / 2,
            )
    raise no_signal(record, has_clock)


def _trials(
    record: Record, centres_hz: list[float], offsets_hz: Real, given_s2: float | None, glance: int
) -> Iterator[list[Acquired]]:
    """The start of what may be the middle subcarrier, with each dispersion that it may have."""
    for length in (glance, 8 * glance)[: 1 + (record.symbols > 1.5 * glance)]:
        for centre_hz in centres_hz:
            probe_hz = centre_hz + offsets_hz[len(offsets_hz) // 2]
            for centre, dispersions in candidates(record, probe_hz, given_s2):
                yield [baseband(record, centre, each, 0.0, length) for each in dispersions]


def _check_conjugation(match: Match) -> None:
    if match.lanes_differ:
        raise DecodeError(
            "one received polarization is conjugated against the other: exchange its I and Q "
            "lanes (labdsp import --channels XI,XQ,YQ,YI)"
        )
    plain, mirror = match.power.sum(axis=1).max(axis=2)
    # Half of an Alamouti row is the other's conjugate, which matches with a quarter of the power.
    least = SIGNIFICANT + 0.4 * match.strength
    if all((x > np.maximum(least, 2 * y)).any() for x, y in ((plain, mirror), (mirror, plain))):
        raise DecodeError(
            "one sent polarization arrives conjugated against the other: a modulator's Q is "
            "inverted, so check its bias and the polarity of its drive"
        )


def _located(
    signal: Complex, known: Complex, first: int, spacing: int | None
) -> tuple[Real, float]:
    """How many symbols late each row is, or NaN; and the cycles a symbol that are left."""
    count = signal.shape[1] // 2
    if count < REACH_SYMBOLS:
        raise TooShortError("the record is too short: its subcarriers hardly overlap in time")
    places = first - REACH_SYMBOLS + np.arange(fast_size(count + 2 * REACH_SYMBOLS))
    window = known.take(places, 1, mode="wrap")
    power = find_symbols(signal, window, spacing).power[0].sum(axis=0)
    power = power.take(np.arange(-4 * REACH_SYMBOLS, 1), 1, mode="wrap")
    lags, least = np.full(len(known), np.nan), chi2_threshold(len(signal), _FALSE_ALARM)
    for row, each in enumerate(power):
        peaks = np.flatnonzero(each[1:-1] > np.maximum(each[:-2], each[2:])) + 1
        # Where rows are delayed copies of one another, a row's own peak is the nearest.
        peaks = peaks[each[peaks] > max(least * len(signal), each.max() / 8)]
        if len(peaks):
            nearest = peaks[np.abs(peaks - 2 * REACH_SYMBOLS).argmin()]
            peaks = peaks[np.abs(peaks - nearest) <= 2 * _APART_SYMBOLS]
            peak = peaks[each[peaks].argmax()]
            fine = peak + peak_offset(*each[peak - 1 : peak + 2] ** 0.25)
            lags[row] = fine / 2 - REACH_SYMBOLS
    if np.isnan(lags).all():
        return lags, 0.0
    row = int(np.where(np.isnan(lags), 0, power.max(axis=1)).argmax())
    whole, odd = divmod(round(2 * lags[row]), 2)
    sent = known[row : row + 1].take(first - whole + np.arange(count), 1, mode="wrap")
    return lags, _tone(signal[:, odd::2], sent, spacing)


def _tone(seen: Complex, sent: Complex, spacing: int | None) -> float:
    """Cycles a symbol. Where pilots alone cannot tell it from its aliases, it is the least."""
    tones = (seen[:, None] * sent.conj()).reshape(-1, seen.shape[1])
    cycles = strongest_tone(tones)
    if not spacing:
        return cycles
    least = cycles - round(cycles * spacing) / spacing
    turns = phasor(-2 * np.pi * np.outer(np.arange(tones.shape[1]), (cycles, least)))
    strongest, nearest = np.square(np.abs(tones @ turns)).sum(axis=0)
    return least if nearest > 0.97 * strongest else cycles
