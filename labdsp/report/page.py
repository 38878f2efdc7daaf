"""A campaign's report: one HTML page that needs no other file, and its figures and tables."""

import base64
import contextlib
import itertools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from labdsp.io.atomic import refuse_foreign, write_atomically
from labdsp.io.table import write_csv
from labdsp.report import (
    FEC_LIMIT_BER,
    comparison,
    distributions,
    measured,
    own_figures,
    reading_tables,
    sweeps,
    tables,
    worst,
)
from labdsp.report.capacity import with_gaps
from labdsp.report.derived import with_derived
from labdsp.report.distributions import Plot
from labdsp.report.exclusions import select
from labdsp.report.figure_settings import FIGURE_SETTINGS, Choices, read_figure_settings
from labdsp.report.gather import count_once
from labdsp.report.merits import MERITS, Limits, check_limits
from labdsp.report.paths import short_names, shortener
from labdsp.report.quantities import Quantities
from labdsp.report.sample import Campaign, Row, known, point_label
from labdsp.report.statistics import FEWEST_FOR_DISTRIBUTION
from labdsp.report.style import COLUMN_INCHES, paper_style, save_figure, scheme_styles
from labdsp.report.summary import Context, Summary, summarise

PAGE = "report.html"
FILES = "report"
"""The folder of figures and tables, beside the page."""
_SUMMARY = "summary.json"
_MOST_POINTS_DRAWN, _MOST_CLOUDS = 6, 3
_MOST_NEIGHBOURS = 12
_OF_THE_PAPER = ("sweep-ber", "q-with-pdl")
"""The two experimental figures of Awwad et al. (2013), which a loop's campaign gets unasked."""
_SHEETS = {"crossings.csv": "crossings", "gains.csv": "gains", "comparison.csv": "comparison"}
_SHEETS |= {"excluded.csv": "excluded", "failures.csv": "failures"}


def write_report(
    folder: Path,
    rows: Sequence[Row],
    *,
    fec_limit_ber: float = FEC_LIMIT_BER,
    limits: Limits | None = None,
    output: Path | None = None,
) -> Summary:
    """Write the page, the figures and the tables, and return what `report --json` prints.

    Args:
        folder: The campaign's folder.
        rows: Its results, with `file` relative to `folder`.
        fec_limit_ber: A capture with a higher BER is an outage.
        limits: Those of other figures of merit, by their keys.
        output: Where to write, if not into `folder`.
    """
    check_limits(fec_limit_ber, limits := dict(limits or {}))
    output = output or folder
    refuse_foreign(output / PAGE, b'name="generator" content="labdsp"')
    folders = list(dict.fromkeys(row.get("folder", str(folder)) for row in rows)) or [str(folder)]
    choices = read_figure_settings(output, folder)
    selection = select(folder, rows)
    kept, earlier, shared = count_once(with_gaps(with_derived(selection.kept)))
    campaign = Campaign.of_rows(kept)
    context = Context(rows, selection, earlier, shared, limits, choices.circulation_km)
    summary = summarise(campaign, folder, fec_limit_ber, context)
    settings = choices.figures.values()
    if absent := dict.fromkeys(name for each in settings for name in each.absent(summary)):
        caveat = f"{FIGURE_SETTINGS} asks for what these results lack: {', '.join(absent)}."
        summary["caveats"].append(caveat)
    shorten = shortener(folders)
    figures = _save_figures(campaign, summary, choices, shorten, output / FILES)
    sheets = _save_sheets(campaign, summary, output / FILES)
    images = [f"{figure['name']}.{ending}" for figure in figures for ending in ("pdf", "png")]
    summary |= {"page": str(output / PAGE), "files": images + sheets}
    _replace_summary(output / FILES, summary)
    title = ", ".join(short_names(folders).values())
    page = _render(title, campaign, summary, figures, sheets, shorten)
    write_atomically(output / PAGE, page.encode(errors="backslashreplace"), overwrite=True)
    return summary


@paper_style()
def _save_figures(
    campaign: Campaign,
    summary: Summary,
    choices: Choices,
    shorten: Callable[[str], str],
    folder: Path,
) -> list[dict[str, Any]]:
    saved = []
    for name, chosen in choices.figures.items():
        for plot, simulated in _plots(name, campaign, summary, choices):
            chosen.apply(plot.figure, plot.heading, shorten)
            png = save_figure(plot.figure, folder / plot.name, simulated=simulated)
            pdf = folder / f"{plot.name}.pdf"
            saved.append(
                {
                    "name": plot.name,
                    "caption": plot.caption,
                    "wide": plot.figure.get_figwidth() > COLUMN_INCHES,
                    "png": _Embedded(base64.b64encode(png).decode()),
                    "pdf": _Embedded(base64.b64encode(pdf.read_bytes() if png else b"").decode()),
                }
            )
    return saved


class _Embedded(str):
    """A file in Base64, whose slashes are no path."""

    __slots__ = ()


def _plots(
    name: str, campaign: Campaign, summary: Summary, choices: Choices
) -> Iterator[tuple[Plot, bool]]:
    """The plots of one kind, and whether each shows simulated data. Distributions never pool."""
    settings, simulated = choices.figures[name], campaign.whole.simulated
    is_loop = "circulations" in summary["measured"]["conditions"]
    if name in _OF_THE_PAPER and not (is_loop or name in choices.named):
        return
    every = scheme_styles(dict.fromkeys(k for each in summary["points"] for k in each["schemes"]))
    styles = {scheme: every[scheme] for scheme in settings.schemes or every if scheme in every}
    shown = [(n, each) for n, each in enumerate(campaign.points) if settings.shows(each.point)]
    panels = settings.panels is not False
    if name in sweeps.SWEEP_FIGURES:
        yield from ((plot, simulated) for plot in sweeps.plots(name, summary, styles, settings))
    elif name in distributions.POINT_FIGURES:
        merit, most = distributions.MERIT_FIGURES.get(name), _MOST_POINTS_DRAWN
        if len(shown) > 1 or (merit and name not in choices.named):
            shown = [(n, each) for n, each in shown if len(each.rows) >= FEWEST_FOR_DISTRIBUTION]
        if name == "q-against-pdl" and name not in choices.named:
            most = _MOST_CLOUDS
        is_extra = merit.key not in summary["limits"] if merit else name in _OF_THE_PAPER
        if is_extra and name not in choices.named:
            most = 1  # six more figures for each point would bury the rest
        for n, sample in shown if len(shown) <= most or settings.points else []:
            if plot := distributions.of_point(name, sample, n, summary, styles, panels=panels):
                if label := Quantities(summary["circulation_km"]).legend(sample.point):
                    plot = Plot(f"{name}-{n + 1}", plot.figure, f"{label}. {plot.caption}", label)
                yield plot, sample.simulated
    else:
        if len(shown) < len(campaign.points):
            campaign = Campaign.of_rows([row for _, sample in shown for row in sample.rows])
        drawn = distributions.drift(campaign.once, styles, has_link=panels)
        yield from ((plot, simulated) for plot in drawn)


def _save_sheets(campaign: Campaign, summary: Summary, folder: Path) -> list[str]:
    names = ("schemes.csv", "folders.csv", "link.csv", "q.csv")
    sheets: dict[str, list[dict[str, Any]]] = {name: [] for name in names}
    for sample, point in zip(campaign.points, summary["points"], strict=True):
        first = sample.rows[0]
        shared = {key: first.get(key) for key in ("simulated", "system", "sidebands")}
        shared["point"] = point["point"]
        link = {key: point[key] for key in ("decoded", "failed", "pdl_db", "osnr_db")}
        link |= {key: point[key] for key in ("capacity", "scrambler_fault")}
        sheets["link.csv"].append(shared | link)
        captures = [
            {"file": row["file"], **shared, "time": row.get("time"), "pdl_db": row.get("pdl_db")}
            for row in sample.rows
        ]
        limits = {"fec_limit_ber": summary["fec_limit_ber"], "limit": summary["limits"]}
        for name, figures in point["schemes"].items():
            sheets["schemes.csv"].append({"scheme": name} | shared | figures | limits)
        for origin, part in point["by_folder"].items():
            for name, figures in part["schemes"].items():
                sheets["folders.csv"].append({"folder": origin, "scheme": name} | shared | figures)
        for name, scheme in sample.schemes.items():
            for place, figures, q_db in zip(
                scheme.places, scheme.figures, scheme.counts.q_db.tolist(), strict=True
            ):
                captures[place][f"{name}.errors"] = figures["errors"]
                captures[place][f"{name}.q_counted_db"] = q_db
                captures[place][f"{name}.q_soft_db"] = figures.get("q_soft_db")
        sheets["q.csv"] += captures
    sheets["optima.csv"] = [each | {"fit": each["fit"]["model"]} for each in summary["optima"]]
    sheets |= {name: summary[key] for name, key in _SHEETS.items()}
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


def _note_ranges(campaign: Campaign, summary: Summary) -> dict[str, str]:
    """The captures of each note. Of a long row of neighbours, the first and the last are named."""
    files = sorted({row["file"] for row in (*campaign.whole.rows, *campaign.failed)})
    places, ranges = {file: place for place, file in enumerate(files)}, {}
    for note, named in summary["note_files"].items():
        steps = enumerate(sorted(set(named)))
        runs = itertools.groupby(steps, lambda step: places[step[1]] - step[0])
        rows = ([file for _, file in run] for _, run in runs)
        ranges[note] = ", ".join(
            f"{row[0]} to {row[-1]}" if len(row) > _MOST_NEIGHBOURS else ", ".join(row)
            for row in rows
        )
    return ranges


def _render(
    title: str,
    campaign: Campaign,
    summary: Summary,
    figures: Sequence[Mapping[str, Any]],
    sheets: Sequence[str],
    shorten: Callable[[str], str],
) -> str:
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: shorten(value) if type(value) is str else value,
    )
    environment.filters["point_label"] = point_label
    template = resources.files(__package__).joinpath("page.html.j2").read_text(encoding="utf-8")
    seconds = known(campaign.whole.seconds)
    ends = [seconds.min(), seconds.max()] if len(seconds) else []
    main = [table(summary) for table in (tables.overview, tables.after_fec, tables.link)]
    main.append(tables.gaps(summary))
    details = [table(summary) for table in (tables.soft, tables.spread, tables.percentiles)]
    details += [
        *(tables.of_merit(merit, summary) for merit in MERITS.values()),
        tables.drift(summary),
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
            *(table(summary) for table in reading_tables.ALL),
            *main,
            comparison.table(summary),
            own_figures.table(summary),
        ],
        later_tables=[worst.table(summary), *details, tables.excluded(summary)],
        note_ranges=_note_ranges(campaign, summary),
        figures=figures,
        drawn={"points": _MOST_POINTS_DRAWN, "captures": FEWEST_FOR_DISTRIBUTION},
        folder=FILES,
        sheets=[*sheets, _SUMMARY],
    )
