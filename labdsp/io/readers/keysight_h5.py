"""Keysight and Agilent Infiniium .h5: a group a channel, and a dataset a segment."""

import re

import h5py

from labdsp.io import _hdf5
from labdsp.io.readers.keysight_bin import join_segments
from labdsp.io.traces import OsaTrace, TraceFile, Waveform, horizontal_axis

_UNITS = {"Volt": "V", "Ampere": "A", "Watt": "W", "Decibel": "dB"}


def recognises(file: h5py.File) -> bool:
    """Whether the file has Keysight's layout."""
    channels = file.get("Waveforms")
    return isinstance(channels, h5py.Group) and any(
        "XInc" in channels[name].attrs for name in channels
    )


def read(file: h5py.File) -> TraceFile:
    """Every channel, function and memory in the file."""
    traces: list[Waveform | OsaTrace] = [
        _read_channel(name, group) for name, group in file["Waveforms"].items()
    ]
    model = ""
    if "Frame/TheFrame" in file and (frame := _hdf5.dataset(file, "Frame/TheFrame")).dtype.names:
        model = _hdf5.text(frame[()][frame.dtype.names[0]])
    return TraceFile("Keysight .h5", traces, model)


def _read_channel(name: str, group: h5py.Group) -> Waveform:
    def number(key: str) -> float:
        return _hdf5.number(_hdf5.attribute(group, key))

    def segment_number(key: str) -> int:
        found = re.search(r"Seg(\d+)Data$", key)
        return int(found[1]) if found else 0

    keys = sorted((key for key in group if key.endswith("Data")), key=segment_number)
    declared = max(_hdf5.number(group.attrs.get("NumSegments", 1)), 1)
    if len(keys) < declared:
        raise ValueError(f"{name} claims {declared:.0f} segments, and holds {len(keys)}")
    unit = _hdf5.text(group.attrs.get("YUnits", ""))
    segments = []
    for key in keys:
        data = _hdf5.dataset(group, key)
        points = int(_hdf5.number(group.attrs.get("NumPoints", 0))) or data.size
        if data.ndim != 1 or data.dtype.kind not in "iuf" or points > data.size:
            raise ValueError(f"{key} claims {points:,} points, and holds {data.shape} {data.dtype}")
        first = _hdf5.number(data.attrs.get("SegmentedXOrg", 0)) if segment_number(key) else 0
        x_unit = _hdf5.text(group.attrs.get("XUnits", ""))
        fields = horizontal_axis(x_unit, first or number("XOrg"), number("XInc"))
        if re.match(r"(?i)digital|pod|bus", name):
            fields["kind"] = "logic"
        elif data.dtype.kind != "f":  # floats are in volts already, although they carry a scale
            fields |= {"scale": number("YInc"), "offset": number("YOrg")}
        segments.append(Waveform(name, data[:points][None], unit=_UNITS.get(unit, unit), **fields))
    return join_segments(segments)
