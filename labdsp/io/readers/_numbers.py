"""The compiled parser of rows of numbers, several times quicker than `numpy.loadtxt`."""

import numpy as np

from labdsp._jit import inline, kernel
from labdsp._types import Array, Integer, Real

DONE, NOT_A_NUMBER, WRONG_WIDTH = range(3)
PLAIN, POINT, POINT_OR_GROUP, COMMA, COMMA_OR_GROUP = range(5)
"""How a number is written. In 1.234 and 12,345 the mark may also be grouping thousands."""

_TAB, _LF, _CR, _SPACE, _QUOTE, _HASH, _PERCENT, _OPEN, _CLOSE = b'\t\n\r "#%()'
_PLUS, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _A, _E, _F, _I, _J, _N = b"+,-.09aefijn"
_LOWER = 0x20
_POWERS = np.array([float(f"1e{power}") for power in range(309)])


@inline
def _number(text: Array, at: int, comma: bool) -> tuple[float, int, int]:
    """The number at `at`, where it ends and how it is written; its end is `at` if there is none."""
    start = at
    sign = -1.0 if text[at] == _MINUS else 1.0
    at += text[at] == _MINUS or text[at] == _PLUS
    first, mark, mantissa, power = at, -1, 0, 0
    while True:
        byte = text[np.uint64(at)]  # unsigned, to spare the check for counting from the end
        if _ZERO <= byte <= _NINE:
            if mantissa < 10**17:
                mantissa = 10 * mantissa + (int(byte) - _ZERO)
                power -= mark >= 0
            else:
                power += mark < 0
        elif mark < 0 and (byte == _POINT or (comma and byte == _COMMA)):
            mark = at
        else:
            break
        at += 1
    if at - first == (mark >= 0):
        if at + 3 < len(text):
            word = (text[at] | _LOWER, text[at + 1] | _LOWER, text[at + 2] | _LOWER)
            if word[0] == _N and word[1] == _A and word[2] == _N:
                return np.nan, at + 3, PLAIN
            if word[0] == _I and word[1] == _N and word[2] == _F:
                return sign * np.inf, at + 3, PLAIN
        return 0.0, start, PLAIN
    style = PLAIN if mark < 0 else POINT if text[mark] == _POINT else COMMA
    if text[at] | _LOWER == _E:
        exponent, negative = 0, text[at + 1] == _MINUS
        at += 1 + (negative or text[at + 1] == _PLUS)
        if not _ZERO <= text[at] <= _NINE:
            return 0.0, start, PLAIN
        while _ZERO <= text[at] <= _NINE:
            exponent = min(10 * exponent + (int(text[at]) - _ZERO), 9999)
            at += 1
        power += -exponent if negative else exponent
    elif at - mark == 4 and 1 <= mark - first <= 3 and text[first] != _ZERO:
        style += 1
    if power >= 0:
        return sign * (mantissa * _POWERS[min(power, 308)]), at, style
    return (sign * mantissa / _POWERS[-power] if power >= -308 else 0.0), at, style


@kernel
def parse_rows(
    text: Array,
    delimiter: int,
    places: Integer,
    least_cells: int,
    real: Real,
    imaginary: Real,
    styles: Integer,
) -> tuple[int, int, int, int]:
    """Read rows until the text ends or one is faulty. Blank rows and comments are passed over.

    Args:
        text: uint8, ending with a line end.
        delimiter: A byte; a space stands for any run of spaces and tabs.
        places: For each cell of a row, its row in `real`; or -1 to pass over whatever it holds.
        least_cells: Rows with fewer are faulty.
        real: (columns, more than enough rows) of NaN, which stays where a cell is blank.
        imaginary: Like `real` but of zeros; with no columns, complex numbers are faulty.
        styles: (some columns, 5): counts how numbers are written; the last takes the rest.

    Returns:
        The status, the rows and the lines read, and where the next or the faulty line starts.
    """
    at, rows, lines = 0, 0, 0
    while at < len(text):
        start, cell, filled = at, 0, False
        while True:
            while text[at] == _SPACE or (text[at] == _TAB and delimiter != _TAB):
                at += 1
            quoted = text[at] == _QUOTE
            at += quoted
            if cell == 0 and (text[at] == _HASH or text[at] == _PERCENT) and text[at + 1] <= _SPACE:
                while text[at] != _LF and text[at] != _CR:
                    at += 1
                break
            if cell < len(places) and places[cell] < 0:
                stop = _QUOTE if quoted else delimiter
                while text[at] != stop and text[at] != _LF and text[at] != _CR:
                    at += 1
            else:
                while quoted and text[at] == _SPACE:
                    at += 1
                bracketed = text[at] == _OPEN and len(imaginary) > 0  # as numpy writes (1+2j)
                at += bracketed
                comma = quoted or delimiter != _COMMA
                value, end, style = _number(text, at, comma)
                if end > at:
                    if cell >= len(places) or rows == real.shape[1]:
                        return WRONG_WIDTH, rows, lines, start
                    place, filled, at = places[cell], True, end
                    styles[min(place, len(styles) - 1), style] += 1
                    if len(imaginary):
                        part, end, _ = _number(text, at, comma)
                        if text[end] == _I or text[end] == _J:
                            imaginary[place, rows] = part if end > at else value
                            value, at = value if end > at else 0.0, end + 1
                    real[place, rows] = value
                    at += bracketed and text[at] == _CLOSE
                    while quoted and text[at] == _SPACE:
                        at += 1
            at += quoted and text[at] == _QUOTE
            cell += 1
            end = at
            while text[at] == _SPACE or (text[at] == _TAB and delimiter != _TAB):
                at += 1
            if text[at] == _LF or text[at] == _CR:
                break
            if text[at] == delimiter:
                at += 1
            elif delimiter != _SPACE or at == end:
                return NOT_A_NUMBER, rows, lines, start
        if filled and cell < least_cells:
            return WRONG_WIDTH, rows, lines, start
        rows += filled
        lines += 1
        at += 1 + (text[at] == _CR and at + 1 < len(text) and text[at + 1] == _LF)
    return DONE, rows, lines, at
