"""The unit of batch work: one capture file to one row of results."""

import contextlib
import hashlib
import json
import logging
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from labdsp._api import process
from labdsp._json import CHANNEL
from labdsp._own_receiver import OwnReceiver
from labdsp._version import __version__
from labdsp.errors import DecodeError, LabdspError
from labdsp.io.capture_file import open_capture
from labdsp.records import Capture, Reference
from labdsp.systems import get_system
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.payload import shared
from labdsp.systems.receiver_settings import dotted, with_receiver_settings
from labdsp.systems.result import Result

Row = dict[str, Any]
"""What `labdsp process --json` prints for one capture."""

_COPIED = ("point", "conditions", "osnr_db", "note")
"""Metadata that rows repeat: the sweep's values, the bench's, the OSA's OSNR, and the note."""
_LONGEST_LIST = 40


@dataclass(frozen=True)
class Job:
    """A capture to decode.

    Attributes:
        path: The capture file.
        reference: What was sent, if not what the capture says.
        options: The receiver's options.
        plot: Called with the result and whether it is simulated, to save the diagnostic plots.
        receiver: A lab's own function, in place of the system's receiver.
        fallback: What was sent, if neither `reference` nor the capture says.
    """

    path: Path
    reference: Reference | None = None
    options: ReceiverOptions = field(default_factory=ReceiverOptions)
    plot: Callable[[Result, bool], None] | None = None
    receiver: OwnReceiver | None = None
    fallback: Reference | None = None


def is_bare(capture: Capture) -> bool:
    """Whether it takes a transmit file to decode the capture."""
    return capture.reference is None or capture.reference.system == "none"


def run_job(job: Job, on_open: Callable[[Capture], None] = lambda capture: None) -> Row:
    """Decode the capture. A failure becomes a row that names its cause, so a batch goes on."""
    facts: Row = {"options": " ".join(job.options.as_flags().values())}
    if job.receiver:
        facts["receiver"] = str(job.receiver)
    try:
        # What a lab's own code prints must not get into the JSON.
        with open_capture(job.path) as capture, contextlib.redirect_stdout(sys.stderr):
            on_open(capture)
            facts |= {"simulated": capture.simulated, "time": capture.time}
            facts |= {key: capture.metadata[key] for key in _COPIED if key in capture.metadata}
            fallback = job.fallback if is_bare(capture) else None
            if reference := job.reference or fallback or capture.reference:
                facts["system"] = reference.system
            result = _decode(capture, reference, job)
        row = bare_row(job.path, None) | facts | result.to_json()
        row |= _settings(capture, reference, job)
        if result.measured_channel:
            row[CHANNEL] = result.measured_channel.to_json()
    except LabdspError as error:
        return bare_row(job.path, str(error)) | facts
    except Exception as error:
        logging.getLogger("labdsp").debug("processing %s failed", job.path, exc_info=True)
        cause = f"unexpected {type(error).__name__} (please report it with the file): {error}"
        return bare_row(job.path, cause) | facts
    if job.plot is not None:
        try:
            job.plot(result, capture.simulated)
        except LabdspError as error:
            row["warnings"].append(f"no plots were saved: {error}")
    return row


def _decode(capture: Capture, reference: Reference | None, job: Job) -> Result:
    """A refusal is drawn as far as it goes, while its file is still open."""
    try:
        return process(capture, reference, receiver=job.receiver, **job.options.model_dump())
    except DecodeError as error:
        if job.plot is not None:
            with contextlib.suppress(LabdspError):  # the refusal matters more
                job.plot(Result({}, {}, panels=error.panels), capture.simulated)
        raise


def bare_row(path: Path, error: str | None) -> Row:
    """A row without figures: all that a failed capture gets."""
    return {
        "file": str(path),
        "ok": error is None,
        "error": error,
        "warnings": [],
        "labdsp_version": __version__,
    }


def _settings(capture: Capture, reference: Reference | None, job: Job) -> Row:
    """What tells this capture's point from another's, beside its conditions and options."""
    found: Row = {}
    if reference:
        settings = reference.settings
        with contextlib.suppress(LabdspError):  # a lab's own receiver needs no system of ours
            system = get_system(reference.system)
            used = with_receiver_settings(system, reference, job.options.settings)
            settings = _describe(used)
        found["transmitter"] = _scalars(settings)
    if capture.simulated and isinstance(link := capture.metadata.get("link"), Mapping):
        found["simulation"] = _scalars(link)
    return found


@shared
def _describe(reference: Reference) -> Mapping[str, Any]:
    system = get_system(reference.system)
    if system.describe:
        return system.describe(reference)
    # With today's defaults, so that a file from before a setting existed is like a newer one.
    return system.settings.parse(reference.settings).model_dump(mode="json")


def _scalars(settings: Mapping[str, Any]) -> dict[str, Any]:
    """One value a setting, so that each is one column. A long list is named by its digest."""
    flat = {key: value for key, value in dotted(settings).items() if value not in (None, [])}
    for key, value in flat.items():
        if isinstance(value, list | tuple):
            text = " ".join(each if isinstance(each, str) else json.dumps(each) for each in value)
            digest = hashlib.sha256(text.encode()).hexdigest()[:6]
            flat[key] = text if len(text) <= _LONGEST_LIST else f"{len(value)} values #{digest}"
    return flat
