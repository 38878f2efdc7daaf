"""`labdsp process`."""

from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli import output
from labdsp.cli.options import AsJson, numbers


def process(
    captures: Annotated[list[Path], typer.Argument(help="Capture files, or folders of them.")],
    tx: Annotated[
        Path | None, typer.Option(help="The transmit file, where captures do not embed it.")
    ] = None,
    as_json: AsJson = False,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Processes to use. Default: one a core.")
    ] = None,
    skew_ps: Annotated[
        str | None, typer.Option(metavar="A,B,C,D", help="Each lane's delay; positive is late.")
    ] = None,
    length_km: Annotated[
        float | None, typer.Option(help="Length of standard fibre. Default: estimated.")
    ] = None,
    sidebands: Annotated[
        str, typer.Option(metavar="separate|combined", help="How to decode a Hermitian signal.")
    ] = "separate",
    plot: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save each capture's diagnostic plots.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler.")
    ] = None,
) -> None:
    """Decode captures: BER and Q for each scheme, and the link's PDL."""
    from labdsp.io.transmit_file import read_reference
    from labdsp.results.batch import Batch
    from labdsp.results.job import Job
    from labdsp.systems.interface import ReceiverOptions

    delays = numbers(skew_ps, "--skew-ps") if skew_ps else None
    options = ReceiverOptions.parse(
        {"skew_ps": delays, "length_km": length_km, "sidebands": sidebands}, "options"
    )
    template = Job(Path(), read_reference(tx) if tx else None, options, plot)
    batch = Batch.of_paths(captures, template, jobs, scheduler)
    failed = 0
    with output.progress_bar() as bar:
        for row in bar.track(batch, description=""):
            failed += not row["ok"]
            output.report_row(row, as_json=as_json)
    if failed:
        raise typer.Exit(1)
