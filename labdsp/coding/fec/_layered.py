"""Layered belief propagation, with one frame in each lane of a vector.

A lane whose frame is done takes the next one at once, so one slow frame holds up no others.
In here a belief is ln(P(0)/P(1)), which makes a check's sign the plain product of its bits'.
"""

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Integer, Mask, Real

_LARGEST_MINIMUM = 1e6
_LARGEST_RATIO = 60.0
"""Sum-product's messages saturate here, inside the range of float32 probabilities."""
_LEAST_DOUBT = float(np.exp(-_LARGEST_RATIO))


def propagate(
    llr: Real, starts: Integer, columns: Integer, limit: int, min_sum_scale: float | None
) -> tuple[Integer, Mask]:
    """Decode float32 (frames, n) in place, by sum-product unless there is a `min_sum_scale`.

    Returns:
        The iterations that each frame took, and whether it satisfies every check.
    """
    sizes = (llr.shape[1], len(columns), 3 * int(np.diff(starts).max()))
    beliefs, messages, scratch = map(_vectors, sizes)
    return _run(
        llr, starts, columns * LANES, limit, min_sum_scale or 0.0, beliefs, messages, scratch
    )


def _vectors(count: int) -> Real:
    """Zeroed vectors, none of which straddles two cache lines."""
    floats = np.zeros((count + 1) * LANES, np.float32)
    first = -floats.ctypes.data // floats.itemsize % LANES
    return floats[first : first + count * LANES]


@kernel
def _run(
    llr: Real,
    starts: Integer,
    places: Integer,
    limit: int,
    scale: float,
    beliefs: Real,
    messages: Real,
    scratch: Real,
) -> tuple[Integer, Mask]:
    frames, n = llr.shape
    iterations, converged = np.zeros(frames, np.int32), np.zeros(frames, np.bool_)
    held = np.full(LANES, -1, np.int64)
    kept = np.zeros(LANES, np.float32)  # 0 where a lane's messages belong to its last frame
    passing = np.zeros(LANES, np.float32)
    started = finished = 0
    while finished < frames:
        for lane in range(LANES):
            kept[lane] = held[lane] >= 0
            if held[lane] < 0 and started < frames:
                held[lane], started = started, started + 1
                source = llr[held[lane]]
                for i in range(n):
                    beliefs[i * LANES + lane] = -source[i]
            passing[lane] = held[lane] >= 0
        if scale:
            _min_sum(starts, places, beliefs, messages, scratch, kept, scale)
        else:
            _sum_product(starts, places, beliefs, messages, scratch, kept)
        _test_checks(starts, places, beliefs, passing)
        for lane in range(LANES):
            frame = held[lane]
            if frame < 0:
                continue
            iterations[frame] += 1
            if passing[lane] or iterations[frame] == limit:
                converged[frame], held[lane], finished = passing[lane] > 0, -1, finished + 1
                target = llr[frame]
                for i in range(n):
                    target[i] = -beliefs[i * LANES + lane]
    return iterations, converged


@kernel
def _test_checks(starts: Integer, places: Integer, beliefs: Real, passing: Real) -> None:
    """Zero the lanes of `passing` that fail a check."""
    alive = simd.load(passing, 0)
    for check in range(len(starts) - 1):
        sign = simd.splat(1)
        for edge in range(starts[check], starts[check + 1]):
            sign *= simd.where_less(simd.load(beliefs, places[edge]), 0, -1, 1)
        alive = simd.where_less(sign, 0, 0, alive)
        if check % 8 == 0 and simd.total(alive) == 0:
            break
    simd.store(passing, 0, alive)


@kernel
def _min_sum(
    starts: Integer,
    places: Integer,
    beliefs: Real,
    messages: Real,
    scratch: Real,
    kept: Real,
    scale: float,
) -> None:
    keep = simd.load(kept, 0)
    for check in range(len(starts) - 1):
        first, stop = starts[check], starts[check + 1]
        least = second = simd.splat(_LARGEST_MINIMUM)
        sign = simd.splat(scale)
        for edge in range(first, stop):
            value = simd.load(beliefs, places[edge]) - keep * simd.load(messages, edge * LANES)
            simd.store(scratch, (edge - first) * LANES, value)
            size = simd.absolute(value)
            second = simd.minimum(second, simd.maximum(least, size))
            least = simd.minimum(least, size)
            sign *= simd.where_less(value, 0, -1, 1)
        usual, to_weakest = least * sign, second * sign
        for edge in range(first, stop):
            value = simd.load(scratch, (edge - first) * LANES)
            message = simd.where_less(least, simd.absolute(value), usual, to_weakest)
            message *= simd.where_less(value, 0, -1, 1)
            simd.store(messages, edge * LANES, message)
            simd.store(beliefs, places[edge], value + message)


@kernel
def _sum_product(
    starts: Integer, places: Integer, beliefs: Real, messages: Real, scratch: Real, kept: Real
) -> None:
    """Works on each bit's doubt, the chance that its sign is wrong.

    The chance that an odd number of signs is wrong builds up without cancellation, so it stays
    exact in float32 long after a product of hyperbolic tangents has rounded to 1.
    """
    keep = simd.load(kept, 0)
    for check in range(len(starts) - 1):
        first, stop = starts[check], starts[check + 1]
        before, sign = simd.splat(_LEAST_DOUBT), simd.splat(1)
        for edge in range(first, stop):
            value = simd.load(beliefs, places[edge]) - keep * simd.load(messages, edge * LANES)
            odds = simd.exp(0 - simd.minimum(simd.absolute(value), _LARGEST_RATIO))
            doubt, slot = odds / (1 + odds), 3 * (edge - first) * LANES
            simd.store(scratch, slot, value)
            simd.store(scratch, slot + LANES, doubt)
            simd.store(scratch, slot + 2 * LANES, before)
            before = doubt + before * (1 - 2 * doubt)
            sign *= simd.where_less(value, 0, -1, 1)
        after = simd.splat(0)
        for edge in range(stop - 1, first - 1, -1):
            slot = 3 * (edge - first) * LANES
            value, doubt = simd.load(scratch, slot), simd.load(scratch, slot + LANES)
            others = after + simd.load(scratch, slot + 2 * LANES) * (1 - 2 * after)
            after = doubt + after * (1 - 2 * doubt)
            message = simd.log((1 - others) / others) * sign * simd.where_less(value, 0, -1, 1)
            simd.store(messages, edge * LANES, message)
            simd.store(beliefs, places[edge], value + message)
