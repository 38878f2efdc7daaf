"""What every reader of tables and variables hands on."""

from dataclasses import dataclass

from labdsp._types import Array
from labdsp.io.readers import header
from labdsp.io.readers.rates import Rate


@dataclass(frozen=True, eq=False)
class Column:
    """A named run of numbers.

    Attributes:
        name: As the file has it, or made up from its place.
        values: (points,), real or complex; frames follow one another.
        settings: Those that apply to it.
        unit: Where the file gives one with the name.
        rates: The sample rates that the file states, for this column or for others.
        variable: The variable that it is, or is a part of; empty in a table.
    """

    name: str
    values: Array
    settings: header.Header
    unit: str = ""
    rates: tuple[Rate, ...] = ()
    variable: str = ""

    @property
    def key(self) -> str:
        """The name within its structure, without what varies between writers."""
        return header.key_of(self.name.rpartition(".")[2])
