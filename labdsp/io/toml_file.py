"""Settings, bench and procedure files, as people type and save them."""

import logging
import re
import tomllib
from pathlib import Path
from typing import Any

from labdsp.errors import SettingsError
from labdsp.io.text import decode

# What word processors put in place of quotes, minus signs and spaces.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u00a0\u202f\u3000", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
)
_ASSIGNMENT = re.compile(r"""(\s*[\w."' -]+=\s*)((?:"[^"]*"|'[^']*'|[^#"'])*?)(\s*(?:#.*)?)""")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[,. ']\d{3})+")
# Starts with a drive, a share or a dot, or ends with an extension; and has a lone backslash.
_WINDOWS_PATH = re.compile(
    r"""(?<=[=\[,\s])"(?=[^"]*(?<!\\)\\(?![\\"]))"""
    r"""((?:[A-Za-z]:|\.{1,2}|\\(?=\\\w))\\[^"]*|[^"\s]*\\[^"]*\w\.[A-Za-z]\w{1,3})"(?=[\s,\]}]|$)"""
)
_ESCAPED_ON_PURPOSE = re.compile(r"\\u[0-9a-fA-F]{4}")
_TITLE = re.compile(r"[^\W\d_a-z][^\W\d_]*(?: +[^\W\d_][^=\[\]_]*)?[;,\s]*")


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file in any encoding, with the slips that have one meaning put right."""
    try:
        lines = decode(path.read_bytes()).split("\n")
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from error
    # Before parsing, because "C:\new" is valid TOML for something that nobody means.
    lines = [_WINDOWS_PATH.sub(_literal_path, line) for line in lines]
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            index = int(place[1]) - 1 if place else len(lines) - 1
            line, mended = lines[index], _mend(lines[index])
            is_first = not any(other.strip()[:1] not in "#" for other in lines[:index])
            if mended == line and is_first and _TITLE.fullmatch(line.strip()):
                logging.getLogger("labdsp").warning("warning: %s: %r is a title", path, line)
                mended = ""
            if mended == line:
                raise SettingsError(f"{path} is not valid TOML: {error}{_advice(line)}") from error
            lines[index] = mended


def _literal_path(found: re.Match[str]) -> str:
    if _ESCAPED_ON_PURPOSE.search(found[1]):
        return found[0]
    return '"' + found[1].replace("\\", "\\\\") + '"'


def _mend(line: str) -> str:
    """The line with one kind of slip put right, or as it is if it has none."""
    if (plain := line.translate(_TYPOGRAPHY)) != line:
        return plain
    assignment = _ASSIGNMENT.fullmatch(line)
    if not assignment:
        return re.sub(r"^(\s*(?:\[[\w. -]+\]|\[\[[\w. -]+\]\])?)\s*[;,][;,\s]*$", r"\1", line)
    key, value, comment = assignment.groups()
    if value.endswith((";", ",")) and value.count("[") == value.count("]"):
        value = value.rstrip(";, \t")
    elif value.lower() in ("true", "false"):
        value = value.lower()
    elif _DECIMAL_COMMA.fullmatch(value) and not _GROUPED.fullmatch(value):
        value = value.replace(",", ".")
    elif re.fullmatch(r"\[[-+\d\s.,eE]*;[-+\d\s.,;eE]*\]", value):
        items = [item.strip() for item in value[1:-1].split(";")]
        if not any("," in item and _GROUPED.fullmatch(item) for item in items):
            value = "[" + ", ".join(item.replace(",", ".") for item in items if item) + "]"
    elif re.fullmatch(r"[-+]?\.\d+|[-+]?\d+\.", value):
        value = repr(float(value))
    return key + value + comment


def _advice(line: str) -> str:
    assignment = _ASSIGNMENT.fullmatch(line)
    value = assignment[2] if assignment else ""
    if _GROUPED.fullmatch(value):
        advice = "write a decimal with a point, and thousands with nothing between the digits"
    elif "\\" in line:
        advice = "put a text that has backslashes in single quotes"
    elif re.fullmatch(r"[-+\d.eE]+(\s*[,;]\s*[-+\d.eE]+)+", value):
        advice = "put a list in square brackets, and write decimals with a point"
    elif re.fullmatch(r"[-+\d.,]+\s*[^\W\d][\w/]*", value):
        advice = "leave out the unit, which the setting's name gives"
    elif re.fullmatch(r"[^\W\d][^\"']*", value):
        advice = "put a text in quotes"
    elif not assignment and line.strip()[:1].isalpha():
        advice = "write name = value, or begin a remark with #"
    else:
        return f": {line.strip()!r}" if line.strip() else ""
    return f": in {line.strip()!r}, {advice}"
