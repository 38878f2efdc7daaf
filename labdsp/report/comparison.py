"""Several folders in one report: the points that they do not share, side by side."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from labdsp._types import Real
from labdsp.analysis import estimates
from labdsp.report.sample import Campaign, Sample, known, point_label
from labdsp.report.tables import MISSING, Table

_NAMES = {
    "q_db": "mean Q",
    "q_soft_db": "soft Q",
    "snr_db": "SNR",
    "pdl_db": "PDL",
    "osnr_db": "OSNR",
}


def folders(sample: Sample) -> dict[str, int]:
    """How many of the captures each folder gave; nothing in the report of one folder."""
    return dict(Counter(row["folder"] for row in sample.rows if "folder" in row))


def compare(campaign: Campaign) -> list[dict[str, Any]]:
    """Each point that the first folder lacks, less the point of that folder which is most like it.

    There is one entry for each figure, in dB, with Welch's 95 % interval of the `difference`.
    """
    first = next(iter(folders(campaign.whole)), None)
    baselines = [sample for sample in campaign.points if first in folders(sample)]
    entries = []
    for sample in (each for each in campaign.points if baselines and each not in baselines):
        baseline = min(baselines, key=lambda other: len(_unlike(other, sample)))
        sides = {
            "point": sample.point,
            "folders": list(folders(sample)),
            "baseline_point": baseline.point,
            "baseline_folders": list(folders(baseline)),
        }
        for scheme, figure, ours, theirs in _columns(sample, baseline):
            if len(ours) and len(theirs):
                means = {"mean": ours.mean(), "baseline_mean": theirs.mean()}
                difference = estimates.difference(ours, theirs).named("difference")
                entries.append({"scheme": scheme, "figure": figure} | sides | means | difference)
    return entries


def _unlike(one: Sample, other: Sample) -> list[str]:
    return [name for name, value in one.point.items() if value != other.point[name]]


def _columns(one: Sample, other: Sample) -> Iterator[tuple[str | None, str, Real, Real]]:
    for name, ours in one.schemes.items():
        if (theirs := other.schemes.get(name)) is None:
            continue
        if not (ours.counts.unresolved or theirs.counts.unresolved):  # else the mean is a limit
            yield name, "q_db", ours.counts.q_db, theirs.counts.q_db
        for key in ("q_soft_db", "snr_db"):
            yield name, key, known(ours.column(key)), known(theirs.column(key))
    for key in ("pdl_db", "osnr_db"):
        yield None, key, known(one.column(key)), known(other.column(key))


def table(summary: Mapping[str, Any]) -> Table:
    """Without rows, unless several folders differ."""
    rows = []
    for entry in summary.get("comparison", ()):
        point, baseline = entry["point"], entry["baseline_point"]
        unlike = {name: value for name, value in baseline.items() if value != point[name]}
        low, high = entry["difference_low"], entry["difference_high"]
        rows.append(
            [
                f"{', '.join(entry['folders'])}: {point_label(point)}",
                f"{', '.join(entry['baseline_folders'])}: {point_label(unlike)}".rstrip(": "),
                " ".join(filter(None, [entry["scheme"], _NAMES[entry["figure"]]])),
                f"{entry['mean']:z.2f}",
                f"{entry['baseline_mean']:z.2f}",
                f"{entry['difference']:+z.2f}",
                MISSING if low is None else f"{low:+z.2f} to {high:+z.2f}",
            ]
        )
    return Table(
        "Differences between the folders",
        "In dB. Each point that the first folder lacks (B) is compared with the point of that "
        "folder which is most like it (A). The interval needs two captures on each side. Counted "
        "Q is left out where either side has too few errors.",
        ["B", "A", "figure", "at B", "at A", "B - A", "95 % interval"],
        rows,
    )
