"""Where FEC frames lie on the grid. Each scheme has its own stream of them.

A stream runs through the bits of a word, then up the scheme's subcarriers, then on in time, so
that a frame takes as little of a record as it can. A scheme with a code for each layer has two
streams: one through the first half of each word, and one through the second.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._types import Array
from labdsp.analysis.counting import bits_of
from labdsp.records import Reference
from labdsp.systems import fec
from labdsp.systems.layered_fec import LayeredCounter
from labdsp.systems.ofdm.frame import Payload
from labdsp.systems.payload import AfterFec
from labdsp.systems.pt_ofdm.frame import PtFrame, store


def encode(frame: PtFrame, rng: np.random.Generator) -> tuple[Payload, Reference]:
    """A period of FEC frames with random messages, and the form in which files keep it."""
    settings, streams = frame.settings, _streams(frame)
    codes, arrays = {}, dict[str, Array]()
    for key in dict.fromkeys(key for own in streams.values() for key in own):
        shortest = min(own[key] for own in streams.values() if key in own)
        codes[key] = fec.design(getattr(settings, key), settings.files, shortest, rng)
        arrays |= {key.removesuffix("fec") + name: x for name, x in codes[key].arrays().items()}
    payload = {}
    for name, scheme in frame.schemes.items():
        shape, width = (settings.codewords, len(scheme.subcarriers)), scheme.code.bits
        parts = [codes[x].fill(bits, rng).reshape(*shape, -1) for x, bits in streams[name].items()]
        bits = np.concatenate(parts or [rng.integers(2, size=(*shape, width))], axis=2)
        payload[name] = (bits @ (1 << np.arange(width)[::-1])).T
    filled = settings.model_copy(update={key: code.settings for key, code in codes.items()})
    reference = store(replace(frame, settings=filled), payload)
    return payload, replace(reference, arrays={**reference.arrays, **arrays})


def summarise(frame: PtFrame, reference: Reference) -> dict[str, Any]:
    """The codes, the share of all bits that are message bits, and the frames in a period."""
    codes, streams = _restore(frame, reference), _streams(frame)
    every = frame.settings.codewords * sum(
        len(scheme.subcarriers) * scheme.code.bits for scheme in frame.schemes.values()
    )
    parity = sum((1 - codes[x].rate) * bits for own in streams.values() for x, bits in own.items())
    frames = {
        name: sum(codes[key].frames_in(bits) for key, bits in own.items())
        for name, own in streams.items()
    }
    rate = codes["fec"].rate if frame.settings.first_layer_fec is None else 1 - parity / every
    return {"fec": _describe(codes), "fec_rate": rate, "fec_frames": frames}


def after_fec(frame: PtFrame, payload: Payload, reference: Reference) -> AfterFec:
    """Counts the errors of every scheme that has FEC."""
    codes, counters = _restore(frame, reference), dict[str, fec.FrameCounter | LayeredCounter]()
    for name, own in _streams(frame).items():
        code = frame.schemes[name].code
        sent = bits_of(payload[name].T, code.bits).reshape(-1, code.bits)
        if "fec" in own:
            counters[name] = fec.FrameCounter(codes["fec"], sent.ravel())
        elif own:
            counters[name] = LayeredCounter([codes[key] for key in own], code, sent)
    return AfterFec(counters, _describe(codes))


def _streams(frame: PtFrame) -> dict[str, dict[str, int]]:
    """For each scheme, the bits of a period that each of its codes fills, by that code's key."""
    streams = {}
    for name, scheme in frame.schemes.items():
        keys = frame.settings.fec_keys(name)
        bits = frame.settings.codewords * len(scheme.subcarriers) * scheme.code.bits
        streams[name] = {key: bits // len(keys) for key in keys}
    return streams


def _restore(frame: PtFrame, reference: Reference) -> dict[str, fec.Fec]:
    codes = {}
    for key in dict.fromkeys(key for own in _streams(frame).values() for key in own):
        prefix, stored = key.removesuffix("fec"), reference.arrays
        arrays = {x.removeprefix(prefix): stored[x] for x in stored if x.startswith(key)}
        codes[key] = fec.restore(getattr(frame.settings, key), arrays)
    return codes


def _describe(codes: dict[str, fec.Fec]) -> str:
    return "; ".join(
        str(code) if key == "fec" else f"silver's {key.partition('_')[0]} layer: {code}"
        for key, code in codes.items()
    )
