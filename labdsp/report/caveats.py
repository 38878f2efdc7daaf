"""What a reader must know before quoting a figure."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from labdsp._types import Integer, Real
from labdsp.analysis import estimates, scrambler
from labdsp.report.exclusions import EXCLUDE
from labdsp.report.sample import Campaign, point_label, swept_values

Summary = Mapping[str, Any]
_STEADY_OSNR_DB = 0.5
_HARMLESS_CORRELATION = 0.2
_MOST_REASONS = 5


def of_absences(summary: Summary, unmatched: Sequence[str]) -> Iterator[str]:
    """The captures that are not in the report."""
    taken = summary["captures"] + len(summary["excluded"])
    for name, (held, planned) in summary["incomplete"].items():
        where = f" in {name}" * bool(name)
        yield f"The campaign{where} is not complete: {held} of {planned} planned captures."
    if reasons := Counter(entry["reason"] for entry in summary["excluded"]):
        listed = [f"{reason} ({count})" for reason, count in reasons.most_common(_MOST_REASONS)]
        listed += ["other reasons, which the report lists"] * (len(reasons) > _MOST_REASONS)
        yield f"{EXCLUDE} leaves out {reasons.total()} of {taken} captures: {'; '.join(listed)}."
    if unmatched:
        yield f"{EXCLUDE} names {', '.join(unmatched)}, but no capture here has such a name."
    if shared := summary["shared"]:
        where = "both" if len(summary["folders"]) == 2 else "more than one folder"
        words = ("captures are", "count") if shared > 1 else ("capture is", "counts")
        yield f"{shared} {words[0]} in {where}, and {words[1]} once."


def of_scrambler(summary: Summary) -> Iterator[str]:
    """Each fault that the channels show, and where."""
    for fault, text in scrambler.WARNINGS.items():
        labels = [
            point_label(x["point"]) for x in summary["points"] if x["scrambler_fault"] == fault
        ]
        if labels:
            others = f" and {len(labels) - 1} more of the points" * (len(labels) > 1)
            yield text + f" This shows at {labels[0]}{others}." * bool(labels[0])


def of_mixing(campaign: Campaign, summary: Summary) -> Iterator[str]:
    """The ways in which the results are not all alike."""
    mixed = {
        "system": "different systems",
        "sidebands": "different sidebands modes",
        "simulated": "the simulator and from a real bench",
    }
    for key, sources in mixed.items():
        if len({point["point"].get(key) for point in summary["points"]} - {None}) > 1:
            yield f"These results come from {sources}. Tables and figures keep them apart."
    rows = [*campaign.whole.rows, *campaign.failed]
    swept = {name for row in rows for name in swept_values(row)}
    if unlike := [name for name in summary["pooled_over"] if name not in {*swept, *mixed}]:
        yield f"The captures differ in {', '.join(unlike)}, so they form separate points."
    if again := len({row["capture"] for row in campaign.whole.rows if row.get("repeat")}):
        yield (
            f"{again} of the captures were decoded in more than one way. Each way has its own "
            "points, and their differences are taken capture by capture."
        )
    rows = [row for row in rows if row["ok"] or not row.get("repeat")]
    for receiver in sorted({row["receiver"] for row in rows if row.get("receiver")}):
        yield f"Decoded by your own {receiver}. It runs again only if --receiver names it."
    for options in sorted({row.get("options", "") for row in rows} - {""}):
        yield f"Decoded with {options}. A plain `labdsp process` on the folder goes back to none."


def of_methods(notes: Mapping[str, int], results: int) -> Iterator[str]:
    """What the receivers say of how they obtained their figures, with the results that say it."""
    for note, count in notes.items():
        share = "all results" if count == results else f"{count} of {results} results"
        yield f"The receiver notes for {share}: {note.rstrip('.')}."


def of_statistics(
    summary: Summary, series: Mapping[str, tuple[Real, Real, Integer]]
) -> Iterator[str]:
    """What limits the statistics; `series` are the figures against time."""
    if summary["failed"] and summary["points"]:
        yield (
            f"{summary['failed']} of {summary['captures']} captures gave no figures, and count "
            "only in the outage with failures. If a poor signal made them fail, the link is worse "
            "than the other statistics say."
        )
    unresolved = dict.fromkeys(
        name
        for point in summary["points"]
        for name, figures in point["schemes"].items()
        if figures["unresolved"]
    )
    if unresolved:
        yield (
            f"Over a third of the captures hold no error for {', '.join(unresolved)}"
            f"{' at some points' if summary['pooled_over'] else ''}. There the counted mean is a "
            "lower limit (>) set by the record's length, and the counted deviation and gain (~) "
            "are distorted: quote the soft Q, or take longer records."
        )
    if any(point["osnr_db"]["std"] > _STEADY_OSNR_DB for point in summary["points"]):
        yield (
            f"The measured OSNR scatters by over {_STEADY_OSNR_DB} dB among captures that are "
            "taken together, which widens their distributions."
        )
    if correlated := [name for name, each in series.items() if _follows(*each)]:
        yield (
            f"Successive captures are correlated in {', '.join(correlated)}, as under a drift or a "
            "slow scrambler. Intervals assume independent captures, so these are too narrow."
        )


def _follows(hours: Real, values: Real, groups: Integer) -> bool:
    """Whether each value clearly resembles the one before it."""
    rest = estimates.centred(values, groups)
    limit = max(_HARMLESS_CORRELATION, 3.5 / math.sqrt(len(hours)))
    return bool(rest.std() > 1e-3 and rest[1:] @ rest[:-1] > limit * (rest @ rest))
