"""Half-symbol-spaced filters on subcarriers and their mirrors, with one carrier phase for all.

A *branch* is one subcarrier's signal, and gives one or two polarizations. A transmitter's IQ
imbalance and skew put the conjugate of the mirror subcarrier into it. That part turns against the
carrier, so the two parts are filtered apart, and joined once the phase is known.
"""

from dataclasses import dataclass

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import BLOCK
from labdsp._types import Complex, Integer

BLOCK_SYMBOLS = 256
"""The taps are constant over this many symbols."""


@dataclass(frozen=True, eq=False)
class Parts:
    """Filtered symbols that still hold the carrier's phase. Arrays are (branches, rows, symbols).

    Attributes:
        direct: From each branch's own signal.
        image: From its mirror's, not yet conjugated; None if the mirrors were not used.
    """

    direct: Complex
    image: Complex | None

    def at(self, places: Integer) -> "Parts":
        """Those of some symbols."""
        image = None if self.image is None else self.image.take(places, 2)
        return Parts(self.direct.take(places, 2), image)

    def image_share(self) -> float:
        """The most that a branch takes from its mirror, as a share of its power."""
        if self.image is None:
            return 0.0
        own, other = (
            np.square(np.abs(x[..., ::64])).sum((1, 2)) for x in (self.direct, self.image)
        )
        return float((other / (own + other)).max())

    def products(self, wanted: Complex) -> Complex:
        """(symbols,), whose angles undo the carrier's phase against `wanted`, of the same shape."""
        total = np.zeros(self.direct.shape[2], np.complex64)
        _correlate(self.direct, wanted, np.float32(1), total)
        if self.image is not None:
            _correlate(self.image, wanted, np.float32(-1), total)
        return total

    def joined(self, factors: Complex, in_place: bool = False) -> Complex:
        """The equalised symbols, for the factors (symbols,) that undo the carrier's phase.

        Made `in_place`, they overwrite `direct`.
        """
        outputs = np.multiply(self.direct, factors, out=self.direct if in_place else None)
        if self.image is not None:
            _add_image(self.image, factors, outputs)
        return outputs


@dataclass(frozen=True, eq=False)
class PairFilter:
    """Taps that may change along the record.

    Attributes:
        taps: complex64 (branches, blocks, rows, inputs, taps), which act as a plain sum of
            products. The inputs are the branch's polarizations, and then any of its mirror.
        mirrors: (branches,), each one's mirror; None if those are not used.
        tracked_symbols: The time over which the taps follow the channel; None if it holds still.
    """

    taps: Complex
    mirrors: Integer | None
    tracked_symbols: float | None = None

    def run(self, signal: Complex) -> Parts:
        """Filter (branches, polarizations, samples), whose symbol n is at the sample 2 n."""
        lanes, shape = signal.shape[1], (len(signal), self.taps.shape[2], signal.shape[2] // 2)
        direct = np.empty(shape, np.complex64)
        image = None if self.mirrors is None else np.empty_like(direct)
        for branch, taps in enumerate(self.taps):
            _filter(signal[branch], np.ascontiguousarray(taps[:, :, :lanes]), direct[branch])
            if self.mirrors is not None and image is not None:
                mirrored = np.ascontiguousarray(taps[:, :, lanes:])
                _filter(signal[self.mirrors[branch]], mirrored, image[branch])
        return Parts(direct, image)


@kernel
def _filter(signal: Complex, taps: Complex, outputs: Complex) -> None:
    """Even and odd samples are laid apart, so that each tap serves a vector of symbols."""
    rows, lanes, count = taps.shape[1:]
    width = BLOCK_SYMBOLS + count // 2 + 1
    planar = np.empty((lanes, 4, width), np.float32)
    result = np.empty((2, BLOCK_SYMBOLS), np.float32)
    edge = np.empty(2 * width, np.complex64)
    for block in range(-(-outputs.shape[1] // BLOCK_SYMBOLS)):
        first = block * BLOCK_SYMBOLS
        start = 2 * first - count // 2
        for lane in range(lanes):
            source = signal[lane, max(start, 0) : start + 2 * width]
            if len(source) < len(edge):
                edge[:] = 0
                for n in range(len(source)):
                    edge[max(-start, 0) + n] = source[n]
                source = edge
            floats = source.view(np.float32)
            for n in range(width):
                for part in range(4):
                    planar[lane, part, n] = floats[4 * n + part]
        for row in range(rows):
            for n in range(0, BLOCK_SYMBOLS, BLOCK):
                rr = ii = ri = ir = simd.splat_block(0)
                for lane in range(lanes):
                    for t in range(count):
                        at = (4 * lane + 2 * (t & 1)) * width + n + (t >> 1)
                        x, y = simd.load_block(planar, at), simd.load_block(planar, at + width)
                        w = taps[block, row, lane, t]
                        rr, ii = rr + x * w.real, ii + y * w.imag
                        ri, ir = ri + x * w.imag, ir + y * w.real
                simd.store(result, n, rr - ii)
                simd.store(result, BLOCK_SYMBOLS + n, ri + ir)
            target = outputs[row, first : first + BLOCK_SYMBOLS].view(np.float32)
            for n in range(len(target) // 2):
                target[2 * n], target[2 * n + 1] = result[0, n], result[1, n]


@kernel
def _correlate(parts: Complex, wanted: Complex, sign: np.float32, total: Complex) -> None:
    """Add `wanted`, or with a negative sign its conjugate, times the conjugate of `parts`."""
    sums = total.view(np.float32)
    for branch in range(len(parts)):
        for row in range(parts.shape[1]):
            y, x = parts[branch, row].view(np.float32), wanted[branch, row].view(np.float32)
            for n in range(len(total)):
                real, imag = x[2 * n], sign * x[2 * n + 1]
                sums[2 * n] += real * y[2 * n] + imag * y[2 * n + 1]
                sums[2 * n + 1] += imag * y[2 * n] - real * y[2 * n + 1]


@kernel
def _add_image(image: Complex, factors: Complex, outputs: Complex) -> None:
    for branch in range(len(image)):
        for row in range(image.shape[1]):
            source, target = image[branch, row], outputs[branch, row]
            for n in range(len(factors)):
                target[n] += (source[n] * factors[n]).conjugate()
