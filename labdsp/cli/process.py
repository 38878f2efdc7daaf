"""`labdsp process`."""

import contextlib
import functools
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labdsp.cli import output
from labdsp.cli.options import AsJson, Receiver
from labdsp.cli.receiver_flags import (
    Changes,
    LengthKm,
    ReceiverSettings,
    Sidebands,
    SkewPs,
    receiver_flags,
)

if TYPE_CHECKING:
    from labdsp.systems.result import Result


def process(
    captures: Annotated[list[Path], typer.Argument(help="Capture files, or folders of them.")],
    tx: Annotated[
        Path | None, typer.Option(help="The transmit file, where captures do not embed it.")
    ] = None,
    as_json: AsJson = False,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Processes to use. Default: one a core.")
    ] = None,
    skew_ps: SkewPs = None,
    length_km: LengthKm = None,
    sidebands: Sidebands = "separate",
    plot: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save each capture's diagnostic plots.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask scheduler.")
    ] = None,
    receiver: Receiver = None,
    settings: ReceiverSettings = None,
    changes: Changes = None,
) -> None:
    """Decode captures: BER and Q for each scheme, and the link's PDL."""
    from labdsp._api import as_reference
    from labdsp._own_receiver import OwnReceiver
    from labdsp.results.batch import Batch
    from labdsp.results.job import Job

    options = receiver_flags(skew_ps, length_km, sidebands, settings, changes)
    own = OwnReceiver.named(receiver) if receiver else None
    seen: Counter[str] = Counter()

    def with_plot(job: Job) -> Job:
        if plot is None:
            return job
        stem = job.path.stem
        seen[stem.lower()] += 1
        name = stem if (turn := seen[stem.lower()]) == 1 else f"{stem}~{turn}"
        image = plot.absolute() / f"{name}.png"
        return replace(job, plot=functools.partial(_save_plot, image, job.path.name))

    template = Job(Path(), as_reference(tx), options, receiver=own)
    batch = Batch.of_paths(captures, template, jobs, scheduler, with_plot)
    failed = 0
    # One capture takes hardly longer to decode than the bar takes to import.
    with output.progress_bar() if len(batch) > 1 else contextlib.nullcontext() as bar:
        for row in bar.track(batch, description="") if bar else batch:
            failed += not row["ok"]
            output.report_row(row, as_json=as_json)
    if failed:
        raise typer.Exit(1)


def _save_plot(path: Path, title: str, result: "Result", simulated: bool) -> None:
    from labdsp.report.diagnostics import save_diagnostics  # matplotlib is slow to import

    save_diagnostics(path, result.panels(), title, simulated=simulated)
