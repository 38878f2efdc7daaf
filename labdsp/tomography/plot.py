"""The picture of a profile."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from labdsp.io.atomic import write_atomically
from labdsp.report.style import COLOURS, new_figure, paper_style, rendered


@paper_style()
def save_profile(found: Mapping[str, Any], path: Path, *, overwrite: bool) -> None:
    """Draw what `profile` returns, in the format that the name ends in."""
    figure = new_figure(2, 4.6)
    power, pdl = figure.subplots(2)
    starts_km, rounds = np.cumsum([0, *found["span_km"]]), found["circulations"]
    _draw(power, found, "z_km", "power_db", starts_km)
    _draw(pdl, found, "pdl_z_km", "pdl_db", np.cumsum([0, *found["span_km"] * rounds]))
    folded = f" in a circulation, from all {rounds}" * (rounds > 1)
    power.set(xlabel=f"Distance{folded} (km)", ylabel="Power over launch (dB)")
    pdl.set(xlabel="Distance (km)", ylabel="Accumulated PDL (dB)")
    top_db = max(1.25 * pdl.get_ylim()[1], 1)
    pdl.set_ylim(-0.03 * top_db, top_db)
    power.margins(y=0.2)
    figure.legend(*power.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    for event in found["events"]:
        axes, name = (power, "loss") if event["kind"] == "loss" else (pdl, "PDL")
        offsets_km = starts_km[-1] * np.arange(rounds if axes is pdl else 1)
        if event["outside_loop"]:
            offsets_km = offsets_km[[-1 if event["z_km"] else 0]]
        for offset_km in offsets_km:
            ends_km = offset_km + event["z_km_low"], offset_km + event["z_km_high"]
            axes.axvspan(*ends_km, color=COLOURS[1], alpha=0.3)
        is_left = offsets_km[0] + event["z_km"] < 0.75 * axes.get_xlim()[1]
        axes.text(
            offsets_km[0] + event["z_km_high" if is_left else "z_km_low"],
            0.97 - 0.07 * (len(axes.texts) % 3),
            f" {name} {event['size_db']:.1f} dB at {event['z_km']:.0f} km ",
            transform=axes.get_xaxis_transform(),
            ha="left" if is_left else "right",
            va="top",
            size=7,
        )
    for _, content in rendered(figure, [path.suffix[1:].lower()], simulated=found["simulated"]):
        write_atomically(path, content, overwrite=overwrite)


def _draw(axes: Axes, found: Mapping[str, Any], x: str, y: str, starts_km: Any) -> None:
    keys = (x, y, f"{y}_low", f"{y}_high", f"fitted_{y}")
    z_km, measured, low, high, fitted = (np.array(found[key], float) for key in keys)
    look: dict[str, Any] = {"color": COLOURS[0], "linestyle": "none", "marker": "o", "ms": 2.5}
    axes.plot(z_km, measured, label="each cell alone, with its 95 % interval", **look)
    axes.vlines(z_km, low, high, color=COLOURS[0], linewidth=0.7)
    breaks = np.searchsorted(z_km, starts_km[1:-1])
    parts = (np.insert(each, breaks, np.nan) for each in (z_km, fitted))
    axes.plot(*parts, color="0.3", linewidth=0.8, label="fitted spans and events", zorder=1)
    for start_km in starts_km[1:-1]:
        axes.axvline(start_km, color="0.7", linewidth=0.6, linestyle=":")
    axes.set_xlim(0, starts_km[-1])
    if np.isnan(measured).all():
        axes.text(0.5, 0.5, "no figure", transform=axes.transAxes, ha="center", color="0.4")
