"""Capture files: one raw scope record and all that is known about it."""

import contextlib
import json
import re
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from labdsp.errors import FileError, SettingsError
from labdsp.io import _hdf5
from labdsp.records import Capture, Spectrum

SUFFIXES = (".h5", ".hdf5")
_SCALING = ("volts_per_count", "offset_volts")
_MOST_LANES = 8
_CALIBRATION = ("skew_ps", "lane_gains")


def write_capture(path: str | PathLike[str], capture: Capture, *, overwrite: bool = False) -> None:
    """Write a capture file. It is written completely or not at all.

    Args:
        path: The HDF5 file to write, usually with the ending .h5.
        capture: The record. Its scaling, its metadata and what was sent are stored with it.
        overwrite: Whether an existing file may be replaced.

    Raises:
        FileError: The file exists already, or it cannot be written.

    Examples:
        >>> import tempfile
        >>> import labdsp
        >>> samples = np.array([[0, 5, -5]], np.int8)
        >>> capture = labdsp.Capture(samples, 50e9, ("PD",), (0.01,), (0.0,))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     labdsp.write_capture(f"{folder}/capture.h5", capture)
        ...     [each.name for each in Path(folder).iterdir()]
        ['capture.h5']
    """
    with _hdf5.create(Path(path), _hdf5.CAPTURE_FORMAT, overwrite=overwrite) as file:
        samples = file.create_dataset("samples", data=capture.cut().samples)
        samples.attrs["sample_rate_hz"] = float(capture.sample_rate_hz)
        samples.attrs["channels"] = list(capture.channels)
        for name in (*_SCALING, *_CALIBRATION):
            if getattr(capture, name) is not None:
                samples.attrs[name] = np.array(getattr(capture, name), np.float64)
        file.attrs["simulated"] = np.uint8(capture.simulated)
        if capture.time is not None:
            file.attrs["time"] = capture.time
        file["metadata"] = json.dumps(capture.metadata, allow_nan=False)
        if capture.reference is not None:
            _hdf5.write_reference(file, capture.reference)
        if capture.spectrum is not None:
            file["osa/wavelength_nm"] = capture.spectrum.wavelength_nm
            file["osa/level_dbm"] = capture.spectrum.level_dbm
            if capture.spectrum.resolution_nm is not None:
                file["osa"].attrs["resolution_nm"] = capture.spectrum.resolution_nm


def capture_paths(path: Path, count: int) -> list[Path]:
    """Where `count` captures go: numbered, unless one capture is given a file's name."""
    if path.is_dir() or not path.suffix:
        path = path / "capture.h5"
    elif path.suffix.lower() not in SUFFIXES:
        raise SettingsError(
            f"a capture's name ends in .h5, got {path}; `labdsp export` converts one"
        )
    elif count == 1:
        return [path]
    return [path.with_stem(f"{path.stem}-{number:05d}") for number in range(1, count + 1)]


def read_capture(path: str | PathLike[str]) -> Capture:
    """Read a capture file into memory.

    To decode a long record, give its path to `process` instead, which reads it in pieces.

    Args:
        path: One of labdsp's own capture files. For a scope's files, use `import_captures`.

    Returns:
        The capture. Its `samples` are raw counts (lanes, samples), and `volts()` scales them.

    Raises:
        FileError: The file is missing, damaged, or not a capture file.

    Examples:
        >>> import tempfile
        >>> import labdsp
        >>> samples = np.array([[0, 5, -5]], np.int8)
        >>> capture = labdsp.Capture(samples, 50e9, ("PD",), (0.01,), (0.0,))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     labdsp.write_capture(f"{folder}/capture.h5", capture)
        ...     labdsp.read_capture(f"{folder}/capture.h5").samples.tolist()
        [[0, 5, -5]]
    """
    with open_capture(path) as capture:
        return capture.cut()


@contextlib.contextmanager
def open_capture(path: str | PathLike[str]) -> Iterator[Capture]:
    """A capture whose samples stay on disk until `Capture.cut` asks for some."""
    path = Path(path)
    with _hdf5.open_file(path, _hdf5.CAPTURE_FORMAT) as file:
        with _hdf5.explained(path):
            capture = _describe(file)
        try:
            yield capture
        except OSError as error:
            raise FileError(f"{path} is damaged: {error}") from error


def _describe(file: h5py.File) -> Capture:
    samples = _hdf5.dataset(file, "samples")
    per_lane: dict[str, Any] = {
        name: tuple(np.ravel(_hdf5.attribute(samples, name)).astype(float).tolist())
        for name in (*_SCALING, *_CALIBRATION)
        if name in _SCALING or name in samples.attrs
    }
    for name in _SCALING:
        if len(per_lane[name]) == 1 and samples.ndim == 2 and len(samples) <= _MOST_LANES:
            per_lane[name] *= len(samples)
    channels = [_hdf5.text(name) for name in np.ravel(_hdf5.attribute(samples, "channels"))]
    if len(channels) == 1 < len(samples):  # older MATLABs can write only one string
        channels = re.split(r"[,;\s]+", channels[0])
    return Capture(
        samples,
        _hdf5.number(_hdf5.attribute(samples, "sample_rate_hz")),
        tuple(channels),
        **per_lane,
        reference=_hdf5.read_reference(file) if "reference" in file else None,
        spectrum=_spectrum(file["osa"]) if "osa/level_dbm" in file else None,
        simulated=bool(_hdf5.number(file.attrs.get("simulated", 0))),
        time=_hdf5.text(file.attrs["time"]) if "time" in file.attrs else None,
        metadata=json.loads(_hdf5.dataset(file, "metadata")[()]) if "metadata" in file else {},
    )


def _spectrum(group: h5py.Group) -> Spectrum:
    resolution_nm = group.attrs.get("resolution_nm")
    return Spectrum(
        _hdf5.dataset(group, "wavelength_nm")[()],
        _hdf5.dataset(group, "level_dbm")[()],
        None if resolution_nm is None else _hdf5.number(resolution_nm),
    )
