"""Swept names as a reader knows them: with a name, a unit, and kilometres for circulations."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labdsp._settings import merged
from labdsp.errors import LabdspError
from labdsp.link.loop import LoopModel
from labdsp.link.presets import LINKS
from labdsp.report.sample import Row, is_number, show, subtable
from labdsp.results.manifest import read_manifest

_AS_WRITTEN = ["dB", "dBm", "Hz", "kHz", "MHz", "GHz", "THz", "V", "mV", "mA", "mW", "GBd"]
_AS_WRITTEN += ["km", "m", "nm", "pm", "s", "ms", "ns", "ps", "rad", "ppm"]
_UNITS = {
    "ps_sqrt_km": "ps/√km",
    "ps_nm_km": "ps/(nm km)",
    "ps_nm": "ps/nm",
    "db_km": "dB/km",
    "rad_s": "rad/s",
    "bps": "bit/s",
    "percent": "%",
    "deg": "°",
    "volts": "V",
    "us": "µs",
    **{unit.lower(): unit for unit in _AS_WRITTEN},
}
"""By the ending of a key; the longer endings come first."""
_CAPITALS = {"awg", "cd", "cfo", "cspr", "dc", "dgd", "enob", "iq", "lo", "osnr", "pdl", "pmd"}
_CAPITALS |= {"qam", "rf", "rop", "sfo", "snr", "sop", "voa"}
_WORDS = {"tx": "transmitter", "rx": "receiver"}
_NAMES = {"tx_pdl_db": "PDL at the transmitter", "length_km": "Distance"}
_SHORT = {"tx_pdl_db": "PDL", "launch_power_dbm": "", "length_km": ""}


def name_and_unit(key: str) -> tuple[str, str]:
    """From a key, which ends in its unit.

    >>> name_and_unit("dgd_ps"), name_and_unit("simulation.rx_power_dbm"), name_and_unit("step")
    (('DGD', 'ps'), ('Receiver power', 'dBm'), ('Step', ''))
    """
    key = key.rpartition(".")[2]
    ending = next((each for each in _UNITS if key.lower().endswith(f"_{each}")), "")
    words = key[: len(key) - len(ending)].replace("_", " ").split()
    name = " ".join(w.upper() if w in _CAPITALS else _WORDS.get(w, w) for w in words)
    return _NAMES.get(key, name[:1].upper() + name[1:]), _UNITS.get(ending, "")


def is_distance(key: str) -> bool:
    """Whether it counts a loop's circulations."""
    return key.rpartition(".")[2] == "circulations"


@dataclass(frozen=True)
class Quantities:
    """How one campaign's swept values are shown.

    Attributes:
        circulation_km: The length of the loop, where it is known.
    """

    circulation_km: float | None = None

    def scale(self, key: str) -> float:
        """What turns a swept value into the number that is shown."""
        return self.circulation_km or 1.0 if is_distance(key) else 1.0

    def axis(self, key: str) -> str:
        """The label of an axis.

        >>> Quantities(200).axis("circulations"), Quantities().axis("circulations")
        ('Distance (km)', 'Circulations')
        """
        name, unit = self._name_and_unit(key)
        unit += " in 0.1 nm" * (name == "OSNR")
        return f"{name} ({unit})" if unit else name

    def legend(self, values: Mapping[str, Any]) -> str:
        """Swept values in a few words.

        >>> Quantities(200).legend({"circulations": 5, "dgd_ps": 400, "step": "in"})
        '1000 km, DGD 400 ps, step = in'
        """
        return ", ".join(self._value(k, value) for k, value in values.items() if value is not None)

    def _name_and_unit(self, key: str) -> tuple[str, str]:
        return (
            ("Distance", "km") if self.circulation_km and is_distance(key) else name_and_unit(key)
        )

    def _value(self, key: str, value: Any) -> str:
        name, unit = self._name_and_unit(key)
        if not is_number(value) or not (unit or is_distance(key)):
            return f"{key} = {show(value)}"
        name = "" if is_distance(key) else _SHORT.get(key, name)
        return f"{name} {show(value * self.scale(key))} {unit or 'circulations'}".strip()


def circulation_km(folder: Path, rows: Sequence[Row]) -> float | None:
    """The length of the loop, if the captures or their simulated campaigns all give the same."""
    described: dict[Any, float | None] = {}
    lengths = set()
    for row in rows:
        if (origin := row.get("folder")) not in described:
            described[origin] = _of_manifest(Path(origin or folder))
        link, conditions = subtable(row, "simulation"), subtable(row, "conditions")
        if is_number(link.get("loop.spans")) and is_number(link.get("loop.span_km")):
            lengths.add(link["loop.spans"] * link["loop.span_km"])
        else:
            lengths.add(described[origin] if "circulations" in conditions else None)
    return lengths.pop() if len(lengths) == 1 else None


def _of_manifest(folder: Path) -> float | None:
    with contextlib.suppress(LabdspError, TypeError, KeyError, AttributeError):
        manifest = read_manifest(folder) or {}
        if not manifest.get("simulated"):
            return None
        procedure = manifest["procedure"]
        if any("span" in (axis.get("simulates") or "") for axis in procedure.get("sweep", ())):
            return None
        link = procedure.get("simulation", {})
        loop = LoopModel.parse(merged(LINKS.get(link.get("base"), {}), link).get("loop") or {})
        return loop.spans * loop.span_km
    return None
