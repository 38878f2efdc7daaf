"""`labdsp reproduce`."""

import math
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import AsJson
from labdsp.errors import SettingsError
from labdsp.studies import STUDIES

_VERDICTS = {True: "ok", False: "FAILED", None: "info"}
_KNOWN_MISS = "KNOWN MISS"
_NOTE_WIDTH = 100


def reproduce(
    study: Annotated[
        str | None, typer.Argument(help=f"One of {', '.join(STUDIES)}. Default: all of them.")
    ] = None,
    quick: Annotated[
        bool,
        typer.Option("--quick", help="Smaller counts; tolerances grow by three standard errors."),
    ] = False,
    as_json: AsJson = False,
    folder: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help="Save the figures and tables here."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Picks the noise and the links.")] = 0,
) -> None:
    """Compute published results afresh, by simulation, and compare."""
    from labdsp._settings import suggest

    if study is not None and study not in STUDIES:
        raise SettingsError(f"unknown study {study!r}, {suggest(study, STUDIES)}")
    everything = []
    for name in [study] if study else STUDIES:
        rows = _run(name, quick, seed, folder)
        everything += rows
        if not as_json:
            _print_study(f"{name} (simulated{', quick run' * quick})", rows)
    if as_json:
        output.print_json(everything)
    failed = [row for row in everything if _verdict(row) == _VERDICTS[False]]
    for row in failed:
        output.note(f"error: {row['study']}: out of tolerance: {row['quantity']}")
    if failed:
        raise typer.Exit(1)


def _run(name: str, quick: bool, seed: int, folder: Path | None) -> list[dict[str, Any]]:
    from labdsp.io.table import write_csv
    from labdsp.studies.plan import Plan
    from labdsp.studies.rows import Row
    from labdsp.studies.run import run_study

    rows = []
    for finding in run_study(Plan(name, quick, seed)):
        if isinstance(finding, Row):
            rows.append(finding.to_json(name))
        elif folder:
            from labdsp.studies.drawing import save_plot

            save_plot(folder / f"{name}-{finding.name}", finding)
    if folder:
        marks = {"simulated": True, "quick": quick, "seed": seed}
        table = [row | {"accepted": row["accepted"] or [None, None]} | marks for row in rows]
        write_csv(folder / f"{name}.csv", table)
        output.note(f"{name}: figures and table saved in {folder}")
    return rows


def _print_study(title: str, rows: list[dict[str, Any]]) -> None:
    notes = list(dict.fromkeys(row["note"] for row in rows if row["note"]))
    header = ["quantity", "published", "expected", "measured", "tolerance", "verdict", "note"]
    print(title)
    output.print_table([header, *(_cells(row, notes) for row in rows)])
    for number, note in enumerate(notes, 1):
        print(textwrap.fill(f"  [{number}] {note}", _NOTE_WIDTH, subsequent_indent=" " * 6))
    verdicts = [_verdict(row) for row in rows]
    misses = f"{verdicts.count(_KNOWN_MISS)} known to miss, " * (_KNOWN_MISS in verdicts)
    print(
        f"  {verdicts.count('ok')} ok, {verdicts.count('FAILED')} failed, {misses}"
        f"{verdicts.count('info')} informative; +- after a measured figure is its standard error\n",
        flush=True,
    )


def _verdict(row: dict[str, Any]) -> str:
    return _KNOWN_MISS if row["known_miss"] else _VERDICTS[row["ok"]]


def _cells(row: dict[str, Any], notes: list[str]) -> list[str]:
    tolerance = row["tolerance"]
    if isinstance(tolerance, float):
        tolerance = f"+-{tolerance:.2g}" if tolerance else "exact"
    return [
        row["quantity"] + (f" ({row['unit']})" if row["unit"] else ""),
        _figure(row["published"]),
        _figure(row["expected"]),
        _figure(row["measured"], row["standard_error"]),
        tolerance or "-",
        _verdict(row),
        f"[{notes.index(row['note']) + 1}]" if row["note"] else "",
    ]


def _figure(value: Any, error: float | None = None) -> str:
    """A figure with no more decimals than its error supports.

    >>> _figure(2.25731, 0.0234), _figure(2.131e-4, 2e-5), _figure(8547), _figure(True)
    ('2.26 +-0.02', '2.13e-04 +-2e-05', '8547', 'yes')
    """
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    if not error:
        return f"{value:z.4g}"
    if 0 < abs(value) < 5e-3 and error < 1e-3:
        return f"{value:.2e} +-{error:.0e}"
    decimals = min(max(-math.floor(math.log10(error)), 2), 4)
    return f"{value:z.{decimals}f} +-{error:.{decimals}f}"
