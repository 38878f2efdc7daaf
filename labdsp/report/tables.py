"""A summary as tables of text, for the terminal and the page alike."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from labdsp.report.merits import Merit
from labdsp.report.sample import show, time_unit
from labdsp.report.statistics import BASELINE, PERCENTILES

Figures = Mapping[str, Any]
Columns = Mapping[str, Callable[[Figures], str]]
MISSING = "-"
_INTERVAL = re.compile(r" \[([-+.\de]+,|at most|at least) [-+.\de]+\]$")
_REJECTED_BELOW_P = 0.05
_SHORTEST_FOR_HOURLY = 0.5
_MERITS = {
    "ngmi": "An ideal binary FEC works up to this code rate.",
    "gmi": "A symbol is that of one polarization, and x+y is the sum of both. A codeword of "
    "pt-ofdm covers both polarizations of one subcarrier in two OFDM symbols.",
    "net_rate_bps": "The rate that an ideal binary FEC would reach: the GMI times the rate of data "
    "symbols, which leaves out training, pilots and prefixes. Where schemes share a frame, each "
    "stands as if it filled the frame alone.",
}


@dataclass(frozen=True)
class Table:
    """Cells of text. A figure may be followed by its interval, in square brackets.

    Attributes:
        title: What it shows.
        explanation: How to read it.
        header: The columns' names.
        rows: The cells.
        is_text: Whether the cells are sentences, which may wrap, rather than figures.
    """

    title: str
    explanation: str
    header: list[str]
    rows: list[list[str]]
    is_text: bool = False

    def without_intervals(self) -> list[list[str]]:
        """The rows, narrow enough for a terminal."""
        return [[_INTERVAL.sub("", text) for text in row] for row in self.rows]

    def without_empty_columns(self) -> "Table":
        """Without those in which no row has a value."""
        used = [n for n in range(len(self.header)) if any(row[n] != MISSING for row in self.rows)]
        rows = [[row[n] for n in used] for row in self.rows]
        return replace(self, header=[self.header[n] for n in used], rows=rows)


def headline(summary: Figures) -> str:
    """What the results are of, in one line."""
    count = summary["captures"]
    parts = [f"{count} capture{'s' * (count != 1)}{' (simulated)' * summary['simulated']}"]
    parts += [f"{summary['failed']} failed", *summary["systems"]]
    if summary["sidebands"]:
        parts.append(f"sidebands {' and '.join(summary['sidebands'])}")
    if summary["pooled_over"]:
        parts.append(f"{len(summary['points'])} points")
    if left_out := len(summary["excluded"]):
        parts.append(f"{left_out} more left out")
    if summary["incomplete"] and count + left_out < (summary["planned"] or 0):
        parts.append(f"{count + left_out} of {summary['planned']} planned")
    return ", ".join(parts)


def overview(summary: Figures) -> Table:
    """Each scheme's main figures."""
    return _by_scheme(
        summary,
        "Counted Q",
        "Q is in dB, from each capture's errors plus half an error, so error-free captures count "
        "too. The deviation includes counting noise. The gain is the mean difference from "
        f"{BASELINE} within each capture. Outage is the share of captures with a BER above "
        f"{summary['fec_limit_ber']:g} (Q below {summary['fec_limit_q_db']:.2f} dB). The "
        "outage with failures also counts every capture that gave no figures."
        + explain_theory(f for point in summary["points"] for f in point["schemes"].values()),
        _counted_columns() | {"theory": partial(cell, "theory_q_db")},
    )


def explain_theory(schemes: Iterable[Figures]) -> str:
    """A further sentence, on what these schemes' theory holds for, if they have any."""
    frames = sorted({figures["theory_frame"] for figures in schemes if "theory_frame" in figures})
    return bool(frames) * (
        " Theory is an ideal receiver at the same OSNR, with white noise and neither PDL nor "
        f"nonlinearity, for a frame of {' or '.join(frames)}."
    )


def brief(summary: Figures) -> Table:
    """The overview, with the other tables' main columns."""
    others = {
        "without counting noise": partial(cell, "link_std_db"),
        "soft Q": partial(cell, "q_soft_db_mean"),
    }
    columns = list(_counted_columns().items())
    title = f"Q in dB; outage is a BER above {summary['fec_limit_ber']:g}"
    return _by_scheme(summary, title, "", dict(columns[:-3]) | others | dict(columns[-3:]))


def at_a_glance(summary: Figures) -> Table:
    """The counted figures that the live view has."""
    title = f"Q in dB; outage is a BER above {summary['fec_limit_ber']:g}"
    columns = _counted_columns()
    first = {name: columns[name] for name in ("mean Q", "BER", "outage", "with failures")}
    return _by_scheme(summary, title, "", first | columns)


def _counted_columns() -> dict[str, Callable[[Figures], str]]:
    return {
        "failed": lambda f: str(f["failed"] or MISSING),
        "error-free": lambda f: (
            f"{f['error_free_captures']}/{f['captures']}" if "error_free_captures" in f else MISSING
        ),
        "BER": partial(_ratio, "ber"),
        "mean Q": partial(_counted, "q_db_mean", ">"),
        "deviation": partial(_counted, "q_db_std", "~"),
        "gain": partial(_counted, "gain_db", "~"),
        "outage": partial(_share, "outage"),
        "with failures": partial(_with_failures, "outage"),
    }


def of_merit(merit: Merit, summary: Figures) -> Table:
    """Without rows, unless the receiver gives this figure."""
    key, limit = merit.key, summary["limits"].get(merit.key)
    number = partial(cell, form=merit.form, scale=merit.scale)
    explanation = _MERITS.get(key, "") + " The percentiles need as many captures as those of Q."
    if limit is not None:
        explanation += f" Outage is the share of captures with {merit.failing(limit)}."
    tails: Columns = {f"{p} %": partial(_percentile, key, p, text=number) for p in PERCENTILES}
    return _by_scheme(
        summary,
        merit.label(summary["gmi_unit"]),
        explanation.strip(),
        {
            "mean": partial(number, f"{key}_mean"),
            "deviation": partial(number, f"{key}_std"),
            **tails,
            "outage": partial(_share, f"{key}_outage"),
            "with failures": partial(_with_failures, f"{key}_outage"),
            "theory": partial(number, f"theory_{key}"),
        },
    )


def soft(summary: Figures) -> Table:
    """The same, as the decoder estimates them."""
    return _by_scheme(
        summary,
        "Soft Q",
        "From the decoder's own probabilities, which assume Gaussian noise. Where a record should "
        "hold less than one error, a union bound stands in.",
        {
            "mean Q": partial(cell, "q_soft_db_mean"),
            "deviation": partial(cell, "q_soft_db_std"),
            "gain": partial(cell, "soft_gain_db"),
            "outage": partial(_share, "soft_outage"),
            "from the bound": lambda f: str(f.get("union_bound_captures") or MISSING),
            "SNR (dB)": partial(cell, "snr_db_mean"),
            f"GMI ({summary['gmi_unit']})": partial(cell, "gmi_mean", form=".3f"),
            "NGMI": partial(cell, "ngmi_mean", form=".4f"),
        },
    )


def spread(summary: Figures) -> Table:
    """Counting noise apart from the link's own changes."""
    return _by_scheme(
        summary,
        "How much Q varies, with and without counting noise",
        "These are standard deviations of Q in dB. A record holds few errors, so its Q varies by "
        "chance even on a steady link. That is counting noise. The value without it is what very "
        "long records would show. It is fitted to the counts, and needs ten captures with errors. "
        "The soft Q gives a second estimate of it.",
        {
            "as counted": partial(_counted, "q_db_std", "~"),
            "counting noise alone": partial(cell, "counting_std_db"),
            "without counting noise": partial(cell, "link_std_db"),
            "the same, from soft Q": partial(cell, "soft_link_std_db"),
            "mean Q without counting noise": partial(cell, "link_mean_db"),
        },
    )


def percentiles(summary: Figures) -> Table:
    """The tails of both distributions."""
    counted: Columns = {f"{p} %": partial(_percentile, "q_db", p) for p in PERCENTILES}
    estimated = {f"soft {p} %": partial(_percentile, "q_soft_db", p) for p in PERCENTILES}
    return _by_scheme(
        summary,
        "Percentiles of Q",
        "This share of the captures has a lower Q, in dB. The 5 % and 95 % values need 20 "
        "captures, and the 1 % value needs 100. With few captures, an interval has only one end. "
        "Counting noise pushes the outer values outwards. A lower limit (>) falls among "
        "error-free captures.",
        {**counted, **estimated},
    )


def after_fec(summary: Figures) -> Table:
    """Without rows, unless a scheme is decoded with FEC."""
    return _by_scheme(
        summary,
        "After FEC",
        "Over all frames. The interval takes frames as independent.",
        {
            "BER": partial(_ratio, "post_fec_ber"),
            "frames": partial(cell, "frames", form="d"),
            "wrong frames": partial(cell, "frame_errors", form="d"),
            "frame error ratio": partial(_ratio, "frame_error_ratio"),
        },
    )


def link(summary: Figures) -> Table:
    """PDL and OSNR."""

    def pdl(key: str) -> Callable[[Figures], str]:
        return lambda point: cell(key, point["pdl_db"])

    def element(point: Figures) -> str:
        fit = point["pdl_db"].get("loop_law")
        return f"{fit['circulations']} x {cell('element_pdl_db', fit)}" if fit else MISSING

    def verdict(law: str, point: Figures) -> str:
        if not (fit := point["pdl_db"].get(law)):
            return MISSING
        word = "rejected" if fit["p_value"] < _REJECTED_BELOW_P else "not rejected"
        return f"{word} (p = {fit['p_value']:.2g})"

    def highest(point: Figures) -> str:
        fit = point["pdl_db"]["maxwellian"]
        if not fit or fit["tail_captures_expected"] < 1:
            return MISSING
        return f"{fit['tail_captures']} seen, {fit['tail_captures_expected']:.0f} expected"

    return _table(
        "The link",
        "Values are in dB. A Maxwellian distribution is fitted only to a PDL that varies, and the "
        "Kolmogorov-Smirnov test may reject it. With 100 captures or more, the table also counts "
        "those above the fit's 99th percentile. A loop has only a few PDL elements, so it usually "
        "has fewer of them than the fit expects. The exact law is that of one equal element in "
        "each circulation. The capacity is in bits a dual-polarization symbol.",
        list(_parts(summary)),
        {
            "mean PDL": pdl("mean"),
            "deviation": pdl("std"),
            "highest": pdl("max"),
            "Maxwellian fit": partial(verdict, "maxwellian"),
            "captures in its top 1 %": highest,
            "exact law": element,
            "its fit": partial(verdict, "loop_law"),
            "OSNR": lambda point: cell("mean", point["osnr_db"]),
            "capacity": lambda point: cell("mean", point.get("capacity") or {}),
        },
    )


def gaps(summary: Figures) -> Table:
    """Without rows, unless the results hold their channels."""
    return _by_scheme(
        summary,
        "Gap to capacity, in bits a dual-polarization symbol",
        "The capacity is that of each capture's channel in its measured noise. An ideal signal "
        "would reach the scheme's GMI with an SNR that is lower by the gap in dB. Both gaps "
        "include what the constellation loses, which is much once its GMI nears the limit.",
        {
            "GMI": partial(cell, "gmi_dual_mean", form=".3f"),
            "gap": partial(cell, "capacity_gap_mean", form="z.3f"),
            "gap (dB)": partial(cell, "capacity_gap_db_mean"),
        },
    )


def drift(summary: Figures) -> Table:
    """Straight lines against time, never carried far beyond the time that was measured."""
    rows = []
    for name, slope in summary["drift"].items():
        if slope["db_per_hour"] is None or slope["db_per_hour_low"] is None:
            continue
        hours, (unit, per_hour) = slope["hours"], time_unit(slope["hours"])
        is_seen = slope["db_per_hour_low"] * slope["db_per_hour_high"] > 0
        hourly = cell("db_per_hour", slope, "+z.3f") if hours >= _SHORTEST_FOR_HOURLY else MISSING
        label = {"pdl_db": "PDL", "osnr_db": "OSNR"}.get(name, f"Q of {name[: -len('.q_db')]}")
        change = cell("db_per_hour", slope, "+z.2f", scale=hours)
        rows.append(
            [label, f"{hours * per_hour:.3g} {unit}", change, hourly, ("no", "yes")[is_seen]]
        )
    explanation = "A straight line is fitted against time"
    explanation += ", within each point." if summary["pooled_over"] else "."
    explanation += " The rate for an hour is given only from half an hour of captures on."
    header = ["figure", "time", "change in that time (dB)", "dB an hour", "more than chance"]
    return Table("Drift", explanation, header, rows)


def excluded(summary: Figures) -> Table:
    """Without rows, unless the folder's list leaves captures out."""
    rows = [[entry["file"], entry["reason"]] for entry in summary["excluded"]]
    explanation = "These captures are in no statistic and no figure of this report."
    return Table("Captures that are left out", explanation, ["file", "reason"], rows, is_text=True)


def _parts(summary: Figures) -> Iterator[tuple[dict[str, str], Figures]]:
    """The labels and the figures of each point and of each folder's part of it."""
    has_parts = any(point.get("by_folder") for point in summary["points"])
    for point in summary["points"]:
        labels = {name: show(value) for name, value in point["point"].items()}
        whole = "merged" if point.get("by_folder") else ", ".join(point.get("folders", ()))
        yield labels | ({"folder": whole} if has_parts else {}), point
        for name, part in point.get("by_folder", {}).items():
            yield labels | {"folder": name}, part


def _by_scheme(summary: Figures, title: str, explanation: str, columns: Columns) -> Table:
    entries = []
    has_failures = any(
        figures["captures"] < point["decoded"] + point["failed"]
        for point in summary["points"]
        for figures in point["schemes"].values()
    )
    for labels, part in _parts(summary):
        shared = {
            "baseline_unresolved": part["schemes"].get(BASELINE, {}).get("unresolved"),
            "failed": part["failed"] if labels else 0,
            "has_failures": has_failures,
        }
        entries += [(labels | {"scheme": name}, f | shared) for name, f in part["schemes"].items()]
    return _table(title, explanation, entries, columns)


def _table(
    title: str, explanation: str, entries: Sequence[tuple[Figures, Figures]], columns: Columns
) -> Table:
    """A row for each entry's labels and figures. Empty rows and columns are left out."""
    cells = [{name: text(figures) for name, text in columns.items()} for _, figures in entries]
    used = [name for name in columns if any(row[name] != MISSING for row in cells)]
    rows = [
        [*labels.values(), *(row[name] for name in used)]
        for (labels, _), row in zip(entries, cells, strict=True)
        if set(row.values()) != {MISSING}
    ]
    return Table(title, explanation, [*(entries[0][0] if entries else ()), *used], rows)


def cell(key: str, figures: Figures, form: str = "z.2f", scale: float = 1, unit: str = "") -> str:
    """One figure, followed by its interval if it has one."""
    value, low, high = (
        "?" if figures.get(name) is None else format(scale * figures[name], form)
        for name in (key, f"{key}_low", f"{key}_high")
    )
    if value == "?":
        return MISSING
    if low == high == "?":
        return value + unit
    ends = f"at most {high}" if low == "?" else f"at least {low}" if high == "?" else None
    return f"{value}{unit} [{ends or f'{low}, {high}'}]"


def _ratio(key: str, figures: Figures) -> str:
    return cell(key, figures, ".2e").replace("0.00e+00", "0")


def _share(key: str, figures: Figures) -> str:
    return cell(key, figures, ".3g", scale=100, unit=" %")


def _with_failures(key: str, figures: Figures) -> str:
    return _share(f"{key}_with_failures", figures) if figures["has_failures"] else MISSING


def _counted(key: str, mark: str, figures: Figures) -> str:
    if key == "gain_db" and figures["unresolved"] and figures["baseline_unresolved"]:
        return MISSING  # two limits differ only by the lengths of their records
    unresolved = figures["unresolved"] or (key == "gain_db" and figures["baseline_unresolved"])
    if unresolved and figures.get(key) is not None:
        return f"{mark} {figures[key]:z.2f}"
    return cell(key, figures)


def _percentile(
    key: str, percent: int, figures: Figures, text: Callable[[str, Figures], str] = cell
) -> str:
    captures = figures.get(f"{key}_captures", figures["captures"])
    if key == "q_db" and figures.get("error_free_captures", 0) > captures * (1 - percent / 100):
        return f"> {figures[f'q_db_p{percent}']:.2f}"
    if captures * min(percent, 100 - percent) < 100:
        return MISSING
    return text(f"{key}_p{percent}", figures)
