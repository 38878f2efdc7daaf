"""What the SCPI drivers share."""

import re
from collections.abc import Mapping

from labdsp_instruments.drivers.connection import Connection
from labdsp_instruments.protocols import InstrumentError, RefusedError

_MOST_ERRORS = 64


class Driver:
    """A connection to an instrument that has said what it is.

    Args:
        connection: Closed again if the instrument is not one of `families`.
        families: A regular expression for the model, by the family's name.
    """

    def __init__(self, connection: Connection, families: Mapping[str, str]) -> None:
        self._scpi = connection
        self.identity = connection.query("*IDN?")
        self._model = [*self.identity.upper().split(","), ""][1].strip()
        matching = [name for name, model in families.items() if re.fullmatch(model, self._model)]
        if not matching:
            self.close()
            # A line that is no identity at all may be a late reply to an earlier client.
            kind = RefusedError if self.identity.count(",") >= 3 else InstrumentError
            raise kind(
                f"it answers {self.identity[:100]!r}, but this driver is for the "
                f"{', '.join(families)}: check the address, or name a driver of your own"
            )
        self._family = matching[0]

    def close(self) -> None:
        """Drop the connection, and leave the instrument as it is."""
        self._scpi.close()

    def _check_errors(self, doing: str, query: str = "SYSTem:ERRor?") -> None:
        """Empty a SCPI error queue, and raise what it held."""
        errors = []
        for _ in range(_MOST_ERRORS):
            reply = " ".join(self._scpi.query(query).split())
            if re.match(r"[+-]?0+(,|$)", reply):
                break
            errors.append(reply)
        if errors:
            raise RefusedError(f"while {doing} it reported {' and '.join(dict.fromkeys(errors))}")
