"""A period's bits, with or without `[fec]`: drawing them, reading them back, and their figures.

`systems.fec` is imported only where there is a code, so that other captures do not pay for it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from labdsp._types import Array, Integer, Real
from labdsp.errors import DecodeError
from labdsp.records import Reference
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.files import SettingsWithFiles
from labdsp.systems.result import Result

_Settings = TypeVar("_Settings", bound=SettingsWithFiles)
_Restored = TypeVar("_Restored")


def draw_bits(
    settings: _Settings, table: FecSettings | None, count: int, rng: np.random.Generator
) -> tuple[_Settings, Integer, dict[str, Array]]:
    """`settings` with `table` completed as their `fec`, uint8 (count,), and the code's arrays."""
    if table is None:
        return settings, rng.integers(2, size=count, dtype=np.uint8), {}
    from labdsp.systems import fec

    code = fec.design(table, settings.files, count, rng)
    return settings.model_copy(update={"fec": code.settings}), code.fill(count, rng), code.arrays()


def shared(restore: Callable[[Reference], _Restored]) -> Callable[[Reference], _Restored]:
    """`restore`, with its last result kept. A batch then shares all that is worked out from it."""
    last: dict[str, _Restored] = {}

    def restore_once(reference: Reference) -> _Restored:
        restored = last.get(reference.digest) or restore(reference)
        last.clear()
        last[reference.digest] = restored
        return restored

    return restore_once


def stored(reference: Reference, name: str) -> Array:
    """One of a reference's arrays."""
    if name not in reference.arrays:
        raise DecodeError(f"the transmit data is incomplete: it lacks {name!r}")
    return reference.arrays[name]


def after_fec(
    result: Result,
    table: FecSettings | None,
    reference: Reference,
    llr: Real,
    sent: Integer,
    start: int = 0,
) -> Result:
    """`result`, of one scheme, with the figures after FEC if there is any.

    `sent` is one period of bits, and `llr` holds the record's from the place `start` in it on.
    Both are in the order of sending once flattened.
    """
    counter = AfterFec(table, reference, sent)
    counter.add(llr, start)
    return counter.added_to(result)


class AfterFec:
    """`after_fec` for a record that comes in pieces. Without a `table` it does nothing."""

    def __init__(self, table: FecSettings | None, reference: Reference, sent: Integer) -> None:
        self._counter = None
        if table is not None:
            from labdsp.systems import fec

            self._code = fec.restore(table, reference.arrays)
            self._counter = fec.FrameCounter(self._code, sent.ravel())

    def add(self, llr: Real, start: int) -> None:
        """Take the next piece's LLRs, the first of which has the place `start` in the period."""
        if self._counter:
            self._counter.add(llr.reshape(1, -1), start)

    def added_to(self, result: Result) -> Result:
        """`result`, of one scheme, with the figures of all the pieces."""
        if not self._counter:
            return result
        ((name, scheme),) = result.schemes.items()
        return replace(
            result,
            schemes={name: replace(scheme, extra={**scheme.extra, **self._counter.figures()})},
            figures={**result.figures, "fec": str(self._code)},
            warnings=(*result.warnings, *self._counter.warnings(name)),
        )
