"""LeCroy .trc: a WAVEDESC block and its arrays, for single sweeps and sequences."""

import re

import numpy as np

from labdsp.io.readers._binary import Binary
from labdsp.io.traces import TraceFile, Waveform, horizontal_axis

SIGNATURE = re.compile(rb"(?s).{0,64}?WAVEDESC[\0 ]{8}")

_DESCRIPTOR_BYTES = 346
_HISTOGRAM, _COMPLEX, _EXTREMA = 2, 5, 6


def read(file: Binary) -> TraceFile:
    """The file's one channel."""
    at = file.peek(0, 128).index(b"WAVEDESC")
    file.require(at + _DESCRIPTOR_BYTES)
    template = file.text(at + 16, 16)
    if not template.startswith("LECROY_2"):
        raise ValueError(f"its template is {template!r}, and only LECROY_2_x is known")
    order = "<" if file.peek(at + 34, 1) == b"\1" else ">"
    words, _, *blocks, data_bytes, second_bytes = file.unpack(at + 32, order + "2H8I")
    count, _, first_valid, last_valid, _, sparsing, _, frames = file.unpack(at + 116, order + "8I")
    gain, offset = file.unpack(at + 156, order + "2f")
    step, first = file.unpack(at + 176, order + "fd")
    (record_type,) = file.unpack(at + 316, order + "H")
    (source,) = file.unpack(at + 344, order + "H")
    start, frames = at + sum(blocks), max(frames, 1)

    file.require(start + max(data_bytes + second_bytes, count * (1 + bool(words))))
    if record_type == _HISTOGRAM:
        raise ValueError("it holds a histogram, not a waveform")
    if (
        words > 1
        or data_bytes != count * (1 + words)
        or count % frames
        or blocks[0] < _DESCRIPTOR_BYTES
    ):
        raise ValueError(
            f"its header is damaged: {count:,} points in {frames:,} segments "
            f"and {data_bytes:,} bytes"
        )
    codes = file.array(start, order + ("i2" if words else "i1"), count).reshape(frames, -1)
    # The interval is stored in single precision: 2e-11 would otherwise be 1.99999999e-11.
    step = float(str(np.float32(step)))
    firsts = np.full(frames, first)
    if frames > 1 and blocks[3] >= 16 * frames:
        firsts = file.array(at + sum(blocks[:3]), order + "f8", 2 * frames)[1::2]
    elif frames == 1 and first_valid < last_valid:
        codes, firsts = codes[:, first_valid : last_valid + 1], firsts + first_valid * step

    fields = horizontal_axis(file.text(at + 244, 48), firsts, step)
    if record_type in (_COMPLEX, _EXTREMA):
        fields["kind"] = "spectrum" if record_type == _COMPLEX else "envelope"
    name = file.text(at + 96, 16) or (f"C{source + 1}" if source < 8 else "")
    unit = file.text(at + 196, 48)
    thinned = f"it holds only one point in {sparsing} of the acquisition: check its sample rate"
    return TraceFile(
        "LeCroy .trc",
        [Waveform(name, codes, scale=gain, offset=-offset, unit=unit, **fields)],
        file.text(at + 76, 16),
        (thinned,) if sparsing > 1 else (),
    )
