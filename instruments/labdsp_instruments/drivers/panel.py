"""Settings that are sent, read back, and watched for changes."""

import contextlib
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from labdsp_instruments.drivers.connection import Connection, wait_until
from labdsp_instruments.protocols import InstrumentError, RefusedError

_SHOWING_S = 2.0
"""An instrument may take this long to show a new setting."""


@dataclass(frozen=True)
class Setting:
    """A value to send.

    Attributes:
        value: A number, or a keyword whose short form is in capitals.
        tolerance: How near the number that is read back must be; None takes whatever results.
        is_optional: Whether some models or options lack it, and report an error instead.
        is_pinned: Whether the value first read back is the one that must then stay.
    """

    value: str | float
    tolerance: float | None = 0.0
    is_optional: bool = False
    is_pinned: bool = False

    def accepts(self, found: str | float) -> bool:
        """Whether the instrument has taken it.

        >>> [Setting("CHANnel1").accepts(found) for found in ("CHAN1", "CHANNEL1", "CHAN2")]
        [True, True, False]
        """
        if self.tolerance is None:
            return True
        if not isinstance(self.value, str):
            return not isinstance(found, str) and abs(found - self.value) <= self.tolerance
        if not isinstance(found, str):
            return self.value in ("OFF", "NONE") and found == 0
        short, long = re.sub("[a-z]", "", self.value), self.value.upper()
        return found in (short, long) or (found.startswith(short) and long.startswith(found))

    def __str__(self) -> str:
        return self.value if isinstance(self.value, str) else f"{self.value:.12g}"


ON, OFF = Setting(1), Setting(0)


class Panel:
    """The settings that an instrument was last given, by their headers.

    A header that ends in a comma, such as "TRIGger:LEVel AUX,", holds its first argument.

    Args:
        connection: To the instrument.
        errors: Empties its error queue.
    """

    def __init__(self, connection: Connection, errors: Callable[[], list[str]]) -> None:
        self._scpi, self._errors = connection, errors
        self._wanted: dict[str, Setting] = {}

    def apply(self, wanted: Mapping[str, Setting], hint: str = "") -> None:
        """Send the settings in order. Refuse them, with `hint`, unless they read back in time."""
        self._wanted, taken = {}, {}
        for header, setting in wanted.items():
            # A value beyond its range is an error on some instruments, which take the limit.
            may_fail = setting.is_optional or (setting.tolerance is None and not setting.is_pinned)
            if may_fail:
                self._refuse_errors(hint)
            self._scpi.write(f"{header}{'' if header.endswith(',') else ' '}{setting}")
            if not (may_fail and self._errors() and setting.is_optional):
                taken[header] = setting
        self._refuse_errors(hint)
        self._wanted = taken
        is_shown = wait_until(lambda: not self.differences(), min(_SHOWING_S, self._scpi.timeout_s))
        if not is_shown and (differences := self.differences()):
            raise RefusedError(f"it did not take its settings: {differences}{hint}")
        for header, setting in taken.items():
            if setting.is_pinned:
                self._wanted[header] = Setting(self._read(header, setting))

    def expect(self, wanted: Mapping[str, Setting]) -> None:
        """Watch these settings from now on, without sending them."""
        self._wanted = dict(wanted)

    def read(self) -> dict[str, str | float]:
        """Each setting as it is now."""
        return {header: self._read(header, setting) for header, setting in self._wanted.items()}

    def differences(self) -> str:
        """Those that are not as they were sent, in words."""
        return ", ".join(
            f"{header} is {found:{'' if isinstance(found, str) else 'g'}}, not {wanted}"
            for (header, wanted), found in zip(
                self._wanted.items(), self.read().values(), strict=True
            )
            if not wanted.accepts(found)
        )

    def _refuse_errors(self, hint: str) -> None:
        if errors := self._errors():
            raise RefusedError(f"while being set up it reported {' and '.join(errors)}{hint}")

    def _read(self, header: str, setting: Setting) -> str | float:
        name, space, argument = header.removesuffix(",").partition(" ")
        reply = self._scpi.query(f"{name}?{space}{argument}").upper()
        with contextlib.suppress(ValueError):
            if math.isfinite(number := float(reply)):
                return number
        if not isinstance(setting.value, str):
            raise InstrumentError(f"{name}? gave {reply[:80]!r} where a number was expected")
        return reply
