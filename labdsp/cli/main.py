"""The `labdsp` command."""

import atexit
import gc
import importlib
import io
import keyword
import logging
import os
import sys
from typing import Annotated

import typer

from labdsp._version import __version__
from labdsp.errors import LabdspError, SettingsError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_OBJECTS_A_COLLECTION = 50_000
_COMMANDS = (
    "demo",
    "tx-generate",
    "tx-import",
    "simulate",
    "process",
    "run",
    "report",
    "view",
    "replay",
    "outage",
    "profile",
    "archive",
    "retake",
    "monitor",
    "bench",
    "emulate",
    "import",
    "export",
    "inspect",
    "reproduce",
    "design-code",
)


def _register(name: str) -> None:
    """A command is the function, or the group of commands, that bears its module's name."""
    identifier = name.replace("-", "_") + "_" * keyword.iskeyword(name)
    command = getattr(importlib.import_module(f"labdsp.cli.{identifier}"), identifier)
    if isinstance(command, typer.Typer):
        app.add_typer(command, name=name)
    else:
        app.command(name)(command)


for _name in _COMMANDS:
    _register(_name)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"labdsp {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Waveforms, instrument control and offline DSP for optical transmission labs."""


def main() -> None:
    """Run a command. Exit with 0 when done, 1 when some input failed, 2 on wrong usage."""
    # Captures are spread over processes; threads inside each would only fight for the cores.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # The libraries make a million objects that last. Collecting among them, while they are imported
    # and again at the exit, would take a fifth of a short command's time.
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("labdsp")
    logger.handlers = [logging.StreamHandler()]
    logger.setLevel(logging.DEBUG if os.environ.get("LABDSP_DEBUG") else logging.INFO)
    try:
        app(prog_name="labdsp")
    except MemoryError as error:
        sys.exit(f"error: out of memory, so ask for less: {error}")
    except LabdspError as error:
        logger.debug("the failure in full", exc_info=True)
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, SettingsError) else 1)
