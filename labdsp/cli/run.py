"""`labdsp run`."""

import contextlib
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.bench import BenchName, Note
from labdsp.cli.options import AsJson, Receiver
from labdsp.errors import FileError, LabdspError

if TYPE_CHECKING:
    from labdsp.campaign.runner import Progress

_LOG_INTERVAL_S = 60.0
_INTERRUPTED = 130


def run(
    procedure: Annotated[
        str, typer.Argument(help="A TOML file, or a shipped name such as loop-1000km.")
    ],
    bench: BenchName,
    folder: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", help="The campaign's folder. Default: the procedure's name."
        ),
    ] = None,
    count: Annotated[
        int | None, typer.Option(min=1, help="Captures at each point. Default: the procedure's.")
    ] = None,
    tx: Annotated[
        Path | None, typer.Option(help="A transmit file to send instead of the procedure's.")
    ] = None,
    record_only: Annotated[
        bool, typer.Option("--record-only", help="Take the captures without decoding them.")
    ] = False,
    note: Note = None,
    jobs: Annotated[
        int, typer.Option(min=0, help="Processes that decode while the bench records.")
    ] = 1,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check it, and estimate time and disk.")
    ] = False,
    as_json: AsJson = False,
    receiver: Receiver = None,
) -> None:
    """Run a campaign on a bench. The same command resumes it."""
    from labdsp.campaign.estimate import estimate
    from labdsp.campaign.procedure import Plan
    from labdsp.campaign.runner import run_campaign
    from labdsp.cli.report import print_summary

    plan = Plan.read(procedure, count, tx, receiver)
    folder = folder or Path(plan.name)
    if dry_run:
        costs = estimate(plan, bench, folder)
        (output.print_json if as_json else _print_costs)(costs)
        if costs["bytes"] > costs["free_bytes"]:
            raise FileError(f"the disk of {folder} has too little room for this campaign")
        return
    try:
        with _display() as (show, ask):
            summary = run_campaign(
                plan,
                bench,
                folder,
                note=note,
                workers=jobs,
                record_only=record_only,
                ask=ask,
                show=show,
            )
    except KeyboardInterrupt:
        output.note("Stopped. Every capture on disk is complete, and the same command resumes.")
        raise typer.Exit(_INTERRUPTED) from None
    in_words = output.print_facts if record_only else print_summary
    (output.print_json if as_json else in_words)(summary)
    if summary["failed"]:
        raise typer.Exit(1)


@contextlib.contextmanager
def _display() -> Iterator[tuple[Callable[["Progress"], None], Callable[[str], None]]]:
    """`show` and `ask` for `run_campaign`: a bar on a terminal, else a line a minute."""
    logged_at = time.monotonic()
    with output.progress_bar() as bar:

        def show(progress: "Progress") -> None:
            nonlocal logged_at
            if not bar.task_ids:  # the time left must not count earlier runs' captures
                bar.add_task("", total=progress.total, completed=progress.taken)
            bar.update(bar.task_ids[0], completed=progress.taken, description=str(progress))
            if bar.disable and time.monotonic() > logged_at + _LOG_INTERVAL_S:
                logged_at = time.monotonic()
                output.note(f"{progress.taken}/{progress.total}  {progress}")

        def ask(prompt: str) -> None:
            bar.stop()
            output.note(f"{prompt}\nPress Enter when that is done.")
            try:
                input()
            except EOFError:
                raise LabdspError(
                    "a step by hand needs an operator: run this in a terminal"
                ) from None
            bar.start()

        yield show, ask


def _print_costs(costs: dict[str, Any]) -> None:
    output.print_facts(
        {
            "points": costs["points"],
            "captures": f"{costs['captures']}, of which {costs['left']} are still to take",
            "time": f"about {timedelta(seconds=round(costs['time_s']))}, from {costs['basis']}",
            "disk": f"about {output.engineering(costs['bytes'], 'B')}, "
            f"of {output.engineering(costs['free_bytes'], 'B')} free",
        }
    )
