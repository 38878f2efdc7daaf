"""`labdsp outage`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import AsJson, Detector, Force, Jobs, Qam, Schemes, Tx
from labdsp.cli.simulate import read_link
from labdsp.report import FEC_LIMIT_BER


def outage(
    source: Annotated[
        Path,
        typer.Argument(metavar="DIR_OR_LINK", help="A campaign, a link file or a shipped link."),
    ],
    probability: Annotated[
        float, typer.Option(help="The share of states in which the limit may be missed.")
    ] = 1e-5,
    fec_limit: Annotated[
        float | None,
        typer.Option(metavar="BER", help=f"The limit, as a BER. Default: {FEC_LIMIT_BER:g}."),
    ] = None,
    ngmi_limit: Annotated[
        float | None, typer.Option(metavar="NGMI", help="The limit, as an NGMI.")
    ] = None,
    schemes: Schemes = None,
    qam: Qam = None,
    detector: Detector = "ml",
    circulations: Annotated[
        int | None, typer.Option(help="Those of the loop, if the captures do not say.")
    ] = None,
    point: Annotated[
        int | None, typer.Option(help="Which point of a sweep to fit, counted from 1.")
    ] = None,
    path: Annotated[
        Path | None, typer.Option("-o", "--output", help="Save the fitted model as a link file.")
    ] = None,
    force: Force = False,
    seed: Annotated[int, typer.Option(min=0, help="Picks the sampled states.")] = 0,
    tx: Tx = None,
    jobs: Jobs = None,
    as_json: AsJson = False,
) -> None:
    """Extrapolate the PDL, and each scheme's SNR margin, to a rare outage."""
    from labdsp.predictions.outage import outage as extrapolate

    with output.progress_bar() as bar:
        summary = extrapolate(
            source if source.is_dir() else read_link(source),
            probability,
            schemes or (),
            qam=qam,
            detector=detector,
            fec_limit_ber=fec_limit,
            ngmi_limit=ngmi_limit,
            circulations=circulations,
            point=point,
            save_link=path,
            overwrite=force,
            seed=seed,
            tx=tx,
            jobs=jobs,
            track=lambda batch: bar.track(batch, description="decoding"),
        )
    if as_json:
        output.print_json(summary)
    else:
        _print(summary)
    if path:
        output.note(f"The fitted model is in {path}")
    for warning in summary["warnings"]:
        output.note(f"warning: {warning}")


def _print(summary: Mapping[str, Any]) -> None:
    model, limit = summary["model"], summary["limit"]
    elements = f"{model['circulations']} x {model['element_pdl_db']:.2f} dB"
    if summary["fitted"]:
        print(
            f"Model fitted to {summary['captures']} {'simulated ' * summary['simulated']}captures"
        )
        elements += " ({element_pdl_db_low:.2f} to {element_pdl_db_high:.2f})".format(**model)
        elements += f", at an SNR of {model['snr_db']:.2f} dB"
    else:
        print("Model as described (simulated)")
        elements += f", {model['span_pdl_db']:g} dB in each span" * bool(model["span_pdl_db"])
        elements += "".join(f", {x:g} dB within a span" for x in model["within_spans_pdl_db"])
        elements += "".join(f", one more element of {x:g} dB" for x in model["lumped_pdl_db"])
    print(f"  PDL {elements}; {model['loop_noise_share']:.0%} of the noise arises inside the loop")
    print(
        f"Extrapolated from that model to an outage of {summary['probability']:g}, "
        "with 95 % intervals"
    )
    print("  PDL {pdl_db:.2f} dB ({pdl_db_low:.2f} to {pdl_db_high:.2f})".format(**summary))
    print(
        f"  SNR margins over the same link without PDL, for {limit['figure'].upper()} "
        f"{limit['value']:g} and {summary['detector'].upper()} detection:"
    )
    rows = [["scheme", "QAM", "margin (dB)", "interval", "required SNR (dB)"]]
    for name, margin_db in summary["margin_db"].items():
        if margin_db is None:
            rows.append([name, *"----"])
            continue
        ends = f"{summary['margin_db_low'][name]:z.2f} to {summary['margin_db_high'][name]:z.2f}"
        needed = f"{summary['required_snr_db'][name]:.2f}"
        rows.append([name, str(summary["qam"].get(name, "-")), f"{margin_db:z.2f}", ends, needed])
    output.print_table(rows)
