"""One FEC for each of a code's two layers, with the first decoded before it is subtracted."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from labdsp._types import Integer, Real
from labdsp.coding.linear_detection import Layers, second_layer_llr
from labdsp.coding.pt_codes import Code
from labdsp.systems.fec import Fec, FrameCounter

_NAMES = ("first_layer", "second_layer")


class _Waiting(NamedTuple):
    """The words whose first layer is not yet wholly decoded, and the place of the word after."""

    layers: Layers
    bits: Integer
    stop: int


class LayeredCounter:
    """As `FrameCounter`, for a scheme whose words each hold bits of two streams of frames.

    Args:
        codes: Those of the first and of the second half of each word.
        code: The polarization-time code.
        sent: (words, bits), one period, used only for the comparison.
    """

    def __init__(self, codes: Sequence[Fec], code: Code, sent: Integer) -> None:
        self._code, self._period, self._half = code, len(sent), code.bits // 2
        halves = np.split(sent, 2, axis=1)
        self._counters = [
            FrameCounter(x, half.ravel()) for x, half in zip(codes, halves, strict=True)
        ]
        self._block_words = codes[0].interleaver.size // self._half + 2
        self._waiting: _Waiting | None = None

    def add(self, llr: Real | Layers, start: int) -> None:
        """Take the next stretch, whose first bit has the place `start` in the period.

        Plain LLRs (copies, bits) are decoded as they are, with no cancellation.
        """
        if isinstance(llr, Layers):
            self._cancel(llr, start // self._code.bits)
            return
        halves = llr.reshape(len(llr), -1, 2, self._half)
        for layer, counter in enumerate(self._counters):
            counter.add(halves[:, :, layer].reshape(len(llr), -1), start // 2)

    def _cancel(self, layers: Layers, start: int) -> None:
        (first, second), half, copies = self._counters, self._half, len(layers.first_llr)
        stop = start + layers.first_llr.shape[1]
        blocks = first.add(layers.first_llr.reshape(copies, -1), start * half)
        bits, earlier = np.full((copies, (stop - start) * half), -1, np.int8), 0
        if (waiting := self._waiting) and (start - waiting.stop) % self._period == 0:
            pairs = zip(waiting.layers, layers, strict=True)
            layers = Layers(*(np.concatenate(pair, axis=1) for pair in pairs))
            bits, earlier = np.hstack([waiting.bits, bits]), waiting.bits.shape[1]
        for place, decoded in blocks:
            bits[:, earlier + place : earlier + place + decoded.shape[1]] = decoded
        words, done = bits.reshape(copies, -1, half), 0
        start = stop - words.shape[1]
        edges = np.diff((words[0] >= 0).all(axis=1), prepend=False, append=False)
        for low, done in np.flatnonzero(edges).reshape(-1, 2).tolist():
            own = Layers(*(each[:, low:done] for each in layers))
            llr = second_layer_llr(self._code.constellation, own, words[:, low:done])
            second.add(llr, (start + low) * half)
        kept = max(done, words.shape[1] - self._block_words)
        left = Layers(*(each[:, kept:].copy() for each in layers))
        self._waiting = _Waiting(left, bits[:, kept * half :].copy(), stop)

    def figures(self) -> dict[str, Any]:
        """Those of both layers together, and each one's frames; all None unless both have any."""
        first, second = (each.figures() for each in self._counters)
        figures: dict[str, Any] = dict.fromkeys(first)
        if first["frames"] and second["frames"]:
            figures = {key: first[key] + second[key] for key in first}
            figures["post_fec_ber"] = figures["post_fec_errors"] / figures["post_fec_bits"]
        for name, own in zip(_NAMES, (first, second), strict=True):
            figures |= {f"{name}_{key}": own[key] for key in ("frames", "frame_errors")}
        return figures

    def warnings(self, name: str) -> list[str]:
        """As `FrameCounter.warnings`."""
        pairs = zip(self._counters, ("first", "second"), strict=True)
        return [text for x, layer in pairs for text in x.warnings(f"{name}'s {layer} layer")][:1]
