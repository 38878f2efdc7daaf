"""The files that transmitter settings name."""

from dataclasses import dataclass
from pathlib import Path

from labdsp._types import Array, Real
from labdsp.coding.fec.parity_check import ParityCheck
from labdsp.io.code_file import read_code
from labdsp.io.ldpc_files import read_address_table, read_alist


@dataclass(frozen=True)
class Folder:
    """A `systems.files.Files` whose relative names start at `path`."""

    path: Path

    def generator(self, name: str) -> Real:
        """That of a code file."""
        return read_code(self.path / name)

    def alist(self, name: str) -> ParityCheck:
        """The matrix of an alist file."""
        return read_alist(self.path / name)

    def address_table(self, name: str, n: int) -> ParityCheck:
        """The matrix of an address table, for frames of `n` bits."""
        return read_address_table(self.path / name, n)

    def array(self, name: str, variable: str | None) -> Array:
        """The vector or matrix in a MATLAB, numpy or text file."""
        from labdsp.io.readers.any_file import read_array

        return read_array(self.path / name, variable)
