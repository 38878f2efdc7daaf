"""Pseudo-random binary sequences, as pattern generators play them."""

import re

import numpy as np

from labdsp._types import Integer
from labdsp.errors import SettingsError

_TAPS = {7: 6, 9: 5, 10: 7, 11: 9, 15: 14, 20: 3}
"""PRBS n has the polynomial x^n + x^tap + 1."""


def prbs(name: str) -> Integer:
    """uint8 (2**n - 1,): one period of "prbs7", "prbs15-inverted" and so on, from all ones.

    >>> "".join(map(str, prbs("PRBS-7")[:21]))
    '111111100000010000011'
    """
    parsed = re.fullmatch(r"prbs-?(\d{1,2})(-inverted)?", name.strip().lower())
    if not parsed or int(parsed[1]) not in _TAPS:
        raise SettingsError(
            f"unknown pattern {name!r}: use {', '.join(f'prbs{n}' for n in _TAPS)}, with "
            "-inverted if need be. For a longer one, give the bits that were played as a file"
        )
    order = int(parsed[1])
    bits, done, far, near = np.ones((1 << order) - 1, np.uint8), order, order, _TAPS[order]
    while done < len(bits):
        if done >= 2 * far:  # the square of the polynomial has the same sequence
            far, near = 2 * far, 2 * near
        count = min(near, len(bits) - done)
        bits[done : done + count] = bits[done - far :][:count] ^ bits[done - near :][:count]
        done += count
    return bits ^ np.uint8(bool(parsed[2]))
