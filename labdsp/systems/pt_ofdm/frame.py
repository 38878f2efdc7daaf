"""The resource grid that transmitter and receiver share."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask
from labdsp.coding.constellation import Constellation
from labdsp.coding.pt_codes import Code
from labdsp.records import Reference
from labdsp.systems.payload import stored
from labdsp.systems.pt_ofdm.settings import PtOfdmSettings

NAME = "pt-ofdm"
_STORED = ("subcarriers", "pilot_subcarriers", "training", "pilots")
Payload = Mapping[str, Integer]
"""By scheme, the words of one period: (independent subcarriers, codewords)."""


@dataclass(frozen=True, eq=False)
class Scheme:
    """A code and the independent subcarriers that carry it."""

    code: Code
    subcarriers: Integer


@dataclass(frozen=True, eq=False)
class Frame:
    """Everything about the signal but its payload, which no estimator is given.

    Attributes:
        settings: The transmitter's.
        subcarriers: (used,), every subcarrier with data or a pilot, ascending.
        pilot_subcarriers: (pilots,), ascending.
        training: (used, training symbols). Even symbols are sent on X alone, odd ones on Y.
        pilots: (pilots, 2, data symbols of a frame).
        schemes: By name.
    """

    settings: PtOfdmSettings
    subcarriers: Integer
    pilot_subcarriers: Integer
    training: Complex
    pilots: Complex
    schemes: Mapping[str, Scheme]

    @property
    def spacing_hz(self) -> float:
        """The distance between two subcarriers."""
        return self.settings.sample_rate_hz / self.settings.fft_size

    @property
    def edge_hz(self) -> float:
        """How far the band reaches from the carrier."""
        return float(np.abs(self.subcarriers).max() + 0.5) * self.spacing_hz

    @property
    def symbol_samples(self) -> int:
        """Samples in a symbol, with its prefix."""
        return self.settings.fft_size + self.settings.cyclic_prefix

    @property
    def symbol_s(self) -> float:
        """How long a symbol lasts."""
        return self.symbol_samples / self.settings.sample_rate_hz

    @property
    def duration_s(self) -> float:
        """How long a frame lasts."""
        return self.settings.frame_symbols * self.symbol_s

    def is_training(self, symbols: Integer) -> Mask:
        """Which of `symbols`, counted from the start of any frame, are training."""
        return symbols % self.settings.frame_symbols < self.settings.training_symbols

    def rows(self, subcarriers: Integer) -> Integer:
        """Where `subcarriers` stand in an array over the used ones."""
        return np.searchsorted(self.subcarriers, subcarriers)

    def both_sidebands(self, subcarriers: Integer) -> Integer:
        """Independent subcarriers, followed by their mirrors if the signal is Hermitian."""
        return subcarriers if self.settings.iq else np.concatenate([subcarriers, -subcarriers])

    @functools.cached_property
    def known(self) -> Complex:
        """(used, 2, symbols of a frame): training and pilots, and zero where data goes."""
        known = np.zeros((len(self.subcarriers), 2, self.settings.frame_symbols), np.complex64)
        for symbol, values in enumerate(self.training.T):
            known[:, symbol % 2, symbol] = values
        known[self.rows(self.pilot_subcarriers), :, self.settings.training_symbols :] = self.pilots
        return known

    def known_pilots(self, symbols: Integer) -> Complex:
        """(pilots, 2, symbols): what the pilot subcarriers carry, in training symbols as well."""
        pilots = self.known[self.rows(self.pilot_subcarriers)]
        return pilots.take(symbols % self.settings.frame_symbols, axis=2)


def store(frame: Frame, payload: Payload) -> Reference:
    """The form in which files keep a frame and its payload."""
    arrays: dict[str, Array] = {name: getattr(frame, name) for name in _STORED}
    for name, scheme in frame.schemes.items():
        arrays[f"schemes/{name}/generator"] = scheme.code.generator
        arrays[f"schemes/{name}/levels"] = np.array(scheme.code.constellation.levels)
        arrays[f"schemes/{name}/subcarriers"] = scheme.subcarriers
        word_type = np.min_scalar_type((1 << scheme.code.bits) - 1)
        arrays[f"schemes/{name}/payload"] = np.ascontiguousarray(payload[name], word_type)
    unused = {key for key in ("non_uniform", "fec") if getattr(frame.settings, key) is None}
    return Reference(NAME, frame.settings.model_dump(mode="json", exclude=unused), arrays)


def restore(reference: Reference) -> tuple[Frame, Payload]:
    """The inverse of `store`. The stored arrays count, not what the settings would make today."""
    settings = PtOfdmSettings.parse(reference.settings, "the transmit file's settings")
    schemes, payload = {}, {}
    for name in settings.scheme_names:
        generator, levels, subcarriers, payload[name] = (
            stored(reference, f"schemes/{name}/{part}")
            for part in ("generator", "levels", "subcarriers", "payload")
        )
        schemes[name] = Scheme(Code(generator, Constellation(tuple(levels.tolist()))), subcarriers)
    parts = {name: stored(reference, name) for name in _STORED}
    return Frame(settings, **parts, schemes=schemes), payload
