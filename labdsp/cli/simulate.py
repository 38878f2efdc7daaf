"""`labdsp simulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import Force, transmit_file


def simulate(
    link: Annotated[
        Path | None,
        typer.Argument(help="Link settings: a TOML file, or loop-1000km or launch-power."),
    ] = None,
    tx: Annotated[
        Path | None,
        typer.Option(help="The transmit file. Default: ./tx.h5, else the published frame."),
    ] = None,
    path: Annotated[
        Path, typer.Option("-o", "--output", help="A capture file (.h5), or a folder.")
    ] = Path("capture.h5"),
    count: Annotated[int, typer.Option(min=1, help="How many records; files are numbered.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="Picks the link's states and noise.")] = 0,
    force: Force = False,
) -> None:
    """Make raw scope records through a modelled link."""
    import numpy as np

    from labdsp import _api
    from labdsp.io.atomic import refuse_existing
    from labdsp.io.capture_file import capture_paths, write_capture
    from labdsp.io.transmit_file import read_transmission

    values = read_link(link) if link else {}
    paths = capture_paths(path, count)
    if not force:
        for each in paths:
            refuse_existing(each)
    tx = transmit_file(tx)
    transmission = read_transmission(tx) if tx else _api.transmit()
    with output.progress_bar() as bar:
        for index, each in enumerate(bar.track(paths, description="")):
            capture = _api.simulate(transmission, values, rng=np.random.default_rng([seed, index]))
            write_capture(each, capture, overwrite=force)
            print(f"{each} (simulated)")


def read_link(link: Path) -> dict[str, Any]:
    """A file comes before the shipped link of its name; a campaign's folder does not."""
    from labdsp._settings import suggest
    from labdsp.errors import SettingsError
    from labdsp.io.toml_file import read_toml
    from labdsp.link.presets import LINKS

    if str(link) in LINKS and not link.is_file():
        return LINKS[str(link)]
    if str(link) == link.stem and not link.exists():
        raise SettingsError(
            f"{link} is neither a file nor a shipped link, {suggest(link.stem, LINKS)}"
        )
    return read_toml(link)
