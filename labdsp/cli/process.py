"""`labdsp process`."""

import functools
import tomllib
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import AsJson, Receiver, numbers
from labdsp.errors import SettingsError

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
    receiver: Receiver = None,
    settings: Annotated[
        Path | None, typer.Option(help="Receiver settings (TOML), in place of the transmit file's.")
    ] = None,
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="One of them, such as taps=31."),
    ] = None,
) -> None:
    """Decode captures: BER and Q for each scheme, and the link's PDL."""
    from labdsp._api import as_reference, receiver_options
    from labdsp._own_receiver import OwnReceiver
    from labdsp.results.batch import Batch
    from labdsp.results.job import Job

    delays = numbers(skew_ps, "--skew-ps") if skew_ps else None
    given = {"skew_ps": delays, "length_km": length_km, "sidebands": sidebands}
    given = {name: value for name, value in given.items() if value not in (None, "separate")}
    options = receiver_options(settings, dict(map(_assignment, changes or ())) | given)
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
    with output.progress_bar() as bar:
        for row in bar.track(batch, description=""):
            failed += not row["ok"]
            output.report_row(row, as_json=as_json)
    if failed:
        raise typer.Exit(1)


def _assignment(text: str) -> tuple[str, Any]:
    """The value is read as in TOML, except that a word needs no quotes."""
    name, sign, value = map(str.strip, text.partition("="))
    if not (name and sign):
        raise SettingsError(f"--set takes NAME=VALUE, such as taps=31; got {text!r}")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value


def _save_plot(path: Path, title: str, result: "Result", simulated: bool) -> None:
    from labdsp.report.diagnostics import save_diagnostics  # matplotlib is slow to import

    save_diagnostics(path, result.panels(), title, simulated=simulated)
