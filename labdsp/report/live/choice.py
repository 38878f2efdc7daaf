"""What the page asks to see."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from pydantic import Field, field_validator

from labdsp._settings import Settings, suggest
from labdsp.report import FEC_LIMIT_BER
from labdsp.report.merits import MERITS, Limits, Merit
from labdsp.report.sample import show

FIGURES = {"q_db": Merit("q_db", "Q", "dB"), **MERITS}
"""Those that the page can plot and list."""


class Criteria(NamedTuple):
    """What makes a capture an outage."""

    fec_limit_ber: float = FEC_LIMIT_BER
    limits: Limits = MappingProxyType({})


class Pick(Settings):
    """The schemes and points on show. It names those that are off, so that new ones appear.

    Attributes:
        hidden_schemes: Their names.
        hidden_values: For each swept name, its values as text.
        figure: The key of the figure of merit.
    """

    hidden_schemes: list[str] = Field(default_factory=list)
    hidden_values: dict[str, list[str]] = Field(default_factory=dict)
    figure: str = "q_db"

    @field_validator("figure")
    @classmethod
    def _is_known(cls, key: str) -> str:
        if key not in FIGURES:
            raise ValueError(f"unknown figure {key!r}, {suggest(key, FIGURES)}")
        return key

    @property
    def merit(self) -> Merit:
        """The picked figure."""
        return FIGURES[self.figure]

    @property
    def is_default(self) -> bool:
        """Whether it is what a new page shows."""
        is_all = not (self.hidden_schemes or any(self.hidden_values.values()))
        return is_all and self.figure == "q_db"

    def shows(self, point: Mapping[str, Any]) -> bool:
        """Whether this point is on show."""
        hidden = self.hidden_values
        return not any(show(value) in hidden.get(name, ()) for name, value in point.items())


class Filter(Settings):
    """Which rows of the list of captures to give.

    Attributes:
        text: Words that the file's name, its point, note, warnings or error must all hold.
        state: One of `Snapshot.state`.
        point: The label of one point.
        column: One of numbers, which must lie from `low` to `high`.
        sort: The column to sort by.
        start: The first row to give.
    """

    text: str = ""
    state: str = ""
    point: str | None = None
    column: str = ""
    low: float | None = None
    high: float | None = None
    sort: str = "time"
    descending: bool = True
    start: int = Field(default=0, ge=0)
