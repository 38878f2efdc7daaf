"""`labdsp import`."""

import glob
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labdsp.cli import output
from labdsp.cli.options import Force
from labdsp.errors import FileError, LabdspError, SettingsError

if TYPE_CHECKING:
    from labdsp.records import Capture

Traces = Annotated[str | None, typer.Option(metavar="A,B", help="The traces or variables to take.")]
Raw = Annotated[
    str | None,
    typer.Option(metavar="TYPE:LANES", help="Read bare interleaved samples, such as int16:2."),
]


def import_(
    files: Annotated[list[Path], typer.Argument(help="One file, one file a channel, or a folder.")],
    path: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            help="A capture file (.h5), or a folder. Default: capture.h5, or captures for many.",
        ),
    ] = None,
    tx: Annotated[Path | None, typer.Option(help="The transmit file, to embed.")] = None,
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Where the files do not give it.")
    ] = None,
    channels: Annotated[
        str | None, typer.Option(metavar="XI,XQ,YI,YQ", help="What each lane is, in order.")
    ] = None,
    traces: Traces = None,
    raw: Raw = None,
    each: Annotated[
        bool, typer.Option("--each", help="Make a capture of each record. A folder implies it.")
    ] = False,
    values: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A sweep value, such as osnr_db=12."),
    ] = None,
    from_name: Annotated[
        str | None,
        typer.Option(
            metavar="PATTERN",
            help="Where file names hold sweep values, such as run_{osnr_db}_*; or none.",
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Make captures of files from a scope, MATLAB or numpy."""
    from labdsp.io import file_sets
    from labdsp.io.importing import import_captures
    from labdsp.io.transmit_file import read_reference

    files = [found for file in files for found in expanded(file)]
    many = each or any(file.is_dir() for file in files)
    records = file_sets.records_in(files) if many else {files[0].stem: files}
    given = dict(map(file_sets.assignment, values or ()))
    path = path or Path("captures" if many else "capture.h5")
    sources = [*(file for record in records.values() for file in record), *filter(None, [tx])]
    reference = read_reference(tx) if tx else None
    done, failed = set(), []
    for name, record in records.items():
        try:
            named = file_sets.values_in(name, from_name) if many or from_name else {}
            captures = import_captures(
                record,
                sample_rate_hz=sample_rate,
                channels=names(channels),
                traces=names(traces),
                raw=raw,
                reference=reference,
                point=named | given,
            )
            if path.is_dir() or not path.suffix:
                target = path / f"{name}.h5"
            else:
                target = path.with_stem(f"{path.stem}-{name}") if len(records) > 1 else path
            _write(target, captures, sources, force)
            done.add(record[0].suffix)
        except LabdspError as error:
            if len(records) == 1:
                raise
            output.note(f"{name} was left out: {error}")
            failed.append((record[0], error))
    # A folder also holds notes and screenshots, and leaving those out is no failure.
    lost = [
        file
        for file, error in failed
        if file in files or file.suffix in done or not done or not isinstance(error, FileError)
    ]
    if lost:
        raise FileError(f"{len(failed)} of {len(records)} records were not imported")


def _write(path: Path, captures: list["Capture"], sources: list[Path], force: bool) -> None:
    """Write one record's captures, and say what they were taken to be."""
    from labdsp.io.atomic import refuse_existing
    from labdsp.io.capture_file import capture_paths, write_capture

    refuse_source(path, sources)
    paths = capture_paths(path, len(captures))
    for each in paths:
        refuse_source(each, sources)
        if not force:
            refuse_existing(each)
    for each, capture in zip(paths, captures, strict=True):
        write_capture(each, capture, overwrite=force)
        print(f"{each} (simulated)" if capture.simulated else each)
    first = captures[0]
    source = first.metadata["imported_from"][0]
    rate = f"{output.engineering(first.sample_rate_hz, 'S/s')} (from {source['rate_from']})"
    facts = [f"Lanes {', '.join(first.channels)}: {first.length:,} samples at {rate}"]
    if first.skew_ps:
        facts.append(f"skew {', '.join(f'{ps:z.2f}' for ps in first.skew_ps)} ps")
    if "unit" in source:
        facts.append("codes with no scale, not volts")
    facts += [f"{name} = {value}" for name, value in first.metadata.get("point", {}).items()]
    output.note("; ".join(facts))


def refuse_source(path: Path, sources: list[Path]) -> None:
    """Never write over a file that is being read."""
    if path.exists() and any(each.exists() and path.samefile(each) for each in sources):
        raise SettingsError(f"{path} is being read, so it cannot be the output: change -o")


def names(text: str | None) -> list[str] | None:
    """Those in a list with commas."""
    return [name.strip() for name in re.split("[,;]", text)] if text else None


def expanded(pattern: Path) -> list[Path]:
    """Windows' shells leave wildcards to the program."""
    if pattern.exists():
        return [pattern]
    return sorted(map(Path, glob.glob(str(pattern)))) or [pattern]  # noqa: PTH207
