"""`labdsp import`."""

import glob
import re
from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli import output
from labdsp.cli.options import Force
from labdsp.errors import SettingsError

Traces = Annotated[str | None, typer.Option(metavar="A,B", help="The traces or variables to take.")]
Raw = Annotated[
    str | None,
    typer.Option(metavar="TYPE:LANES", help="Read bare interleaved samples, such as int16:2."),
]


def import_(
    files: Annotated[list[Path], typer.Argument(help="One file, or one file a channel.")],
    path: Annotated[
        Path, typer.Option("-o", "--output", help="A capture file (.h5), or a folder.")
    ] = Path("capture.h5"),
    tx: Annotated[Path | None, typer.Option(help="The transmit file, to embed.")] = None,
    sample_rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Where the files do not give it.")
    ] = None,
    channels: Annotated[
        str | None, typer.Option(metavar="XI,XQ,YI,YQ", help="What each lane is, in order.")
    ] = None,
    traces: Traces = None,
    raw: Raw = None,
    force: Force = False,
) -> None:
    """Make a capture of files from a scope, MATLAB or numpy."""
    from labdsp.io.atomic import refuse_existing
    from labdsp.io.capture_file import capture_paths, write_capture
    from labdsp.io.importing import import_captures
    from labdsp.io.transmit_file import read_reference

    files = [each for file in files for each in expanded(file)]
    captures = import_captures(
        files,
        sample_rate_hz=sample_rate,
        channels=names(channels),
        traces=names(traces),
        raw=raw,
        reference=read_reference(tx) if tx else None,
    )
    if path.is_dir() or not path.suffix:
        path = path / f"{files[0].stem}.h5"
    sources = [*files, *filter(None, [tx])]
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
    skew = f"; skew {', '.join(f'{ps:z.2f}' for ps in first.skew_ps)} ps" if first.skew_ps else ""
    rate = output.engineering(first.sample_rate_hz, "S/s")
    output.note(f"Lanes {', '.join(first.channels)}: {first.length:,} samples at {rate}{skew}")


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
