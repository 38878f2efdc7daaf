"""One SCPI conversation, in which every wait is bounded and no reply is taken for another."""

import contextlib
import functools
import logging
import math
import re
import socket
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import pyvisa

from labdsp_instruments.protocols import InstrumentError, RefusedError

CONVERSATION = logging.getLogger("labdsp_instruments.scpi")
"""Gets each command and reply at the level DEBUG, without passwords and without blocks' data."""

_LONGEST_REPLY = 1 << 16
_LONGEST_BLOCK = 1 << 31
_LONGEST_LOGGED = 400
_READ_CHUNK = 1 << 20
_VXI11_READ_CHUNK = 20 << 10
"""Within one read, pyvisa-py 0.8 takes the whole time so far off the time-out after each packet.
A long read from an instrument with small packets therefore times out almost at once."""
_QUIET_S, _PATIENCE_S = 0.01, 1.0
"""The silence that ends old replies on a raw socket: after an identity, and after anything else."""
_IDENTITY = re.compile(rb"\s*[A-Za-z][ -~]*(,[ -~]*){3}\s*")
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
    answer to the next query. Some instruments keep such a reply for their next client, so
    `identity` discards what they hold.

    Args:
        address: The VISA resource name.
        timeout_s: The longest silence.
        visa_library: As PyVISA takes it; "" is the vendor's VISA if there is one, else pyvisa-py.
        socket_terminator: Ends each line that is sent on a raw socket.

    Attributes:
        is_socket: Whether it is a raw socket. The address cannot tell, as it may be an alias.
    """

    def __init__(
        self, address: str, timeout_s: float, visa_library: str = "", socket_terminator: str = "\n"
    ) -> None:
        self.timeout_s = timeout_s
        self._address = address
        try:
            with warnings.catch_warnings():  # opening a GPIB address says so if it matters
                warnings.filterwarnings("ignore", "GPIB library not found")
                manager = pyvisa.ResourceManager(visa_library)
            self._resource: Any = manager.open_resource(
                address, open_timeout=_ms(timeout_s), read_termination="\n"
            )
            self.is_socket = str(self._resource.resource_name).upper().endswith("::SOCKET")
        except Exception as error:  # pyvisa-py raises bare Exceptions
            self._log("!", f"cannot connect: {error}")
            raise InstrumentError(f"cannot connect: {error}") from error
        self._terminator = socket_terminator.encode() if self.is_socket else b"\n"
        self._rpc_socket = getattr(_interface(self._resource), "sock", None)  # VXI-11's
        self._chunk = _VXI11_READ_CHUNK if self._rpc_socket else _READ_CHUNK
        self._socket = _raw_socket(self._resource)
        self._closed = False
        self._log("=", "opened")

    @classmethod
    def to(cls, place: "str | Connection", timeout_s: float, visa_library: str) -> "Connection":
        """A new connection to an address, or the one that is given."""
        return cls(place, timeout_s, visa_library) if isinstance(place, str) else place

    @functools.cached_property
    def identity(self) -> str:
        """The reply to *IDN?, asked once. Replies that earlier clients left are discarded."""
        with self._exchange("*IDN?"):
            if not self.is_socket:
                self._clear()
            self._send("*IDN?")
            self._await_reply()
            line, deadline = self._read_piece(), time.monotonic() + self.timeout_s
            # A raw socket has no device clear. There the newest line is ours.
            while self.is_socket and (newer := self._read_unless_quiet(line)):
                self._log("=", f"discarded an old reply of {len(line)} bytes")
                line = newer
                if time.monotonic() > deadline:
                    raise ValueError("the reply does not end")
            return self._text(line)

    def close(self) -> None:
        """Drop the connection."""
        if not self._closed:
            self._closed = True
            self._log("=", "closed")
            with contextlib.suppress(Exception):  # as in `_exchange`
                self._resource.close()

    def write(self, *commands: str) -> None:
        """Send each command on a line of its own."""
        for command in commands:
            with self._exchange(command):
                self._send(command)

    def write_block(self, command: str, payload: bytes) -> None:
        """Send a command whose last argument is a definite-length block."""
        size = str(len(payload))
        with self._exchange(command):
            self._send(f"{command}#{len(size)}{size}", payload=payload)

    def query(self, *commands: str, timeout_s: float | None = None, secret: str = "") -> str:
        """The reply to commands sent as one line.

        If `secret` is given, errors and the log show it in place of the commands and the reply.
        """
        with self._exchange(secret or commands[0], timeout_s):
            self._send(*commands, secret=secret)
            self._await_reply()
            reply = self._read_piece()
            while reply.count(b'"') % 2 and len(reply) < _LONGEST_REPLY:  # a string may hold LF
                reply += self._read_piece()
            if len(reply) >= _LONGEST_REPLY:
                raise ValueError("the reply does not end")
            return self._text(reply, secret)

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
        """A block, read by count; it must fill `into` exactly, if that is given.

        A block that opens with #0 states no length, so it needs `into`.
        """
        with self._exchange(command):
            self._send(command)
            start = self._read(2)
            if start == b"#0" and into is not None:
                size = len(into)
            elif re.fullmatch(rb"#[1-9A-Fa-f]", start):
                size = int(self._read(int(start[1:], 16)))
            else:
                raise ValueError(f"the reply starts with {start!r}, not with a block")
            if not 0 <= size < _LONGEST_BLOCK or (into is not None and size != len(into)):
                raise ValueError(f"the block has an unexpected length of {size} bytes")
            into = memoryview(bytearray(size)) if into is None else into
            self._read_into(into)
            end = self._read(1)
            if (self._read(1) if end == b"\r" else end) != b"\n":
                raise ValueError("the block is longer than it should be")
            self._log("<", f"[a block of {size} bytes]")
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
        except (InstrumentError, MemoryError, KeyboardInterrupt, SystemExit):
            self.close()
            raise
        except Exception as error:  # pyvisa-py lets its protocols' errors of any class through
            problem = f"{command} failed: {getattr(error, 'strerror', None) or error}"
            if _is_timeout(error):
                problem = f"no answer to {command} in {timeout_s:g} s"
            self._log("!", problem)
            if self._rpc_socket:  # or closing would wait for the lost link to say goodbye
                with contextlib.suppress(OSError):
                    self._rpc_socket.shutdown(socket.SHUT_RDWR)
            self.close()
            raise InstrumentError(problem) from error

    def _log(self, mark: str, text: str) -> None:
        CONVERSATION.debug("%s %s %s", self._address, mark, text)

    def _text(self, reply: bytes, secret: str = "") -> str:
        text = reply.decode("latin-1").strip()
        shown = " ".join(text.split())
        # Anything long or binary may be samples that came where text was expected.
        is_plain = len(shown) <= _LONGEST_LOGGED and shown.isascii() and shown.isprintable()
        is_block = re.search(r"#\d", shown)
        self._log("<", shown if is_plain and not (secret or is_block) else f"[{len(reply)} bytes]")
        return text

    def _clear(self) -> None:
        self._log("=", "device clear")
        try:
            self._resource.clear()
        except NotImplementedError:
            self._log("=", "this interface has no device clear")
        except pyvisa.VisaIOError as error:
            if error.error_code != pyvisa.constants.VI_ERROR_NSUP_OPER:
                raise
            self._log("=", "this instrument has no device clear")

    def _send(self, *commands: str, payload: bytes = b"", secret: str = "") -> None:
        message = b"".join((b";:".join(map(_encoded, commands)), payload, self._terminator))
        data = f"[{len(payload)} bytes]" if payload else ""
        self._log(">", f"[{secret}]" if secret else ";:".join(commands) + data)
        if self._socket:
            self._socket.sendall(message)
        else:
            self._resource.write_raw(message)

    def _await_reply(self) -> None:
        if self._socket and not self._socket.recv(1, socket.MSG_PEEK):
            raise ConnectionError("the instrument closed the connection")

    def _read_piece(self, most: int = _LONGEST_REPLY) -> bytes:
        """Up to the end of the message or of the line, or `most` bytes."""
        piece = bytes(self._resource.read_bytes(most, self._chunk, break_on_termchar=True))
        if not piece:  # HiSLIP gives nothing, at once and for ever, after a message's end
            raise ValueError("the reply ends too early")
        return piece

    def _read_unless_quiet(self, last: bytes) -> bytes:
        wait_s = _QUIET_S if _IDENTITY.fullmatch(last) else min(_PATIENCE_S, self.timeout_s)
        self._resource.timeout = _ms(wait_s)
        try:
            return self._read_piece()
        except pyvisa.VisaIOError as error:
            if _is_timeout(error):
                return b""
            raise

    def _read(self, count: int) -> bytes:
        buffer = bytearray(count)
        self._read_into(memoryview(buffer))
        return bytes(buffer)

    def _read_into(self, buffer: memoryview) -> None:
        if not self._socket:
            self._resource.read_termination = None  # or each LF in the data would end a read
            while len(buffer):
                piece = self._read_piece(min(len(buffer), self._chunk))
                buffer[: len(piece)] = piece
                buffer = buffer[len(piece) :]
            self._resource.read_termination = "\n"
        while self._socket and len(buffer):
            received = self._socket.recv_into(buffer)
            if not received:
                raise ConnectionError("the instrument closed the connection inside a block")
            buffer = buffer[received:]


def _is_timeout(error: Exception) -> bool:
    code = getattr(error, "error_code", None)
    return isinstance(error, TimeoutError) or code == pyvisa.constants.VI_ERROR_TMO


def _interface(resource: Any) -> object:
    """What pyvisa-py talks through; None with a vendor's VISA."""
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    return getattr(session, "interface", None)


def _raw_socket(resource: Any) -> socket.socket | None:
    """The socket under a pyvisa-py SOCKET resource.

    pyvisa-py itself writes with no time-out, reads 4 kB at a time, and takes a closed connection
    for a slow one. Writes and blocks therefore go straight to its socket where there is one.
    """
    interface = _interface(resource)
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
