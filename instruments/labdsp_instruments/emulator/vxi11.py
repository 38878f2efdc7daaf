"""The core channel of VXI-11, on ONC RPC (RFC 5531). It has no portmapper or abort channel."""

import io
import socket
import struct
import time
from collections import deque

from labdsp_instruments.emulator.device import Device, Mark, Part
from labdsp_instruments.emulator.replies import answer_message, receive

_CORE_PROGRAM = 0x0607AF
_CREATE_LINK, _WRITE, _READ, _READ_STATUS, _CLEAR, _DESTROY_LINK = 10, 11, 12, 13, 15, 23
_LAST_FRAGMENT = 1 << 31
_LONGEST_WRITE = 1 << 20
_LONGEST_RECORD = 2 * _LONGEST_WRITE
_END_FLAG, _TERMINATOR_FLAG = 8, 128
_BY_COUNT, _BY_TERMINATOR, _BY_END = 1, 2, 4
_NOT_SUPPORTED, _TIMED_OUT = 8, 15
_NO_SUCH_PROGRAM = 1


def converse(device: Device, client: socket.socket) -> None:
    """Serve one client until either side hangs up."""
    link = _Link(device)
    with client.makefile("rb") as stream:
        while True:
            call = io.BytesIO(_read_record(stream))
            number, _, _, program, _, procedure = _words(call, 6)
            for _ in ("credentials", "verifier"):
                _words(call, 1)
                _opaque(call)
            is_ours = program == _CORE_PROGRAM
            reply = _packed(number, 1, 0, 0, 0, 0 if is_ours else _NO_SUCH_PROGRAM)
            reply += link.call(procedure, call) if is_ours else b""
            client.sendall(_packed(_LAST_FRAGMENT | len(reply)) + reply)


class _Link:
    """Replies wait here until they are read."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._message = bytearray()
        self._output: deque[Part] = device.unread if device.keeps_replies else deque()

    def call(self, procedure: int, arguments: io.BytesIO) -> bytes:
        if procedure == _CREATE_LINK:
            return _packed(0, 1, 0, _LONGEST_WRITE)
        if procedure == _WRITE:
            flags, data = _words(arguments, 4)[3], _opaque(arguments)
            self._write(data, is_end=bool(flags & _END_FLAG))
            return _packed(0, len(data))
        if procedure == _READ:
            _, most, timeout_ms, _, flags, character = _words(arguments, 6)
            terminator = bytes([character & 0xFF]) if flags & _TERMINATOR_FLAG else b""
            if not self._wait(timeout_ms / 1000):
                return _packed(_TIMED_OUT, 0, 0)
            reason, data = self._read(most, terminator)
            return _packed(0, reason, len(data)) + data + bytes(-len(data) % 4)
        if procedure == _CLEAR:
            self._message.clear()
            self._output.clear()
        if procedure == _READ_STATUS:
            return _packed(0, 16 * bool(self._output))
        return _packed(0 if procedure in (_CLEAR, _DESTROY_LINK) else _NOT_SUPPORTED)

    def _write(self, data: bytes, is_end: bool) -> None:
        self._message += data
        if is_end:
            if not self._device.keeps_replies:  # as IEEE 488.2 demands
                self._output.clear()
            self._output += answer_message(self._device, bytes(self._message))
            self._message.clear()

    def _wait(self, timeout_s: float) -> bool:
        """Whether data is ready in time. With no time left, none is."""
        while self._output and isinstance(pause_s := self._output[0], float):
            if pause_s >= timeout_s:
                self._output[0] = pause_s - timeout_s
                break
            time.sleep(pause_s)
            self._output.popleft()
        else:
            if self._output and timeout_s:
                return True
        time.sleep(timeout_s)
        return False

    def _read(self, most: int, terminator: bytes) -> tuple[int, bytes]:
        part = self._output.popleft()
        if not isinstance(part, bytes | memoryview):
            self._output.clear()
            raise EOFError
        data = bytes(part[: min(most, self._device.packet_bytes)])
        reason = 0
        if terminator and terminator in data:
            data, reason = data[: data.index(terminator) + 1], _BY_TERMINATOR
        if len(data) < len(part):
            self._output.appendleft(memoryview(part)[len(data) :])
        elif self._output and self._output[0] is Mark.END:
            self._output.popleft()
            reason |= _BY_END
        return reason | _BY_COUNT * (len(data) == most), data


def _read_record(stream: io.BufferedIOBase) -> bytes:
    record, mark = b"", 0
    while not mark & _LAST_FRAGMENT:
        (mark,) = _words(stream, 1)
        if len(record) + (size := mark & ~_LAST_FRAGMENT) > _LONGEST_RECORD:
            raise EOFError
        record += receive(stream, size)
    return record


def _words(stream: io.BufferedIOBase, count: int) -> tuple[int, ...]:
    return struct.unpack(f">{count}I", receive(stream, 4 * count))


def _opaque(stream: io.BufferedIOBase) -> bytes:
    (size,) = _words(stream, 1)
    return receive(stream, size + -size % 4)[:size]


def _packed(*words: int) -> bytes:
    return struct.pack(f">{len(words)}I", *words)
