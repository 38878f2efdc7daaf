"""IEEE 488.2 program messages, as an instrument reads them."""

import io
import re
from collections.abc import Iterator

Argument = str | bytes
"""A word, number or string as it was sent, quotes included; or a block's payload."""

_LONGEST_LINE = 1 << 20
_TOKEN = re.compile(rb"""("[^"\n]*"|'[^'\n]*'|[^"'#;,\n])*""")
_SUFFIXES = {"": 1.0, "DB": 1.0, "M": 1.0, "NM": 1e-9, "UM": 1e-6, "V": 1.0, "S": 1.0, "HZ": 1.0}


class ScpiError(Exception):
    """What goes into the error queue, under its standard SCPI number."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(code, text)
        self.code, self.text = code, text


def read_message(stream: io.BufferedIOBase) -> list[tuple[str, list[Argument]]]:
    """The (header, arguments) of one line, with each header's path made absolute.

    >>> read_message(io.BytesIO(b':DATA:SOU CH1;STOP 1E3;*CLS;:A "x;y",#12;\\n\\n'))
    [('DATA:SOU', ['CH1']), ('DATA:STOP', ['1E3']), ('*CLS', []), ('A', ['"x;y"', b';\\n'])]
    """
    commands, path = [], ""
    for first, *rest in _units(stream):
        words = first.split(None, 1) if isinstance(first, str) else ["#"]
        if not words:
            continue
        header = words[0]
        if not header.startswith("*"):
            header = header[1:] if header.startswith(":") else path + header
            path = header[: header.rfind(":") + 1]
        commands.append((header, [part for part in (*words[1:], *rest) if part != ""]))
    return commands


def _units(stream: io.BufferedIOBase) -> Iterator[list[Argument]]:
    line, parts = read_line(stream), list[Argument]()
    while True:
        end = _TOKEN.match(line).end()  # type: ignore[union-attr]  # it matches the empty text
        parts.append(line[:end].decode("latin-1").strip())
        mark, line = line[end : end + 1], line[end + 1 :]
        if mark == b"#" and (header := re.match(rb"([1-9])(\d+)", line)):
            start = 1 + int(header[1])
            size, line = int(header[2][: start - 1]), line[start:]
            payload, line = line[:size] + stream.read(max(size - len(line), 0)), line[size:]
            if len(payload) < size:
                raise EOFError
            parts.append(payload)
            line = line or read_line(stream)
        elif mark in (b";", b"\n"):
            yield parts
            if mark == b"\n":
                return
            parts = []
        elif mark != b",":
            raise ScpiError(-102, "Syntax error")


def read_line(stream: io.BufferedIOBase) -> bytes:
    """Up to and with the next LF, which may lie inside a block."""
    line = stream.readline(_LONGEST_LINE)
    if not line.endswith(b"\n") and len(line) < _LONGEST_LINE:
        raise EOFError
    return line


def header_pattern(syntax: str) -> re.Pattern[str]:
    """Matches a header in a manual's notation; a # stands for a numeric suffix, and captures it.

    >>> header_pattern("SOURce#:FREQuency[:CW]?").fullmatch("sour2:frequency?").groups()
    ('2',)
    """

    def either_form(word: re.Match[str]) -> str:
        return f"{word[1]}(?:{word[2]})?" if word[2] else word[1]

    pattern = syntax.replace("*", r"\*").replace("?", r"\?").replace("]", ")?").replace("[", "(?:")
    pattern = re.sub(r"([A-Z][A-Z_]*)([a-z]*)", either_form, pattern)
    return re.compile(pattern.replace("#", r"(\d*)"), re.IGNORECASE)


def number(argument: Argument) -> float:
    """A decimal number, with or without a unit."""
    found = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d{1,2})?)\s*([A-Z]*)", word(argument))
    if not found or found[2] not in _SUFFIXES:
        raise ScpiError(-104, "Data type error")
    return float(found[1]) * _SUFFIXES[found[2]]


def boolean(argument: Argument) -> int:
    """ON, OFF or a number, as 1 or 0."""
    text = word(argument)
    return int(text in ("ON", "RUN") or (text not in ("OFF", "STOP") and number(text) != 0))


def word(argument: Argument) -> str:
    """Anything but a block, in capitals."""
    if isinstance(argument, bytes):
        raise ScpiError(-168, "Block data not allowed")
    return argument.upper()


def string(argument: Argument) -> str:
    """The text between quotes."""
    if not isinstance(argument, str) or not re.fullmatch(r"""".*"|'.*'""", argument):
        raise ScpiError(-151, "Invalid string data")
    return argument[1:-1]


def keyword(argument: Argument, choices: str) -> str:
    """Which of `choices`, such as "AUTO|NORMal", is meant."""
    for choice in choices.split("|"):
        if word(argument) in (choice.upper(), short(choice)):
            return choice
    raise ScpiError(-224, "Illegal parameter value")


def short(choice: str) -> str:
    """A keyword's short form."""
    return "".join(letter for letter in choice if not letter.islower())
