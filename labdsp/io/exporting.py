"""Captures, arrays and results for MATLAB and spreadsheets."""

import json
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from labdsp._types import Array
from labdsp.errors import SettingsError
from labdsp.io import _hdf5
from labdsp.io.atomic import open_atomically
from labdsp.io.capture_file import read_capture
from labdsp.io.table import csv_line, flatten, write_csv
from labdsp.records import Capture

_LARGEST_V5_BYTES = 2**31 - 4096
_V73_HEADER = (b"MATLAB 7.3 MAT-file, written by labdsp".ljust(124) + b"\0\2IM").ljust(512, b"\0")
_MATLAB_CLASSES = {
    "float64": "double",
    "float32": "single",
    "complex128": "double",
    "complex64": "single",
}
_LONGEST_NAME = 63
_SETTINGS = ("transmitter.", "simulation.")
_NUMBERS = re.compile(r"(?:-?\d+(?:\.\d+)?(?:e[-+]?\d+)?(?: |$))+")
_ROWS_A_BLOCK = 1 << 15


def export_capture(
    path: str | PathLike[str], capture: Capture | str | PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a capture's samples for MATLAB or for a spreadsheet.

    `import_captures` reads both forms back. What was sent is not exported.

    Args:
        path: A .mat file gets the raw samples with their scaling. A .csv file gets volts against
            the time in seconds.
        capture: The record, or a capture file.
        overwrite: Whether an existing file may be replaced.

    Raises:
        FileError: The file exists already, or it cannot be written.

    Examples:
        >>> import tempfile
        >>> import labdsp
        >>> samples = np.array([[0, 5, -5]], np.int8)
        >>> capture = labdsp.Capture(samples, 50e9, ("PD",), (0.01,), (0.0,))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     labdsp.export_capture(f"{folder}/capture.mat", capture)
        ...     labdsp.import_captures(f"{folder}/capture.mat")[0].samples.tolist()
        [[0, 5, -5]]
    """
    path, capture = Path(path), capture if isinstance(capture, Capture) else read_capture(capture)
    if is_matlab(path):
        export_arrays(path, _variables(capture), overwrite=overwrite)
    else:
        _write_volts(path, capture, overwrite=overwrite)


def export_results(path: Path, rows: Iterable[Mapping[str, Any]], *, overwrite: bool) -> None:
    """Write results to .csv, a line a capture, or to .mat, with a row for each capture."""
    if not is_matlab(path):
        write_csv(path, rows, overwrite=overwrite)
        return
    flat = [flatten_for_arrays(row) for row in rows]
    columns: dict[str, Any] = {}
    for column in dict.fromkeys(column for row in flat for column in row):
        values = [row.get(column) for row in flat]
        if any(isinstance(value, str) for value in values) or column == "error":
            array = np.array([_as_text(value) for value in values], object)
        else:
            lists = [np.atleast_1d(np.array(value, float)) for value in values]
            array = np.full((len(lists), max(map(len, lists))), np.nan)
            for row, each in zip(array, lists, strict=True):
                row[: len(each)] = each
        columns[column] = array
    export_arrays(path, columns, overwrite=overwrite)


def flatten_for_arrays(row: Mapping[str, Any]) -> dict[str, Any]:
    """`flatten`, but a list of numbers that a spreadsheet gets in one cell becomes an array.

    >>> flatten_for_arrays({"subcarriers": [-1, 1], "transmitter": {"bits": "2 4"}, "note": "1 2"})
    {'subcarriers': array([-1.,  1.]), 'transmitter.bits': array([2., 4.]), 'note': '1 2'}
    """
    flat = flatten(row)
    for key, value in flat.items():
        if isinstance(row.get(key), list) and not any(isinstance(x, str) for x in row[key] or [""]):
            flat[key] = np.array(row[key], float)
        elif isinstance(value, str) and key.startswith(_SETTINGS) and _NUMBERS.fullmatch(value):
            flat[key] = np.array(value.split(), float)
    return flat


def _as_text(value: Any) -> str:
    return "" if value is None else " ".join(map(str, np.atleast_1d(value)))


def export_arrays(path: Path, arrays: Mapping[str, Any], *, overwrite: bool) -> None:
    """Write a .mat file, with each name changed as far as MATLAB needs. Vectors are columns."""
    variables: dict[str, Any] = {}
    for name, value in arrays.items():
        variables[_matlab_name(name, variables)] = value
    if all(np.asarray(value).nbytes <= _LARGEST_V5_BYTES for value in variables.values()):
        _write_v5(path, variables, overwrite=overwrite)
        return
    with _hdf5.create_plain(path, overwrite=overwrite, preface=_V73_HEADER) as file:
        for name, value in variables.items():
            _store_v73(file, name, np.asarray(value))


def is_matlab(path: Path) -> bool:
    """Whether an export's name asks for .mat rather than .csv; any other name is refused."""
    if path.suffix.lower() not in (".mat", ".csv"):
        raise SettingsError(f"the name of an export must end in .mat or .csv, got {path.name!r}")
    return path.suffix.lower() == ".mat"


def _matlab_name(column: str, taken: Mapping[str, Any]) -> str:
    name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9]", "_", column))[:_LONGEST_NAME]
    return name if name not in taken else f"{name[: _LONGEST_NAME - 6]}_{len(taken)}"


def _variables(capture: Capture) -> dict[str, Any]:
    variables: dict[str, Any] = {
        "samples": capture.samples[()].T,
        "sample_rate_hz": float(capture.sample_rate_hz),
        "channels": np.array(capture.channels),
        "simulated": float(capture.simulated),
        "metadata_json": json.dumps(capture.metadata),
    }
    for name in ("volts_per_count", "offset_volts", "skew_ps", "lane_gains"):
        if (values := getattr(capture, name)) is not None:
            variables[name] = np.array([values], float)
    if capture.time is not None:
        variables["capture_time"] = capture.time
    return variables


def _write_v5(path: Path, variables: Mapping[str, Any], *, overwrite: bool) -> None:
    import scipy.io  # slow to import

    with open_atomically(path, overwrite=overwrite) as file:
        scipy.io.savemat(file, variables, oned_as="column")


def _store_v73(file: h5py.File, name: str, array: Array) -> None:
    matlab_class = _MATLAB_CLASSES.get(array.dtype.name, array.dtype.name)
    if array.dtype.kind == "U":
        rows = [np.frombuffer(text.encode("utf-16-le"), "<u2") for text in array.ravel().tolist()]
        width = max(map(len, rows))
        array = np.array([np.pad(row, (0, width - len(row)), constant_values=32) for row in rows])
        matlab_class = "char"
    elif array.dtype.kind == "c":
        array = np.ascontiguousarray(array).view([(k, array.real.dtype) for k in ("real", "imag")])
    array = array[:, None] if array.ndim == 1 else array
    stored = file.create_dataset(name, data=np.atleast_2d(array).T)
    stored.attrs["MATLAB_class"] = np.bytes_(matlab_class)
    if matlab_class == "char":
        stored.attrs["MATLAB_int_decode"] = np.int32(2)


def _write_volts(path: Path, capture: Capture, *, overwrite: bool) -> None:
    notes = {
        "simulated": "true" if capture.simulated else None,
        "sample_rate_hz": repr(float(capture.sample_rate_hz)),
        "skew_ps": capture.skew_ps and " ".join(map(str, capture.skew_ps)),
        "lane_gains": capture.lane_gains and " ".join(map(str, capture.lane_gains)),
        "capture_time": capture.time and re.sub(r"[^\w:.+-]", " ", capture.time),
    }
    head = "".join(f"# {key} = {value}\n" for key, value in notes.items() if value)
    head += csv_line(["time_s", *(" ".join(name.split()) for name in capture.channels)])
    line = "%.13g" + ",%.9g" * len(capture.channels) + "\n"
    scale, offset = np.array([capture.volts_per_count, capture.offset_volts])
    with open_atomically(path, overwrite=overwrite) as file:
        file.write(head.encode("ascii" if head.isascii() else "utf-8-sig"))
        for start in range(0, capture.length, _ROWS_A_BLOCK):
            volts = capture.samples[:, start : start + _ROWS_A_BLOCK].T * scale + offset
            time_s = (start + np.arange(len(volts))) / capture.sample_rate_hz
            numbers = np.column_stack([time_s, volts]).ravel().tolist()
            file.write((line * len(volts) % tuple(numbers)).encode())
