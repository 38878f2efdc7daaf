"""`labdsp emulate`."""

import contextlib
import time
from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli import output
from labdsp.cli.options import Force


def emulate(
    procedure: Annotated[
        str | None,
        typer.Argument(help="The procedure whose system and [simulation] give the link."),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65_531, help="The first of five ports. Default: any free.")
    ] = 0,
    path: Annotated[
        Path | None, typer.Option("-o", "--output", help="Save the bench file here too.")
    ] = None,
    force: Force = False,
) -> None:
    """Serve simulated instruments on loopback ports, and print their bench file."""
    from labdsp.bench.simulated_bench import Emulator
    from labdsp.campaign.procedure import Plan, Procedure
    from labdsp.io.atomic import write_atomically

    plan = Plan.read(procedure) if procedure else Plan.of(Procedure(), "emulate")
    # Without a procedure that loads noise, the link's own OSNR has to stand.
    emulator = Emulator(plan, with_noise_source=procedure is None, first_port=port)
    with contextlib.closing(emulator), contextlib.suppress(KeyboardInterrupt):
        text = f"# Emulated instruments: all they give is simulated.\n{emulator.settings.to_toml()}"
        if path:
            write_atomically(path, text.encode(), overwrite=force)
        print(text, flush=True)
        output.note("Serving until Ctrl-C")
        while True:
            time.sleep(1)
