"""A campaign's report: one HTML page that needs no other file, and its figures and tables."""

import base64
import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from labdsp.errors import SettingsError
from labdsp.io.atomic import refuse_foreign, write_atomically
from labdsp.io.table import write_csv
from labdsp.report import (
    FEC_LIMIT_BER,
    comparison,
    distributions,
    measured,
    own_figures,
    sweeps,
    tables,
    worst,
)
from labdsp.report.distributions import Plot
from labdsp.report.exclusions import select
from labdsp.report.figure_settings import FIGURE_SETTINGS, FigureSettings, read_figure_settings
from labdsp.report.sample import Campaign, Row, known, point_label
from labdsp.report.statistics import FEWEST_FOR_DISTRIBUTION
from labdsp.report.style import COLUMN_INCHES, paper_style, save_figure, scheme_styles
from labdsp.report.summary import Summary, summarise

PAGE = "report.html"
FILES = "report"
"""The folder of figures and tables, beside the page."""
_SUMMARY = "summary.json"
_MOST_POINTS_DRAWN = 6


def write_report(
    folder: Path,
    rows: Sequence[Row],
    *,
    fec_limit_ber: float = FEC_LIMIT_BER,
    output: Path | None = None,
) -> Summary:
    """Write the page, the figures and the tables, and return what `report --json` prints.

    Args:
        folder: The campaign's folder.
        rows: Its results, with `file` relative to `folder`.
        fec_limit_ber: A capture with a higher BER is an outage.
        output: Where to write, if not into `folder`.
    """
    check_fec_limit(fec_limit_ber)
    output = output or folder
    refuse_foreign(output / PAGE, b'name="generator" content="labdsp"')
    settings, selection = read_figure_settings(output, folder), select(folder, rows)
    campaign = Campaign.of_rows(selection.kept)
    summary = summarise(campaign, folder, fec_limit_ber, selection)
    if absent := dict.fromkeys(name for each in settings.values() for name in each.absent(summary)):
        caveat = f"{FIGURE_SETTINGS} asks for what these results lack: {', '.join(absent)}."
        summary["caveats"].append(caveat)
    figures = _save_figures(campaign, summary, settings, output / FILES)
    sheets = _save_sheets(campaign, summary, output / FILES)
    images = [f"{figure['name']}.{ending}" for figure in figures for ending in ("pdf", "png")]
    summary |= {"page": str(output / PAGE), "files": images + sheets}
    _replace_summary(output / FILES, summary)
    title = ", ".join(Path(each).resolve().name for each in summary["folders"] or [folder])
    page = _render(title, campaign, summary, figures, sheets)
    write_atomically(output / PAGE, page.encode(errors="backslashreplace"), overwrite=True)
    return summary


def check_fec_limit(ber: float) -> None:
    """Refuse a limit that is no BER, such as a Q in dB."""
    if not 0 < ber < 0.5:
        raise SettingsError(f"the FEC limit is a BER between 0 and 0.5, such as 1e-3; got {ber:g}")


@paper_style()
def _save_figures(
    campaign: Campaign, summary: Summary, settings: Mapping[str, FigureSettings], folder: Path
) -> list[dict[str, Any]]:
    saved = []
    for name, chosen in settings.items():
        for plot, simulated in _plots(name, campaign, summary, chosen):
            chosen.apply(plot.figure)
            png = save_figure(plot.figure, folder / plot.name, simulated=simulated)
            saved.append(
                {
                    "name": plot.name,
                    "caption": plot.caption,
                    "wide": plot.figure.get_figwidth() > COLUMN_INCHES,
                    "png": base64.b64encode(png).decode(),
                }
            )
    return saved


def _plots(
    name: str, campaign: Campaign, summary: Summary, settings: FigureSettings
) -> Iterator[tuple[Plot, bool]]:
    """The plots of one kind, and whether each shows simulated data. Distributions never pool."""
    every, simulated = scheme_styles(summary["schemes"]), campaign.whole.simulated
    styles = {scheme: every[scheme] for scheme in settings.schemes or every if scheme in every}
    shown = [(n, each) for n, each in enumerate(campaign.points) if settings.shows(each.point)]
    if name in sweeps.SWEEP_FIGURES:
        yield from ((plot, simulated) for plot in sweeps.plots(name, summary, styles, settings))
    elif name in distributions.POINT_FIGURES:
        if len(shown) > 1:
            shown = [(n, each) for n, each in shown if len(each.rows) >= FEWEST_FOR_DISTRIBUTION]
        for n, sample in shown if len(shown) <= _MOST_POINTS_DRAWN or settings.points else []:
            figures, limit_db = summary["points"][n], summary["fec_limit_q_db"]
            if plot := distributions.of_point(name, sample, figures, styles, limit_db):
                if label := point_label(sample.point):
                    plot.figure.legends[0].set_title(label)
                    plot = Plot(f"{plot.name}-{n + 1}", plot.figure, f"{label}. {plot.caption}")
                yield plot, sample.simulated
    else:
        if len(shown) < len(campaign.points):
            campaign = Campaign.of_rows([row for _, sample in shown for row in sample.rows])
        yield from ((plot, simulated) for plot in distributions.drift(campaign, styles))


def _save_sheets(campaign: Campaign, summary: Summary, folder: Path) -> list[str]:
    sheets: dict[str, list[dict[str, Any]]] = {"schemes.csv": [], "link.csv": [], "q.csv": []}
    for sample, point in zip(campaign.points, summary["points"], strict=True):
        first = sample.rows[0]
        shared = {key: first.get(key) for key in ("simulated", "system", "sidebands")}
        shared["point"] = point["point"]
        link = {key: point[key] for key in ("decoded", "failed", "pdl_db", "osnr_db")}
        sheets["link.csv"].append(shared | link)
        captures = [
            {"file": row["file"], **shared, "time": row.get("time"), "pdl_db": row.get("pdl_db")}
            for row in sample.rows
        ]
        for name, scheme in sample.schemes.items():
            limit = {"fec_limit_ber": summary["fec_limit_ber"]}
            sheets["schemes.csv"].append({"scheme": name} | shared | point["schemes"][name] | limit)
            for place, figures, q_db in zip(
                scheme.places, scheme.figures, scheme.counts.q_db.tolist(), strict=True
            ):
                captures[place][f"{name}.errors"] = figures["errors"]
                captures[place][f"{name}.q_counted_db"] = q_db
                captures[place][f"{name}.q_soft_db"] = figures.get("q_soft_db")
        sheets["q.csv"] += captures
    sheets["comparison.csv"] = summary["comparison"]
    sheets["excluded.csv"] = summary["excluded"]
    sheets["failures.csv"] = summary["failures"]
    for name, rows in sheets.items():
        if rows:
            write_csv(folder / name, rows)
    return [name for name, rows in sheets.items() if rows]


def _replace_summary(folder: Path, summary: Summary) -> None:
    """Also remove what the last report wrote and this one did not, lest it pass for current."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        stale = set(json.loads((folder / _SUMMARY).read_bytes())["files"]) - set(summary["files"])
        for path in list(folder.iterdir()):
            if path.name in stale:
                path.unlink()
    text = json.dumps(summary, indent=1, allow_nan=False)
    write_atomically(folder / _SUMMARY, text.encode(), overwrite=True)


def _render(
    title: str,
    campaign: Campaign,
    summary: Summary,
    figures: Sequence[Mapping[str, Any]],
    sheets: Sequence[str],
) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["point_label"] = point_label
    template = resources.files(__package__).joinpath("page.html.j2").read_text(encoding="utf-8")
    seconds = known(campaign.whole.seconds)
    ends = [seconds.min(), seconds.max()] if len(seconds) else []
    main = [table(summary) for table in (tables.overview, tables.after_fec, tables.link)]
    details = [
        table(summary) for table in (tables.soft, tables.spread, tables.percentiles, tables.drift)
    ]
    if summary["pooled_over"]:  # a sweep's curves say more than its long tables
        main, details = [], main + details
    return environment.from_string(template).render(
        title=title,
        headline=tables.headline(summary),
        period=[
            f"{datetime.fromtimestamp(0, UTC) + timedelta(seconds=end):%Y-%m-%d %H:%M:%S}"
            for end in ends
        ],
        summary=summary,
        leading_tables=[
            measured.table(summary),
            comparison.table(summary),
            *main,
            own_figures.table(summary),
        ],
        later_tables=[worst.table(summary), *details, tables.excluded(summary)],
        figures=figures,
        drawn={"points": _MOST_POINTS_DRAWN, "captures": FEWEST_FOR_DISTRIBUTION},
        folder=FILES,
        sheets=[*sheets, _SUMMARY],
    )
