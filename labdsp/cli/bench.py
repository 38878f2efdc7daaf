"""`labdsp bench`."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.calibrate import calibrate
from labdsp.cli.on_bench import (
    BenchName,
    Circulations,
    LaunchPower,
    Note,
    Osnr,
    ReceivedPower,
    Samples,
    Tx,
    mark,
    plan_of,
    playing,
)
from labdsp.cli.options import AsJson, Force, ScpiLog, transmit_file

if TYPE_CHECKING:
    from labdsp.bench.bench import Bench
    from labdsp.campaign.procedure import Plan


bench = typer.Typer(no_args_is_help=True, help="One step at a time on the instruments.")


@bench.command()
def check(
    name: BenchName,
    self_test: Annotated[
        bool,
        typer.Option("--self-test", help="Then switch the bench on, try it, and leave it safe."),
    ] = False,
    tx: Tx = None,
    yes: Annotated[bool, typer.Option("--yes", help="Start the self-test without asking.")] = False,
    as_json: AsJson = False,
    scpi_log: ScpiLog = None,
) -> None:
    """Ask each instrument what it is and how it is set. Only --self-test changes a setting."""
    from labdsp.bench.session import open_bench
    from labdsp.bench.station import BenchError
    from labdsp.io.table import flatten

    found: dict[str, dict[str, Any]] = {}
    plan = plan_of(transmit_file(tx) if self_test else None)
    with open_bench(name, plan) as opened:
        for role, station in opened.stations.items():
            try:
                settings = station.call(lambda driver: driver.settings(), retries=0)
            except BenchError as error:
                found[role] = {"ok": False, "error": str(error)}
                output.note(f"error: {error}")
                continue
            found[role] = {"ok": True, "identity": station.identity, "settings": dict(settings)}
            if not as_json:
                print(f"{role}: {station.identity}")
                output.print_facts(flatten(settings) or {"settings": "none"})
        if self_test and all(each["ok"] for each in found.values()):
            found["self_test"] = _self_test(opened, plan, ask=not yes, is_quiet=as_json)
        elif self_test:
            output.note("The self-test needs every instrument, so nothing was switched on.")
    if as_json:
        output.print_json(found)
    if not all(each["ok"] for each in found.values()):
        raise typer.Exit(1)


def _self_test(opened: "Bench", plan: "Plan", *, ask: bool, is_quiet: bool) -> dict[str, Any]:
    from labdsp.bench.self_test import SelfTest
    from labdsp.bench.shipped import shipped_folder

    test = SelfTest(opened, plan.points[0].transmission)
    output.note("\n  ".join(["The self-test will switch on:", *test.announcement()]))
    if ask and not opened.director and sys.stdin.isatty():
        typer.confirm("Go on?", abort=True, err=True)

    def show(step: dict[str, str]) -> None:
        if not is_quiet:
            print(f"{step['result']:7} {step['name']}: {step['detail']}{mark(opened)}", flush=True)

    steps = test.run(show)
    output.note(f"The rest needs hands: {shipped_folder('procedures') / 'first-connection.md'}")
    is_ok = all(step["result"] != "FAILED" for step in steps)
    return {"ok": is_ok, "simulated": opened.is_simulated, "steps": steps}


@bench.command()
def load(
    name: BenchName,
    tx: Tx = None,
    launch_power_dbm: LaunchPower = None,
    received_power_dbm: ReceivedPower = None,
    osnr_db: Osnr = None,
    circulations: Circulations = None,
    scpi_log: ScpiLog = None,
) -> None:
    """Start the AWG and turn the light on: by default the usual power, and no added noise."""
    plan = plan_of(
        transmit_file(tx),
        launch_power_dbm=launch_power_dbm,
        received_power_dbm=received_power_dbm,
        osnr_db=osnr_db,
        circulations=circulations,
    )
    with playing(name, plan, defaults=True) as opened:
        sent = plan.points[0].transmission
        rate = output.engineering(sent.sample_rate_hz, "S/s")
        print(f"Playing {', '.join(sent.outputs)} at {rate}{mark(opened)}")


@bench.command()
def capture(
    name: BenchName,
    path: Annotated[Path, typer.Option("-o", "--output", help="The capture file.")] = Path(
        "capture.h5"
    ),
    tx: Tx = None,
    launch_power_dbm: LaunchPower = None,
    received_power_dbm: ReceivedPower = None,
    osnr_db: Osnr = None,
    circulations: Circulations = None,
    samples: Samples = None,
    note: Note = None,
    force: Force = False,
    scpi_log: ScpiLog = None,
) -> None:
    """Load the AWG, range the scope and save one record."""
    from labdsp.io.atomic import refuse_existing
    from labdsp.io.capture_file import write_capture

    if not force:
        refuse_existing(path)
    plan = plan_of(
        transmit_file(tx),
        launch_power_dbm=launch_power_dbm,
        received_power_dbm=received_power_dbm,
        osnr_db=osnr_db,
        circulations=circulations,
        samples=samples,
    )
    metadata = {"conditions": plan.points[0].conditions.model_dump(exclude_none=True)}
    with playing(name, plan) as opened:
        record = opened.capture(metadata | ({"note": note} if note else {}))
        write_capture(path, record, overwrite=force)
        print(f"{path}{mark(opened)}")


@bench.command()
def osnr(
    name: BenchName,
    target_db: Annotated[
        float | None, typer.Option(help="First load noise until the OSNR is this.")
    ] = None,
    circulations: Circulations = None,
    as_json: AsJson = False,
    scpi_log: ScpiLog = None,
) -> None:
    """Sweep the OSA, and give the OSNR in 0.1 nm."""
    from labdsp.bench.session import guarded, open_bench

    plan = plan_of(None, osnr_db=target_db, circulations=circulations)
    with open_bench(name, plan) as opened:
        if opened.director:  # it has only just been switched on
            opened.play(plan.points[0].transmission)
        if target_db is not None or circulations is not None:
            with guarded(opened, leave_on=True):
                opened.set(plan.points[0].conditions, defaults=False)
        osa = opened.settings.osa
        moves_shutter = osa and osa.osnr_method == "signal-off"
        with guarded(opened, leave_on=True) if moves_shutter else contextlib.nullcontext():
            osnr_db = opened.osnr_db(opened.sweep())
        if as_json:
            output.print_json({"osnr_db": osnr_db, "simulated": opened.is_simulated})
        else:
            print(f"OSNR {osnr_db:.2f} dB in 0.1 nm{mark(opened)}")


bench.command()(calibrate)
