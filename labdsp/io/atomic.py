"""Writing a file so that it is either complete or absent, even after a crash or a full disk."""

import contextlib
import io
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from labdsp.errors import FileError

PARTIAL_SUFFIX = ".partial"
"""Ends the name of a file that is still being written. One left by a crash can be deleted."""
_START_BYTES = 4096


def refuse_existing(path: Path) -> None:
    """Raise the error for a file that may not be replaced, if there is one at `path`."""
    if path.is_dir():
        raise FileError(f"{path} is a folder: give a file's name")
    if os.path.lexists(path):
        raise FileError(
            f"{path} exists already: choose another name, or replace it with --force "
            "(overwrite=True in Python)"
        )


def refuse_foreign(path: Path, mark: bytes) -> None:
    """Refuse to replace a file that labdsp did not write, going by a `mark` near its start."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        start = file.read(_START_BYTES)
        if start.strip() and mark not in start:
            raise FileError(f"{path} is not labdsp's, so it was not replaced: rename it")


def write_atomically(path: Path, content: bytes | memoryview, *, overwrite: bool) -> None:
    """Write `content` to `path`, whole or not at all."""
    with open_atomically(path, overwrite=overwrite) as file:
        file.write(content)


@contextlib.contextmanager
def open_atomically(path: Path, *, overwrite: bool) -> Iterator[io.BufferedRandom]:
    """A new file beside `path`, which gets that name only once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            partial.replace(path)
        else:
            _name_without_replacing(partial, path)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _name_without_replacing(partial: Path, path: Path) -> None:
    try:
        os.link(partial, path)  # fails if the name is taken, with no gap for a race
    except OSError:  # or else the file system has no hard links
        refuse_existing(path)
        partial.rename(path)
