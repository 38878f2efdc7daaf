"""A frame's data beyond its symbols: its net rate, and its errors after FEC and the matcher."""

import itertools
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from labdsp._types import Real
from labdsp.analysis.counting import Tally
from labdsp.records import Reference
from labdsp.systems.payload import AfterFec, shared, stored
from labdsp.systems.single_carrier.coherent.frame import COMPOSITION, stored_frame
from labdsp.systems.single_carrier.coherent.recover import Decoded
from labdsp.systems.single_carrier.coherent.settings import ScCoherentSettings

if TYPE_CHECKING:
    from labdsp.systems.fec import Fec
    from labdsp.systems.shaping import Shaping


@shared
def _restore(reference: Reference) -> "tuple[Fec | None, Shaping | None]":
    settings = ScCoherentSettings.parse(reference.settings, "the stored transmitter settings")
    if not (settings.fec or settings.entropy):
        return None, None
    from labdsp.coding.matcher import Matcher
    from labdsp.systems import fec, shaping

    code = fec.restore(settings.fec, reference.arrays) if settings.fec else None
    if not settings.entropy:
        return code, None
    return code, shaping.Shaping(Matcher(tuple(stored(reference, COMPOSITION).tolist())), code)


def after_fec(reference: Reference) -> AfterFec | None:
    """A counter for the pieces' `streams`, if there is FEC or a matcher."""
    code, chosen = _restore(reference)
    if not (code or chosen):
        return None
    from labdsp.systems import fec, shaping

    counters = {
        name: shaping.ShapedCounter(chosen, bits)
        if chosen
        else code and fec.FrameCounter(code, bits)
        for name, bits in stored_frame(reference).bits().items()
    }
    return AfterFec(counters, str(code or ""))


@shared
def rates(reference: Reference) -> dict[str, Any]:
    """The rate of the data symbols' bits, and what the FEC and the matcher leave of it."""
    settings = ScCoherentSettings.parse(reference.settings, "the stored transmitter settings")
    frame, (code, chosen) = stored_frame(reference), _restore(reference)
    bits = {name: len(each) for name, each in frame.bits().items()}
    raw_bps = sum(bits.values()) / frame.period * settings.symbol_rate_hz
    facts: dict[str, Any] = {"raw_rate_bps": raw_bps, "net_rate_bps": raw_bps}
    if code:
        facts |= {"fec": str(code), "fec_rate": code.rate, "net_rate_bps": raw_bps * code.rate}
        facts["fec_frames"] = {name: code.frames_in(count) for name, count in bits.items()}
    if chosen:
        matcher = chosen.matcher
        facts |= {"entropy": 2 + 2 * matcher.entropy, "net_rate_bps": raw_bps * chosen.rate}
        facts["matcher"] = f"{matcher.k} bits in {matcher.n} amplitudes"
    return facts


def rate_figures(reference: Reference) -> dict[str, Any]:
    """The net rate that was sent, for a result; nothing where no code or matcher defines it."""
    return {"net_rate_bps": rates(reference)["net_rate_bps"]} if any(_restore(reference)) else {}


def streams(
    decoded: Decoded, counted: Mapping[str, tuple[Tally, Real]]
) -> Iterator[tuple[str, Real, int]]:
    """A piece's `streams`, for patterns in which every symbol is data."""
    for stream, labels, places in zip(
        decoded.found.streams, decoded.labels, decoded.places, strict=True
    ):
        llr, places = counted[stream.name][1], places[labels >= 0]
        jumps = np.flatnonzero(np.diff(places) % len(stream.pattern.values) != 1) + 1
        for start, stop in itertools.pairwise([0, *jumps, len(places)]):
            yield stream.name, llr[:, start:stop].T.reshape(1, -1), int(places[start]) * len(llr)
