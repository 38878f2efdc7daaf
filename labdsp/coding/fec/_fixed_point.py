"""Layered min-sum in 16 bits, for hard decisions: `_layered`'s schedule on twice as many lanes.

Min-sum does not depend on the scale of its input, so each frame is scaled to suit the integers.
A belief is ln(P(0)/P(1)) here too.
"""

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import shorts
from labdsp._simd.shorts import LANES
from labdsp._types import Integer, Real

_TYPICAL = 256
"""The geometric mean of a frame's magnitudes becomes this many steps."""
_LARGEST_MESSAGE = 16 * _TYPICAL
"""Far below the largest belief, so that one which has saturated keeps its sign."""
_LARGEST_BELIEF = 32767
_TILE = 256
"""Frames are exchanged so many bits at a time, whose vectors then stay in the nearest cache."""


def decide(llr: Real, starts: Integer, columns: Integer, limit: int, scale: float) -> Integer:
    """uint8 (frames, n): the decisions on float32 LLRs after at most `limit` iterations."""
    sizes = (llr.shape[1], len(columns), int(np.diff(starts).max()))
    beliefs, messages, scratch = (simd.aligned(size * LANES // 2).view(np.int16) for size in sizes)
    beliefs[:] = 0
    bits = np.empty(llr.shape, np.uint8)
    factors = np.full(LANES, min(round(scale * 2**16), 2**16 - 1), np.uint16).view(np.int16)
    graph = starts.astype(np.uint32), (columns * LANES).astype(np.uint32)
    _run(llr, _gains(llr.view(np.int32)), *graph, limit, factors, beliefs, messages, scratch, bits)
    return bits


@kernel
def _gains(patterns: Integer) -> Real:
    """A float's bits grow as its logarithm, so their mean is near that of the geometric mean.

    Zeros are left out, and so is a frame's largest magnitude, which known bits share.
    """
    means = np.empty(len(patterns), np.int32)
    for frame in range(len(patterns)):
        row, top, total, count = patterns[frame], np.int32(0), np.int64(0), np.int64(0)
        for i in range(len(row)):
            top = max(top, np.int32(row[i] & 0x7FFFFFFF))
        for i in range(len(row)):
            size = np.int32(row[i] & 0x7FFFFFFF)
            counts = (size > 0) & (size < top)
            total, count = total + size * counts, count + counts
        means[frame] = total // count if count else top
    return np.float32(-_TYPICAL) / np.maximum(means.view(np.float32), np.float32(1e-30))


@kernel
def _run(
    llr: Real,
    gains: Real,
    starts: Integer,
    places: Integer,
    limit: int,
    factors: Integer,
    beliefs: Integer,
    messages: Integer,
    scratch: Integer,
    bits: Integer,
) -> None:
    held, taken = np.full(LANES, -1, np.int64), np.full(LANES, -1, np.int64)
    iterations, failing = np.zeros(LANES, np.int64), np.zeros(LANES, np.int16)
    kept = np.zeros(LANES, np.int16)  # 0 where a lane's messages belong to its last frame
    started = 0
    while True:
        for lane in range(LANES):
            goes_on = held[lane] >= 0 and failing[lane] < 0 and iterations[lane] < limit
            kept[lane] = -1 if goes_on else 0
            if not goes_on:
                taken[lane] = started if started < len(llr) else -1
                started, iterations[lane] = started + 1, 0
        _exchange(llr, gains, beliefs, bits, held, taken)
        held[:] = taken
        if held.max() < 0:
            return
        _min_sum(starts, places, beliefs, messages, scratch, kept, factors)
        for lane in range(LANES):
            iterations[lane] += 1
            failing[lane] = -1 if held[lane] < 0 or iterations[lane] == limit else 0
        _test_checks(starts, places, beliefs, failing)


@kernel
def _exchange(
    llr: Real, gains: Real, beliefs: Integer, bits: Integer, held: Integer, taken: Integer
) -> None:
    """Where a lane changes its frame, give out the old one's decisions and take the new one in."""
    steps, most = np.empty(_TILE, np.int16), np.float32(_LARGEST_BELIEF)
    signs = np.empty(_TILE, np.uint32)
    for first in range(0, llr.shape[1] * (held != taken).any(), _TILE):
        count = min(_TILE, llr.shape[1] - first)
        for i in range(count):
            signs[i] = shorts.negative_lanes(shorts.load(beliefs, (first + i) * LANES))
        for lane in range(LANES):
            if held[lane] == taken[lane]:
                continue
            tile = beliefs[first * LANES + lane :]
            if held[lane] >= 0:
                target, mask = bits[held[lane], first:], np.uint32(1 << lane)
                for i in range(count):
                    target[i] = np.uint32(signs[i] & mask) != 0
            if taken[lane] >= 0:
                source, gain = llr[taken[lane], first:], gains[taken[lane]]
                for i in range(count):
                    steps[i] = np.int32(np.rint(min(max(source[i] * gain, -most), most)))
                for i in range(count):
                    tile[np.uint64(i * LANES)] = steps[i]


@kernel
def _test_checks(starts: Integer, places: Integer, beliefs: Integer, failing: Integer) -> None:
    """Make the lanes of `failing` negative that fail a check."""
    failed = shorts.load(failing, 0)
    for check in range(len(starts) - 1):
        signs = shorts.splat(0)
        for edge in range(starts[check], starts[check + 1]):
            signs = shorts.bit_xor(signs, shorts.load(beliefs, places[edge]))
        failed = shorts.bit_or(failed, signs)
        if check % 8 == 0 and shorts.negative_lanes(failed) == (1 << LANES) - 1:
            break
    shorts.store(failing, 0, failed)


@kernel
def _min_sum(
    starts: Integer,
    places: Integer,
    beliefs: Integer,
    messages: Integer,
    scratch: Integer,
    kept: Integer,
    factors: Integer,
) -> None:
    keep = shorts.load(kept, 0)
    for check in range(len(starts) - 1):
        first, stop = starts[check], starts[check + 1]
        least = second = shorts.splat(_LARGEST_MESSAGE)
        signs = shorts.splat(0)
        for edge in range(first, stop):
            old = shorts.bit_and(keep, shorts.load(messages, edge * LANES))
            value = shorts.subtract(shorts.load(beliefs, places[edge]), old)
            shorts.store(scratch, (edge - first) * LANES, value)
            size = shorts.absolute(value)
            second = shorts.minimum(second, shorts.maximum(least, size))
            least = shorts.minimum(least, size)
            signs = shorts.bit_xor(signs, value)
        factor = shorts.load(factors, 0)  # read here, or LLVM would widen it and multiply slowly
        usual = shorts.negate_where(shorts.scale(least, factor), signs)
        to_weakest = shorts.negate_where(shorts.scale(second, factor), signs)
        for edge in range(first, stop):
            value = shorts.load(scratch, (edge - first) * LANES)
            message = shorts.where_equal(least, shorts.absolute(value), to_weakest, usual)
            message = shorts.negate_where(message, value)
            shorts.store(messages, edge * LANES, message)
            shorts.store(beliefs, places[edge], shorts.add(value, message))
