"""`labdsp profile`."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import AsJson, Force, Tx
from labdsp.cli.receiver_flags import Changes, ReceiverSettings, SkewPs, receiver_flags
from labdsp.errors import SettingsError

_FORMATS = (".png", ".pdf", ".svg")


def profile(
    captures: Annotated[list[Path], typer.Argument(help="Capture files, or folders of them.")],
    tx: Tx = None,
    settings: ReceiverSettings = None,
    changes: Changes = None,
    skew_ps: SkewPs = None,
    path: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", help="The picture. Default: profile.png, but none with --json."
        ),
    ] = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Show the power and the PDL along the fibre, and list its losses and PDL elements."""
    from labdsp.io.atomic import refuse_existing
    from labdsp.tomography.profile import profile as measure

    if path and path.suffix.lower() not in _FORMATS:
        raise SettingsError(f"the picture's name must end in {', '.join(_FORMATS)}, got {path}")
    if path and not force:
        refuse_existing(path)
    given = receiver_flags(skew_ps, None, "separate", settings, changes).model_dump()
    with output.progress_bar() as bar:
        found = measure(
            captures, tx, settings=given, track=lambda each: bar.track(each, description="decoding")
        )
    if as_json:
        output.print_json(found)
    else:
        _print(found)
    for warning in found["warnings"]:
        output.note(f"warning: {warning}")
    for failure in found["failures"]:
        output.report_row({**failure, "ok": False, "warnings": []})
    if path or not as_json:
        from labdsp.tomography.plot import save_profile  # matplotlib is slow to import

        names = (Path(f"profile{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
        path = path or next(each for each in names if force or not each.exists())
        save_profile(found, path, overwrite=force)
        output.note(f"The picture is in {path}")
    if found["failures"]:
        raise typer.Exit(1)


def _print(found: Mapping[str, Any]) -> None:
    count, rounds = found["captures"], found["circulations"]
    print(
        f"{sum(found['span_km']):g} km"
        + f", folded from {rounds} circulations," * (rounds > 1)
        + f" from {count} {'simulated ' * found['simulated']}capture{'s' * (count > 1)}, "
        f"with a resolution of {found['resolution_km']:.1f} km"
    )
    shown = [each is not None for each in found["power_db"]]
    print(f"  the light is strong enough to show its power in {sum(shown) / len(shown):.0%} of it")
    rows = [
        [
            {"loss": "loss", "pdl": "PDL"}[each["kind"]]
            + ", outside the loop" * each["outside_loop"],
            f"{each['z_km']:.1f}",
            "{z_km_low:.1f} to {z_km_high:.1f}".format(**each),
            f"{each['size_db']:.2f}",
            "{size_db_low:.2f} to {size_db_high:.2f}".format(**each),
        ]
        for each in found["events"]
    ]
    if rows:
        header = ["event", "place (km)", "95 % interval", "size (dB)", "95 % interval"]
        output.print_table([header, *rows])
    elif not found["warnings"]:
        print("  no loss and no PDL element was found")
