"""How settings get at the files that they name, though a system reads none itself."""

from typing import TYPE_CHECKING, Protocol, Self

from labdsp._settings import Settings
from labdsp._types import Array, Real
from labdsp.errors import SettingsError

if TYPE_CHECKING:
    from labdsp.coding.fec.parity_check import ParityCheck


class Files(Protocol):
    """Readers, by the name that a setting gives. `io.named_files.Folder` is one."""

    def generator(self, name: str) -> Real:
        """That of a code file."""

    def alist(self, name: str) -> "ParityCheck":
        """The matrix of an alist file."""

    def address_table(self, name: str, n: int) -> "ParityCheck":
        """The matrix of an address table, for frames of `n` bits."""

    def array(self, name: str, variable: str | None) -> Array:
        """The vector or matrix in a MATLAB, numpy or text file."""


class SettingsWithFiles(Settings):
    """Transmitter settings that may name files.

    Validation never opens one, because stored settings outlive the files. The transmitter reads
    them through `files`, and stores their content in the reference.
    """

    _files: Files | None = None

    def reading(self, files: Files) -> Self:
        """A copy whose names are looked up in `files`."""
        copy = self.model_copy()
        copy._files = files
        return copy

    def files(self) -> Files:
        """Where the names are looked up."""
        if self._files is None:
            raise SettingsError("the settings name a file, but no folder to read it from is given")
        return self._files
