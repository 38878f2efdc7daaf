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
) -> None:
    """Decode captures: BER and Q for each scheme, and the link's PDL."""
    from labdsp.campaign.batch import find_captures, plot_paths, run_jobs
    from labdsp.campaign.job import Job
    from labdsp.campaign.workers import available_cores, open_executor
    from labdsp.io.transmit_file import read_reference
    from labdsp.systems.interface import ReceiverOptions

    delays = numbers(skew_ps, "--skew-ps") if skew_ps else None
    options = ReceiverOptions.parse(
        {"skew_ps": delays, "length_km": length_km, "sidebands": sidebands}, "options"
    )
    reference = read_reference(tx) if tx else None
    paths = list(find_captures(captures))
    plots = plot_paths(paths, plot) if plot else [None] * len(paths)
    work = [Job(path, reference, options, image) for path, image in zip(paths, plots, strict=True)]
    workers = min(jobs or available_cores(), len(work))
    workers = 0 if workers == 1 else workers

    failed = 0
    with open_executor(workers) as executor, output.progress_bar() as bar:
        for row in bar.track(run_jobs(work, executor, 4 * workers), len(work), description=""):
            failed += not row["ok"]
            output.report_row(row, as_json=as_json)
    if failed:
        raise typer.Exit(1)
