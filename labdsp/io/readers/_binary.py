"""Reading a binary file without trusting its header: sizes are checked before any allocation."""

import os
import struct
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from labdsp._types import Array
from labdsp.io.limits import check_count


class Binary:
    """An open file, read by position. What it cannot give is a `ValueError` that says why."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.size = os.fstat(file.fileno()).st_size

    def require(self, end: int) -> None:
        """Check that the file has `end` bytes."""
        if end > self.size:
            raise ValueError(
                f"it is cut short, or its header is damaged: the header claims {end:,} bytes "
                f"and the file holds {self.size:,}"
            )

    def peek(self, start: int, count: int) -> bytes:
        """`count` bytes, or fewer at the end of the file."""
        self.file.seek(start)
        return self.file.read(count)

    def array(self, start: int, dtype: DTypeLike, count: int) -> Array:
        """(count,) values."""
        if min(start, count) < 0:
            raise ValueError("its header is damaged: it gives a negative size")
        self.require(start + count * np.dtype(dtype).itemsize)
        check_count(count, "its header")
        values = np.empty(count, dtype)
        self.file.seek(start)
        if self.file.readinto(values.view(np.uint8)) != values.nbytes:  # type: ignore[attr-defined]
            raise ValueError("it was cut short while being read")
        return values

    def unpack(self, start: int, layout: str) -> tuple[Any, ...]:
        """The fields of a `struct` layout."""
        return struct.unpack(layout, self.array(start, np.uint8, struct.calcsize(layout)).data)

    def text(self, start: int, count: int) -> str:
        """A string in a field of `count` bytes."""
        return self.peek(start, count).split(b"\0")[0].decode("latin-1").strip()
