"""What every reader of tables and variables hands on."""

from dataclasses import dataclass

from labdsp._types import Array
from labdsp.io.readers import header


@dataclass(frozen=True, eq=False)
class Column:
    """A named run of numbers.

    Attributes:
        name: As the file has it, or made up from its place.
        values: (points,), real or complex; frames follow one another.
        settings: Those that apply to it.
        unit: Where the file gives one with the name.
    """

    name: str
    values: Array
    settings: header.Header
    unit: str = ""

    @property
    def key(self) -> str:
        """The name within its structure, without what varies between writers."""
        return header.key_of(self.name.rpartition(".")[2])
