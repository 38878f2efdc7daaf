"""Printing results and progress. Text from users and files is never read as markup."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from labdsp.results import own_figures

if TYPE_CHECKING:
    from rich.progress import Progress

_UNITS = {"_hz": "Hz", "_bps": "b/s", "_s": "s"}
_ACRONYMS = ("evm", "fec", "fft", "papr")
_PREFIXES = {-12: "p", -9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "M", 9: "G", 12: "T"}
_LINK_FIGURES = {
    "pdl_db": ("PDL {:.2f} dB", 1),
    "capacity": ("capacity {:.2f} bit", 1),
    "dgd_ps": ("DGD {:.1f} ps", 1),
    "cfo_hz": ("carrier offset {:+.5g} MHz", 1e-6),
    "sfo_ppm": ("clock offset {:+.1f} ppm", 1),
    "length_km": ("dispersion of {:z.0f} km", 1),
    "sidebands": ("sidebands {}", 1),
    "total_ber": ("total BER {:.2e}", 1),
    "net_rate_bps": ("net rate {:.5g} Gb/s", 1e-9),
}
_NOISE_CAUSES = ("optical", "phase", "ISI", "transmitter", "scope")
_POST_FEC_FIGURES = {
    "post_fec_bits": "d",
    "post_fec_errors": "d",
    "post_fec_ber": ".2e",
    "frames": "d",
    "frame_errors": "d",
}
_POST_MATCHER_FIGURES = {
    "post_matcher_bits": "d",
    "post_matcher_errors": "d",
    "post_matcher_ber": ".2e",
}
_SUBCARRIER_FIGURES = {"ber": ".2e", "q_db": ".2f", "snr_db": ".2f", "gmi": ".2f", "ngmi": ".3f"}


def note(message: str) -> None:
    """Tell the operator something that is not a result."""
    print(message, file=sys.stderr)


def print_json(value: Any) -> None:
    """One line of strict JSON."""
    print(json.dumps(value, allow_nan=False), flush=True)


def print_table(rows: Iterable[Sequence[str]], indent: str = "  ") -> None:
    """Aligned columns: the first to the left, the rest to the right."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        cells = [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
        print(indent + "  ".join([first.ljust(widths[0]), *cells]).rstrip())


def print_facts(facts: Mapping[str, Any]) -> None:
    """One line a fact, with the unit that ends its key."""
    lines = [_fact(key, value) for key, value in facts.items()]
    width = max(len(name) for name, _ in lines)
    for key, value in lines:
        name = " ".join(word.upper() if word in _ACRONYMS else word for word in key.split("_"))
        print(f"  {name:<{width}}  {value}")


def _fact(key: str, value: Any) -> tuple[str, str]:
    if isinstance(value, Mapping):
        return key, ", ".join(f"{name} {item}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return key, ", ".join(map(str, value)) or "none"
    if isinstance(value, float | int):
        if key.endswith("_db"):
            return key.removesuffix("_db"), f"{value:.2f} dB"
        for suffix, unit in _UNITS.items():
            if key.endswith(suffix):
                return key.removesuffix(suffix), engineering(value, unit)
    return key, f"{value:.6g}" if isinstance(value, float) else str(value)


def engineering(value: float, unit: str) -> str:
    """Four digits and an SI prefix.

    >>> engineering(36.375e9, "b/s")
    '36.38 Gb/s'
    """
    power = max((power for power in _PREFIXES if abs(value) >= 10.0**power), default=0)
    return f"{value / 10.0**power:.4g} {_PREFIXES[power]}{unit}"


def report_row(row: Mapping[str, Any], *, as_json: bool = False) -> None:
    """One capture's figures on standard output, and its warnings or failure on standard error."""
    if as_json:
        from labdsp._json import CHANNEL  # which imports numpy

        print_json({key: value for key, value in row.items() if key != CHANNEL})
    elif row["ok"]:
        _print_figures(row)
    for warning in row["warnings"]:
        note(f"warning: {row['file']}: {warning}")
    if not row["ok"]:
        named = row["file"] in row["error"]
        note(f"error: {row['error']}" if named else f"error: {row['file']}: {row['error']}")


def snr_budget(row: Mapping[str, Any]) -> str:
    """Where the SNR went, in one line; empty if the figures do not say."""
    if row.get("snr_loss_cause") is None:
        return ""
    levels = ((name, row.get(f"snr_{name.lower()}_db")) for name in _NOISE_CAUSES)
    causes = ", ".join(f"{name} {level:.1f}" for name, level in levels if level is not None)
    return f"SNR {row['snr_total_db']:.1f} dB, from each cause alone: {causes}"


def _back_propagation(figures: Mapping[str, Any]) -> str:
    text = "back-propagation, {steps_per_span} steps a span: {snr_gain_db:+z.2f} dB of SNR"
    text += ", with {gamma_scale:.2f} of the nonlinear coefficient"
    width_hz = figures["low_pass_hz"]
    return text.format(**figures) + (
        f" and a filter of {engineering(width_hz, 'Hz')}" if width_hz else ""
    )


def _print_figures(row: Mapping[str, Any]) -> None:
    print(row["file"] + (" (simulated)" if row.get("simulated") else ""))
    link = [
        form.format(row[key] * scale)
        for key, (form, scale) in _LINK_FIGURES.items()
        if row.get(key) is not None
    ]
    if link:
        print("  " + ", ".join(link))
    if budget := snr_budget(row):
        print("  " + budget)
    if (undone := row.get("back_propagation")) and not row.get("receiver"):
        print("  " + _back_propagation(undone))
    if (row.get("used_fraction") or 1) < 0.95:
        print(f"  {row['used_fraction']:.0%} of the record was counted")
    for line in row.get("notes", ()) if not row.get("receiver") else ():
        print(f"  {line}")
    if row.get("receiver") and (own := own_figures(row)):
        print_facts(own)
    if not row["schemes"]:
        return
    header = ["scheme", "bits", "errors", "BER", "Q (dB)", "95 % interval", "soft Q", "SNR", "GMI"]
    print_table(
        [[*header, "NGMI", "EVM %"], *(_scheme_cells(*item) for item in row["schemes"].items())]
    )
    if row.get("subcarrier_hz"):
        header = ["subcarrier", "GHz", "BER", "Q (dB)", "SNR", "GMI", "NGMI"]
        print_table(
            [header, *(_subcarrier_cells(row, n) for n in range(len(row["subcarrier_hz"])))]
        )
    if row.get("fec"):
        print(f"  after FEC: {row['fec']}")
        header = ["scheme", "bits", "errors", "BER", "frames", "frame errors"]
        print_table([header, *(_post_fec_cells(*item) for item in row["schemes"].items())])
    if any("post_matcher_ber" in each for each in row["schemes"].values()):
        print("  after the inverse matcher")
        cells = (
            [name, *(_cell(each.get(key), form) for key, form in _POST_MATCHER_FIGURES.items())]
            for name, each in row["schemes"].items()
        )
        print_table([["scheme", "bits", "errors", "BER"], *cells])


def _subcarrier_cells(row: Mapping[str, Any], n: int) -> list[str]:
    cells = (_cell(row[f"subcarrier_{key}"][n], form) for key, form in _SUBCARRIER_FIGURES.items())
    return [str(n + 1), f"{row['subcarrier_hz'][n] / 1e9:+.3f}", *cells]


def _scheme_cells(name: str, figures: Mapping[str, Any]) -> list[str]:
    def cell(key: str) -> str:
        return _cell(figures[key], ".2f")

    counted = [cell("q_db"), f"{cell('q_db_low')} to {cell('q_db_high')}"]
    if not figures["errors"]:
        counted = [f"> {cell('q_db_low')}" if figures["bits"] else "-", ""]
    return [
        name,
        str(figures["bits"]),
        _cell(figures["errors"], "d"),
        _cell(figures["ber"], ".2e"),
        *counted,
        *map(cell, ("q_soft_db", "snr_db", "gmi")),
        _cell(figures.get("ngmi"), ".3f"),
        _cell(figures.get("evm_percent"), ".2f"),
    ]


def _post_fec_cells(name: str, figures: Mapping[str, Any]) -> list[str]:
    return [name, *(_cell(figures.get(key), form) for key, form in _POST_FEC_FIGURES.items())]


def _cell(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def progress_bar() -> "Progress":
    """A bar on standard error, shown only on a terminal; a task's description follows it."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    return progress.Progress(
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    )
