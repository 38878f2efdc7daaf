"""Parity-check matrices as text: MacKay's alist files, and the DVB standards' address tables."""

import re
from os import PathLike
from pathlib import Path

import numpy as np

from labdsp._types import Integer
from labdsp.coding.fec.parity_check import ParityCheck
from labdsp.coding.fec.repeat_accumulate import SHORT_FRAME, repeat_accumulate
from labdsp.errors import FileError, SettingsError
from labdsp.io.atomic import write_atomically
from labdsp.io.text import decode

_WHOLE_NUMBER = re.compile(r"[0-9]{1,9}")


def read_alist(path: str | PathLike[str]) -> ParityCheck:
    """Read a parity-check matrix from a file in MacKay's alist format.

    Args:
        path: The file. It lists the bits before the checks and counts from 1. Its lines may be
            padded with zeros, and `#` starts a comment.

    Returns:
        The matrix.

    Raises:
        FileError: The file is unreadable or incomplete, or its two lists of the ones disagree.

    Examples:
        >>> import tempfile
        >>> from labdsp import fec
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fec.write_alist(f"{folder}/code.alist", fec.difference_system(2))
        ...     fec.read_alist(f"{folder}/code.alist").n
        82
    """
    path = Path(path)
    numbers = np.array([number for line in _lines(path) for number in line], np.int64)
    if len(numbers) < 4 or len(numbers) < 4 + numbers[:2].sum():
        raise FileError(f"{path} is cut short or is no alist file: it ends within the weights")
    n, checks = numbers[:2].tolist()
    if not 0 < checks <= n:
        raise FileError(
            f"{path} starts with {n} bits and {checks} checks; the bits come first in an alist "
            "file, so transpose a matrix that was saved the other way"
        )
    column_weights, row_weights, listed = np.split(numbers[4:], [n, n + checks])
    listed, ones = listed[listed > 0] - 1, column_weights.sum()
    if ones != row_weights.sum() or not ones:
        raise FileError(
            f"{path}: its {n} column weights add up to {ones} ones, "
            f"and its {checks} row weights to {row_weights.sum()}"
        )
    if len(listed) != 2 * ones:
        raise FileError(
            f"{path} lists {len(listed)} places where its weights call for {2 * ones}: "
            "it is cut short, has extra numbers, or counts from 0 instead of 1"
        )
    by_column = _ones(path, "column", column_weights, listed[:ones], checks)
    by_row = _ones(path, "row", row_weights, listed[ones:], n)
    lone = np.setxor1d(by_column[1] * n + by_column[0], by_row[0] * n + by_row[1])
    if len(lone):
        raise FileError(
            f"{path}: the lists of columns and of rows disagree "
            f"about row {lone[0] // n + 1}, column {lone[0] % n + 1}"
        )
    return ParityCheck.of_ones(*by_row, (checks, n))


def write_alist(path: str | PathLike[str], matrix: ParityCheck, *, overwrite: bool = False) -> None:
    """Write a parity-check matrix in MacKay's alist format, with lines padded with zeros.

    Args:
        path: The file. It is written completely or not at all.
        matrix: The matrix.
        overwrite: Whether an existing file may be replaced.

    Raises:
        FileError: The file exists already, or it cannot be written.

    Examples:
        >>> import tempfile
        >>> from labdsp import fec
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fec.write_alist(f"{folder}/code.alist", fec.ParityCheck.of_rows([[0, 1, 2]], 3))
        ...     Path(folder, "code.alist").read_text().splitlines()
        ['3 1', '1 3', '1 1 1', '3', '1', '1', '1', '1 2 3']
    """
    sides = [matrix.transposed().to_rows(), matrix.to_rows()]
    weights = [[len(places) for places in side] for side in sides]
    widths = [max(each) for each in weights]
    lines = [[matrix.n, matrix.checks], widths, *weights]
    for side, width in zip(sides, widths, strict=True):
        lines += [[place + 1 for place in places] + [0] * (width - len(places)) for places in side]
    text = "".join(" ".join(map(str, line)) + "\n" for line in lines)
    write_atomically(Path(path), text.encode(), overwrite=overwrite)


def read_address_table(path: str | PathLike[str], n: int = SHORT_FRAME) -> ParityCheck:
    """Read the address table of a repeat-accumulate code, such as one from a DVB standard.

    Args:
        path: A text file with one line of addresses for each 360 message bits. `#` starts a
            comment.
        n: Bits in a frame, a multiple of 360.

    Returns:
        The parity-check matrix, as `repeat_accumulate` builds it.

    Raises:
        FileError: The file is unreadable, or its addresses do not fit a code of `n` bits.

    Examples:
        >>> import tempfile
        >>> from labdsp import fec
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "table.txt").write_text("0 11 302")
        ...     fec.read_address_table(f"{folder}/table.txt", n=1080).checks
        720
    """
    try:
        return repeat_accumulate(_lines(Path(path)), n)
    except SettingsError as error:
        raise FileError(f"{path}: {error}") from None


def _lines(path: Path) -> list[list[int]]:
    """The numbers of each line that has any. Comments start with # or %."""
    try:
        text = decode(path.read_bytes())
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        words = re.findall(r"[^\s,;\"\x1a]+", re.split("[#%]", line)[0])
        wrong = next((word for word in words if not _WHOLE_NUMBER.fullmatch(word)), None)
        if wrong:
            raise FileError(
                f"{path}, line {number}: wanted a whole number from 0, got {wrong[:20]!r}; "
                "a comment starts with #"
            )
        if words:
            lines.append([int(word) for word in words])
    if not lines:
        raise FileError(f"{path} holds no numbers")
    return lines


def _ones(
    path: Path, side: str, weights: Integer, places: Integer, size: int
) -> tuple[Integer, Integer]:
    """The column (or row) that each of `places` is listed for, and the places."""
    owners = np.repeat(np.arange(len(weights)), weights)
    repeated = np.ones(len(places), bool)
    repeated[np.unique(owners * size + places, return_index=True)[1]] = False
    for wrong, fault in [(places >= size, f", beyond the last, {size}"), (repeated, " twice")]:
        if wrong.any():
            owner, place = owners[wrong][0] + 1, places[wrong][0] + 1
            raise FileError(f"{path}: {side} {owner} lists place {place}{fault}")
    return owners, places
