"""`labdsp replay`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import AsJson, Detector, Jobs, Qam, Schemes, Tx
from labdsp.report import FEC_LIMIT_BER

_PREDICTED = {
    "qam": ("QAM", "d"),
    "q_db_mean": ("Q (dB)", ".2f"),
    "q_db_std": ("deviation", ".2f"),
    "q_db_p1": ("1 %", ".2f"),
    "gain_db": ("gain", "+.2f"),
    "outage": ("outage", ".1%"),
    "ngmi_mean": ("NGMI", ".4f"),
    "ngmi_p1": ("1 %", ".4f"),
    "ngmi_outage": ("outage", ".1%"),
}
_CHECKED = {
    "errors": ("errors", "d"),
    "q_db_counted": ("counted Q", ".2f"),
    "q_db_predicted": ("predicted Q", ".2f"),
    "error_db": ("difference", "+.2f"),
    "scatter_db": ("scatter", ".2f"),
    "ngmi_counted": ("counted NGMI", ".4f"),
    "ngmi_predicted": ("predicted", ".4f"),
}


def replay(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A campaign, or its captures.")],
    schemes: Schemes = None,
    qam: Qam = None,
    snr_shift_db: Annotated[float, typer.Option(help="Raise every SNR by this much.")] = 0.0,
    detector: Detector = "ml",
    fec_limit: Annotated[
        float, typer.Option(metavar="BER", help="A channel with a higher BER is an outage.")
    ] = FEC_LIMIT_BER,
    ngmi_limit: Annotated[
        float, typer.Option(metavar="NGMI", help="A channel with a lower NGMI is one by NGMI.")
    ] = 0.9,
    destination: Annotated[
        Path | None,
        typer.Option("-o", "--output", help="A folder for each capture's figures, and a plot."),
    ] = None,
    tx: Tx = None,
    jobs: Jobs = None,
    as_json: AsJson = False,
) -> None:
    """Predict what other codes, constellations or SNRs would give on a campaign's channels."""
    from labdsp.predictions.replay import replay as predict
    from labdsp.report.sample import point_label

    with output.progress_bar() as bar:
        summary = predict(
            folder,
            schemes or (),
            qam=qam,
            snr_shift_db=snr_shift_db,
            detector=detector,
            fec_limit_ber=fec_limit,
            ngmi_limit=ngmi_limit,
            output=destination,
            tx=tx,
            jobs=jobs,
            track=lambda batch: bar.track(batch, description="decoding"),
        )
    if as_json:
        output.print_json(summary)
    for point in [] if as_json else summary["points"]:
        kind = "simulated" if summary["simulated"] else "measured"
        where = f" at {point_label(point['point'])}" * bool(point["point"])
        shift = f", SNR {snr_shift_db:+g} dB" * bool(snr_shift_db)
        print(
            f"Predicted on {point['captures']} {kind} channels{where} "
            f"({summary['detector'].upper()} detection{shift})"
        )
        _print(point["schemes"], _PREDICTED)
        if point["check"]:
            print("The same prediction for what was really sent, against its counted errors")
            _print(point["check"], _CHECKED)
    for warning in summary["warnings"]:
        output.note(f"warning: {warning}")


def _print(schemes: Mapping[str, Any], columns: Mapping[str, tuple[str, str]]) -> None:
    rows = [["scheme", *(title for title, _ in columns.values())]]
    for name, figures in schemes.items():
        cells = ((figures.get(key), form) for key, (_, form) in columns.items())
        rows.append([name, *("-" if x is None else format(x, form) for x, form in cells)])
    output.print_table(rows)
