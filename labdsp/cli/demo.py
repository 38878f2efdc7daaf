"""`labdsp demo`."""

from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli import output
from labdsp.cli.run import run

_USUAL_FOLDER = Path("labdsp-demo")


def demo(
    folder: Annotated[
        Path, typer.Option("-o", "--output", help="The campaign's folder.")
    ] = _USUAL_FOLDER,
    count: Annotated[int, typer.Option(min=1, help="How many captures.")] = 48,
) -> None:
    """Run a short campaign on the simulated loop, and report on it."""
    output.note(f"Taking {count} captures after 1000 km on the simulated bench")
    run("loop-1000km", "simulated", folder, count)
