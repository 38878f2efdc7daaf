"""What the commands that drive a bench share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from labdsp.bench.bench import Bench
    from labdsp.campaign.procedure import Plan

BenchName = Annotated[
    str, typer.Option("--bench", metavar="BENCH", help="A bench file (TOML), or simulated.")
]
Note = Annotated[str | None, typer.Option(help="A remark to store with each capture.")]
Tx = Annotated[
    Path | None, typer.Option(help="The transmit file. Default: ./tx.h5, else the published frame.")
]
LaunchPower = Annotated[float | None, typer.Option(help="Set this launch power.")]
ReceivedPower = Annotated[float | None, typer.Option(help="Set this received power.")]
Osnr = Annotated[float | None, typer.Option(help="Load noise until the OSNR is this.")]
Circulations = Annotated[int | None, typer.Option(help="Record after this many circulations.")]
Samples = Annotated[int | None, typer.Option(help="Samples a lane. Default: the bench file's.")]


def plan_of(tx: Path | None, simulation: dict[str, Any] | None = None, **conditions: Any) -> "Plan":
    """A plan of one point."""
    from labdsp.campaign.procedure import Plan, Procedure

    values = {"transmitter": {"tx": str(tx)} if tx else {}, "simulation": simulation or {}}
    return Plan.of(Procedure.parse({**values, "conditions": conditions}, "options"), "bench")


@contextlib.contextmanager
def playing(
    name: str, plan: "Plan", *, defaults: bool = False, calibrated: bool = True
) -> Iterator["Bench"]:
    """The bench at the plan's one point. It is left on, unless something fails."""
    from labdsp.bench.session import guarded, open_bench

    with open_bench(name, plan) as opened:
        if not calibrated:
            opened.settings = opened.settings.model_copy(update={"calibration": None})
        opened.connect()
        with guarded(opened, leave_on=True):
            opened.play(plan.points[0].transmission)
            opened.set(plan.points[0].conditions, defaults=defaults)
            yield opened


def mark(opened: "Bench") -> str:
    """What follows a result from this bench."""
    return " (simulated)" if opened.is_simulated else ""
