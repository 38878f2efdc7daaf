"""Figures from a decoder's log-likelihood ratios."""

import math

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES
from labdsp._types import Integer, Mask, Real
from labdsp.errors import SettingsError

_CERTAIN = np.float32(1e4)
_AT_ONCE = 64 * LANES


def soft_sums(llr: Real, sent: Integer, counted: Mask | None = None) -> tuple[float, float]:
    """The errors that a decoder expects of itself, and the information that it delivers.

    The first is the sum over bits of the less likely value's probability, and does not use
    `sent`. The second, in bits, is the sum of 1 - log2(1 + exp(-(2b - 1) L)); its mean is the
    generalised mutual information.

    Args:
        llr: (rows, bits, words), ln(P(1)/P(0)).
        sent: (rows, words), each word's first bit most significant.
        counted: (words,), which to count; by default all.
    """
    if llr.ndim != 3 or sent.shape != llr.shape[::2]:
        raise SettingsError(f"LLRs {llr.shape} do not match words {sent.shape}")
    counted = np.ones(sent.shape[1], bool) if counted is None else counted
    llr, sent = llr.astype(np.float32, copy=False), np.ascontiguousarray(sent, np.int32)
    expected, loss = _sums(llr, sent, counted)
    return expected, int(counted.sum()) * len(llr) * llr.shape[1] - loss


@kernel
def _sums(llr: Real, sent: Integer, counted: Mask) -> tuple[float, float]:
    agreement = np.empty(llr.shape[1:], np.float32)
    expected = loss = 0.0
    for row in range(len(llr)):
        for bit in range(len(agreement)):
            ratios = np.ascontiguousarray(llr[row, bit])  # which copies only what is strided
            agree(ratios, sent[row], len(agreement) - 1 - bit, counted, agreement[bit])
        doubt, lost = agreement_sums(agreement)
        expected, loss = expected + doubt, loss + lost
    return expected, loss


@inline
def agree(llr: Real, words: Integer, bit: int, counted: Mask, agreement: Real) -> None:
    """Inside a kernel: one bit's LLRs, made positive where right, and certain where not counted."""
    mask = np.int32(1 << bit)
    for n in range(len(agreement)):
        value = llr[n]
        value = value if np.int32(words[n]) & mask else -value
        agreement[n] = value if counted[n] else _CERTAIN


@kernel
def agreement_sums(agreement: Real) -> tuple[float, float]:
    """The errors expected and the bits of information lost, for LLRs from `agree`."""
    flat, tail = agreement.ravel(), np.full(LANES, _CERTAIN, np.float32)
    whole = len(flat) - len(flat) % LANES
    for n in range(whole, len(flat)):
        tail[n - whole] = flat[n]
    expected, loss = _of_agreement(tail, 0, LANES)
    for first in range(0, whole, _AT_ONCE):
        doubt, surprise = _of_agreement(flat, first, min(first + _AT_ONCE, whole))
        expected, loss = expected + doubt, loss + surprise
    return expected, loss / math.log(2)


@inline
def _of_agreement(agreement: Real, first: int, stop: int) -> tuple[float, float]:
    """One logarithm serves all, since each lane's product has at most 64 factors of up to 2."""
    doubt, wrong, product = simd.splat(0), simd.splat(0), simd.splat(1)
    for n in range(first, stop, LANES):
        value = simd.load(agreement, n)
        odds = simd.exp(0 - simd.absolute(value))
        doubt += odds / (1 + odds)
        wrong += simd.minimum(value, 0)
        product *= 1 + odds
    return np.float64(simd.total(doubt)), np.float64(simd.total(simd.log(product) - wrong))
