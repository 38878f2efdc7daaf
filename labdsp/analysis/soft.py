"""Figures from a decoder's log-likelihood ratios."""

import math

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import kernel
from labdsp._simd import LANES
from labdsp._types import Integer, Real
from labdsp.errors import SettingsError

_CERTAIN = np.float32(1e4)
_SUMMED = 8192
"""No more terms than this are added up in float32."""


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
    places = np.arange(llr.shape[-1]) if places is None else np.arange(llr.shape[-1])[places]
    if llr.ndim != 3 or sent.shape != (llr.shape[0], len(places)):
        raise SettingsError(f"LLRs {llr.shape} do not match words {sent.shape}")
    # The words lie in a few long runs, which can be read straight through.
    edges = np.flatnonzero(np.diff(places, prepend=-2, append=-2) != 1)
    llr, sent = llr.astype(np.float32, copy=False), np.ascontiguousarray(sent, np.int32)
    expected, loss = _sums(llr, sent, places, edges)
    return expected, sent.size * llr.shape[1] - loss / math.log(2)


@kernel
def _sums(llr: Real, sent: Integer, places: Integer, edges: Integer) -> tuple[float, float]:
    rows, bits, count = llr.shape[0], llr.shape[1], len(places)
    agreement = np.full(count + LANES, _CERTAIN, np.float32)
    expected = loss = 0.0
    for row in range(rows):
        for bit in range(bits):
            for run in range(len(edges) - 1):
                first, stop = edges[run], edges[run + 1]
                source, words = llr[row, bit, places[first] :], sent[row, first:stop]
                target, shift = agreement[first:stop], np.int32(bits - 1 - bit)
                for n in range(stop - first):
                    target[n] = source[n] if words[n] >> shift & 1 else -source[n]
            doubt, surprise = simd.splat(0), simd.splat(0)
            for n in range(0, count, LANES):
                value = simd.load(agreement, n)
                odds = simd.exp(0 - simd.absolute(value))
                doubt += odds / (1 + odds)
                surprise += simd.log(1 + odds) - simd.minimum(value, 0)
                if n % _SUMMED == _SUMMED - LANES:
                    expected += simd.total(doubt)
                    loss += simd.total(surprise)
                    doubt, surprise = simd.splat(0), simd.splat(0)
            expected += simd.total(doubt)
            loss += simd.total(surprise)
    return expected, loss
