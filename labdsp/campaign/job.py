"""The unit of batch work: one capture file to one row of results."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from labdsp.errors import LabdspError
from labdsp.io.capture_file import open_capture
from labdsp.records import Reference
from labdsp.systems.api import process
from labdsp.systems.interface import ReceiverOptions

Row = dict[str, Any]
"""What `labdsp process --json` prints for one capture."""


@dataclass(frozen=True)
class Job:
    """A capture to decode.

    Attributes:
        path: The capture file.
        reference: What was sent, if not what the capture says.
        options: The receiver's options.
        plot: Where to save the diagnostic plots, if anywhere.
    """

    path: Path
    reference: Reference | None = None
    options: ReceiverOptions = field(default_factory=ReceiverOptions)
    plot: Path | None = None


def run_job(job: Job) -> Row:
    """Decode the capture. A failure becomes a row that names its cause, so a batch goes on."""
    facts: Row = {}
    try:
        with open_capture(job.path) as capture:
            facts = {"simulated": capture.simulated, "time": capture.time}
            result = process(capture, job.reference, **job.options.model_dump())
        row = {"file": str(job.path), "ok": True, "error": None, **facts, **result.to_json()}
    except LabdspError as error:
        return failed_row(job.path, str(error)) | facts
    except Exception as error:
        logging.getLogger("labdsp").debug("processing %s failed", job.path, exc_info=True)
        cause = f"unexpected {type(error).__name__} (please report it with the file): {error}"
        return failed_row(job.path, cause) | facts
    if job.plot is not None:
        from labdsp.report.diagnostics import save_diagnostics  # matplotlib is slow to import

        try:
            save_diagnostics(job.plot, result.panels(), job.path.name, simulated=capture.simulated)
        except LabdspError as error:
            row["warnings"].append(f"no plots were saved: {error}")
    return row


def failed_row(path: Path, cause: str) -> Row:
    """The row of a capture that gave no figure."""
    return {"file": str(path), "ok": False, "error": cause, "warnings": []}
