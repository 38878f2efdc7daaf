"""Many records at once: which files belong together, and the sweep values in their names."""

import contextlib
import math
import re
from pathlib import Path

from labdsp.errors import FileError, SettingsError
from labdsp.io.readers.any_file import read_traces
from labdsp.io.transmit_file import is_transmit_file

Value = int | float | str

_CHANNEL = re.compile(
    r"(?i)ch(?:an(?:nel)?)?[ _]?[1-8](?!\d)|^c[1-8]|(?<![a-z])(?:c[1-8]|[xy][iq])(?![a-z\d])"
)
_NUMBER = r"\d+(?:[.,p]\d+)?"
_QUANTITIES = {
    "osnr": "osnr_db",
    "snr": "snr_db",
    "pdl": "pdl_db",
    "dgd": "dgd_ps",
    "rop": "rop_dbm",
    "launch": "launch_power_dbm",
    "power": "power_dbm",
    "length": "length_km",
    "circulations": "circulations",
    "loops": "circulations",
}
_BY_UNIT = {"dbm": "power_dbm", "km": "length_km"}
_LABELLED = re.compile(
    rf"(?:(?P<word>[a-z]+?)(?:[ _]?(?:dbm|db|km|ps))??(?P<gap>[ _=-]??)|(?<![a-z\d.,]))"
    rf"(?P<sign>-|minus|neg|(?<![a-z])m|\+)?(?P<number>{_NUMBER})[ _]?"
    r"(?P<unit>(?:dbm|db|km|ps|mv|ma)(?![a-z]))?"
)


def records_in(paths: list[Path]) -> dict[str, list[Path]]:
    """The files of each record, by a name for it, from files and from folders of them.

    Each file is a record. But files of one lane whose names differ only in the channel, such as
    run3_ch1.wfm and run3_ch2.wfm, are one record.
    """
    files = list(dict.fromkeys(file for path in paths for file in _files_of(path)))
    groups: dict[tuple[Path, str, str], list[Path]] = {}
    for file in files:
        groups.setdefault((file.parent, _CHANNEL.sub("", file.stem), file.suffix), []).append(file)
    in_many_folders = len({file.parent for file in files}) > 1
    records: dict[str, list[Path]] = {}
    for (parent, stem, _), group in groups.items():
        if len(group) > 1 and paths != group and _has_one_lane(group[0]):
            stem = re.sub(r"([ _-])[ _-]+", r"\1", stem).strip(" _-")
            named = [(stem or parent.resolve().name, group)]
        else:
            named = [(file.stem, [file]) for file in group]
        for name, record in named:
            if in_many_folders and name != parent.name:
                name = f"{parent.resolve().name}_{name}"
            while name.lower() in map(str.lower, records):
                name += f"_{record[0].suffix[1:]}"
            records[name] = record
    return records


def _files_of(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [file for file in sorted(path.iterdir()) if file.is_file() and file.name[0] != "."]
    files = [file for file in files if not is_transmit_file(file)]
    if not files:
        raise FileError(f"{path} holds no files of records: name the folders that do")
    return files


def _has_one_lane(path: Path) -> bool:
    with contextlib.suppress(FileError):
        return len(read_traces(path).traces) == 1
    return True  # the import of the whole record then says what is wrong


def assignment(text: str) -> tuple[str, Value]:
    """The name and the value in NAME=VALUE."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not re.fullmatch(r"[A-Za-z]\w*", name) or not value:
        raise SettingsError(f"--set takes NAME=VALUE, such as osnr_db=12, got {text!r}")
    return name, _value(value)


def values_in(name: str, pattern: str | None = None) -> dict[str, Value]:
    """The sweep values in a record's name.

    With no pattern, they are the numbers that have a unit or follow the name of a quantity.
    A bare number, as in run3, only counts the records.

    >>> values_in("run3_osnr12p5_-2dBm"), values_in("a_7_left", "a_{tap}_{arm}")
    ({'osnr_db': 12.5, 'power_dbm': -2}, {'tap': 7, 'arm': 'left'})
    """
    if pattern is not None:
        return {} if pattern.lower() == "none" else _by_pattern(name, pattern)
    values = {}
    parted_by_hyphens = re.search(r"-[^\W\d]", name)
    for found in _LABELLED.finditer(name.lower()):
        word, unit = found["word"] or "", found["unit"]
        key = _QUANTITIES.get(word) or (word if found["gap"] == "=" else "")
        if unit and not key.endswith(f"_{unit}"):
            stem = word if key else ""
            key = f"{stem}_{unit}" if stem else _BY_UNIT.get(unit, f"{word or 'value'}_{unit}")
        if not key:
            continue
        negative = found["sign"] not in (None, "+")
        if found["sign"] == "-" and word and not found["gap"]:  # as likely a hyphen as a minus
            negative = key.endswith("_dbm") and not parted_by_hyphens
        values[key] = _value("-" * negative + found["number"])
    return values


def _by_pattern(name: str, pattern: str) -> dict[str, Value]:
    parts = re.split(r"\{([A-Za-z]\w*)\}", re.sub(r"\.[A-Za-z]\w{1,3}$", "", pattern))
    keys = parts[1::2]
    if not keys:
        raise SettingsError(f"--from-name needs a name in braces, like run_{{osnr_db}}: {pattern}")
    texts = [re.escape(text).replace(r"\*", ".*?") for text in parts[::2]]
    found = re.search(rf"([-+m]?{_NUMBER}|[^\W_]+)".join(texts), name, re.IGNORECASE)
    if not found:
        raise FileError(f"the name {name!r} does not fit --from-name {pattern}")
    return dict(zip(keys, map(_value, found.groups()), strict=True))


def _value(text: str) -> Value:
    """A number where the text is one, also as file names write them: m2p5 is -2.5."""
    plain = text
    if re.fullmatch(rf"[-+m]?{_NUMBER}", text) and not re.search(r"[1-9]\d*,\d{3}$", text):
        plain = text.translate(str.maketrans("mp,", "-.."))
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(plain)) and "_" not in plain:
            return int(number) if number.is_integer() else number
    return text
