"""One device on a loopback port."""

import contextlib
import io
import socket
import threading
import time

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import Device

_LOOPBACK = "127.0.0.1"
_FRAGMENT_ENDS = (1, 2, 3, 5, 11, 64, 1000, -2, -1)


class Server:
    """Serves `device` from threads until closed. Port 0 takes any free one."""

    def __init__(self, device: Device, port: int = 0) -> None:
        self._device = device
        self._listener = socket.create_server((_LOOPBACK, port))
        self._clients: set[socket.socket] = set()
        self.port: int = self._listener.getsockname()[1]
        self.address = f"TCPIP0::{_LOOPBACK}::{self.port}::SOCKET"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        """Stop listening, and drop every client."""
        for each in (self._listener, *self._clients):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self._clients.add(client)
                threading.Thread(target=self._converse, args=(client,), daemon=True).start()

    def _converse(self, client: socket.socket) -> None:
        with contextlib.suppress(OSError, EOFError), client, client.makefile("rb") as stream:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self._device.admit(stream, client.sendall):
                while True:
                    self._answer(client, stream)
        self._clients.discard(client)

    def _answer(self, client: socket.socket, stream: io.BufferedIOBase) -> None:
        """Carry out one line, and send its replies as one."""
        device = self._device
        try:
            commands = grammar.read_message(stream)
        except grammar.ScpiError as error:
            device.report(error)
            return
        text, has_replied = b"", False
        for header, arguments in commands:
            head, reply = device.execute(header, arguments)
            if reply is None:
                continue
            if delay_s := device.delay_s(header):
                time.sleep(delay_s)
            text += (";" * has_replied + head).encode()
            has_replied = True
            if isinstance(reply, str):
                text += reply.encode("latin-1")
                continue
            length = b"%d" % len(reply)
            self._send(client, text + b"#%d" % len(length) + length)
            if device.fault("dropped_block"):
                client.sendall(reply[: len(reply) // 2])
                raise EOFError
            self._send(client, reply)
            text = b""
        if has_replied:
            self._send(client, text + device.terminator)

    def _send(self, client: socket.socket, data: bytes | memoryview) -> None:
        start = 0
        if self._device.fault("fragments"):
            for stop in sorted({end % len(data) for end in _FRAGMENT_ENDS}):
                client.sendall(data[start:stop])
                time.sleep(0.0002)
                start = stop
        client.sendall(data[start:])
