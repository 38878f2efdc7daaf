"""Writing a file so that it is either complete or absent, even after a crash or a full disk."""

import contextlib
import io
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from labdsp.errors import FileError
from labdsp.io.held_files import patiently

PARTIAL_SUFFIX = ".partial"
"""Ends the name of a file that is still being written."""
_PRECIOUS_PATIENCE = 5.0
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
def open_atomically(
    path: Path, *, overwrite: bool, is_precious: bool = False
) -> Iterator[io.BufferedRandom]:
    """A new file beside `path`, which gets that name only once it is whole and on the disk.

    A whole file that `is_precious` is kept even if the system refuses to give it its name.
    """
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    is_kept = False
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        is_kept = is_precious
        patiently(
            lambda: _name(partial, path, overwrite), _PRECIOUS_PATIENCE if is_precious else 1.0
        )
        is_kept = False
    except FileError:  # the name is taken, and the caller can choose another
        is_kept = False
        raise
    except OSError as error:
        kept = f". It is complete, and is kept as {partial}: rename it" * is_kept
        raise FileError(f"cannot write {path}: {error.strerror or error}{kept}") from error
    finally:
        if not is_kept:
            discard(partial)


def left_partials(folder: Path) -> Iterator[tuple[Path, Path]]:
    """What `open_atomically` has not finished in a folder, each with the path it was meant for."""
    for partial in sorted(folder.glob(f".?*.*{PARTIAL_SUFFIX}")):
        yield partial, folder / partial.name[1:].rsplit(".", 2)[0]


def discard(path: Path) -> None:
    """Remove a file of no value, if that is possible."""
    with contextlib.suppress(OSError):
        if path.exists():
            patiently(path.unlink)


def _name(partial: Path, path: Path, overwrite: bool) -> None:
    if overwrite:
        if path.is_dir():
            refuse_existing(path)
        partial.replace(path)
        return
    try:
        os.link(partial, path)  # fails if the name is taken, with no gap for a race
    except OSError:  # or else the file system has no hard links
        refuse_existing(path)
        partial.rename(path)
