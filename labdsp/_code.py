"""Digests of source code, so that nothing which older code made passes for current."""

import functools
import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = Path(__file__).parent
_NO_PART_IN_FIGURES = ("bench", "campaign", "cli", "predictions", "report", "studies", "tomography")
# Parsing every module with `ast` would add a quarter of a second to each start.
_IMPORT = re.compile(rb"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|[^\n#]*)", re.MULTILINE)


def sources(path: Path, root: Path | None = None) -> set[Path]:
    """A source file and all that it imports, however indirectly: from `root`, or else labdsp."""
    found, waiting = {path}, [path]
    while waiting:
        new = _imported(waiting.pop(), root) - found
        found |= new
        waiting += new
    return found


@functools.cache
def module_digest(path: Path, root: Path | None = None) -> str:
    """That of its `sources`."""
    return _digest(sources(path, root))


@functools.cache
def package_digest(folder: Path = _PACKAGE) -> str:
    """That of a package's source. For labdsp, the parts that no figure depends on are left out."""
    skipped = _NO_PART_IN_FIGURES if folder == _PACKAGE else ()
    parts = [part for part in folder.iterdir() if part.is_dir() and part.name not in skipped]
    return _digest([*folder.glob("*.py"), *(file for part in parts for file in part.rglob("*.py"))])


def forget() -> None:
    """Read the files again at the next call, for code that is loaded afresh."""
    for cached in (module_digest, _imported, _file_of, _source):
        cached.cache_clear()


def _digest(paths: Iterable[Path]) -> str:
    """Neither the place of the install nor its line ends matter, so that machines agree."""
    parts = sorted(hashlib.sha256(_source(path)).digest() for path in paths)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@functools.cache
def _source(path: Path) -> bytes:
    try:
        return path.read_bytes().replace(b"\r\n", b"\n")
    except OSError:
        return b""


@functools.cache
def _imported(path: Path, root: Path | None) -> frozenset[Path]:
    names = set()
    for origin, listed in _IMPORT.findall(_source(path)):
        items = re.findall(rb"(?:^|[(,])\s*([\w.]+)", re.sub(rb"#.*", b"", listed))
        names |= {origin, *(origin + b"." + item for item in items)}
    files = (_file_of(name.decode().strip("."), root) for name in names)
    return frozenset(file for file in files if file)


@functools.cache
def _file_of(module: str, root: Path | None) -> Path | None:
    package, dot, _ = module.partition(".")
    # labdsp's own __init__ is passed over, because it names every module for importing lazily.
    if not module or (package == _PACKAGE.name) != (root is None) or not (root or dot):
        return None
    stem = (root or _PACKAGE.parent).joinpath(*module.split("."))
    return next((f for f in (stem.with_suffix(".py"), stem / "__init__.py") if f.is_file()), None)
