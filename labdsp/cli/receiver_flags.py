"""What the command line can tell a receiver."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labdsp.cli.options import numbers
from labdsp.errors import SettingsError

if TYPE_CHECKING:
    from labdsp.systems.interface import ReceiverOptions

SkewPs = Annotated[
    str | None, typer.Option(metavar="A,B,C,D", help="Each lane's delay; positive is late.")
]
LengthKm = Annotated[
    float | None, typer.Option(help="Length of standard fibre. Default: estimated.")
]
Sidebands = Annotated[
    str, typer.Option(metavar="separate|combined", help="How to decode a Hermitian signal.")
]
ReceiverSettings = Annotated[
    Path | None, typer.Option(help="Receiver settings (TOML), in place of the transmit file's.")
]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="One of them, such as taps=31."),
]


def receiver_flags(
    skew_ps: str | None,
    length_km: float | None,
    sidebands: str,
    settings: Path | None,
    changes: list[str] | None,
) -> "ReceiverOptions":
    """The options that these flags stand for. A flag takes the place of what the file says."""
    from labdsp._api import receiver_options

    delays = numbers(skew_ps, "--skew-ps") if skew_ps else None
    given = {"skew_ps": delays, "length_km": length_km, "sidebands": sidebands}
    given = {name: value for name, value in given.items() if value not in (None, "separate")}
    return receiver_options(settings, dict(map(_assignment, changes or ())) | given)


def _assignment(text: str) -> tuple[str, Any]:
    """The value is read as in TOML, except that a word needs no quotes."""
    name, sign, value = map(str.strip, text.partition("="))
    if not (name and sign):
        raise SettingsError(f"--set takes NAME=VALUE, such as taps=31; got {text!r}")
    try:
        return name, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name, value
