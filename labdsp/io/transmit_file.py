"""Transmit files: the AWG's waveform, and what a receiver needs to know of it."""

from os import PathLike
from pathlib import Path

import numpy as np

from labdsp.errors import FileError
from labdsp.io import _hdf5
from labdsp.records import Reference, Transmission


def write_transmission(
    path: str | PathLike[str], transmission: Transmission, *, overwrite: bool = False
) -> None:
    """Write a transmit file. It is written completely or not at all.

    Args:
        path: The HDF5 file to write, usually with the ending .h5.
        transmission: What `transmit` returned.
        overwrite: Whether an existing file may be replaced.

    Raises:
        FileError: The file exists already, or it cannot be written.

    Examples:
        >>> import tempfile
        >>> import labdsp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     labdsp.write_transmission(f"{folder}/tx.h5", labdsp.transmit(system="dd-ofdm"))
        ...     [each.name for each in Path(folder).iterdir()]
        ['tx.h5']
    """
    with _hdf5.create(Path(path), _hdf5.TRANSMIT_FORMAT, overwrite=overwrite) as file:
        waveform = file.create_dataset("waveform", data=transmission.waveform, dtype=np.float32)
        waveform.attrs["sample_rate_hz"] = transmission.sample_rate_hz
        waveform.attrs["outputs"] = list(transmission.outputs)
        file.create_dataset("markers", data=transmission.markers, compression="gzip")
        _hdf5.write_reference(file, transmission.reference)


def read_transmission(path: str | PathLike[str]) -> Transmission:
    """Read a transmit file, such as `labdsp tx-generate` writes.

    Args:
        path: One of labdsp's own transmit files.

    Returns:
        The AWG's `waveform`, float32 (outputs, samples) within ±1, with its sample rate, its
            markers, and the `reference` that a receiver needs.

    Raises:
        FileError: The file is missing, damaged, or not a transmit file.

    Examples:
        >>> import tempfile
        >>> import labdsp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     labdsp.write_transmission(f"{folder}/tx.h5", labdsp.transmit(system="dd-ofdm"))
        ...     labdsp.read_transmission(f"{folder}/tx.h5").outputs
        ('I', 'Q')
    """
    path = Path(path)
    with _hdf5.open_file(path, _hdf5.TRANSMIT_FORMAT) as file, _hdf5.explained(path):
        waveform = _hdf5.dataset(file, "waveform")
        return Transmission(
            waveform[()],
            _hdf5.number(_hdf5.attribute(waveform, "sample_rate_hz")),
            tuple(map(_hdf5.text, _hdf5.attribute(waveform, "outputs"))),
            _hdf5.dataset(file, "markers")[()],
            _hdf5.read_reference(file),
        )


def read_reference(path: str | PathLike[str]) -> Reference:
    """Read from a transmit file only what a receiver needs."""
    path = Path(path)
    with _hdf5.open_file(path, _hdf5.TRANSMIT_FORMAT) as file, _hdf5.explained(path):
        return _hdf5.read_reference(file)


def write_reference(path: Path, reference: Reference) -> None:
    """Write the part of a transmit file that `read_reference` reads."""
    with _hdf5.create(path, _hdf5.TRANSMIT_FORMAT, overwrite=True) as file:
        _hdf5.write_reference(file, reference)


def is_transmit_file(path: Path) -> bool:
    """Whether `path` opens as a transmit file."""
    try:
        _hdf5.open_file(path, _hdf5.TRANSMIT_FORMAT).close()
    except FileError:
        return False
    return True
