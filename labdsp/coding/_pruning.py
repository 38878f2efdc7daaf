"""Narrowing a search to a few levels on each axis, with a proof that nothing nearer lies outside.

Each axis keeps a window of levels around its zero-forced value. A word with any axis outside its
window is at least as far from the received point as that axis alone allows. Where the best word in
the windows is nearer than this bound, it is the maximum-likelihood word. This is a sphere decoder's
test, in a form that lets many codewords be searched side by side.

Positions are counted in levels, from 0 at the lowest.
"""

from typing import Any

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Integer, Real

LLR_LIMIT = 60.0
"""Exact log-likelihood ratios saturate here, safely inside the range of float32 probabilities."""
SOFT_MARGIN = 3.0
"""For soft output the bound must exceed the best word's distance by this many nats."""
HARD_MARGIN = 0.02
"""Allows for rounding."""


@kernel
def centre_windows(
    matched: Real,
    gram: Real,
    inverse: Real,
    pending: Integer,
    counts: Integer,
    levels: int,
    window: int,
    spacing: float,
    forced: Real,
    lowest: Real,
    shifted: Real,
) -> None:
    """Pose each pending codeword's search around its windows.

    Args:
        matched: (channels, axes, codewords); with `gram`, the distance is s' gram s + s' matched.
        gram: (channels, axes, axes).
        inverse: That of `gram`.
        pending: (channels, codewords), of which the first `counts` are still to be decided.
        counts: (channels,).
        levels: On an axis.
        window: How many of them to keep. Four start on an even level, to keep their Gray labels.
        spacing: Between two levels.
        forced: Receives the zero-forced positions, in the order of `pending`.
        lowest: Receives each window's lowest level.
        shifted: Receives `matched` for symbols that are measured from their windows' centres.
    """
    axes, stride = matched.shape[1], np.float32(window // 2)
    middle, top = np.float32((levels - 1) / 2), np.float32(levels - window)
    half, step = np.float32((window - 1) / 2), np.float32(spacing)
    for c in range(len(matched)):
        count = counts[c]
        for a in range(axes):
            source, target, order = matched[c, a], shifted[c, a], pending[c]
            for n in range(count):
                target[n] = source[np.uint32(order[n])]
            target[count:] = 0
        for a in range(axes):
            position, first = forced[c, a], lowest[c, a]
            position[:count] = middle
            for b in range(axes):
                weight, source = np.float32(-0.5 * inverse[c, a, b] / spacing), shifted[c, b]
                for n in range(count):
                    position[n] += weight * source[n]
            for n in range(count):
                first[n] = min(max(np.rint((position[n] - half) / stride) * stride, 0), top)
        for a in range(axes):
            target = shifted[c, a]
            for b in range(axes):
                weight, first = np.float32(2) * gram[c, a, b] * step, lowest[c, b]
                for n in range(count):
                    target[n] += weight * (first[n] + (half - middle))


@kernel
def accept_proven(
    gram: Real,
    inverse: Real,
    pending: Integer,
    counts: Integer,
    levels: int,
    window: int,
    spacing: float,
    forced: Real,
    lowest: Real,
    found: Real,
    found_llr: Real,
    words: Real,
    llr: Real,
) -> None:
    """Turn the windows' words and LLRs into the code's, and leave pending what is not proven.

    The arguments are those of `centre_windows`, then the search's results, then the code's.
    """
    axes, width = forced.shape[1:]
    bits, own_bits = np.int32(np.log2(levels)), np.int32(np.log2(window))
    margin = np.float32(SOFT_MARGIN if llr.shape[1] else HARD_MARGIN)
    last, span, far = np.float32(levels - 1), np.float32(window), np.float32(1e9)
    level, label = np.empty((axes, width), np.int32), np.empty((axes, width), np.int32)
    error, word = np.empty((axes, width), np.float32), np.empty(width, np.int32)
    bound, best = np.empty(width, np.float32), np.empty(width, np.float32)
    scratch = np.empty(width, np.float32)
    for c in range(len(gram)):
        count, order = counts[c], pending[c]
        bound[:count], best[:count], word[:count] = far, 0, 0
        for a in range(axes):
            position, first, own = forced[c, a], lowest[c, a], label[a]
            precision = np.float32(spacing**2 / inverse[c, a, a])
            shift, mask = np.int32(own_bits * (axes - 1 - a)), np.int32(window - 1)
            for n in range(count):
                own[n] = np.int32(found[c, n]) >> shift & mask
                level[a, n] = np.int32(first[n]) + (own[n] ^ own[n] >> 1 ^ own[n] >> 2)
                word[n] = word[n] << bits | level[a, n] ^ level[a, n] >> 1
            for n in range(count):
                error[a, n] = np.float32(level[a, n]) - position[n]
                below = position[n] - first[n] + np.float32(1) if first[n] > 0 else far
                above = first[n] + span - position[n] if first[n] + span <= last else far
                bound[n] = min(bound[n], precision * min(below, above) ** 2)
        for a in range(axes):
            for b in range(a + 1):
                weight = np.float32(gram[c, a, b] * spacing**2 * (1 + (a != b)))
                for n in range(count):
                    best[n] += weight * error[a, n] * error[b, n]

        for n in range(count):
            words[c, np.uint32(order[n])] = word[n]
        # The first round has every codeword in order, so its LLRs go straight to their place.
        for place in range(llr.shape[1]):
            a, bit = place // int(bits), bits - 1 - place % bits
            own_bit = min(bit, own_bits - 1)
            ratios = found_llr[c, (a + 1) * own_bits - 1 - own_bit]
            precision = np.float32(spacing**2 / inverse[c, a, a])
            _ratios(
                level[a, :count], label[a], forced[c, a], lowest[c, a], ratios,
                bit, own_bit, levels, window, precision, scratch if window > 2 else llr[c, place],
            )  # fmt: skip
            if window > 2:
                for n in range(count):
                    llr[c, place, np.uint32(order[n])] = scratch[n]

        counts[c] = 0
        for n in range(count * (window < levels)):
            if not bound[n] > best[n] + margin:
                order[counts[c]] = order[n]
                counts[c] += 1


@kernel
def _ratios(
    level: Integer,
    label: Integer,
    position: Real,
    first: Real,
    own: Real,
    bit: np.integer[Any],
    own_bit: np.integer[Any],
    levels: int,
    window: int,
    precision: np.float32,
    result: Real,
) -> None:
    """One bit's LLRs: the window's if the bit changes there, else those of zero forcing."""
    period, place, own_place = np.int32(2 << bit), np.int32(bit), np.int32(own_bit)
    one, far, limit = np.float32(1), np.float32(1e4), np.float32(LLR_LIMIT)
    for n in range(len(level)):
        # The bit changes just below the levels `above` and `below`, and nowhere between them.
        above = np.int32(((level[n] + (period >> 1)) & -period) + (period >> 1))
        up, down = np.float32(above), np.float32(above - period)
        inside = (up < first[n] + np.float32(window)) | (down > first[n])
        rival = min(
            abs(up - position[n]) if above < levels else far,
            abs(position[n] - down + one) if down > 0 else far,
        )
        outside = precision * (rival**2 - (position[n] - np.float32(level[n])) ** 2)
        within = own[n] if label[n] >> own_place & 1 else -own[n]
        certainty = within if inside else min(max(outside, np.float32(SOFT_MARGIN)), limit)
        result[n] = certainty if (level[n] ^ level[n] >> 1) >> place & 1 else -certainty
