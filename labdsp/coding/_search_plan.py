"""Finds, from a generator alone, the cheapest exact way to search a code.

The distance ||Y - HX||^2 is a quadratic form in the real symbols, and some pairs of them never
meet in it, whatever H is. Symbols that are not connected at all are searched apart (the columns
of an uncoded word; every axis of Alamouti's code). Within a connected part, fixing a few *outer*
symbols lets the *inner* ones fall into small independent groups: four single axes for the Silver
code, two pairs for the Golden code. With L levels an axis that is 4 L^5 or 2 L^6 terms, not L^8.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from labdsp._types import Integer, Mask, Real
from labdsp.coding.pt_codes import Code
from labdsp.errors import SettingsError

_MAX_TERMS = 1 << 21
_Axes = tuple[int, ...]


class Part(NamedTuple):
    """The hypotheses of one connected set of axes: the outer ones, then each inner group's.

    Attributes:
        points: float32 (hypotheses, axes), zero on the axes that a hypothesis leaves open.
        words: float32 (hypotheses,), each one's share of the word.
        edges: Where the outer hypotheses, and then each group's, end. Groups come in fours.
        bits: (bits of the part, 3): a bit's place in the word, and the range of its `members`.
        members: For each bit, the hypotheses that clear it, then as many that set it.
    """

    points: Real
    words: Real
    edges: Integer
    bits: Integer
    members: Integer


@functools.lru_cache(maxsize=32)
def search_plan(code: Code) -> tuple[Part, ...]:
    """The parts of `code`, which can be searched one by one."""
    basis = code.basis
    products = np.einsum("apt,bqt->abpq", basis, basis.conj())
    coupled = np.abs(products + products.swapaxes(0, 1)).max(axis=(2, 3)) > 1e-9
    return _plan(coupled.tobytes(), code.axes, tuple(code.constellation.by_label))


@functools.lru_cache(maxsize=32)
def _plan(pattern: bytes, axes: int, levels: tuple[float, ...]) -> tuple[Part, ...]:
    coupled = np.frombuffer(pattern, np.bool_).reshape(axes, axes)
    parts = _connected(coupled, tuple(range(axes)))
    splits = [_cheapest_split(coupled, part, len(levels)) for part in parts]
    # Parts that need no outer symbols are searched in one go, as the groups of a single part.
    alone = [group for outer, *groups in splits if not outer for group in groups]
    splits = [split for split in splits if split[0]] + [[(), *alone]] * bool(alone)
    return tuple(_tabulate(_in_fours(each, len(levels)), axes, np.array(levels)) for each in splits)


def _in_fours(split: list[_Axes], levels: int) -> list[_Axes]:
    """The search takes four inner hypotheses at once, so groups that have two are paired."""
    small = [group[0] for group in split[1:] if levels ** len(group) < 4]
    large = [group for group in split[1:] if group[0] not in small]
    return [split[0], *large, *(tuple(small[n : n + 2]) for n in range(0, len(small), 2))]


def _connected(coupled: Mask, axes: _Axes) -> list[_Axes]:
    groups: list[_Axes] = []
    for axis in axes:
        touching = [group for group in groups if any(coupled[axis, other] for other in group)]
        groups = [group for group in groups if group not in touching]
        groups.append((*itertools.chain(*touching), axis))
    return groups


def _cheapest_split(coupled: Mask, part: _Axes, levels: int) -> list[_Axes]:
    """The outer axes, followed by the inner groups that they leave."""

    def terms(split: list[_Axes]) -> int:
        outer, inner = levels ** len(split[0]), sum(levels ** len(group) for group in split[1:])
        return int(outer * inner + len(coupled) * (outer + inner))

    splits = [
        [outer, *_connected(coupled, tuple(axis for axis in part if axis not in outer))]
        for count in range(len(part))
        for outer in itertools.combinations(part, count)
    ]
    best = min(splits, key=terms)
    if terms(best) > _MAX_TERMS:
        raise SettingsError(
            f"this code has too little structure for exact detection with {levels**2}-QAM; "
            "choose a smaller constellation"
        )
    return best


def _tabulate(split: list[_Axes], axes: int, levels: Real) -> Part:
    width = len(levels).bit_length() - 1
    points, words, edges = [], [], [0]
    bits: list[tuple[int, int, int]] = []
    members: list[int] = []
    for group in split:
        labels = np.array(list(itertools.product(range(len(levels)), repeat=len(group))), int)
        if len(labels) == 2 and group is not split[0]:  # twice each, which changes no ratio
            labels = np.tile(labels, (2, 1))
        shifts = width * (axes - 1 - np.array(group, int))
        points.append(np.zeros((len(labels), axes)))
        points[-1][:, list(group)] = levels[labels]
        words.append((labels << shifts).sum(axis=1))
        for shift in (shifts[:, None] + np.arange(width)).ravel():
            bits.append((axes * width - 1 - shift, len(members), len(members) + len(labels)))
            members.extend(edges[-1] + np.argsort(words[-1] >> shift & 1, kind="stable"))
        edges.append(edges[-1] + len(labels))
    return Part(
        np.concatenate(points, dtype=np.float32),
        np.concatenate(words).astype(np.float32),
        np.array(edges[1:], np.int64),
        np.array(bits, np.int64),
        np.array(members, np.int64),
    )
