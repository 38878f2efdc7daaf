"""Laying out a period of random data: its pilots, its codes' turns, its shaping and its FEC."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from labdsp._types import Array, Integer, Mask
from labdsp.coding.points import named_points
from labdsp.coding.pt_codes import Code
from labdsp.errors import SettingsError
from labdsp.records import Reference
from labdsp.systems.single_carrier.coherent.frame import (
    COMPOSITION,
    Frame,
    Turns,
    alphabets,
    arrays_of,
    offsets_of,
)
from labdsp.systems.single_carrier.coherent.pattern import Pattern
from labdsp.systems.single_carrier.coherent.settings import FRAME_SYMBOLS, NAME, ScCoherentSettings

TURN_CODEWORDS = 32
"""A scheme sends this many before the next takes over, so that all meet the same channel."""


def compose(settings: ScCoherentSettings, rng: np.random.Generator) -> Reference:
    """One period with a random payload, in the form in which files keep it."""
    if settings.uncounted:
        raise SettingsError("uncounted is for your own symbols: labdsp knows which of its are data")
    count, period, is_known = settings.subcarriers, settings.period_symbols, _known(settings)
    data, offsets_hz = np.flatnonzero(~is_known), offsets_of(settings, period)
    symbols = rng.choice(named_points("4qam").values, (count, 2, period)).astype(np.complex64)
    codes, pairs = _codes(settings), data[: len(data) // 2 * 2].reshape(-1, 2)
    turn = np.arange(len(pairs)) // TURN_CODEWORDS % max(len(codes), 1)
    if turn.max() < len(codes) - 1:
        raise SettingsError(f"period_symbols is too small to give {len(codes)} schemes a turn")
    sizes = {name: (int(np.sum(turn == n)), x.bits) for n, (name, x) in enumerate(codes.items())}
    plain = zip("xy", alphabets(settings, None), strict=True)
    sizes = sizes or {name: (len(data), points.bits) for name, (points, _) in plain}
    settings, words, arrays = _payload(settings, sizes, rng)

    if codes:
        schemes = {x: Turns(codes[x], pairs[turn == n], words[x]) for n, x in enumerate(codes)}
        for each in schemes.values():
            symbols[:, :, each.slots.ravel()] = each.code.encode(each.words)
        is_known[data[pairs.size :]] = True
        frame = Frame(symbols, is_known, offsets_hz, schemes=schemes)
    else:
        labels, shapes = np.full(symbols.shape, -1), alphabets(settings, arrays.get(COMPOSITION))
        for row, (points, _) in enumerate(shapes):
            labels[:, row, data] = words["xy"[row]]
            symbols[:, row, data] = points.values[words["xy"[row]]]
        patterns = [
            [Pattern(symbols[k, row], labels[k, row], *shape) for row, shape in enumerate(shapes)]
            for k in range(count)
        ]
        frame = Frame(symbols, is_known, offsets_hz, patterns)
    return Reference(NAME, settings.as_stored(), arrays_of(frame) | arrays)


def _known(settings: ScCoherentSettings) -> Mask:
    """(symbols,): the headers and the pilots."""
    places, spacing = np.arange(settings.period_symbols), settings.pilot_spacing
    if not spacing:
        return places < 0
    header = settings.header_symbols
    if 2 * header > len(places):
        raise SettingsError(f"header_symbols must be at most half of period_symbols, got {header}")
    return np.asarray((places % spacing == 0) | (places % FRAME_SYMBOLS < header))


def _codes(settings: ScCoherentSettings) -> dict[str, Code]:
    """The schemes are those of `pt-ofdm`, with its rules for code files."""
    if not settings.schemes:
        return {}
    from labdsp.systems.pt_ofdm.settings import PtOfdmSettings

    values = settings.model_dump(include={"schemes", "alamouti_qam"})
    ofdm = PtOfdmSettings.parse(values | {"qam": settings.square_order}, "transmitter settings")
    if taken := {"x", "y"} & ofdm.scheme_names.keys():
        raise SettingsError(f"a code file may not be named {min(taken)}, as a polarization is")
    if any(name != scheme for name, scheme in ofdm.scheme_names.items()):
        ofdm = ofdm.reading(settings.files())
    return {name: ofdm.code(scheme) for name, scheme in ofdm.scheme_names.items()}


def _uniform_bits(count: int, rng: np.random.Generator) -> Integer:
    return rng.integers(2, size=count, dtype=np.uint8)


def _payload(
    settings: ScCoherentSettings, sizes: Mapping[str, tuple[int, int]], rng: np.random.Generator
) -> tuple[ScCoherentSettings, dict[str, Integer], dict[str, Array]]:
    """The completed settings, each scheme's words (subcarriers, words), and the arrays to keep.

    `sizes` are each scheme's words on a subcarrier, and the bits of one.
    """
    count, arrays = settings.subcarriers, {}
    shortest = count * min(words * bits for words, bits in sizes.values())
    fill: Callable[[int], Integer] = functools.partial(_uniform_bits, rng=rng)
    if settings.fec or settings.entropy:
        from labdsp.systems import fec, shaping

        code = None
        if settings.fec:
            code = fec.design(settings.fec, settings.files, shortest, rng, "period_symbols")
        if settings.entropy:
            chosen = shaping.design(sizes["x"][1], settings.entropy, code, shortest, rng)
            code, fill = chosen.fec, functools.partial(chosen.fill, rng=rng)
            arrays[COMPOSITION] = np.array(chosen.matcher.composition)
        elif code:
            fill = functools.partial(code.fill, rng=rng)
        if code:
            settings = settings.model_copy(update={"fec": code.settings})
            arrays |= code.arrays()
    drawn = {
        name: (fill(words * count * bits).reshape(-1, count, bits) @ (1 << np.arange(bits)[::-1])).T
        for name, (words, bits) in sizes.items()
    }
    return settings, drawn, arrays
