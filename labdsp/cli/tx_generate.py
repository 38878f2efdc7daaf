"""`labdsp tx-generate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import USUAL_TX, AsJson, Force
from labdsp.errors import SettingsError

if TYPE_CHECKING:
    from labdsp.records import Transmission

_LOADED_SYSTEMS = ("dmt", "dd-ofdm")
_FREE_AFTER_A_PROBE = {
    *("bits", "loading", "fec", "receiver", "granularity"),
    *("training_symbols", "frame_symbols", "frames", "packet_symbols", "period_s"),
}
"""The settings that leave each subcarrier's SNR as it was."""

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
    load_from: Annotated[
        Path | None,
        typer.Option(metavar="CAPTURE", help="Load bits and power by this capture's SNR."),
    ] = None,
    target_ber: Annotated[
        float | None, typer.Option(metavar="BER", help="What the loading aims at. Default: 1e-3.")
    ] = None,
    calibration: CalibrationFile = None,
    awg_format: AwgFormat = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Make the AWG's waveform."""
    from labdsp import transmit
    from labdsp._settings import merged
    from labdsp.io.toml_file import read_toml
    from labdsp.systems import DEFAULT_SYSTEM, get_system

    values = read_toml(settings) if settings else {}
    if load_from:
        values = _loaded(values | ({"system": system} if system else {}), load_from)
    if target_ber is not None:
        if "loading" not in values:
            raise SettingsError("--target-ber needs --load-from, or [loading] in the settings")
        values = merged(values, {"loading.target_ber": target_ber})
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


def _loaded(values: dict[str, Any], path: Path) -> dict[str, Any]:
    """The settings of the capture's waveform with these changes, and with the SNR that it shows."""
    from labdsp import process
    from labdsp._json import strict_json
    from labdsp._settings import merged
    from labdsp.io.capture_file import open_capture

    with open_capture(path) as capture:
        reference, is_simulated = capture.reference, capture.simulated
    if reference is None or reference.system not in _LOADED_SYSTEMS:
        raise SettingsError(
            f"--load-from needs a capture of dmt or dd-ofdm that says what was sent, and {path} "
            + (f"is of {reference.system}" if reference else "does not: import it with --tx")
        )
    probe = {**reference.settings.get("dmt", reference.settings), "system": reference.system}
    for key in probe.keys() & values.keys() - _FREE_AFTER_A_PROBE:
        if strict_json(values[key]) != probe[key]:
            raise SettingsError(
                f"{key} is {probe[key]!r} in {path}, so its SNR does not hold for {values[key]!r}: "
                "leave the key out, or probe again"
            )
    result = process(path)
    for warning in (*result.warnings, *[f"{path} is simulated"] * is_simulated):
        output.note(f"warning: {warning}")
    snr_db = dict(
        zip(*map(result.to_json().get, ("subcarriers", "subcarrier_snr_db")), strict=True)
    )
    if reference.system == "dmt":  # a coherent record has both sidebands
        snr_db = {index: each for index, each in snr_db.items() if index > 0}
    kept = {key: value for key, value in probe.items() if key != "bits" and value is not None}
    changes = {key: value for key, value in values.items() if key != "bits"}
    return merged(merged(kept, changes), {"loading.snr_db": list(snr_db.values())})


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
    from labdsp._json import strict_json
    from labdsp.io.awg_export import awg_paths, export_for_awg
    from labdsp.io.transmit_file import write_transmission
    from labdsp.systems import get_system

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
