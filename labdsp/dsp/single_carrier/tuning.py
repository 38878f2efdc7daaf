"""Finding a single carrier's frequency and dispersion.

The band's centre, the dispersion and the clock are found blind. Known symbols then confirm them,
and give the exact frequency.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.fft

from labdsp._refusals import NoSignalError
from labdsp._types import Complex
from labdsp.dsp import symbol_sync
from labdsp.dsp.single_carrier.record import Record
from labdsp.dsp.single_carrier.sampling import baseband, matched_filter

_DISPERSION_BLOCK_SYMBOLS, _DISPERSION_BLOCKS = 4096, 16
_LEFT_TO_EQUALISER_SYMBOLS = 2
"""A smaller delay spread than this is within the error of its estimate."""


@dataclass(frozen=True, eq=False)
class Tuning:
    """Where known symbols were found: the arguments of `baseband`, and when they match best."""

    centre_hz: float
    dispersion_s2: float
    matching_s: tuple[float, float]
    match: symbol_sync.Match


def tune(
    record: Record,
    known: Complex,
    centre_hz: float | None = None,
    dispersion_s2: float | None = None,
    glance_symbols: int = 0,
) -> Tuning:
    """Find one period of known symbols in a record.

    Args:
        record: From `front_end`.
        known: (rows, symbols), zero where not known.
        centre_hz: Roughly the carrier's frequency, and 0 for a real baseband signal. By default
            it is sought.
        dispersion_s2: By default it is estimated. Its sign is found either way.
        glance_symbols: Stretches of this length are tried before the whole record.

    Raises:
        DecodeError: The symbols are not there.

    Returns:
        The `centre_hz` and `dispersion_s2` for `baseband`, and when the symbols match best.

    Example:
        >>> import numpy as np
        >>> from labdsp import examples, single_carrier as sc
        >>> x = examples.single_carrier_chain()
        >>> tuning = sc.tune(x.record, np.array([each.values for each in x.patterns]))
        >>> round(float(tuning.centre_hz) / 1e6, -1)
        400.0
    """
    windows = [(0.0, np.inf)]
    if 0 < 1.5 * glance_symbols < record.symbols:
        starts = (0, (record.symbols - glance_symbols) / 2)
        windows[:0] = [(at / record.symbol_rate_hz, glance_symbols) for at in starts]
    has_clock = False
    trials = candidates(record, centre_hz, dispersion_s2)
    for window, (centre, dispersions) in ((w, trial) for trial in trials for w in windows):
        views = [baseband(record, centre, each, *window) for each in dispersions]
        signals = [
            x.signal[:, ::2].repeat(2, 1) if record.is_symbol_spaced else x.signal for x in views
        ]
        matches = [symbol_sync.find_symbols(signal, known) for signal in signals]
        best = int(np.argmax([each.strength for each in matches]))
        view, match = views[best], matches[best]
        has_clock |= view.clock is not None or record.is_symbol_spaced
        if match.strength <= symbol_sync.SIGNIFICANT:
            continue
        seen = signals[best][:, match.delay % 2 :: 2]
        sent = known.take(np.arange(seen.shape[1]) - match.delay // 2, 1, mode="wrap")
        sent = sent.conj() if match.conjugated else sent
        row = [int(match.by_row[:, match.delay].argmax())]
        start, stop = symbol_sync.best_stretch(symbol_sync.agreement(seen, sent[row]))
        part = slice(start, stop) if glance_symbols else slice(None)
        if centre or not record.is_real:
            centre += (
                symbol_sync.carrier_offset(seen[:, part], sent[:, part]) * record.symbol_rate_hz
            )
        start_s, stop_s = (view.start_s + 2 * each * view.step_s for each in (start, stop))
        return Tuning(centre, view.dispersion_s2, (start_s, stop_s), match)
    raise no_signal(record, has_clock)


def no_signal(record: Record, has_clock: bool) -> NoSignalError:
    """The refusal of a record in which the known symbols were not found."""
    if not has_clock:
        return NoSignalError(
            f"no signal of {record.symbol_rate_hz / 1e9:g} GBd was found: the record holds only "
            "noise or another signal, or its sample rate is wrong"
        )
    return NoSignalError(
        "no synchronisation: the record has the right symbol rate, but not the known symbols. "
        "Check the transmit file, take a record longer than its period, or give --length-km"
    )


def candidates(
    record: Record, centre_hz: float | None, dispersion_s2: float | None
) -> Iterator[tuple[float, list[float]]]:
    """The centres that are worth trying, each with its dispersions. Arguments are as for `tune`."""
    if record.is_symbol_spaced or (record.is_real and centre_hz == 0):
        yield 0.0, [0.0]
        return
    centres = [band_centre_hz(record, record.symbol_rate_hz) if centre_hz is None else centre_hz]
    # Neighbouring channels mislead the search for the band, so the oscillator is tried too.
    for centre in centres + [0.0] * (centre_hz is None and not record.is_real):
        if dispersion_s2 is None:
            found = _dispersion_s2(record, centre, _DISPERSION_BLOCK_SYMBOLS)
            likely = record.likely_dispersion_s2 or 0.0
            yield centre, sorted({0.0, found, likely, -likely})
        else:
            yield centre, sorted({dispersion_s2, -dispersion_s2})
    # A block tells a spread of up to half its length, and one long block is noisier than many.
    longest = min(int(record.symbols), _DISPERSION_BLOCK_SYMBOLS * _DISPERSION_BLOCKS)
    if dispersion_s2 is None and longest > _DISPERSION_BLOCK_SYMBOLS:
        yield centres[0], [_dispersion_s2(record, centres[0], longest)]


def band_centre_hz(record: Record, width_hz: float) -> float:
    """Where a band of this width covers most of the record's spectrum."""
    frequency_hz, density = record.density()
    half = int(width_hz / 2 / (frequency_hz[1] - frequency_hz[0]))
    cover = np.convolve(np.sqrt(density), np.ones(2 * half + 1))[half:][: len(density)]
    return float(frequency_hz[cover.argmax()])


def _dispersion_s2(record: Record, centre_hz: float, block_symbols: int) -> float:
    """From the delay between the band's two edges, which carry the same data."""
    filtered, _ = matched_filter(
        record, centre_hz, 0.0, 0.0, _DISPERSION_BLOCK_SYMBOLS * _DISPERSION_BLOCKS + 1
    )
    signal, per_symbol = filtered.samples, filtered.sample_rate_hz / record.symbol_rate_hz
    size = scipy.fft.prev_fast_len(min(int(block_symbols * per_symbol), signal.shape[1]))
    count = signal.shape[1] // size
    blocks = scipy.fft.fft(signal[:, : count * size].reshape(len(signal), count, size))
    symbols = round(size / per_symbol)
    reach = int(record.roll_off / 2 * symbols) + 1
    upper = symbols // 2 + np.arange(-reach, reach)
    # The power of a transform is the transform of the autocorrelation, which is far shorter.
    power = np.zeros(scipy.fft.next_fast_len(4 * reach))
    for clock_error in (-1, 0, 1):
        beats = blocks[:, None, :, upper] * blocks[..., upper - symbols + clock_error].conj()
        power += np.square(np.abs(scipy.fft.ifft(beats / size, len(power)))).sum(axis=(0, 1, 2))
    fine = scipy.fft.irfft(scipy.fft.rfft(power), max(2 * block_symbols, len(power)))
    spread = float(scipy.fft.fftfreq(len(fine))[fine.argmax()]) * symbols
    is_small = abs(spread) < _LEFT_TO_EQUALISER_SYMBOLS
    return 0.0 if is_small else spread / (2 * np.pi * record.symbol_rate_hz**2)
