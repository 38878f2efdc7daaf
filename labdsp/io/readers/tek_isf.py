"""Tektronix .isf: one or more records, each a scope's reply to `WFMPre?` and `CURVe?`."""

import re

import numpy as np

from labdsp._types import Array
from labdsp.io.readers._binary import Binary
from labdsp.io.traces import OsaTrace, TraceFile, Waveform, horizontal_axis

SIGNATURE = re.compile(rb"(?i)\s*:?(WFM[A-Z]*:|(BYT_N|BIT_N|NR_P)[A-Z]* )")

_HEADER_BYTES = 1 << 13
_CURVE = re.compile(rb"(?i)[:;]CURVE? *")
_SETTING = re.compile(r'(\w+) +("[^"]*"|[^;]*)')
# Every long key begins with its short form.
_KEYS = "BYT_N BYT_O BN_F ENC NR_P NR_FR PT_F PT_O WFI WFMTYP XIN XZE XUN YMU YOF YZE YUN"


def read(file: Binary) -> TraceFile:
    """Every record in the file."""
    traces: list[Waveform | OsaTrace] = []
    start = 0
    while (header := file.peek(start, _HEADER_BYTES)).strip(b"\r\n;\0\x1a "):
        curve = _CURVE.search(header)
        if curve is None:
            raise ValueError(f"it is cut short or damaged: no curve follows byte {start:,}")
        settings = _settings(header[: curve.start()].decode("latin-1"))
        try:
            codes, start = _read_curve(file, start + curve.end(), settings)
            traces.append(_waveform(codes, settings))
        except KeyError as error:
            raise ValueError(f"its header lacks {error.args[0]}") from None
    return TraceFile("Tektronix .isf", traces)


def _settings(header: str) -> dict[str, str]:
    return {
        short: value.strip('" ')
        for key, value in _SETTING.findall(header)
        for short in _KEYS.split()
        if key.upper().startswith(short) and not key.upper().startswith("PT_OR")
    }


def _read_curve(file: Binary, start: int, settings: dict[str, str]) -> tuple[Array, int]:
    """(frames, points), and where the curve ends."""
    points, frames = int(settings["NR_P"]), max(int(settings.get("NR_FR", 1)), 1)
    if settings.get("ENC", "").upper().startswith("ASC"):
        codes, end = np.array(file.peek(start, -1).strip(b"\r\n; ").split(b","), float), file.size
    else:
        family = {"RI": "i", "RP": "u", "FP": "f"}.get(settings["BN_F"].upper())
        width = int(settings["BYT_N"])
        if family is None or width not in ((4, 8) if family == "f" else (1, 2, 4, 8)):
            raise ValueError(f"its samples are {settings['BN_F']} of {width} bytes: unknown")
        order = "<" if settings.get("BYT_O", "").upper() == "LSB" else ">"
        mark, digit = file.unpack(start, "2c")
        if mark != b"#":
            raise ValueError("its curve does not begin with a length")
        digits = int(digit, 16)
        size = int(file.unpack(start + 2, f"{digits}s")[0]) if digits else frames * points * width
        start += 2 + digits
        codes, end = file.array(start, f"{order}{family}{width}", size // width), start + size
    if len(codes) == frames * points or len(codes) == points:
        return codes.reshape(len(codes) // max(points, 1), points), end
    if len(codes) == 2 * points and _is_envelope(settings):  # some models count pairs
        return codes[None], end
    raise ValueError(f"its header claims {frames * points:,} points, and it holds {len(codes):,}")


def _is_envelope(settings: dict[str, str]) -> bool:
    return settings.get("PT_F", "").upper().startswith("ENV")


def _waveform(codes: Array, settings: dict[str, str]) -> Waveform:
    name = settings.get("WFI", "").split(",")[0].strip()
    step, scale = float(settings["XIN"]), float(settings["YMU"])
    first = float(settings.get("XZE", 0)) - float(settings.get("PT_O", 0)) * step
    fields = horizontal_axis(settings.get("XUN", "s"), np.full(len(codes), first), step)
    if settings.get("WFMTYP", "").upper().startswith("DIG") or re.match(r"(?i)D\d+$|digital", name):
        fields["kind"] = "logic"
    elif _is_envelope(settings):
        fields["kind"] = "envelope"
    offset = float(settings["YZE"]) - float(settings["YOF"]) * scale
    return Waveform(name, codes, scale=scale, offset=offset, unit=settings.get("YUN", ""), **fields)
