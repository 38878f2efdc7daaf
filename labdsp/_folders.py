"""Campaigns, results and reports from Python."""

import gc
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from labdsp._api import FilePath, as_reference
from labdsp._own_receiver import OwnReceiver
from labdsp.errors import SettingsError
from labdsp.records import Reference, Transmission
from labdsp.report import FEC_LIMIT_BER
from labdsp.report.memory import long_lived
from labdsp.results.batch import Batch, current_rows, open_store
from labdsp.results.job import Job, Row
from labdsp.results.table import ResultTable


def read_results(
    folder: FilePath,
    *,
    tx: Transmission | Reference | FilePath | None = None,
    receiver: str | None = None,
    jobs: int | None = 1,
    decode: bool = True,
) -> ResultTable:
    """The results of a campaign, or of any folder of captures, as a table by column.

    Captures that have no current result are decoded first, as `labdsp report` does.

    Args:
        folder: The campaign's folder.
        tx: What was sent, for captures that do not hold it.
        receiver: Your own receiver, as "FILE.py:FUNCTION".
        jobs: How many processes decode; None is one for each core.
        decode: False gives only what is stored, and writes nothing.

    Returns:
        A dictionary of arrays of shape (captures,), which `pandas.DataFrame` takes as it is.

    Example:
        >>> import tempfile, labdsp
        >>> folder = tempfile.TemporaryDirectory()
        >>> labdsp.write_capture(f"{folder.name}/a.h5", labdsp.examples.ofdm_chain().capture)
        >>> labdsp.read_results(folder.name)["pdl_db"].round().tolist()
        [3.0]
        >>> folder.cleanup()
    """
    store = open_store(Path(folder), read_only=not decode)
    rows = current_rows(store, _template(tx, receiver), jobs) if decode else store.rows()
    return ResultTable.of_rows(rows)


def write_report(
    folders: FilePath | Sequence[FilePath],
    output: FilePath | None = None,
    *,
    fec_limit_ber: float = FEC_LIMIT_BER,
    ngmi_limit: float | None = None,
    limits: Mapping[str, float] | None = None,
    tx: Transmission | Reference | FilePath | None = None,
    receiver: str | None = None,
    jobs: int | None = 1,
    track: Callable[[Batch], Iterable[Row]] = iter,
) -> dict[str, Any]:
    """Write the report of one folder or of several, as `labdsp report` does.

    Args:
        folders: Campaigns, or folders of captures. Points that are alike are merged.
        output: Where to write. By default it is the folder, or for several `./comparison`.
        fec_limit_ber: A capture with a higher BER is an outage.
        ngmi_limit: Adds the outage and the crossings by NGMI, where a lower one is an outage.
        limits: Adds the outage by other figures, such as `{"snr_db": 9, "evm_percent": 30}`.
        tx: What was sent, for captures that do not hold it.
        receiver: Your own receiver, as "FILE.py:FUNCTION".
        jobs: How many processes decode; None is one for each core.
        track: Wraps the captures that are being decoded, as `tqdm` does.

    Returns:
        What `labdsp report --json` prints. Its key "page" is the path of the HTML page.

    Example:
        >>> import tempfile, labdsp
        >>> folder = tempfile.TemporaryDirectory()
        >>> labdsp.write_capture(f"{folder.name}/a.h5", labdsp.examples.ofdm_chain().capture)
        >>> round(labdsp.write_report(folder.name)["pdl_db"]["mean"])
        3
        >>> folder.cleanup()
    """
    from labdsp.report import gather, merits, page  # matplotlib is slow to import

    limits = dict(limits or {}) | ({} if ngmi_limit is None else {"ngmi": ngmi_limit})
    merits.check_limits(fec_limit_ber, limits)
    paths = [folders] if isinstance(folders, str | PathLike) else folders
    template, destination = _template(tx, receiver), Path(output) if output else None
    try:
        with long_lived():
            opened = {store.folder.resolve(): store for store in map(open_store, map(Path, paths))}
        if not (stores := list(opened.values())):
            raise SettingsError("a report needs at least one folder")
        for store in stores:
            current_rows(store, template, jobs, track)
        with long_lived():
            folder, rows = stores[0].folder, gather.gather(stores)
        if len(stores) > 1:
            folder, destination = Path(), destination or Path("comparison")
        return page.write_report(
            folder, rows, fec_limit_ber=fec_limit_ber, limits=limits, output=destination
        )
    finally:
        gc.unfreeze()


def run_campaign(
    procedure: FilePath | Mapping[str, Any],
    bench: FilePath,
    folder: FilePath,
    *,
    count: int | None = None,
    tx: Transmission | FilePath | None = None,
    receiver: str | None = None,
    note: str | None = None,
    record_only: bool = False,
    jobs: int = 1,
    ask: Callable[[str], object] = input,
) -> dict[str, Any]:
    """Run a campaign, as `labdsp run` does. The same call resumes it.

    It starts other processes, so a script must call it under `if __name__ == "__main__":`.
    A notebook needs no such guard.

    Args:
        procedure: A TOML file, a shipped name such as "loop-1000km", or a dictionary of its keys.
        bench: A bench file, or "simulated".
        folder: The campaign's folder.
        count: Captures at each point, in place of the procedure's.
        tx: What to send, in place of the procedure's waveform.
        receiver: Your own receiver, as "FILE.py:FUNCTION".
        note: A text that is stored in each capture.
        record_only: Take the captures, and neither decode nor report them.
        jobs: How many processes decode while the bench records.
        ask: Is given the prompt of a step by hand, and returns when that is done.

    Returns:
        What `labdsp run --json` prints.

    Example:
        >>> import tempfile, labdsp
        >>> folder = tempfile.TemporaryDirectory()
        >>> procedure = {"count": 1, "conditions": {"samples": 200_000}}
        >>> labdsp.run_campaign(procedure, "simulated", folder.name, record_only=True)["captures"]
        1
        >>> folder.cleanup()
    """
    from labdsp.campaign import runner
    from labdsp.campaign.procedure import Plan

    source = procedure if isinstance(procedure, Mapping) else Path(procedure)
    plan = Plan.read(source, count, Path(tx) if isinstance(tx, str | PathLike) else tx, receiver)

    def wait(prompt: str) -> None:
        ask(f"{prompt}\nPress Enter when that is done.")

    return runner.run_campaign(
        plan, Path(bench), Path(folder), note=note, workers=jobs, record_only=record_only, ask=wait
    )


def _template(tx: Transmission | Reference | FilePath | None, receiver: str | None) -> Job:
    return Job(Path(), as_reference(tx), receiver=OwnReceiver.named(receiver) if receiver else None)
