"""Text without absolute paths, which mean nothing to a reader elsewhere and may name a user."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path, PurePath

_PART = r"[^\s\\/:*?\"'<>|]+"
# A folder's name may hold spaces, as "Jane Doe" does, but not after an ending or before a number.
_FOLDER = rf"(?:{_PART}|(?:(?![^ ]*\.){_PART} (?!\d)){{1,2}}{_PART})[\\/]"
_ABSOLUTE = re.compile(
    rf"(?<![^\s\"'(=,\[])(?:[A-Za-z]:[\\/](?:{_FOLDER})*|(?:\\\\|/)(?:{_FOLDER})+)"
)


def short_names(folders: Sequence[str | Path]) -> dict[str, str]:
    """The fewest last parts that tell these folders apart.

    >>> list(short_names(["/lab/may/night", "/lab/june/night", "/lab/trial"]).values())
    ['may/night', 'june/night', 'trial']
    """
    parts = {str(each): Path(each).resolve().parts[1:] for each in folders}
    names = {}
    for folder, own in parts.items():
        others = [each for each in parts.values() if each != own]
        sizes = (n for n in range(1, len(own)) if all(each[-n:] != own[-n:] for each in others))
        names[folder] = "/".join(own[-next(sizes, len(own)) :])
    return names


def shortener(folders: Sequence[str | Path]) -> Callable[[str], str]:
    """A function that shortens these folders to their names, and any other path to its file.

    >>> shortener([])("cannot read /home/jane doe/tx.h5 at 12 GS/s")
    'cannot read tx.h5 at 12 GS/s'
    """
    names = {}
    for folder, name in short_names(folders).items():
        names[str(Path(folder).resolve())] = name
        if PurePath(folder).is_absolute():
            names[folder] = name
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True))) or "(?!)"
    pattern = re.compile(rf"(?<![\w.])(?:{known})(?![\w-])")
    return lambda text: _ABSOLUTE.sub("", pattern.sub(lambda found: names[found[0]], text))
