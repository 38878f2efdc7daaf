"""`labdsp report`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import AsJson, Receiver
from labdsp.errors import SettingsError
from labdsp.report import FEC_LIMIT_BER

FecLimit = Annotated[
    float, typer.Option(metavar="BER", help="A capture with a higher BER is an outage.")
]
NgmiLimit = Annotated[
    float | None,
    typer.Option(metavar="X", help="Also give the outage and the crossings at this NGMI."),
]
OtherLimits = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=X", help="Also give the outage by snr_db, evm_percent, gmi or net_rate_bps."
    ),
]
_MOST_PRINTED = 10
_COMPARED = ("q_db", "ber", "q_soft_db", "snr_db", "pdl_db", "osnr_db")


def report(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR...", help="Campaigns, or folders of captures. Several are compared."
        ),
    ],
    as_json: AsJson = False,
    fec_limit: FecLimit = FEC_LIMIT_BER,
    destination: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", help="Where to write. Default: DIR, or for several ./comparison."
        ),
    ] = None,
    tx: Annotated[
        Path | None, typer.Option(help="The transmit file, where captures do not embed it.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Processes to use. Default: one a core.")
    ] = None,
    receiver: Receiver = None,
    ngmi_limit: NgmiLimit = None,
    limit: OtherLimits = None,
) -> None:
    """Distributions, figures and tables of many captures, on one page."""
    from labdsp import write_report

    with output.progress_bar() as bar:
        summary = write_report(
            folders,
            destination,
            fec_limit_ber=fec_limit,
            limits=read_limits(ngmi_limit, limit),
            tx=tx,
            receiver=receiver,
            jobs=jobs,
            track=lambda batch: bar.track(batch, description="decoding"),
        )
    if as_json:
        output.print_json(summary)
        _note_problems(summary)
    else:
        print_summary(summary)
    if summary["failed"]:
        raise typer.Exit(1)


def read_limits(ngmi_limit: float | None, others: list[str] | None) -> dict[str, float]:
    """Those of `--ngmi-limit` and of each `--limit`, by the keys of their figures."""
    limits = {}
    for text in others or ():
        key, _, value = text.partition("=")
        try:
            limits[key.strip().lower()] = float(value)
        except ValueError:
            raise SettingsError(f"write --limit as KEY=X, such as snr_db=9; got {text!r}") from None
    return limits | ({} if ngmi_limit is None else {"ngmi": ngmi_limit})


def print_summary(summary: Mapping[str, Any]) -> None:
    """The main tables of what `write_report` returns, and its problems on standard error."""
    from labdsp.report import comparison, merits, own_figures, reading_tables, tables

    print(tables.headline(summary))
    shown = [tables.brief(summary), tables.after_fec(summary)]
    shown += [tables.of_merit(merits.MERITS[key], summary) for key in summary["limits"]]
    if len(summary["points"]) <= _MOST_PRINTED:
        shown += [tables.link(summary), tables.gaps(summary)]
    shown += [
        own_figures.table(summary),
        comparison.table(summary, [*_COMPARED, *summary["limits"]]),
    ]
    quoted = [table(summary) for table in reading_tables.ALL]  # these keep their intervals
    for table in [*shown, *quoted]:
        if table.rows:
            print(f"\n{table.title}")
            rows = table.rows if table in quoted else table.without_intervals()
            output.print_table([table.header, *rows])
    print(f"\nreport: {summary['page']}", flush=True)
    _note_problems(summary)


def _note_problems(summary: Mapping[str, Any]) -> None:
    for caveat in summary["caveats"]:
        output.note(f"note: {caveat}")
    for warning in summary["warnings"]:
        others = f" and {warning['captures'] - 1} more" * (warning["captures"] > 1)
        output.note(f"warning: {warning['first_file']}{others}: {warning['text']}")
    for failure in summary["failures"][:_MOST_PRINTED]:
        output.report_row({**failure, "ok": False, "warnings": []})
    if (more := summary["failed"] - _MOST_PRINTED) > 0:
        output.note(f"error: {more} more captures failed; the report gives their causes")
