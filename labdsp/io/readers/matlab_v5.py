"""MATLAB's .mat files of versions 5 to 7.

`scipy.io.loadmat` trusts the types and sizes in a file, so a damaged one can crash the process or
fill its memory. This reader checks them, and maps uncompressed arrays without a copy.
"""

import math
import re
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from labdsp._types import Array
from labdsp.io.readers._binary import Binary

SIGNATURE = re.compile(rb"(?s).{124}(\x00\x01IM|\x01\x00MI)")

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16
_STORED = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_STORED |= {13: "u8", _UTF8: "u1", 17: "u2", 18: "u4"}
_CELL, _STRUCT, _CHAR = 1, 2, 4
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))
_LOGICAL, _COMPLEX = 0x200, 0x800
_DAMAGED = "it is cut short or damaged: a variable claims more data than it holds"

_Element = tuple[int, Array]
"""A type, and its bytes."""


def read_variables(file: Binary) -> dict[str, Array]:
    """Numeric arrays and texts by name. Members are named `s.field` and `c{1}`."""
    order = "<" if file.peek(126, 2) == b"IM" else ">"
    variables: dict[str, Array] = {}
    start = _HEADER_BYTES
    while start < file.size:
        kind, size = file.unpack(start, order + "2I")
        content = file.array(start + 8, np.uint8, size)
        if kind == _COMPRESSED:
            kind, content = _next(_elements(_inflate(content), order))
        if kind != _MATRIX:
            raise ValueError(f"it is damaged: no variable begins at byte {start:,}")
        variables.update(_matrix(content, order))
        start += 8 + size
    return variables


def _inflate(content: Array) -> Array:
    try:
        return np.frombuffer(zlib.decompress(content.data), np.uint8)
    except zlib.error as error:
        raise ValueError(f"a compressed variable is damaged ({error})") from None


def _elements(content: Array, order: str) -> Iterator[_Element]:
    start = 0
    while start + 8 <= len(content):
        kind, size = struct.unpack_from(order + "2I", content.data, start)
        if kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, content[start + 4 : start + 4 + min(kind >> 16, 4)]
            start += 8
            continue
        if start + 8 + size > len(content):
            raise ValueError(_DAMAGED)
        yield kind, content[start + 8 : start + 8 + size]
        start += 8 + size + -size % 8


def _next(elements: Iterator[_Element]) -> _Element:
    element = next(elements, None)
    if element is None:
        raise ValueError(_DAMAGED)
    return element


def _numbers(element: _Element, order: str, count: int | None = None) -> Array:
    kind, content = element
    if kind not in _STORED:
        raise ValueError(f"it is damaged: a variable has the unknown type {kind}")
    dtype = np.dtype(order + _STORED[kind])
    if len(content) % dtype.itemsize or count not in (None, len(content) // dtype.itemsize):
        raise ValueError(_DAMAGED)
    return content.view(dtype)


def _matrix(content: Array, order: str, name: str = "") -> Iterator[tuple[str, Array]]:
    if not len(content):
        return
    parts = _elements(content, order)
    flags = int(_numbers(_next(parts), order, 2)[0])
    matlab_class = flags & 0xFF
    if matlab_class not in (_CELL, _STRUCT, _CHAR, *_CLASSES):
        return  # objects, functions and sparse matrices
    shape = [int(size) for size in _numbers(_next(parts), order)]
    own_name = _next(parts)[1].tobytes().decode("latin-1")
    name, count = name or own_name, math.prod(shape)
    if not name:  # the nameless one is MATLAB's store of objects
        return
    if not count:
        yield from [(name, np.empty(0))] * (matlab_class in _CLASSES)
    elif matlab_class == _CELL:
        for index in range(count):
            yield from _matrix(_next(parts)[1], order, f"{name}{{{index + 1}}}")
    elif matlab_class == _STRUCT:
        width = max(int(_numbers(_next(parts), order, 1)[0]), 1)
        names = _next(parts)[1].tobytes().decode("latin-1")
        fields = [names[at : at + width].split("\0")[0] for at in range(0, len(names), width)]
        for index in range(count if fields else 0):
            parent = name if count == 1 else f"{name}({index + 1})"
            for field in fields:
                yield from _matrix(_next(parts)[1], order, f"{parent}.{field}")
    elif matlab_class == _CHAR:
        element = _next(parts)
        codes = _numbers(element, order)
        if element[0] == _UTF8:
            codes = np.array([*map(ord, codes.tobytes().decode(errors="replace"))])
        yield name, texts(codes.reshape((shape[0], -1), order="F"))
    else:
        dtype = np.dtype(bool if flags & _LOGICAL else _CLASSES[matlab_class])
        values = _numbers(_next(parts), order, count).astype(dtype, copy=False)
        if flags & _COMPLEX:
            values = as_complex(values, _numbers(_next(parts), order, count))
        yield name, values.reshape(shape, order="F")


def texts(codes: Array) -> Array:
    """The rows of a MATLAB character matrix, as strings."""
    return np.array(["".join(map(chr, row)).strip("\0 ") for row in codes.tolist()])


def as_complex(real: Array, imaginary: Array) -> Array:
    """A complex array of the parts' precision."""
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imaginary
    return values
