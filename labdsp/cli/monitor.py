"""`labdsp monitor`."""

import itertools
import textwrap
from typing import Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.on_bench import (
    BenchName,
    Circulations,
    LaunchPower,
    Osnr,
    ReceivedPower,
    Samples,
    Tx,
    mark,
    plan_of,
    playing,
)
from labdsp.cli.options import AsJson, ScpiLog, transmit_file

_COLUMNS = {
    "pdl_db": ("PDL dB", "{:.2f}", 1),
    "osnr_db": ("OSNR dB", "{:.2f}", 1),
    "cfo_hz": ("CFO MHz", "{:+.1f}", 1e-6),
    "sfo_ppm": ("SFO", "{:+.1f}", 1),
}
_LINES_A_HEADER = 20
_WIDTH = 79
"""A Windows console of 80 columns adds an empty line after one that fills it."""


def monitor(
    bench: BenchName,
    tx: Tx = None,
    count: Annotated[
        int | None, typer.Option(min=1, help="Stop after this many records. Default: at Ctrl-C.")
    ] = None,
    launch_power_dbm: LaunchPower = None,
    received_power_dbm: ReceivedPower = None,
    osnr_db: Osnr = None,
    circulations: Circulations = None,
    samples: Samples = None,
    as_json: AsJson = False,
    scpi_log: ScpiLog = None,
) -> None:
    """Show Q, PDL, OSNR, offsets and ADC fill live, for aligning the bench. Nothing is saved."""
    from labdsp.bench.watch import watch

    plan = plan_of(
        transmit_file(tx),
        launch_power_dbm=launch_power_dbm,
        received_power_dbm=received_power_dbm,
        osnr_db=osnr_db,
        circulations=circulations,
        samples=samples,
    )
    with playing(bench, plan) as opened:
        output.note(f"Soft Q in dB, SFO in ppm, ADC fill in % with ! for clipping{mark(opened)}")
        header, since_header, told = list[str](), 0, list[str]()
        for reading in itertools.islice(watch(opened), count):
            if as_json:
                output.print_json(reading)
                continue
            cells = _cells(reading)
            if reading["ok"] and (list(cells) != header or since_header >= _LINES_A_HEADER):
                header, since_header = list(cells), 0
                print(_aligned({name: name for name in header}))
            since_header += 1
            if reading["ok"]:
                line = _aligned(cells)
            else:
                known = [f"{name} {cell}" for name, cell in cells.items() if cell != "-"]
                line = textwrap.fill(", ".join([*known, reading["error"]]), _WIDTH)
            print(line, flush=True)
            # The budget and the warnings are repeated with the header, or when a warning changes.
            kinds = [warning.partition("(")[0] for warning in reading.get("warnings", ())]
            if reading["ok"] and (since_header == 1 or kinds != told):
                told = kinds
                for text in filter(
                    None, [output.snr_budget(reading), *reading.get("warnings", ())]
                ):
                    output.note(textwrap.fill(text, _WIDTH))


def _aligned(cells: dict[str, str]) -> str:
    """The cells under their names. Those that find no room go on a further line."""
    lines: list[list[str]] = [[]]
    for name, cell in cells.items():
        text = cell.rjust(max(len(name), 4 if name.endswith("%") else 5))[:_WIDTH]
        if len(" ".join([*lines[-1], text])) > _WIDTH:
            lines.append([])
        lines[-1].append(text)
    return "\n".join(map(" ".join, lines))


def _cells(reading: dict[str, Any]) -> dict[str, str]:
    """Soft Q is shown because it moves smoothly, and is known when no error is counted."""
    cells = {}
    for name, scheme in reading.get("schemes", {}).items():
        q_db = scheme["q_soft_db"] or scheme["q_db"]
        if not scheme["bits"]:  # decoded blindly
            cells[f"{name} SNR"] = "-" if scheme["snr_db"] is None else f"{scheme['snr_db']:.2f}"
            continue
        cells[name] = f">{scheme['q_db_low']:.1f}" if q_db is None else f"{q_db:.2f}"
    for key, (name, form, scale) in _COLUMNS.items():
        cells[name] = "-" if reading.get(key) is None else form.format(reading[key] * scale)
    for lane, fill in reading.get("adc_fill", {}).items():
        cells[f"{lane} %"] = f"{100 * fill:.0f}{'!' * (lane in reading['clipped'])}"
    return cells
