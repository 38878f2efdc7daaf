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


def soft_sums(llr: Real, sent: Integer) -> tuple[float, float]:
    """The errors that a decoder expects of itself, and the information that it delivers.

    The first is the sum over bits of the less likely value's probability, and does not use
    `sent`. The second, in bits, is the sum of 1 - log2(1 + exp(-(2b - 1) L)); its mean is the
    generalised mutual information.

    Args:
        llr: (rows, bits, words), ln(P(1)/P(0)).
        sent: (rows, words), each word's first bit most significant.
    """
    if llr.ndim != 3 or sent.shape != (llr.shape[0], llr.shape[2]):
        raise SettingsError(f"ratios {llr.shape} do not match words {sent.shape}")
    expected, loss = _sums(llr.astype(np.float32, copy=False), np.ascontiguousarray(sent, np.int32))
    return expected, llr.size - loss / math.log(2)


@kernel
def _sums(llr: Real, sent: Integer) -> tuple[float, float]:
    rows, bits, count = llr.shape
    agreement = np.full(count + LANES, _CERTAIN, np.float32)
    expected = loss = 0.0
    for row in range(rows):
        for bit in range(bits):
            for n in range(count):
                sign = 2 * (sent[row, n] >> (bits - 1 - bit) & 1) - 1
                agreement[n] = np.float32(sign) * llr[row, bit, n]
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
