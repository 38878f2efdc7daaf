"""`labdsp export`."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labdsp.cli import output
from labdsp.cli.options import Force, Receiver, Tx
from labdsp.cli.receiver_flags import (
    Changes,
    LengthKm,
    ReceiverSettings,
    Sidebands,
    SkewPs,
    receiver_flags,
)
from labdsp.errors import DecodeError, SettingsError

if TYPE_CHECKING:
    from labdsp.results.job import Job


def export(
    source: Annotated[
        Path,
        typer.Argument(
            help="A capture, for its samples; a transmit file; or a folder, for its results."
        ),
    ],
    path: Annotated[Path, typer.Option("-o", "--output", help="A .mat or .csv file.")],
    results: Annotated[
        bool, typer.Option("--results", help="Export a capture's results, not its samples.")
    ] = False,
    tx: Tx = None,
    force: Force = False,
    decoded: Annotated[
        bool,
        typer.Option("--decoded", help="Export a capture's symbols, LLRs, sent bits and channel."),
    ] = False,
    skew_ps: SkewPs = None,
    length_km: LengthKm = None,
    sidebands: Sidebands = "separate",
    receiver: Receiver = None,
    settings: ReceiverSettings = None,
    changes: Changes = None,
) -> None:
    """Write a capture, a transmit file or results, for MATLAB or a spreadsheet."""
    from labdsp._api import as_reference
    from labdsp._own_receiver import OwnReceiver
    from labdsp.io.atomic import refuse_existing
    from labdsp.io.exporting import is_matlab
    from labdsp.io.transmit_file import is_transmit_file
    from labdsp.results.job import Job

    is_sent, is_mat = is_transmit_file(source), is_matlab(path)
    options = receiver_flags(skew_ps, length_km, sidebands, settings, changes)
    if not force:
        refuse_existing(path)
    if path.exists() and source.exists() and path.samefile(source):
        raise SettingsError(f"{path} is being read, so it cannot be the output: change -o")
    if (decoded and (results or source.is_dir())) or (is_sent and (decoded or results)):
        raise SettingsError("give one capture, with either --decoded or --results")
    if (is_sent or decoded) and not is_mat:
        raise SettingsError("these arrays differ in length, so they need a .mat file: change -o")
    if (receiver or options.as_flags()) and (source.is_dir() or not (decoded or results)):
        raise SettingsError(
            "the receiver's options are for one capture, with --decoded or --results. A folder "
            "gives the results that `labdsp process` has stored"
        )
    own = OwnReceiver.named(receiver) if receiver else None
    if is_sent:
        _export_sent(source, path, force)
    elif decoded:
        _export_decoded(Job(source, as_reference(tx), options, receiver=own), path, force)
    elif results or source.is_dir():
        _export_results(Job(source, as_reference(tx), options, receiver=own), path, force)
    else:
        _export_samples(source, path, force)


def _export_samples(source: Path, path: Path, force: bool) -> None:
    from labdsp.io.capture_file import open_capture
    from labdsp.io.exporting import export_capture

    with open_capture(source) as capture:
        export_capture(path, capture, overwrite=force)
    _announce(path, capture.simulated)


def _export_sent(source: Path, path: Path, force: bool) -> None:
    from labdsp.io.exporting import export_arrays
    from labdsp.io.transmit_file import read_transmission
    from labdsp.results.arrays import of_transmission

    arrays = of_transmission(read_transmission(source))
    if not any(name.startswith("sent_bits") for name in arrays):
        output.note(f"warning: labdsp does not know the data in {source}, so no bits are exported")
    export_arrays(path, arrays, overwrite=force)
    print(path)


def _export_decoded(job: "Job", path: Path, force: bool) -> None:
    from labdsp._api import process
    from labdsp.io.capture_file import open_capture
    from labdsp.io.exporting import export_arrays
    from labdsp.results.arrays import of_result

    with open_capture(job.path) as capture, contextlib.redirect_stdout(sys.stderr):
        result = process(capture, job.reference, receiver=job.receiver, **job.options.model_dump())
        arrays = of_result(result, simulated=capture.simulated)
    for warning in result.warnings:
        output.note(f"warning: {warning}")
    export_arrays(path, arrays, overwrite=force)
    _announce(path, capture.simulated)


def _export_results(job: "Job", path: Path, force: bool) -> None:
    """One row a capture. Those of a folder that have no stored result are decoded first."""
    from labdsp.io.exporting import export_results
    from labdsp.results.batch import current_rows, open_store
    from labdsp.results.job import run_job

    if job.path.is_dir():
        with output.progress_bar() as bar:
            store = open_store(job.path)
            rows = current_rows(store, job, None, lambda b: bar.track(b, description=""))
    else:
        rows = [run_job(job)]
    failed = [row for row in rows if not row["ok"]]
    for row in failed:
        output.report_row(row)
    if len(failed) == len(rows):
        raise DecodeError(f"{job.path} gave no results, so {path} was not written")
    export_results(path, rows, overwrite=force)
    _announce(path, any(row.get("simulated") for row in rows))
    if failed:
        raise typer.Exit(1)


def _announce(path: Path, simulated: bool) -> None:
    print(f"{path} (simulated)" if simulated else path)
