"""`labdsp archive`."""

from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli import output
from labdsp.errors import SettingsError


def archive(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A campaign, or a folder of captures.")
    ],
    destination: Annotated[
        Path | None, typer.Argument(metavar="[ARCHIVE]", help="The folder to move the captures to.")
    ] = None,
    moved: Annotated[
        bool, typer.Option("--moved", help="You have moved them yourself: only record that.")
    ] = False,
) -> None:
    """Move captures to another disk. They stay measured, and their results stay in the report."""
    from labdsp.campaign import archive as archiving
    from labdsp.results.batch import open_store

    if moved == (destination is not None):
        raise SettingsError("give either the folder to move the captures to, or --moved")
    store = open_store(folder)
    if destination is None:
        print(f"{archiving.mark_moved(store)} captures that are gone now count as archived")
        return
    with output.progress_bar() as bar:
        count = archiving.archive(store, destination, lambda work: bar.track(work, description=""))
    print(f"{count} captures were moved to {destination}")
