"""From a record to a signal whose symbols are found, whose lanes are deskewed, and trained taps."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from labdsp._types import Complex, Integer
from labdsp.coding.points import Points
from labdsp.dsp.single_carrier.record import Record
from labdsp.dsp.single_carrier.sampling import Acquired, baseband
from labdsp.dsp.single_carrier.tuning import candidates, tune
from labdsp.errors import DecodeError
from labdsp.systems.single_carrier.coherent import blind, iq
from labdsp.systems.single_carrier.coherent.align import Stream, find_streams
from labdsp.systems.single_carrier.coherent.equalise import Trained, train
from labdsp.systems.single_carrier.coherent.pattern import Pattern
from labdsp.systems.single_carrier.coherent.settings import EqualiserSettings

TRAINED_SYMBOLS = 8192
_BLIND_SYMBOLS = 16_384
_SKEW_PASSES = 4
_PATTERN_LINE = 0.9
SLIGHT_SKEW = 0.04
"""In symbols. A modulator's skew under this is left out of the equaliser's target."""
_ROUGH_SKEW = 0.12
"""A correlation alone does not tell a smaller one from noise."""


@dataclass(frozen=True, eq=False)
class Synchronised:
    """A record that is ready for the equaliser.

    Attributes:
        record: With the skew that was measured between its I and Q lanes.
        acquired: Its signal, with symbol n at sample 2 n.
        streams: The polarizations that were found, with their modulators' skews.
        trained: The equaliser.
        copy_symbols: How far apart X and Y carry the same symbols; None if they never do.
    """

    record: Record
    acquired: Acquired
    streams: list[Stream]
    trained: Trained
    copy_symbols: int | None = None

    def places(self, symbols: Integer | None = None) -> Integer:
        """(streams, symbols): the place of these symbols, or of all, in a seamless pattern."""
        if symbols is None:
            symbols = np.arange(self.acquired.signal.shape[1] // 2, dtype=np.int32)
        return np.array([(symbols - x.delay // 2) % len(x.pattern.values) for x in self.streams])

    def sent(self, places: Integer) -> Complex:
        """The symbols at `places`, as the lanes show them."""
        return np.array([x.sent(row) for x, row in zip(self.streams, places, strict=True)])

    def target(self, sent: Complex) -> Complex:
        """`sent` with the modulators' skew, which no linear equaliser can undo."""
        skews = (x.skew * (abs(x.skew) > SLIGHT_SKEW) for x in self.streams)
        return np.array(
            [iq.skewed(*x, self.record.roll_off) for x in zip(sent, skews, strict=True)]
        )

    def retrained(self, known: Complex, start: int) -> "Synchronised":
        """With taps fitted to `known` (streams, symbols) from the symbol `start` on."""
        taps, has_phase = self.trained.taps.shape[2], self.trained.has_phase
        return replace(self, trained=train(self.acquired.signal, known, start, taps, has_phase))


def synchronise(
    record: Record,
    patterns: list[Pattern],
    settings: EqualiserSettings | None = None,
    centre_hz: float | None = None,
    dispersion_s2: float | None = None,
) -> Synchronised:
    """Find the carrier, the clock and the patterns, measure the IQ skews, and train the taps.

    Args:
        record: From `front_end`.
        patterns: From `read_patterns`.
        settings: Those of the equaliser.
        centre_hz: As for `tune`.
        dispersion_s2: As for `tune`.

    Raises:
        DecodeError: The patterns are not in the record.

    Returns:
        The record ready for `recover`, with its `acquired` signal, `streams` and `trained` taps.

    Example:
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> [each.name for each in sc.synchronise(x.record, x.patterns).streams]
        ['x', 'y']
    """
    settings = settings or EqualiserSettings()
    known = np.array([each.values for each in patterns])
    tuning = tune(record, known, centre_hz, dispersion_s2, TRAINED_SYMBOLS)
    longest = min(settings.training_symbols or TRAINED_SYMBOLS, TRAINED_SYMBOLS)

    def locate(acquired: Acquired) -> tuple[list[Stream], slice]:
        start, stop = ((at - acquired.start_s) / acquired.step_s / 2 for at in tuning.matching_s)
        start = max(round(start), settings.taps // 2)
        stop = min(round(stop), start + longest, (acquired.signal.shape[1] - settings.taps) // 2)
        streams = find_streams(acquired.signal, patterns, start, stop)
        if tuning.match.lanes_differ and len({each.conjugated for each in streams}) < 2:
            raise DecodeError(
                "one received polarization is conjugated against the other: exchange its I and Q "
                "lanes (labdsp import --channels XI,XQ,YQ,YI)"
            )
        return streams, slice(start, stop)

    search = (tuning.centre_hz, tuning.dispersion_s2, locate, settings.taps)
    found = _deskewed(record, *search)
    # Where the clock's tone is weak, a line of the repeating pattern can pass for it.
    clock = found.acquired.clock
    if clock and abs(clock.ppm) * 1e-6 * known.shape[1] > _PATTERN_LINE:
        with contextlib.suppress(DecodeError):
            trusting = _deskewed(replace(record, seeks_clock=False), *search)
            return min(found, trusting, key=_training_error)
    return found


def _training_error(found: Synchronised) -> float:
    sent = found.sent(found.places()[:, found.trained.stretch])
    return float(np.var(found.trained.outputs - found.target(sent)))


def synchronise_blindly(
    record: Record,
    points: Points,
    settings: EqualiserSettings | None = None,
    centre_hz: float | None = None,
    dispersion_s2: float | None = None,
) -> Synchronised:
    """As `synchronise`, with decisions on the first symbols in place of a pattern.

    Args:
        record: From `front_end`.
        points: The constellation, such as a pattern's `points`.
        settings: Those of the equaliser.
        centre_hz: As for `tune`.
        dispersion_s2: As for `tune`.

    Returns:
        The record ready for `recover_blindly`, as `synchronise` gives it for `recover`.

    Example:
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> len(sc.synchronise_blindly(x.record, x.patterns[0].points).streams)
        2
    """
    centre_hz, dispersions = next(candidates(record, centre_hz, dispersion_s2))
    views = [baseband(record, centre_hz, each, 0, _BLIND_SYMBOLS) for each in dispersions]
    trials = [(blind.constant_modulus(x.signal, points), x.dispersion_s2) for x in views]
    outputs, dispersion_s2 = min(trials, key=lambda trial: float(np.var(np.abs(trial[0]) ** 2)))
    decided, cycles = blind.lock(outputs, points, bool(centre_hz) or not record.is_real)
    priors = np.full(len(points.values), 1 / len(points.values))
    streams = [
        Stream(name, Pattern(row, points.nearest(row), points, priors), 0)
        for name, row in zip("xy", decided, strict=False)
    ]
    taps = (settings or EqualiserSettings()).taps
    stretch = slice(taps // 2, min(decided.shape[1] - taps, TRAINED_SYMBOLS))
    centre_hz += cycles * record.symbol_rate_hz
    return _deskewed(record, centre_hz, dispersion_s2, lambda _: (streams, stretch), taps)


def _deskewed(
    record: Record,
    centre_hz: float,
    dispersion_s2: float,
    locate: Callable[[Acquired], tuple[list[Stream], slice]],
    taps: int,
) -> Synchronised:
    """Train, and start again for as long as that shows a skew between the lanes."""
    has_phase = bool(centre_hz) or not record.is_real
    taps = 2 * taps - 1 if record.is_symbol_spaced else taps
    for left in reversed(range(_SKEW_PASSES)):
        acquired = baseband(record, centre_hz, dispersion_s2)
        streams, stretch = locate(acquired)
        odd = streams[0].delay % 2
        start_s = acquired.start_s + odd * acquired.step_s
        acquired = replace(acquired, signal=acquired.signal[:, odd:], start_s=start_s)
        streams = [replace(each, delay=each.delay - odd) for each in streams]
        symbols = np.arange(stretch.start, stretch.stop)
        sent = np.array([x.sent((symbols - x.delay // 2) % len(x.pattern.values)) for x in streams])
        # Taps that reached the copy would add it to the signal, and raise the SNR by 3 dB.
        copy = copy_symbols(sent)
        reach = taps if copy is None else min(taps, max(2 * int(4 * copy / 3) + 1, 9))

        skews = np.array([each.skew * (abs(each.skew) > _ROUGH_SKEW) for each in streams])
        target = np.array([iq.skewed(*x, record.roll_off) for x in zip(sent, skews, strict=True)])
        trained = train(acquired.signal, target, stretch.start, reach, has_phase)
        lanes, skews = iq.measure_skews(record, acquired, trained, sent, skews)
        if not (lanes.any() and left):
            break
        record = record.deskewed(lanes / record.symbol_rate_hz)
        if record.errors.phase_rad.any():  # with a CFO, the skew had passed for a phase error
            record = record.orthogonalised()
    streams = [replace(x, skew=float(skew)) for x, skew in zip(streams, skews, strict=True)]
    found = Synchronised(record, acquired, streams, trained, copy)
    is_same = np.abs(found.target(sent) - target).std() < SLIGHT_SKEW / 2
    return found if is_same else found.retrained(found.target(sent), stretch.start)


def copy_symbols(sent: Complex) -> int | None:
    """How far apart X and Y of (rows, symbols) carry the same symbols; None if nowhere near."""
    if len(sent) < 2:
        return None
    x, y = scipy.fft.fft(sent, scipy.fft.next_fast_len(sent.shape[1]))
    lags = np.array(sorted(range(-256, 257), key=abs))
    match = np.abs(scipy.fft.ifft(x * y.conj())[lags]) > 0.7 * np.square(np.abs(sent[0])).sum()
    return abs(int(lags[match.argmax()])) if match.any() else None
