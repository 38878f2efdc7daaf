"""One SCPI conversation, in which every wait is bounded and no reply is taken for another."""

import contextlib
import math
import re
import socket
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pyvisa

from labdsp_instruments.protocols import InstrumentError, RefusedError

_LONGEST_REPLY = 1 << 16
_LONGEST_BLOCK = 1 << 31
_READ_CHUNK = (1 << 20) + 1
"""Odd, because VXI-11 in pyvisa-py can stall on a reply that is a multiple of it."""
_PLAIN_TEXT = re.compile(r"[ !$-&(-:<-~]*")
"""Printable ASCII, without the quotes, the ; and the # with which SCPI is structured."""


def quoted(text: str) -> str:
    """`text` as a SCPI string; refused if it could end the string or the command.

    >>> quoted("loop 1")
    '"loop 1"'
    """
    if not _PLAIN_TEXT.fullmatch(text):
        raise RefusedError(f"{text!r} cannot be sent: use printable ASCII without quotes, ; or #")
    return f'"{text}"'


def wait_until(done: Callable[[], bool], timeout_s: float) -> bool:
    """Poll, quickly at first, and say whether it came true in time."""
    deadline, pause_s = time.monotonic() + timeout_s, 0.001
    while not done():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause_s)
        pause_s = min(2 * pause_s, 0.05)
    return True


class Connection:
    """An open VISA resource.

    Any failure or interruption closes it for good: a late reply would otherwise be taken as the
    answer to the next query, and a raw socket has no device clear.

    Args:
        address: The VISA resource name.
        timeout_s: The longest silence.
        visa_library: As PyVISA takes it; "" is the vendor's VISA if there is one, else pyvisa-py.
        terminator: Ends each line, both ways.
    """

    def __init__(
        self, address: str, timeout_s: float, visa_library: str = "", terminator: str = "\n"
    ) -> None:
        self.timeout_s = timeout_s
        self._terminator = terminator.encode()
        try:
            with warnings.catch_warnings():  # opening a GPIB address says so if it matters
                warnings.filterwarnings("ignore", "GPIB library not found")
                manager = pyvisa.ResourceManager(visa_library)
            self._resource: Any = manager.open_resource(
                address, open_timeout=_ms(timeout_s), read_termination="\n"
            )
        except Exception as error:  # pyvisa-py raises bare Exceptions
            raise InstrumentError(f"cannot connect: {error}") from error
        self._socket = _raw_socket(self._resource)
        self._closed = False

    def close(self) -> None:
        """Drop the connection."""
        self._closed = True
        with contextlib.suppress(pyvisa.Error, OSError):
            self._resource.close()

    def write(self, *commands: str) -> None:
        """Send each command on a line of its own."""
        for command in commands:
            with self._exchange(command):
                self._send(_encoded(command) + self._terminator)

    def write_block(self, command: str, payload: bytes) -> None:
        """Send a command whose last argument is a definite-length block."""
        size = str(len(payload))
        with self._exchange(command):
            self._send(_encoded(f"{command}#{len(size)}{size}") + payload + self._terminator)

    def query(self, *commands: str, timeout_s: float | None = None, shown: str = "") -> str:
        """The reply to commands sent as one line. Errors call them `shown`, if that is given."""
        with self._exchange(shown or commands[0], timeout_s):
            self._send(b";:".join(map(_encoded, commands)) + self._terminator)
            if self._socket and not self._socket.recv(1, socket.MSG_PEEK):
                raise ConnectionError("the instrument closed the connection")
            reply = self._read_line()
            while reply.count(b'"') % 2 and len(reply) < _LONGEST_REPLY:  # a string may hold LF
                reply += self._read_line()
            return reply.decode("latin-1").strip()

    def number(self, command: str) -> float:
        """The reply as a finite number."""
        return self.numbers(command)[0]

    def numbers(self, *commands: str) -> list[float]:
        """A finite number from each query, in one round trip."""
        reply = self.query(*commands)
        with contextlib.suppress(ValueError):
            values = [float(part) for part in reply.split(";")]
            if len(values) == len(commands) and all(map(math.isfinite, values)):
                return values
        self.close()
        raise InstrumentError(f"{commands[0]} gave {reply[:80]!r} where a number was expected")

    def query_block(self, command: str, into: memoryview | None = None) -> memoryview:
        """A definite-length block, read by count; it must fill `into` exactly, if that is given."""
        with self._exchange(command):
            self._send(_encoded(command) + self._terminator)
            start = self._read(2)
            if not re.fullmatch(rb"#[1-9A-Fa-f]", start):
                raise ValueError(f"the reply starts with {start!r}, not with a block")
            size = int(self._read(int(start[1:], 16)))
            if not 0 <= size < _LONGEST_BLOCK or (into is not None and size != len(into)):
                raise ValueError(f"the block has an unexpected length of {size} bytes")
            into = memoryview(bytearray(size)) if into is None else into
            self._read_into(into)
            end = self._read(1)
            if (self._read(1) if end == b"\r" else end) != b"\n":
                raise ValueError("the block is longer than its header says")
            return into

    @contextlib.contextmanager
    def _exchange(self, command: str, timeout_s: float | None = None) -> Iterator[None]:
        if self._closed:
            raise InstrumentError("the connection was closed after a failure")
        timeout_s = timeout_s or self.timeout_s
        try:
            self._resource.timeout = _ms(timeout_s)
            if self._socket:
                self._socket.settimeout(timeout_s)
            yield
        except BaseException as error:
            self.close()
            code = getattr(error, "error_code", None)
            if isinstance(error, TimeoutError) or code == pyvisa.constants.VI_ERROR_TMO:
                raise InstrumentError(f"no answer to {command} in {timeout_s:g} s") from error
            if isinstance(error, pyvisa.Error | OSError | ValueError):
                cause = getattr(error, "strerror", None) or error
                raise InstrumentError(f"{command} failed: {cause}") from error
            raise

    def _send(self, message: bytes) -> None:
        if self._socket:
            self._socket.sendall(message)
        else:
            self._resource.write_raw(message)

    def _read_line(self) -> bytes:
        line = bytes(self._resource.read_bytes(_LONGEST_REPLY, break_on_termchar=True))
        if len(line) == _LONGEST_REPLY:
            raise ValueError("the reply does not end")
        return line

    def _read(self, count: int) -> bytes:
        buffer = bytearray(count)
        self._read_into(memoryview(buffer))
        return bytes(buffer)

    def _read_into(self, buffer: memoryview) -> None:
        if not self._socket:
            self._resource.read_termination = None  # or each LF in the data would end a read
            buffer[:] = self._resource.read_bytes(len(buffer), _READ_CHUNK)
            self._resource.read_termination = "\n"
            return
        while len(buffer):
            received = self._socket.recv_into(buffer)
            if not received:
                raise ConnectionError("the instrument closed the connection inside a block")
            buffer = buffer[received:]


def _raw_socket(resource: Any) -> socket.socket | None:
    """The socket under a pyvisa-py SOCKET resource.

    pyvisa-py itself writes with no time-out, reads 4 kB at a time, and takes a closed connection
    for a slow one. Writes and blocks therefore go straight to its socket where there is one.
    """
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    interface = getattr(session, "interface", None)
    if not isinstance(interface, socket.socket):
        return None
    with contextlib.suppress(OSError):  # a refused connection shows at the first write
        interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return interface


def _encoded(command: str) -> bytes:
    if ";" in command or not (command.isascii() and command.isprintable()):
        raise RefusedError("a command may hold only printable ASCII, and no ;")
    return command.encode()


def _ms(seconds: float) -> int:
    return math.ceil(1000 * seconds)
