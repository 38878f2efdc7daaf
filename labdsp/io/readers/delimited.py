"""Delimited text, as instruments, scripts and spreadsheets save it, read block by block."""

import codecs
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from labdsp._types import Array, Integer
from labdsp.io.readers import _numbers
from labdsp.io.readers._binary import Binary
from labdsp.io.readers.text_layout import NUMBER, WIDE, Layout, find_layout, is_numeric, split
from labdsp.io.text import decode, encoding_of

_BLOCK_BYTES = 1 << 20
_SETTINGS_ROWS = 30
# A minus sign, and spaces that do not break, in UTF-8 and in the Windows code page.
_TYPOGRAPHY = {"\N{MINUS SIGN}".encode(): b"-", b"\xc2\xa0": b" ", b"\xe2\x80\xaf": b" "}


@dataclass(frozen=True, eq=False)
class Table:
    """A text file's numbers and the text around them.

    Attributes:
        numbers: float64 or complex128 (columns, rows); NaN where a cell is blank.
        header: The lines before the numbers, or those that have settings beside them.
        layout: Where the numbers were.
        row_names: The name that begins each row, if rows have names.
    """

    numbers: Array
    header: list[str]
    layout: Layout
    row_names: list[str]

    @property
    def header_cells(self) -> list[list[str]]:
        """The cells of each line of the header that has any."""
        return [cells for line in self.header if (cells := split(line, self.layout.delimiter))]


def read_table(file: Binary) -> Table:
    """The file's one table of numbers."""
    blocks = _blocks(file)
    head = next(blocks) + next(blocks, b"")
    raw_lines = head.splitlines(keepends=True)
    lines = decode(head).split("\n")
    layout = find_layout(lines)
    body = itertools.chain([b"".join(raw_lines[layout.start :])], blocks)
    numbers, names = _parse(body, layout, file.size)
    stop = layout.start + (_SETTINGS_ROWS if layout.settings_beside else 0)
    header = lines[:stop]
    counting = np.arange(len(numbers))
    if len(numbers) > 1 and numbers.shape[1] > 1 and np.array_equal(numbers[:, 0], counting):
        is_whole = np.array_equal(numbers[:, 1:100], np.round(numbers[:, 1:100]))
        if not is_whole and "." not in lines[layout.start]:  # pandas' names for nameless columns
            numbers = numbers[:, 1:]
    return Table(numbers, header, layout, names)


def _blocks(file: Binary) -> Iterator[bytes]:
    """Whole lines, in an encoding that extends ASCII. The last block is checked for a cut."""
    encoding = encoding_of(file.peek(0, 4))
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    file.file.seek(0)
    pending: list[bytes] = []
    last = b""
    while block := file.file.read(_BLOCK_BYTES):
        if encoding != "utf-8":
            block = decoder.decode(block).encode()
        end = (block.rfind(b"\n") + 1) or (block.rfind(b"\r") + 1)
        if end:
            yield (last := _plain(b"".join([*pending, memoryview(block)[:end]])))
            pending = []
        pending.append(block[end:])
    rest = _plain(b"".join(pending)).rstrip(b"\x1a")
    if rest:
        _refuse_cut_number((last[-4000:] + rest[-4000:]).splitlines()[1:])
    yield rest + b"\n"


def _plain(block: bytes) -> bytes:
    if not block.isascii():
        for fancy, plain in _TYPOGRAPHY.items():
            block = block.replace(fancy, plain)
    return block


def _refuse_cut_number(lines: list[bytes]) -> None:
    """A last number is cut if those above it are padded to one length, and it is shorter."""
    ends = [re.search(rb"(?i)(\.\d*(e[-+]?\d*)?|\d)$", line) for line in lines if line]
    *above, last = [end[0] if end else b"" for end in ends] or [b""]
    padded = any(re.search(rb"(?i)\.\d*0(e|$)", end) for end in above)
    if padded and len(set(map(len, above))) == 1 and 0 < len(last) < len(above[0]):
        raise ValueError("it is cut short, within its last number")


def _parse(blocks: Iterator[bytes], layout: Layout, file_bytes: int) -> tuple[Array, list[str]]:
    columns = len(layout.positions)
    places = np.full(layout.positions[-1] + 1, -1)
    places[layout.positions] = np.arange(columns)
    least_cells = len(places) if columns > WIDE else 0
    styles = np.zeros((min(columns, WIDE), 5), np.int64)
    numbers = np.empty((columns, 0), complex if layout.is_complex else float)
    names, line, held, read_bytes = [], layout.start + 1, 0, 0
    for block in blocks:
        text = np.frombuffer(block, np.uint8)
        room = int(np.count_nonzero(text == ord("\n")) + np.count_nonzero(text == ord("\r")))
        real = np.full((columns, min(room, len(text) // max(least_cells, 1) + 1)), np.nan)
        imaginary = np.zeros((columns * layout.is_complex, real.shape[1]))
        status, rows, lines, stop = _numbers.parse_rows(
            text, ord(layout.delimiter), places, least_cells, real, imaginary, styles
        )
        read_bytes += len(block)
        if held + rows > numbers.shape[1]:  # room for the whole file, if it goes on like this
            expected = int(1.2 * (held + rows) * max(file_bytes / read_bytes, 1))
            numbers = _widened(numbers[:, :held], expected)
        part = real[:, :rows]
        numbers[:, held : held + rows] = part + 1j * imaginary[:, :rows] if len(imaginary) else part
        held += rows
        line += lines
        if least_cells and places[0] < 0:
            cells = (split(decode(row[:200]), layout.delimiter) for row in block.splitlines())
            names += [row[0] for row in cells if len(row) > 1]
        if status != _numbers.DONE:
            rest = block[stop:] + b"".join(itertools.islice(blocks, 2))
            _refuse_unless_footer(rest, line, layout, status)
            break
    _refuse_grouped_digits(styles, layout)
    if not held:
        raise ValueError("it is text, but holds no rows of numbers")
    return numbers[:, :held], names


def _widened(numbers: Array, rows: int) -> Array:
    wider = np.empty((len(numbers), rows), numbers.dtype)
    wider[:, : numbers.shape[1]] = numbers
    return wider


def _refuse_unless_footer(rest: bytes, line: int, layout: Layout, status: int) -> None:
    """Words may follow the numbers, as long as no more numbers follow them."""
    lines = decode(rest).split("\n")
    shown = lines[0] if len(lines[0]) < 80 else lines[0][:77] + "..."
    if status == _numbers.WRONG_WIDTH:
        raise ValueError(
            f"line {line:,} does not have the {len(layout.positions):,} numbers of line "
            f"{layout.start + 1}, so the file is cut short or damaged: {shown!r}"
        )
    worded = re.match(r"[^\w\0]*[^\W\d]{2}|[-=_*#`]{3}", lines[0]) and not layout.settings_beside
    cells = split(lines[0], layout.delimiter)
    if len(cells) == len(layout.positions) > 1 and all(map(NUMBER.fullmatch, cells[1:])):
        worded = worded and bool(re.match(r"(?i)total|sum|mean|average", cells[0]))
    if (
        not worded
        or len(rest) > _BLOCK_BYTES
        or any(is_numeric(split(each, layout.delimiter)) for each in lines[1:])
    ):
        raise ValueError(f"line {line:,} holds something other than numbers: {shown!r}")


def _refuse_grouped_digits(styles: Integer, layout: Layout) -> None:
    """A mark that always has three digits after it, in a column where others do without it."""
    marks = {
        "1,234": (_numbers.COMMA, _numbers.COMMA_OR_GROUP),
        "1.234": (_numbers.POINT, _numbers.POINT_OR_GROUP),
    }
    for counts, (example, (decimal, doubtful)) in itertools.product(styles, marks.items()):
        if "." in example and layout.delimiter != ";":
            continue
        if 0 < counts[doubtful] < counts.sum() and not counts[decimal]:
            raise ValueError(
                f"numbers like {example} in it may be decimals or thousands: "
                "save it again without digit grouping"
            )
