"""The failures that labdsp expects. Each message names the cause and what to try."""

from collections.abc import Callable
from typing import Any


class LabdspError(Exception):
    """The base of every expected failure. Any other exception from labdsp may be a bug.

    Examples:
        Catch it to carry on with the next file.

        >>> import labdsp
        >>> try:
        ...     labdsp.process("no-such-capture.h5")
        ... except labdsp.LabdspError as error:
        ...     print(type(error).__name__)
        FileError
    """


class SettingsError(LabdspError, ValueError):
    """A setting or an argument is unknown, out of range, or in conflict with another one.

    It is also a `ValueError`. A command that meets it exits with the status 2.

    Examples:
        >>> import labdsp
        >>> labdsp.transmit({"fft_sise": 256})  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        labdsp.errors.SettingsError: ...fft_size...
    """


class FileError(LabdspError):
    """A file cannot be read as what it should be, or it cannot be written.

    A command that meets it exits with the status 1.

    Examples:
        >>> import labdsp
        >>> labdsp.read_capture("no-such-capture.h5")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        labdsp.errors.FileError: ...no-such-capture.h5...
    """


class DecodeError(LabdspError):
    """A record gives no figure that can be trusted, so the receiver gives none.

    The record may be too short, hold no signal, lose its synchronisation, or belong to another
    transmit file. A command that meets it exits with the status 1.

    Attributes:
        panels: Computes the plots of what could be found, which `labdsp process --plot` saves.

    Examples:
        >>> import labdsp
        >>> capture = labdsp.simulate(labdsp.transmit(), {"scope": {"samples": 10_000}}, rng=0)
        >>> try:
        ...     labdsp.process(capture)
        ... except labdsp.DecodeError as error:
        ...     print(str(error).partition(":")[0])
        the record is too short
    """

    panels: Callable[[], list[Any]] = list

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args  # the plots hold the record, which stays in its process
