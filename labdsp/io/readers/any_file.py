"""Recognising a file by its content, and reading it."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from labdsp._settings import suggest
from labdsp._types import Array
from labdsp.errors import FileError, LabdspError, SettingsError
from labdsp.io import _hdf5
from labdsp.io.readers import (
    hdf5_variables,
    keysight_bin,
    keysight_h5,
    lecroy_trc,
    matlab_v5,
    numpy_files,
    own_files,
    tek_isf,
    tek_wfm,
    unread,
    variables,
)
from labdsp.io.readers._binary import Binary
from labdsp.io.text import encoding_of
from labdsp.io.traces import OsaTrace, Side, TraceFile, Waveform

_HEAD_BYTES = 1024
_USER_BLOCK_BYTES = 512
_SCOPE_FORMATS = (tek_wfm, tek_isf, lecroy_trc, keysight_bin)
_OWN_FORMATS = {
    _hdf5.CAPTURE_FORMAT: own_files.read_capture_traces,
    _hdf5.TRANSMIT_FORMAT: own_files.read_transmit_traces,
}
_UNKNOWN = (
    "its format is not one that labdsp reads, or its start is damaged. If it is bare samples, "
    "give their type and the number of interleaved lanes, such as --raw int16:2"
)


def read_traces(
    path: str | PathLike[str], *, raw: str | None = None, side: Side = "rx"
) -> TraceFile:
    """The waveforms and optical spectra in a file of any supported format.

    Args:
        path: The file. Its content decides the format, not its name.
        raw: For a file of bare little-endian samples, their type and the number of interleaved
            lanes, such as "int16:2".
        side: Whose sample rate to take from a file that states two: the scope's ("rx") or the
            AWG's ("tx").

    Returns:
        The file's format, its traces in order, and warnings.

    Raises:
        FileError: The file is of no known format, cut short or damaged.

    Examples:
        >>> import tempfile
        >>> import labdsp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "scope.bin").write_bytes(bytes([1, 10, 2, 20, 3, 30]))
        ...     found = labdsp.read_traces(f"{folder}/scope.bin", raw="int8:2")
        >>> [trace.codes.tolist() for trace in found.traces]
        [[[1, 2, 3]], [[10, 20, 30]]]
    """
    path = Path(path)
    with _opened(path) as file:
        content = _read_raw(file, raw) if raw else _read(path, file, side)
        if not content.traces:
            raise ValueError("it holds no waveform")
    traces = [
        replace(trace, name=path.stem + trace.name) if trace.name[:1] in ".[" else trace
        for trace in content.traces
    ]
    return replace(content, traces=traces)


def read_array(path: str | PathLike[str], variable: str | None = None) -> Array:
    """One real or complex vector or matrix from a .mat, .npy, .npz, .h5 or delimited text file.

    Args:
        path: The file.
        variable: Its name, such as "source" or "tx.symbols", where the file holds several.

    Returns:
        (count,) for a row or a column, else (rows, columns) as the file has them.
    """
    path = Path(path)
    with _opened(path) as file:
        if found := _read_variables(path, file):
            named = variables.flattened(found[1])
        else:
            _require_text(path, file)
            from labdsp.io.readers.delimited import read_table  # numba is slow to import

            named = {"": read_table(file).numbers.T}
        arrays = {name: a for name, a in named.items() if variables.is_signal(name, a)}
        if not arrays:
            raise ValueError("it holds no numeric arrays")
        if variable is None and len(arrays) > 1:
            raise SettingsError(f"{path} holds {', '.join(arrays)}: name the variable to read")
        if variable is not None and variable not in arrays:
            hint = "its one array has no name" if "" in arrays else suggest(variable, arrays)
            raise SettingsError(f"{path} has no array {variable!r}, {hint}")
        array = np.squeeze(arrays[variable or next(iter(arrays))])
        if array.ndim > 2:
            raise ValueError(f"its array has the shape {array.shape}, and is not a matrix")
        if not np.isfinite(array).all():
            raise ValueError("it has blank cells or NaN: it is cut short or has a gap")
    return array


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Binary]:
    """The file; whatever goes wrong in reading it becomes a `FileError` that names it."""
    if path.is_dir():
        raise FileError(f"{path} is a folder: name the files in it")
    try:
        # Damaged numbers overflow on their way to the checks that refuse them.
        with path.open("rb") as stream, np.errstate(all="ignore"):
            file = Binary(stream)
            if not file.size:
                raise ValueError("it is empty")
            yield file
    except LabdspError:
        raise
    except MemoryError as error:
        raise FileError(f"cannot read {path}: it does not fit in memory") from error
    except ValueError as error:
        raise FileError(f"cannot read {path}: {error}") from error
    except (OSError, RuntimeError, LookupError, TypeError, ArithmeticError) as error:
        cause = getattr(error, "filename", None) and getattr(error, "strerror", None)
        cause = cause or f"it is cut short or damaged ({error})"
        raise FileError(f"cannot read {path}: {cause}") from error


def _read(path: Path, file: Binary, side: Side) -> TraceFile:
    head = file.peek(0, _HEAD_BYTES)
    for reader in _SCOPE_FORMATS:
        if reader.SIGNATURE.match(head):
            return reader.read(file)
    if head.startswith(_hdf5.SIGNATURE):
        with h5py.File(path, "r", locking=False) as hdf5:
            if keysight_h5.recognises(hdf5):
                return keysight_h5.read(hdf5)
            mark = np.ravel(hdf5.attrs.get("format", ""))
        if len(mark) == 1 and (read_own := _OWN_FORMATS.get(_hdf5.text(mark))):
            return read_own(path)
    if found := _read_variables(path, file):
        content = variables.read(*found[:2], side)
        return replace(content, warnings=content.warnings + found[2])
    _require_text(path, file)
    from labdsp.io.readers import delimited, osa_text, scope_text  # numba is slow to import

    table = delimited.read_table(file)
    return osa_text.read(table) or scope_text.read(table, side)


def _read_variables(
    path: Path, file: Binary
) -> tuple[str, dict[str, Array], tuple[str, ...]] | None:
    """The format, the variables and any warnings, if the file is of a format that has variables."""
    head = file.peek(0, _HEAD_BYTES)
    if numpy_files.NPY_SIGNATURE.match(head):
        return "numpy .npy", numpy_files.read_npy(file), ()
    if numpy_files.NPZ_SIGNATURE.match(head):
        return "numpy .npz", *numpy_files.read_npz(file)
    if _hdf5.SIGNATURE in (head[:8], head[_USER_BLOCK_BYTES:][:8]):
        with h5py.File(path, "r", locking=False) as hdf5:
            name = "MATLAB v7.3" if head.startswith(b"MATLAB") else "HDF5"
            return name, hdf5_variables.read_variables(hdf5), ()
    if matlab_v5.SIGNATURE.match(head):
        return "MATLAB v5", matlab_v5.read_variables(file), ()
    if head.startswith(b"MATLAB ") and b"MAT-file" in head[:20]:
        raise ValueError("it is a MATLAB file that is cut short or damaged")
    return None


def _require_text(path: Path, file: Binary) -> None:
    unread.refuse_unread(path.name, file.peek(0, unread.HEAD_BYTES))
    head = file.peek(0, _HEAD_BYTES)
    # Yokogawa's analysers pad their title lines with zeros.
    start = re.sub(r"//\0+", "", head.decode(encoding_of(head), errors="replace"))
    controls = re.findall(r"[\0-\x08\x0e-\x19]", start)
    if len(controls) > len(start) // 50 or not re.search(r"[\s,;\d]", start):
        raise ValueError(_UNKNOWN)


def _read_raw(file: Binary, raw: str) -> TraceFile:
    found = re.fullmatch(r"(u?int(?:8|16|32)|float(?:32|64))(?::([1-8]))?", raw.strip().lower())
    if not found:
        raise SettingsError(f"--raw takes a type and a number of lanes, like int16:2, got {raw!r}")
    dtype, lanes = np.dtype(found[1]).newbyteorder("<"), int(found[2] or 1)
    if file.size % (lanes * dtype.itemsize):
        raise ValueError(f"its {file.size:,} bytes are not a whole number of {raw} samples")
    codes = file.array(0, dtype, file.size // dtype.itemsize).reshape(-1, lanes)
    traces: list[Waveform | OsaTrace] = [
        Waveform(f"[{lane + 1}]", codes[None, :, lane]) for lane in range(lanes)
    ]
    return TraceFile(f"bare {found[1]}", traces)
