"""`labdsp export`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import Force
from labdsp.errors import DecodeError, SettingsError


def export(
    source: Annotated[
        Path, typer.Argument(help="A capture, for its samples; or a folder, for its results.")
    ],
    path: Annotated[Path, typer.Option("-o", "--output", help="A .mat or .csv file.")],
    results: Annotated[
        bool, typer.Option("--results", help="Export a capture's results, not its samples.")
    ] = False,
    tx: Annotated[
        Path | None, typer.Option(help="The transmit file, where captures do not embed it.")
    ] = None,
    force: Force = False,
) -> None:
    """Write a capture, or results, for MATLAB or a spreadsheet."""
    from labdsp.io.atomic import refuse_existing
    from labdsp.io.capture_file import open_capture
    from labdsp.io.exporting import export_capture, export_results, is_matlab

    is_matlab(path)
    if not force:
        refuse_existing(path)
    if path.exists() and source.exists() and path.samefile(source):
        raise SettingsError(f"{path} is being read, so it cannot be the output: change -o")
    if not results and not source.is_dir():
        with open_capture(source) as capture:
            export_capture(path, capture, overwrite=force)
        print(f"{path} (simulated)" if capture.simulated else path)
        return
    rows = _results(source, tx)
    failed = [row for row in rows if not row["ok"]]
    for row in failed:
        output.report_row(row)
    if len(failed) == len(rows):
        raise DecodeError(f"{source} gave no results, so {path} was not written")
    export_results(path, rows, overwrite=force)
    print(f"{path} (simulated)" if any(row.get("simulated") for row in rows) else path)
    if failed:
        raise typer.Exit(1)


def _results(source: Path, tx: Path | None) -> list[dict[str, Any]]:
    """One row a capture. Those of a folder that have no stored result are decoded first."""
    from labdsp._api import as_reference
    from labdsp.results.batch import current_rows, open_store
    from labdsp.results.job import Job, run_job

    job = Job(source, as_reference(tx))
    if not source.is_dir():
        return [run_job(job)]
    with output.progress_bar() as bar:
        return current_rows(open_store(source), job, None, lambda b: bar.track(b, description=""))
