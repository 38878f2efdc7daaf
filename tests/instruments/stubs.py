"""A link of known voltages, and clients and servers that owe nothing to drivers or emulator."""

import contextlib
import socket
import threading

import numpy as np
import pytest

from labdsp_instruments import ScopeSetup
from labdsp_instruments.emulator.server import Server

every_transport = pytest.mark.parametrize("transport", ["socket", "vxi11", "hislip"])
SETUP = ScopeSetup((1, 2, 3, 4), 50e9, 5000, 5e-3, "AUX", 0.5, True, 0.5, (0.1, 0.0, -0.05, 0.0))


def known_volts(samples):
    """Ramps that pass through every byte value, LF, CR and # included."""
    return 0.4 * ((np.arange(samples) / 997 + np.arange(4)[:, None] / 4) % 1 * 2 - 1)


class KnownLink:
    def __init__(self):
        self.seen, self.gains, self.noise_steps = [], np.ones((4, 1)), 0.0
        self.rng = np.random.default_rng(0)

    def digitise(self, sources, acquisition):
        self.seen.append(sources)
        volts = self.gains * known_volts(acquisition.samples) - np.c_[list(acquisition.zero_volts)]
        steps = self.rng.normal(volts / np.c_[list(acquisition.volts_per_step)], self.noise_steps)
        rail = 2 ** (acquisition.bits - 1)
        return np.clip(np.rint(steps), -rail, rail - 1).astype(np.int16 if rail > 128 else np.int8)

    def look(self, sources, edges_nm):
        """1 mW in 0.2 nm, on 0.1 mW a nm: an OSNR of 20 dB."""
        below = np.clip((edges_nm - 1549.9) / 0.2, 0, 1) + 0.1 * (edges_nm - 1500)
        return np.diff(below), self.rng


def talk(server, message, count=None):
    """Send bytes on a bare socket. Gives `count` bytes of reply, or else waits until it is done."""
    with (
        contextlib.closing(Server(server.device)) as raw,
        socket.create_connection(("127.0.0.1", raw.port), 5) as client,
    ):
        client.sendall(message + (b"" if count else b"*IDN?\n"))
        with client.makefile("rb") as stream:
            return stream.read(count) if count else stream.readline()


def echoing(fixed):
    """For `scripted`: gives back what each header was last sent, unless `fixed` has its reply."""
    stored = {}

    def answer(line):
        if line.endswith(b"?"):
            known = stored | fixed
            return b";".join(known.get(part[:-1], b"0") for part in line.split(b";:")) + b"\n"
        header, _, value = line.partition(b" ")
        stored[header] = value
        return None

    return answer


@contextlib.contextmanager
def scripted(answer):
    """A server that gives `answer(line)` to each line. Yields its address and all that it got."""
    received = bytearray()

    def serve():
        with contextlib.suppress(OSError), listener.accept()[0] as client:
            for line in client.makefile("rb"):
                received.extend(line)
                client.sendall(answer(line.strip()) or b"")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET", received
