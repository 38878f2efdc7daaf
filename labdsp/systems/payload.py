"""A period's bits, with or without `[fec]`: drawing them, reading them back, and their figures.

`systems.fec` is imported only where there is a code, so that other captures do not pay for it.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from labdsp._types import Array, Integer, Real
from labdsp.coding.linear_detection import Layers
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


class AfterFec:
    """Counts each scheme's errors after FEC, over the pieces of a record."""

    def __init__(self, counters: Mapping[str, Any], codes: str) -> None:
        """Each scheme's counter acts as a `FrameCounter`, and `codes` describes them."""
        self._counters, self._code = counters, codes

    @classmethod
    def of_table(
        cls, table: FecSettings, reference: Reference, sent: Mapping[str, Integer]
    ) -> Self:
        """`sent` is one period of each scheme's bits, in the order of sending once flattened."""
        from labdsp.systems import fec

        code = fec.restore(table, reference.arrays)
        return cls({x: fec.FrameCounter(code, bits.ravel()) for x, bits in sent.items()}, str(code))

    def add(self, scheme: str, llr: Real | Layers, start: int) -> None:
        """Take the next LLRs (copies, bits), the first of which has the place `start`."""
        if scheme in self._counters:
            self._counters[scheme].add(llr, start)

    def added_to(self, result: Result) -> Result:
        """`result` with the figures of all the pieces."""
        schemes, warnings = dict(result.schemes), list(result.warnings)
        for name, counter in self._counters.items():
            schemes[name] = replace(
                schemes[name], extra={**schemes[name].extra, **counter.figures()}
            )
            warnings += counter.warnings(name)
        figures = {**result.figures, "fec": self._code} if self._code else result.figures
        return replace(result, schemes=schemes, figures=figures, warnings=tuple(warnings))
