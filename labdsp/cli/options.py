"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli import output
from labdsp.errors import SettingsError

USUAL_TX = Path("tx.h5")
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist already.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Receiver = Annotated[
    str | None, typer.Option(metavar="FILE.py:FUNCTION", help="Decode with your own function.")
]
Tx = Annotated[Path | None, typer.Option(help="The transmit file, where captures do not embed it.")]
Jobs = Annotated[
    int | None, typer.Option(min=1, help="Processes that decode. Default: one a core.")
]
Schemes = Annotated[
    list[str] | None,
    typer.Option(
        "--scheme", metavar="NAME_OR_FILE", help="A built-in code or a code file; repeat it."
    ),
]
Qam = Annotated[int | None, typer.Option(help="4, 16 or 64. Default: what was sent, or else 4.")]
Detector = Annotated[str, typer.Option(metavar="ml|lmmse|sic", help="The receiver's detector.")]


def _start_scpi_log(context: typer.Context, path: Path | None) -> Path | None:
    if path:
        from labdsp.bench.scpi_log import scpi_log

        context.with_resource(scpi_log(path))
    return path


ScpiLog = Annotated[
    Path | None,
    typer.Option(
        callback=_start_scpi_log,
        help="Add the SCPI conversation to this file, without passwords or samples.",
    ),
]


def transmit_file(tx: Path | None) -> Path | None:
    """The file that was given, else the usual one if it is there."""
    if tx is None:
        tx = USUAL_TX if USUAL_TX.exists() else None
        output.note(f"Sending {tx or 'the published frame'}")
    return tx


def numbers(text: str, option: str) -> tuple[float, ...]:
    """The comma-separated numbers given to `option`."""
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise SettingsError(f"{option} takes numbers between commas, got {text!r}") from None
