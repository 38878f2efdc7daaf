"""What the page asks to see."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from labdsp._settings import Settings
from labdsp.report.sample import show


class Pick(Settings):
    """The schemes and points on show. It names those that are off, so that new ones appear.

    Attributes:
        hidden_schemes: Their names.
        hidden_values: For each swept name, its values as text.
    """

    hidden_schemes: list[str] = Field(default_factory=list)
    hidden_values: dict[str, list[str]] = Field(default_factory=dict)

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
