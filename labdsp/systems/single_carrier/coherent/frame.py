"""A period with subcarriers, pilots or codes, and the form in which files keep it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.analysis.counting import bits_of
from labdsp.coding.constellation import Constellation
from labdsp.coding.points import Points, named_points
from labdsp.coding.pt_codes import Code
from labdsp.errors import SettingsError
from labdsp.records import Reference
from labdsp.systems.payload import shared, stored
from labdsp.systems.single_carrier.coherent.pattern import Pattern, read_patterns
from labdsp.systems.single_carrier.coherent.settings import ScCoherentSettings

COMPOSITION = "shaping/composition"
"""The name of the array that holds how often the matcher sends each amplitude."""


@dataclass(frozen=True, eq=False)
class Turns:
    """What one polarization-time code sends in its turns.

    Attributes:
        code: The code.
        slots: (codewords, 2), the places in the period of each codeword's two symbols.
        words: (subcarriers, codewords).
    """

    code: Code
    slots: Integer
    words: Integer


@dataclass(frozen=True, eq=False)
class Frame:
    """One period.

    Attributes:
        symbols: complex64 (subcarriers, polarizations, symbols), from the lowest subcarrier up.
        is_known: (symbols,), where all of them carry the header or a pilot.
        offsets_hz: (subcarriers,), from the carrier.
        patterns: Each subcarrier's polarizations; none where codes are sent.
        schemes: The codes, by their names.
    """

    symbols: Complex
    is_known: Mask
    offsets_hz: Real
    patterns: list[list[Pattern]] = field(default_factory=list)
    schemes: Mapping[str, Turns] = field(default_factory=dict)

    @property
    def period(self) -> int:
        """Its symbols on each subcarrier."""
        return int(self.symbols.shape[2])

    def bits(self) -> dict[str, Integer]:
        """uint8: each scheme's bits, through a word, then up the subcarriers, then on in time."""
        found = {name: bits_of(x.words.T, x.code.bits).ravel() for name, x in self.schemes.items()}
        for name, rows in zip("xy", zip(*self.patterns, strict=True), strict=False):
            labels = np.transpose([each.labels for each in rows])
            widths = np.array([each.points.bits for each in rows])
            is_bit = np.arange(widths.max())[::-1] < widths[:, None]
            found[name] = bits_of(labels, widths.max())[(labels >= 0)[..., None] & is_bit]
        return found


def cycles_of(settings: ScCoherentSettings, period: int) -> list[int]:
    """Each subcarrier's turns in a period. They are whole, so that the period has no seam."""
    half = round(settings.spacing_hz / settings.symbol_rate_hz * period / 2)
    return list(range(half * (1 - settings.subcarriers), half * settings.subcarriers, 2 * half))


def offsets_of(settings: ScCoherentSettings, period: int) -> Real:
    """(subcarriers,), in Hz from the carrier."""
    return np.array(cycles_of(settings, period)) * settings.symbol_rate_hz / period


def arrays_of(frame: Frame) -> dict[str, Array]:
    """What a file keeps of a frame that labdsp has composed."""
    arrays: dict[str, Array] = {"symbols": frame.symbols.reshape(-1, frame.period)}
    arrays["is_known"] = frame.is_known.astype(np.uint8)
    if frame.patterns:
        arrays["labels"] = np.array([[x.labels for x in row] for row in frame.patterns], np.int16)
    for number, (name, turns) in enumerate(frame.schemes.items()):
        arrays[f"schemes/{name}/turn"] = np.array([number])
        arrays[f"schemes/{name}/generator"] = turns.code.generator
        arrays[f"schemes/{name}/levels"] = np.array(turns.code.constellation.levels)
        arrays[f"schemes/{name}/slots"] = turns.slots.astype(np.int32)
        arrays[f"schemes/{name}/payload"] = turns.words.astype(np.int32)
    return arrays


def alphabets(settings: ScCoherentSettings, composition: Array | None) -> list[tuple[Points, Real]]:
    """For X and Y, the points at unit mean energy, and how often each is sent."""
    result = []
    for points in ((settings.constellations() or [named_points(f"{settings.order}qam")]) * 2)[:2]:
        priors = np.ones(len(points.values))
        if composition is not None:
            axes = np.abs([points.values.real, points.values.imag])
            priors = composition[np.rint((axes / axes.min() - 1) / 2).astype(int)].prod(axis=0)
        priors = priors / priors.sum()
        scale = (priors @ np.square(np.abs(points.values))) ** -0.5
        result.append((Points(points.name, points.values * scale), priors))
    return result


@shared
def stored_frame(reference: Reference) -> Frame:
    """What was sent, from the stored arrays."""
    settings = ScCoherentSettings.parse(reference.settings, "the stored transmitter settings")
    symbols = stored(reference, "symbols")
    symbols = symbols.reshape(settings.subcarriers, -1, symbols.shape[-1])
    if "is_known" not in reference.arrays:
        return given_frame(symbols, settings)
    is_known, offsets_hz = stored(reference, "is_known") > 0, offsets_of(settings, symbols.shape[2])
    if settings.schemes:
        return Frame(symbols, is_known, offsets_hz, schemes=_stored_schemes(reference))
    shapes = alphabets(settings, reference.arrays.get(COMPOSITION))
    patterns = [
        [Pattern(x, y, *shape) for x, y, shape in zip(rows, labels, shapes, strict=True)]
        for rows, labels in zip(symbols, stored(reference, "labels").astype(np.int32), strict=True)
    ]
    return Frame(symbols, is_known, offsets_hz, patterns)


def stored_patterns(reference: Reference) -> list[Pattern]:
    """The polarizations of the lowest subcarrier, or the only one; none if blind, or with codes."""
    if reference.settings.get("blind"):
        return []
    return next(iter(stored_frame(reference).patterns), [])


def _stored_schemes(reference: Reference) -> dict[str, Turns]:
    names = [key.split("/")[1] for key in reference.arrays if key.endswith("/turn")]
    schemes = {}
    for name in sorted(names, key=lambda each: stored(reference, f"schemes/{each}/turn")[0]):
        generator, levels, slots, words = (
            stored(reference, f"schemes/{name}/{part}")
            for part in ("generator", "levels", "slots", "payload")
        )
        schemes[name] = Turns(Code(generator, Constellation(tuple(levels.tolist()))), slots, words)
    return schemes


def given_frame(symbols: Complex, settings: ScCoherentSettings) -> Frame:
    """That of a lab's own symbols (subcarriers, polarizations, symbols).

    Pilots that differ from the data are found wherever they lie. Others start at symbol 0.
    """
    spacing, uncounted = settings.pilot_spacing, settings.uncounted

    def read(more: list[tuple[int, ...]]) -> tuple[list[list[Pattern]], Mask]:
        found = [read_patterns(x, settings.constellations(), [*uncounted, *more]) for x in symbols]
        if len({len(each[0].values) for each in found}) > 1:
            raise SettingsError("the subcarriers' symbols must all repeat with the same period")
        flat = [each for row in found for each in row]
        return found, np.all([(x.labels < 0) & (x.values != 0) for x in flat], axis=0)

    patterns, is_known = read([])
    if spacing and not any(is_known[at::spacing].mean() > 0.5 for at in range(spacing)):
        patterns, is_known = read([(0, symbols.shape[2], spacing)])
    values = np.array([[each.values for each in row] for row in patterns])
    return Frame(values, is_known, offsets_of(settings, symbols.shape[2]), patterns)
