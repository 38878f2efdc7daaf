"""Saving what is said to the instruments, for a bug report."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path

from labdsp._version import __version__
from labdsp.errors import FileError
from labdsp_instruments.drivers.connection import CONVERSATION

_TITLE = "# SCPI conversation of labdsp"


@contextlib.contextmanager
def scpi_log(path: Path) -> Iterator[None]:
    """Add each command and reply to a file as it happens, so that a crash loses none."""
    try:
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(_TITLE)) not in (b"", _TITLE.encode()):
                    raise FileError(f"{path} exists and is no SCPI log: choose another name")
        stream = path.open("a", encoding="utf-8")
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from error
    handler, level = logging.StreamHandler(stream), CONVERSATION.level
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    with stream:
        print(f"{_TITLE} {__version__}: > sent, < received, ! failed, = the link", file=stream)
        CONVERSATION.addHandler(handler)
        CONVERSATION.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            CONVERSATION.setLevel(level)
            CONVERSATION.removeHandler(handler)
