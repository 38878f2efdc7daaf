"""Cyclic codes whose generator has consecutive roots in GF(2^m): BCH and Reed-Solomon.

Words and polynomials start with the highest power. A shortened code just has shorter words.

The fields are two tables, which kernels can read. The `galois` package takes about 20 s in each new
process to import and to decode a first BCH(255, 239) word, so only the tests use it.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from labdsp._jit import inline, kernel
from labdsp._types import Array, Integer

PRIMITIVE_POLYNOMIALS = {
    2: 0x7,
    3: 0xB,
    4: 0x13,
    5: 0x25,
    6: 0x43,
    7: 0x89,
    8: 0x11D,
    9: 0x211,
    10: 0x409,
    11: 0x805,
    12: 0x1053,
    13: 0x201B,
    14: 0x4443,
    15: 0x8003,
    16: 0x1100B,
}
"""By m, the customary choice, which is also MATLAB's."""


class Field(NamedTuple):
    """Tables of GF(2^m), padded so that `exp[log[a] + log[b]]` is the product even of zeros."""

    exp: Integer
    log: Integer


@functools.cache
def field(bits: int) -> Field:
    """GF(2^bits)."""
    order = (1 << bits) - 1
    exp, log = np.zeros(4 * order + 1, np.int32), np.full(order + 1, 2 * order, np.int32)
    value = 1
    for power in range(order):
        exp[power] = exp[power + order] = value
        log[value] = power
        value = value << 1 ^ (PRIMITIVE_POLYNOMIALS[bits] if value >> (bits - 1) else 0)
    return Field(exp, log)


def polynomial_with_roots(powers: Iterable[int], tables: Field) -> Integer:
    """The monic polynomial whose roots are these powers of the primitive element."""
    product = np.ones(1, np.int32)
    for power in powers:
        product = np.append(product, 0) ^ np.append(0, tables.exp[tables.log[product] + power])
    return product.astype(np.int32)


@kernel
def encode(messages: Integer, generator: Integer, exp: Integer, log: Integer) -> Array:
    """Each uint8 message, followed by the remainder of its division by `generator`."""
    k, checks = messages.shape[1], len(generator) - 1
    words = np.zeros((len(messages), k + checks), np.uint8)
    for frame in range(len(messages)):
        word = words[frame]
        for i in range(k):
            quotient = word[i] ^ messages[frame, i]
            word[i] = messages[frame, i]
            if quotient:
                for j in range(1, checks + 1):
                    word[i + j] ^= exp[log[quotient] + log[generator[j]]]
    return words


@kernel
def correct(words: Integer, first_root: int, roots: int, exp: Integer, log: Integer) -> Integer:
    """Mend up to `roots // 2` symbols of each uint8 word in place.

    Returns:
        How many were mended in each; -1 where no codeword is that near, and the word is left.
    """
    n, order = words.shape[1], len(log) - 1
    mended = np.zeros(len(words), np.int32)
    work = np.empty((5, roots + 1), np.int32)
    syndromes, locator, evaluator, places = work[0], work[1], work[2], work[3]
    for frame in range(len(words)):
        word = words[frame]
        syndromes[:] = 0
        for i in range(n):
            for j in range(roots):
                syndromes[j] = exp[log[syndromes[j]] + first_root + j] ^ word[i]
        degree = _berlekamp_massey(syndromes, locator, work[2], work[4], exp, log)
        found = 0
        if 0 < 2 * degree <= roots:
            for power in range(n):
                if _evaluate(locator, degree, 1, order - power, exp, log) == 0:
                    places[found] = power
                    found += 1
        if found != degree:
            mended[frame] = -1
            continue
        mended[frame] = degree
        for i in range(degree):
            evaluator[i] = 0
            for j in range(i + 1):
                evaluator[i] ^= exp[log[locator[j]] + log[syndromes[i - j]]]
        for i in range(degree):  # Forney's formula; a derivative keeps only the odd terms
            inverse = order - places[i]
            above = _evaluate(evaluator, degree - 1, 1, inverse, exp, log)
            below = _evaluate(locator, degree - 1 + degree % 2, 2, 2 * inverse % order, exp, log)
            size = (log[above] - log[below] + places[i] * (1 - first_root)) % order
            word[n - 1 - places[i]] ^= exp[size]
    return mended


@inline
def _evaluate(terms: Integer, top: int, step: int, power: int, exp: Integer, log: Integer) -> int:
    """Horner's rule over terms[top], terms[top - step], ... at the element exp[power]."""
    value = 0
    for i in range(top, -1, -step):
        value = exp[log[value] + power] ^ terms[i]
    return value


@inline
def _berlekamp_massey(
    syndromes: Integer,
    locator: Integer,
    earlier: Integer,
    saved: Integer,
    exp: Integer,
    log: Integer,
) -> int:
    """Fill `locator`, lowest power first, and return the number of errors that it stands for."""
    size, order = len(locator), len(log) - 1
    for i in range(size):
        locator[i] = earlier[i] = i == 0
    degree, shift, earlier_miss = 0, 1, 1
    for step in range(size - 1):
        miss = 0
        for i in range(degree + 1):
            miss ^= exp[log[locator[i]] + log[syndromes[step - i]]]
        if miss:
            factor = (log[miss] - log[earlier_miss]) % order
            for i in range(size):
                saved[i] = locator[i]
                if i >= shift:
                    locator[i] ^= exp[factor + log[earlier[i - shift]]]
            if 2 * degree <= step:
                for i in range(size):
                    earlier[i] = saved[i]
                degree, shift, earlier_miss = step + 1 - degree, 0, miss
        shift += 1
    return degree
