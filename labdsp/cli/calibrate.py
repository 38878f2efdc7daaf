"""`labdsp bench calibrate`."""

import itertools
from pathlib import Path
from typing import Annotated

import typer

from labdsp.cli import output
from labdsp.cli.on_bench import plan_of, playing
from labdsp.cli.options import Force, ScpiLog, transmit_file
from labdsp.errors import FileError, SettingsError

_USUAL_FILE = Path("calibration.toml")


def calibrate(
    captures: Annotated[
        list[Path] | None, typer.Argument(help="Back-to-back captures. Default: take some now.")
    ] = None,
    name: Annotated[
        str | None, typer.Option("--bench", metavar="BENCH", help="The bench to take them on.")
    ] = None,
    tx: Annotated[
        Path | None,
        typer.Option(help="The transmit file. Default: ./tx.h5, else the published frame."),
    ] = None,
    count: Annotated[int, typer.Option(min=1, help="How many to take.")] = 4,
    path: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", help="Default: the bench file's calibration, else calibration.toml."
        ),
    ] = None,
    link: Annotated[
        Path | None, typer.Option(help="With --bench simulated: link settings with its faults.")
    ] = None,
    force: Force = False,
    scpi_log: ScpiLog = None,
) -> None:
    """Measure the transmitter's outputs and the scope's lanes back to back, and save them."""
    from labdsp.bench.bench_file import SIMULATED, read_bench, toml_lines
    from labdsp.bench.calibration import BACK_TO_BACK, measure_lanes
    from labdsp.cli.simulate import read_link
    from labdsp.io.atomic import refuse_existing, write_atomically
    from labdsp.io.capture_file import read_capture
    from labdsp.io.transmit_file import read_transmission

    if bool(captures) == bool(name):
        raise SettingsError("give either capture files or --bench")
    if link and name != SIMULATED:
        raise SettingsError(f"--link describes the simulated bench, so give --bench {SIMULATED}")
    if path and not force:
        refuse_existing(path)
    named = read_bench(Path(name)).calibration if name and name != SIMULATED else None
    if name:
        plan = plan_of(transmit_file(tx), {**BACK_TO_BACK, **(read_link(link) if link else {})})
        with playing(name, plan, calibrated=False) as opened:
            records = [opened.capture({}) for _ in range(count)]
        found = measure_lanes(records, plan.points[0].transmission)
    else:
        sent = read_transmission(tx) if tx else None
        found = measure_lanes(map(read_capture, captures or ()), sent)

    if not path:
        path = Path(named or _USUAL_FILE)
        _set_aside(path)
    write_atomically(path, found.to_toml().encode(), overwrite=force)
    for warning in found.warnings:
        output.note(f"warning: {warning}")
    # The output stays valid TOML, whose two keys are those of a bench file's [scope].
    print(f"# The scope's lanes{' (simulated)' * found.simulated}")
    print(toml_lines({"skew_ps": found.skew_ps, "lane_gains": found.lane_gains}), end="")
    print(f"# The transmitter, up to {output.engineering(found.frequency_hz[-1], 'Hz')}")
    facts = [f"  {key} = {value:g}" for key, value in found.transmitter_facts().items()]
    for line in (*facts, *found.notes):
        print(f"# {line}")
    is_applied = named and Path(named).resolve() == path.resolve()
    use = "The bench applies it." if is_applied else "Name it as the bench file's calibration."
    output.note(f"Saved {path}. {use}")


def _set_aside(path: Path) -> None:
    """Keep an earlier file under the first free number."""
    if path.is_file():
        from labdsp.io.held_files import patiently

        names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(1))
        kept = next(each for each in names if not each.exists())
        try:
            patiently(lambda: path.rename(kept))
        except OSError as error:
            raise FileError(f"cannot move {path} aside: {error.strerror}") from error
        output.note(f"The earlier {path} is now {kept}.")
