"""`labdsp inspect`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.import_ import Raw
from labdsp.cli.options import AsJson
from labdsp.errors import SettingsError

_FACTS = ("format", "instrument", "time", "system", "skew_ps", "lane_gains")


def inspect(
    file: Annotated[Path, typer.Argument(help="A waveform, a spectrum, or a file of labdsp's.")],
    as_json: AsJson = False,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save a plot: .png, .pdf or .svg, or into a folder."),
    ] = None,
    raw: Raw = None,
    centre_nm: Annotated[
        float | None,
        typer.Option(
            "--centre-nm",
            "--channel",
            min=1,
            help="The channel for the OSNR. Default: the highest.",
        ),
    ] = None,
    noise_offset_nm: Annotated[
        float | None,
        typer.Option(
            "--noise-offset-nm",
            "--noise-offset",
            min=0,
            help="How far either side of the channel to read the noise.",
        ),
    ] = None,
    signal_off: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A spectrum with the channel blocked, for the noise."),
    ] = None,
) -> None:
    """Show what a file holds, with the OSNR of an optical spectrum."""
    from labdsp.io.readers.any_file import read_traces
    from labdsp.io.summary import OsnrMethod, summarise
    from labdsp.io.traces import OsaTrace
    from labdsp.systems.result import strict_json

    if plot is not None and (plot.is_dir() or not plot.suffix):
        plot = plot / f"{file.stem}.png"
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise SettingsError(f"--plot takes a .png, .pdf or .svg file or a folder, got {plot.name}")
    content = read_traces(file, raw=raw)
    off = read_traces(signal_off).traces[0] if signal_off else None
    if off is not None and not isinstance(off, OsaTrace):
        raise SettingsError(f"--signal-off takes an optical spectrum, and {signal_off} is none")
    method = OsnrMethod(centre_nm, noise_offset_nm, off)
    summary = strict_json({"file": str(file), **summarise(content, method)})
    if as_json:
        output.print_json(summary)
    else:
        _print_summary(summary)
    for warning in summary["warnings"]:
        if as_json or not warning.startswith("no OSNR"):  # the table has said so
            output.note(f"warning: {file}: {warning}")
    if plot is not None:
        from labdsp.report.traces import save_traces

        save_traces(plot, content, file.name, method)
        output.note(f"Saved {plot}")


def _print_summary(summary: Mapping[str, Any]) -> None:
    print(summary["file"] + (" (simulated)" if summary["simulated"] else ""))
    output.print_facts({key: summary[key] for key in _FACTS if key in summary})
    waveforms = [trace for trace in summary["traces"] if "frames" in trace]
    spectra = [trace for trace in summary["traces"] if "frames" not in trace]
    if waveforms:
        titles = [
            "trace",
            "kind",
            "points",
            "frames",
            "rate",
            "start",
            "min",
            "max",
            "mean",
            "unit",
        ]
        output.print_table([titles, *map(_waveform_cells, waveforms)])
    if spectra:
        titles = ["trace", "points", "from (nm)", "to", "resolution", "peak", "level", "unit"]
        output.print_table([[*titles, "OSNR (dB)"], *map(_spectrum_cells, spectra)])
    for trace in summary["traces"]:
        if trace.get("osnr_error"):
            print(f"  No OSNR for {trace['name']}: {trace['osnr_error']}")
        if trace.get("invalid_points"):
            print(f"  {trace['name']} has {trace['invalid_points']:,} NaN or infinite points")


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _waveform_cells(trace: Mapping[str, Any]) -> list[str]:
    interval_s, first_s = trace["sample_interval_s"], trace["t_first_s"]
    axis = [
        output.engineering(1 / interval_s * (1 + 1e-12), "S/s") if interval_s else "unknown",
        "-" if first_s is None else output.engineering(first_s, "s"),
    ]
    if "step_hz" in trace:
        axis = [output.engineering(trace[key], "Hz") for key in ("step_hz", "first_hz")]
        axis[0] += " a point"
    counts = [f"{trace[key]:,}" for key in ("points", "frames")]
    levels = [_cell(trace[key], ".4g") for key in ("min", "max", "mean")]
    return [trace["name"], trace["kind"], *counts, *axis, *levels, trace["unit"]]


def _spectrum_cells(trace: Mapping[str, Any]) -> list[str]:
    places = [_cell(trace[k], ".3f") for k in ("first_nm", "last_nm", "resolution_nm", "peak_nm")]
    level, osnr = _cell(trace["max"], ".4g"), _cell(trace["osnr_db"], ".2f")
    if trace["osnr_at_least_db"] is not None:
        osnr = f"> {trace['osnr_at_least_db']:.1f}"
    return [trace["name"], f"{trace['points']:,}", *places, level, trace["unit"], osnr]
