"""Tektronix .wfm, versions 1 to 3 in either byte order, with FastFrame and IQ records."""

import re
import struct
from dataclasses import dataclass

import numpy as np

from labdsp._types import Array
from labdsp.io.readers._binary import Binary
from labdsp.io.traces import OsaTrace, TraceFile, Waveform, horizontal_axis, iq_pair

SIGNATURE = re.compile(rb"(\x0f\x0f|\xf0\xf0):WFM#00(\d)")

_CODE_TYPES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")
_VECTOR, _DIGITAL = 2, 6
_MIN_MAX = 1
_UPDATE = [("point", "u4"), ("fraction", "f8"), ("subsecond", "f8"), ("second", "i4")]
_UPDATE_BYTES, _CURVE_BYTES, _CHECKSUM_BYTES = 24, 30, 8
_METADATA = b"tekmeta!"
_METADATA_VALUE_BYTES = {2: 4, 3: 8, 4: 4}


@dataclass(frozen=True)
class _Offsets:
    """Where the header's sections start. Version 2 adds two bytes, version 3 four to each axis."""

    vertical: int
    horizontal: int
    update: int


_VERSIONS = {1: _Offsets(166, 478, 766), 2: _Offsets(168, 480, 768), 3: _Offsets(168, 488, 784)}


def read(file: Binary) -> TraceFile:
    """The file's one channel, or the I and Q of an IQ record."""
    mark, digit = file.unpack(0, "2s7xc")
    order, version = "<" if mark == b"\x0f\x0f" else ">", int(digit)
    if version not in _VERSIONS:
        raise ValueError(f"it is of version {version}, and versions 1 to 3 are known")
    at = _VERSIONS[version]
    frames = file.unpack(72, order + "I")[0] + 1
    (data_type,) = file.unpack(122, order + "I")
    (storage,) = file.unpack(at.vertical + 76, order + "I")
    if data_type not in (_VECTOR, _DIGITAL) or storage > _MIN_MAX:
        raise ValueError("it holds a histogram, a pixel map or a measurement, not a waveform")

    codes, curves, end = _read_curves(file, order, at, frames)
    updates = _read_updates(file, order, at, frames)
    keys = _metadata_keys(file, order, end + _CHECKSUM_BYTES)
    warnings = _check_sum(file, order, curves, end)
    if frames > 1 and version > 1 and file.unpack(154, order + "H")[0]:
        codes, updates = codes[:-1], updates[:-1]
        warnings.append("the last frame is the scope's summary of the others, and was left out")

    scale, offset = file.unpack(at.vertical, order + "2d")
    step, first = file.unpack(at.horizontal, order + "2d")
    firsts = first + updates["fraction"] * step
    fields = horizontal_axis(file.text(at.horizontal + 20, 20), firsts, step)
    if data_type == _DIGITAL:
        fields["kind"], codes, scale, offset = (
            "logic",
            codes.view(f"{order}u{codes.itemsize}"),
            1,
            0,
        )
    elif storage == _MIN_MAX:
        fields["kind"] = "envelope"
    if updates["second"][0] > 0:
        fields["trigger_time_s"] = updates["second"] + updates["subsecond"]
    unit = file.text(at.vertical + 20, 20)
    waveform = Waveform(file.text(40, 32), codes, scale=scale, offset=offset, unit=unit, **fields)
    traces: list[Waveform | OsaTrace] = [waveform]
    if any(key.startswith(b"IQ_") for key in keys):
        traces = iq_pair(waveform)
    return TraceFile(f"Tektronix .wfm, version {version}", traces, warnings=(*warnings,))


def _read_curves(file: Binary, order: str, at: _Offsets, frames: int) -> tuple[Array, Array, int]:
    """(frames, points) without the pre- and post-charge; every byte of the curves; their end."""
    declared_size, point_bytes, start = file.unpack(11, order + "IBI")
    (code_type,) = file.unpack(at.vertical + 72, order + "I")
    (declared_points,) = file.unpack(at.horizontal + 16, order + "I")
    first, last, stride = file.unpack(at.update + _UPDATE_BYTES + 14, order + "3I")
    if code_type >= len(_CODE_TYPES) or np.dtype(_CODE_TYPES[code_type]).itemsize != point_bytes:
        raise ValueError(f"its header is damaged: sample type {code_type} of {point_bytes} bytes")
    end = start + frames * stride
    file.require(max(end + _CHECKSUM_BYTES, declared_size, declared_points * point_bytes))
    if (
        not first < last <= stride
        or any(size % point_bytes for size in (first, last, stride))
        or start < at.update + frames * (_UPDATE_BYTES + _CURVE_BYTES)
    ):
        raise ValueError("its header is damaged: the curve's offsets contradict each other")
    curves = file.array(start, np.uint8, frames * stride)
    codes = curves.view(order + _CODE_TYPES[code_type]).reshape(frames, -1)
    return codes[:, first // point_bytes : last // point_bytes], curves, end


def _read_updates(file: Binary, order: str, at: _Offsets, frames: int) -> Array:
    """Each frame's trigger. The first is in the header, and the others follow it."""
    dtype = np.dtype(_UPDATE).newbyteorder("<" if order == "<" else ">")
    others = file.array(at.update + _UPDATE_BYTES + _CURVE_BYTES, dtype, frames - 1)
    return np.concatenate([file.array(at.update, dtype, 1), others])


def _metadata_keys(file: Binary, order: str, start: int) -> list[bytes]:
    """The keys of the block that newer scopes append, which alone marks an IQ record."""
    tail = file.peek(start, 1 << 22)
    found = tail.find(_METADATA, 0, 1024)
    if found < 0:
        if tail and _METADATA.startswith(tail):
            raise ValueError("it is cut short, within the metadata at its end")
        return []
    keys, at = [], found + len(_METADATA) + 4
    try:
        for _ in range(struct.unpack_from(order + "I", tail, at - 4)[0]):
            (length,) = struct.unpack_from(order + "I", tail, at)
            keys.append(tail[at + 4 : at + 4 + length])
            value_type = tail[at + 4 + length]
            at += length + 5
            size = _METADATA_VALUE_BYTES.get(value_type)
            at += size or 4 + struct.unpack_from(order + "I", tail, at)[0]
    except (struct.error, IndexError):
        raise ValueError("it is cut short or damaged, within the metadata at its end") from None
    file.require(start + at)
    return keys


def _check_sum(file: Binary, order: str, curves: Array, end: int) -> list[str]:
    """A wrong sum is only a warning, because programs that write .wfm often get it wrong."""
    (stored,) = file.unpack(end, order + "Q")
    if not stored:
        return []
    whole = len(curves) // 256 * 256  # 256 bytes add up within 16 bits, which is much quicker
    total = int(curves[:whole].reshape(256, -1).sum(axis=0, dtype=np.uint16).sum(dtype=np.uint64))
    total += int(curves[whole:].sum()) + int(file.array(0, np.uint8, end - len(curves)).sum())
    return [] if total == stored else ["its checksum is wrong: it was edited or is damaged"]
