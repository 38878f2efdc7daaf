"""numpy's .npy and .npz. Nothing is ever unpickled."""

import math
import re
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np

from labdsp._types import Array
from labdsp.io.limits import check_count
from labdsp.io.readers._binary import Binary

NPY_SIGNATURE = re.compile(rb"\x93NUMPY")
NPZ_SIGNATURE = re.compile(rb"PK\x03\x04")

_BEST_DEFLATE_RATIO = 1100
_PICKLED = "holds Python objects, which are never unpickled: save plain numeric arrays"


def read_npy(file: Binary) -> dict[str, Array]:
    """The file's one array, which has no name."""
    file.file.seek(0)
    array = _read_array(file.file, file.size)
    if array is None:
        raise ValueError(f"it {_PICKLED}")
    return {"": array}


def read_npz(file: Binary) -> tuple[dict[str, Array], tuple[str, ...]]:
    """The arrays by name, and a warning for each that was left out."""
    arrays = {}
    try:
        with zipfile.ZipFile(file.file) as archive:
            for member in archive.infolist():
                if not member.filename.endswith(".npy"):
                    continue
                file.require(member.compress_size)
                ratio = _BEST_DEFLATE_RATIO if member.compress_type else 1
                with archive.open(member) as stream:
                    size = min(member.file_size, member.compress_size * ratio)
                    arrays[member.filename.removesuffix(".npy")] = _read_array(stream, size)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise ValueError(f"it is cut short or damaged ({error})") from None
    if not arrays:
        raise ValueError("it is a zip archive or a workbook: unpack it, or save the sheet as CSV")
    plain = {name: array for name, array in arrays.items() if array is not None}
    pickled = tuple(f"{name} {_PICKLED}" for name in arrays if name not in plain)
    if not any(array.size > 1 for array in plain.values()) and pickled:
        raise ValueError(pickled[0])
    return plain, pickled


def _read_array(stream: IO[bytes], size: int) -> Array | None:
    """The array in a stream of `size` bytes, or None if it is a pickle."""
    formats = np.lib.format
    try:
        first = formats.read_magic(stream) == (1, 0)
        read_header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = read_header(stream)
    except (ValueError, SyntaxError, tokenize.TokenError):
        raise ValueError("it is cut short or damaged: an array's header cannot be read") from None
    if dtype.hasobject:
        return None
    count, held = math.prod(shape), size - stream.tell()
    if count * dtype.itemsize != held:
        raise ValueError(
            f"it is cut short or damaged: an array claims {count * dtype.itemsize:,} bytes "
            f"and the file holds {held:,}"
        )
    check_count(count, "an array")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)
