"""`labdsp tx-generate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labdsp.cli import output
from labdsp.cli.options import USUAL_TX, AsJson, Force
from labdsp.errors import SettingsError

if TYPE_CHECKING:
    from labdsp.records import Transmission

AwgFormat = Annotated[
    str | None,
    typer.Option(metavar="wfmx|wfm|txt", help="Also write files that an AWG imports by hand."),
]
CalibrationFile = Annotated[
    Path | None,
    typer.Option(help="Apply the pre-emphasis and delays that labdsp bench calibrate saved."),
]


def tx_generate(
    settings: Annotated[
        Path | None,
        typer.Argument(help="Transmitter settings (TOML). Default: the published frame."),
    ] = None,
    path: Annotated[Path, typer.Option("-o", "--output", help="The transmit file.")] = USUAL_TX,
    system: Annotated[
        str | None, typer.Option(help="The system. Default: the settings file's, else pt-ofdm.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks the payload.")] = 0,
    iq: Annotated[bool, typer.Option("--iq", help="Four outputs, no Hermitian symmetry.")] = False,
    calibration: CalibrationFile = None,
    awg_format: AwgFormat = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Make the AWG's waveform."""
    from labdsp import transmit
    from labdsp.io.toml_file import read_toml
    from labdsp.systems import DEFAULT_SYSTEM, get_system

    values = read_toml(settings) if settings else {}
    named = str(values.pop("system", DEFAULT_SYSTEM))
    if iq and "iq" not in get_system(system or named).settings.model_fields:
        raise SettingsError(f"--iq does not apply to {system or named}")
    transmission = transmit(
        values | ({"iq": True} if iq else {}),
        system=system or named,
        seed=seed,
        folder=settings.parent if settings else Path(),
    )
    save_transmission(
        path, calibrated(transmission, calibration), awg_format, force=force, as_json=as_json
    )


def calibrated(transmission: "Transmission", path: Path | None) -> "Transmission":
    """The transmission with the calibration of a file, if one is named."""
    if path is None:
        return transmission
    from labdsp.bench.calibration_file import Calibration

    calibration = Calibration.read(path)
    if calibration.simulated:
        output.note(f"warning: the calibration in {path} is a simulated one")
    return calibration.applied_to(transmission)


def save_transmission(
    path: Path, transmission: "Transmission", awg_format: str | None, *, force: bool, as_json: bool
) -> None:
    """Write the transmit file and any files for the AWG, and print the waveform's facts."""
    from labdsp.io.awg_export import awg_paths, export_for_awg
    from labdsp.io.transmit_file import write_transmission
    from labdsp.systems import get_system
    from labdsp.systems.result import strict_json

    if awg_format:
        awg_paths(path, transmission, awg_format, overwrite=force)  # refused before any is written
    if force or not _holds(path, transmission):
        write_transmission(path, transmission, overwrite=force)
    facts = {
        "system": transmission.reference.system,
        "outputs": transmission.outputs,
        "samples": transmission.waveform.shape[1],
        "sample_rate_hz": transmission.sample_rate_hz,
        "period_s": transmission.waveform.shape[1] / transmission.sample_rate_hz,
        **get_system(transmission.reference.system).summarise(transmission),
        "papr_db": transmission.papr_db,
    }
    if awg_format:
        exported = export_for_awg(path, transmission, awg_format, overwrite=force)
        facts["awg_files"] = [str(each) for each in exported]
    if as_json:
        output.print_json(strict_json({"file": str(path), **facts}))
    else:
        print(path)
        output.print_facts(facts)


def _holds(path: Path, transmission: "Transmission") -> bool:
    """Whether the file is this transmission already, so that running the command again is safe."""
    from labdsp.io.transmit_file import is_transmit_file, read_transmission

    if not is_transmit_file(path):
        return False
    held = read_transmission(path)
    is_alike = held.waveform.shape == transmission.waveform.shape and (
        abs(held.waveform - transmission.waveform).max() < 1e-4
    )
    return bool(is_alike) and held.reference.digest == transmission.reference.digest
