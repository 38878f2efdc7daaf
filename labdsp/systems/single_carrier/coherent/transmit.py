"""The AWG's waveform, and the reference that goes with it."""

from typing import Any

import numpy as np

from labdsp._types import Complex
from labdsp.coding.constellation import Constellation
from labdsp.errors import SettingsError
from labdsp.records import Reference, Transmission
from labdsp.systems.files import Files
from labdsp.systems.payload import stored
from labdsp.systems.single_carrier.coherent.settings import NAME, ScCoherentSettings, SymbolFile
from labdsp.systems.single_carrier.coherent.symbols import Symbols, as_rows
from labdsp.systems.single_carrier.common import modulate


def transmit(settings: ScCoherentSettings, rng: np.random.Generator) -> Transmission:
    """One period. With one polarization's symbols, Y is dark."""
    if settings.symbols:
        rows = [row for each in settings.symbols for row in _read(each, settings.files())]
        if len(rows) > 2 or len(rows[0]) != len(rows[-1]):
            raise SettingsError(
                "symbols must be one polarization, or two of one length; "
                f"the files hold {', '.join(str(len(row)) for row in rows)} symbols"
            )
        values = np.array(rows)
    else:
        levels = Constellation.qam(settings.order).levels
        values = rng.choice(levels, (2, 2 * settings.period_symbols)).view(complex)
    symbols = Symbols.of_array(values).values
    unused = {"order", "period_symbols"} if settings.symbols else None
    reference = Reference(
        NAME, settings.model_dump(mode="json", exclude=unused), {"symbols": symbols}
    )
    return modulate(np.pad(symbols, ((0, 2 - len(symbols)), (0, 0))), settings, reference)


def describe(reference: Reference) -> dict[str, Any]:
    """The settings, with the constellation in place of the files that the symbols came from."""
    settings = ScCoherentSettings.parse(reference.settings)
    facts = settings.model_dump(mode="json", exclude={"symbols", "period_symbols"})
    if settings.symbols:
        symbols = Symbols.of_array(stored(reference, "symbols"))
        facts |= {"order": 1 << symbols.bits, "polarizations": len(symbols.indices)}
    return {"polarizations": 2} | facts


def summarise(transmission: Transmission) -> dict[str, Any]:
    """The constellation and the rate, which counts a shaped symbol's bits in full."""
    settings = ScCoherentSettings.parse(transmission.reference.settings)
    symbols = Symbols.of_array(stored(transmission.reference, "symbols"))
    return {
        "constellation": f"{1 << symbols.bits}-QAM",
        "polarizations": len(symbols.indices),
        "period_symbols": symbols.indices.shape[1],
        "bandwidth_hz": (1 + settings.roll_off) * settings.symbol_rate_hz,
        "raw_rate_bps": len(symbols.indices) * symbols.bits * settings.symbol_rate_hz,
    }


def _read(source: SymbolFile, files: Files) -> Complex:
    values = files.array(source.file, source.variable)
    if source.imaginary_file:
        imaginary = files.array(source.imaginary_file, source.variable)
        if imaginary.shape != values.shape or np.iscomplexobj(values + imaginary):
            raise SettingsError(
                f"{source.file} and {source.imaginary_file} must hold real numbers in one shape, "
                f"got {values.shape} of {values.dtype} and {imaginary.shape} of {imaginary.dtype}"
            )
        values = values + 1j * imaginary
    elif not np.iscomplexobj(values):
        if values.ndim != 2 or min(values.shape) not in (2, 4):
            raise SettingsError(
                f"{source.file} holds real numbers in the shape {values.shape}: name its "
                "imaginary_file, or give it the columns I, Q or XI, XQ, YI, YQ"
            )
        parts = values if len(values) <= 4 else values.T
        values = parts[0::2] + 1j * parts[1::2]
    return as_rows(values, f"the symbols in {source.file}")
