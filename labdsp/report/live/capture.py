"""One capture for the live view: what is stored about it, and its plots, made afresh."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import fft

from labdsp._api import process
from labdsp.analysis.panels import Panel
from labdsp.analysis.q_distribution import Counts
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.errors import FileError, LabdspError
from labdsp.io.capture_file import open_capture
from labdsp.io.table import flatten
from labdsp.records import Capture
from labdsp.report.live.chart import Chart
from labdsp.report.merits import MERITS, Merit, gmi_unit
from labdsp.report.sample import Row, is_number, subtable
from labdsp.results.job import Job, is_bare

_MOST_SAMPLES = 4_000_000
_FFT_SIZE, _MOST_BLOCKS = 1024, 256
_COUNTED = (
    Merit("bits", "bits", form=".0f"),
    Merit("errors", "errors", form=".0f"),
    Merit("ber", "BER", form=".2e"),
    Merit("q_counted_db", "Q", "dB"),
    Merit("q_db", "Q of this BER", "dB"),
    Merit("post_fec_ber", "BER after FEC", form=".2e"),
)
_ESTIMATED = (Merit("q_soft_db", "soft Q", "dB"), *MERITS.values())
_TABLES = {"transmitter": "Waveform", "simulation": "Simulated link"}
_SHOWN_APART = ("file", "ok", "error", "warnings", "note", "schemes", "point", "conditions")
_LONGEST_LIST = 8


def inside(folder: Path, name: str) -> Path:
    """The path of a capture, unless a link or the name itself leads out of the folder."""
    path = folder / name
    if not path.resolve().is_relative_to(folder.resolve()):
        raise FileError(f"{name} lies outside the folder, so the view does not open it")
    if not path.is_file():
        raise FileError(f"{name} is no longer in the folder, so only its figures are known")
    return path


def facts(folder: Path, row: Row, counted_q_db: Mapping[str, float]) -> dict[str, Any]:
    """The capture's `schemes` as a table, and `sections` of names and values, all as text."""
    apart = (*_SHOWN_APART, *_TABLES)
    figures = {k: v for k, v in row.items() if k not in apart and not _is_long(v)}
    conditions = {**subtable(row, "conditions"), **subtable(row, "point")}
    sections = {"Figures": figures, "Conditions": conditions}
    sections |= {title: subtable(row, key) for key, title in _TABLES.items()}
    problem, note, simulated = None, row.get("note"), row.get("simulated")
    try:
        with open_capture(inside(folder, row["file"])) as capture:
            metadata = capture.metadata
            conditions |= subtable(metadata, "conditions") | subtable(metadata, "point")
            conditions |= {"sample_rate_hz": capture.sample_rate_hz, "samples": capture.length}
            note, simulated = metadata.get("note"), capture.simulated
            for role, each in subtable(metadata, "instruments").items():
                told = each if isinstance(each, dict) else {"identity": each}
                others = {key: value for key, value in told.items() if key != "settings"}
                sections[f"Instrument: {role}"] = others | subtable(told, "settings")
            rest = {k: v for k, v in metadata.items() if k not in (*row, "instruments", "link")}
            sections["Other facts in the file"] = rest
    except LabdspError as error:
        problem = str(error)
    return {
        "file": row["file"],
        "simulated": bool(simulated),
        "problems": list(dict.fromkeys(filter(None, [row.get("error"), problem]))),
        "warnings": row.get("warnings", []),
        "note": None if note is None else str(note),
        "schemes": scheme_table(row, counted_q_db),
        "sections": {title: _pairs(table) for title, table in sections.items() if table},
    }


def scheme_table(row: Row, counted_q_db: Mapping[str, float]) -> list[list[str]]:
    """A header and a row for each scheme, first for the counts and then for the other figures.

    `counted_q_db` is what the plots show, for a capture that is in them.
    """
    schemes = {
        name: {**figures, **_counts(figures, counted_q_db.get(name))}
        for name, figures in subtable(row, "schemes").items()
    }

    def cell(figures: Row, merit: Merit) -> str:
        value: Any = figures.get(merit.key)
        return format(value * merit.scale, merit.form) if is_number(value) else value or ""

    rows = []
    for block in (_COUNTED, _ESTIMATED):
        if given := [m for m in block if any(cell(each, m) for each in schemes.values())]:
            rows.append(["scheme", *(merit.label(gmi_unit([row])) for merit in given)])
            rows += [[name, *(cell(each, m) for m in given)] for name, each in schemes.items()]
    return rows


def _counts(figures: Row, plotted_db: float | None) -> dict[str, Any]:
    if not (bits := figures["bits"]):
        return {"bits": None, "ber": None}
    errors = figures["errors"]
    alone = Counts(*np.array([[bits], [errors], [figures.get("error_burst") or 1]], np.float64))
    q_db: Any = alone.q_db[0] if plotted_db is None else plotted_db
    if not errors:
        q_db = f"> {alone.least_q_db[0]:.2f}" + f", plotted at {q_db:.2f}" * bool(plotted_db)
    plain = float(q_db_from_ber(errors / bits))
    return {"ber": errors / bits, "q_counted_db": q_db, "q_db": plain if is_number(plain) else None}


def _is_long(value: Any) -> bool:
    return isinstance(value, list) and len(value) > _LONGEST_LIST


def _pairs(table: Mapping[str, Any]) -> list[list[str]]:
    return [
        [name, f"{value:.7g}" if isinstance(value, float) else str(value)]
        for name, value in flatten(table).items()
        if value not in (None, "")
    ]


@dataclass(frozen=True)
class Plots:
    """A capture's plots.

    Attributes:
        charts: The constellations first.
        remarks: What limits them.
        figures: Those of this decoding.
    """

    charts: list[Chart]
    remarks: list[str]
    figures: Row


def plots(job: Job) -> Plots:
    """Decode the capture. One that cannot be decoded still gets the spectrum of its lanes."""
    remarks, figures = [], {}
    with open_capture(job.path) as stored:
        capture = stored.cut(0, _MOST_SAMPLES)
        if stored.length > capture.length:
            remarks.append(f"The plots are of the first {capture.length:,} samples of the record.")
    reference = job.reference or (job.fallback if is_bare(capture) else None)
    try:
        result = process(capture, reference, **job.options.model_dump())
        panels, figures = result.panels(), result.to_json()
    except Exception as error:  # whatever stopped the receiver, the spectrum may show why
        logging.getLogger("labdsp").debug("decoding %s failed", job.path, exc_info=True)
        remarks.append(f"labdsp's receiver gave no plots: {error}")
        panels = []
    panels = sorted(panels, key=lambda panel: panel.kind != "constellation") or [_spectrum(capture)]
    if osa := capture.spectrum:
        trace = {"": (osa.wavelength_nm, osa.level_dbm)}
        panels.append(Panel("Optical spectrum", "Wavelength (nm)", "Level (dBm)", trace))
    named = (replace(panel, name=f"plot-{n}") for n, panel in enumerate(panels, 1))
    return Plots([Chart(panel, capture.simulated) for panel in named], remarks, figures)


def _spectrum(capture: Capture) -> Panel:
    size = min(_FFT_SIZE, capture.length)
    volts = capture.cut(0, size * min(capture.length // size, _MOST_BLOCKS)).volts()
    window = np.hanning(size + 2)[1:-1]
    blocks = fft.rfft(np.nan_to_num(volts).reshape(len(volts), -1, size) * window)
    density = (
        2 * np.square(np.abs(blocks)).mean(axis=1) / (window @ window * capture.sample_rate_hz)
    )
    levels = 10 * np.log10(np.maximum(density, 1e-30))
    ghz = fft.rfftfreq(size, 1e9 / capture.sample_rate_hz)
    lanes = {name: (ghz, level) for name, level in zip(capture.channels, levels, strict=True)}
    return Panel("Spectrum of each lane", "Frequency (GHz)", "Density (dB V²/Hz)", lanes)
