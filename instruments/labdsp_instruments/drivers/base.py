"""What the SCPI drivers share."""

import re
from collections.abc import Sequence
from typing import ClassVar

from labdsp_instruments.drivers.connection import Connection
from labdsp_instruments.drivers.panel import Panel
from labdsp_instruments.protocols import InstrumentError, RefusedError

Families = Sequence[tuple[str, str]]
"""Each family's name, and a regular expression for its models."""

MAINFRAMES = ("816x mainframe", r"(HP ?)?816[346]\D*")
_MOST_ERRORS = 64


def model_of(identity: str) -> str:
    """The second field of a reply to *IDN?.

    >>> model_of("HEWLETT-PACKARD, hp8156A, 0, 1.02")
    'HP8156A'
    """
    return [*identity.upper().split(","), ""][1].strip()


def family_of(connection: Connection, families: Families) -> str:
    """The name of the instrument's family. If it has none, the connection is closed."""
    identity = connection.identity
    for name, models in families:
        if re.fullmatch(models, model_of(identity)):
            return name
    connection.close()
    # A line that is no identity at all may be a late reply to an earlier client.
    kind = RefusedError if identity.count(",") >= 3 else InstrumentError
    names = ", ".join(name for name, _ in families)
    raise kind(
        f"it answers {identity[:100]!r}, but this driver is for the {names}: check the address, "
        "or name a driver of your own"
    )


class Driver:
    """A connection to an instrument that has said that it is one of `families`."""

    families: ClassVar[Families]
    _error_query = "SYSTem:ERRor?"

    def __init__(self, connection: Connection) -> None:
        self._scpi = connection
        self._family = family_of(connection, self.families)
        self.identity = connection.identity
        self._model = model_of(self.identity)
        self._panel = Panel(connection, self._errors)

    def close(self) -> None:
        """Drop the connection, and leave the instrument as it is."""
        self._scpi.close()

    def _errors(self) -> list[str]:
        """Empty the error queue."""
        errors = []
        for _ in range(_MOST_ERRORS):
            reply = " ".join(self._scpi.query(self._error_query).split())
            if re.match(r"[+-]?0+(,|$)", reply):
                break
            errors.append(reply)
        return list(dict.fromkeys(errors))

    def _check_errors(self, doing: str, kind: type[InstrumentError] = RefusedError) -> None:
        if errors := self._errors():
            raise kind(f"while {doing} it reported {' and '.join(errors)}")

    def _identify_module(self, slot: int, models: str, kind: str) -> None:
        """In a mainframe, refuse a slot that holds anything else; its module joins `identity`."""
        if self._family != MAINFRAMES[0]:
            return
        module = self._ask_slot(slot, f":SLOT{slot:d}:IDN?")
        if not re.fullmatch(models, model_of(module)):
            self.close()
            raise RefusedError(
                f"slot {slot} holds {module[:100]!r}, which is not {kind}: check slot"
            )
        self.identity += f"; slot {slot}: {module}"

    def _ask_slot(self, slot: int, query: str) -> str:
        try:
            return self._scpi.query(query)
        except InstrumentError as error:
            raise InstrumentError(
                f"slot {slot} may be empty or of another kind: {error}"
            ) from error
