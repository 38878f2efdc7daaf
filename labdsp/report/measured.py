"""What was measured: the waveform, the conditions, the instruments, and how much of the plan."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from labdsp.errors import LabdspError
from labdsp.io.capture_file import open_capture
from labdsp.report.quantities import name_and_unit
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


def planned(folder: Path) -> int | None:
    """How many captures its campaign was to take, if it says."""
    count = (read_manifest(folder) or {}).get("planned_captures")
    return count if is_number(count) else None


def progress(folder: Path, rows: Sequence[Row]) -> dict[str, Any]:
    """The captures `planned`, and those taken and planned in each folder that is `incomplete`.

    A capture that is in two folders was planned once.
    """
    held: dict[str, set[Any]] = {}
    for number, row in enumerate(rows):
        held.setdefault(row.get("folder", ""), set()).add(row.get("capture", number))
    counts = {name: planned(Path(name or folder)) for name in held}
    sizes = {name: len(captures) for name, captures in held.items()}
    twice = sum(sizes.values()) - len(set().union(*held.values()))
    is_known = counts and None not in counts.values()
    return {
        "planned": sum(filter(None, counts.values())) - twice if is_known else None,
        "incomplete": {k: [sizes[k], n] for k, n in counts.items() if sizes[k] < (n or 0)},
    }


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
        if key == "circulations" and values and (km := summary["circulation_km"]):
            rows.append(
                ["Distance", f"{_listed([km * each for each in values if is_number(each)])} km"]
            )
    for key in (key for key in conditions if key not in _CONDITIONS):
        name, unit = name_and_unit(key)
        rows.append([name, f"{_listed(conditions[key])} {unit}".strip()])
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
