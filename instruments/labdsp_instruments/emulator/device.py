"""An emulated instrument: a table of commands, its settings, an error queue and faults."""

import enum
import functools
import inspect
import io
import re
import threading
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.grammar import Argument, ScpiError

Reply = str | bytes | memoryview | None
"""Text, the payload of a block, or nothing."""


class Mark(enum.Enum):
    """A place in an instrument's output."""

    END = enum.auto()
    HANG_UP = enum.auto()


Part = bytes | memoryview | float | Mark
"""Of an instrument's output: data, a pause in seconds, or a mark."""

SERIAL_NUMBER = "EMULATED"
_QUEUE_LENGTH = 32


class Device:
    """The commands that all instruments have.

    Attributes:
        values: Each setting by (name, numeric suffix); the suffix is 1 where there is none.
        faults: How many more times each fault is to happen; see docs/instruments.md.
        stall_s: How long a fault that delays a reply does so.
        log: The headers last received.
        keeps_replies: Whether replies that a client leaves unread wait for the next client.
        unread: Those replies.
        observers: Each is called with the header of every command that has been carried out.
        packet_bytes: The most that it sends in one VXI-11 reply.
    """

    terminator = b"\n"
    keeps_replies = False
    packet_bytes = 1 << 20

    def __init__(self, maker: str, model: str, firmware: str) -> None:
        self.values: dict[tuple[str, int], Any] = {}
        self.faults: Counter[str] = Counter()
        self.stall_s = 1.0
        self.log: deque[str] = deque(maxlen=4096)
        self.errors: deque[ScpiError] = deque(maxlen=_QUEUE_LENGTH)
        self.unread: deque[Part] = deque()
        self.observers: list[Callable[[str], None]] = []
        self.lock = threading.RLock()
        self._status = 128  # power on
        self._defaults: dict[str, Any] = {}
        self._commands: list[tuple[re.Pattern[str], str, Callable[..., Reply]]] = []
        self._find = functools.lru_cache(1024)(self._search)
        self.on("*IDN?", lambda: f"{maker},{model},{SERIAL_NUMBER},{firmware}")
        self.on("*OPC?", lambda: "1")
        self.on("*WAI", lambda: None)
        self.on("*RST", lambda: self.values.clear())
        self.on("*CLS", self.clear_status)
        self.on("*ESR?", self.read_status)

    def on(self, syntax: str, handler: Callable[..., Reply]) -> None:
        """Serve a header. `handler` gets its numeric suffixes, then its arguments."""
        self._commands.insert(0, (grammar.header_pattern(syntax), syntax, handler))
        self._find.cache_clear()

    def setting(
        self,
        syntax: str,
        name: str,
        default: Any,
        parse: Callable[[Argument], Any] | str = grammar.number,
    ) -> None:
        """Serve a stored value and its query. `parse` may be keywords, such as "AUTO|NORMal"."""
        self._defaults[name] = default

        def store(suffix: int, argument: Argument) -> None:
            value = grammar.keyword(argument, parse) if isinstance(parse, str) else parse(argument)
            self.values[name, suffix] = value

        def recall(suffix: int) -> str:
            value = self.get(name, suffix)
            return self.spell(value) if isinstance(parse, str) else show(value)

        has_suffix = "#" in syntax
        self.on(syntax, store if has_suffix else functools.partial(store, 1))
        self.on(f"{syntax}?", recall if has_suffix else functools.partial(recall, 1))

    def get(self, name: str, suffix: int = 1) -> Any:
        """A setting's value."""
        return self.values.get((name, suffix), self._defaults[name])

    def fault(self, name: str) -> bool:
        """Whether this fault happens now, which uses up one of its turns."""
        if self.faults[name] <= 0:
            return False
        self.faults[name] -= 1
        return True

    def execute(self, header: str, arguments: list[Argument]) -> tuple[str, Reply]:
        """The text that heads the reply, and the reply. A failure only queues an error."""
        with self.lock:
            self.log.append(header)
            try:
                syntax, handler, suffixes = self._find(header, len(arguments))
                self.check_suffixes(suffixes)
                reply = handler(*suffixes, *arguments)
            except ScpiError as error:
                self.report(error)
                return "", None
            for observer in self.observers:
                observer(header)
            return self.reply_header(syntax, suffixes), reply

    def report(self, error: ScpiError) -> None:
        """Queue an error, and set its bit in the event status."""
        self.errors.append(error)
        self._status |= 32 if -200 < error.code <= -100 else 16

    def next_error(self) -> str:
        """The reply to SYSTem:ERRor?."""
        if not self.errors:
            return '0,"No error"'
        error = self.errors.popleft()
        return f'{error.code},"{error.text}"'

    def clear_status(self) -> None:
        """*CLS."""
        self.errors.clear()
        self._status = 0

    def read_status(self) -> str:
        """*ESR?, which clears what it reads."""
        status, self._status = self._status, 0
        return str(status)

    def take_unread(self) -> list[Part]:
        """The replies that earlier clients left, which are then gone."""
        with self.lock:
            parts = list(self.unread)
            self.unread.clear()
        return parts

    def block_header(self, size: int) -> bytes:
        """What opens a block."""
        return b"#%d%d" % (len(str(size)), size)

    def admit(self, stream: io.BufferedIOBase, send: Callable[[bytes], None]) -> bool:
        """Whether a new client on a raw socket may go on to send commands."""
        return True

    def delay_s(self, header: str) -> float:
        """How long to hold back the reply to this query."""
        return self.stall_s if header.upper() == "*OPC?" and self.fault("late_opc") else 0.0

    def check_suffixes(self, suffixes: tuple[int, ...]) -> None:
        """Refuse a channel that does not exist."""

    def reply_header(self, syntax: str, suffixes: tuple[int, ...]) -> str:
        """What goes before a reply."""
        return ""

    def spell(self, choice: str) -> str:
        """A keyword as replies give it."""
        return grammar.short(choice)

    def _search(self, header: str, count: int) -> tuple[str, Callable[..., Reply], tuple[int, ...]]:
        for pattern, syntax, handler in self._commands:
            if found := pattern.fullmatch(header):
                suffixes = tuple(int(digits or 1) for digits in found.groups())
                try:
                    inspect.signature(handler).bind(*suffixes, *[""] * count)
                except TypeError:
                    raise ScpiError(-109, "Missing or surplus parameter") from None
                return syntax, handler, suffixes
        raise ScpiError(-113, "Undefined header")


def show(value: Any) -> str:
    """A number as instruments write it; anything else as it is."""
    return f"{value:.10E}" if isinstance(value, float) else str(value)


def within(low: float, high: float) -> Callable[[Argument], float]:
    """A parser that refuses numbers out of range."""

    def parse(argument: Argument) -> float:
        value = grammar.number(argument)
        if not low <= value <= high:
            raise ScpiError(-222, f"Data out of range;\r\nlimits are {low:g} and {high:g}")
        return value

    return parse


def clamped(low: float, high: float) -> Callable[[Argument], float]:
    """A parser that silently takes the nearest limit, as scopes do."""
    return lambda argument: float(min(max(grammar.number(argument), low), high))
