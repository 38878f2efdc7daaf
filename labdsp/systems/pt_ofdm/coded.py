"""Where FEC frames lie on the grid. Each scheme has its own stream of them.

A stream runs through the bits of a word, then up the scheme's subcarriers, then on in time, so
that a frame takes as little of a record as it can.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from labdsp.records import Reference
from labdsp.systems import fec
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.ofdm.frame import Payload
from labdsp.systems.pt_ofdm.frame import PtFrame, store


def encode(
    frame: PtFrame, settings: FecSettings, rng: np.random.Generator
) -> tuple[Payload, Reference]:
    """A period of FEC frames with random messages, and the form in which files keep it."""
    lengths = _period_bits(frame)
    chosen = fec.design(settings, frame.settings.files, min(lengths.values()), rng)
    payload = {}
    for name, scheme in frame.schemes.items():
        bits = chosen.fill(lengths[name], rng).reshape(
            -1, len(scheme.subcarriers), scheme.code.bits
        )
        payload[name] = (bits @ (1 << np.arange(scheme.code.bits)[::-1])).T
    filled = frame.settings.model_copy(update={"fec": chosen.settings})
    reference = store(replace(frame, settings=filled), payload)
    return payload, replace(reference, arrays={**reference.arrays, **chosen.arrays()})


def summarise(frame: PtFrame, settings: FecSettings, reference: Reference) -> dict[str, Any]:
    """The code, its rate, and the frames in a period."""
    chosen = fec.restore(settings, reference.arrays)
    frames = {name: chosen.frames_in(bits) for name, bits in _period_bits(frame).items()}
    return {"fec": str(chosen), "fec_rate": chosen.rate, "fec_frames": frames}


def _period_bits(frame: PtFrame) -> dict[str, int]:
    return {
        name: frame.settings.codewords * len(scheme.subcarriers) * scheme.code.bits
        for name, scheme in frame.schemes.items()
    }
