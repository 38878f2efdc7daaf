"""Choosing the frame that explains a waveform."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labdsp._types import Complex
from labdsp.errors import SettingsError
from labdsp.systems.imported.baseband import (
    Baseband,
    as_it_is,
    band_edges,
    on_carriers,
    sample_power,
)
from labdsp.systems.imported.described import described_symbols, read_grid
from labdsp.systems.imported.framing import Frames, is_lit
from labdsp.systems.imported.layout import Found, Sent, lay_out
from labdsp.systems.imported.payload import NoFitError, PoorFitError, Reader
from labdsp.systems.imported.read import read_symbols
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.imported.symbols import Candidates, Symbols

_ENOUGH = 0.75
"""Symbols that lie on constellations and hold this share of the energy end the search."""
_LEAST = 0.3
_CLEAR = 0.1
"""Cells that scatter by more than this many spacings may fit another reading better."""
_TURNING_NATS = 0.4
"""The price of a turn from symbol to symbol, for each cell, so that a carrier is preferred."""
_TRIED = 5
"""How many sizes are read. A waveform's other readings get half as many."""
_EXCERPT_SAMPLES = 1 << 16
_BANDPASS = 0.1
"""A real band that starts this share of its width above zero may be on a carrier."""


def find_frame(field: Complex, sample_rate_hz: float, given: FrameSettings) -> Found:
    """From one period (polarizations, samples). A `SettingsError` names the key that is needed."""
    plain = as_it_is(field)
    carrier = None if given.carrier_hz is None else given.carrier_hz / sample_rate_hz
    if given.is_laid_out:
        sent = _as_described(list(on_carriers(plain, carrier)) if carrier else [plain], given)
    else:
        sent = _as_found(plain, carrier, given)
    return lay_out(sent, sample_rate_hz, given)


def _as_described(readings: list[Baseband], given: FrameSettings) -> Sent:
    failure = None
    for baseband in readings:
        try:
            symbols = described_symbols(baseband, given)
            return read_grid(symbols, given) if given.grid else read_symbols(symbols, given)
        except NoFitError as error:
            failure = error
    if isinstance(failure, PoorFitError):
        raise failure
    hint = "" if given.grid else ". Check symbol_starts, or give the cells in grid"
    raise NoFitError(f"{failure}{hint}")


def _as_found(plain: Baseband, carrier: float | None, given: FrameSettings) -> Sent:
    """Of the cuts whose cells lie on constellations, the one that describes the samples best."""
    best: tuple[float, Sent] | None = None
    failure = None
    for turn, symbols in _candidates(plain, carrier, given):
        share = _energy_share(symbols)
        if best and turn and _energy_share(best[1].symbols) > _ENOUGH:
            break
        if share < _LEAST:
            continue
        try:
            if turn or symbols.baseband is not plain:
                _check_excerpt(symbols, given)
            sent = read_symbols(symbols, given)
        except NoFitError as error:
            is_further = isinstance(error, PoorFitError) and not isinstance(failure, PoorFitError)
            failure = error if is_further else failure or error
            continue
        except SettingsError:
            if best:
                continue
            _check_agrees(symbols, given)
            raise
        is_turned = len(sent.precoding.turns_rad) > 0
        saved = share * (_saved_nats(sent) - _TURNING_NATS * is_turned)
        if not best or saved > best[0] + _TURNING_NATS / 2:
            best = (saved, sent)
        # Seen from zero frequency, a signal on a carrier turns from symbol to symbol.
        is_doubted = (is_turned and _may_have_carrier(plain)) or sent.scatter > _CLEAR
        if share > _ENOUGH and not is_doubted:
            break
    if best is None:
        raise _nothing_found(failure, given)
    _check_agrees(best[1].symbols, given)
    return best[1]


def _candidates(
    plain: Baseband, carrier: float | None, given: FrameSettings
) -> Iterator[tuple[int, Symbols]]:
    """The readings take turns, each with its likeliest cut. Stated sizes go before all others."""

    def readings() -> Iterator[Baseband]:
        if not carrier:
            yield plain
        if carrier != 0:
            yield from on_carriers(plain, carrier)

    queues: list[Iterator[Symbols]] = []
    for baseband in readings():
        search = Candidates(baseband, given, _TRIED if not queues else _TRIED // 2)
        queues.append(itertools.chain(search.stated(), search.found()))
        yield from ((0, each) for each in itertools.islice(queues[-1], 1))
    for turn, row in enumerate(itertools.zip_longest(*queues), 1):
        yield from ((turn, each) for each in row if each)


def _check_excerpt(symbols: Symbols, given: FrameSettings) -> None:
    """Raise `NoFitError` if the last symbols of a long waveform show no constellation."""
    count = max(_EXCERPT_SAMPLES // symbols.length, 24)
    if len(symbols.starts) > 2 * count:
        part = replace(symbols, starts=symbols.starts[-count:])
        frames = Frames(part.grid()[:, :, None], part.starts[None], False)
        if (lit := is_lit(frames.grid)).sum() > count // 2:
            Reader(frames, part, lit, given)


def _check_agrees(symbols: Symbols, given: FrameSettings) -> None:
    if not symbols.agrees_with(given):
        raise SettingsError(
            "no symbols of the stated size lie on a constellation, but those with fft_size = "
            f"{symbols.fft_size} and cyclic_prefix = {symbols.cyclic_prefix} do: correct these "
            "keys, leave them out, or say where the symbols are with symbol_starts"
        )


def _saved_nats(sent: Sent) -> float:
    """By how much the constellations shorten the description of a data cell, against noise."""
    choices = [sent.fit.choices[kind] for kind in sent.fit.kinds[sent.is_counted.any(axis=2)]]
    areas = [len(each.values) * each.spacing**2 for each in choices]
    return -float(np.log(areas).mean() + 2 * np.log(max(sent.scatter, _CLEAR / 2)))


def _energy_share(symbols: Symbols) -> float:
    """How much of the waveform's energy lies in the symbols, with their filler."""
    power = sample_power(symbols.baseband.field)
    ends = np.clip([symbols.starts, symbols.starts + symbols.length], 0, len(power))
    ends[1, :-1] = np.minimum(ends[1, :-1], ends[0, 1:])
    running = np.cumulative_sum(power, dtype=float, include_initial=True)
    return float(np.diff(running[ends], axis=0).sum() / running[-1])


def _may_have_carrier(plain: Baseband) -> bool:
    low, high = band_edges(plain)
    return low > _BANDPASS * (high - low) or high < 0


def _nothing_found(failure: NoFitError | None, given: FrameSettings) -> NoFitError:
    if isinstance(failure, PoorFitError):
        return failure
    if failure:
        keys = ("constellation",) if given.fft_size else ("fft_size", "cyclic_prefix")
        hint = " (0 if there is none)" * (given.cyclic_prefix is None and not given.fft_size)
        advice = given.advice(*keys).replace("cyclic_prefix", f"cyclic_prefix{hint}")
        return NoFitError(f"{failure}. {advice}")
    return NoFitError(
        "no OFDM symbols were found: no stretch of the waveform repeats as a cyclic prefix does. "
        + given.advice("fft_size", "cyclic_prefix").replace("prefix", "prefix (0 if there is none)")
    )
