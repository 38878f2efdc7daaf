"""SCPI lines on a plain TCP connection."""

import socket
import time

from labdsp_instruments.emulator.device import Device, Mark
from labdsp_instruments.emulator.replies import answer_line


def converse(device: Device, client: socket.socket) -> None:
    """Serve one client until either side hangs up."""
    with client.makefile("rb") as stream:
        if not device.admit(stream, client.sendall):
            return
        while True:
            parts = answer_line(device, stream, device.terminator)
            for part in [*device.take_unread(), *parts] if parts else ():
                if part is Mark.HANG_UP:
                    return
                if isinstance(part, float):
                    time.sleep(part)
                elif isinstance(part, bytes | memoryview):
                    client.sendall(part)
