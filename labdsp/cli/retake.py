"""`labdsp retake`."""

from pathlib import Path
from typing import Annotated

import typer


def retake(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A campaign.")],
    point: Annotated[
        list[str], typer.Argument(help="The point's number, or its values, such as osnr_db=12.")
    ],
) -> None:
    """Set a point's captures aside, so that the next `labdsp run` measures it again."""
    from labdsp.campaign import archive
    from labdsp.results.batch import open_store

    store = open_store(folder)
    names = archive.retake(store, point)
    print(
        f"{len(names)} captures no longer count, and those that were here are in "
        f"{store.folder / archive.RETAKEN}. Run the campaign again to take new ones."
    )
