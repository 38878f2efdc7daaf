"""The AWG's waveform, and the reference that goes with it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._types import Array, Complex
from labdsp.coding.constellation import Constellation
from labdsp.coding.points import Points
from labdsp.coding.prbs import prbs
from labdsp.errors import SettingsError
from labdsp.records import Reference, Transmission
from labdsp.systems.result import Signals
from labdsp.systems.single_carrier.coherent import coded
from labdsp.systems.single_carrier.coherent.compose import compose
from labdsp.systems.single_carrier.coherent.frame import (
    alphabets,
    cycles_of,
    stored_frame,
    stored_patterns,
)
from labdsp.systems.single_carrier.coherent.pattern import as_rows, read_patterns
from labdsp.systems.single_carrier.coherent.settings import (
    FRAMING_KEYS,
    LEAST_SYMBOLS,
    NAME,
    ScCoherentSettings,
    SymbolFile,
)
from labdsp.systems.single_carrier.common import modulate


def transmit(settings: ScCoherentSettings, rng: np.random.Generator) -> Transmission:
    """One period. With one polarization's symbols, Y is dark."""
    if settings.is_composed or settings.subcarriers > 1:
        return _framed(settings, rng)
    shapes = settings.constellations()
    if settings.symbols:
        rows = [row for each in settings.symbols for row in _read(each, settings)]
        if len(rows) > 2 or len(rows[0]) != len(rows[-1]):
            raise SettingsError(
                "symbols must be one polarization, or two of one length; "
                f"the files hold {', '.join(str(len(row)) for row in rows)} symbols"
            )
        values = np.array(rows)
    elif settings.prbs:
        values = prbs_symbols(settings.prbs, settings)
    elif shapes:
        streams = shapes if _has_one_output(settings, shapes) else (shapes * 2)[:2]
        values = np.array([rng.choice(x.values, settings.period_symbols) for x in streams])
    else:
        levels = Constellation.qam(settings.order).levels
        values = rng.choice(levels, (2, 2 * settings.period_symbols)).view(complex)
    patterns = read_patterns(values, shapes, settings.uncounted)
    powers = np.sqrt(np.square(np.abs(values)).mean(axis=1, keepdims=True))
    is_alike = (
        len({each.points.name for each in patterns}) == 1 and np.ptp(powers) < 0.1 * powers.min()
    )
    symbols = (values / (np.sqrt(np.square(powers).mean()) if is_alike else powers)).astype(
        np.complex64
    )
    reference = Reference(
        NAME, settings.as_stored(), {} if settings.blind else {"symbols": symbols}
    )
    is_direct = _has_one_output(settings, [each.points for each in patterns])
    if is_direct:  # an intensity modulator has its own bias, and the symbols may lie at any angle
        symbols = symbols - symbols.mean()
        symbols = (symbols * np.exp(-0.5j * np.angle(np.square(symbols).sum()))).real + 0j
    sent = modulate(np.pad(symbols, ((0, 2 - len(symbols)), (0, 0))), settings, reference)
    return replace(sent, waveform=sent.waveform[:1], outputs=("DATA",)) if is_direct else sent


def _framed(settings: ScCoherentSettings, rng: np.random.Generator) -> Transmission:
    """A period that labdsp composes, or a lab's own subcarriers."""
    if settings.is_composed:
        reference = compose(settings, rng)
    else:
        rows = [row for each in settings.symbols for row in _read(each, settings)]
        reference = subcarriers_reference(rows, settings)
    symbols = stored_frame(reference).symbols
    symbols = np.tile(symbols, reference.arrays["symbols"].shape[1] // symbols.shape[2])
    rows_of_both = np.pad(symbols, ((0, 0), (0, 2 - symbols.shape[1]), (0, 0)))
    cycles = cycles_of(settings, symbols.shape[2])
    return modulate(rows_of_both.reshape(-1, symbols.shape[2]), settings, reference, cycles)


def subcarriers_reference(rows: Sequence[Complex], settings: ScCoherentSettings) -> Reference:
    """From one or two rows of symbols for each subcarrier."""
    count, lengths = settings.subcarriers, {len(row) for row in rows}
    if len(rows) not in (count, 2 * count) or len(lengths) > 1:
        raise SettingsError(
            f"{count} subcarriers take {count} or {2 * count} rows of symbols of one length, "
            f"got {len(rows)} of {', '.join(map(str, sorted(lengths)))} symbols"
        )
    values = np.array(rows)
    symbols = (values / (values.std() or 1.0)).astype(np.complex64)
    return Reference(NAME, settings.as_stored(), {"symbols": symbols})


def describe(reference: Reference) -> dict[str, Any]:
    """The settings, with the constellation in place of the files that the symbols came from."""
    settings = ScCoherentSettings.parse(reference.settings)
    unused = set(FRAMING_KEYS) - settings.model_dump(exclude_defaults=True).keys()
    facts = settings.model_dump(mode="json", exclude={"symbols", "period_symbols", *unused})
    if patterns := stored_patterns(reference):
        facts |= {"order": len(patterns[0].points.values), "polarizations": len(patterns)}
    return {"polarizations": 2} | facts


def data_rate_hz(reference: Reference) -> float:
    """Data symbols a second on one polarization. A joint frame's receiver gives its own rates."""
    shares = [float(np.mean(each.labels >= 0)) for each in stored_patterns(reference)] or [1.0]
    return float(ScCoherentSettings.parse(reference.settings).symbol_rate_hz * np.mean(shares))


def sent(reference: Reference) -> Signals:
    """Each polarization's or scheme's data, without pilots and headers."""
    if reference.settings.get("blind"):
        return Signals()
    frame = stored_frame(reference)
    symbols = {
        name: each.code.coordinates(each.words.T.ravel()).ravel().view(complex)
        for name, each in frame.schemes.items()
    }
    for name, rows in zip("xy", zip(*frame.patterns, strict=True), strict=False):
        is_data = np.transpose([each.labels >= 0 for each in rows])
        symbols[name] = np.transpose([each.values for each in rows])[is_data]
    return Signals(sent_bits=frame.bits(), symbols=symbols)


def summarise(transmission: Transmission) -> dict[str, Any]:
    """The constellation and the rate of its data symbols, whose bits count in full if shaped."""
    settings = ScCoherentSettings.parse(transmission.reference.settings)
    patterns = stored_patterns(transmission.reference)
    shapes = [each.points for each in patterns] or [x for x, _ in alphabets(settings, None)]
    shapes = shapes[: len(transmission.outputs)]
    names = (re.sub("(?<=[0-9])(?=[qp][as][mk])", "-", each.name).upper() for each in shapes)
    shares = [float(np.mean(each.labels >= 0)) for each in patterns] or [1.0, 1.0]
    bits = float(np.dot([each.bits for each in shapes], shares[: len(shapes)]))
    facts = {
        "constellation": " and ".join(dict.fromkeys(names)),
        "polarizations": len(shapes),
        "period_symbols": transmission.reference.arrays["symbols"].shape[1]
        if patterns
        else settings.period_symbols,
        "bandwidth_hz": settings.bandwidth_hz,
        "raw_rate_bps": bits * settings.symbol_rate_hz,
    }
    if not (settings.is_composed or settings.is_joint):
        return facts
    if schemes := stored_frame(transmission.reference).schemes:
        facts["bits_per_codeword"] = {name: each.code.bits for name, each in schemes.items()}
    return facts | coded.rates(transmission.reference)


def as_symbols(values: Array, settings: ScCoherentSettings, what: str) -> Complex:
    """Complex (1 or 2, symbols), from symbols or, given a constellation, from bits or labels."""
    are_points = values.dtype.kind in "cfi" and (values.real < 0).any()
    if settings.subcarriers > 1 and values.ndim > 1 and are_points:
        return _subcarrier_rows(values, what)
    shapes = settings.constellations()
    if not shapes or values.dtype.kind not in "biuf" or not values.size:
        return as_rows(values, what)
    is_pam, most = all(each.is_real for each in shapes), max(len(each.values) for each in shapes)
    is_bits = np.isin(values, (0, 1)).all()
    if not (is_bits or (not is_pam and np.isin(values, np.arange(most)).all())):
        return as_rows(values, what, is_pam)
    rows = list(zip(as_rows(values, what, True).real.astype(int), shapes * 2, strict=False))
    if is_bits and (len({x.bits for _, x in rows}) > 1 or len(rows[0][0]) % shapes[0].bits):
        raise SettingsError(f"{what} are {len(rows[0][0])} bits, which are no whole, equal symbols")
    return np.array(
        [_mapped(row, x) if is_bits else x.values[row % len(x.values)] for row, x in rows]
    )


def _subcarrier_rows(values: Complex, what: str) -> Complex:
    """(rows, symbols), from an array whose longest axis is time, and whose others are in order.

    Real rows are I and Q in turn.
    """
    rows = np.moveaxis(values, int(np.argmax(values.shape)), -1).reshape(-1, max(values.shape))
    size = 1 if np.iscomplexobj(rows) else 2
    return np.concatenate([as_rows(rows[at : at + size], what) for at in range(0, len(rows), size)])


def prbs_symbols(name: str, settings: ScCoherentSettings) -> Complex:
    """(1, symbols): whole periods of a PRBS, whose successive bits make each symbol."""
    bits, shapes = prbs(name), settings.constellations()
    if len(shapes) != 1:
        raise SettingsError("a PRBS needs one constellation, such as '4qam'")
    repeats = shapes[0].bits * -(-LEAST_SYMBOLS // len(bits))
    return _mapped(np.tile(bits, repeats), shapes[0])[None]


def _has_one_output(settings: ScCoherentSettings, shapes: list[Points]) -> bool:
    """BPSK has the points of on-off keying, but its name asks for a modulator of the field."""
    is_possible = len(shapes) == 1 and shapes[0].is_real
    if settings.outputs == 1 and not is_possible:
        raise SettingsError("one AWG output carries one stream of PAM or on-off keying")
    if settings.outputs:
        return settings.outputs == 1
    is_field = any(re.search("psk|qam", name.lower()) for name in settings.constellation)
    return is_possible and not (is_field or settings.carrier_hz)


def _mapped(bits: Array, points: Points) -> Complex:
    return np.asarray(
        points.values[bits.reshape(-1, points.bits) @ (1 << np.arange(points.bits)[::-1])]
    )


def _read(source: SymbolFile, settings: ScCoherentSettings) -> Complex:
    files = settings.files()
    values = files.array(source.file, source.variable)
    if source.imaginary_file:
        imaginary = files.array(source.imaginary_file, source.variable)
        if imaginary.shape != values.shape or np.iscomplexobj(values + imaginary):
            raise SettingsError(
                f"{source.file} and {source.imaginary_file} must hold real numbers in one shape, "
                f"got {values.shape} of {values.dtype} and {imaginary.shape} of {imaginary.dtype}"
            )
        values = values + 1j * imaginary
    if source.column is not None:
        columns = np.atleast_2d(values.T if len(values) > values.shape[-1] else values)
        if source.column > len(columns):
            raise SettingsError(
                f"{source.file} has no column {source.column}: it has {len(columns)}"
            )
        values = columns[source.column - 1]
    return as_symbols(values, settings, f"the symbols in {source.file}")
