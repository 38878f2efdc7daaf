"""What was measured: the waveform, the conditions, the instruments, and how much of the plan."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from labdsp.errors import LabdspError
from labdsp.io.capture_file import open_capture
from labdsp.report.sample import Campaign, Row, is_number, show, subtable, swept_values
from labdsp.report.tables import Table
from labdsp.results.manifest import read_manifest

_CONDITIONS = {
    "launch_power_dbm": ("Launch power", "dBm", 1),
    "circulations": ("Circulations", "", 1),
    "osnr_db": ("OSNR, as set", "dB", 1),
    "sample_rate_hz": ("Scope's sample rate", "GS/s", 1e-9),
    "samples": ("Record length", "samples a lane", 1),
}
_MOST_VALUES, _MOST_OPENED = 20, 50


def planned(folder: Path, rows: Sequence[Row]) -> int | None:
    """How many captures the campaigns of these rows were to take, if all of them say."""
    folders = {Path(origin or folder) for origin in {row.get("folder") for row in rows}}
    counts: list[Any] = [(read_manifest(each) or {}).get("planned_captures") for each in folders]
    return sum(counts) if counts and all(map(is_number, counts)) else None


def describe(campaign: Campaign, folder: Path) -> dict[str, Any]:
    """The values that each setting took. Those of instruments are from the ends of each point."""
    rows = campaign.whole.rows or campaign.failed
    groups = [sample.rows for sample in campaign.points] or [rows]
    ends = list(dict.fromkeys(each[end]["file"] for each in groups for end in (0, -1) if each))
    step = max(1, -(-len(ends) // _MOST_OPENED))
    records, instruments = [], []
    for name in ends[::step] + ends[-1:]:
        with contextlib.suppress(LabdspError), open_capture(folder / name) as capture:
            records.append({"sample_rate_hz": capture.sample_rate_hz, "samples": capture.length})
            instruments.append(dict(_identities(capture.metadata)))
    conditions = _values(subtable(row, "conditions") | swept_values(row) for row in rows)
    return {
        "waveform": _values({"system": r.get("system")} | subtable(r, "transmitter") for r in rows),
        "conditions": _values(records) | conditions,
        "instruments": _values(instruments),
    }


def _identities(metadata: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for role, facts in subtable(metadata, "instruments").items():
        yield role, facts.get("identity") if isinstance(facts, dict) else facts


def _values(tables: Iterable[Mapping[str, Any]]) -> dict[str, list[Any]]:
    found: dict[str, dict[Any, None]] = {}
    last = None
    for table in tables:
        for name, value in table.items() if table != last else ():
            if isinstance(value, str | int | float):
                found.setdefault(name, {})[value] = None
        last = table
    return {name: list(values) for name, values in found.items()}


def table(summary: Mapping[str, Any]) -> Table:
    """All of it in words. What no capture says is marked so."""
    waveform, conditions, instruments = summary["measured"].values()
    settings = {name: f"{name} = {_listed(values)}" for name, values in waveform.items()}
    if rates := list(filter(is_number, waveform.get("sample_rate_hz", ()))):
        settings["sample_rate_hz"] = f"played at {_listed([rate / 1e9 for rate in rates])} GS/s"
    rows = [["Waveform", "; ".join(settings.values())]]
    for key, (name, unit, scale) in _CONDITIONS.items():
        values = [each * scale if is_number(each) else each for each in conditions.get(key, ())]
        rows.append([name, f"{_listed(values)} {unit}".strip() if values else ""])
        if key == "osnr_db" and (osnr := summary["osnr_db"])["mean"] is not None:
            ends = dict.fromkeys(f"{osnr[end]:.2f}" for end in ("min", "max"))
            rows.append(["OSNR, as measured", f"{' to '.join(ends)} dB"])
    rows += [[name, _listed(each)] for name, each in conditions.items() if name not in _CONDITIONS]
    named = (f"{role}: {' and '.join(map(str, each))}" for role, each in instruments.items())
    rows.append(["Instruments", "\n".join(named)])
    rows = [[name, value or "not recorded"] for name, value in rows]
    return Table("What was measured", "", [], rows, is_text=True)


def _listed(values: Sequence[Any]) -> str:
    if all(map(is_number, values)):
        values = sorted(values)
    if len(values) > _MOST_VALUES:
        return f"{len(values)} values from {show(values[0])} to {show(values[-1])}"
    return ", ".join(map(show, values))
