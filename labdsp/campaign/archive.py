"""Moving captures out of a folder: to an archive, where they stay measured, or aside."""

import contextlib
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from labdsp.campaign.folder import given_names, locked, set_aside
from labdsp.campaign.resume import stored_points
from labdsp.errors import FileError, SettingsError
from labdsp.io.atomic import discard, left_partials, open_atomically
from labdsp.io.held_files import patiently
from labdsp.results.batch import current_rows
from labdsp.results.inventory import identify
from labdsp.results.job import Job
from labdsp.results.manifest import MANIFEST, read_manifest
from labdsp.results.store import ResultStore

RETAKEN = "retaken"
"""The folder, within a campaign, of the captures that were set aside."""


def archive(
    store: ResultStore, destination: Path, track: Callable[[Any], Iterable[Any]] = iter
) -> int:
    """Move the captures to `destination`, and return how many. They are decoded first.

    Each is removed only once its copy has been read back, so the command can be run again after
    any failure.
    """
    folder, inventory = store.folder, store.inventory
    if destination.resolve().is_relative_to(folder.resolve()):
        raise SettingsError(f"the archive must be outside {folder}")
    with locked(folder):
        current_rows(store, Job(folder), None, track)
        _clear_partials(destination, {*inventory.known, *inventory.present()})
        moved = 0
        for name in track(inventory.present()):
            source, copy, identity = folder / name, destination / name, inventory.identity(name)
            if not identity.stamp:
                continue  # it is no capture, so its copy could not be checked
            if not copy.exists():
                with (
                    open_atomically(copy, overwrite=False) as target,
                    patiently(partial(source.open, "rb")) as file,
                ):
                    shutil.copyfileobj(file, target)
            if copy.samefile(source) or identify(copy).content != identity.content:
                raise FileError(
                    f"{copy} is not a separate copy of {source}, which stays: give each campaign "
                    "an archive folder of its own"
                )
            _mark(store, name, "archived", place=str(copy.resolve()))
            with _explained(source):
                patiently(source.unlink)
            moved += 1
        return moved


def _clear_partials(destination: Path, names: set[str]) -> None:
    """Remove the unfinished copies that a killed command left. Their sources were never removed."""
    copies = {destination / name for name in names}
    for place in {copy.parent for copy in copies}:
        for unfinished, meant in left_partials(place):
            if meant in copies:
                discard(unfinished)


def mark_moved(store: ResultStore) -> int:
    """Take every capture that is gone as archived, and return how many that makes."""
    inventory = store.inventory
    with locked(store.folder):
        present = inventory.present()
        settled = {inventory.identity(name).content for name in present}
        settled |= inventory.archived.keys() | inventory.retaken
        absent = sorted(inventory.known.keys() - set(present))
        gone = {store.content(name): name for name in absent if store.content(name) not in settled}
        for name in gone.values():
            _mark(store, name, "archived")
        store.write_table()
        return len(gone)


def retake(store: ResultStore, wanted: Sequence[str]) -> list[str]:
    """Set a point's captures aside, so that the next run measures it again; return their names.

    Args:
        store: The campaign's.
        wanted: A point's number, or values as NAME=VALUE, which pick every point that has them.
    """
    folder, inventory = store.folder, store.inventory
    if (manifest := read_manifest(folder)) is None:
        raise FileError(f"{folder} is no campaign: it has no {MANIFEST}")
    points = dict(enumerate(stored_points(manifest), 1))
    numbers = [n for n, values in points.items() if all(_has(n, values, each) for each in wanted)]
    if not numbers:
        known = [" ".join([f"{n}", *(f"{k}={v}" for k, v in p.items())]) for n, p in points.items()]
        raise SettingsError(
            f"{folder} has no point {' '.join(wanted)}. Its points are: {'; '.join(known[:20])}"
        )
    with locked(folder):
        present = {name: inventory.identity(name).content for name in inventory.present()}
        given = given_names(store, present)
        names = [name for number in numbers for name in given.get(number, {}).values()]
        names = [n for n in names if n in present or store.content(n) not in inventory.retaken]
        contents = {present.get(name) or store.content(name) for name in names}
        for name in names:
            _mark(store, name, "retaken")
        for name in (name for name, content in present.items() if content in contents):
            with _explained(folder / name):
                set_aside(folder / name, folder / RETAKEN / Path(name).name)
        store.write_table()
        return names


def _has(number: int, values: dict[str, Any], wanted: str) -> bool:
    name, sign, text = map(str.strip, wanted.partition("="))
    with contextlib.suppress(ValueError):
        if float(text if sign else name) == (values.get(name) if sign else number):
            return True
    return values.get(name) == text


def _mark(store: ResultStore, name: str, state: str, **facts: str) -> None:
    if not store.inventory.note(name, state=state, content=store.content(name), **facts):
        raise FileError(f"cannot write in {store.folder}, so {name} stays as it is")


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"cannot move {path}: {error.strerror}") from error
