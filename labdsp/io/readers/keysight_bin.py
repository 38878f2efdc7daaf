"""Keysight and Agilent .bin, from InfiniiVision and Infiniium scopes, segmented or not."""

import re
from dataclasses import replace

import numpy as np

from labdsp.io.readers._binary import Binary
from labdsp.io.traces import Kind, OsaTrace, TraceFile, Waveform, horizontal_axis

SIGNATURE = re.compile(rb"(?s)AG\d\d.{0,8}\0")

_UNITS = {1: "V", 2: "s", 4: "A", 5: "dB", 6: "Hz"}
_SHORTEST_HEADER = 128
_BUFFERS: dict[int, tuple[Kind, str]] = {
    1: ("analogue", ""),
    2: ("envelope", " max"),
    3: ("envelope", " min"),
    6: ("logic", ""),
}


def read(file: Binary) -> TraceFile:
    """Every channel in the file; its segments are frames."""
    size, count, following = file.unpack(4, "<3I")
    start = 12
    if not count:  # files that may pass 4 GB give their size in eight bytes
        count, start = following, 16
    file.require(max(size, start + count * _SHORTEST_HEADER))
    instrument = file.text(start + 88, 24).split(":")[0]
    segments: dict[tuple[str, int], list[Waveform]] = {}
    for index in range(count):
        header_bytes, _, buffers, points = file.unpack(start, "<4I")
        step, first, x_unit, y_unit = file.unpack(start + 32, "<2d2I")
        if header_bytes < _SHORTEST_HEADER:
            raise ValueError(f"its header is damaged, at waveform {index + 1}")
        label = file.text(start + 112, 16)
        name = f"CH {label}" if label.isdigit() else label
        segmented = header_bytes >= 140 and file.unpack(start + 136, "<I")[0] > 0
        start += header_bytes
        for _ in range(buffers):
            header_bytes, buffer_type, width, size = file.unpack(start, "<I2HI")
            if header_bytes >= 16:
                (size,) = file.unpack(start + 8, "<Q")
            file.require(start + header_bytes + max(size, points * width))
            if buffer_type not in _BUFFERS:
                raise ValueError(f"{name} is a histogram or of unknown type ({buffer_type})")
            kind, suffix = _BUFFERS[buffer_type]
            widths = (1, 2) if kind == "logic" else (4, 8)
            if header_bytes < 12 or width not in widths or size != points * width:
                raise ValueError(f"its header is damaged: {points:,} points in {size:,} bytes")
            dtype = f"<{'u' if kind == 'logic' else 'f'}{width}"
            codes = file.array(start + header_bytes, dtype, points)[None]
            fields = horizontal_axis(_UNITS.get(x_unit, ""), first, step)
            fields.setdefault("kind", kind)
            waveform = Waveform(name + suffix, codes, unit=_UNITS.get(y_unit, ""), **fields)
            key = (waveform.name, -1 if segmented else len(segments))
            segments.setdefault(key, []).append(waveform)
            start += header_bytes + size
    if file.size - start >= _SHORTEST_HEADER:
        raise ValueError(f"its header is damaged: more follows the {count} waveforms it claims")
    traces: list[Waveform | OsaTrace] = [join_segments(parts) for parts in segments.values()]
    return TraceFile("Keysight .bin", traces, instrument)


def join_segments(segments: list[Waveform]) -> Waveform:
    """One waveform with a frame for each segment."""
    first = segments[0]
    if len(segments) == 1:
        return first
    if len({(segment.points, segment.sample_interval_s) for segment in segments}) > 1:
        raise ValueError(f"the segments of {first.name} differ in length or sample rate")
    firsts = [segment.t_first_s for segment in segments if segment.t_first_s is not None]
    return replace(
        first,
        codes=np.concatenate([segment.codes for segment in segments]),
        t_first_s=np.concatenate(firsts) if firsts else None,
    )
