"""A summary as tables of text, for the terminal and the page alike."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from labdsp.report.sample import show
from labdsp.report.statistics import BASELINE, PERCENTILES

Figures = Mapping[str, Any]
Columns = Mapping[str, Callable[[Figures], str]]
MISSING = "-"
_INTERVAL = re.compile(r" \[[-+.\de?]+, [-+.\de?]+\]$")


@dataclass(frozen=True)
class Table:
    """Cells of text. A figure may be followed by its interval, in square brackets.

    Attributes:
        title: What it shows.
        explanation: How to read it.
        header: The columns' names.
        rows: The cells.
    """

    title: str
    explanation: str
    header: list[str]
    rows: list[list[str]]

    def without_intervals(self) -> list[list[str]]:
        """The rows, narrow enough for a terminal."""
        return [[_INTERVAL.sub("", cell) for cell in row] for row in self.rows]


def headline(summary: Figures) -> str:
    """What the results are of, in one line."""
    count = summary["captures"]
    parts = [f"{count} capture{'s' * (count != 1)}{' (simulated)' * summary['simulated']}"]
    parts += [f"{summary['failed']} failed", *summary["systems"]]
    if summary["sidebands"]:
        parts.append(f"sidebands {' and '.join(summary['sidebands'])}")
    if summary["pooled_over"]:
        parts.append(f"{len(summary['points'])} points")
    return ", ".join(parts)


def overview(summary: Figures) -> Table:
    """Each scheme's main figures."""
    return _by_scheme(
        summary,
        "Counted Q",
        "Q is in dB, from each capture's errors plus half an error, so error-free captures count "
        "too. The deviation includes counting noise. The gain is the mean difference from "
        f"{BASELINE} within each capture. Outage is the share of captures with a BER above "
        f"{summary['fec_limit_ber']:g} (Q below {summary['fec_limit_q_db']:.2f} dB)."
        + explain_theory(f for point in summary["points"] for f in point["schemes"].values()),
        _counted_columns() | {"theory": partial(_cell, "theory_q_db")},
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
        "link's own": partial(_cell, "link_std_db"),
        "soft Q": partial(_cell, "q_soft_db_mean"),
    }
    columns = list(_counted_columns().items())
    title = f"Q in dB; outage is a BER above {summary['fec_limit_ber']:g}"
    return _by_scheme(summary, title, "", dict(columns[:-2]) | others | dict(columns[-2:]))


def _counted_columns() -> dict[str, Callable[[Figures], str]]:
    return {
        "failed": lambda f: str(f["failed"] or MISSING),
        "error-free": lambda f: f"{f['error_free_captures']}/{f['captures']}",
        "BER": partial(_ratio, "ber"),
        "mean Q": partial(_counted, "q_db_mean", ">"),
        "deviation": partial(_counted, "q_db_std", "~"),
        "gain": partial(_counted, "gain_db", "~"),
        "outage": partial(_share, "outage"),
    }


def soft(summary: Figures) -> Table:
    """The same, as the decoder estimates them."""
    return _by_scheme(
        summary,
        "Soft Q",
        "From the decoder's own probabilities, which assume Gaussian noise. Where a record should "
        "hold less than one error, a union bound stands in. SNR is in dB, GMI in bits a codeword.",
        {
            "mean Q": partial(_cell, "q_soft_db_mean"),
            "deviation": partial(_cell, "q_soft_db_std"),
            "gain": partial(_cell, "soft_gain_db"),
            "outage": partial(_share, "soft_outage"),
            "from the bound": lambda f: str(f["union_bound_captures"] or MISSING),
            "SNR": partial(_cell, "snr_db_mean"),
            "GMI": partial(_cell, "gmi_mean", form=".3f"),
            "NGMI": partial(_cell, "ngmi_mean", form=".4f"),
        },
    )


def spread(summary: Figures) -> Table:
    """Counting noise apart from the link's own changes."""
    return _by_scheme(
        summary,
        "Counting noise and the link's own spread",
        "Standard deviations of Q in dB. The link's own is what endless records would show. It is "
        "fitted to the counts, zeros included, and needs ten captures with errors. The soft "
        "estimates, less their own sampling noise, give it a second time.",
        {
            "as counted": partial(_counted, "q_db_std", "~"),
            "counting alone": partial(_cell, "counting_std_db"),
            "link's own": partial(_cell, "link_std_db"),
            "link's own, from soft Q": partial(_cell, "soft_link_std_db"),
            "link's mean Q": partial(_cell, "link_mean_db"),
        },
    )


def percentiles(summary: Figures) -> Table:
    """The tails of both distributions."""
    counted: Columns = {f"{p} %": partial(_percentile, p) for p in PERCENTILES}
    estimated = {f"soft {p} %": partial(_cell, f"q_soft_db_p{p}") for p in PERCENTILES}
    return _by_scheme(
        summary,
        "Percentiles of Q",
        "In dB. Counting noise pushes the outer ones outwards, the counted more than the soft. A "
        "lower limit (>) falls among error-free captures; too few captures leave an end open (?).",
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
            "frames": partial(_cell, "frames", form="d"),
            "wrong frames": partial(_cell, "frame_errors", form="d"),
            "frame error ratio": partial(_ratio, "frame_error_ratio"),
        },
    )


def link(summary: Figures) -> Table:
    """PDL and OSNR."""

    def pdl(key: str) -> Callable[[Figures], str]:
        return lambda point: _cell(key, point["pdl_db"])

    def fit(form: str) -> Callable[[Figures], str]:
        return lambda point: form.format(**m) if (m := point["pdl_db"]["maxwellian"]) else MISSING

    return _table(
        summary,
        "The link",
        "In dB. KS is the Kolmogorov-Smirnov distance from the fitted Maxwellian, which p below "
        "0.05 rejects. The tail is the captures above that fit's 99th percentile, of those that "
        "it expects: a few PDL elements cannot add up to a Maxwellian's highest values.",
        [(point["point"], [], point) for point in summary["points"]],
        {
            "mean PDL": pdl("mean"),
            "deviation": pdl("std"),
            "highest": pdl("max"),
            "KS": fit("{ks_distance:.3f}"),
            "p": fit("{p_value:.2g}"),
            "tail": fit("{tail_captures} of {tail_captures_expected:.1f}"),
            "OSNR": lambda point: _cell("mean", point["osnr_db"]),
        },
    )


def drift(summary: Figures) -> Table:
    """Straight lines against time."""
    rows = [
        [name, _cell("db_per_hour", slope, form="+z.3f")]
        for name, slope in summary["drift"].items()
        if slope["db_per_hour"] is not None
    ]
    explanation = "The slope of a straight line against time"
    explanation += ", within each point." if summary["pooled_over"] else "."
    return Table("Drift", explanation, ["figure", "dB an hour"], rows)


def _by_scheme(summary: Figures, title: str, explanation: str, columns: Columns) -> Table:
    entries = []
    for point in summary["points"]:
        shared = {
            "baseline_unresolved": point["schemes"].get(BASELINE, {}).get("unresolved"),
            "failed": point["failed"] if summary["pooled_over"] else 0,
        }
        entries += [(point["point"], [name], f | shared) for name, f in point["schemes"].items()]
    return _table(summary, title, explanation, entries, columns)


def _table(
    summary: Figures,
    title: str,
    explanation: str,
    entries: Sequence[tuple[Figures, list[str], Figures]],
    columns: Columns,
) -> Table:
    """A row for each (point, scheme if any, figures). Empty rows and columns are left out."""
    cells = [{name: cell(figures) for name, cell in columns.items()} for *_, figures in entries]
    used = [name for name in columns if any(row[name] != MISSING for row in cells)]
    rows = [
        [*map(show, point.values()), *scheme, *(row[name] for name in used)]
        for (point, scheme, _), row in zip(entries, cells, strict=True)
        if set(row.values()) != {MISSING}
    ]
    labels = summary["pooled_over"] + ["scheme"] * any(scheme for _, scheme, _ in entries)
    return Table(title, explanation, labels + used, rows)


def _cell(key: str, figures: Figures, form: str = "z.2f", scale: int = 1, unit: str = "") -> str:
    value, low, high = (
        "?" if figures.get(name) is None else format(scale * figures[name], form)
        for name in (key, f"{key}_low", f"{key}_high")
    )
    if value == "?":
        return MISSING
    return value + unit + ("" if low == high == "?" else f" [{low}, {high}]")


def _ratio(key: str, figures: Figures) -> str:
    return _cell(key, figures, ".2e").replace("0.00e+00", "0")


def _share(key: str, figures: Figures) -> str:
    return _cell(key, figures, ".3g", scale=100, unit=" %")


def _counted(key: str, mark: str, figures: Figures) -> str:
    unresolved = figures["unresolved"] or (key == "gain_db" and figures["baseline_unresolved"])
    if unresolved and figures.get(key) is not None:
        return f"{mark} {figures[key]:z.2f}"
    return _cell(key, figures)


def _percentile(percent: int, figures: Figures) -> str:
    if figures["error_free_captures"] > figures["captures"] * (1 - percent / 100):
        return f"> {figures[f'q_db_p{percent}']:.2f}"
    return _cell(f"q_db_p{percent}", figures)
