"""The figures that a lab's own receiver gives beside its counts."""

from collections.abc import Mapping
from typing import Any

from labdsp.analysis import estimates
from labdsp.report.sample import Sample, known, show
from labdsp.report.tables import MISSING, Table
from labdsp.results import own_figures


def describe(sample: Sample) -> dict[str, Any]:
    """The mean of each, with its interval, and the standard deviation."""
    names = dict.fromkeys(name for row in sample.rows for name in own_figures(row))
    columns = {name: known(sample.column(name)) for name in names}
    return {
        name: estimates.mean(values).named("mean")
        | {"std": estimates.deviation(values).value, "captures": len(values)}
        for name, values in columns.items()
    }


def table(summary: Mapping[str, Any]) -> Table:
    """Without rows, unless such a receiver gave any."""
    rows = []
    for point in summary["points"]:
        for name, figure in point["figures"].items():
            mean, low, high, std = (
                MISSING if figure[key] is None else f"{figure[key]:.5g}"
                for key in ("mean", "mean_low", "mean_high", "std")
            )
            interval = f" [{low}, {high}]" * (low != MISSING)
            cells = [name, str(figure["captures"]), mean + interval, std]
            rows.append([*map(show, point["point"].values()), *cells])
    header = [*summary["pooled_over"], "figure", "captures", "mean", "deviation"]
    return Table("Your receiver's figures", "In the units that your function uses.", header, rows)
