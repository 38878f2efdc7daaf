"""`labdsp design-code`."""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labdsp.cli import output
from labdsp.cli.options import AsJson, Force
from labdsp.errors import SettingsError

if TYPE_CHECKING:
    import numpy as np

    from labdsp.coding.pt_codes import Code

_WORKING_BER = 1e-3
_MEASURED_OFFSETS_DB = (-2, 0, 2)
_ERRORS = 10_000
_MAX_BITS = 1e8
_MAX_PDL_DB = 30
_MAX_SNR_DB = 40


class Objective(enum.StrEnum):
    """What the search optimises."""

    DISTANCE = "distance"
    UNION_BOUND = "union-bound"


def design_code(
    pdl_db: Annotated[
        float | None, typer.Option(help="The PDL to withstand, in any state.")
    ] = None,
    campaign: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Design for its measured channels instead.")
    ] = None,
    path: Annotated[Path, typer.Option("-o", "--output", help="The code file.")] = Path(
        "code.json"
    ),
    objective: Annotated[
        Objective | None,
        typer.Option(
            help="Maximise the minimum distance (the default), or minimise the BER's bound."
        ),
    ] = None,
    snr_db: Annotated[
        float | None,
        typer.Option(
            help="An entry's SNR, for the bound and the comparison. "
            f"Default: where Silver's bound is {_WORKING_BER:g}, or the campaign's own."
        ),
    ] = None,
    starts: Annotated[int, typer.Option(min=1, help="Random codes to start from.")] = 100,
    seed: Annotated[int, typer.Option(min=0, help="Picks the starts and the noise.")] = 0,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Search for a full-rate polarization-time code, and compare it with the Silver code."""
    import numpy as np

    from labdsp.analysis import code_design, code_theory
    from labdsp.coding.pt_codes import named_code
    from labdsp.io.atomic import refuse_existing
    from labdsp.io.code_file import write_code

    if campaign and pdl_db is None and objective is not Objective.DISTANCE:
        _for_campaign(campaign, path, snr_db, starts, seed, force, as_json)
        return
    if campaign or pdl_db is None:
        raise SettingsError(
            "give either --pdl-db or --campaign. A campaign's objective is always union-bound"
        )
    objective = objective or Objective.DISTANCE
    _check_range("--pdl-db", pdl_db, _MAX_PDL_DB)
    silver = named_code("silver")
    if snr_db is None:
        snr_db = round(code_theory.snr_for_bound_db(silver, pdl_db, _WORKING_BER), 1)
    _check_range("--snr-db", snr_db, _MAX_SNR_DB)
    if not force:
        refuse_existing(path)
    rng = np.random.default_rng(seed)
    output.note(f"Searching from {starts} random codes")
    if objective is Objective.DISTANCE:
        code = code_design.design_for_distance(pdl_db, starts, rng)
    else:
        code = code_design.design_for_ber(pdl_db, snr_db, starts, rng)
    facts = {
        "pdl_db": pdl_db,
        "objective": objective.value,
        "snr_db": snr_db,
        "starts": starts,
        "seed": seed,
    }
    write_code(path, code.generator, facts | _theory(code, pdl_db, snr_db), overwrite=force)
    output.note("Counting errors on a simulated link")
    codes = {
        name: _theory(each, pdl_db, snr_db) | {"measured": _measure(each, pdl_db, snr_db, rng)}
        for name, each in {"designed": code, "silver": silver}.items()
    }
    if as_json:
        output.print_json({"file": str(path), **facts, "simulated": True, **codes})
    else:
        print(f"{path}: for {pdl_db:g} dB of PDL in any polarization state")
        _print_comparison(snr_db, **codes)


def _for_campaign(
    folder: Path,
    path: Path,
    snr_db: float | None,
    starts: int,
    seed: int,
    force: bool,
    as_json: bool,
) -> None:
    from labdsp.io.atomic import refuse_existing
    from labdsp.io.code_file import write_code
    from labdsp.predictions.design import design_for_campaign

    if snr_db is not None:
        _check_range("--snr-db", snr_db, _MAX_SNR_DB)
    if not force:
        refuse_existing(path)
    output.note(f"Searching from {starts} random codes")
    code, facts = design_for_campaign(folder, snr_db, starts, seed)
    write_code(path, code.generator, facts, overwrite=force)
    if as_json:
        output.print_json({"file": str(path), **facts})
    else:
        kind = "simulated" if facts["simulated"] else "measured"
        print(
            f"{path}: for {facts['captures']} {kind} channels, at {facts['snr_db']:.1f} dB of SNR"
        )
        print(f"Predicted on {facts['compared_captures']} other channels of the campaign")
        columns = {"ber": ".2e", "q_db_mean": ".2f", "q_db_min": ".2f"}
        rows = [
            [x, *(format(facts[x][k], f) for k, f in columns.items())]
            for x in ("designed", "silver")
        ]
        output.print_table([["", "BER", "mean Q (dB)", "least Q (dB)"], *rows])
    for warning in facts["warnings"]:
        output.note(f"warning: {warning}")


def _check_range(option: str, value_db: float, limit_db: float) -> None:
    if not 0 <= value_db <= limit_db:
        raise SettingsError(f"{option} must be from 0 to {limit_db} dB, got {value_db:g}")


def _theory(code: "Code", pdl_db: float, snr_db: float) -> dict[str, Any]:
    from labdsp.analysis import code_theory

    return {
        "d2_min": code_theory.minimum_distance(code, pdl_db),
        "d2_min_real_rotations": code_theory.minimum_distance(code, pdl_db, "real"),
        "asymptotic_gain_db": code_theory.asymptotic_gain_db(code, pdl_db),
        "union_bound": float(code_theory.union_bound(code, pdl_db, snr_db)),
    }


def _measure(
    code: "Code", pdl_db: float, snr_db: float, rng: "np.random.Generator"
) -> list[dict[str, float]]:
    from labdsp.analysis.monte_carlo import count_errors
    from labdsp.studies.symbol_link import lumped_trial

    trial = lumped_trial(code, pdl_db, "any", rng)
    points = []
    for level_db in (round(snr_db + offset_db, 6) for offset_db in _MEASURED_OFFSETS_DB):
        count = count_errors(trial, level_db, _ERRORS, _MAX_BITS)
        low, high = count.interval()
        counted = {"snr_db": level_db, "bits": count.bits, "errors": count.errors}
        points.append(counted | {"ber": count.ber, "ber_low": low, "ber_high": high})
    return points


def _print_comparison(snr_db: float, designed: dict[str, Any], silver: dict[str, Any]) -> None:
    figures = {
        "d2_min": ("least squared distance", ".3f"),
        "d2_min_real_rotations": ("the same over real rotations", ".3f"),
        "asymptotic_gain_db": ("asymptotic gain over uncoded (dB)", "z.2f"),
        "union_bound": (f"union bound at SNR {snr_db:g} dB", ".2e"),
    }
    output.print_table(
        [["", "designed", "silver"]]
        + [
            [label, format(designed[key], form), format(silver[key], form)]
            for key, (label, form) in figures.items()
        ]
    )
    print("BER with 95 % intervals (simulated: scrambled states, known channel, ML detection)")
    output.print_table(
        [["SNR (dB)", "designed", "silver", "designed is"]]
        + [
            [f"{ours['snr_db']:g}", _ber(ours), _ber(theirs), _verdict(ours, theirs)]
            for ours, theirs in zip(designed["measured"], silver["measured"], strict=True)
        ]
    )


def _ber(point: dict[str, float]) -> str:
    if not point["errors"]:
        return f"< {point['ber_high']:.2e}"
    return "{ber:.2e} ({ber_low:.2e} to {ber_high:.2e})".format(**point)


def _verdict(ours: dict[str, float], theirs: dict[str, float]) -> str:
    if ours["ber_high"] < theirs["ber_low"]:
        return "better"
    return "worse" if ours["ber_low"] > theirs["ber_high"] else "not clearly different"
