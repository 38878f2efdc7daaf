"""Instruments' files, written field by field from the makers' descriptions of them."""

import struct

import h5py
import numpy as np
import scipy.io

WFM_TYPES = {"int16": 0, "int32": 1, "float32": 4, "float64": 5, "uint8": 6, "int8": 7}


def wfm(path, codes, interval, first=0.0, scale=1.0, offset=0.0, **options):
    """`codes` is (points,) or (frames, points). Sections are packed in turn, not by offset."""
    version, order = options.get("version", 3), options.get("order", "<")
    codes = np.atleast_2d(codes)
    frames, width = len(codes), codes.itemsize
    fractions = options.get("fractions", [0.0] * frames)
    padded = np.pad(codes, ((0, 0), (16, 16)), constant_values=99)
    curves = padded.astype(codes.dtype.newbyteorder(order)).tobytes()

    def pack(layout, *values):
        return struct.pack(order + layout, *values)

    def view():
        return bytes(8 + 20 + 8 + (8 if version == 3 else 4) + 8 + 8)

    def explicit(scale, offset, unit, code_type):
        return pack("2dI20s32x2I20x", scale, offset, 0, unit, code_type, 0) + view()

    def implicit(scale, offset, size, unit):
        return pack("2dI20s32xI", scale, offset, size, unit, 0) + view()

    updates = [pack("I2di", 0, f, 0.25, options.get("second", 0)) for f in fractions]
    stops = [width * n for n in (0, 16, 16 + codes.shape[1], padded.shape[1], padded.shape[1])]
    curve = pack("2IH5I", 0, 0, 0, *stops)
    header = pack("2I16x2I4x3I", frames > 1, 1, 0, 0, 1, 1, options.get("data_type", 2))
    header += pack("Q3I2I", 0, 1, 1, 1, frames, frames)
    header += pack("H", options.get("summary", 0)) * (version > 1) + bytes(12)
    header += explicit(scale, offset, b"V", WFM_TYPES[codes.dtype.name]) + explicit(0, 0, b"", 9)
    header += implicit(interval, first, padded.shape[1], b"s") + implicit(0, 0, 0, b"")
    header += bytes(24) + updates[0] + curve + b"".join(updates[1:]) + curve * (frames - 1)
    start = 78 + len(header)
    assert start - 54 * (frames - 1) == {1: 820, 2: 822, 3: 838}[version]
    static = (b"\x0f\x0f" if order == "<" else b"\xf0\xf0") + b":WFM#00%d" % version
    static += pack("BIBI20x32sIH", 9, start + len(curves) - 7, width, start, b"", frames - 1, 0)
    content = static + header + curves
    content += pack("Q", int(np.frombuffer(content, np.uint8).sum(dtype=np.uint64)))
    if options.get("iq"):
        content += b"tekmeta!" + pack("2I7sBd", 1, 7, b"IQ_span", 3, 1e6)
    path.write_bytes(content)
    return path


def isf(path, codes, interval, first=0.0, scale=1.0, offset=0.0, order=">"):
    data = codes.astype(codes.dtype.newbyteorder(order)).tobytes()
    family = {"i": "RI", "u": "RP", "f": "FP"}[codes.dtype.kind]
    header = (
        f":WFMOUTPRE:BYT_NR {codes.itemsize};ENCDG BINARY;BN_FMT {family};"
        f'BYT_OR {"MSB" if order == ">" else "LSB"};WFID "Ch1, DC coupling; 1 V/div";'
        f'NR_PT {len(codes)};PT_FMT Y;PT_ORDER LINEAR;XUNIT "s";XINCR {interval!r};'
        f'XZERO {first + 5 * interval!r};PT_OFF 5;YUNIT "V";YMULT {scale!r};YOFF 2.5;'
        f"YZERO {offset + 2.5 * scale!r};:CURVE #{len(str(len(data)))}{len(data)}"
    )
    path.write_bytes(header.encode() + data + b"\n")
    return path


def trc(path, codes, interval, first=0.0, scale=1.0, offset=0.0, order="<"):
    codes = np.atleast_2d(codes)
    times = np.array([[k, first + k * 1e-12] for k in range(len(codes))], order + "f8").tobytes()
    times *= len(codes) > 1
    data = codes.astype(codes.dtype.newbyteorder(order)).tobytes()
    descriptor = struct.pack(
        order + "16s16s2H10I16sI16s4x9I4x2f12xfd8x48s48s52xH",
        *(b"WAVEDESC", b"LECROY_2_3", codes.itemsize - 1, order == "<"),
        *(346, 5, 0, len(times), 0, 0, len(data), 0, 0, 0, b"LECROYWM", 1, b""),
        *(codes.size, 0, 0, codes.size - 1, 0, 1, 0, len(codes), 1),
        *(scale, -offset, interval, first, b"V", b"S", 0),
    )
    body = descriptor + b"notes" + times + data
    path.write_bytes(b"#9%09d" % len(body) + body)
    return path


def keysight_bin(path, volts, interval, first=0.0):
    """`volts` is (channels, points) or (channels, segments, points)."""
    parts = []
    for channel, segments in enumerate(volts, start=1):
        for index, values in enumerate(np.atleast_2d(segments), start=int(segments.ndim == 2)):
            fields = (140, 1, 1, len(values), 1, 0, 0, interval, first, 2, 1, b"DSO:1")
            parts.append(struct.pack("<5If3d2I32x24s16sdI", *fields, b"%d" % channel, 0, index))
            parts.append(struct.pack("<I2HI", 12, 1, 4, 4 * len(values)))
            parts.append(values.astype("<f4").tobytes())
    size = 12 + sum(map(len, parts))
    path.write_bytes(b"".join([b"AG10", struct.pack("<2I", size, len(parts) // 3), *parts]))
    return path


def keysight_h5(path, codes, interval, first=0.0, scale=1.0, offset=0.0):
    with h5py.File(path, "w") as file:
        for number, segments in enumerate(codes, start=1):
            name = f"Channel {number}"
            group = file.create_group(f"Waveforms/{name}")
            group.attrs.update(XInc=interval, XOrg=first, YInc=scale, YOrg=offset)
            group.attrs.update(NumPoints=segments.shape[-1], YUnits=np.bytes_("Volt"))
            if segments.ndim == 1:
                group[f"{name}Data"] = segments
                continue
            group.attrs["NumSegments"] = len(segments)
            for index, values in enumerate(segments, start=1):
                group[f"{name} Seg{index}Data"] = values
    return path


def tek_h5(path, volts, interval, first=0.0):
    with h5py.File(path, "w") as file:
        file.update(Data=volts.astype("f4"), Spacing=[interval], StartTime=[first])
    return path


def mat(path, compressed=False, **variables):
    scipy.io.savemat(path, variables, do_compression=compressed)
    return path


def tek_mat(path, volts, interval, first=0.0):
    time = first + interval * np.arange(len(volts))
    settings = {"sampleInterval": interval, "recordLength": len(volts), "verticalUnits": "V"}
    return mat(path, waveformSource="ch1", time=time[:, None], data=volts[:, None], **settings)


def mat73(path, **variables):
    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for item in value.items():
                store(node, *item)
        elif isinstance(value, list):
            hidden = group.file.require_group("#refs#")
            references = [[store(hidden, f"r{len(hidden)}", item).ref] for item in value]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = (
                group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"),
                "char",
            )
        else:
            array = np.atleast_2d(value).T
            kind = {"float64": "double", "float32": "single"}.get(array.real.dtype.name)
            kind = kind or array.dtype.name
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            node = group.create_dataset(name, data=array)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for item in variables.items():
            store(file, *item)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)
    return path


def npz(path, compressed=False, **arrays):
    with path.open("wb") as file:
        (np.savez_compressed if compressed else np.savez)(file, **arrays)
    return path


def rows_text(columns, form="%.8e", delimiter=","):
    table = np.column_stack(columns)
    line = delimiter.join([form] * table.shape[1]) + "\n"
    return line * len(table) % tuple(table.ravel().tolist())


def text(path, content, encoding="utf-8"):
    path.write_bytes(content.encode(encoding))
    return path


def mso_csv(path, volts, interval, first=0.0, form="%.8e"):
    """`volts` is (channels, points)."""
    time = first + interval * np.arange(volts.shape[1])
    names = ",".join(f"CH{number + 1}" for number in range(len(volts)))
    head = (
        f"Model,MSO64\nWaveform Type,ANALOG\nHorizontal Units,s\nSample Interval,{interval:.8e}\n"
        f"Record Length,{len(time)}\nVertical Units,V\n\nLabels,\nTIME,{names}\n"
    )
    return text(path, head + rows_text([time, *volts], form))


def dpo_csv(path, volts, interval, first=0.0, frames=1):
    """The DPO7000 and 70000 layout: settings beside the numbers, a block of columns a channel."""
    points = volts.shape[1] // frames
    time = np.tile(first + interval * np.arange(points), frames)
    settings = [
        f'"Record Length",{points},"Points"',
        f'"Sample Interval",{interval:.8e},s',
        '"Trigger Point",50,"Samples"',
        '"Trigger Time",1.0e-12,s',
        '"",,',
        f'"Horizontal Offset",{first:.8e},s',
        f'"FastFrame Count",{frames},"Frames"',
    ]
    settings += [",,"] * (len(time) - len(settings))
    blocks = [
        map(",".join, zip(settings, rows_text([time, v]).split(), strict=True)) for v in volts
    ]
    return text(path, "".join(",,".join(row) + "\r\n" for row in zip(*blocks, strict=True)))
