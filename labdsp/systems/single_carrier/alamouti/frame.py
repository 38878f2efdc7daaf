"""The layout of a period, which transmitter and receiver share."""

import functools
from dataclasses import dataclass

import numpy as np

from labdsp._types import Complex, Integer, Mask
from labdsp.coding import differential
from labdsp.errors import DecodeError
from labdsp.records import Reference
from labdsp.systems.payload import stored
from labdsp.systems.single_carrier.alamouti.settings import ScAlamoutiSettings

NAME = "sc-alamouti"
SCHEME = "alamouti"
LANE = "IF"
BITS_PER_PAIR = 4

_KNOWN_SYMBOLS_SEED = 2016
"""Known pairs do not follow the payload's seed, so a wrong payload can be named as such."""


@dataclass(frozen=True, eq=False)
class Frame:
    """What a receiver knows of a period.

    Attributes:
        settings: The transmitter's.
        is_known: (pairs,).
        quadrants: (2, known pairs), those of the known pairs' first and second symbols.
    """

    settings: ScAlamoutiSettings
    is_known: Mask
    quadrants: Integer

    @classmethod
    def design(cls, settings: ScAlamoutiSettings) -> "Frame":
        """Place the known pairs, and draw them."""
        is_known = _known_places(settings)
        rng = np.random.default_rng(_KNOWN_SYMBOLS_SEED)
        return cls(settings, is_known, rng.integers(4, size=(2, is_known.sum()), dtype=np.uint8))

    @property
    def payload_pairs(self) -> int:
        """In a period."""
        return int(np.count_nonzero(~self.is_known))

    @functools.cached_property
    def known(self) -> Complex:
        """(2, pairs), zero at the payload."""
        known = np.zeros((2, len(self.is_known)), np.complex64)
        known[:, self.is_known] = differential.QPSK[self.quadrants]
        return known

    def symbols(self, payload: Integer) -> Complex:
        """(2, pairs) from labels (2, payload pairs). The two rows are coded apart."""
        return differential.encode(payload, self.quadrants, self.is_known)


def polarizations(pairs: Complex) -> Complex:
    """The x and y streams (2, 2 x pairs): S1 then -S2* on x, and S2 then S1* on y."""
    return np.stack([pairs, np.stack([-pairs[1], pairs[0]]).conj()], axis=-1).reshape(2, -1)


def restore(reference: Reference) -> tuple[Frame, Integer]:
    """The frame and the payload of a stored transmission."""
    settings = ScAlamoutiSettings.parse(reference.settings, "the stored transmitter settings")
    frame = Frame(settings, _known_places(settings), stored(reference, "known_quadrants"))
    payload = stored(reference, "payload")
    shapes = ((2, settings.pairs - frame.payload_pairs), (2, frame.payload_pairs))
    for array, shape in zip((frame.quadrants, payload), shapes, strict=True):
        if array.shape != shape or array.dtype != np.uint8 or array.max() > 3:
            raise DecodeError("the transmit data does not fit its own settings: make it again")
    return frame, payload


def payload_bits(payload: Integer) -> Integer:
    """uint8 (bits,) in the order of sending: pair by pair, each label's high bit first."""
    return np.stack([payload.T >> 1, payload.T & 1], axis=-1).ravel()


def _known_places(settings: ScAlamoutiSettings) -> Mask:
    is_known = np.arange(settings.pairs) < settings.training_pairs
    if settings.known_pair_spacing:
        is_known[:: settings.known_pair_spacing] = True
    return is_known
