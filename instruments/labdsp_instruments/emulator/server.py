"""One device on a loopback port."""

import contextlib
import socket
import threading
from collections.abc import Callable
from typing import Literal

from labdsp_instruments.emulator import hislip, raw_socket, vxi11
from labdsp_instruments.emulator.device import Device

Transport = Literal["socket", "vxi11", "hislip"]

_LOOPBACK = "127.0.0.1"
_TRANSPORTS: dict[str, tuple[Callable[[Device, socket.socket], None], str]] = {
    "socket": (raw_socket.converse, "TCPIP0::{}::{}::SOCKET"),
    # With the port in its address, pyvisa-py asks no portmapper.
    "vxi11": (vxi11.converse, "TCPIP0::{},{}::inst0::INSTR"),
    "hislip": (hislip.converse, "TCPIP0::{}::hislip0,{}::INSTR"),
}


class Server:
    """Serves `device` from threads until closed. Port 0 takes any free one."""

    def __init__(self, device: Device, port: int = 0, transport: Transport = "socket") -> None:
        self.device = device
        self._protocol, address = _TRANSPORTS[transport]
        self._listener = socket.create_server((_LOOPBACK, port))
        self._clients: set[socket.socket] = set()
        self.port: int = self._listener.getsockname()[1]
        self.address = address.format(_LOOPBACK, self.port)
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
        with contextlib.suppress(OSError, EOFError), client:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._protocol(self.device, client)
        self._clients.discard(client)
