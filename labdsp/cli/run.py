"""`labdsp run`."""

import contextlib
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.on_bench import BenchName, Note
from labdsp.cli.options import USUAL_TX, AsJson, Receiver, ScpiLog
from labdsp.cli.prompt import wait_for_enter
from labdsp.cli.view import NoBrowser, Port, beside_run
from labdsp.errors import FileError, LabdspError, SettingsError

if TYPE_CHECKING:
    from labdsp.campaign.procedure import Plan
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
    max_failures: Annotated[
        int, typer.Option(min=0, help="Stop when so many captures in a row fail; 0 never stops.")
    ] = 10,
    note: Note = None,
    jobs: Annotated[
        int, typer.Option(min=0, help="Processes that decode while the bench records.")
    ] = 1,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check it, and estimate time and disk.")
    ] = False,
    as_json: AsJson = False,
    scpi_log: ScpiLog = None,
    receiver: Receiver = None,
    view: Annotated[
        bool, typer.Option("--view", help="Watch it in the browser, as with `labdsp view`.")
    ] = False,
    port: Port = 0,
    no_browser: NoBrowser = False,
) -> None:
    """Run a campaign on a bench. The same command resumes it."""
    from labdsp.campaign.estimate import estimate
    from labdsp.campaign.procedure import Plan
    from labdsp.campaign.runner import run_campaign
    from labdsp.cli.report import print_summary

    plan = Plan.read(procedure, count, tx, receiver)
    folder = folder or Path(plan.name)
    if plan.is_empty:
        fault = f"{procedure} is empty: give it at least a count, such as count = 1"
        if dry_run:
            raise SettingsError(fault)
        output.note(f"warning: {fault}")
    _name_waveform(plan, tx)
    if dry_run:
        costs = estimate(plan, bench, folder, decoded=not record_only)
        (output.print_json if as_json else _print_costs)(costs)
        if costs["bytes"] > costs["free_bytes"]:
            raise FileError(f"the disk of {folder} has too little room for this campaign")
        return
    with beside_run(folder, port, no_browser) if view else contextlib.nullcontext():
        try:
            with _display() as (show, ask):
                summary = run_campaign(
                    plan,
                    bench,
                    folder,
                    note=note,
                    workers=jobs,
                    record_only=record_only,
                    max_failures=max_failures,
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


def _name_waveform(plan: "Plan", tx: Path | None) -> None:
    """`bench capture` and `monitor` send ./tx.h5 unasked, so an operator may expect it here too."""
    from labdsp.io.transmit_file import read_transmission

    procedure = plan.procedure
    systems = " and ".join(dict.fromkeys(each.reference.system for each in plan.transmissions))
    if named := tx or ", ".join(procedure.waveforms) or procedure.transmitter.get("tx"):
        output.note(f"Sending {named} ({systems})")
    else:
        made = "procedure's own" if procedure.transmitter else "default"
        output.note(f"Sending the {made} {systems} waveform")
    if tx is None and USUAL_TX.exists():
        with contextlib.suppress(LabdspError):
            usual = read_transmission(USUAL_TX)
            if not plan.sends(usual):
                output.note(
                    f"warning: {USUAL_TX} holds another waveform, which `bench capture` and "
                    f"`monitor` send. To send it here too, add --tx {USUAL_TX}"
                )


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
            wait_for_enter(prompt)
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
