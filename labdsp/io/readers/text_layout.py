"""Finding, from the start of a text file, its delimiter and where its numbers are."""

import csv
import re
from dataclasses import dataclass

_UNSIGNED = r"(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|nan|inf)"
NUMBER = re.compile(rf"[-+]?{_UNSIGNED}", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?(?:[-+]?{_UNSIGNED}(?=[-+]))?[-+]?{_UNSIGNED}[ij]\)?", re.IGNORECASE)
_NUMBER_START = re.compile(r"\(?[-+]?[.,]?\d")
_SETTING_NAME = re.compile(r"(?i)(?![#n/a]*$)[#%\[ ]*(?:[^\W\d]\d*|[ ()\[\]:/.-])+")
_DELIMITERS = ";\t,| "
_SNIFFED_CHARACTERS = 2000
_SNIFFED_LINES = 30
WIDE = 64
"""A row with more numbers than this is a lane, not an instant."""


@dataclass(frozen=True)
class Layout:
    """Where a text file's numbers are.

    Attributes:
        delimiter: A space stands for any run of spaces and tabs.
        start: The index of the first line of numbers.
        positions: The cells of a row that hold numbers; others before the last may hold text.
        is_complex: Whether numbers are written like 1+2i.
        settings_beside: Whether the first rows hold settings beside their numbers.
    """

    delimiter: str
    start: int
    positions: range | list[int]
    is_complex: bool = False
    settings_beside: bool = False


def split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without quotes, padding and blank cells at the end."""
    if len(line) > _SNIFFED_CHARACTERS:
        line = line[:_SNIFFED_CHARACTERS].rpartition(delimiter)[0]
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_numeric(cells: list[str]) -> bool:
    """Whether a row holds numbers alone; a long one may begin with a name."""
    filled = [cell for cell in cells[len(cells) > WIDE :] if cell]
    return bool(filled) and all(NUMBER.fullmatch(c) or _COMPLEX.fullmatch(c) for c in filled)


def find_layout(lines: list[str]) -> Layout:
    """The layout that a file's first lines show."""
    filled = [line for line in lines if line.strip(' \t,;"')]
    sample = filled[len(filled) // 2 :][:_SNIFFED_LINES] + filled[-_SNIFFED_LINES:]
    delimiter = _find_delimiter(sample)
    rows = [cells for line in sample if is_numeric(cells := split(line, delimiter))]
    if layout := _settings_beside(lines, delimiter):
        return layout
    if not rows and not any(
        NUMBER.fullmatch(c) for row in sample for c in re.split("[,;\t|]", row)
    ):
        raise ValueError("it is text with no table of numbers, in no format that labdsp reads")
    if not rows:
        raise ValueError("it is text, but no row holds numbers alone: remove any column of words")
    least = min(2, max(map(len, rows)))
    above: tuple[int, list[str]] = (0, [])
    for start, cells in enumerate(split(line, delimiter) for line in lines):
        if len(cells) >= least and is_numeric(cells):
            break
        above = (start, cells) if cells else above
    if _is_damaged(above[1], len(cells)):
        start = above[0]
    line, cells = lines[start], split(lines[start], delimiter)
    width = len(cells)
    if len(line) > _SNIFFED_CHARACTERS:
        ends = delimiter + ' "'
        width = len(line.split()) if delimiter == " " else line.rstrip(ends).count(delimiter) + 1
    named = width > WIDE and not is_numeric(cells[:1])
    is_complex = any(_COMPLEX.fullmatch(cell) for row in [cells, *rows] for cell in row)
    return Layout(delimiter, start, range(named, width), is_complex)


def _is_damaged(cells: list[str], width: int) -> bool:
    """Whether the row above the numbers is one of them, which must not pass for a title."""
    if len(cells) != width or width < 2 or _SETTING_NAME.fullmatch(cells[0]):
        return False
    begun = sum(bool(_NUMBER_START.match(cell)) for cell in cells)
    return begun >= width - 1 and any(NUMBER.fullmatch(cell.strip("()")) for cell in cells)


def _find_delimiter(sample: list[str]) -> str:
    def score(delimiter: str) -> tuple[int, bool]:
        rows = [split(line, delimiter) for line in sample]
        numeric = [cells for cells in rows if is_numeric(cells)]
        # The old Tektronix layout has settings in the first three cells.
        beside = sum(len(cells) > 4 and is_numeric(cells[3:5]) for cells in rows)
        return max(len(numeric), beside), any(len(cells) > 1 for cells in numeric)

    delimiter = max(_DELIMITERS, key=score)
    return ";" if delimiter == "," and _has_decimal_commas(sample) else delimiter


def _has_decimal_commas(sample: list[str]) -> bool:
    """Whether rows like -0,05 are one number each: no two whole numbers are written so."""
    lines = [line.strip() for line in sample if _NUMBER_START.match(line.strip())]
    if not all(NUMBER.fullmatch(line) for line in lines):
        return False
    return any(re.search(r"^-0,|,0\d|,\d+[eE]|^[^,]*$", line) for line in lines) or (
        any(line.startswith("-") for line in lines) and len(lines) >= _SNIFFED_LINES
    )


def _settings_beside(lines: list[str], delimiter: str) -> Layout | None:
    """Tektronix's TDS and DPO layout: name, value, unit, time and volts, once for each channel."""
    for start, line in enumerate(lines[:_SNIFFED_LINES]):
        cells = split(line, delimiter)
        blocks = [at for at, cell in enumerate(cells) if cell.lower() == "record length"]
        if blocks and not any(cells[: blocks[0]]) and len(cells) > blocks[0] + 3:
            unit, first = cells[blocks[0] + 2 : blocks[0] + 4]
            if not NUMBER.fullmatch(unit) and NUMBER.fullmatch(first):
                ends = [*blocks[1:], len(cells)]
                spans = [range(at + 3, end) for at, end in zip(blocks, ends, strict=True)]
                positions = [at for span in spans for at in span if cells[at]]
                return Layout(delimiter, start, positions, settings_beside=True)
    return None
