"""Figures from a decoder's log-likelihood ratios."""

import math

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Integer, Real
from labdsp.errors import SettingsError

CERTAIN = np.float32(1e4)
_AT_ONCE = 64 * LANES


def soft_sums(llr: Real, sent: Integer, places: Integer | None = None) -> tuple[float, float]:
    """The errors that a decoder expects of itself, and the information that it delivers.

    The first is the sum over bits of the less likely value's probability, and does not use
    `sent`. The second, in bits, is the sum of 1 - log2(1 + exp(-(2b - 1) L)); its mean is the
    generalised mutual information.

    Args:
        llr: (rows, bits, words), ln(P(1)/P(0)).
        sent: (rows, words), each word's first bit most significant.
        places: (words,), where these lie along the last axis of `llr`, if it holds others too.
    """
    if places is None:
        starts, edges = np.zeros(1, np.int64), np.array([0, llr.shape[-1]])
    else:  # the words lie in a few long runs, which can be read straight through
        places = np.arange(llr.shape[-1])[places]
        edges = np.flatnonzero(np.diff(places, prepend=-2, append=-2) != 1)
        starts = places[edges[:-1]]
    if llr.ndim != 3 or sent.shape != (llr.shape[0], edges[-1] if len(edges) else 0):
        raise SettingsError(f"LLRs {llr.shape} do not match words {sent.shape}")
    llr, sent = llr.astype(np.float32, copy=False), np.ascontiguousarray(sent, np.int32)
    expected, loss = _sums(llr, sent, starts, edges)
    return expected, sent.size * llr.shape[1] - loss / math.log(2)


@kernel
def agreement_sums(agreement: Real) -> tuple[float, float]:
    """The errors expected and the bits of information lost, for LLRs that are positive if right.

    `agreement` is C-contiguous float32. A value of `CERTAIN` adds to neither.
    """
    flat, part = agreement.ravel(), simd.aligned(_AT_ONCE + LANES)
    expected = loss = 0.0
    for first in range(0, len(flat), _AT_ONCE):
        source = flat[first : first + _AT_ONCE]
        for n in range(len(source)):
            part[n] = source[n]
        doubt, surprise = _of_agreement(part, len(source))
        expected, loss = expected + doubt, loss + surprise
    return expected, loss / math.log(2)


@kernel
def _sums(llr: Real, sent: Integer, starts: Integer, edges: Integer) -> tuple[float, float]:
    agreement = simd.aligned(_AT_ONCE + LANES)
    expected = loss = 0.0
    for row in range(len(llr)):
        for bit in range(llr.shape[1]):
            held, shift = 0, np.int32(llr.shape[1] - 1 - bit)
            for run in range(len(edges) - 1):
                first, stop = edges[run], edges[run + 1]
                while first < stop:
                    count = min(stop - first, _AT_ONCE - held)
                    source, words = (
                        llr[row, bit, starts[run] + first - edges[run] :],
                        sent[row, first:],
                    )
                    for n in range(count):
                        agreement[np.uint64(held + n)] = (
                            source[n] if words[n] >> shift & 1 else -source[n]
                        )
                    first, held = first + count, held + count
                    if held == _AT_ONCE or first == edges[-1]:
                        doubt, surprise = _of_agreement(agreement, held)
                        expected, loss, held = expected + doubt, loss + surprise, 0
    return expected, loss


@kernel
def _of_agreement(agreement: Real, count: int) -> tuple[float, float]:
    """One logarithm serves all, since each lane's product has at most 64 factors of up to 2."""
    simd.store(agreement, count, simd.splat(CERTAIN))
    doubt, wrong, product = simd.splat(0), simd.splat(0), simd.splat(1)
    for n in range(0, count, LANES):
        value = simd.load(agreement, n)
        odds = simd.exp(0 - simd.absolute(value))
        doubt += odds / (1 + odds)
        wrong += simd.minimum(value, 0)
        product *= 1 + odds
    return simd.total(doubt), simd.total(simd.log(product) - wrong)
