"""The arrays in an HDF5 file: MATLAB's version 7.3, Tektronix's .h5 export, or a script's."""

from collections.abc import Iterator

import h5py
import numpy as np

from labdsp._types import Array
from labdsp.io import _hdf5
from labdsp.io.readers.matlab_v5 import as_complex, texts

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical")


def read_variables(file: h5py.File) -> dict[str, Array]:
    """Datasets and attributes by name, with dots between groups, in MATLAB's shape if its own."""
    return dict(_walk(file, "", set()))


def _walk(node: h5py.HLObject, name: str, seen: set[object]) -> Iterator[tuple[str, Array]]:
    if node.id in seen:  # links may form a loop
        return
    seen.add(node.id)
    prefix = f"{name}." if name else ""
    for key in node.attrs:
        if not key.startswith(("MATLAB_", "H5PATH")):
            yield prefix + key, _plain(np.asarray(node.attrs[key]))
    if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
        for key in node:
            local = not isinstance(node.get(key, getlink=True), h5py.ExternalLink)
            if local and not key.startswith("#"):
                yield from _walk(node[key], prefix + key, seen)
    elif isinstance(node, h5py.Dataset) and (not node.size or "MATLAB_empty" in node.attrs):
        yield name, np.empty(0)
    elif isinstance(node, h5py.Dataset):
        values = np.asarray(_hdf5.stored_whole(node)[()])
        matlab_class = _hdf5.text(node.attrs.get("MATLAB_class", ""))
        if h5py.check_ref_dtype(node.dtype):
            for index, reference in enumerate(values.flat, start=1):
                yield from _walk(node.file[reference], f"{name}{{{index}}}", seen)
        elif matlab_class == "char":
            yield name, texts(np.atleast_2d(values.T))
        elif matlab_class == "logical":
            yield name, values.T.astype(bool)
        elif matlab_class.startswith(_MATLAB_NUMBERS):
            yield name, _plain(values).T
        elif not matlab_class:
            yield name, _plain(values)


def _plain(values: Array) -> Array:
    if values.dtype.names == ("real", "imag"):
        part = values.dtype["real"]
        if part.kind == "f" and part.itemsize >= 4 and values.dtype.itemsize == 2 * part.itemsize:
            return values.view(f"{part.byteorder}c{values.dtype.itemsize}")
        return as_complex(values["real"], values["imag"])
    if values.dtype.kind == "O" and all(isinstance(item, str | bytes) for item in values.flat):
        return np.array([_hdf5.text(item) for item in values.flat])
    return values
