"""From a program message to its reply, whatever carries them."""

import contextlib
import io
import itertools
from collections.abc import Iterator

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import Device, Mark, Part

_FRAGMENT_ENDS = (1, 2, 3, 5, 11, 64, 1000, -2, -1)
_FRAGMENT_GAP_S = 0.0002


def answer_line(device: Device, stream: io.BufferedIOBase, terminator: bytes) -> list[Part]:
    """Carry out one line. Its replies make one message, if there are any."""
    try:
        commands = grammar.read_message(stream)
    except grammar.ScpiError as error:
        device.report(error)
        return []
    parts, text, has_replied = list[Part](), b"", False
    for header, arguments in commands:
        head, reply = device.execute(header, arguments)
        if reply is None:
            continue
        if delay_s := device.delay_s(header):
            parts.append(delay_s)
        text += (";" * has_replied + head).encode()
        has_replied = True
        if isinstance(reply, str):
            text += reply.encode("latin-1")
            continue
        parts += _pieces(device, text + device.block_header(len(reply)))
        if device.fault("dropped_block"):
            return [*parts, reply[: len(reply) // 2], Mark.HANG_UP]
        parts += _pieces(device, reply)
        text = b""
    return [*parts, *_pieces(device, text + terminator), Mark.END] if has_replied else []


def answer_message(device: Device, message: bytes) -> list[Part]:
    """Carry out a message whose end the transport has signalled, so it needs no LF."""
    stream, parts = io.BytesIO(message + b"\n"), []
    with contextlib.suppress(EOFError):
        while True:
            parts += answer_line(device, stream, b"\n")
    return parts


def receive(stream: io.BufferedIOBase, count: int) -> bytes:
    """Exactly `count` bytes."""
    data = stream.read(count)
    if len(data) < count:
        raise EOFError
    return data


def _pieces(device: Device, data: bytes | memoryview) -> Iterator[Part]:
    if not (data and device.fault("fragments")):
        yield data
        return
    ends = sorted({0, len(data), *(end % len(data) for end in _FRAGMENT_ENDS)})
    for start, stop in itertools.pairwise(ends):
        yield _FRAGMENT_GAP_S
        yield data[start:stop]
