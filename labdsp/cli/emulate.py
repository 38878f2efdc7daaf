"""`labdsp emulate`."""

import contextlib
import enum
import re
import time
from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli import output
from labdsp.cli.options import Force


class Transport(enum.StrEnum):
    """How the instruments are served."""

    SOCKET = "socket"
    VXI11 = "vxi11"
    HISLIP = "hislip"


def emulate(
    procedure: Annotated[
        str | None,
        typer.Argument(help="The procedure whose system and [simulation] give the link."),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65_531, help="The first instrument's port. Default: any free.")
    ] = 0,
    path: Annotated[
        Path | None, typer.Option("-o", "--output", help="Save the bench file here too.")
    ] = None,
    transport: Annotated[
        Transport, typer.Option(case_sensitive=False, help="The protocol of every instrument.")
    ] = Transport.SOCKET,
    keysight: Annotated[
        bool,
        typer.Option("--keysight", help="An M8195A, a UXR, a power meter and a DG645."),
    ] = False,
    force: Force = False,
) -> None:
    """Serve simulated instruments on loopback ports, and print their bench file."""
    from labdsp.bench.simulated_bench import Emulator
    from labdsp.campaign.procedure import Plan, Procedure
    from labdsp.io.atomic import write_atomically

    plan = Plan.read(procedure) if procedure else Plan.of(Procedure(), "emulate")
    # Without a procedure that loads noise, the link's own OSNR has to stand.
    emulator = Emulator(plan, procedure is None, port, transport.value, keysight)
    with contextlib.closing(emulator), contextlib.suppress(KeyboardInterrupt):
        text = f"# Emulated instruments: all they give is simulated.\n{emulator.settings.to_toml()}"
        if path:
            content = text.encode()
            write_atomically(path, content, overwrite=force or _is_emulated(path, content))
        print(text, flush=True)
        output.note("Serving until Ctrl-C")
        while True:
            time.sleep(1)


def _is_emulated(path: Path, text: bytes) -> bool:
    """Whether it is an earlier emulator's bench file, with nothing changed but its ports."""
    return path.is_file() and _without_ports(path.read_bytes()) == _without_ports(text)


def _without_ports(text: bytes) -> bytes:
    return re.sub(rb"(?m)^address = .*127\.0\.0\.1.*$", b"", text)
