"""The unit of batch work: one capture file to one row of results."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from labdsp._api import process
from labdsp._version import __version__
from labdsp.errors import LabdspError
from labdsp.io.capture_file import open_capture
from labdsp.records import Reference
from labdsp.systems.interface import ReceiverOptions

Row = dict[str, Any]
"""What `labdsp process --json` prints for one capture."""

_COPIED = ("point", "osnr_db", "note")
"""Metadata that rows repeat: the sweep's settings, the OSA's OSNR, and the operator's note."""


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
    facts: Row = {"options": " ".join(job.options.as_flags().values())}
    try:
        with open_capture(job.path) as capture:
            facts |= {"simulated": capture.simulated, "time": capture.time}
            facts |= {key: capture.metadata[key] for key in _COPIED if key in capture.metadata}
            if reference := job.reference or capture.reference:
                facts["system"] = reference.system
            result = process(capture, job.reference, **job.options.model_dump())
        row = bare_row(job.path, None) | facts | result.to_json()
    except LabdspError as error:
        return bare_row(job.path, str(error)) | facts
    except Exception as error:
        logging.getLogger("labdsp").debug("processing %s failed", job.path, exc_info=True)
        cause = f"unexpected {type(error).__name__} (please report it with the file): {error}"
        return bare_row(job.path, cause) | facts
    if job.plot is not None:
        from labdsp.report.diagnostics import save_diagnostics  # matplotlib is slow to import

        try:
            save_diagnostics(job.plot, result.panels(), job.path.name, simulated=capture.simulated)
        except LabdspError as error:
            row["warnings"].append(f"no plots were saved: {error}")
    return row


def bare_row(path: Path, error: str | None) -> Row:
    """A row without figures: all that a failed capture gets."""
    return {
        "file": str(path),
        "ok": error is None,
        "error": error,
        "warnings": [],
        "labdsp_version": __version__,
    }
