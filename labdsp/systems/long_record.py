"""Decoding a record piece by piece, so that memory does not grow with its length."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from labdsp.errors import DecodeError
from labdsp.records import Capture

PIECE_SAMPLES = 1 << 22
"""The usual length of a piece."""


def spans(length: int, longest: float, overlap: int) -> list[tuple[int, int]]:
    """The start and stop of equal pieces, each of which also takes `overlap` from the last.

    >>> spans(90, 40, 2)
    [(0, 30), (28, 60), (58, 90)]
    """
    ends = np.linspace(0, length, int(np.ceil(length / longest)) + 1).astype(int).tolist()
    return [(max(start - overlap, 0), stop) for start, stop in itertools.pairwise(ends)]


@contextlib.contextmanager
def piece_of(capture: Capture, start: int, stop: int) -> Iterator[Capture]:
    """These samples, in memory. A refusal of less than the whole record says where it arose."""
    try:
        yield capture.cut(start, stop)
    except DecodeError as error:
        if stop - start >= capture.length:
            raise
        start_us, stop_us = (1e6 * each / capture.sample_rate_hz for each in (start, stop))
        raise DecodeError(
            f"in the piece from {start_us:.1f} to {stop_us:.1f} us of a long record, {error}"
        ) from None


def distinct(warnings: Iterable[str]) -> tuple[str, ...]:
    """The first of each kind of warning, whatever figures the others hold.

    >>> distinct(["1.5 % clip", "it drifts", "12.0 % clip"])
    ('1.5 % clip', 'it drifts')
    """
    kinds: dict[str, str] = {}
    for warning in warnings:
        kinds.setdefault(re.sub(r"\d[\d.e+-]*", "", warning), warning)
    return tuple(kinds.values())
