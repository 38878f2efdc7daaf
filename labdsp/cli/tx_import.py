"""`labdsp tx-import`."""

from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli.import_ import Raw, Traces, expanded, names, refuse_source
from labdsp.cli.options import USUAL_TX, AsJson, Force
from labdsp.cli.tx_generate import AwgFormat, CalibrationFile, calibrated, save_transmission
from labdsp.errors import SettingsError


def tx_import(
    files: Annotated[list[Path], typer.Argument(help="One file, or one file an AWG output.")],
    path: Annotated[Path, typer.Option("-o", "--output", help="The transmit file.")] = USUAL_TX,
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="The AWG's, where the files do not give it.")
    ] = None,
    traces: Traces = None,
    channels: Annotated[
        str | None, typer.Option(metavar="X,Y|XI,XQ", help="What each row drives, in order.")
    ] = None,
    raw: Raw = None,
    system: Annotated[
        str | None, typer.Option(metavar="ofdm", help="Find the frame, so that it can be decoded.")
    ] = None,
    settings: Annotated[
        Path | None, typer.Option(metavar="frame.toml", help="Corrections to what is found.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the frame's grid.")
    ] = None,
    calibration: CalibrationFile = None,
    awg_format: AwgFormat = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Make a transmit file of your own AWG samples."""
    from labdsp._api import import_transmission
    from labdsp.io.atomic import refuse_existing
    from labdsp.io.toml_file import read_toml

    files = [each for file in files for each in expanded(file)]
    refuse_source(path, files)
    values = read_toml(settings) if settings else {}
    named = values.pop("system", None)
    system = system or named
    if plot and not system:
        raise SettingsError("--plot draws an OFDM frame's grid, so it needs --system ofdm")
    if plot and not force:
        refuse_existing(plot.with_suffix(".png"))
    transmission = import_transmission(
        files,
        values,
        system=system,
        sample_rate_hz=sample_rate,
        channels=names(channels),
        traces=names(traces),
        raw=raw,
        folder=settings.parent if settings else Path(),
    )
    save_transmission(
        path, calibrated(transmission, calibration), awg_format, force=force, as_json=as_json
    )
    if plot:
        from labdsp.report.diagnostics import save_diagnostics
        from labdsp.systems.imported.panels import grid_panels

        save_diagnostics(plot, grid_panels(transmission.reference), path.name, simulated=False)
