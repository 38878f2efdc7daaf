"""`labdsp demo`."""

from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli import output


def demo(
    folder: Annotated[Path, typer.Option("-o", "--output", help="Where to put the files.")] = Path(
        "labdsp-demo"
    ),
) -> None:
    """Run the whole job on a simulated link."""
    import numpy as np

    from labdsp.campaign.job import Job, run_job
    from labdsp.io.capture_file import write_capture
    from labdsp.systems.api import simulate, transmit

    path = folder / "capture.h5"
    if not path.exists():
        write_capture(path, simulate(transmit(), rng=np.random.default_rng(0)))
    row = run_job(Job(path, plot=path.with_suffix(".png")))
    output.report_row(row)
    raise typer.Exit(0 if row["ok"] else 1)
