"""The AWG's waveform."""

from typing import Any

import numpy as np

from labdsp.records import Reference, Transmission
from labdsp.systems.payload import draw_bits
from labdsp.systems.result import Signals
from labdsp.systems.single_carrier.alamouti.frame import (
    BITS_PER_PAIR,
    NAME,
    SCHEME,
    Frame,
    payload_bits,
    polarizations,
    restore,
)
from labdsp.systems.single_carrier.alamouti.settings import ScAlamoutiSettings
from labdsp.systems.single_carrier.common import modulate


def transmit(settings: ScAlamoutiSettings, rng: np.random.Generator) -> Transmission:
    """One period with a random payload."""
    frame = Frame.design(settings)
    count = BITS_PER_PAIR * frame.payload_pairs
    settings, bits, arrays = draw_bits(settings, settings.fec, count, rng)
    payload = np.ascontiguousarray((2 * bits[0::2] + bits[1::2]).reshape(-1, 2).T)
    arrays |= {"known_quadrants": frame.quadrants, "payload": payload}
    reference = Reference(NAME, settings.model_dump(mode="json"), arrays)
    return modulate(polarizations(frame.symbols(payload)), settings, reference)


def data_rate_hz(reference: Reference) -> float:
    """Pairs of payload symbols a second."""
    frame, _ = restore(reference)
    return frame.settings.symbol_rate_hz / 2 * frame.payload_pairs / frame.settings.pairs


def sent(reference: Reference) -> Signals:
    """The data, pair by pair. The symbols are differentially coded, so steps carry the bits."""
    frame, payload = restore(reference)
    symbols = frame.symbols(payload).T[~frame.is_known].ravel()
    return Signals(sent_bits={SCHEME: payload_bits(payload)}, symbols={SCHEME: symbols})


def summarise(transmission: Transmission) -> dict[str, Any]:
    """The rates. The net one leaves out the training, the known pairs and the FEC's parity."""
    frame, _ = restore(transmission.reference)
    settings = frame.settings
    raw_bps = BITS_PER_PAIR / 2 * settings.symbol_rate_hz
    coded: dict[str, Any] = {}
    if settings.fec:
        from labdsp.systems import fec

        chosen = fec.restore(settings.fec, transmission.reference.arrays)
        coded = {"fec": str(chosen), "fec_rate": chosen.rate}
    return {
        "bandwidth_hz": (1 + settings.roll_off) * settings.symbol_rate_hz,
        "raw_rate_bps": raw_bps,
        "net_rate_bps": raw_bps * frame.payload_pairs / settings.pairs * coded.get("fec_rate", 1),
        **coded,
    }
