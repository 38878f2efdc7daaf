"""HiSLIP (IVI-6.1) in synchronised mode: data and device clear, without locks or service requests.

A client opens two connections, one for data and one for control. Both are served alike.
"""

import itertools
import socket
import struct
import time
from enum import IntEnum

from labdsp_instruments.emulator.device import Device, Mark, Part
from labdsp_instruments.emulator.replies import answer_message, receive

_HEADER = struct.Struct(">2sBBIQ")
_VERSION = 0x0100
_LONGEST_MESSAGE = 1 << 20
_ANY_MESSAGE = 0xFFFF_FFFF
_sessions = itertools.cycle(range(1, 1 << 16))


class _Type(IntEnum):
    INITIALIZE = 0
    INITIALIZE_RESPONSE = 1
    FATAL_ERROR = 2
    ERROR = 3
    DATA = 6
    DATA_END = 7
    CLEAR_COMPLETE = 8
    CLEAR_ACKNOWLEDGE = 9
    MAXIMUM_SIZE = 15
    MAXIMUM_SIZE_RESPONSE = 16
    ASYNC_INITIALIZE = 17
    ASYNC_INITIALIZE_RESPONSE = 18
    ASYNC_CLEAR = 19
    STATUS_QUERY = 21
    STATUS_RESPONSE = 22
    ASYNC_CLEAR_ACKNOWLEDGE = 23


_ACKNOWLEDGEMENTS: dict[int, _Type] = {
    _Type.ASYNC_INITIALIZE: _Type.ASYNC_INITIALIZE_RESPONSE,
    _Type.ASYNC_CLEAR: _Type.ASYNC_CLEAR_ACKNOWLEDGE,
    _Type.CLEAR_COMPLETE: _Type.CLEAR_ACKNOWLEDGE,
    _Type.STATUS_QUERY: _Type.STATUS_RESPONSE,
}


def converse(device: Device, client: socket.socket) -> None:
    """Serve one connection until either side hangs up."""
    message = bytearray()
    with client.makefile("rb") as stream:
        while True:
            prologue, kind, _, number, size = _HEADER.unpack(receive(stream, _HEADER.size))
            if prologue != b"HS" or size > _LONGEST_MESSAGE:
                _send(client, _Type.FATAL_ERROR, control=1)  # a poorly formed header
                return
            payload = receive(stream, size)
            if kind == _Type.CLEAR_COMPLETE:
                message.clear()
                device.take_unread()
            if kind == _Type.DATA:
                message += payload
            elif kind == _Type.DATA_END:
                parts = answer_message(device, bytes(message + payload))
                message.clear()
                if parts:
                    _reply(client, device.take_unread(), _ANY_MESSAGE)
                    _reply(client, parts, number)
            elif kind == _Type.INITIALIZE:
                _send(client, _Type.INITIALIZE_RESPONSE, _VERSION << 16 | next(_sessions))
            elif kind == _Type.MAXIMUM_SIZE:
                _send(client, _Type.MAXIMUM_SIZE_RESPONSE, 0, _LONGEST_MESSAGE.to_bytes(8))
            elif kind in _ACKNOWLEDGEMENTS:
                _send(client, _ACKNOWLEDGEMENTS[kind])
            else:
                _send(client, _Type.ERROR, control=1)  # an unknown type


def _reply(client: socket.socket, parts: list[Part], number: int) -> None:
    most = _LONGEST_MESSAGE - _HEADER.size
    for part, following in itertools.pairwise([*parts, None]):
        if part is Mark.HANG_UP:
            raise EOFError
        if isinstance(part, float):
            time.sleep(part)
        elif isinstance(part, bytes | memoryview):
            for start in range(0, len(part), most):
                is_last = following is Mark.END and start + most >= len(part)
                kind = _Type.DATA_END if is_last else _Type.DATA
                _send(client, kind, number, part[start : start + most])


def _send(
    client: socket.socket,
    kind: _Type,
    parameter: int = 0,
    payload: bytes | memoryview = b"",
    control: int = 0,
) -> None:
    client.sendall(_HEADER.pack(b"HS", kind, control, parameter, len(payload)) + payload)
