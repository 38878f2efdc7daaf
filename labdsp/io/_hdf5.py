"""What labdsp's HDF5 files share: their header, their errors, and the stored reference."""

import contextlib
import io
import itertools
import json
import math
import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from labdsp._types import Array
from labdsp._version import __version__
from labdsp.errors import FileError
from labdsp.io.atomic import open_atomically
from labdsp.io.held_files import is_refusal, patiently
from labdsp.io.limits import check_count
from labdsp.records import Reference

CAPTURE_FORMAT = "labdsp-capture"
TRANSMIT_FORMAT = "labdsp-tx"
FORMAT_VERSION = 1

_KINDS = {CAPTURE_FORMAT: "capture", TRANSMIT_FORMAT: "transmit file"}
SIGNATURE = b"\x89HDF\r\n\x1a\n"
_IMPORT = "`labdsp import` converts a scope's or MATLAB's file"
_HELD = "Another program may have it open for writing, such as h5py in a notebook: close it there"
_COMPRESS_ABOVE_BYTES = 1 << 18
_inflated: deque[tuple[object, Array]] = deque(maxlen=4)
"""The last compressed arrays, each after all that its file held of it."""


class _Shielded:
    """A file that keeps its first failure from HDF5, which does not recover from a full disk."""

    def __init__(self, file: io.RawIOBase) -> None:
        self.failure: OSError | None = None
        self._file = file
        self.read, self.readinto = file.read, file.readinto
        self.seek, self.tell, self.flush = file.seek, file.tell, file.flush

    def write(self, content: memoryview) -> None:
        left = memoryview(content).cast("B")
        try:
            while left and not self.failure:
                left = left[self._file.write(left) :]
        except OSError as error:
            self.failure = error

    def truncate(self, size: int) -> None:
        try:
            self._file.truncate(size)
        except OSError as error:
            self.failure = self.failure or error


@contextlib.contextmanager
def create_plain(
    path: Path, *, overwrite: bool, preface: bytes = b"", is_precious: bool = False
) -> Iterator[h5py.File]:
    """A new HDF5 file, written whole or not at all. `preface` fills its user block."""
    with open_atomically(path, overwrite=overwrite, is_precious=is_precious) as target:
        shielded = _Shielded(target.raw)
        try:
            with h5py.File(shielded, "w", userblock_size=len(preface)) as file:
                yield file
            shielded.seek(0)
            shielded.write(memoryview(preface))
        finally:
            if shielded.failure:
                raise shielded.failure


@contextlib.contextmanager
def create(path: Path, file_format: str, *, overwrite: bool) -> Iterator[h5py.File]:
    """A new file of one of labdsp's formats."""
    with create_plain(path, overwrite=overwrite, is_precious=file_format == CAPTURE_FORMAT) as file:
        file.attrs["format"] = file_format
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["labdsp_version"] = __version__
        yield file


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn what h5py and numpy raise on a damaged or malformed file into a `FileError`."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise FileError(f"{path} is damaged: {error}") from error
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, OverflowError) as error:
        raise FileError(f"{path} is malformed: {error}") from error
    except MemoryError as error:
        raise FileError(f"{path} does not fit in this computer's memory") from error


def open_plain(path: Path) -> h5py.File:
    """Open any HDF5 file for reading. It takes no lock, unless this process holds one already."""

    def attempt() -> h5py.File:
        # HDF5 shares a file within a process, as with a notebook's, only under the same locking.
        for locking in (False, None, True):
            try:
                return h5py.File(path, "r", locking=locking)
            except OSError as error:
                if "locking" not in str(error) or "match" not in str(error):
                    raise
        return h5py.File(path, "r", locking="best-effort")

    return patiently(attempt) if os.access(path, os.R_OK) and not path.is_dir() else attempt()


def open_file(path: Path, file_format: str) -> h5py.File:
    """Open a file for reading, after checking its format and version."""
    try:
        file = open_plain(path)
    except OSError as error:
        raise FileError(_why_unreadable(path, error)) from error
    with contextlib.ExitStack() as on_failure, explained(path):
        on_failure.enter_context(file)
        found = text(file.attrs.get("format", ""))
        if found in _KINDS and found != file_format:
            raise FileError(f"{path} is a {_KINDS[found]}, not a {_KINDS[file_format]}")
        if found != file_format:
            raise FileError(
                f"{path} is not a labdsp {_KINDS[file_format]}: it lacks format = {file_format!r}. "
                f"{_IMPORT}"
            )
        version = number(attribute(file, "format_version"))
        if version != FORMAT_VERSION:
            advice = (
                "a newer labdsp wrote it, so upgrade" if version > FORMAT_VERSION else "invalid"
            )
            raise FileError(
                f"{path} has format_version {version:g}, and labdsp {__version__} reads "
                f"{FORMAT_VERSION}: {advice}"
            )
        on_failure.pop_all()
    return file


def _why_unreadable(path: Path, error: OSError) -> str:
    if path.is_dir():
        return f"{path} is a folder that holds no capture (.h5) files. {_IMPORT}"
    try:
        with path.open("rb") as file:
            start = file.read(len(SIGNATURE))
    except OSError as failure:
        is_held = is_refusal(failure) and os.access(path, os.R_OK)
        return f"cannot read {path}: {failure.strerror}{f'. {_HELD}' * is_held}"
    if is_refusal(error) or isinstance(error, BlockingIOError) or "already open" in str(error):
        return f"cannot read {path}. {_HELD}"
    if not start:
        return f"{path} is empty"
    if SIGNATURE.startswith(start):
        return f"{path} is cut short or damaged, so copy it again: {error}"
    return f"{path} is not an HDF5 file. {_IMPORT}"


def attribute(node: h5py.HLObject, name: str) -> Any:
    """An attribute that must be there."""
    if name not in node.attrs:
        raise ValueError(f"{node.name} lacks the attribute {name!r}")
    return node.attrs[name]


def dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    """A dataset that must be there."""
    found = group.get(name)
    if not isinstance(found, h5py.Dataset):
        raise ValueError(f"it lacks the dataset {name!r}")
    return stored_whole(found)


def stored_whole(node: h5py.Dataset) -> h5py.Dataset:
    """`node`, if the file holds all that its shape claims. HDF5 would make up the rest."""
    _check_whole(node.id, node.shape, node.name, _file_bytes(node.id))
    return node


def _file_bytes(node: h5py.h5d.DatasetID | h5py.h5g.GroupID) -> int:
    return int(h5py.h5i.get_file_id(node).get_filesize())


def _check_whole(data: h5py.h5d.DatasetID, shape: Any, name: str, file_bytes: int) -> None:
    layout = data.get_create_plist()
    count, stored, kind = math.prod(shape or ()), data.get_storage_size(), layout.get_layout()
    if layout.get_external_count() or kind == h5py.h5d.VIRTUAL:
        raise ValueError(f"{name} keeps its data in other files, which are not followed")
    if kind == h5py.h5d.CHUNKED:
        chunks = (-(-size // step) for size, step in zip(shape, layout.get_chunk(), strict=True))
        whole = data.get_num_chunks() >= math.prod(chunks)
    else:
        whole = shape is None or stored >= count * data.get_type().get_size()
    if not whole or stored > file_bytes:
        raise ValueError(f"{name} claims {count:,} values, more than the file holds")
    check_count(count, name)


def text(value: Any) -> str:
    """A string however it was stored: variable or fixed in length, bare or in an array."""
    value = np.asarray(value).item()
    return (value.decode() if isinstance(value, bytes) else str(value)).strip("\0 ")


def number(value: Any) -> float:
    """A number, bare or in an array of one as MATLAB stores it."""
    return float(np.asarray(value).item())


def write_reference(group: h5py.Group, reference: Reference) -> None:
    """Store `reference` as the subgroup "reference"."""
    stored = group.create_group("reference")
    stored.attrs["system"] = reference.system
    stored.attrs["settings"] = json.dumps(reference.settings, allow_nan=False)
    for name, array in reference.arrays.items():
        compression = "gzip" if array.nbytes > _COMPRESS_ABOVE_BYTES else None
        stored.create_dataset(name, data=array, compression=compression, fletcher32=array.size > 1)


def read_reference(group: h5py.Group) -> Reference:
    """The inverse of `write_reference`."""
    stored, arrays, file_bytes = group["reference"], {}, _file_bytes(group.id)

    # h5py's high-level objects would cost a tenth of the time to decode a capture.
    def collect(name: bytes) -> None:
        data = h5py.h5o.open(stored.id, name)
        if isinstance(data, h5py.h5d.DatasetID):
            _check_whole(data, shape := data.shape, f"/reference/{name.decode()}", file_bytes)
            arrays[name.decode()] = _read(data, shape)

    h5py.h5o.visit(stored.id, collect)
    settings = json.loads(text(attribute(stored, "settings")))
    return Reference(text(attribute(stored, "system")), settings, arrays)


def _read(data: h5py.h5d.DatasetID, shape: tuple[int, ...]) -> Array:
    """A batch's captures hold the same payload, and it is inflated only for the first."""
    array = np.empty(shape, data.dtype)
    stored = _as_stored(data) if array.nbytes > _COMPRESS_ABOVE_BYTES else None
    for earlier, values in tuple(_inflated):
        if earlier == stored:
            return values.copy()
    data.read(h5py.h5s.ALL, h5py.h5s.ALL, array)
    if stored:
        _inflated.append((stored, array.copy()))
    return array


def _as_stored(data: h5py.h5d.DatasetID) -> object:
    """All that decides the values of a dataset in chunks; None for any other."""
    layout = data.get_create_plist()
    if layout.get_layout() != h5py.h5d.CHUNKED:
        return None
    steps, filters = layout.get_chunk(), map(layout.get_filter, range(layout.get_nfilters()))
    starts = (range(0, size, step) for size, step in zip(data.shape, steps, strict=True))
    chunks = map(data.read_direct_chunk, itertools.product(*starts))
    return data.shape, data.get_type().encode(), steps, *filters, *chunks
