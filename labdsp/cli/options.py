"""Options that several commands share."""

from typing import Annotated

import typer

from labdsp.errors import SettingsError

Force = Annotated[bool, typer.Option("--force", help="Replace files that exist already.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]


def numbers(text: str, option: str) -> tuple[float, ...]:
    """The comma-separated numbers given to `option`."""
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise SettingsError(f"{option} takes numbers between commas, got {text!r}") from None
