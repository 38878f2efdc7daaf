"""Differences between folders, and between two receivers on the same captures."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.analysis import estimates
from labdsp.report.grouping import decoding, place
from labdsp.report.merits import MERITS, Merit
from labdsp.report.sample import Campaign, Sample, known, point_label
from labdsp.report.tables import MISSING, Table

_FIGURES = {
    "q_db": Merit("q_db", "mean Q", "dB"),
    "ber": Merit("ber", "BER", form=".2e"),
    "q_soft_db": Merit("q_soft_db", "soft Q", "dB"),
    **MERITS,
    "pdl_db": Merit("pdl_db", "PDL", "dB"),
    "osnr_db": Merit("osnr_db", "OSNR", "dB"),
}
_FALSE_ALARM = 0.05
"""The probability that folders which are alike are said to differ, over all their figures."""
_NOTABLE_DB = 0.5
"""Single captures allow no test, so only a difference as large as this is pointed out."""
_WATCHED = ("q_db", "q_soft_db", "snr_db", "pdl_db", "osnr_db")
_MOST_NAMED = 3


def folders(sample: Sample) -> dict[str, int]:
    """How many of the captures each folder gave; nothing in the report of one folder."""
    return dict(Counter(row["folder"] for row in sample.rows if "folder" in row))


def compare(campaign: Campaign, order: Sequence[str]) -> list[dict[str, Any]]:
    """One entry for each figure of each two samples that `_pairs` gives; `order` is the folders'.

    The `difference` has a 95 % interval: Student's if it is `paired`, and otherwise Welch's.
    """
    entries = []
    for sample, baseline in _pairs(campaign, order):
        ours, theirs, is_paired = _matched(sample, baseline)
        sides = {
            "point": sample.point,
            "folders": list(folders(sample)),
            "baseline_point": baseline.point,
            "baseline_folders": list(folders(baseline)),
            "paired": is_paired,
        }
        for names, figure, a, b in _columns(ours, theirs):
            both = ~np.isnan(a + b) if is_paired else None
            one, two = (known(a), known(b)) if both is None else (a[both], b[both])
            if len(one) and len(two):
                found = estimates.mean(one - two) if is_paired else estimates.difference(one, two)
                sizes = {"captures": len(one), "baseline_captures": len(two)}
                means = {"mean": one.mean(), "baseline_mean": two.mean()}
                test = {"p_value": _p_value(one, two, is_paired)}
                what = {"scheme": names[0], "baseline_scheme": names[1], "figure": figure}
                entries.append(what | sides | sizes | means | found.named("difference") | test)
    return entries


def _pairs(campaign: Campaign, order: Sequence[str]) -> Iterator[tuple[Sample, Sample]]:
    """Each sample that has a baseline, with that baseline.

    The baseline of a folder's part of a point is the first folder's part. That of a point is the
    same one as another receiver decoded it, or else the first folder's point that is most like it.
    """
    ranks = {name: rank for rank, name in enumerate(order)}

    def rank(sample: Sample) -> tuple[int, bool, bool, bool]:
        receiver, options, *_ = decoding(sample.rows[0])
        return (
            min(map(ranks.__getitem__, folders(sample)), default=0),
            bool(receiver),
            "linear" not in sample.rows[0],
            bool(options),
        )

    ranked = sorted(campaign.points, key=rank)
    in_first = [each for each in ranked if order and order[0] in folders(each)]
    by_place: dict[Any, list[Sample]] = {}
    for sample in ranked:
        by_place.setdefault(place(sample.rows[0]), []).append(sample)
    for sample in campaign.points:
        parts = [sample.by_folder[name] for name in order if name in sample.by_folder]
        yield from ((part, parts[0]) for part in parts[1:])
        beside = by_place[place(sample.rows[0])]
        others = [
            other
            for other in beside[: beside.index(sample)]
            if decoding(other.rows[0]) != decoding(sample.rows[0])
        ]
        others = [other for other in others if _captures(other) & _captures(sample)] or others
        if others:
            first = decoding(others[0].rows[0])
            others = [other for other in others if decoding(other.rows[0]) == first]
        if others := others or ([] if sample in in_first else in_first):
            yield sample, min(others, key=lambda other: len(_unlike(other.point, sample.point)))


def _captures(sample: Sample) -> set[str]:
    return {row["capture"] for row in sample.rows if "capture" in row}


def _matched(one: Sample, other: Sample) -> tuple[Sample, Sample, bool]:
    """Just the captures that both have, in one order, unless most of them are not shared."""
    shared = _captures(one) & _captures(other)
    if 2 * len(shared) <= min(len(one.rows), len(other.rows)):
        return one, other, False
    ours, theirs = (
        Sample([rows[key] for key in sorted(shared)], sample.point)
        for sample in (one, other)
        for rows in [{row.get("capture"): row for row in sample.rows}]
    )
    return ours, theirs, True


def _unlike(point: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in point.items() if value != other[name]}


def _columns(one: Sample, other: Sample) -> Iterator[tuple[Sequence[str | None], str, Real, Real]]:
    """The names of both schemes, a figure, and its (captures,) values on both sides."""
    names = [(name, name) for name in one.every_scheme if name in other.every_scheme]
    if not names and 1 in (len(one.every_scheme), len(other.every_scheme)):
        names = [(a, b) for a in one.every_scheme for b in other.every_scheme]
    for pair in names:
        sides = [(one, pair[0]), (other, pair[1])]
        is_counted = all(name in sample.schemes for sample, name in sides)
        # Where too many captures are error-free, the mean Q is only a limit.
        has_q = is_counted and not any(each.schemes[name].counts.unresolved for each, name in sides)
        for key in ["q_db"] * has_q + ["ber"] * is_counted + ["q_soft_db", *MERITS]:
            yield pair, key, one.figure(pair[0], key), other.figure(pair[1], key)
    for key in ("pdl_db", "osnr_db"):
        yield (None, None), key, one.column(key), other.column(key)


def _p_value(one: Real, two: Real, is_paired: bool) -> float:
    """Of the t-test that the interval belongs to."""
    from scipy import special

    parts = [one - two] if is_paired else [one, two]
    if min(map(len, parts)) < 2:
        return np.nan
    variances = np.array([part.var(ddof=1) / len(part) for part in parts])
    if not variances.any():
        return float(np.isclose(one.mean(), two.mean()))
    freedom = variances.sum() ** 2 / np.sum(variances**2 / [len(part) - 1 for part in parts])
    return float(2 * special.stdtr(freedom, -abs(one.mean() - two.mean()) / variances.sum() ** 0.5))


def caveats(entries: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Of folders that are merged into one point although they differ."""
    merged = [e for e in entries if e["point"] == e["baseline_point"] and e["figure"] in _WATCHED]
    differing = [
        entry
        for entry in merged
        if entry["p_value"] < _FALSE_ALARM / len(merged)
        or (np.isnan(entry["p_value"]) and abs(entry["difference"]) > _NOTABLE_DB)
    ]
    differing.sort(key=lambda e: (_WATCHED.index(e["figure"]), -abs(e["difference"])))
    named = [
        f"the {_name(e)} is {e['mean']:z.2f} dB in {e['folders'][0]} and "
        f"{e['baseline_mean']:z.2f} dB in {e['baseline_folders'][0]}"
        + f" at {point_label(e['point'])}"
        * bool(e["point"])
        for e in differing[:_MOST_NAMED]
    ]
    if named:
        yield (
            f"The folders differ although their settings are the same: {'; '.join(named)}. The "
            "merged figures mix them, so quote each folder's own."
        )


def _name(entry: Mapping[str, Any]) -> str:
    schemes = dict.fromkeys(filter(None, [entry["scheme"], entry["baseline_scheme"]]))
    return f"{' against '.join(schemes)} {_FIGURES[entry['figure']].name}".strip()


def table(summary: Mapping[str, Any], figures: Sequence[str] = tuple(_FIGURES)) -> Table:
    """Without rows, unless there are several folders or receivers."""
    rows = []
    for entry in (each for each in summary.get("comparison", ()) if each["figure"] in figures):
        merit, point = _FIGURES[entry["figure"]], entry["point"]
        mean, baseline, difference, low, high = (
            MISSING if entry[key] is None else format(entry[key] * merit.scale, sign + merit.form)
            for key, sign in (
                *[("mean", ""), ("baseline_mean", "")],
                *[("difference", "+"), ("difference_low", "+"), ("difference_high", "+")],
            )
        )
        sides = [
            ": ".join(filter(None, [", ".join(entry[key]), point_label(values)]))
            for key, values in (
                ("folders", point),
                ("baseline_folders", _unlike(entry["baseline_point"], point)),
            )
        ]
        name = _name(entry) + merit.label(summary["gmi_unit"]).removeprefix(merit.name)
        interval = MISSING if low == MISSING else f"{low} to {high}"
        paired = str(entry["captures"]) if entry["paired"] else MISSING
        rows.append([*sides, name, mean, baseline, difference, interval, paired])
    return Table(
        "Differences between folders and receivers",
        "B is compared with A, which is the first folder or labdsp's own receiver, at the point "
        "that is most like B. Where both decoded the same captures, the difference is taken for "
        "each capture, which removes the link's own changes from the interval. The interval needs "
        "two captures on each side. Counted Q is left out where either side has too few errors.",
        ["B", "A", "figure", "at B", "at A", "B - A", "95 % interval", "paired captures"],
        rows,
    )
