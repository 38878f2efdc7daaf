"""One setting of any SCPI instrument."""

import contextlib
import math
import re
import time
from collections.abc import Mapping
from typing import Any

from labdsp_instruments.drivers.connection import Connection, wait_until
from labdsp_instruments.protocols import InstrumentError, RefusedError

WORD = r"[A-Za-z0-9_.+-]+"
"""What a value may be, if it is no number. Nothing in it can end an argument or a command."""


class ScpiSetting:
    """A value that one command sets and one query reads.

    Args:
        address: The VISA resource name.
        timeout_s: The longest silence, and the longest wait for a value to read back.
        visa_library: As PyVISA takes it.
        identity: Text that the reply to *IDN? must hold, or nothing is written.
        command: With {value} in it.
        query: Gives the value.
        words: If the values are words: the query's reply to each.
        reply_scale: If they are numbers: turns the reply into the unit of the command.
        tolerance: How near a number must read back.
        settle_s: The wait after it has.
    """

    def __init__(
        self,
        address: str,
        timeout_s: float,
        visa_library: str = "",
        *,
        identity: str,
        command: str,
        query: str,
        words: Mapping[str, str] | None = None,
        reply_scale: float = 1.0,
        tolerance: float = 0.0,
        settle_s: float = 0.0,
    ) -> None:
        self._scpi = Connection(address, timeout_s, visa_library)
        self.identity = self._scpi.identity
        if identity.upper() not in self.identity.upper():
            self.close()
            raise RefusedError(f"it answers {self.identity[:100]!r}, which is no {identity}")
        self._command, self._query, self._words = command, query, words
        self._scale, self._tolerance, self._settle_s = reply_scale, tolerance, settle_s

    def set(self, value: float | str) -> None:
        """Send a value, wait until it reads back, and let it settle."""
        text = value if isinstance(value, str) else f"{value:.15g}"
        if not re.fullmatch(WORD, text):
            raise RefusedError(f"{text!r} is neither a number nor a plain word")
        self._scpi.write(self._command.replace("{value}", text))
        if not wait_until(lambda: self._has(value), self._scpi.timeout_s):
            raise RefusedError(
                f"{self._query} gives {self._read()!r} after it was set to {text}: check command, "
                "and words or reply_scale and tolerance"
            )
        time.sleep(self._settle_s)

    def settings(self) -> dict[str, Any]:
        """The value."""
        return {"value": self._read()}

    def close(self) -> None:
        """Drop the connection, and leave the instrument as it is."""
        self._scpi.close()

    def _has(self, value: float | str) -> bool:
        found = self._read()
        if self._words:
            return _plain(self._words.get(str(found), "")) == _plain(self._words[str(value)])
        return math.isclose(float(found), float(value), rel_tol=1e-9, abs_tol=self._tolerance)

    def _read(self) -> float | str:
        reply = self._scpi.query(self._query)
        if self._words:
            meant = (
                word
                for word, own in self._words.items()
                if _plain(reply) in (_plain(own), _plain(word))
            )
            return next(meant, reply[:80])
        if isinstance(number := _plain(reply), str):
            raise InstrumentError(f"{self._query} gave {reply[:80]!r} where a number was expected")
        return float(f"{number * self._scale:.12g}")


def _plain(reply: str) -> float | str:
    """A finite number, or else a word in capitals."""
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(reply)):
            return number
    return reply.strip('"').upper()
