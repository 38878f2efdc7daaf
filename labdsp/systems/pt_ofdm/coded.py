"""Where FEC frames lie on the grid. Each scheme has its own stream of them.

A stream runs through the bits of a word, then up the scheme's subcarriers, then on in time, so
that a frame takes as little of a record as it can.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._types import Integer, Mask
from labdsp.records import Reference
from labdsp.systems import fec
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.ofdm.detect.codewords import Decoded
from labdsp.systems.ofdm.detect.count_codewords import align
from labdsp.systems.ofdm.frame import Payload
from labdsp.systems.pt_ofdm.frame import PtFrame, store
from labdsp.systems.result import Result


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


class PostFec:
    """Counts every scheme's errors after FEC, over the pieces of a record."""

    def __init__(
        self, frame: PtFrame, payload: Payload, settings: FecSettings, reference: Reference
    ) -> None:
        self._frame, self._payload = frame, payload
        self._fec = fec.restore(settings, reference.arrays)
        self._counters: dict[str, fec.FrameCounter] = {}

    def start(self) -> Callable[[Decoded, Integer, Mask], None]:
        """Count afresh, and return `add`."""
        for name, scheme in self._frame.schemes.items():
            shifts = np.arange(scheme.code.bits, dtype=np.uint8)[::-1]
            bits = self._payload[name].T[..., None] >> shifts & 1
            self._counters[name] = fec.FrameCounter(self._fec, bits.astype(np.uint8).ravel())
        return self.add

    def add(self, decoded: Decoded, symbols: Integer, counted: Mask) -> None:
        """Take the next piece, as `count_errors` does."""
        pairs, places = align(decoded, self._frame, self._payload, symbols, counted)
        for name, (detection, _) in decoded.items():
            rows, bits = len(self._payload[name]), detection.llr.shape[1]
            llr = detection.llr.take(pairs, axis=2).reshape(-1, rows * bits, len(pairs))
            streams = llr.swapaxes(1, 2).reshape(len(llr), -1)
            self._counters[name].add(streams, int(places[0]) * rows * bits)

    def extend(self, result: Result) -> Result:
        """`result` with the figures after FEC."""
        schemes = {
            name: replace(scheme, extra={**scheme.extra, **self._counters[name].figures()})
            for name, scheme in result.schemes.items()
        }
        warnings = [text for name, each in self._counters.items() for text in each.warnings(name)]
        return replace(
            result,
            schemes=schemes,
            figures={**result.figures, "fec": str(self._fec)},
            warnings=(*result.warnings, *warnings),
        )


def _period_bits(frame: PtFrame) -> dict[str, int]:
    return {
        name: frame.settings.codewords * len(scheme.subcarriers) * scheme.code.bits
        for name, scheme in frame.schemes.items()
    }
